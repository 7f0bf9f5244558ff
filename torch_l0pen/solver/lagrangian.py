"""Pen(α) for any differentiable f, with smooth constraints in an augmented Lagrangian."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.solver.derivatives import Expansion, Function, probes
from torch_l0pen.solver.inputs import read
from torch_l0pen.solver.newton import newton
from torch_l0pen.solver.result import Failure
from torch_l0pen.solver.spg import Penalised, Region, spectral_projected_gradient


class Scales(NamedTuple):
    """The scales of a problem, measured at one point.

    They follow the units of f, of each variable and of each constraint, so that the solver's
    tolerances need not.
    """

    #: For each variable: a positive curvature, and a small but noticeable step.
    curvature: Tensor
    length: Tensor
    #: For each constraint: the weight on its square that matches the curvature of f, and the size
    #: against which its violation is measured.
    stiffness: Tensor
    reach: Tensor


class SmoothProblem:
    """The `Subproblem` for any smooth f.

    Projected gradient steps solve the early, loose subproblems, and Newton steps the last.
    """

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
        #: The penalty sees units·|x|.
        self.units = sparse.to(x0.dtype)
        self.scales, self.sigma = self._measured(), 10.0
        self._horizon = 1e13 * max(1, self.extent)

    @property
    def extent(self) -> float:
        return float(self.scales.length.max())

    def constraints(self, x: Tensor) -> Tensor:
        """The values of the equality constraints h(x), then those of the inequalities g(x)."""
        values = [c(x).reshape(-1) for c in (self.eq, self.ineq) if c is not None]
        return torch.cat(values) if values else x.new_zeros(0)

    def first_knee(self) -> float:
        """The first knee: so large that the penalty starts like ℓ1 on every variable.

        It is found by solving the problem roughly without the ℓ0 term, which also sets `units`.
        """
        before, start, iterations = dict(vars(self)), self.x, self.iterations
        self.iterations = min(iterations, 200)
        try:
            self.solve(None, self.loose)
        except Failure as failure:
            if failure.status != "infeasible":
                raise
            # A nonconvex f may have led away from the constraints while they were still soft.
            vars(self).update(before, sigma=1e4 * before["sigma"], iterations=self.iterations)
            self.solve(None, self.loose)
        typical = self.scales.curvature.log().mean().exp()
        self.units, self.iterations = (
            self.sparse * (self.scales.curvature / typical).sqrt(),
            iterations,
        )
        reach, least, zeros = read(
            self.magnitudes().max(), (2 * self.rho / typical).sqrt(), (start == 0).sum()
        )
        if zeros and not self.multipliers.numel():  # A sparse start leads to sparser fits.
            self.x = start
        return 10 * max(reach, least)

    def solve(self, term: PenaltyTerm | None, tolerance: float) -> bool:
        """Minimise f + term, and return whether the tolerance was reached.

        A tight solve is repeated if the scales at its end differ much from those that it used.
        """
        if term is not None and tolerance >= self.loose:
            return self.descend(term, tolerance, min(self.iterations, 100), patience=0)
        for _ in range(5):
            before, solved = self.scales, self.descend(term, tolerance, self.iterations)
            self.scales = after = self._measured()
            drifts = [before.reach / after.reach]
            if self.region.project is not None or self.x.numel() > 48:
                drifts.append((before.curvature / after.curvature).flatten())
            if not (solved and _largest(torch.cat(drifts)) > 10):
                return solved
        return False

    def descend(
        self, term: PenaltyTerm | None, tolerance: float, iterations: int, patience: int = 12
    ) -> bool:
        """Run the method of multipliers, and return whether the tolerance was reached.

        The constraints' weight σ may grow tenfold `patience` times before they count as infeasible.
        With `patience=0`, only three rounds of gradient steps are taken.
        """
        method = newton if patience and not self.region.project else spectral_projected_gradient
        scales, sigma, last = self.scales, self.sigma, math.inf
        violation = 0.0
        for _ in range(80 if patience else 3):
            smooth = partial(self._lagrangian, sigma * scales.stiffness, self.multipliers)
            parts = self.region, term, self.units, self.rho, scales.curvature, scales.length
            x, solved = method(
                Penalised(smooth, *parts, self._horizon), self.x, tolerance, iterations
            )
            values = self.constraints(x)
            level = self._level(values, sigma * scales.stiffness, self.multipliers)
            error, violation, size, escaped = read(
                _largest(level / scales.reach),
                _largest(self._excess(values) / scales.reach),
                _largest(x),
                _largest(self._excess(values) / scales.reach) * scales.length.min() / _largest(x),
            )
            if size > self._horizon:
                if escaped <= 1e-9 or sigma > 1e12:
                    raise Failure("unbounded", "the problem is unbounded: f falls as x grows")
                self.sigma = sigma = 10 * sigma
                continue
            self.x, self.multipliers = x, self.multipliers + sigma * scales.stiffness * level
            self.multipliers[self.equalities :].clamp_(min=0)
            if error <= tolerance / 10:
                return solved
            if patience and error > last / 4:
                sigma *= 10
            if sigma > 10.0**patience * self.sigma:
                break
            last = error
        if patience and violation > max(tolerance, 1e-5):
            raise Failure(
                "infeasible",
                f"the constraints look infeasible: the violation stays at {self.violation(x):.3g}",
            )
        return False

    def magnitudes(self) -> Tensor:
        return self.x.abs() * self.units

    def loss(self) -> Tensor:
        return self.f(self.x).reshape(())

    def violation(self, x: Tensor) -> float:
        return max(float(_largest(self._excess(self.constraints(x)))), self.region.distance(x))

    def gradient(self) -> Tensor:
        return Expansion(self._plain, self.x).gradient

    def stationarity(self) -> float:
        """The residual of Definition 4.2."""
        region, gradient = self.region.restricted((self.x != 0) | ~self.sparse), self.gradient()
        if region.project is None:
            step = 1 / self.scales.curvature
            return float(
                _largest(
                    gradient.clamp((self.x - region.upper) / step, (self.x - region.lower) / step)
                )
            )
        step = 1 / self.scales.curvature.max()
        moved = region.step(self.x - step * gradient, torch.zeros_like(self.x))
        return float(_largest(moved - self.x) / step)

    def _plain(self, x: Tensor) -> Tensor:
        """The ordinary Lagrangian f + μᵀh + λᵀg, without the augmenting squares."""
        return self.f(x).reshape(()) + (self.multipliers * self.constraints(x)).sum()

    def _lagrangian(self, weights: Tensor, multipliers: Tensor, x: Tensor) -> Tensor:
        self.evaluations += 1
        if not len(multipliers):
            return self.f(x)
        level = self._level(self.constraints(x), weights, multipliers)
        return self.f(x).reshape(()) + (level * (multipliers + weights * level / 2)).sum()

    def _level(self, values: Tensor, weights: Tensor, multipliers: Tensor) -> Tensor:
        """The constraints' values, with each inequality raised to where its multiplier hits 0."""
        floor = -multipliers / weights
        floor[: self.equalities] = -math.inf
        return values.clamp(min=floor)

    def _excess(self, values: Tensor) -> Tensor:
        return self._level(values, torch.ones_like(values), torch.zeros_like(values))

    def _measured(self) -> Scales:
        x, largest = self.x, _largest(self.x)
        largest = torch.where(largest > 0, largest, 1)
        plain_curvatures = Expansion(self._plain, x, x.abs() + 1e-3 * largest).curvatures()
        gradient = Expansion(self.f, x).gradient.nan_to_num(0, 0, 0)
        # `stake` is a typical gain in f. A variable in which f is linear gets the curvature at
        # which its Newton step would gain about that much.
        stake = (gradient * x).abs().mean().clamp(min=self.rho)
        linear = torch.where(gradient != 0, gradient, stake / x).square() / stake
        curvature = torch.where(
            plain_curvatures > 1e-6 * gradient.square() / stake, plain_curvatures, linear
        )
        known = curvature.isfinite() & (curvature > 0)
        typical = (curvature.log().where(known, 0).sum() / known.sum()).exp()
        curvature = curvature.where(known, typical.where(known.any(), stake / largest**2))
        bought = (self.rho / curvature).sqrt()
        length = x.abs() + 1e-3 * bought.minimum(largest)
        values = self.constraints(x)
        if not len(values):
            return Scales(curvature, length, values, values)
        slopes, reach = (self._spread(values, moves, length) for moves in (bought, length))
        reach = reach + self._excess(values).abs().nan_to_num(0, 0, 0)
        reach = torch.where(reach > 0, reach, values.abs().clamp(min=1e-30).nan_to_num(1, 1, 1))
        return Scales(
            curvature, length, self.rho / torch.where(slopes > 0, slopes, reach) ** 2, reach
        )

    def _spread(self, values: Tensor, moves: Tensor, length: Tensor) -> Tensor:
        """How much each constraint changes, to first order, under random moves of this size."""
        draw, step = probes(self.x), torch.finfo(self.x.dtype).eps ** 0.3 / (moves / length).max()
        bounds = self.region.lower, self.region.upper
        moved = [
            self.constraints((self.x + step * moves * draw()).clamp(*bounds)) for _ in range(8)
        ]
        return (torch.stack(moved) - values).nan_to_num(0, 0, 0).square().mean(0).sqrt() / step


def _largest(values: Tensor) -> Tensor:
    return values.abs().max() if values.numel() else values.new_zeros(())
