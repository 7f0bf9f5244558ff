"""A portfolio with short positions or limits by sector: its quadratic programs and local search.

A variable is a leg: the long or the short side of an asset. Every constraint is elastic: it may
be missed at a very high price. So each support has a fit, and the search can start from one that
breaks a limit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torch_l0pen.solver.qp import QuadraticProgram, SymmetricMatrix
from torch_l0pen.solver.search import Fit, quadratic_changes

#: Missing a constraint by v costs (v/_GIVE)²/2, in units of half a typical variance.
_GIVE = 1e-4
#: The price of a missed constraint in the lower bounds that rank the moves. With a higher one, H
#: would be lost in rounding.
_STIFFNESS = 1e6
#: The Newton steps for one of those lower bounds. Most settle in three.
_BOUND_STEPS = 6


@dataclass
class Mandate:
    """A `Landscape`: min ½xᵀHx with low ≤ Ax ≤ high. The first row of A is the budget.

    A `Fit`'s values are the shares of its support, and the multipliers of the rows.
    """

    #: The Hessian over the legs, with a last row and column of zeros.
    H: SymmetricMatrix
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    upper: np.ndarray
    least: float
    #: Each leg's asset.
    assets: np.ndarray

    tries = 96
    doubt = 0.0

    def __post_init__(self) -> None:
        self._known: dict[frozenset[int], Fit] = {}

    def program(self, legs: np.ndarray, least: float) -> QuadraticProgram:
        """The quadratic program over these legs.

        Its variables are the shares beyond `least`, then each constraint's slack, and then how far
        each is missed on either side.
        """
        count, rows = len(legs), len(self.A)
        ranged, unit = self.A[:, legs], np.eye(rows)
        A = np.hstack([ranged, -unit, _GIVE * unit, -_GIVE * unit])
        b = self.low - least * ranged.sum(1)
        x = np.concatenate([np.zeros(count + rows), b.clip(0), (-b).clip(0)]) / _GIVE
        free = np.concatenate([np.zeros(count + rows, bool), b >= 0, b < 0])
        upper = [self.upper[legs] - least, self.high - self.low, np.full(2 * rows, math.inf)]
        factored = self.H.factored and count > self.H.matrix.shape[1]
        risk = self.H.matrix[legs] if factored else self.H.block(legs)
        matrix = np.pad(risk, (0, 3 * rows))
        matrix[-2 * rows :, -2 * rows :] = np.eye(2 * rows)
        return QuadraticProgram(
            SymmetricMatrix(matrix, factored), A, b, np.concatenate(upper), x, free
        )

    def fit(self, legs: np.ndarray) -> Fit:
        if (key := frozenset(legs.tolist())) not in self._known:
            qp, count = self.program(legs, self.least), len(legs)
            floor = np.pad(np.full(count, self.least), (0, len(qp.x) - count))
            qp.solve(qp.H.times(floor))
            if np.abs(missed := self._missed(qp)).max() < _GIVE:
                qp.b = qp.b + missed  # Aiming beyond a limit by what it gave meets it.
                qp.solve(qp.H.times(floor))
            x, over = (qp.x + floor)[:count], self._excess(legs, (qp.x + floor)[:count]) / _GIVE
            loss = float(x @ self.H.block(legs) @ x + over @ over) / 2
            self._known[key] = Fit(loss, legs[x > 0], (x[x > 0], qp.multipliers))
        return self._known[key]

    def _missed(self, qp: QuadraticProgram) -> np.ndarray:
        elastic = slice(-2 * len(self.A), None)
        return qp.A[:, elastic] @ qp.x[elastic]

    def _excess(self, legs: np.ndarray, shares: np.ndarray) -> np.ndarray:
        values = self.A[:, legs] @ shares
        return values - values.clip(self.low, self.high)

    def violation(self, legs: np.ndarray, shares: np.ndarray) -> float:
        return float(np.abs(self._excess(legs, shares)).max())

    def allows(self, legs: np.ndarray, shares: np.ndarray) -> bool:
        """Whether these shares meet the constraints.

        The program over all legs gets a wider tolerance, since it misses each limit by its
        multiplier times `_GIVE`². A `fit` corrects for that.
        """
        return self.violation(legs, shares) < (1e-5 if len(legs) == len(self.upper) else 1e-8)

    def starts(self, x: np.ndarray, most: float) -> Iterator[Fit]:
        """Yield the search's start: the fit on the largest legs of x, one for each asset."""
        largest = np.argsort(-x, kind="stable")[: np.count_nonzero(x)]
        firsts = np.sort(np.unique(self.assets[largest], return_index=True)[1])
        yield self.fit(largest[firsts][: int(min(most, len(x)))])

    def changes(self, fit: Fit) -> np.ndarray:
        """Lower bounds on each move's change, with all multipliers but the budget's fixed."""
        held, (x, multipliers), signs = fit.support, fit.values, self.A[0]
        rows = self.H.rows(held)[:, :-1]
        gradient = x @ rows + multipliers @ self.A
        rows = rows + _STIFFNESS * np.outer(signs[held], signs)
        curvature = self.H.diagonal()[:-1] + _STIFFNESS
        bounds = np.full(len(signs), self.least), self.upper
        table = quadratic_changes(rows[:, held], rows, curvature, gradient, x, bounds)
        table[:-1] -= (gradient[held] * x)[:, None]  # A leg that leaves is free of its bounds.
        same = self.assets[held, None] == self.assets
        barred = same.any(0) & ~np.vstack([same, np.zeros_like(signs, bool)]) | (self.upper == 0)
        table[:, :-1][barred] = math.inf
        return table

    def refits(self, near: Fit, supports: Sequence[np.ndarray], bars: np.ndarray) -> Iterator[Fit]:
        if len(supports):
            bounds = self._bounds(supports)
            order = np.argsort(bounds - np.where(np.isinf(bars), 0, bars))
            yield from (self.fit(supports[i]) for i in order if bounds[i] < bars[i])

    def _bounds(self, supports: Sequence[np.ndarray]) -> np.ndarray:
        """Lower bounds on these supports' losses, from Newton steps on all of them at once."""
        legs = np.full((len(supports), max(1, *map(len, supports))), -1)
        for row, support in zip(legs, supports, strict=True):
            row[: len(support)] = support
        real, unit = legs >= 0, np.eye(legs.shape[1])
        used, places = np.unique(legs, return_inverse=True)
        H = self.H.block(used)[places[:, :, None], places[:, None]] + 1e-9 * unit
        # The bounds on the shares are further rows. A place that is not used is held at 0.
        G = np.concatenate([self.A.T[legs].swapaxes(1, 2) * real[:, None], 0 * H + unit], 1)
        low, high = (
            np.hstack([np.tile(rows, (len(legs), 1)), shares * real])[..., None]
            for rows, shares in ((self.low, self.least), (self.high, self.upper[legs]))
        )
        side, best = np.sign(high - low) - 1, np.zeros(len(legs))
        for _ in range(_BOUND_STEPS):
            aim, pulled = np.where(side > 0, high, low), (G * (side != 0)).swapaxes(1, 2)
            x = np.linalg.solve(H / _STIFFNESS + pulled @ G, pulled @ aim)
            values = G @ x
            # If each row pulls from outside its limit, this is the dual value at those pulls.
            missed = (values - aim) * (side != 0)
            loss = (x * (H @ x)).sum((1, 2)) / 2 + _STIFFNESS * (missed**2).sum((1, 2)) / 2
            valid = ((missed * side >= 0) | (low == high)).all((1, 2))
            best = np.maximum(best, loss * valid)
            side = np.where(low == high, -1, 1.0 * (values > high) - (values < low))
        return best
