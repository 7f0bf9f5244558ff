"""The nonmonotone spectral projected gradient method, for Pen(α) with y at its minimiser."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm, soft_threshold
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
        accuracy = 8 * torch.finfo(x.dtype).eps * float(target.abs().max() + h.max())
        for _ in range(500):
            inside = self.project(target - correction)
            x = soft_threshold(inside + correction, h).clamp(self.lower, self.upper)
            if float((inside - x).abs().max()) <= accuracy:
                return x.masked_fill(x.abs() <= accuracy, 0).clamp(self.lower, self.upper)
            correction = correction + inside - x
        return x

    def distance(self, x: Tensor) -> float:
        return float((self.project(x.clone()) - x).abs().max()) if self.project else 0.0

    def restricted(self, allowed: Tensor) -> Region:
        """The same region with every other entry held at zero."""
        lower, upper = (bound.masked_fill(~allowed, 0) for bound in (self.lower, self.upper))
        return Region(lower, upper, self.project)


def spectral_projected_gradient(
    smooth: Callable[[Tensor], tuple[float, Tensor]],
    x: Tensor,
    region: Region,
    term: PenaltyTerm | None,
    sparse: Tensor,
    *,
    unit_step: float,
    tolerance: float,
    iterations: int,
    horizon: float,
) -> tuple[Tensor, bool]:
    """Minimise smooth(x) + term(|x[sparse]|) over the region, from a point inside it.

    Args:
        smooth: returns a value and its gradient.
        unit_step: a typical length of x over a typical gradient.
        tolerance: on the largest entry of the projected gradient.
        horizon: stop as soon as an entry of x is larger than this.

    Returns:
        The last point, and whether it meets the tolerance.
    """

    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        value, gradient = smooth(point)
        if term is not None:
            value += float((term.value(point.abs()) * sparse).sum())
        return value, gradient

    value, gradient = evaluate(x)
    if not (math.isfinite(value) and gradient.isfinite().all()):
        raise Failure("nan", "f, a constraint or a gradient is NaN or infinite at the iterate")
    recent = deque([value], maxlen=_MEMORY)
    step, rounding = unit_step / 10, 4 * torch.finfo(x.dtype).eps
    for _ in range(iterations):
        force = torch.zeros_like(x) if term is None else term.force(x.abs()) * sparse
        size = float(x.abs().max())
        if size > horizon:
            return x, False
        # The probe is long enough not to be lost in rounding when x is far out.
        probe = max(unit_step, 100 * rounding * size / tolerance)
        residual = (region.step(x - probe * gradient, probe * force) - x).abs().max()
        if float(residual) <= tolerance * probe:
            return x, True
        for _ in range(60):
            trial = region.step(x - step * gradient, step * force)
            move = trial - x
            length = float(move.square().sum())
            value, trial_gradient = evaluate(trial)
            if value == -math.inf:
                raise Failure("unbounded", "the problem is unbounded: f falls to −∞")
            finite = math.isfinite(value) and bool(trial_gradient.isfinite().all())
            bar = max(recent) + rounding * abs(max(recent))
            if finite and value <= bar - _SUFFICIENT_DECREASE * length / step:
                break
            step /= 4
        else:
            length = 0.0
        if length == 0:
            if _is_nan(smooth, region.step(x - probe * 1e-6 * gradient, 0 * force)):
                raise Failure("nan", "f or a constraint is NaN just beyond the iterate")
            return x, False
        curvature = float((move * (trial_gradient - gradient)).sum())
        step = min(length / curvature, 1e3 * step) if curvature > 0 else 4 * step
        x, gradient = trial, trial_gradient
        recent.append(value)
    return x, False


def _is_nan(smooth: Callable[[Tensor], tuple[float, Tensor]], x: Tensor) -> bool:
    value, gradient = smooth(x)
    return math.isnan(value) or bool(gradient.isnan().any())
