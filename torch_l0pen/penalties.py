"""The penalty functions p of the paper's Example 3.1, and the term p(y) + α·xᵀy built on them.

Pass one as `penalty=` to `L0Optimizer`, `minimize` or a function of `problems`.

Every p is written p(y) = ρ·q(y/s): a fixed convex *shape* q with its minimum at 1 and q(0) − q(1) =
1, as the paper's conditions P.1 and P.2 require. The best y for a given x is then s·φ(x/τ), where
the *profile* φ falls from 1 at zero to 0 at the *knee* τ = −p'(0)/α.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.utils.checks import check_positive
from torch_l0pen.utils.tensors import on_host


class Penalty(ABC):
    """The base of the penalty functions p(y) = ρ·q(y/s).

    For a p of your own, wrap a function in `Custom`, or subclass this and give `slope`, `shape` and
    `profile_`.
    """

    #: −q'(0).
    slope: float

    @abstractmethod
    def shape(self, z: Tensor) -> Tensor:
        """The shape q(z), entry by entry. It is convex and least at 1, with q(0) − q(1) = 1."""

    @abstractmethod
    def profile_(self, u: Tensor) -> Tensor:
        """Overwrite u = x/τ with φ(u), the z ≥ 0 that minimises q(z) + slope·u·z; return it."""

    def minimizer(self, rho: float) -> float:
        """The point s at which p is least, for this ρ."""
        return 1.0

    def value(self, y: Tensor, rho: float) -> Tensor:
        """p(y) for this ρ, entry by entry."""
        return rho * self.shape(y / self.minimizer(rho))

    def derivative(self, z: Tensor) -> Tensor:
        """q'(z), entry by entry."""
        with torch.enable_grad():
            z = z.clone().requires_grad_()
            return torch.autograd.grad(self.shape(z).sum(), z)[0]

    def descend_(self, z: Tensor, w: Tensor, inverse_knee: float | Tensor, step: float) -> None:
        """Take a projected gradient step on p(y) + α·xᵀy, in place.

        Args:
            z: y/s, which is overwritten.
            w: the weights, whose absolute values are x.
            inverse_knee: 1/τ.
            step: the step size. With 1, z goes straight to its minimiser.
        """
        if step == 1:
            self.profile_(torch.abs(w.to(z.dtype), out=z).mul_(inverse_knee))
        else:
            u = w.abs().to(z.dtype) * inverse_knee
            z.sub_(self.derivative(z) / self.slope + u, alpha=step).clamp_(0, 1)


class Quadratic(Penalty):
    """The default penalty, p(y) = ½(y − √(2ρ))²: the paper's Example 3.1 (b).

    Its pull on a weight falls linearly to 0 at the knee.
    """

    slope = 2.0

    def shape(self, z: Tensor) -> Tensor:
        return (z - 1).square()

    def derivative(self, z: Tensor) -> Tensor:
        return 2 * (z - 1)

    def profile_(self, u: Tensor) -> Tensor:
        return torch.sub(u.new_ones(()), u, out=u).relu_()

    def minimizer(self, rho: float) -> float:
        return math.sqrt(2 * rho)


class Parabola(Quadratic):
    """The penalty p(y) = ρ·y·(y − 2): the paper's Example 3.1 (a).

    It pulls as `Quadratic` does, but y and α have other scales.
    """

    def shape(self, z: Tensor) -> Tensor:
        return z * (z - 2)

    def minimizer(self, rho: float) -> float:
        return 1.0


class Absolute(Penalty):
    """The penalty p(y) = ρ·|y − 1|: the paper's Example 3.1 (c).

    Its pull on a weight is constant up to the knee, and 0 beyond it.
    """

    slope = 1.0

    def shape(self, z: Tensor) -> Tensor:
        return (z - 1).abs()

    def profile_(self, u: Tensor) -> Tensor:
        return u.lt_(1)


