"""Calibration, or "the fit": refitting the layers of a pruned model by least squares.

Layers are fitted in the order of the forward pass, one stage at a time. A stage is a set of layers
that share an input. X comes from the changed model, whose earlier layers are fitted already. Y is
what the dense model gives at the same place. A layer that adds to a residual stream also corrects
the stream's drift, which is its difference from the dense model's stream. So each layer makes up
for the errors of those before it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor, nn

from torch_l0pen.compression.algebra.moments import Moments
from torch_l0pen.compression.algebra.reconstruction import LayerProblem
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job, Plan
from torch_l0pen.compression.passes.products import Product, Site, Stop, Tap
from torch_l0pen.compression.passes.replay import Finished, Replay, attempted
from torch_l0pen.compression.passes.timeline import Layer, Timeline
from torch_l0pen.utils.capacity import release_memory

#: Neighbouring patches are much alike, so a convolution is fitted on only this many patches for
#: each column of X.
_PATCHES_PER_COLUMN = 40
#: A channel whose scale is below this share of the root mean square corrects little of the drift,
#: since the correction is divided by the scale.
_SMALL_SCALE = 0.3


def fit(job: Job, plan: Plan) -> nn.Module:
    """A new model that is pruned and refitted as the plan says."""
    changed, kept_outputs = plan.start()
    if plan.refitted:
        _Calibration(job, plan, changed, kept_outputs).fit_()
    plan.finish_(changed)
    return changed


def patch_share(layer: Layer, inputs: int) -> float:
    """The share of the layer's rows that is sampled; 1 except for convolutions."""
    wanted = _PATCHES_PER_COLUMN * max(layer.product.columns, 256)
    return min(1.0, wanted / (layer.rows * inputs or 1)) if layer.product.convolve else 1.0


