"""The records that pass between the phases of `compress`: prepare, rank, plan, fit and imitate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_l0pen.compression.algebra.reconstruction import LayerProblem
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.inputs.data import BATCH_SIZE
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.inputs.splitting import Split
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.measures.reference import Reference
from torch_l0pen.compression.measures.task import Figures, Task
from torch_l0pen.compression.passes.products import Site
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.compression.passes.timeline import Layer, Timeline
from torch_l0pen.compression.vocabulary.trimming import Trimming
from torch_l0pen.model.calls import Call, Pick, evaluating
from torch_l0pen.utils.store import Store

#: To test a floor, this share of scarce data is held out.
FLOOR_SHARE = 1 / 3


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `compress` that do not describe the target."""

    steps: int = 0
    samples: int | None = None
    example: Any = None
    outputs: Pick | None = None
    logits: bool | None = None
    measure: str | None = None
    #: Whether inputs are held out for a report, and the value of `agreement=` if it was given.
    reports: bool = True
    floor: float | None = None
    #: About how many models will be made.
    models: int = 1
    #: Whether several hidden sizes may be compared.
    has_rivals: bool = False
    vocabulary: int | None = None
    tokenizer: Any = None
    batch_size: int = BATCH_SIZE
    seed: int = 0
    device: str | int | torch.device | None = None
    progress: bool = True
    distributed: bool = True


@dataclass
class Subject:
    """The model, and what one batch has shown of it."""

    #: `given` is the user's model. `model` is that with all its weights loaded, and without
    #: wrappers or adapters.
    given: nn.Module
    model: nn.Module
    #: A frozen copy of `model`, in eval mode, that shares its weights.
    dense: nn.Module
    #: One batch of the data, and the dense model's pass over it.
    first: Batch
    timeline: Timeline
    #: The call on which FLOPs and time are taken. Its tensors are on the CPU.
    example: Call
    #: The example as a batch, if the user has given one.
    shown: Batch | None
    runner: Runner
    #: For one input: the rows of the main output, and the bytes of all outputs in float32.
    output_rows: float
    output_bytes: int
    ranks: Ranks
    seed: int
    store: Store
    #: Set under `vocabulary=`. `dense` and all batches then use the new tokens, and `model` the
    #: old.
    trimming: Trimming | None = None

    @property
    def task(self) -> Task:
        return self.runner.task


@dataclass(kw_only=True)
class Job(Subject):
    """A subject, with the way in which it is compressed and the data that this takes."""

    method: Method
    data: Split
    #: How many inputs the fit has, on all ranks together.
    inputs: int
    #: The weights that a fit can replace.
    fittable: set[str]

    def __post_init__(self) -> None:
        self.reference = Reference(self._dense_rows, self.task, self.store)

    def _dense_rows(self, batch: Batch) -> list[Rows]:
        if self.trimming and batch in self.trimming.originals:
            with evaluating(self.model):
                return self.trimming.rows(self.runner, self.model, batch)
        return self.runner.rows(self.dense, batch)

    @cached_property
    def dense_figures(self) -> Figures:
        """The dense model's agreement with itself, which is the best that the report can show."""
        return self.reference.figures(self.reference.rows, self.data.report, self.ranks)

    @cached_property
    def choosing(self) -> Sequence[Batch]:
        """The validation batches, or the fit's batches if data is too scarce to have any."""
        return self.data.choosing if self.ranks.count(self.data.choosing) else self.data.fit


class Method(ABC):
    """A kind of pruning: of whole units, or of single weights."""

    #: The weights that will lose something, and so depend on having enough data.
    losing: set[str]
    #: The weights that are refitted where that is possible.
    changing: set[str]
    #: The weights whose zeros must be held during imitation.
    sparse: Sequence[str] = ()
    #: About what share of the changing weights the result stores. Zeros are stored too.
    share = 1.0
    #: The budget that the user has asked for, in the form that `Ranking.plan` takes.
    budget: Any

    @abstractmethod
    def rank(self, job: Job) -> Ranking:
        """Measure what each part of the model is worth. This does not look at the budget."""

    def needs_survey(self, subject: Subject) -> bool:
        return True

    def to_exclude(self, name: str) -> list[str]:
        """The weights that `exclude=` must name for this one to be left as it is."""
        return [name]


class Ranking(Protocol):
    def plan(self, budget: Any) -> Plan | None:
        """The plan for a budget. It runs no data, so one ranking serves many budgets."""


class RowWeights(Protocol):
    def __call__(
        self, sites: Sequence[Site], batch: Batch, call: int, rows: Tensor | None
    ) -> Tensor: ...


@dataclass(frozen=True, kw_only=True)
class Plan:
    """One way to meet a budget, and what the fit needs to carry it out."""

    #: For each family of units its width, or for each weight its number of nonzeros.
    kept: Sequence[int]
    #: The share that stays of what the budget counts.
    cost: float
    #: The predicted error, comparable only among plans of one ranking. It is None for N:M.
    error: float | None
    #: Makes a copy of the dense model in the new shape. Returns it, and for each weight that has
    #: lost outputs a mask of those that it has kept, or the matrix that makes its new ones.
    start: Callable[[], tuple[nn.Module, Mapping[str, Tensor]]]
    #: The names of the weights to refit, and the function that gives a layer its new weights.
    refitted: Collection[str]
    solve: Callable[[Layer, LayerProblem], Tensor]
    damping: float
    #: How much each row counts in the fit. Without it, all count alike.
    row_weights: RowWeights | None
    #: Fits the parts that the dense model does not have, once all else is fitted.
    finish_: Callable[[nn.Module], None] = lambda small: None
    #: Other plans for the same budget, which only a fit can compare with this one.
    rivals: Callable[[], Sequence[Plan]] = tuple
