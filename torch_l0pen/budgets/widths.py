"""Choosing how many units each family keeps, from the units' scores and their costs.

A unit's score is what it is worth for its cost. Scores come as a table with a row for each family,
in falling order, and padded with zeros.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.budgets.ranking import UNBEATEN
from torch_l0pen.utils.tensors import add_at_, on_host

#: Maps widths, with a column for each trial, to the share of the whole cost that each trial leaves.
#: It must not fall as a width grows. `Costs.share` and `Latency.share` are such functions.
CostOf: TypeAlias = Callable[[Tensor], Tensor]

#: If the widths use less than this share of the budget, a closer combination is searched for.
CLOSE = 0.97
#: In that search, a family gains up to this many width steps at another's expense.
_MOST_TRADED = 3
#: How many thresholds are priced at once.
_TRIED = 64
#: A cost that equals the budget fits, though rounding may put it above.
SLACK = 1 + 1e-12


class Limits(NamedTuple):
    """How many of its `units` a family may keep: `least`, and more in width steps of `step`."""

    units: int
    least: int
    step: int
    #: Families of one chain keep equally many steps. Chains are numbered from 0, in order.
    chain: int

    @property
    def most(self) -> int:
        return self.units - (self.units - self.least) % self.step


class WidthSteps:
    """Which places in a table of scores go together. The families of a chain share their steps."""

    def __init__(self, limits: Sequence[Limits], device: torch.device) -> None:
        units, least, step, chain = on_host(limits).T[:, :, None]
        place = torch.arange(int(units.max()), device="cpu")
        number = chain * (len(place) + 1) + ((place - least) // step + 1).clamp(min=0)
        number = torch.where(place < units, number, -1)
        _, step_of, lengths = number.unique(return_inverse=True, return_counts=True)
        self._step_of, self._lengths = step_of.to(device), lengths.to(device)
        #: The places that stay in any case, and those beyond the last whole step.
        self.floor = (place < least).to(device)
        self.tail = (place >= on_host([[family.most] for family in limits])).to(device)

    def means(self, table: Tensor) -> Tensor:
        """The table, with each step's mean in all its places."""
        sums = table.new_zeros(len(self._lengths))
        add_at_(sums, self._step_of.flatten(), table.flatten())
        return (sums / self._lengths)[self._step_of]


def least_threshold(scores: Tensor, cost_of: CostOf, budget: float) -> Tensor:
    """The least score above which the units fit in the budget. It never waits for the device."""
    rising = scores.flip(1)
    candidates = rising.masked_fill(rising == UNBEATEN, 0).flatten()
    candidates = torch.cat([rising.new_zeros(1), candidates]).sort().values
    strides, last = torch.arange(1, _TRIED, device=scores.device), len(candidates) - 1
    low = strides.new_zeros(1)
    for power in reversed(range(math.ceil(math.log(len(candidates), _TRIED)))):
        tried = candidates[(low + strides * _TRIED**power - 1).clamp_(max=last)]
        below = torch.searchsorted(rising, tried.repeat(len(rising), 1), right=True)
        too_many = cost_of((rising.shape[1] - below).to(scores)) > budget
        low += too_many.sum() * _TRIED**power
    return candidates[low.clamp_(max=last)]


def choose_widths(
    scores: Tensor, limits: Sequence[Limits], cost_of: CostOf, budget: float, *, trade: bool = True
) -> list[int]:
    """Each family's width: its units above the least threshold, and more to use up the budget.

    `cost_of` is called on the CPU, in float64. With `trade`, a family may give up units above the
    threshold, if that brings the cost closer to the budget.
    """
    steps = WidthSteps(limits, torch.device("cpu"))
    scores = steps.means(scores.cpu().double())
    scores = scores.masked_fill(steps.tail, 0).masked_fill(steps.floor, UNBEATEN)
    above = (scores > least_threshold(scores, cost_of, budget * SLACK)).sum(1)
    return _Rest(scores, limits, cost_of, budget * SLACK).used_up(above.numpy(), trade=trade)


class _Rest:
    """Spends the budget that a threshold leaves unused. Its widths are by chain, not by family."""

    def __init__(
        self, scores: Tensor, limits: Sequence[Limits], cost_of: CostOf, budget: float
    ) -> None:
        self._cost_of, self._budget = cost_of, budget
        self._chain_of = np.array([family.chain for family in limits])
        self._first = np.unique(self._chain_of, return_index=True)[1]
        self._limits = [limits[index] for index in self._first]
        self._steps = np.array([family.step for family in limits])
        self._rows = scores.numpy()[self._first]
        steps = [
            (-self._rows[chain, start], start, chain)
            for chain, family in enumerate(self._limits)
            for start in range(family.least, family.most, family.step)
        ]
        self._best_first = [(chain, start) for _, start, chain in sorted(steps)]

    def used_up(self, widths: np.ndarray, *, trade: bool) -> list[int]:
        kept = self._filled(widths[self._first])
        while trade and self._spent(kept) < CLOSE * self._budget:
            trades = (
                self._traded(kept, wider, narrower, steps)
                for wider, narrower in itertools.permutations(range(len(kept)), 2)
                for steps in range(1, _MOST_TRADED + 1)
            )
            closer = max(trades, key=partial(self._merit, kept), default=kept)
            if self._spent(closer) <= self._spent(kept):
                break
            kept = closer
        return self._by_family(kept).tolist()

    def _by_family(self, kept: np.ndarray) -> np.ndarray:
        return kept[self._chain_of] * self._steps // self._steps[self._first][self._chain_of]

    def _merit(self, kept: np.ndarray, trade: np.ndarray) -> tuple[float, float, float]:
        """A key for trades: of those close to the budget, the best gives up the least score."""
        given_up = (self._rows[chain, trade[chain]] for chain in np.flatnonzero(trade < kept))
        spent = self._spent(trade)
        return min(spent, CLOSE * self._budget), -max(given_up, default=0.0), spent

    def _spent(self, kept: np.ndarray) -> float:
        return float(self._cost_of(torch.from_numpy(self._by_family(kept)[:, None]).double()))

    def _filled(self, kept: np.ndarray) -> np.ndarray:
        """Add width steps in order of score. A chain gets no more once a step does not fit."""
        for chain, start in self._best_first:
            if kept[chain] == start:
                kept[chain] += self._limits[chain].step
                if self._spent(kept) > self._budget:
                    kept[chain] = start
        return kept

    def _traded(self, kept: np.ndarray, wider: int, narrower: int, steps: int) -> np.ndarray:
        trial, taker, giver = kept.copy(), self._limits[wider], self._limits[narrower]
        trial[wider] = min(kept[wider] + steps * taker.step, taker.most)
        while self._spent(trial) > self._budget and trial[narrower] > giver.least:
            trial[narrower] -= giver.step
        return self._filled(trial) if self._spent(trial) <= self._budget else kept
