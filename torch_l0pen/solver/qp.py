"""Convex quadratic programs over a box, with a few equality constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class QuadraticProgram:
    """min ½xᵀHx + cᵀx subject to Ax = b and 0 ≤ x ≤ upper, solved for one c after another.

    `x` must start feasible, with the columns of A at `free` of full rank. Each solve starts
    from the last, and leaves `x`, `free` and `multipliers` at the optimum.
    """

    H: Tensor
    A: Tensor
    b: Tensor
    upper: Tensor
    x: Tensor
    free: Tensor

    def __post_init__(self) -> None:
        self.multipliers = torch.zeros_like(self.b)
        #: Keeps the systems regular when H is singular.
        self.damping = 1e-12 * (float(self.H.diagonal().mean().nan_to_num()) or 1.0)
        #: The variables that were last free, and the LU factors of their system.
        self._factored: tuple[Tensor, Tensor, Tensor] | None = None

    def kkt_matrix(self, index: Tensor) -> Tensor:
        """[[H, Aᵀ], [A, 0]] over the given variables."""
        size, rows = len(index), self.A[:, index]
        matrix = self.H.new_zeros(size + len(rows), size + len(rows))
        matrix[:size, :size] = self.H.index_select(0, index).index_select(1, index)
        matrix.diagonal()[:size] += self.damping
        matrix[size:, :size], matrix[:size, size:] = rows, rows.T
        return matrix

    def solve(self, c: Tensor, *, exchange: bool = True) -> bool:
        """Say whether the optimum was reached. `exchange` suits a well-conditioned H."""
        return (exchange and self._exchange(c)) or self._descend(c)

    def _newton(self, x: Tensor, free: Tensor, c: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
        """Minimise over the free variables: the point, multipliers, gradient and its noise."""
        index = free.nonzero()[:, 0]
        gradient = c + self._product(x)
        rhs = torch.cat([-gradient[index], self.b - self.A @ x])
        if self._factored is None or not torch.equal(index, self._factored[0]):
            factors, pivots, _ = torch.linalg.lu_factor_ex(self.kkt_matrix(index))
            self._factored = index, factors, pivots
        solution = torch.linalg.lu_solve(*self._factored[1:], rhs[:, None])[:, 0]
        x, multipliers = x.index_add(0, index, solution[: len(index)]), solution[len(index) :]
        product = self._product(x)
        noise = 1e-11 * float(product.abs().max() + c.abs().max())
        return x, multipliers, product + c + multipliers @ self.A, noise

    def _product(self, x: Tensor) -> Tensor:
        """Hx. H is symmetric, so a sparse x needs only a few of its rows."""
        index = x.nonzero()[:, 0]
        return x[index] @ self.H.index_select(0, index) if 8 * len(index) < len(x) else self.H @ x

    def _exchange(self, c: Tensor) -> bool:
        """The primal-dual active-set method: few iterations, but it may cycle."""
        x, free = self.x, self.free
        for _ in range(20):
            x, multipliers, gradient, noise = self._newton(x, free, c)
            if not float((self.A @ x - self.b).abs().sum()) <= 1e-10:
                return False
            outside = (x < -1e-14) | (x > self.upper + 1e-14)
            released = ~free & (torch.where(x > 0, gradient, -gradient) > noise)
            x = self._clipped(x)
            if not (outside | released).any():
                self.x, self.free, self.multipliers = x, free, multipliers
                return True
            free = free & ~outside | released
        return False

    def _descend(self, c: Tensor) -> bool:
        """The primal active-set method: one bound at a time, always feasible."""
        self.free = self.free.clone()
        for _ in range(100 + 10 * len(c)):
            target, multipliers, gradient, noise = self._newton(self.x, self.free, c)
            if not math.isfinite(noise):
                return False
            step = target - self.x
            room = torch.where(step < 0, self.x, self.upper - self.x) / step.abs()
            outside = (target < -1e-14) | (target > self.upper + 1e-14)
            length, blocking = room.masked_fill(~outside, math.inf).min(0)
            if length < 1:
                self.x = self._clipped(self.x + length * step)
                self.x[blocking] = 0 if step[blocking] < 0 else self.upper[blocking]
                self.free[blocking] = False
                continue
            self.x, self.multipliers = self._clipped(target), multipliers
            push = torch.where(self.x > 0, gradient, -gradient).masked_fill(self.free, 0)
            strongest, released = push.max(0)
            if strongest <= noise:
                return True
            self.free[released] = True
        return False

    def _clipped(self, x: Tensor) -> Tensor:
        return torch.minimum(x, self.upper).masked_fill_(x < 1e-14, 0)
