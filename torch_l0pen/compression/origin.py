"""What is kept of a call of `compress`, to run, judge and save its models in any runtime."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.measures.reference import Reference, RowsOf
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.compression.read_back import ReadBack, reading_back
from torch_l0pen.compression.vocabulary.trimming import Trimming
from torch_l0pen.export import trials
from torch_l0pen.model.calls import Call, Pick, evaluating
from torch_l0pen.model.resizing import with_rows
from torch_l0pen.runtimes.running import Exported, Runtime, runner
from torch_l0pen.utils.store import Store
from torch_l0pen.utils.tensors import are_close, untracked, without_autocast

#: A fingerprint reads the weights in pieces of this many numbers, and keeps as many of each output.
_PIECE = 1 << 18


class Running(NamedTuple):
    """A model in one runtime."""

    rows_of: RowsOf
    #: Runs one pass over the example.
    run: Callable[[], object]
    bytes: int
    #: The model in ONNX Runtime, or None if it runs in torch.
    exported: Exported | None


class Origin(NamedTuple):
    """The example, batches and runner that outlive a call of `compress`."""

    example: Call
    #: Some inputs of the fit, from which int8 takes its scales.
    calibration: Sequence[Batch]
    #: The inputs of the report.
    held_out: Sequence[Batch]
    runner: Runner
    tokenizer: Any
    is_first_rank: bool
    #: The user's own example. int8 is judged on it too, as its scales depend on the whole batch.
    shown: Batch | None = None
    trimming: Trimming | None = None

    @property
    def calls(self) -> list[Call]:
        return [self.example, *(batch.call for batch in self.calibration)]

    @property
    def pick(self) -> Pick | None:
        return self.runner.task.pick

    def reference(self, dense: nn.Module) -> Reference:
        """The outputs of the user's model `dense`, to compare other models with."""

        def rows_of(batch: Batch) -> list[Rows]:
            if self.trimming and batch in self.trimming.originals:
                return self.trimming.rows(self.runner, dense, batch)
            return self.runner.rows(dense, batch)

        return Reference(rows_of, self.runner.task, Store())

    @property
    def untrimmed(self) -> Origin:
        """This origin as the user's model needs it, with batches in the original vocabulary."""
        if self.trimming is None:
            return self
        originals = self.trimming.originals
        held_out = [originals[batch] for batch in self.held_out if batch in originals]
        return self._replace(calibration=held_out, held_out=held_out, trimming=None)

    def running(self, model: nn.Module, runtime: Runtime, hook: ReadBack | None = None) -> Running:
        """The model, which must be in eval mode, made ready to run in this runtime.

        Its ONNX files are the ones that `save` would write, but for the `hook` that widens its
        outputs.
        """

        def rows_of(batch: Batch) -> list[Rows]:
            with reading_back(model, hook):
                return self.runner.rows(model, batch)

        if runtime == "torch":
            run = runner(model, self.example.on_device_of(model), runtime)
            size = sum(parameter.nbytes for parameter in model.parameters())
            return Running(rows_of, run, size, None)
        with reading_back(model, hook):
            exported, task = Exported(model, self.calls, self.pick, runtime), self.runner.task
        return Running(
            lambda batch: task.rows(exported(batch.call), batch),
            exported.run,
            exported.bytes,
            exported,
        )


class Fingerprint(NamedTuple):
    """A checksum and sample outputs, which reveal a later change to weights, code or hooks."""

    checksum: int
    outputs: list[Tensor]

    @classmethod
    def of(cls, model: nn.Module, example: Call) -> Fingerprint:
        checksum = 0
        for piece in (part for p in model.parameters() for part in p.flatten().split(_PIECE)):
            checksum = zlib.crc32(piece.detach().cpu().view(torch.uint8).numpy().data, checksum)
        with untracked(), without_autocast(), evaluating(model):
            found = trials.tried(trials.run_of(model), [with_rows(example, 2)])
        outputs = (output for trial in found for output in trial.expected.values())
        return cls(checksum, [output.flatten()[:_PIECE].clone() for output in outputs])

    def matches(self, model: nn.Module, example: Call) -> bool:
        now, rounding = self.of(model, example), trials.rounding_of(model)
        return now.checksum == self.checksum and are_close(now.outputs, self.outputs, rounding)
