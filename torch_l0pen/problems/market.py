"""The quadratic programs of a portfolio, and the local search over its assets."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_l0pen.solver.qp import QuadraticProgram, SymmetricMatrix
from torch_l0pen.solver.search import Fit


@dataclass
class Market:
    """A `Landscape`, whose loss is ½xᵀHx. Its last variable is the slack of the return, and a
    `Fit`'s values are the shares of its support and the multipliers."""

    H: SymmetricMatrix
    #: Each asset's return over the least that is asked for.
    excess: np.ndarray
    upper: np.ndarray
    #: The least share of an asset that is held.
    least: float

    tries = 24
    doubt = 0.0

    def __post_init__(self) -> None:
        #: The constraint rows of the budget and of the return.
        self.A = np.array([np.ones_like(self.excess), self.excess])
        self.assets = np.arange(len(self.excess))
        self._variances = self.H.diagonal()[:-1]
        self._known: dict[frozenset[int], Fit | None] = {}

    def richest(self, assets: np.ndarray, least: float) -> np.ndarray:
        """The shares of these assets that give the highest return. They are feasible if any are."""
        order = np.argsort(-self.excess[assets], kind="stable")
        room, x = self.upper[assets][order] - least, np.zeros(len(assets))
        x[order] = np.minimum(1 - least * len(assets) - (room.cumsum() - room), room)
        return np.where(x < 1e-14, 0, x) + least

    def program(self, assets: np.ndarray, least: float) -> QuadraticProgram | None:
        """The quadratic program in these assets' shares beyond `least`, or None if infeasible."""
        x, excess = self.richest(assets, least), self.excess[assets]
        if (
            abs(x.sum() - 1) > 1e-12
            or excess @ x < -1e-12
            or (x > self.upper[assets] + 1e-14).any()
        ):
            return None
        x, free = x - least, np.zeros(len(assets) + 1, bool)
        free[np.where(x > 0, excess, math.inf).argmin() if x.any() else excess.argmax()] = True
        free[-1] = True
        A = np.array([np.append(np.ones(len(x)), 0), np.append(excess, -1)])
        b, all_ = np.array([1.0, 0]) - least * A[:, :-1].sum(1), len(assets) == len(self.excess)
        H = (
            self.H
            if all_ and (np.diff(assets) > 0).all()
            else SymmetricMatrix(self.H.block(np.append(assets, -1)))
        )
        upper = np.append(self.upper[assets] - least, math.inf)
        return QuadraticProgram(H, A, b, upper, np.append(x, max(0, excess @ (x + least))), free)

    def fit(self, assets: np.ndarray) -> Fit | None:
        if (key := frozenset(assets.tolist())) not in self._known:
            self._known[key] = None
            if len(assets) and (qp := self.program(assets, self.least)):
                floor = np.append(np.full(len(assets), self.least), 0)
                if qp.solve(qp.H.times(floor)):
                    x = qp.x + floor
                    held, loss = x[:-1] > 0, float(x @ qp.H.times(x)) / 2
                    self._known[key] = Fit(loss, assets[held], (x[:-1][held], qp.multipliers))
        return self._known[key]

    def starts(self, x: np.ndarray, most: float) -> Iterator[Fit]:
        """Yield the search's starts: the fit on the assets that x holds, if the limits allow it.

        Otherwise they are fits on its largest few, on the assets of highest return, and on those
        with the highest upper bounds.
        """
        largest = np.argsort(-x, kind="stable")[: np.count_nonzero(x)]
        if (
            len(largest) <= most
            and x[largest].min() >= self.least
            and (refitted := self.fit(largest))
        ):
            yield refitted
            return
        most = int(min(most, 1 / self.least + 1e-9 if self.least else math.inf, len(x)))
        usable = np.flatnonzero(self.upper > 0)
        by_return = usable[np.argsort(-self.excess[usable], kind="stable")]
        by_room = by_return[np.argsort(-self.upper[by_return], kind="stable")]
        for order in (largest, by_return, by_room):
            sizes = range(1, min(most, len(order)) + 1)
            fits = (self.fit(order[:size]) for size in (sizes[::-1] if order is largest else sizes))
            yield from filter(None, [next(filter(None, fits), None)])

    def allows(self, assets: np.ndarray, shares: np.ndarray) -> bool:
        """Always True, since a `Market` returns only feasible programs and fits."""
        return True

    def refits(self, near: Fit, supports: Sequence[np.ndarray], bars: Any) -> Iterator[Fit]:
        return filter(None, map(self.fit, supports))

    def changes(self, fit: Fit) -> np.ndarray:
        """Lower bounds, by duality: the multipliers of the held assets' bounds stay as they are,
        and those of the budget and the return adjust."""
        held, (x, multipliers) = fit.support, fit.values
        rows, ones = self.H.rows(held)[:, :-1], np.ones_like(self.excess)
        inverse = np.linalg.inv(rows[:, held] + 1e-9 * np.eye(len(held)))
        # The objective gains prices·(x − present x), where only bounds that hold have a price.
        prices = np.zeros_like(ones)
        prices[held] = -(x @ rows[:, held] + multipliers[0] + multipliers[1] * self.excess[held])
        vectors = np.array([ones, self.excess, prices])
        solved, response = vectors[:, held] @ inverse, inverse @ rows
        schur = np.maximum(self._variances - (rows * response).sum(0), 1e-9)
        # Products of the three vectors under H⁻¹, first without asset i and then with asset j.
        pad = lambda array, *widths: np.pad(array, [(0, n) for n in widths])  # noqa: E731
        give, solved = np.append(inverse.diagonal(), 1)[:, None], pad(solved, 0, 1)[..., None]
        leverage = pad(response, 1, 1) / give
        bend = np.append(schur, math.inf) + leverage**2 * give
        rest = pad(vectors - solved[:, :-1, 0] @ rows, 0, 1)[:, None] + leverage * solved
        base = solved[:, :-1, 0] @ vectors[:, held].T

        def product(a: int, b: int) -> np.ndarray:
            return base[a, b] - solved[a] * solved[b] / give + rest[a] * rest[b] / bend

        with np.errstate(all="ignore"):
            A, B, C, D, E = (product(*pair) for pair in ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2)))
            reward = np.maximum((A * E - B * (1 + D)) / np.maximum(A * C - B * B, 1e-12 * A * C), 0)
            reward = np.nan_to_num(reward, nan=0)
            budget = (1 + D - reward * B) / A
            value = budget * (1 + D) + reward * E - product(2, 2) / 2
            value -= (A * budget**2 + 2 * B * budget * reward + C * reward**2) / 2
            value -= prices[held] @ x - np.append(prices[held] * x, 0)[:, None]
            share = ((budget * rest[0] + reward * rest[1] - rest[2]) / bend)[:, :-1]
            value[:, :-1] += (
                bend[:, :-1] * (share - np.clip(share, self.least, self.upper)) ** 2 / 2
            )
        if len(held) == 1:  # Nothing is left to adjust.
            value[0] = np.append(self._variances / 2, math.inf)
            share[0] = 1
        value[:, :-1][(self.upper < max(self.least, 1e-14)) | (share <= 0) & (self.least == 0)] = (
            math.inf
        )
        value[self._infeasible(held)] = math.inf
        return np.nan_to_num(value - fit.loss, nan=math.inf, posinf=math.inf)

    def _infeasible(self, held: np.ndarray) -> np.ndarray:
        """The moves that leave too little room or no return that is high enough."""
        stays = ~np.eye(len(held) + 1, len(held), dtype=bool)
        best = np.where(stays, self.excess[held], -math.inf).max(1, keepdims=True)
        room = (stays @ self.upper[held])[:, None] + np.append(self.upper, 0)
        return (np.maximum(best, np.append(self.excess, -math.inf)) < -1e-12) | (room < 1 - 1e-12)
