"""Convex quadratic programs over a box, with a few equality constraints.

An active-set method decides after each small step what to do next, so it runs on the host.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch


@dataclass
class SymmetricMatrix:
    """A symmetric matrix: `matrix` itself or, if `factored`, matrix·matrixᵀ."""

    matrix: np.ndarray
    factored: bool = False

    def diagonal(self) -> np.ndarray:
        return (
            np.einsum("ij,ij->i", self.matrix, self.matrix)
            if self.factored
            else self.matrix.diagonal()
        )

    def rows(self, index: np.ndarray) -> np.ndarray:
        return self.matrix[index] @ self.matrix.T if self.factored else self.matrix[index]

    def block(self, index: np.ndarray) -> np.ndarray:
        if not self.factored:
            return self.matrix[index[:, None], index]
        part = self.matrix[index]
        return part @ part.T

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product of the matrix and x. For a sparse x, only the rows that matter are read."""
        index = np.flatnonzero(x)
        half = x[index] @ self.matrix[index] if 8 * len(index) < len(x) else x @ self.matrix
        return self.matrix @ half if self.factored else half


@dataclass
class QuadraticProgram:
    """min ½xᵀHx + cᵀx subject to Ax = b and 0 ≤ x ≤ upper, solved for one c after another.

    `x` must start feasible, with the columns of A at `free` of full rank. Each solve starts
    from the last, and leaves `x`, `free` and `multipliers` at the optimum.
    """

    H: SymmetricMatrix
    A: np.ndarray
    b: np.ndarray
    upper: np.ndarray
    x: np.ndarray
    free: np.ndarray

    def __post_init__(self) -> None:
        self.multipliers = np.zeros_like(self.b)
        #: Keeps the systems regular when H is singular.
        self.damping = 1e-12 * (float(self.H.diagonal().mean()) or 1.0)
        #: The variables that were last free, and the LU factors of their system.
        self._factored: tuple[np.ndarray, torch.Tensor, torch.Tensor] | None = None

    def solve(self, c: np.ndarray, *, exchange: bool = True) -> bool:
        """Solve for this c, and return whether the optimum was reached.

        With `exchange`, the primal-dual method is tried first, which suits a well-conditioned H.
        """
        with np.errstate(all="ignore"):
            return (exchange and self._exchange(c)) or self._descend(c)

    def response(self, index: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """[[H, Aᵀ], [A, 0]]⁻¹·rhs, over the given variables."""
        if self._factored is None or not np.array_equal(index, self._factored[0]):
            size, rows = len(index), self.A[:, index]
            matrix = np.zeros((size + len(rows), size + len(rows)))
            matrix[:size, :size] = self.H.block(index)
            matrix[range(size), range(size)] += self.damping
            matrix[size:, :size], matrix[:size, size:] = rows, rows.T
            factors, pivots, _ = torch.linalg.lu_factor_ex(torch.from_numpy(matrix))
            self._factored = index, factors, pivots
        solved = torch.linalg.lu_solve(*self._factored[1:], torch.from_numpy(rhs[:, None]))
        return solved.numpy()[:, 0]

    def _newton(
        self, x: np.ndarray, free: np.ndarray, c: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minimise over the free variables. Returns the point and the multipliers."""
        index, held, x = np.flatnonzero(free), x * ~free, x * ~free
        gradient = c[index] + self.H.times(held)[index] if held.any() else c[index]
        solution = self.response(index, np.concatenate([-gradient, self.b - self.A @ held]))
        x[index] = solution[: len(index)]
        self._rounding = 1e-14 * (1 + np.abs(solution[len(index) :]).sum())  # The error in x.
        return x, solution[len(index) :]

    def _push(
        self, x: np.ndarray, free: np.ndarray, c: np.ndarray, multipliers: np.ndarray
    ) -> np.ndarray:
        """For each variable, a number that is positive if freeing it from its bound would help."""
        product = self.H.times(x)
        gradient, noise = (
            product + c + multipliers @ self.A,
            np.abs(product).max() + np.abs(c).max(),
        )
        push = np.where(x > 0, gradient, -gradient) - 1e-11 * noise - 10 * self.damping
        return np.where(free | (self.upper == 0), 0, push)

    def _exchange(self, c: np.ndarray) -> bool:
        """The primal-dual active-set method: few iterations, but it may cycle."""
        x, free = self.x, self.free
        for _ in range(40):
            x, multipliers = self._newton(x, free, c)
            if not np.abs(self.A @ x - self.b).sum() <= 1e-10:
                return False
            outside = (x < -self._rounding) | (x > self.upper + self._rounding)
            push, x = self._push(x, free, c, multipliers), self._clipped(x)
            if not (outside.any() or (push > 0).any()):
                self.x, self.free, self.multipliers = x, free, multipliers
                return True
            free = free & ~outside
            held = int(free.sum())  # Freeing more variables than the rank of H gains nothing.
            count = max(1, min(max(20, held), (self.H.matrix.shape[1] + 8 - held) // 2))
            free |= push > max(
                0, np.partition(push, -count - 1)[-count - 1] if count < len(c) else 0
            ) * (1 - 1e-12)
        return False

    def _descend(self, c: np.ndarray) -> bool:
        """The primal active-set method: one bound at a time, always feasible."""
        self.free = self.free.copy()
        for _ in range(100 + 10 * len(c)):
            target, multipliers = self._newton(self.x, self.free, c)
            if not np.isfinite(target).all():
                return False
            step = target - self.x
            room = np.where(step < 0, self.x, self.upper - self.x) / np.abs(step)
            room[(target >= -self._rounding) & (target <= self.upper + self._rounding)] = math.inf
            if room[blocking := room.argmin()] < 1:
                self.x = self._clipped(self.x + room[blocking] * step)
                self.x[blocking] = 0 if step[blocking] < 0 else self.upper[blocking]
                self.free[blocking] = False
                continue
            self.x, self.multipliers = self._clipped(target), multipliers
            push = self._push(self.x, self.free, c, multipliers)
            if push.max() <= 0:
                return True
            self.free[push.argmax()] = True
        return False

    def _clipped(self, x: np.ndarray) -> np.ndarray:
        return np.where(x < self._rounding, 0, np.minimum(x, self.upper))
