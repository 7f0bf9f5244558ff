"""Groups that go or stay together, because they are parts of one unit of the model."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_l0pen.budgets.ranking import UNBEATEN
from torch_l0pen.utils.tensors import add_at_, on_host


class UnitTies(NamedTuple):
    """The units that a trace has found for a run. Checkpoints keep these fields, in this order."""

    #: The unit of each group of the tiling; −1 for a group that is spared.
    units: list[int]
    #: Vectors that are no companions, but must be zero where a unit is: the position of each
    #: among the optimizer's parameters, and the unit of each entry.
    followers: list[tuple[int, list[int]]]
    #: Under a budget of FLOPs or size: the fields of each family's `Limits`, and of the `Costs`.
    families: list[Any]
    costs: list[Any]

    def encoded(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    @classmethod
    def decoded(cls, text: str) -> UnitTies:
        return cls(*json.loads(text))


class TiedGroups:
    """Arithmetic on `UnitTies`. Values by unit have one more at the end, for all spared groups."""

    def __init__(self, ties: UnitTies, like: Tensor) -> None:
        self.followers = ties.followers
        self.count = max(max(ties.units) + 1, sum(family[0] for family in ties.families))
        self._unit_of = (on_host(ties.units) % (self.count + 1)).to(like.device)
        self.spared = self._unit_of == self.count
        self.members = self.sums(torch.ones_like(self._unit_of, dtype=like.dtype)).clamp_(min=1)

    def sums(self, values: Tensor) -> Tensor:
        """From values by group, their sums by unit."""
        return add_at_(values.new_zeros(self.count + 1), self._unit_of, values)

    def spread(self, values: Tensor) -> Tensor:
        """From values by unit, the value for each group."""
        return values.index_select(0, self._unit_of)

    def shared(self, scores: Tensor) -> Tensor:
        """For each group, the score by which its unit competes."""
        return self.spread(self._unit_scores(scores.square())).masked_fill_(self.spared, UNBEATEN)

    def _unit_scores(self, squares: Tensor) -> Tensor:
        return (self.sums(squares) / self.members).sqrt_()

    def gone(self, zeros: Tensor) -> Tensor:
        """By unit: whether it has a group among these zeros."""
        return self.sums((zeros.bool() & ~self.spared).to(self.members)) > 0
