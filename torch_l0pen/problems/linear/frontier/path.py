"""A whole path at once: the penalty method gives a few supports, and a search fills in the rest."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_l0pen.problems.linear.frontier.beams import LARGEST, Beams, node_at
from torch_l0pen.problems.linear.frontier.block import Block
from torch_l0pen.problems.linear.frontier.descent import Descent
from torch_l0pen.problems.linear.model import LinearModel
from torch_l0pen.solver.outer import Settings, exact_penalty
from torch_l0pen.solver.result import Outcome


class _Effort(NamedTuple):
    #: The penalty method runs at these multiples of the path's lowest ρ, while that pays.
    prices: tuple[int, ...]
    #: How many supports of each size are kept in the end.
    width: int
    #: A chosen support is compared with all columns, unless one that differs by this share was.
    drift: float


#: Up to `_SMALL` cells, the widest search takes a tenth of a second. Beyond `_LARGE` cells and
#: `_MANY` rows, more than the narrowest took twice the time for under 0.1% of the objective.
_SMALL, _LARGE, _MANY = 200_000, 500_000, 500
_PRICES = 1, 4, 2, 16, 8, 32
_WIDE, _USUAL, _NARROW = _Effort(_PRICES, 8, 0.0), _Effort(_PRICES, 3, 0.0), _Effort((1,), 1, 0.25)
#: A run of the penalty method pays if it lowers the loss at one size by this share.
_PAYS = 0.02
#: Supports that are too large to search are passed by raising ρ by this factor.
_RISE = 4
#: Rounding to float32 changes a loss by less than this share, unless columns are nearly dependent.
_AGREEMENT = 1e-4


def _effort_for(columns: int, rows: int) -> _Effort:
    if rows * columns <= _SMALL:
        return _WIDE
    return _NARROW if rows >= _MANY and rows * columns > _LARGE else _USUAL


class Found(NamedTuple):
    """A fit that lacks only its last refit. Targets that chose the same support share a model."""

    model: LinearModel
    outcome: Outcome
    unpolished: float


class _Run(NamedTuple):
    loss: float
    size: int
    outcome: Outcome


class Frontier:
    """The lowest loss that was found at each size, for the prices or the sizes of one path.

    Sizes count the optional features alone.
    """

    def __init__(
        self, model: LinearModel, prices: Sequence[float], sizes: Sequence[int], settings: Settings
    ) -> None:
        self.model, self.settings, self.whole = copy.copy(model), settings, Block.of(model)
        self.prices, self.sizes = np.array(prices), [size for size in sizes if size <= LARGEST]
        self.effort = _effort_for(*self.whole.rows.shape)
        self.beams, self._descent = self._new_beams(), Descent(self.model, self.whole)
        self._runs: list[_Run] = []
        self._models: dict[int, LinearModel] = {}
        self._lowest_price = min(prices) if prices else self._grown_price()
        self._run_penalty_method()
        self.beams.widen(self.effort.width)
        while sum(self.beams.confirm(size, self.effort.drift) for size in self._chosen()):
            pass
        largest = int(np.flatnonzero(self.beams.losses < math.inf)[-1])
        #: False if rounding the columns to float32 has misled the search. Its fits are then void.
        self.is_sound = all(self._make_exact(size) for size in {largest, *self._chosen()})

    def at_price(self, rho: float) -> Found | None:
        """None if the best support may be too large for this search."""
        if rho < self._lowest_price or (size := self.beams.best_size(rho)) == LARGEST:
            return None
        run = min(self._runs, key=lambda run: run.loss + rho * run.size)
        return Found(
            self._models[size], run.outcome, run.loss + rho * (run.size + self.model.fixed)
        )

    def at_size(self, size: int) -> Found | None:
        """None if the size is too large, or if fewer features leave nothing to gain."""
        if size > LARGEST or not self.beams.best[size]:
            return None
        run = min(self._runs, key=lambda run: abs(run.size - size))
        return Found(self._models[size], run.outcome, self.beams.first_losses[size])

    def _new_beams(self) -> Beams:
        return Beams(self.whole, 1e-11 * self.model.unit**2, self._may_grow)

    def _may_grow(self, beams: Beams, size: int) -> bool:
        """A little beyond the path's end, since removals find supports that additions miss."""
        if self.sizes:
            return size <= max(self.sizes)
        end = beams.best_size(self._lowest_price)
        return size < end + 2 + end // 10

    def _chosen(self) -> list[int]:
        sizes = self.sizes or [self.beams.best_size(rho) for rho in self.prices]
        return sorted({size for size in sizes if self.beams.best[size]}, reverse=True)

    def _grown_price(self) -> float:
        """Grow supports from nothing, and return what each of the last quarter's features gains."""
        self.beams.offer(node_at(self.whole, self._descent.held, self._descent.values))
        self.beams.settle()
        losses = self.beams.losses[self.beams.losses < math.inf]
        count = min(1 + len(losses) // 4, len(losses) - 1)
        return max((losses[-1 - count] - losses[-1]) / max(count, 1), 1e-6 * self.model.unit**2)

    def _run_penalty_method(self) -> None:
        """Each run's support starts a search of its own, which the others would crowd out."""
        while (run := self._solved(self._lowest_price)).size > LARGEST:
            self._lowest_price *= _RISE
        for multiple in self.effort.prices:
            run = run if multiple == 1 else self._solved(multiple * self._lowest_price)
            self._runs.append(run)
            if run.size > LARGEST:
                break
            own, before = self._new_beams(), self.beams.losses.copy()
            own.offer(node_at(self.whole, self._descent.held, self._descent.values))
            own.settle()
            self.beams.merge(own)
            if multiple > 1 and not (own.losses < (1 - _PAYS) * before)[self._chosen()].any():
                break

    def _solved(self, rho: float) -> _Run:
        self.model.rho = rho
        outcome = exact_penalty(self._descent, rho, self.settings)
        return _Run(self._descent.loss(), outcome.history[-1].nonzeros, outcome)

    def _make_exact(self, size: int) -> bool:
        """Refit the best of this size on the columns in float64; say whether the loss agrees."""
        node, model = self.beams.best[size][0], copy.copy(self.model)
        columns, values = node.block.index[node.held], node.values.copy()
        exact = self.whole.part(columns, model)
        loss = exact.refit(np.arange(len(columns)), values, precision=0.0)
        model.v, model.scores = torch.zeros_like(model.v), torch.from_numpy(values @ exact.rows)
        model.v.numpy()[columns] = values
        self._models[size] = model
        return abs(loss - node.loss) <= _AGREEMENT * max(loss, 0.01 * model.unit**2)
