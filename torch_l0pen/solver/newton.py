"""Projected Newton steps over a box. They finish a subproblem, and certify it.

A point counts as solved if the quadratic model has next to nothing left to gain there. Unlike a
small gradient, that does not depend on the start or on the units of a variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.solver.derivatives import Expansion
from torch_l0pen.solver.result import Failure
from torch_l0pen.solver.spg import Penalised

#: With more free variables than this, the Hessian is known only by its products.
_DENSE = 48


class _Point(NamedTuple):
    """An iterate, copied to the host, where each step's decisions are made."""

    x: np.ndarray
    value: float
    #: The slope of the objective along whichever of x⁺ and x⁻ is positive or would become so. It is
    #: 0 where a bound holds the variable.
    slope: np.ndarray
    force: np.ndarray
    free: np.ndarray
    local: Expansion


def newton(problem: Penalised, x: Tensor, tolerance: float, iterations: int) -> tuple[Tensor, bool]:
    """Take Newton steps from x. Returns the last point, and whether it meets the tolerance."""
    region, eps, rho = problem.region, torch.finfo(x.dtype).eps, problem.rho
    lower, upper, metric = _host(region.lower, region.upper, problem.curvature).reshape(3, -1)

    def at(place: Tensor) -> _Point:
        local, value, force = problem.expand(place)
        both = _host(place, local.gradient, force, value)
        here, gradient, force_ = both[:-1].reshape(3, -1)
        slope = gradient + np.where(
            here == 0, np.clip(-gradient, -force_, force_), force_ * np.sign(here)
        )
        blocked = (here <= lower) & (slope >= 0) | (here >= upper) & (slope <= 0)
        blocked |= (here == 0) & (slope == 0) & (force_ > 0)
        free = np.flatnonzero(~blocked)
        return _Point(here, both[-1], slope * ~blocked, force_, free, local)

    with np.errstate(all="ignore"):
        point = at(x)
        if not _is_finite(point):
            raise Failure("nan", "f, a constraint or a gradient is NaN or infinite at the iterate")
        for _ in range(iterations):
            if not point.slope.any() or np.abs(point.x).max() > problem.horizon:
                return point.local.x.detach(), not point.slope.any()
            model = _Model(point, metric[point.free], rho, eps)
            direction = model.solve(-model.slope, np.ones(len(point.free), bool))
            gain = -float(model.slope @ direction) / 2 * (1 if model.solved else 1e3)
            done = gain <= tolerance**1.5 * min(rho, abs(point.value) + tolerance * rho)
            rounding, trial = 100 * eps * abs(point.value), point
            for place in _trials(point, model, direction, lower, upper):
                trial = at(torch.from_numpy(place).to(x).view_as(x))
                if trial.value == -math.inf:
                    raise Failure("unbounded", "the problem is unbounded: f falls to −∞")
                promised, change = point.slope @ (trial.x - point.x), trial.value - point.value
                flatter = model.size(trial.slope) < model.size(point.slope) / 2
                falls = change < -rounding and change <= 1e-4 * promised
                if _is_finite(trial) and (falls or flatter and change <= rounding + done * gain):
                    break
                if done:
                    return point.local.x.detach(), True
            else:  # No step helps. That is fine only if rounding hides what is left.
                hidden = tolerance * rho + 10 * rounding + eps * model.energy / 2
                if gain > hidden and math.isnan(trial.value + trial.slope.sum()):
                    raise Failure("nan", "f or a constraint is NaN just beyond the iterate")
                return point.local.x.detach(), gain <= hidden
            point = trial
            if done:
                return point.local.x.detach(), True
    return point.local.x.detach(), False


def _host(*tensors: Tensor) -> np.ndarray:
    return torch.cat([tensor.flatten() for tensor in tensors]).cpu().double().numpy()


def _is_finite(point: _Point) -> bool:
    return math.isfinite(point.value) and bool(np.isfinite(point.slope).all())


