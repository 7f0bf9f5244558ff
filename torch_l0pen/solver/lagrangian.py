"""Pen(α) for any differentiable f, with smooth constraints in an augmented Lagrangian."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.solver.result import Failure
from torch_l0pen.solver.spg import Region, spectral_projected_gradient

Function = Callable[[Tensor], Tensor]

#: With more constraints than this, they are not scaled one by one.
_MOST_SCALED = 200


class SmoothProblem:
    """A `Subproblem`. Every scale is measured at the start, so c·f behaves as f does."""

    beta = 1.3
    loose = 1e-3

    def __init__(
        self,
        f: Function,
        x0: Tensor,
        rho: float,
        region: Region,
        sparse: Tensor,
        eq: Function | None,
        ineq: Function | None,
        iterations: int,
    ) -> None:
        self.f, self.eq, self.ineq, self.rho = f, eq, ineq, rho
        self.region, self.sparse, self.iterations = region, sparse, iterations
        self.tight = 1e-8 if x0.dtype == torch.float64 else 1e-4
        self.evaluations = 0
        self.x = region.step(x0, torch.zeros_like(x0))
        self.equalities = eq(self.x).numel() if eq else 0
        self.multipliers = torch.zeros_like(self.constraints(self.x))
        self.weights = self._constraint_weights()
        sizes = torch.cat([self.x.flatten(), self._excess(self.x) * self.weights])
        self.length = float(sizes.abs().nan_to_num(0, 0).max()) or 1.0
        points = self.x, region.step(self.x * ~sparse, torch.zeros_like(x0))
        slopes = [self._lagrangian(x, 0.0)[1].nan_to_num(0, 0, 0).abs().max() for x in points]
        self.slope = float(max(slopes))
        self.length = max(self.length, rho / self.slope if self.slope > 1e-6 * rho else 0.0)
        self.slope = max(self.slope, rho / self.length)
        self.sigma = 10 * self.slope / self.length

    def constraints(self, x: Tensor) -> Tensor:
        """h(x), then g(x)."""
        values = [c(x).reshape(-1) for c in (self.eq, self.ineq) if c is not None]
        return torch.cat(values) if values else x.new_zeros(0)

    def first_knee(self) -> float:
        """Far enough out that every entry of the solution without ℓ0 starts as under ℓ1."""
        start, sigma = self.x, self.sigma
        self.solve(None, self.loose)
        reach = float(self.x.abs().max())
        if not self.multipliers.numel():
            self.x = start
        self.sigma = sigma
        return max(10 * reach, 100 * self.rho / self.slope)

    def solve(self, term: PenaltyTerm | None, tolerance: float) -> bool:
        self.x, self.multipliers, self.sigma, solved = self.descend(
            self.x, self.region, term, tolerance, self.iterations
        )
        return solved

    def descend(
        self,
        x: Tensor,
        region: Region,
        term: PenaltyTerm | None,
        tolerance: float,
        iterations: int,
        sigma_growth: float = 1e10,
    ) -> tuple[Tensor, Tensor, float, bool]:
        """The method of multipliers from x. Returns x, the multipliers, σ and success."""
        multipliers, sigma, last = self.multipliers, self.sigma, math.inf
        horizon, feasible = 1e12 * self.length, tolerance * self.length / 10
        for _ in range(60):
            point, solved = spectral_projected_gradient(
                lambda x, m=multipliers, s=sigma: self._lagrangian(x, s, m),  # type: ignore[misc]
                x,
                region,
                term,
                self.sparse,
                unit_step=self.length / self.slope,
                tolerance=tolerance * self.slope,
                iterations=iterations,
                horizon=horizon,
            )
            violation = _largest(self._excess(point) * self.weights)
            if _largest(point) > horizon:
                if violation <= 1e-6 * horizon or sigma > sigma_growth * self.sigma:
                    raise Failure("unbounded", "the problem is unbounded: f falls as x grows")
                sigma *= 10
                continue
            x, updated = point, self._shifted(self.constraints(point), sigma, multipliers)
            error = _largest((updated - multipliers) / (sigma * self.weights))
            multipliers = updated
            if error <= feasible:
                return x, multipliers, sigma, solved
            if error > last / 2:
                sigma *= 5
            if sigma > sigma_growth * self.slope / self.length:
                break
            last = error
        if violation > max(feasible, 1e-5 * self.length):
            self.x = x if region is self.region else self.x
            raise Failure(
                "infeasible",
                f"the constraints look infeasible: the violation stays at {self.violation(x):.3g}",
            )
        return x, multipliers, sigma, False

    def magnitudes(self) -> Tensor:
        return self.x[self.sparse].abs()

    def loss(self) -> float:
        return float(self.f(self.x))

    def violation(self, x: Tensor) -> float:
        return max(_largest(self._excess(x)), self.region.distance(x))

    def gradient(self) -> Tensor:
        """The gradient of f + μᵀh + λᵀg."""
        return self._lagrangian(self.x, 0.0, self.multipliers)[1]

    def stationarity(self) -> float:
        """The residual of Definition 4.2."""
        region = self.region.restricted((self.x != 0) | ~self.sparse)
        step = self.length / self.slope
        moved = region.step(self.x - step * self.gradient(), torch.zeros_like(self.x))
        return _largest(moved - self.x) / step

    def _lagrangian(
        self, x: Tensor, sigma: float, multipliers: Tensor | None = None
    ) -> tuple[float, Tensor]:
        self.evaluations += 1
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            total = self.f(x).reshape(())
            value = float(total.detach())
            if multipliers is not None and multipliers.numel():
                values = self.constraints(x)
                shifted = self._shifted(values.detach(), sigma, multipliers)
                total = total + (shifted * values).sum()
                if sigma:
                    # An inactive inequality counts as if it stood where its multiplier hits 0.
                    level = values.detach().clone()
                    floor = -multipliers / (sigma * self.weights.square())
                    level[self.equalities :].clamp_(min=floor[self.equalities :])
                    value += float(((shifted + multipliers) * level).sum()) / 2
            return value, _gradient(total, x)

    def _shifted(self, values: Tensor, sigma: float, multipliers: Tensor) -> Tensor:
        shifted = multipliers + sigma * self.weights.square() * values
        shifted[self.equalities :].clamp_(min=0)
        return shifted

    def _excess(self, x: Tensor) -> Tensor:
        values = self.constraints(x).clone()
        values[self.equalities :].clamp_(min=0)
        return values

    def _constraint_weights(self) -> Tensor:
        """1 over the length of each constraint's gradient."""
        if not 0 < self.multipliers.numel() <= _MOST_SCALED:
            return torch.ones_like(self.multipliers)
        with torch.enable_grad():
            x = self.x.detach().requires_grad_()
            norms = torch.stack([_gradient(c, x).norm() for c in self.constraints(x)])
        return torch.where(norms > 1e-8, 1 / norms, 1.0).to(self.multipliers.dtype)


def _gradient(value: Tensor, x: Tensor) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value, x, retain_graph=True, materialize_grads=True)[0]


def _largest(values: Tensor) -> float:
    return float(values.abs().max()) if values.numel() else 0.0
