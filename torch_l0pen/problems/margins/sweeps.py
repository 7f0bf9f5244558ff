"""Compiled coordinate descent on the multipliers, for a large sparse X on the CPU.

This is the dual of the problem that `Newton` solves. A sweep moves each row's multiplier to its
best value, and keeps c = Σ multiplierᵢ·yᵢ·Xᵢ. The intercept is the multiplier of the constraint
Σ multiplierᵢ·yᵢ = 0, and is updated after each sweep.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.problems.design import SparseDesign
from torch_l0pen.problems.margins import sweep_loops as loops
from torch_l0pen.problems.margins.method import LOOSE, Method, Plane
from torch_l0pen.problems.margins.newton import Newton
from torch_l0pen.utils.compiled import in_parallel

#: The intercept moves like the weight of a column whose square is this share of a row's. A larger
#: share couples all rows, and slows the sweeps.
_GIVE = 0.05
#: σ over the largest weight. With half of this the multipliers lag, and violations run away.
_STIFFNESS = 0.75
#: A row at a bound is swept if its slope is within this many tolerances of moving it.
_REACH = 10
#: A row stays for the next sweep while its slope is within this many typical steps of moving it.
_KEPT = 3
#: After as many steps as this many passes over X, Newton's method is the faster.
_PASSES = 40
#: Beyond `_ROOMY` entries, Newton's copies of X take gigabytes, so the sweeps get `_MORE_PASSES`
#: passes instead.
_ROOMY, _MORE_PASSES = 1 << 25, 400
#: While the multipliers still move, the last subproblem is solved up to this many times as roughly.
_ROUGHEST = 4
#: A sweep costs at least as much as this many steps.
_CALL = 64
#: The rows that one thread scores at a time.
_JOB = 1 << 16


class _Rows(NamedTuple):
    """What the loops need of each row, besides its entries."""

    labels: np.ndarray
    last: np.ndarray
    weights: np.ndarray
    multipliers: np.ndarray


def _fresh(like: Tensor) -> Tensor:
    """An empty tensor in NumPy's memory, whose huge pages are five times as fast to fill."""
    return torch.from_numpy(np.empty_like(like.numpy()))


class Sweeps(Method):
    #: Sweeps solve each subproblem less exactly than Newton steps, so α grows more slowly. Their
    #: objectives are then as low.
    beta = 1.4

    def __init__(self, design: SparseDesign, labels: Tensor) -> None:
        form, self.design, self.labels = design.by_row, design, labels
        self.matrix = form.starts.numpy(), form.index.numpy(), form.values.numpy()
        self.squared_length = loops.sum_of_squares(self.matrix[2]) / form.height or 1.0
        self.give = _GIVE * self.squared_length
        self.budget = form.height * (_PASSES if len(form.values) <= _ROOMY else _MORE_PASSES)

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.design, self.labels)

    def successor(self) -> Method:
        return self._newton

    def scores(self, v: Tensor) -> Tensor:
        return self._scored(v, self.labels[:0])

    def _scored(self, v: Tensor, labels: Tensor) -> Tensor:
        out = _fresh(self.labels)
        job = partial(loops.score, self.matrix, v.numpy(), labels.numpy(), out.numpy())
        in_parallel(
            [partial(job, *ends) for ends in pairwise([*range(0, len(out), _JOB), len(out)])]
        )
        return out

    def combination(self, multipliers: Tensor) -> Tensor:
        signed, total = self.labels * multipliers, multipliers.new_zeros(self.design.shape[1] + 1)
        loops.combine(self.matrix, signed.numpy(), total.numpy())
        total[-1] = signed.sum()
        return total

    def stiffness(self, heaviest: Tensor) -> Tensor:
        return _STIFFNESS * heaviest

    def minimised(
        self, plane: Plane, last: Tensor, weights: Tensor, sigma: Tensor, tolerance: float
    ) -> tuple[Plane, bool]:
        v, multipliers = (_fresh(part).copy_(part) for part in (plane.v, plane.multipliers))
        shortfall = plane.shortfall
        if not plane.is_combination:
            v[:-1] = self.combination(multipliers)[:-1]
            shortfall = self._scored(v, self.labels)
        rows = _Rows(*(part.numpy() for part in (self.labels, last, weights, multipliers)))
        softness, final = 1 / float(sigma), tolerance < LOOSE
        # Steps shrink as the weights grow, though the solution is no nearer.
        goal = tolerance / (3 if final else max(1, float(weights.max()) * self.squared_length))
        listed, budget = np.empty(len(last), self.matrix[0].dtype), self.budget
        while budget > 0:
            reach = _REACH * tolerance
            count, steepest = loops.select(rows, shortfall.numpy(), softness, reach, listed)
            if final and budget == self.budget:  # The multipliers' next update undoes the rest.
                goal = max(goal, min(steepest, _ROUGHEST * tolerance) / 3)
            imbalance = float(self.labels @ multipliers)
            if steepest <= goal and abs(self.give * imbalance) <= tolerance:
                break
            descent = _Descent(v.numpy(), softness, self.give, imbalance, goal, tolerance, budget)
            descent.run(self.matrix, rows, listed[:count])
            shortfall, budget = self._scored(v, self.labels), descent.budget - len(last) // 4
            if not final:
                break
        return Plane(v, shortfall, multipliers, is_combination=True), budget > 0


@dataclass
class _Descent:
    """Sweeps over some rows, of which ever fewer stay, until their steps are within the goal."""

    v: np.ndarray
    #: 1/σ.
    softness: float
    give: float
    #: Σ multiplierᵢ·yᵢ.
    imbalance: float
    goal: float
    tolerance: float
    #: The steps that are left.
    budget: int

    def run(self, matrix: loops.Matrix, rows: _Rows, listed: np.ndarray) -> None:
        """Change the multipliers in `rows`, and v."""
        if 2 * len(listed) > len(rows.labels):
            return self._sweep(matrix, rows, listed)
        # Scattered rows take five times as long to sweep as a copy that holds only them.
        copied = _Rows(*(part.take(listed) for part in rows))
        self._sweep(
            loops.gather(matrix, listed), copied, np.arange(len(listed), dtype=listed.dtype)
        )
        rows.multipliers[listed] = copied.multipliers

    def _sweep(self, matrix: loops.Matrix, rows: _Rows, listed: np.ndarray) -> None:
        random, kept, reach = np.random.default_rng(0), np.empty_like(listed), math.inf
        while self.budget > 0:
            # Shuffle long runs of rows, which are read from memory in order. On 4 million rows,
            # runs of only 64 take twice as long.
            runs = random.permutation(math.isqrt(len(listed)) + 1)
            constants = self.softness, self.give, reach
            found = loops.sweep(matrix, rows, self.v, listed, runs, constants, kept)
            count, moved, squares, largest = found
            self.budget -= max(len(listed), _CALL)
            self.imbalance += moved
            self.v[-1] += (drift := self.give * self.imbalance)
            typical = math.sqrt(squares / max(1, len(listed)))
            step = 2 * largest if self.tolerance < LOOSE else typical
            if step <= self.goal and abs(drift) <= self.tolerance:
                return
            listed, kept, reach = kept[:count], listed, _KEPT * typical
