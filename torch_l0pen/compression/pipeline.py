"""`compress`: prepare, rank, plan, fit and imitate, and then measure the result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.budgets.latency import tell_if_missed
from torch_l0pen.compression import checks
from torch_l0pen.compression.candidates import Workshop
from torch_l0pen.compression.floors import search
from torch_l0pen.compression.goal import Goal
from torch_l0pen.compression.job import Job, Settings
from torch_l0pen.compression.narrowing import Narrowing
from torch_l0pen.compression.origin import Origin
from torch_l0pen.compression.preparation import prepare
from torch_l0pen.compression.reporting import result_of
from torch_l0pen.compression.result import Result
from torch_l0pen.model.selection import Selector
from torch_l0pen.runtimes.running import Runtime
from torch_l0pen.utils.checks import check_count, check_positive

#: A search for a floor makes about this many models.
_SEARCHED = 4
#: int8 takes its scales from at most this many batches of the fit.
_INT8_BATCHES = 16


def compress(
    model: nn.Module,
    data: Any,
    *,
    flops: float | None = None,
    size: float | None = None,
    speedup: float | None = None,
    sparsity: float | None = None,
    nm: Sequence[int] | None = None,
    agreement: float | None = None,
    measure: str | None = None,
    score: Callable[[Any], float] | None = None,
    max_drop: float | None = None,
    steps: int = 200,
    lr: float = 5e-4,
    example: Any = None,
    outputs: Callable[[Any], Tensor] | None = None,
    logits: bool | None = None,
    runtime: Runtime | None = None,
    depth: bool | None = None,
    round_to: int = 1,
    uniform: bool | None = None,
    hidden: int | Literal[False] | None = None,
    vocabulary: int | None = None,
    min_per_layer: float = 0,
    scope: Literal["global", "layer"] = "global",
    exclude: Selector | Iterable[Selector] | None = None,
    samples: int | None = None,
    tokenizer: Any = None,
    batch_size: int = 32,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = True,
    device: str | int | torch.device | None = None,
) -> Result:
    """Prune a trained model, by calibration and distillation on unlabelled inputs.

    The result is physically smaller, or sparse. Its layers are refitted to the dense model's
    outputs (calibration, or "the fit"), it is then trained on those outputs (distillation, or
    "imitation"), and it is measured on held-out inputs. `model` is left as it was.

    Give one target. It is a floor on quality: `agreement`, or `score` with `max_drop`. Or it is a
    budget: `flops`, `size`, `speedup`, `sparsity` or `nm`. `sparsity` and `nm` put zeros into the
    weights, and the other targets remove whole neurons, channels and heads.

    Args:
        model: the trained model, with weights in floats that are not sharded.
        data: an iterable of batches, each a tensor, a tuple of arguments or a mapping of keyword
            arguments. Or all inputs at once: texts, pairs of texts, single tensors, a tensor, a
            mapping of tensors, a `DataFrame` or a `Dataset`, which are then taken `batch_size` at a
            time. Labels are ignored.
        flops: the share of the FLOPs that stays, at most 1.
        size: the share of the parameters that stays, at most 1.
        speedup: how many times as fast the result is to be, timed on `example` on this machine.
        sparsity: the share of zeros in the weights of linear and convolution layers.
        nm: (N, M), to keep N of every M consecutive inputs of each output, such as (2, 4).
        agreement: return the smallest model that agrees with `model` at least this well, with 95%
            confidence. It lies between 0 and 1.
        measure: which figure is the agreement, such as "cosine", "equal top classes", "neighbours"
            or "R2". By default it is chosen to suit the model's outputs.
        score: your own metric, a function from a model to a number for which higher is better.
        max_drop: return the smallest model whose `score` is at most this far below the dense one's.
        steps: the number of distillation steps after the fit, or 0 for none. Their result is
            dropped if it agrees worse than the fit alone.
        lr: the peak learning rate of those steps.
        example: the batch on which FLOPs are counted and time is measured; by default the first.
        outputs: a function that picks, from what the model returns, the one tensor that must stay
            the same. By default all the model's results count.
        logits: whether the main output holds scores of classes. By default, it does if it is named
            so, or if its width is the model's `num_classes`.
        runtime: where time is measured: "torch", the default, "onnx" or "onnx-int8". If it is given
            with a floor, the result is the fastest model there, and is judged there.
        depth: whether whole residual branches and layers may go. By default they may under
            `speedup`, `uniform` or `hidden`, and under a floor with a `runtime`.
        round_to: make widths multiples of this. If it is 1, `speedup` rounds the channels of
            convolutions to 16 or 8 where it can.
        uniform: give all layers of a kind one width, so that the result opens without code of its
            own. The hidden size of an encoder may then get smaller too.
        hidden: the hidden size of the result, which implies `uniform`; or False to keep the model's
            own.
        vocabulary: keep at most this many tokens, in the model and in `result.tokenizer`. It may be
            the only target. The data must be texts.
        min_per_layer: the width that each layer keeps at least, or under `sparsity` its nonzeros.
            Below 1, it is a share of the layer.
        scope: under `sparsity`, "global" divides one budget among all layers, and "layer" gives
            each the same sparsity.
        exclude: layers that keep their outputs and get no zeros: name patterns, module types or
            other selectors, as for `select_parameters`.
        samples: how many inputs the fit uses. By default, as many as the layers' widths call for.
        tokenizer: needed if the data is texts, unless the model is of sentence-transformers.
        batch_size: the batch size for data that does not come in batches already.
        seed: the seed for sampling the data, and for all other random choices.
        progress: print the estimated time and memory, and show a bar for each long phase.
        distributed: share the work with the other processes of a `torchrun`, which must all make
            this call.
        device: the device that does the work, and holds one block of the model at a time. The model
            and the result stay where the model is. By default, the model's own device does the
            work.

    Returns:
        A `Result`. Its `model` is the compressed model, printing it gives a report, and its `save`
        writes a folder. If no smaller model meets a floor, the model is a copy of the dense one,
        with a warning. A missed `speedup` is a warning too.

    Raises:
        ValueError: if there is no target or more than one, or an argument is out of range or does
            not suit the target; if the target is out of reach; if the model is quantised, sharded
            or has NaN; if the data is empty, has NaN, is refused by the model, or is too little to
            test `agreement`; or if the job would not fit in memory or on disk.
        TypeError: if `model` is no `nn.Module` or is TorchScript, if `data` is not iterable, if
            texts come without a tokenizer, or if the output to keep is no tensor of floats.
        MemoryError: if memory runs out all the same. On a GPU it is `torch.OutOfMemoryError`.
        ModuleNotFoundError: if an ONNX `runtime` is asked for without the `onnx` extra.
    """
    given = _given(dict(locals()))
    goal = Goal(
        flops=flops,
        size=size,
        speedup=speedup,
        sparsity=sparsity,
        nm=nm,
        agreement=agreement,
        measure=measure,
        score=score,
        max_drop=max_drop,
        runtime=runtime,
        depth=depth,
        exclude=exclude,
        round_to=round_to,
        uniform=uniform,
        hidden=hidden,
        vocabulary=vocabulary,
        min_per_layer=min_per_layer,
        scope=scope,
    )
    check_count(0, steps=steps, seed=seed)
    check_count(samples=samples, batch_size=batch_size)
    check_positive(lr=lr)
    steps = steps if goal.changes_layers else 0
    settings = Settings(
        steps=steps,
        samples=samples,
        example=example,
        outputs=outputs,
        logits=logits,
        measure=measure,
        floor=agreement,
        models=_SEARCHED if goal.floor else 1,
        has_rivals=goal.hidden is None,
        vocabulary=vocabulary,
        tokenizer=tokenizer,
        batch_size=batch_size,
        seed=seed,
        device=device,
        progress=progress,
        distributed=distributed,
    )
    with prepare(model, data, settings, goal.method_for) as job:
        shop = Workshop(
            job=job,
            origin=_origin(job, tokenizer),
            stopwatch=goal.stopwatch,
            frozen=goal.excluded,
            steps=steps,
            lr=lr,
            judged_in=goal.runtime if goal.floor else "torch",
        )
        if goal.floor:
            chosen, tried = search(goal.floor, shop, by_time=runtime is not None)
        else:
            chosen, _ = shop.make(job.method.rank(job).plan(job.method.budget))
            tried = [chosen]
        if speedup and isinstance(job.method, Narrowing):
            tell_if_missed(chosen.timing, speedup, job.method.choices.most_speedup)
        checks.warn_of_lost_patterns(job.dense, chosen.model)
        checks.warn_if_generation_fails(job, chosen.model)
        return result_of(shop, chosen, tried, goal.floor, goal.runtime, given)


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that shape the result, except those left at None, to record in a saved folder.

    Of a function, a class or any other object, only a name is kept.
    """

    def stored(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(stored, value))
        value = value.item() if isinstance(value, np.generic) else value
        is_plain = isinstance(value, str | int | float)
        return value if is_plain else getattr(value, "__name__", type(value).__name__)

    others = "model", "data", "example", "tokenizer", "progress", "distributed", "device"
    return {n: stored(v) for n, v in arguments.items() if n not in others and v is not None}


def _origin(job: Job, tokenizer: Any) -> Origin:
    tokenizer = job.trimming.tokenizer if job.trimming else tokenizer
    calibration, is_first = job.data.fit[:_INT8_BATCHES], job.ranks.rank == 0
    return Origin(
        job.example,
        calibration,
        job.data.report,
        job.runner,
        tokenizer,
        is_first,
        job.shown,
        job.trimming,
    )
