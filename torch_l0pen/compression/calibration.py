"""Fitting the layers of a changed model in the order of its forward pass, a stage at a time.

X comes from the changed model, whose earlier layers are fitted already. Y is what the dense model
gives at the same place. A layer that adds to a residual stream also takes on that stream's drift.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor, nn

from torch_l0pen.compression.batches import Batch
from torch_l0pen.compression.moments import Moments
from torch_l0pen.compression.products import Product, Site, Stop, Tap
from torch_l0pen.compression.ranks import Ranks
from torch_l0pen.compression.reconstruction import Quadratic
from torch_l0pen.compression.replay import Replay
from torch_l0pen.compression.survey import Survey
from torch_l0pen.compression.timeline import Layer, Timeline

#: From a layer and its quadratic, the new weights.
Solver: TypeAlias = Callable[[Layer, Quadratic], Tensor]

#: Neighbouring patches are much alike, so a convolution is fitted on this many for each column.
_PATCHES_PER_COLUMN = 40
#: A channel whose scale is less than this share of the usual takes on little of the drift.
_SMALL_SCALE = 0.3


def patch_share(layer: Layer, inputs: int) -> float:
    return _PATCHES_PER_COLUMN * max(layer.product.columns, 256) / (layer.rows * inputs or 1)


class _Collector(Tap):
    """Keeps the products of some sites, and stops the pass at another, or when it has all."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model)
        self.expect([], None)

    def expect(self, layers: Sequence[Layer], until: Site | None) -> None:
        self._layers, self._until = {layer.site: layer for layer in layers}, until
        self._runs_on = any(layer.calls > 1 for layer in layers)
        self.found: dict[Site, list[Product]] = {site: [] for site in self._layers}

    def _stop_if_done(self) -> None:
        if not (self._runs_on or self._until) and all(self.found.values()):
            raise Stop

    def before(self, product: Product) -> None:
        if product.site == self._until and not self._runs_on:
            raise Stop
        if product.site in self._layers:
            self.found[product.site].append(product)
            product.x = product.x.clone()

    def after(self, product: Product, y: Tensor) -> Tensor:
        if layer := self._layers.get(product.site):
            product.y = y.clone()
            if not layer.adds:
                self._stop_if_done()
        return y

    def added(self, product: Product, other: Tensor) -> None:
        if product.site in self._layers:
            product.skip = other.reshape(product.y.shape).clone()
            self._stop_if_done()


@dataclass
class Calibration:
    dense: nn.Module
    changed: nn.Module
    batches: Sequence[Batch]
    #: In the batches of all ranks.
    inputs: int
    ranks: Ranks
    survey: Survey
    #: For each weight that has lost outputs, which of the dense model's it has kept.
    kept_outputs: Mapping[str, Tensor]

    def fit_(self, timeline: Timeline, names: Collection[str], solve: Solver) -> None:
        """Replace these weights of the changed model, which the timeline is of."""
        stages = timeline.stages(names)
        self._replays = Replay(self.dense), Replay(self.changed)
        self._taps = _Collector(self.dense), _Collector(self.changed)
        finished = timeline.finished
        for index, stage in enumerate(self.ranks.progress(stages, "fitting layers")):
            following = stages[index + 1][0] if stages[index + 1 :] else None
            moments = self._moments(stage, following, finished)
            if not all(self.ranks.of_all(moments is not None)):
                # The model's code does not bear being replayed, so from now on all of it runs.
                self._replays, finished = (Replay(self.dense), Replay(self.changed)), _nothing
                moments = self._moments(stage, following, finished)
            assert moments is not None
            if not moments.close_(self.ranks).is_finite():
                raise ValueError(f"the inputs or outputs of {stage[0].site.name} overflow")
            _solve_(stage, moments, solve)

    def _moments(
        self,
        stage: Sequence[Layer],
        following: Layer | None,
        finished: Callable[[int], dict[str, bool]],
    ) -> Moments | None:
        """None if the replay has failed."""
        first = stage[0].product
        outputs = sum(len(layer.product.weight) for layer in stage)
        moments = Moments(first.columns, outputs, first.scale)
        replays = finished is not _nothing
        try:
            self._add_rows_(moments, stage, following, finished)
        except ValueError:
            if replays:
                return None
            raise
        return None if replays and not (moments.rows and moments.is_finite()) else moments

    def _add_rows_(
        self,
        moments: Moments,
        stage: Sequence[Layer],
        following: Layer | None,
        finished: Callable[[int], dict[str, bool]],
    ) -> None:
        """The dense model runs on to the next stage, since its results there are final."""
        behind = finished((following or stage[0]).time), finished(stage[0].time)
        share, sites = patch_share(stage[0], self.inputs), [layer.site for layer in stage]
        for batch in self.batches:
            self._taps[0].expect(stage, following.site if following else None)
            self._taps[1].expect(stage[:1], None)
            for replay, tap, modules in zip(self._replays, self._taps, behind, strict=True):
                replay.run(batch, tap, modules)
            dense, changed = (tap.found.values() for tap in self._taps)
            for call, (product, *originals) in enumerate(zip(*changed, *dense, strict=False)):
                if product.rows == originals[0].rows:  # A router may send other tokens here.
                    rows = product.chosen_rows(batch, share)
                    wanted = [self._wanted(original, product, rows) for original in originals]
                    weights = self.survey.row_weights(sites, batch, call, rows)
                    moments.add_(product.inputs(rows), torch.cat(wanted, 1), weights)

    def _wanted(self, original: Product, product: Product, rows: Tensor | None) -> Tensor:
        site, kept = original.site, self.kept_outputs.get(original.site.name)
        outputs = slice(None) if kept is None else kept.chunk(site.parts)[site.part]
        y = original.as_rows(original.y, rows)[:, outputs]
        if original.skip is None or product.skip is None:
            return y
        drift = original.as_rows(original.skip, rows)[:, outputs]
        drift = drift - product.as_rows(product.skip, rows)
        scale = product.scale
        floor = _SMALL_SCALE**2 * scale.square().mean() + torch.finfo(scale.dtype).tiny
        return y + drift * (scale / scale.square().maximum(floor))


def _nothing(time: int) -> dict[str, bool]:
    return {}


def _solve_(stage: Sequence[Layer], moments: Moments, solve: Solver) -> None:
    """A bias takes the mean of Y, and so does a batch norm. Without either, the weights must."""
    sizes = [len(layer.product.weight) for layer in stage]
    parts = zip(stage, moments.cross.split(sizes), moments.y_mean.split(sizes), strict=True)
    x_mean = moments.x_mean
    for layer, cross, y_mean in parts:
        product, gram = layer.product, moments.gram
        if not product.has_offset:
            gram, cross = gram.addr(x_mean, x_mean), cross.addr(y_mean, x_mean)
        weights = solve(layer, Quadratic(gram, cross, product.matrix(), moments.rows))
        product.weight.copy_(weights.view(product.weight.shape))
        offset = y_mean - product.matrix() @ x_mean
        if product.bias is not None:
            product.bias.copy_(offset)
        elif product.norm_mean is not None:
            product.norm_mean.sub_(offset)
