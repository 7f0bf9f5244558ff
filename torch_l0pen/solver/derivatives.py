"""A function's derivatives by autograd, and the check that autograd can follow it."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


def gradient_of(value: Tensor, x: Tensor, *, graph: bool = False) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value, x, None, True, graph, materialize_grads=True)[0]


class Expansion:
    """A scalar function's value, gradient and Hessian products at the point x.

    `length` holds a small but noticeable step for each variable. It scales the finite differences
    that replace the Hessian where autograd has no second derivative.
    """

    def __init__(self, function: Function, x: Tensor, length: Tensor | None = None) -> None:
        self.function, self.x, self._length = function, x.detach().requires_grad_(), length
        with torch.enable_grad():
            self._value = function(self.x).reshape(())
        self.value, self.gradient = self._value.detach(), gradient_of(self._value, self.x)
        self._graph: Tensor | None = None
        self._exact = True

    def product(self, v: Tensor) -> Tensor:
        """The Hessian times v; by differences of gradients if there is no second derivative."""
        if self._exact:
            try:
                with torch.enable_grad():
                    if self._graph is None:
                        self._graph = gradient_of(self._value, self.x, graph=True)
                    found = torch.autograd.grad(self._graph, self.x, v, retain_graph=True)[0]
                    return found.nan_to_num(0, 0, 0)
            except RuntimeError:
                self._exact = False
        assert self._length is not None
        step = torch.finfo(v.dtype).eps ** 0.5 / (v.abs() / self._length).max().clamp(min=1e-30)
        moved = Expansion(self.function, self.x.detach() + step * v)
        change = (moved.gradient - self.gradient) * moved.value.isfinite()
        return (change / step).nan_to_num(0, 0, 0)

    def block(self, index: list[int]) -> Tensor:
        """The Hessian over these positions of the flattened x."""
        units = self.x.new_zeros(len(index), self.x.numel())
        units[range(len(index)), index] = 1
        return torch.stack([self.product(u.view_as(self.x)).flatten()[index] for u in units])

    def curvatures(self) -> Tensor:
        """The absolute values of the Hessian's diagonal.

        For more than 48 variables, random probes estimate the diagonal scaling that equilibrates
        the Hessian's rows, and that is returned instead.
        """
        if self.x.numel() <= 48:
            return self.block(list(range(self.x.numel()))).diagonal().abs().view_as(self.x)
        roots, draw = torch.ones_like(self.gradient), probes(self.gradient)
        for _ in range(8):
            rows = torch.stack([self.product(draw().sign() / roots) for _ in range(4)])
            lengths = rows.square().mean(0).sqrt()
            roots = torch.where(lengths > 0, (roots * lengths).sqrt(), roots)
        return roots.square() * (lengths > 0)


def probes(like: Tensor) -> Callable[[], Tensor]:
    """A function that draws normal noise, the same in every run and on every device."""
    generator = torch.Generator().manual_seed(0)
    return lambda: torch.randn(
        like.shape, generator=generator, dtype=torch.float64, device="cpu"
    ).to(like)


def check_followed(function: Function, name: str, x: Tensor, lower: Tensor, upper: Tensor) -> None:
    """Refuse a function whose values change in a way that its gradient does not show."""
    draw, eps, misses = probes(x), torch.finfo(x.dtype).eps, 0
    length = torch.where(x != 0, x.abs(), 1).minimum(upper - lower)
    mix = probes(function(x).detach())().abs() + 0.5
    for _ in range(2):
        center = (x + 0.05 * length * draw()).clamp(lower + 0.1 * length, upper - 0.1 * length)
        direction, steps = length * draw().clamp(-2, 2), [0.02 * 0.2**k for k in range(7)]
        try:
            local = Expansion(lambda x: (function(x) * mix).sum(), center)
        except RuntimeError as error:
            raise ValueError(f"autograd cannot differentiate {name}: {error}") from error
        ends = [(function(center + s * h * direction) * mix).sum() for h in steps for s in (1, -1)]
        terms = local.gradient * direction
        slope, size, *values = torch.stack([terms.sum(), terms.abs().sum(), *ends]).tolist()
        ups, downs = np.reshape(values, (-1, 2)).T
        with np.errstate(all="ignore"):
            measured, noise = (ups - downs) / 2 / steps, 100 * eps * np.abs(ups) / steps
            # Trust a finite difference only if two step lengths agree on it.
            pairs = itertools.pairwise(zip(measured, noise, strict=True))
            sure = [b for (a, _), (b, n) in pairs if abs(a - b) + n < 1e-2 * abs(b)]
        misses += bool(sure) and all(abs(b - slope) > 0.05 * (abs(b) + size) for b in sure)
    if misses == 2:
        raise ValueError(
            f"autograd cannot follow {name}: its values change in a way that its gradient does not "
            "show. Write it in torch, without detach(), item(), NumPy or torch.tensor() on x"
        )
