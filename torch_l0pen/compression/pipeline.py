"""`compress`: check everything, fit, imitate, and measure."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_l0pen.budgets.latency import tell_if_missed
from torch_l0pen.budgets.targets import Cost
from torch_l0pen.compression import copies
from torch_l0pen.compression.batches import Batch
from torch_l0pen.compression.data import Reader
from torch_l0pen.compression.distillation import imitated
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.narrowing import Narrowing
from torch_l0pen.compression.outputs import Outputs
from torch_l0pen.compression.ranks import Ranks
from torch_l0pen.compression.result import Result, Source, layer_changes
from torch_l0pen.compression.thinning import Thinning
from torch_l0pen.compression.timeline import Layer, Timeline
from torch_l0pen.export.gains import savings
from torch_l0pen.export.shrinking import tell_of_unused_readers
from torch_l0pen.model.calls import tensors_in, unwrapped
from torch_l0pen.model.runtimes import Runtime, Stopwatch
from torch_l0pen.model.selection import EMBEDDINGS, Selector, select_parameters
from torch_l0pen.options import Options
from torch_l0pen.units.graph import layer_of
from torch_l0pen.utils.checks import check_count, check_positive
from torch_l0pen.utils.tensors import untracked

#: By default the fit takes enough inputs to give each layer this many rows of X for each column,
#: within these limits. Layers with less than a small share of the work need fewer.
_ROWS_PER_COLUMN, _FEWEST_ROWS_PER_COLUMN, _SMALL_SHARE = 10, 2, 0.01
_FEWEST_INPUTS, _MOST_INPUTS = 64, 4096


def compress(
    model: nn.Module,
    data: Any,
    *,
    flops: float | None = None,
    size: float | None = None,
    speedup: float | None = None,
    sparsity: float | None = None,
    nm: Sequence[int] | None = None,
    steps: int = 200,
    lr: float = 5e-4,
    example: Any = None,
    outputs: Callable[[Any], Tensor] | None = None,
    logits: bool | None = None,
    runtime: Runtime = "torch",
    depth: bool | None = None,
    round_to: int = 1,
    uniform: bool = False,
    min_per_layer: float = 0,
    scope: Literal["global", "layer"] = "global",
    exclude: Selector | Iterable[Selector] | None = None,
    samples: int | None = None,
    tokenizer: Any = None,
    batch_size: int = 32,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = True,
) -> Result:
    """Make a finished model small or sparse, from unlabelled inputs. `model` is left as it was.

    Give one target: `flops`, `size`, `speedup`, `sparsity` or `nm`. These, `runtime`, `round_to`,
    `uniform`, `min_per_layer` and `scope` mean what they mean for `L0Optimizer`.

    Args:
        data: an iterable of batches, each a tensor, a tuple of arguments or a mapping of keyword
            arguments. Labels in it are ignored. Or all inputs at once: texts, a tensor, a mapping
            of tensors or a `Dataset`, which are then taken `batch_size` at a time.
        steps: of training on the dense model's outputs, after the fit. They are kept only if the
            model then agrees better.
        lr: the peak learning rate of those steps.
        example: the batch on which FLOPs and time are taken; by default the first.
        outputs: picks the tensor that must stay the same from what the model returns. By default
            the logits, else the sentence embedding, else the last hidden state or first tensor.
        logits: whether that tensor holds scores of classes. By default, it does if it is named
            so, or if its width is the model's `num_classes`.
        depth: whether whole residual branches and layers may go. By default they may under
            `speedup` or `uniform`.
        exclude: layers that keep their outputs and get no zeros, as for `select_parameters`.
        samples: how many inputs the fit uses. By default, as many as the layers' widths call for.
        tokenizer: for texts, unless the model is a `SentenceTransformer`.
        progress: show a bar for each long phase.
        distributed: share the work with the other processes of a `torchrun`, which must all
            make this call.
    """
    options = Options(
        flops=flops,
        size=size,
        speedup=speedup,
        runtime=runtime,
        sparsity=sparsity,
        nm=nm,
        round_to=round_to,
        uniform=uniform,
        min_per_layer=min_per_layer,
        scope=scope,
    )
    if not options.targets:
        raise ValueError("give a target: one of flops, size, speedup, sparsity and nm")
    check_count(0, steps=steps, seed=seed)
    check_count(samples=samples, batch_size=batch_size)
    check_positive(lr=lr)
    copies.check_model(model)
    model, ranks = unwrapped(model), Ranks.find(distributed=distributed, progress=progress)
    with untracked(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)  # For a loader that shuffles.
        dense = copies.working_copy(model)
        reader = Reader(dense, data, tokenizer, batch_size, seed)
        shown = reader.first if example is None else reader.unpack.example(example)
        kept = Outputs(dense, reader.first, outputs, logits)
        timeline = Timeline(dense, reader.first)
        chosen = set(select_parameters(dense, exclude=exclude).values())
        if not chosen:
            raise ValueError("the model has no linear or convolution weights that may be changed")
        call, target = shown.call.on_device_of(dense), options.target
        method: Narrowing | Thinning
        if isinstance(target, Cost):
            target = replace(target, depth=bool(speedup or uniform) if depth is None else depth)
            method = Narrowing(dense, call, timeline, target, chosen, ranks, kept.pick)
        else:
            method = Thinning(dense, options, chosen)

        layers = [layer for layer in timeline.layers.values() if layer.site.name in method.losing]
        split = reader.split(samples or _inputs_wanted(layers), steps, kept.rows_per_input, ranks)
        job = Job(dense, reader.first, timeline, kept, split, ranks.count(split.fit), ranks, seed)
        _check_batches(job, steps)
        _warn_of_too_few(layers, job.inputs)

        obstacles = _obstacles(dense, timeline)
        fittable = {site.name for site in timeline.layers} - obstacles.keys()
        small = method.run(job, fittable)
        agreement = fit_agreement = kept.agreement(partial(kept.of, small), split.held_out, ranks)
        if steps:
            excluded = set(select_parameters(dense).values()) - chosen
            frozen = [name for name, weight in dense.named_parameters() if weight in excluded]
            trained = imitated(job, small, method.sparse, frozen, steps, lr)
            if (
                later := kept.agreement(partial(kept.of, trained), split.held_out, ranks)
            ) >= agreement:
                small, agreement = trained, later
            else:
                steps = 0

        weights, changes = (
            list(map(small.get_parameter, method.sparse)),
            layer_changes(dense, small),
        )
        zeros = sum(int((weight == 0).sum()) for weight in weights)
        if isinstance(method, Narrowing):
            tell_of_unused_readers(method.choices.units, dense, small)
        copies.hand_back_(model, small, call)
        timing = ranks.of_first(Stopwatch(model, call, runtime, kept.pick)(small))
        if speedup and isinstance(method, Narrowing):
            most = method.choices.timing_of(method.choices.narrowest).speedup
            tell_if_missed(timing, speedup, most, stacklevel=2)
        saved = savings(model, small, call)
        return Result(
            model=small,
            flops=saved["flops"],
            size=saved["size"],
            sparsity=zeros / max(1, sum(weight.numel() for weight in weights)),
            speedup=timing.speedup,
            runtime=runtime,
            agreement=agreement,
            measure=kept.measure,
            held_out=ranks.count(split.held_out),
            fit_agreement=fit_agreement,
            steps=steps,
            layers=changes,
            not_refitted={
                layer_of(name): obstacles.get(name, _UNSEEN)
                for name in sorted(method.losing - fittable)
            },
            _source=Source(shown.call, split.held_out, kept.pick, tokenizer, ranks.rank == 0),
        )


_UNSEEN = "the pass makes no plain linear layer or ungrouped convolution of their weights"


def _obstacles(dense: nn.Module, timeline: Timeline) -> dict[str, str]:
    """The weights that a product uses, but that a fit for that product would spoil elsewhere."""
    embeddings = set(select_parameters(dense, EMBEDDINGS).values())
    found = {n: "they are embeddings too" for n, p in dense.named_parameters() if p in embeddings}
    for site in timeline.layers:
        ways = [other for other in timeline.layers if other.name == site.name]
        if len(ways) != site.parts or any(way[2:] != site[2:] for way in ways):
            found[site.name] = "their weights are used in more than one way, or only in part"
    return found


def _inputs_wanted(layers: Sequence[Layer]) -> int:
    work = [layer.rows * layer.product.weight.numel() for layer in layers]
    needs = [
        (_ROWS_PER_COLUMN if part >= _SMALL_SHARE * sum(work) else _FEWEST_ROWS_PER_COLUMN)
        * layer.product.columns
        / layer.rows
        for layer, part in zip(layers, work, strict=True)
        if layer.rows
    ]
    return math.ceil(min(max([_FEWEST_INPUTS, *needs]), _MOST_INPUTS))


def _warn_of_too_few(layers: Sequence[Layer], inputs: int) -> None:
    needs = {layer: layer.product.columns / layer.rows for layer in layers if layer.rows}
    if needs and needs[worst := max(needs, key=needs.__getitem__)] > inputs:
        warnings.warn(
            f"too few inputs: {worst.site.name.removesuffix('.weight')} has "
            f"{worst.product.columns} weights for each output, and needs at least "
            f"{math.ceil(needs[worst])} inputs to fit them, but the fit has {inputs}. Give more "
            "data, or raise samples=",
            stacklevel=3,
        )


def _check_batches(job: Job, steps: int) -> None:
    """Before the long work, the dense model runs one batch of each form, and all those whose
    outputs will be needed later and can be kept."""
    needed = [*job.data.held_out, *(job.data.imitation if steps else ())]
    needed = needed if job.outputs.can_keep(needed) else []
    forms: dict[Any, Batch] = {}
    for batch in (*needed, *job.data.held_out, *job.data.imitation):
        tensors = tensors_in(batch.call)
        shapes = [(t.dtype, t.shape[1:] if t.is_floating_point() else t.ndim) for t in tensors]
        forms.setdefault((*batch.call.kwargs, *shapes), batch)
    for batch in job.ranks.progress(dict.fromkeys([*forms.values(), *needed]), "dense outputs"):
        job.outputs.wanted(batch)
