"""What is to be saved, and what is found while it is saved."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import nn

from torch_l0pen.export.trials import Run
from torch_l0pen.model.calls import Call, Pick
from torch_l0pen.utils.text import warn


class Verdict(NamedTuple):
    """How well a file agrees with the model that it was made from, by the task's measure."""

    measure: str
    agreement: float
    #: What a constant answer would score, and the number of inputs that were compared.
    constant: float
    inputs: int


@dataclass(frozen=True, kw_only=True)
class Contents:
    model: nn.Module
    #: The example, and then the calibration inputs for int8. It may be empty.
    calls: Sequence[Call] = ()
    #: Inputs that had no part in making the model.
    held_out: Sequence[Call] = ()
    #: Picks the one output of the ONNX files. With None, they have all outputs.
    pick: Pick | None = None
    tokenizer: Any = None
    #: Measures a file's agreement with the model. It gives None if the outputs have no measure.
    judge: Callable[[Run], Verdict | None] = lambda run: None
    #: What `compress` was asked for and has measured, as l0pen.json has it.
    record: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Findings:
    #: What a user of the files must know.
    notes: list[str] = field(default_factory=list)
    #: For each ONNX file: the lowest cosine of an output to the model's, and its verdict.
    cosines: dict[str, float] = field(default_factory=dict)
    verdicts: dict[str, Verdict] = field(default_factory=dict)

    def warn(self, note: str) -> None:
        self.notes.append(note)
        warn(note)
