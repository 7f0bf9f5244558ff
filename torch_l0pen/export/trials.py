"""Running what was saved beside the model, on inputs of several sizes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from torch_l0pen.model.calls import Call, all_outputs
from torch_l0pen.model.copying import undisturbed
from torch_l0pen.model.resizing import resized, shapes_of, with_rows
from torch_l0pen.utils.tensors import are_close
from torch_l0pen.utils.text import first_line

#: A model or a file, as a function from a call to the outputs by name.
Run: TypeAlias = Callable[[Call], Mapping[str, Tensor]]
#: The shares of the largest output by which outputs may differ: in float32, and in fewer bits or on
#: a GPU that may use TF32.
_ROUNDING, _COARSE_ROUNDING = 2e-3, 0.05
#: Of outputs that are whole numbers or truth values, this share may differ, as at a tie.
_TIES = 0.02


class Trial(NamedTuple):
    call: Call
    #: What the model gives, on the CPU.
    expected: Mapping[str, Tensor]

    def __str__(self) -> str:
        return f"inputs of the sizes {', '.join(map(str, dict.fromkeys(shapes_of(self.call))))}"


class Outcome(NamedTuple):
    #: The trials that gave other outputs, each with the name of one such output; and the trials
    #: that failed, each with the reason.
    wrong: list[tuple[Trial, str]]
    refused: list[tuple[Trial, str]]


def run_of(model: nn.Module, outputs_of: Run | None = None) -> Run:
    """A `Run` that leaves the model as it was, and by default gives all its outputs."""

    def run(call: Call) -> Mapping[str, Tensor]:
        with undisturbed(model):
            call = call.on_device_of(model)
            return outputs_of(call) if outputs_of else all_outputs(call.run(model), None)

    return run


def trials(model: nn.Module, run: Run, example: Call, held_out: Sequence[Call]) -> list[Trial]:
    """The inputs on which to check a saved file, each with the outputs that `run` gives.

    They are two rows each of the example and of the smallest and the largest held-out call, and the
    example in other sizes. The example comes first.
    """
    by_size = sorted(held_out, key=lambda call: [shape[1:] for shape in shapes_of(call)])
    found: list[Trial] = []
    for call in (example, *by_size[:1], *by_size[1:][-1:]):
        found += tried(run, [with_rows(call, 2)]) or [Trial(call, _outputs(run, call))]
    # On a GPU, a position beyond a model's last one ends all work of the process.
    others = resized(found[0].call, larger=all(p.is_cpu for p in model.parameters()))
    return found + tried(run, {str(shapes_of(call)): call for call in others}.values())


def tried(run: Run, calls: Iterable[Call]) -> list[Trial]:
    """A trial for each of the calls that the model accepts."""
    found = []
    for call in calls:
        try:
            found.append(Trial(call, _outputs(run, call)))
        except Exception:  # The model's code may object in any way.
            continue
    return found


def _outputs(run: Run, call: Call) -> dict[str, Tensor]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)  # Some models draw random numbers in eval mode.
        return {name: tensor.cpu() for name, tensor in run(call.mapped(Tensor.clone)).items()}


def rounding_of(model: nn.Module) -> float:
    is_exact = all(p.is_cpu and p.element_size() > 2 for p in model.parameters())
    return _ROUNDING if is_exact else _COARSE_ROUNDING


def compared(run: Run, among: Sequence[Trial], rounding: float) -> Outcome:
    outcome = Outcome([], [])
    for trial in among:
        try:
            found = _outputs(run, trial.call)
        except Exception as error:  # Each runtime has errors of its own.
            outcome.refused.append((trial, first_line(error)))
            continue
        for name, expected in trial.expected.items():
            if name not in found or not _is_alike(found[name], expected, rounding):
                outcome.wrong.append((trial, name))
                break
    return outcome


def _is_alike(found: Tensor, expected: Tensor, rounding: float) -> bool:
    if expected.is_floating_point() or found.shape != expected.shape:
        return are_close([found.to(expected.dtype)], [expected], rounding)
    return int((found != expected).sum()) <= _TIES * expected.numel()
