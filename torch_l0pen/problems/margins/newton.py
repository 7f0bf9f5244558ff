"""Newton steps on the rows near the margin, in torch, for any device and any X."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_l0pen.problems.design import Design, keep_definite_
from torch_l0pen.problems.margins.method import LOOSE, Method, Plane, has_few_rows, is_large
from torch_l0pen.solver.precision import coarseness

#: A Newton system of at most this many multiplications is not worth narrowing down.
_CHEAP = 3e5
#: Woodbury's identity subtracts terms that are σ‖Xᵢ‖² times as large as their difference. In
#: float32, σ is held where their rounding is this share of it.
_CANCELLED = 1e-4
#: With σ held so low, the multipliers move quickly only if most rows differ from the others by this
#: share of a row's squared length.
_DISTINCT = 1e-2


class Newton(Method):
    """With u eliminated, the augmented Lagrangian is piecewise quadratic in v = (c, b)."""

    def __init__(self, design: Design, labels: Tensor) -> None:
        self.rows, columns = design.shape
        self.design, self.labels = design.with_ones(), labels
        self.ridge = torch.cat([labels.new_ones(columns), labels.new_zeros(1)])
        self.gram = _usable_gram(design) if has_few_rows(design) else None
        #: Whether a Newton system takes many products with X. They are then solved roughly.
        self.large = self.gram is None and is_large(design)
        self.design.expect_transposed_products()
        self.squared_length = float(design.diagonal(labels.abs()).sum()) / self.rows or 1.0
        #: The length of a c that gives scores of about 1.
        self.unit = self.squared_length**-0.5
        #: The largest σ at which Woodbury's identity still gives a direction.
        self.stiffest = math.inf
        if self.gram is not None and (eps := coarseness(labels.dtype)):
            self.stiffest = _CANCELLED * self.unit**2 / eps
        #: The step lengths that a line search tries at once. More are all but free on few rows.
        halvings = (
            torch.arange(48 if self.rows <= 1000 else 0, -1, -1, device=labels.device).to(labels)
            / 3
        )
        self.lengths = torch.cat([labels.new_zeros(1), 0.5**halvings])
        self._lengths = self.lengths.tolist()

    def scores(self, v: Tensor) -> Tensor:
        return self.design.times(v)

    def combination(self, multipliers: Tensor) -> Tensor:
        return self.design.transposed_times(self.labels * multipliers)

    def stiffness(self, heaviest: Tensor) -> Tensor:
        return ((1 if self.large else 3) * heaviest).clamp(max=self.stiffest)

    def minimised(
        self, plane: Plane, last: Tensor, weights: Tensor, sigma: Tensor, tolerance: float
    ) -> tuple[Plane, bool]:
        v, shortfall, zero = plane.v, plane.shortfall, torch.zeros_like(weights)
        for _ in range(4 if self.large and tolerance >= LOOSE else 30):
            raw = last + sigma * shortfall
            updated = raw.clamp(zero, weights)
            gradient = self.ridge * v - self.combination(updated)
            direction = self._direction((raw > 0) & (raw < weights), sigma, gradient)
            change = -self.labels * self.design.times(direction)
            slopes = _slopes(v, raw, weights, sigma * change, direction, change)
            # With large features a step can be tiny though c is far from its optimum.
            balanced = gradient[:-1].norm() <= 10 * tolerance * (v[:-1].norm() + self.unit)
            done = balanced & (change.abs().max() <= tolerance / 3)
            finished, *known = torch.cat([done[None], slopes(self.lengths)]).tolist()
            if finished:
                return Plane(v, shortfall, updated), True
            step = _root(slopes, self.lengths[:1], self._lengths, known)
            v, shortfall = v + step * direction, shortfall + step * change
        return Plane(v, shortfall, (last + sigma * shortfall).clamp(zero, weights)), False

    def _direction(self, near: Tensor, sigma: Tensor, gradient: Tensor) -> Tensor:
        """Solve the Newton system, which involves only the samples near the margin."""
        ridge = self.ridge + (1 - self.ridge) * sigma / 10
        rows, accuracy = self.design, 0.2 if self.large else 1e-2
        weights, gram = near * sigma, self.gram
        if self.rows * min(self.design.shape) ** 2 > _CHEAP:
            index = near.nonzero()[:, 0]
            # With more rows near the margin, copying them out would cost more than it saves.
            if not (self.large and len(index) > self.rows / 4):
                rows, weights, near = rows.rows(index), weights[index], near[index]
                gram = None if gram is None else gram[index][:, index]
        if gram is None:
            return rows.system(weights, ridge).solve(-gradient, accuracy=accuracy)
        # With fewer samples than features, Woodbury's identity gives a smaller system.
        system, plain = (gram + 1 / ridge[-1]) * (near[:, None] & near), -gradient / ridge
        keep_definite_(system).add_(1 / sigma)
        factor = torch.linalg.cholesky_ex(system).L
        weights = torch.cholesky_solve((rows.times(plain) * near)[:, None], factor)[:, 0]
        return plain - rows.transposed_times(weights) / ridge


def _usable_gram(design: Design) -> Tensor | None:
    """XXᵀ, or None where float32 cannot use it: where a few large columns, or a factor that all
    share, leave too little to tell most rows apart."""
    gram = design.row_gram()
    if not coarseness(gram.dtype):
        return gram
    definite = gram.clone()
    least = _DISTINCT * gram.diagonal().mean()
    definite.diagonal().add_(least)
    # A squared pivot is what a row adds to those before it, and here `least` more.
    added = torch.linalg.cholesky_ex(definite).L.diagonal().square() - least
    return gram if added.median() > 2 * least else None


def _slopes(
    v: Tensor, raw: Tensor, weights: Tensor, rate: Tensor, direction: Tensor, change: Tensor
) -> Callable[[Tensor], Tensor]:
    """The derivative along the line, at several step lengths."""
    offset, bend = v[:-1] @ direction[:-1], direction[:-1].square().sum()

    def slopes(lengths: Tensor) -> Tensor:
        moved = torch.addcmul(raw, lengths[:, None], rate).clamp_(min=0).clamp_(max=weights)
        return offset + lengths * bend + moved @ change

    return slopes


def _root(
    slopes: Callable[[Tensor], Tensor], zero: Tensor, lengths: list[float], known: list[float]
) -> float:
    """A step just short of the minimum along the line, found from the rising derivative."""
    if known[0] >= 0 or known[-1] <= -1e-6 * known[0]:
        return float(known[0] < 0)
    enough, first = known[0] / 10, next(i for i, slope in enumerate(known) if not slope < 0)
    (low, high), (at_low, at_high) = lengths[first - 1 : first + 1], known[first - 1 : first + 1]
    for _ in range(60):  # False position, which discounts the end that stays.
        step = low + (high - low) * at_low / (at_low - at_high)
        if len(lengths) > 2 and high < 1.3 * low:
            return step
        if (value := float(slopes(zero + step))) > -1e-6 * enough:
            high, at_high, at_low = step, value, at_low / 3
        elif value >= enough:
            return step
        else:
            low, at_low, at_high = step, value, at_high / 3
    return low
