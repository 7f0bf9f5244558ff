"""The first phase: check the model and the data, and refuse what cannot work, before the long work.

`compress` and the wrapper's `calibration=` both start here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torch_l0pen.compression import checks, copies, needs
from torch_l0pen.compression.inputs.data import Reader
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.inputs.sampling import Part, Wanted
from torch_l0pen.compression.inputs.splitting import Split, Splitter
from torch_l0pen.compression.job import FLOOR_SHARE, Job, Method, Settings, Subject
from torch_l0pen.compression.measures.intervals import fewest_for
from torch_l0pen.compression.measures.numbers import BEST_PASSAGE, BEST_TEN
from torch_l0pen.compression.measures.task import Task, task_of
from torch_l0pen.compression.passes.rehearsal import can_be_replayed
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.compression.passes.timeline import Layer, Timeline
from torch_l0pen.compression.vocabulary import trimming
from torch_l0pen.model.calls import kept_outputs
from torch_l0pen.model.plain import SharedWeights
from torch_l0pen.utils.capacity import is_out_of_memory
from torch_l0pen.utils.store import Store
from torch_l0pen.utils.tensors import untracked, without_autocast
from torch_l0pen.utils.text import first_line

#: The report holds out as many inputs as the fit has, within these limits. Inputs with many rows of
#: outputs, as for a language model, take long and say more. For those, `_OUTPUTS` rows are enough,
#: but from at least `_FEWEST_LONG_INPUTS` inputs.
_FEWEST_INPUTS, _MOST_INPUTS = 256, 512
_OUTPUTS, _FEWEST_LONG_INPUTS = 4096, 16
#: The report takes this share of scarce data. The validation part is half as large.
_SHARE = 1 / 8
#: A tighter bound allows a smaller model, so under `agreement=` the report takes `_FOR_A_FLOOR`
#: times as many inputs. If the agreement is a share, it takes up to `_FOR_A_SHARE` times the inputs
#: that would show the floor without a miss.
_FOR_A_FLOOR, _FOR_A_SHARE = 2, 8


@contextmanager
def prepare(
    model: nn.Module, data: object, settings: Settings, method_for: Callable[[Subject], Method]
) -> Iterator[Job]:
    """A context that yields the checked job, and deletes what the job has stored when it ends."""
    with (
        untracked(),
        without_autocast(),
        torch.random.fork_rng(devices=[]),
        closing(Store()) as store,
        _advising(),
    ):
        torch.default_generator.manual_seed(settings.seed)  # For a loader that shuffles.
        subject, reader = _examined(model, data, settings, store)
        if settings.vocabulary:
            subject, split = _trimmed(subject, reader, settings, settings.vocabulary)
            method = method_for(subject)
        else:
            method = method_for(subject)
            split = _split(subject, reader, settings, subject.timeline.named(method.losing))
        timeline, ranks = subject.timeline, subject.ranks
        job = Job(
            **vars(subject),
            method=method,
            data=split,
            inputs=ranks.count(split.fit),
            fittable=checks.fittable(subject.dense, timeline),
        )
        needs.check(job, settings.steps)
        if not can_be_replayed(job):
            timeline.forbid_replays_()
            needs.check(job, settings.steps)
        needs.tell(job, settings.steps, settings.models)
        if settings.measure or settings.floor:
            _ = job.dense_figures  # This refuses a measure that the held-out inputs do not allow.
        checks.check_batches(job, settings.steps)
        checks.warn_of_too_few(timeline.named(method.losing), job.inputs)
        yield job


def _split(subject: Subject, reader: Reader, settings: Settings, losing: Sequence[Layer]) -> Split:
    wanted = _wanted(subject, settings, settings.samples or checks.inputs_wanted(losing))
    return Splitter(reader).split(wanted, subject.ranks, separable=checks.is_separable(subject))


def _trimmed(
    subject: Subject, reader: Reader, settings: Settings, size: int
) -> tuple[Subject, Split]:
    """The subject and the split with a vocabulary of at most `size` tokens.

    The held-out texts have no say in which tokens stay.
    """
    tokens = trimming.check(subject.dense, reader)
    split = _split(subject, reader, settings, list(subject.timeline.layers.values()))
    texts = [text for part in subject.ranks.of_all(split.texts) for text in part]
    trim = trimming.Trimming(subject.dense, reader, tokens, texts, size)
    first, shown = trim.batch(subject.first), subject.shown and trim.batch(subject.shown)
    trim.check_outputs(subject.dense, subject.runner, first)
    timeline, example = Timeline(trim.model, first, subject.runner), (shown or first).call
    changes: Any = dict(first=first, shown=shown, example=example, timeline=timeline)
    return replace(subject, dense=trim.model, trimming=trim, **changes), trim.split(
        split, subject.ranks
    )


def _wanted(subject: Subject, settings: Settings, samples: int) -> Wanted:
    by_outputs = max(_FEWEST_LONG_INPUTS, int(_OUTPUTS / subject.output_rows))
    inputs, share = min(max(samples, _FEWEST_INPUTS), _MOST_INPUTS, by_outputs), _SHARE
    if settings.floor:
        fewest = fewest_for(settings.floor) if subject.task.is_a_share else 0
        of_share = min(_FOR_A_SHARE * fewest, max(fewest, int(_FOR_A_SHARE * by_outputs)))
        inputs, share = max(_FOR_A_FLOOR * inputs, of_share, settings.samples or 0), FLOOR_SHARE
    report = Part(inputs if settings.reports else 0, share)
    choosing = Part(
        report.inputs // 2 if settings.steps or settings.floor or settings.has_rivals else 0,
        share / 2,
    )
    in_queries = bool(settings.floor) and subject.task.asked in (BEST_PASSAGE, BEST_TEN)
    return Wanted(samples, settings.steps, choosing, report, in_queries)


@contextmanager
def _advising() -> Iterator[None]:
    """A context that adds advice to an out-of-memory error.

    One can still happen, since the estimate can be too low, and other programs can take the memory.
    """
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        advice = "compress ran out of memory: give smaller batches, or set steps=0"
        kind = torch.OutOfMemoryError if isinstance(error, torch.OutOfMemoryError) else MemoryError
        raise kind(f"{advice} ({first_line(error)})") from error


def _examined(
    given: nn.Module, data: object, settings: Settings, store: Store
) -> tuple[Subject, Reader]:
    model, device = copies.gathered(given, settings.device)
    copies.check_model(model)
    dense = copies.working_copy(model)
    reader = Reader(dense, data, settings.tokenizer, settings.batch_size, settings.seed)
    first, runner = reader.first, Runner(Task(settings.outputs), device)
    shown = first if settings.example is None else reader.unpack.example(settings.example)
    with torch.compiler.set_stance("force_eager"), SharedWeights(model):
        output = runner.output(dense, first)
    runner.task = task_of(dense, output, first, settings.outputs, settings.logits, settings.measure)
    outputs = runner.task.rows(kept_outputs(output, settings.outputs), first)
    subject = Subject(
        given=given,
        model=model,
        dense=dense,
        first=first,
        timeline=Timeline(dense, first, runner),
        example=shown.call,
        shown=None if shown is first else shown,
        runner=runner,
        output_rows=len(outputs[0]) / first.size,
        output_bytes=sum(rows.bytes for rows in outputs) // first.size,
        ranks=Ranks.find(distributed=settings.distributed, progress=settings.progress),
        seed=settings.seed,
        store=store,
    )
    return subject, reader