class _Model:
    """The quadratic model over the free variables, in units that give each a curvature of 1.
    Negative curvature counts as positive, and no step is longer than `radius`."""

    def __init__(self, point: _Point, metric: np.ndarray, rho: float, eps: float) -> None:
        self._point, slope, x = point, point.slope[point.free], point.x[point.free]
        hessian, self.solved = None, True
        if len(x) <= _DENSE:
            hessian = _host(point.local.block(point.free.tolist())).reshape(len(x), -1)
            metric = np.where(hessian.diagonal() != 0, np.abs(hessian.diagonal()), 1e-6 * metric)
        stake = 100 * (abs(point.value) + rho + np.abs(slope * x).sum())
        self.unit = 1 / np.sqrt(np.maximum(metric, slope**2 / stake))
        self.slope, self.energy = slope * self.unit, float(((x / self.unit) ** 2).sum())
        self._radius, self._floor = math.sqrt(max(stake, 10 * self.energy)), 100 * eps
        self._matrix: np.ndarray | None = None
        if hessian is not None:
            scaled = np.nan_to_num((hessian + hessian.T) / 2 * self.unit * self.unit[:, None])
            values, vectors = np.linalg.eigh(scaled)
            self._matrix = vectors * np.abs(values) @ vectors.T

    def size(self, slope: np.ndarray) -> float:
        return float(np.linalg.norm(slope[self._point.free] * self.unit))

    def times(self, v: np.ndarray) -> np.ndarray:
        if self._matrix is not None:
            return self._matrix @ v
        whole, local = np.zeros_like(self._point.x), self._point.local
        whole[self._point.free] = v * self.unit
        product = local.product(torch.from_numpy(whole).to(local.x).view_as(local.x))
        return _host(product)[self._point.free] * self.unit

    def solve(self, rhs: np.ndarray, free: np.ndarray) -> np.ndarray:
        v = np.zeros_like(rhs)
        if self._matrix is not None:
            values, vectors = np.linalg.eigh(self._matrix[free][:, free])
            along = rhs[free] @ vectors / np.maximum(values, self._floor)
            v[free] = vectors @ np.clip(along, -self._radius, self._radius)
            return v
        residual = direction = rhs * free  # Conjugate gradients.
        size = first = residual @ residual
        for _ in range(min(2 * len(v), 500)):
            if size <= 1e-8 * first:
                return v
            image = self.times(direction) * free
            bend, room = direction @ image, self._radius / np.abs(direction).max()
            if bend * room <= size:
                return v + direction * (min(room, -size / bend) if bend < 0 else room)
            v, residual = v + size / bend * direction, residual - size / bend * image
            size, last = residual @ residual, size
            direction = residual + size / last * direction
        self.solved = False
        return v


def _trials(
    point: _Point, model: _Model, direction: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the line search's trial points, with ever shorter steps.

    No point leaves the box, or takes a variable across zero while the penalty pulls on it.
    """
    free, x = point.free, point.x[point.free]
    side = np.sign(np.where(x == 0, -model.slope, x)) * (point.force[free] > 0)
    low = np.where(side > 0, np.maximum(lower[free], 0), lower[free])
    high = np.where(side < 0, np.minimum(upper[free], 0), upper[free])
    limited: Callable[[np.ndarray], np.ndarray] = lambda z: np.clip(x + z * model.unit, low, high)  # noqa: E731
    move, pinned = direction, np.zeros(len(x), bool)
    for _ in range(4):  # Variables that would cross go to their limit, and the rest adjust.
        if not (crossing := ~pinned & (limited(move) != x + move * model.unit)).any():
            break
        pinned |= crossing
        held = (limited(move) - x) / model.unit * pinned
        move = held * (1 + 1e-9) + model.solve(-model.slope - model.times(held), ~pinned)
    lines = [(move, 1)] * bool(pinned.any()) + [(direction, 40), (-model.slope, 30)]
    for line, count in lines:
        for k in range(count):
            place = point.x.copy()
            place[free] = limited(line / 3**k)
            if (
                (place == point.x).all()
                or k
                and -model.slope @ line / 3**k < 1e-16 * abs(point.value)
            ):
                break
            yield place
