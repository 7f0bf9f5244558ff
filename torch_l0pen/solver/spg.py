"""The nonmonotone spectral projected gradient method, for Pen(α) with y at its minimiser."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm, soft_threshold
from torch_l0pen.solver.derivatives import Expansion, Function
from torch_l0pen.solver.inputs import read
from torch_l0pen.solver.result import Failure

_MEMORY = 10
_SUFFICIENT_DECREASE = 1e-4


@dataclass(frozen=True)
class Region:
    """The constraints that are projected on: a box, and a convex set of the user's."""

    lower: Tensor
    upper: Tensor
    project: Callable[[Tensor], Tensor] | None = None

    def step(self, target: Tensor, h: Tensor) -> Tensor:
        """The point of the region that minimises ½‖x − target‖² + hᵀ|x|."""
        x = soft_threshold(target, h).clamp(self.lower, self.upper)
        if self.project is None:
            return x
        # Dykstra's method. It ends on the threshold, so that zeros are exact.
        correction = torch.where(self.lower >= 0, h, target - x)
        accuracy = 8 * torch.finfo(x.dtype).eps * (target.abs().max() + h.max())
        for iteration in range(500):
            inside = self.project(target - correction)
            x = soft_threshold(inside + correction, h).clamp(self.lower, self.upper)
            if iteration % 8 == 1 and (inside - x).abs().max() <= accuracy:
                return x.masked_fill(x.abs() <= accuracy, 0).clamp(self.lower, self.upper)
            correction = correction + inside - x
        return x

    def distance(self, x: Tensor) -> float:
        return float((self.project(x.clone()) - x).abs().max()) if self.project else 0.0

    def restricted(self, allowed: Tensor) -> Region:
        """The same region, with the entries that are not `allowed` held at zero."""
        lower, upper = (bound.masked_fill(~allowed, 0) for bound in (self.lower, self.upper))
        return Region(lower, upper, self.project)


@dataclass(frozen=True)
class Penalised:
    """smooth(x) + term(units·|x|), over a region."""

    smooth: Function
    region: Region
    term: PenaltyTerm | None
    #: The factor on each |x| in the penalty; 0 for the variables outside the ℓ0 term.
    units: Tensor
    rho: float
    #: For each variable: a positive curvature, and a small but noticeable step.
    curvature: Tensor
    length: Tensor
    #: A method stops as soon as an entry of x is larger than this.
    horizon: float

    def expand(self, x: Tensor) -> tuple[Expansion, Tensor, Tensor]:
        """The smooth part around x, the whole value, and the pull on each |x|."""
        local = Expansion(self.smooth, x, self.length)
        if self.term is None:
            return local, local.value, torch.zeros_like(x)
        sizes = x.abs() * self.units
        return (
            local,
            local.value + self.term.value(sizes).sum(),
            self.term.force(sizes) * self.units,
        )


def spectral_projected_gradient(
    problem: Penalised, x: Tensor, tolerance: float, iterations: int
) -> tuple[Tensor, bool]:
    """Descend from x, which is in the region. Returns the last point, and whether it is solved.

    A point is solved if no variable is further from its own optimum than `tolerance` times
    √(2ρ/curvature), the distance over which it would change f by ρ.
    """
    region, curvature, eps = problem.region, problem.curvature, torch.finfo(x.dtype).eps
    # The user's projection is Euclidean, so all variables then share one step size.
    metric = curvature if region.project is None else curvature.max().expand_as(x)

    def at(point: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        local, value, force = problem.expand(point)
        moved = region.step(point - local.gradient / metric, force / metric) - point
        stake = (value.abs() + min(1, 1e3 * tolerance) * problem.rho).clamp(max=problem.rho)
        allowed = tolerance * (2 * stake / curvature).sqrt() + 1e3 * eps * point.abs()
        residual = (moved.abs() * (metric / curvature) / allowed).max()
        value = torch.where(
            local.gradient.isfinite().all() | (value < 0) & value.isinf(), value, math.nan
        )
        return local.gradient, force, [value, residual, point.abs().max()]

    gradient, force, scalars = at(x)
    value, residual, size = read(*scalars)
    if not math.isfinite(value):
        raise Failure("nan", "f, a constraint or a gradient is NaN or infinite at the iterate")
    recent, step = deque([value], maxlen=_MEMORY), 0.3
    for iteration in range(iterations):
        if size > problem.horizon or iteration and residual <= 1:  # One step makes zeros exact.
            break
        bar, before = max(recent) + 4 * eps * abs(max(recent)), value
        for _ in range(60):
            trial = region.step(x - step * gradient / metric, step * force / metric)
            move, (trial_gradient, trial_force, scalars) = trial - x, at(trial)
            products = (move.square() * metric).sum(), (move * (trial_gradient - gradient)).sum()
            length, bend, value, *others = read(*products, *scalars)
            if value == -math.inf:
                raise Failure("unbounded", "the problem is unbounded: f falls to −∞")
            if length == 0 or value <= bar - _SUFFICIENT_DECREASE * length / step:
                break
            step, before = step / 4, value
        else:
            length = 0.0
        if length == 0:
            if math.isnan(before):
                raise Failure("nan", "f or a constraint is NaN just beyond the iterate")
            break
        step = min(length / bend, 1e3 * step) if bend > 0 else 4 * step
        x, gradient, force, (residual, size) = trial, trial_gradient, trial_force, others
        recent.append(value)
    return x, residual <= 1 and size <= problem.horizon