class _Collector(Tap):
    """Records X or Y of some layers, and stops the pass at the site `until` or once it has all."""

    def expect(self, layers: Sequence[Layer], until: Site | None, *, outputs: bool) -> None:
        self._layers, self._until = {layer.site: layer for layer in layers}, until
        self._keeps_outputs, self._runs_on = outputs, any(layer.is_repeated for layer in layers)
        self.found: dict[Site, list[Product]] = {site: [] for site in self._layers}

    def _is_done(self) -> bool:
        return not (self._runs_on or self._until) and all(self.found.values())

    def around(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        if product.site == self._until and not self._runs_on:
            raise Stop
        if (layer := self._layers.get(product.site)) is None:
            return compute()
        self.found[product.site].append(product)
        if self._keeps_outputs:
            product.y = product.without_computed_bias(y := compute())
        else:
            product.x = product.x.clone()
            is_unused = self._is_done() and product.convolve is None
            product.y = y = product.zero_outputs() if is_unused else compute()
        if self._is_done() and not layer.adds:
            raise Stop
        return y

    def added(self, product: Product, other: Tensor) -> None:
        if product.site in self._layers:
            product.skip = other.reshape(product.y.shape).clone()
            if self._is_done():
                raise Stop


class _Side:
    """The dense or the changed model, with the stored results of its finished modules."""

    def __init__(self, job: Job, model: nn.Module, timeline: Timeline) -> None:
        self.timeline, self.tap = timeline, _Collector(model, job.runner.device)
        self._replay = Replay(model, job.runner, job.store)
        self._behind: Finished = {}
        self._finished: Finished = {}

    def move_to_(self, site: Site | None) -> None:
        """Make the next passes store the modules that end before this site.

        With None, they store and replay nothing.
        """
        self._behind = self._finished if site else {}
        self._finished = self.timeline.finished(self.timeline.layers[site].times[0]) if site else {}
        self._used_up = [path for path in self._behind if not self._finished.get(path)]

    def run(self, batch: Batch) -> None:
        self._replay.run(batch, self._behind, self._finished, self.tap)
        self._replay.forget_(batch, self._used_up)


class _Calibration:
    def __init__(
        self, job: Job, plan: Plan, changed: nn.Module, kept_outputs: Mapping[str, Tensor]
    ) -> None:
        self._job, self._plan, self._model, self._kept_outputs = job, plan, changed, kept_outputs
        self._dense = _Side(job, job.dense, job.timeline)
        self._changed = _Side(job, changed, Timeline(changed, job.first, job.runner))
        self._replays = job.timeline.replays

    def fit_(self) -> None:
        ranks, stages = self._job.ranks, self._changed.timeline.stages(self._plan.refitted)
        for index, stage in enumerate(ranks.progress(stages, "fitting layers")):
            following = stages[index + 1][0].site if stages[index + 1 :] else None
            self._fit_stage_(stage, following)
        tensors = [*self._model.parameters(), *self._model.buffers()]
        ranks.copy_first_(tensors, self._job.runner.device)

    def _fit_stage_(self, stage: Sequence[Layer], following: Site | None) -> None:
        """Fit one stage's layers.

        If replaying stored results fails, whole passes run from then on.
        """
        ranks, collect = self._job.ranks, partial(self._moments, stage, following)
        moments = attempted(collect, ranks) if self._replays else collect()
        if moments is None:
            self._stop_replaying()
            moments = collect()
        if moments is None or not moments.close_(ranks).is_finite():
            raise ValueError(f"the inputs or outputs of {stage[0].site.name} overflow")
        for layer, cross, y_mean in self._aims(stage, moments):
            _solve_(layer, moments, cross, y_mean, self._plan)
        release_memory()

    def _stop_replaying(self) -> None:
        self._replays = False

    def _goes_by_inputs(self, stage: Sequence[Layer]) -> bool:
        """Whether to sum products with the dense model's X in place of its Y.

        Y is the dense X times the dense weights. If that X is narrower than Y, it is cheaper to sum
        with X, and to apply the weights once at the end.
        """
        columns = self._job.timeline.layers[stage[0].site].product.columns
        return stage[0].is_plain and columns < _outputs(stage)

    def _moments(self, stage: Sequence[Layer], following: Site | None) -> Moments | None:
        """The stage's sums over all calibration batches, or None if a replay made them NaN or
        infinite. Where the dense model has to give Y, it runs on to the stage `following`, since
        its results up to there are final."""
        job, dense, changed = self._job, self._dense, self._changed
        first, sites = stage[0].product, [layer.site for layer in stage]
        by_inputs, share = self._goes_by_inputs(stage), patch_share(stage[0], job.inputs)
        width = job.timeline.layers[sites[0]].product.columns if by_inputs else _outputs(stage)
        moments, weigh = Moments(first.columns, width, first.scale), self._plan.row_weights
        following = None if by_inputs else following
        dense.move_to_((following or sites[0]) if self._replays else None)
        changed.move_to_(sites[0] if self._replays else None)
        with job.runner.holding() if self._replays else nullcontext():
            for batch in job.data.fit:
                dense.tap.expect(
                    stage[:1] if by_inputs else stage, following, outputs=not by_inputs
                )
                changed.tap.expect(stage[:1], None, outputs=False)
                dense.run(batch)
                changed.run(batch)
                calls = zip(*changed.tap.found.values(), *dense.tap.found.values(), strict=False)
                for call, (product, *originals) in enumerate(calls):
                    if product.rows != originals[0].rows:  # A router may send other tokens here.
                        continue
                    rows = product.chosen_rows(batch, share)
                    if by_inputs:
                        y = originals[0].inputs(rows)
                    else:
                        y = torch.cat([self._wanted(each, product, rows) for each in originals], 1)
                    weights = weigh(sites, batch, call, rows) if weigh else None
                    moments.add_(product.inputs(rows), y, weights)
        return moments if moments.is_finite() or not self._replays else None

    def _kept(self, site: Site, y: Tensor) -> Tensor:
        """Rows of the dense layer's outputs, cut or projected to the changed layer's outputs."""
        if (kept := self._kept_outputs.get(site.name)) is None:
            return y
        return y @ kept.T.to(y) if kept.ndim == 2 else y[:, kept.chunk(site.parts)[site.part]]

    def _wanted(self, original: Product, product: Product, rows: Tensor | None) -> Tensor:
        """Y for these rows: the dense layer's outputs, plus the drift of the residual stream."""
        y, kept = original.as_rows(original.y, rows), partial(self._kept, original.site)
        is_projected = getattr(self._kept_outputs.get(original.site.name), "ndim", 1) == 2
        y = kept(y * original.scale if is_projected else y)  # The changed layer has no scale then.
        if original.skip is None or product.skip is None:
            return y
        drift = kept(original.as_rows(original.skip, rows)) - product.as_rows(product.skip, rows)
        scale = product.scale
        floor = _SMALL_SCALE**2 * scale.square().mean() + torch.finfo(scale.dtype).tiny
        return y + drift * (scale / scale.square().maximum(floor))

    def _aims(
        self, stage: Sequence[Layer], moments: Moments
    ) -> Iterator[tuple[Layer, Tensor, Tensor]]:
        """Yields each layer of the stage, with its YᵀX and its mean of Y."""
        if not self._goes_by_inputs(stage):
            sizes = [len(layer.product.weight) for layer in stage]
            parts = moments.cross.split(sizes), moments.y_mean.split(sizes)
            yield from zip(stage, *parts, strict=True)
            return
        for layer in stage:
            original = self._job.timeline.layers[layer.site].product
            weights = self._kept(layer.site, original.matrix().T).T
            y_mean = weights @ moments.y_mean
            if original.bias is not None:
                y_mean += self._kept(layer.site, original.bias.to(weights)[None])[0]
            yield layer, weights @ moments.cross, y_mean


def _outputs(stage: Sequence[Layer]) -> int:
    return sum(len(layer.product.weight) for layer in stage)


def _solve_(layer: Layer, moments: Moments, cross: Tensor, y_mean: Tensor, plan: Plan) -> None:
    """Solve one layer's problem, and write the result into its weight and bias.

    The mean of Y goes to the bias, or to the running mean of a batch norm that follows. Without
    either, the weights must fit the mean too.
    """
    product, gram, x_mean = layer.product, moments.gram, moments.x_mean
    if not product.has_offset:
        gram, cross = gram.addr(x_mean, x_mean), cross.addr_(y_mean, x_mean)
    problem = LayerProblem(gram, cross, product.matrix(), moments.rows, plan.damping)
    del gram
    product.weight.copy_(plan.solve(layer, problem).view(product.weight.shape))
    offset = y_mean - product.matrix() @ x_mean
    if product.bias is not None:
        product.bias.copy_(offset)
    elif product.norm_mean is not None:
        product.norm_mean.sub_(offset.to(product.norm_mean.device))
