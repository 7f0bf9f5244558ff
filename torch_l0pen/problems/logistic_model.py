"""The logistic subproblem: projected Newton steps on a working set."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.problems.design import DenseDesign, Design
from torch_l0pen.solver.inputs import Bounds, as_bounds


class LogisticModel:
    """A `Subproblem`. Columns are rescaled to equal curvature, which leaves ‖w‖₀ unchanged.

    `v` holds the rescaled weights, then the intercept if there is one.
    """

    beta = 1.3
    loose = 1e-2
    tight = 1e-8

    def __init__(
        self,
        design: Design,
        labels: Tensor,
        l2: float,
        intercept: bool,
        bounds: Bounds | None,
        iterations: int,
    ) -> None:
        rows, self.features = design.shape
        self.labels, self.iterations, self.rho = labels, iterations, 1.0
        #: The most Newton steps for a subproblem that is solved loosely.
        self.loose_iterations = iterations
        uniform = torch.full_like(labels, 1 / rows)
        mean = design.transposed_times(uniform) * intercept
        self.center = torch.zeros_like(mean)
        if isinstance(design, DenseDesign):
            design, self.center = DenseDesign(design.matrix - mean), mean
        square = design.squared().transposed_times(uniform)
        variance = square - (mean - self.center).square()
        varies = variance > 1e-12 * square + 1e-24 * mean.square()
        self.scale = torch.where(varies, ((1 + 4 * l2) / (variance + 4 * l2)).sqrt(), 1.0)
        self.design = design.scaled(self.scale * varies, ones=intercept)

        def extended(values: Tensor, last: float) -> Tensor:
            return torch.cat([values, values.new_full((int(intercept),), last)])

        lower, upper = as_bounds(bounds, mean)
        self.bounded = bounds is not None
        self.lower = extended(lower / self.scale, -math.inf)
        self.upper = extended(upper / self.scale, math.inf)
        self.ridge = extended(l2 * self.scale.square(), 0)
        self.sparse = extended(torch.ones_like(mean), 0)
        odds = float((labels > 0).sum() / (labels < 0).sum())
        self.v = extended(torch.zeros_like(mean), math.log(odds)).clamp(self.lower, self.upper)
        self.scores = self.design.times(self.v)
        self.steepest = max(float((self.gradient() * self.sparse).abs().max()), 1e-6)

    def first_knee(self) -> float:
        return 2 * self.rho / min(0.02 * math.sqrt(2 * self.rho), self.steepest / 10)

    def magnitudes(self) -> Tensor:
        return self.v[: self.features].abs()

    def support(self) -> Tensor:
        return self.v[: self.features].nonzero()[:, 0]

    def loss(self) -> float:
        return self._loss(self.scores, self.v, self.ridge)

    def _loss(self, scores: Tensor, v: Tensor, ridge: Tensor) -> float:
        fit = softplus(-self.labels * scores, threshold=40).mean()
        return float(fit + (ridge * v) @ v / 2)

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The first and second derivatives of the mean loss in each score."""
        wrong = torch.sigmoid(-self.labels * self.scores)
        share = wrong / len(wrong)
        return -self.labels * share, share * (1 - wrong)

    def gradient(self) -> Tensor:
        return self.design.transposed_times(self.derivatives()[0]).addcmul_(self.ridge, self.v)

    def stationarity(self) -> float:
        """The residual of Definition 4.2, in the caller's units."""
        step = (self.v - self.gradient()).clamp(self.lower, self.upper) - self.v
        step[: self.features] *= (self.magnitudes() > 0) / self.scale
        return float(step.abs().max())

    def solve(self, term: PenaltyTerm | None, tolerance: float) -> bool:
        """Alternate y at its minimiser with a Newton step on the x± that are free to move."""
        early = term is not None and tolerance >= self.loose
        for _ in range(self.loose_iterations if early else self.iterations):
            first, second = self.derivatives()
            v = self.v
            gradient = self.design.transposed_times(first).addcmul_(self.ridge, v)
            force = torch.zeros_like(v) if term is None else term.force(v.abs()) * self.sparse
            # The slope along whichever of x⁺ and x⁻ is positive, or would become so.
            at_zero = v == 0
            slope = gradient + torch.where(
                at_zero, (-gradient).clamp(-force, force), force * v.sign()
            )
            blocked = at_zero & (slope == 0)
            if self.bounded:
                blocked |= (v <= self.lower) & (slope > 0) | (v >= self.upper) & (slope < 0)
            steepness = slope.abs().masked_fill_(blocked, 0)
            residual = float(steepness.max())
            if residual <= tolerance * min(self.steepest, max(float(force.max()), 1e-3)):
                return True
            free = _working_set(steepness, at_zero, blocked)
            if not self._step(free, slope[free], force[free], second, residual):
                return residual <= 1e-6 * self.steepest
        return False

    def _step(
        self, free: Tensor, slope: Tensor, force: Tensor, second: Tensor, residual: float
    ) -> bool:
        """One Newton step with a line search, projected so that no weight crosses zero."""
        design, v, ridge = self.design.columns(free), self.v[free], self.ridge[free]
        side = torch.where(v == 0, -slope, v).sign() * (force > 0)
        lower, upper = self.lower[free], self.upper[free]
        lower = torch.where(side > 0, lower.clamp(min=0), lower)
        upper = torch.where(side < 0, upper.clamp(max=0), upper)
        pull = force * side
        damped = ridge + (1e-2 * residual + 1e-14)
        direction = design.solve(second, damped, -slope)
        # Weights that would cross go to their limit, and the rest are solved for again.
        pinned, move = torch.zeros_like(v, dtype=torch.bool), direction
        for _ in range(4):
            inside = (v + move).clamp(lower, upper) - v
            crossing = (inside - move).abs() > 1e-12
            if not crossing.any():
                break
            pinned |= crossing
            move, rest = inside * pinned, (~pinned).nonzero()[:, 0]
            if len(rest):
                push = slope + design.transposed_times(second * design.times(move))
                move[rest] = design.columns(rest).solve(second, damped[rest], -push[rest])
        start = self._loss(self.scores, v, ridge)
        for attempt in range(30):
            step = move if attempt == 0 else direction / 2 ** (attempt - 1)
            trial = (v + step).clamp(lower, upper)
            change = trial - v
            scores = self.scores + design.times(change)
            decrease = float(slope @ change)
            gain = self._loss(scores, trial, ridge) + float(pull @ change) - start
            if decrease < 0 and gain <= 1e-4 * decrease + 1e-15 * start:
                self.v, self.scores = self.v.index_put((free,), trial), scores
                return True
        return False

    def refitted(self, support: Tensor, tolerance: float) -> LogisticModel:
        """A copy at the best fit that is zero off `support`."""
        index = torch.cat([support, torch.arange(self.features, len(self.v), device=self.v.device)])
        part, whole = copy.copy(self), copy.copy(self)
        part.design, part.v = self.design.columns(index), self.v[index]
        block = part.design.block()
        part.design = part.design if block is None else DenseDesign(block)
        part.lower, part.upper, part.ridge = self.lower[index], self.upper[index], self.ridge[index]
        part.scores = part.design.times(part.v)
        if len(index):
            part.solve(None, tolerance)
        whole.v, whole.scores = torch.zeros_like(self.v).index_put_((index,), part.v), part.scores
        return whole

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The weights and the intercept, in the caller's units."""
        weights = self.v[: self.features] * self.scale
        return weights, self.v[self.features :].sum() - weights @ self.center


def _working_set(steepness: Tensor, at_zero: Tensor, blocked: Tensor) -> Tensor:
    """The nonzero weights, and the steepest few of those that want to leave zero."""
    moving = (~at_zero & ~blocked).nonzero()[:, 0]
    waiting = (at_zero & ~blocked).nonzero()[:, 0]
    room = max(20, len(moving) // 2)
    if len(waiting) > room:
        waiting = waiting[steepness[waiting].topk(room).indices]
    return torch.cat([moving, waiting])