class Huber(Penalty):
    """The Huber penalty of the paper's section 7.1.2: quadratic within ε of √(2ρ), else linear.

    Args:
        epsilon: the paper's ε at ρ = 1. It scales with √ρ, as the minimiser does.

    Raises:
        ValueError: unless `epsilon` lies in (0, √2).
    """

    def __init__(self, epsilon: float = 0.1) -> None:
        if not 0 < epsilon < math.sqrt(2):
            raise ValueError(f"Huber's epsilon must lie in (0, √2), got {epsilon}")
        self.width = epsilon / math.sqrt(2)
        self.slope = 1 / (1 - self.width / 2)

    def shape(self, z: Tensor) -> Tensor:
        gap = (z - 1).abs()
        inside = gap.square() / (2 * self.width)
        return self.slope * torch.where(gap <= self.width, inside, gap - self.width / 2)

    def profile_(self, u: Tensor) -> Tensor:
        below_knee = u < 1
        return u.mul_(-self.width).add_(1).mul_(below_knee)

    def minimizer(self, rho: float) -> float:
        return math.sqrt(2 * rho)


class Quartic(Penalty):
    """The p of `L0Optimizer`'s default step, defined by its best y: φ(u) = (1 + u⁴)^¼ − u.

    It is infinitely steep at y = 0, so the pull fades as u⁻³ and never ends. τ is then no knee,
    but the threshold of the proximal map, whose step size is λ; ρ = τ²/(λ·slope).
    """

    #: 1 / ∫φ, as p(0) − p(s) = ρ demands.
    slope = 8 * math.sqrt(2 * math.pi) / math.gamma(0.25) ** 2

    @staticmethod
    def kept_share_(ratio: Tensor) -> Tensor:
        """The proximal map: z becomes z·(1 − (τ/|z|)⁴)^¼, or 0. Overwrites ratio = τ/|z|."""
        ratio.square_()
        torch.addcmul(ratio.new_ones(()), ratio, ratio, value=-1, out=ratio)
        if torch.compiler.is_compiling():
            return ratio.relu_().sqrt_().sqrt_()
        return ratio.relu_().rsqrt_().rsqrt_()  # Uncompiled on a CPU, this is twice as fast.

    def profile_(self, u: Tensor) -> Tensor:
        return u.copy_(self._profile(u))

    @staticmethod
    def _profile(u: Any) -> Any:
        root = (1 + u**4) ** 0.25
        return 1 / ((root + u) * (root**2 + u**2))  # root − u, without cancellation.

    def shape(self, z: Tensor) -> Tensor:
        table = on_host(self._table, z.dtype).to(z.device)
        return _look_up(table, z.clamp(max=1) ** (1 / 3)) + (z - 1).relu().square()

    @cached_property
    def _table(self) -> np.ndarray:
        """q at z = t³, on a grid of t. It has no closed form: q(φ(u)) = slope·(∫φ − u·φ(u))."""
        u = np.concatenate([[0], np.geomspace(1e-4, 1e4, 20000)])
        y = self._profile(u)
        area = np.concatenate([[0], np.cumsum(np.diff(u) * (y[1:] + y[:-1]) / 2)])
        return np.interp(np.linspace(0, 1, 2049) ** 3, y[::-1], self.slope * (area - u * y)[::-1])


