"""Local search over supports, by additions, removals and swaps.

Each move depends on the last and needs little arithmetic, so this runs on the host, in NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np


class Fit(NamedTuple):
    """The best point on a support."""

    loss: float
    support: np.ndarray
    values: Any


class Landscape(Protocol):
    #: How many swaps are refitted in a round, and half as many additions and removals.
    tries: int
    #: A move is tried unless it is predicted to raise the objective by this share of ρ. With no ρ,
    #: the share is of what the cheapest removal would lose.
    doubt: float

    def changes(self, fit: Fit) -> np.ndarray:
        """A table of the predicted change in the loss for each move.

        In entry (i, j), position i of the support leaves and variable j joins. The last row stands
        for no removal, and the last column for no addition. ∞ marks an impossible move.
        """

    def refits(self, near: Fit, supports: Sequence[np.ndarray], bars: Any) -> Iterator[Fit]:
        """Yield the fits on these supports. One whose loss is not below its bar may be left out."""


def quadratic_changes(
    hessian: np.ndarray,
    cross: np.ndarray,
    curvature: np.ndarray,
    gradient: np.ndarray,
    values: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray] | None,
) -> np.ndarray:
    """`Landscape.changes` by a quadratic model, in which all other variables adjust.

    Args:
        hessian: (q, q), the Hessian over the support, then the variables that always stay.
        cross: (q, n), the Hessian between those q variables and all n.
        curvature, gradient: (n,), the Hessian's diagonal and the gradient.
        values: the values of the variables on the support.
        bounds: the lower and upper bounds of all n variables, or None.
    """
    size = len(values)
    inverse = np.linalg.inv(hessian + np.diag(1e-13 * hessian.diagonal() + 1e-150))
    response = inverse @ cross
    schur = np.maximum(curvature - (cross * response).sum(0), 1e-10 * curvature + 1e-150)
    give = np.abs(inverse.diagonal()[:size, None])
    leverage = np.vstack([response[:size] / give, np.zeros_like(schur)])
    slope = gradient - leverage * np.append(values, 0)[:, None]
    leverage[:size] *= response[:size]
    bend = np.add(leverage, schur, out=leverage)
    table = np.zeros((size + 1, len(schur) + 1))
    if bounds is None:
        table[:, :-1] = slope * slope / bend * -0.5
    else:
        step = np.clip(-slope / bend, *bounds)
        table[:, :-1] = np.where(step != 0, step * (slope + bend * step / 2), math.inf)
    table[:size] += values[:, None] ** 2 / (2 * give)
    return table


class Search:
    """Lowers loss + ρ × the size of the support, with at most `most` variables."""

    def __init__(self, landscape: Landscape, rho: float, most: float, noise: float) -> None:
        """An improvement of less than `noise` is not counted as one."""
        self.landscape, self.rho, self.most, self.noise = landscape, rho, most, noise
        #: How many neighbourhoods have been looked at.
        self.rounds = 0
        self._ends: dict[Any, Fit | None] = {}

    def value(self, fit: Fit | None) -> float:
        return math.inf if fit is None else fit.loss + self.rho * len(fit.support)

    def wander(self, fit: Fit, rounds: int) -> Fit:
        """Tabu search: always move on, but do not undo a recent move."""
        random, best = np.random.default_rng(0), fit
        until: dict[int, int] = {}
        for step in range(rounds):
            table, size = self._priced(fit, self.rho, self.most), len(fit.support)
            held = set(fit.support.tolist())
            tabu = [variable for variable, end in until.items() if end > step]
            record = self.value(best) - self.value(fit) - self.noise
            rows = [i for i, variable in enumerate(fit.support.tolist()) if variable in tabu]
            for index in ((slice(None), [v for v in tabu if v not in held]), rows):
                table[index] = np.where(table[index] < record, table[index], math.inf)
            supports = [_after(fit.support, *move) for move in self._ranked(table, math.inf)]
            bars = np.full(len(supports), math.inf)
            if (moved := next(self.landscape.refits(fit, supports, bars), None)) is None:
                fit, until = best, {}
                continue
            for variable in held ^ set(moved.support.tolist()):
                longest = 20 if variable in held else 2 + size // 3
                until[variable] = step + 1 + int(random.integers(1 + longest // 3, longest + 1))
            fit = moved
            best = fit if self.value(fit) < self.value(best) - self.noise else best
        return self.descend(best) or best

    def explore(self, fit: Fit, rounds: int) -> Fit:
        """Iterated local search: perturb the local optimum, descend again, and keep the best."""
        random, limit, best = np.random.default_rng(0), self.rounds + rounds, fit
        for kick in range(rounds):
            if self.rounds >= limit:
                break
            size, pushed = len(fit.support), None
            if kick % 4 == 0 or not size:
                pushed = self.descend(fit, cheaper=1 + kick // 4 % 3)
            else:
                count = min(size, int(random.integers(1, 3 + size // 2)))
                banned = frozenset(random.choice(fit.support, count, replace=False).tolist())
                pushed = self.descend(fit, banned)
            found = pushed and self.descend(pushed)
            if found and self.value(found) < self.value(best) - self.noise:
                best = found
            # Going on from a point that is nearly as good reaches further.
            margin = 0.3 * (self.rho or best.loss / (10 * max(size, 1)))
            fit = found if found and self.value(found) < self.value(best) + margin else best
        return best

    def descend(
        self, start: Fit, banned: frozenset[int] = frozenset(), cheaper: int = 0
    ) -> Fit | None:
        """Take improving moves until there is none, and return the fit that results.

        The `banned` variables must leave and may not join. With `cheaper`, ρ is taken as 0 and the
        support may grow by that many. Returns None if a banned variable cannot leave, or the
        support cannot be brought down to the limit.
        """
        fit: Fit | None = start
        rho, most = (0.0, len(start.support) + cheaper) if cheaper else (self.rho, self.most)
        visited = []
        while fit is not None:
            key = frozenset(fit.support.tolist()), banned, rho, most
            if key in self._ends:
                fit = self._ends[key]
                break
            visited.append(key)
            moved = self._moved(fit, rho, most, banned)
            if moved is fit or len(visited) > 1000:
                break
            fit = moved
        self._ends.update(dict.fromkeys(visited, fit))
        return fit

    def _moved(self, fit: Fit, rho: float, most: float, banned: frozenset[int]) -> Fit | None:
        table, size = self._priced(fit, rho, most), len(fit.support)
        worth = rho or min(table[:-1, -1].min(initial=math.inf), fit.loss)
        table[:, list(banned)] = math.inf
        leaving = [variable in banned for variable in fit.support.tolist()]
        if forced := any(leaving):
            table[~np.append(leaving, False)] = math.inf
        elif forced := size > most:
            table[:, :-1] = math.inf
        limit = math.inf if forced else self.landscape.doubt * worth - self.noise
        supports = [_after(fit.support, *move) for move in self._ranked(table, limit)]
        bar = math.inf if forced else fit.loss + rho * size - self.noise
        bars = np.array([bar - rho * len(support) for support in supports])
        for trial in self.landscape.refits(fit, supports, bars):
            if trial.loss + rho * len(trial.support) < bar:
                return trial
        return None if forced else fit

    def _priced(self, fit: Fit, rho: float, most: float) -> np.ndarray:
        self.rounds += 1
        table = self.landscape.changes(fit)
        table[:, fit.support] = table[-1, -1] = math.inf
        table[:-1, -1] -= rho
        table[-1, :-1] += rho if len(fit.support) < most else math.inf
        return table

    def _ranked(self, table: np.ndarray, limit: float) -> list[tuple[int, int]]:
        """The best few additions, removals and swaps, as (position, variable) with −1 for none."""
        rows, columns = np.nonzero(table < limit)
        order = np.argsort(table[rows, columns]) if len(rows) < 2000 else None
        if order is None:
            changes = table[rows, columns]
            order = np.flatnonzero(
                (changes <= np.partition(changes, 200)[200]) | (columns == table.shape[1] - 1)
            )
            order = order[np.argsort(changes[order])]
        rows, columns, tries = rows[order], columns[order], self.landscape.tries
        adds, drops = rows == len(table) - 1, columns == table.shape[1] - 1
        kinds = (adds, -(-tries // 2)), (drops, -(-tries // 2)), (~adds & ~drops, tries)
        taken = np.any([kind & (kind.cumsum() <= count) for kind, count in kinds], axis=0)
        pairs = np.where(adds, -1, rows)[taken], np.where(drops, -1, columns)[taken]
        return list(zip(*(side.tolist() for side in pairs), strict=True))


def _after(support: np.ndarray, position: int, variable: int) -> np.ndarray:
    kept = support.tolist()
    if position >= 0:
        del kept[position]
    return np.array(kept + [variable] * (variable >= 0), dtype=np.intp)
