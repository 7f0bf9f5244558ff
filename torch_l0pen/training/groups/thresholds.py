"""The threshold T at which each budget is met."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.budgets import ranking
from torch_l0pen.budgets.ranking import Scores, Source, ThresholdIndex
from torch_l0pen.budgets.targets import Target
from torch_l0pen.model.designation import Designation
from torch_l0pen.training.groups.steering import Steering
from torch_l0pen.training.groups.ties import TiedGroups, UnitTies
from torch_l0pen.utils.tensors import on_host


class Spent(NamedTuple):
    """The share of the `measure` ("flops", "size" or "time") that is left, and its budget."""

    measure: str
    share: float
    budget: float


class Thresholds:
    """One T for each budget, or for each of its members if they have floors."""

    #: No T is 0, so that T/score is never 0/0.
    LEAST = 1e-30
    #: Whether T may be steered by a count, between exact updates.
    steerable = True
    #: Whether a group's score depends on its price, and so on the scores of the step before.
    priced = False

    def __init__(self, target: Target, designations: Sequence[Designation], like: Tensor) -> None:
        self.budgets, self._like = target.budgets(designations), like
        self._number_of: dict[Designation, int] = {}
        budget_of: list[int] = []
        self._floors: list[int] = []
        for index, budget in enumerate(self.budgets):
            for member, floor in zip(budget.members, budget.floors, strict=True):
                if member is budget.members[0] or any(budget.floors):
                    budget_of.append(index)
                    self._floors.append(floor)
                self._number_of[member] = len(budget_of) - 1
        self._budget_of = self._vector(budget_of)
        self.values = like.new_full((max(1, len(budget_of)),), self.LEAST)
        #: `values` is the smaller of two limits. `shared` is each budget's T, and `ceilings` is the
        #: largest T that leaves each member its floor.
        self.shared = like.new_full((len(self.budgets),), self.LEAST)
        self.ceilings = like.new_full((len(budget_of),), math.inf)
        self.steering = Steering(self._vector([not b.patterned for b in self.budgets]), like)
        #: How far the thresholds of N:M patterns have risen, from 0 to 1. With None, each is the
        #: smallest score that stays.
        self.pattern_ramp: float | None = None
        #: The function that counts the scores for an exact T.
        self.tally_: ranking.Tally = ranking.tally_

    def _vector(self, numbers: Sequence[int]) -> Tensor:
        return on_host(numbers, torch.int64).to(self._like.device, non_blocking=True)

    def index(
        self, designations: Sequence[Designation], lengths: Sequence[int], device: torch.device
    ) -> ThresholdIndex:
        numbers = [self._number_of.get(designation, 0) for designation in designations]
        return ThresholdIndex(numbers, lengths, len(self.values), device)

    def tied(self, ties: UnitTies) -> TiedGroups:
        return TiedGroups(ties, self.values)

    def _kept_at(self, ramp: float) -> Tensor:
        return self._vector([budget.kept_at(ramp) for budget in self.budgets])

    def place_(self, scores: Source, ramp: float) -> None:
        """Make each T the largest score that does not fit in its budget."""
        if any(self._floors):
            floors = self._vector(self._floors)
            self.ceilings.copy_(self._select(scores, floors + 1, None))
            scores = ranking.protected(scores, self.ceilings)
        wanted = self._kept_at(ramp) + 1
        self.shared.copy_(self._select(scores, wanted, self._budget_of))
        self.combine_()

    def _select(self, scores: Source, ranks: Tensor, budget_of: Tensor | None) -> Tensor:
        return ranking.select(scores, ranks, budget_of, self._like.dtype, self.tally_)[0]

    def combine_(self) -> None:
        """Bring `values` up to date."""
        self.shared.clamp_(min=self.LEAST)
        least = self.shared[self._budget_of].minimum(self.ceilings)
        self.values.copy_(least.clamp_(min=self.LEAST))

    def widen_(self, per_decade: float, most: Tensor) -> None:
        """Add a margin to each T: itself times per_decade × log₁₀(count / keep), up to `most`."""
        decades = [math.log10(budget.count / max(budget.keep, 1)) for budget in self.budgets]
        shares = on_host(decades, self.values.dtype).to(self.values.device, non_blocking=True)
        margins = self.values * shares[self._budget_of] * per_decade
        self.values += margins.minimum(most.to(self.values))

    def follow_(self, kept: Tensor, ramp: float, next_ramp: float, *, learn: bool) -> None:
        """Steer the next T by how many x each present one has kept."""
        counts = kept.new_zeros(len(self.budgets)).index_add_(0, self._budget_of, kept)
        wanted = torch.stack([self._kept_at(ramp), self._kept_at(next_ramp)])
        self.shared.mul_(self.steering.factors_(counts, wanted, learn=learn))

    def marked(self, scores: Source) -> Iterable[Scores]:
        """The scores, with +∞ for exactly those that the final budgets keep."""
        if any(self._floors):
            scores = ranking.marked(scores, self._vector(self._floors), None, self._like.dtype)
        return ranking.marked(scores, self._kept_at(1), self._budget_of, self._like.dtype)()

    def prices(self, alive: Tensor) -> Tensor:
        """What each tile's unit takes of its budget, while these tiles are alive."""
        return torch.ones_like(alive, dtype=self.values.dtype)

    def spent(self, alive: Tensor) -> Spent | None:
        """The share of the cost that these tiles leave, or None if the target is no cost."""
        return None