class Custom(Penalty):
    """A penalty p of your own, rescaled so that p(0) − min p = ρ.

    The best y for each x is tabulated once, so the function needs no closed form for it.

    Args:
        function: a convex, differentiable torch function of y, applied entry by entry.
        minimum_at: the one point s > 0 where it is least.

    Raises:
        ValueError: if `minimum_at` is not positive, or on [0, 2s] the function is not convex with
            its minimum at s.
    """

    _CELLS = 4096

    def __init__(self, function: Callable[[Tensor], Tensor], minimum_at: float = 1.0) -> None:
        check_positive(minimum_at=minimum_at)
        self.function, self.minimum_at = function, minimum_at
        z = torch.linspace(0, 2, 2 * self._CELLS + 1, dtype=torch.float64, device="cpu")
        values = function(z * minimum_at)
        self.depth = float(values[0] - values[self._CELLS])
        convex = bool((values.diff(n=2) >= -1e-10 * abs(self.depth)).all())
        if not (convex and self.depth > 0 and int(values.argmin()) == self._CELLS):
            raise ValueError(
                f"the penalty breaks P.1: it must be convex, with its one minimum at {minimum_at}"
            )
        self.slope = -float(self.derivative(z[:1] + 1e-12))
        force = self.slope * z[: self._CELLS + 1]
        low, high = torch.zeros_like(force), torch.ones_like(force)
        for _ in range(50):
            middle = (low + high) / 2
            falling = self.derivative(middle) + force < 0
            low, high = torch.where(falling, middle, low), torch.where(falling, high, middle)
        low[0] = 1.0
        self._table = low

    @cached_property
    def _tables(self) -> dict[tuple[torch.device, torch.dtype], Tensor]:
        return {}

    def shape(self, z: Tensor) -> Tensor:
        return self.function(z * self.minimum_at) / self.depth

    def profile_(self, u: Tensor) -> Tensor:
        if (kind := (u.device, u.dtype)) not in self._tables:  # A device may lack float64.
            self._tables[kind] = self._table.to(u.dtype).to(u.device)
        return u.copy_(_look_up(self._tables[kind], u) * (u < 1))

    def minimizer(self, rho: float) -> float:
        return self.minimum_at


def _look_up(table: Tensor, u: Tensor) -> Tensor:
    """Interpolate a function that is tabulated evenly on [0, 1], and constant beyond."""
    cells = len(table) - 1
    position = u.nan_to_num(1.0).clamp(max=1) * cells
    cell = position.long().clamp(max=cells - 1)
    return torch.lerp(table[cell], table[cell + 1], position - cell)


PenaltyLike = str | Penalty | Callable[[Tensor], Tensor]

_BY_NAME: dict[str, type[Penalty]] = {
    "quadratic": Quadratic,
    "parabola": Parabola,
    "absolute": Absolute,
    "huber": Huber,
}


def as_penalty(penalty: PenaltyLike) -> Penalty:
    """Turn a name, or a function that is least at 1, into a `Penalty`.

    Raises:
        ValueError: if the name is unknown, or `Custom` refuses the function.
    """
    if isinstance(penalty, Penalty):
        return penalty
    if callable(penalty):
        return Custom(penalty)
    if penalty not in _BY_NAME:
        raise ValueError(f"unknown penalty {penalty!r}; choose from {', '.join(_BY_NAME)}")
    return _BY_NAME[penalty]()


@dataclass(frozen=True)
class PenaltyTerm:
    """p(y) + α·xᵀy for one ρ and α, with y at its minimiser. Methods take x ≥ 0."""

    penalty: Penalty
    rho: float
    alpha: float

    @classmethod
    def with_knee(cls, penalty: Penalty, rho: float, knee: float) -> PenaltyTerm:
        """The term whose α puts the knee at the given place."""
        return cls(penalty, rho, cls(penalty, rho, 1.0).knee / knee)

    @property
    def s(self) -> float:
        return self.penalty.minimizer(self.rho)

    @property
    def knee(self) -> float:
        """The knee τ: the x beyond which y is 0 and the penalty no longer pulls."""
        return self.penalty.slope * self.rho / (self.alpha * self.s)

    def y(self, x: Tensor) -> Tensor:
        return self.penalty.profile_(x / self.knee).mul_(self.s)

    def force(self, x: Tensor) -> Tensor:
        """α·y, the term's derivative in x."""
        return self.penalty.profile_(x / self.knee).mul_(self.alpha * self.s)

    def value(self, x: Tensor) -> Tensor:
        """p(y) − p(s) + α·x·y by entry: 0 at x = 0, and ρ beyond the knee."""
        y = self.y(x)
        least = self.penalty.value(y.new_full((), self.s), self.rho)
        return self.penalty.value(y, self.rho) - least + self.alpha * x * y


def soft_threshold(w: Tensor, h: Tensor) -> Tensor:
    """Move x⁺ and x⁻ down by h ≥ 0 and project them on x ≥ 0; return x⁺ − x⁻."""
    return w - w.clamp(-h, h)
