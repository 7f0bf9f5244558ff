"""η: how far the inner optimizer moves a weight per unit of steady gradient.

The penalty must take the same step as the loss, or ρ would lose its meaning. Adaptive
optimizers are recognised by the keys of their state, so that look-alikes work too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._utils import _flatten_dense_tensors

from torch_l0pen.training.shards import local

Scalar = float | Tensor


class StepSize(NamedTuple):
    """η = rate, or rate / formula(*moments, *constants) for each weight."""

    rate: Scalar
    formula: Callable[..., Tensor] | None = None
    moments: tuple[Tensor, ...] = ()
    constants: tuple[Scalar, ...] = ()

    def denominator(self) -> Tensor | None:
        if self.formula is None:
            return None
        moments = (m if m.element_size() >= 4 else m.float() for m in self.moments)
        return self.formula(*moments, *self.constants)

    def rows(self, rows: slice) -> StepSize:
        return self._replace(moments=tuple(moment[rows] for moment in self.moments))


def step_size(
    group: dict[str, Any], states: Sequence[dict[str, Any]], weights: Sequence[Tensor], lr: Scalar
) -> StepSize:
    """η for one weight, or for several of one group laid end to end, which then share the first
    one's bias correction. An optimizer that is not recognised gets η = lr."""
    state = next((known for known in states if known), {})
    momentum, eps = group.get("momentum", 0), group.get("eps", 0)
    eps = max(eps, 1e-20) if isinstance(eps, float | int) else 1e-20  # Never divide by zero.

    def adaptive(rate: Scalar, formula: Any, keys: list[str], *constants: Scalar) -> StepSize:
        return StepSize(rate, formula, tuple(map(joined, keys)), constants)

    def joined(key: str) -> Tensor:
        pairs = zip(states, weights, strict=True)
        parts = [local(own[key]) if own else torch.ones_like(weight) for own, weight in pairs]
        return torch.atleast_1d(parts[0]) if len(parts) == 1 else _flatten_dense_tensors(parts)

    if "exp_avg_sq" in state and "betas" in group and "step" in state:  # The Adam family.
        key = "max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"
        root = (1 - group["betas"][1] ** state["step"]) ** 0.5
        return adaptive(lr * root, _root, [key], eps * root)
    if "exp_inf" in state:  # Adamax.
        return adaptive(lr, _floored, ["exp_inf"])
    if "acc_delta" in state:  # Adadelta.
        return adaptive(lr, _ratio, ["square_avg", "acc_delta"], eps)
    if "grad_avg" in state:  # Centred RMSprop.
        return adaptive(lr / (1 - momentum), _deviation, ["square_avg", "grad_avg"], eps)
    if "square_avg" in state:  # RMSprop.
        return adaptive(lr / (1 - momentum), _root, ["square_avg"], eps)
    if "sum" in state and "lr_decay" in group:  # Adagrad.
        return adaptive(lr / (1 + (state["step"] - 1) * group["lr_decay"]), _root, ["sum"], eps)
    if "dampening" in group and 0 < momentum < 1:  # SGD.
        return StepSize(lr * (1 - group["dampening"]) / (1 - momentum))
    return StepSize(lr)


def _floored(size: Tensor) -> Tensor:
    return size.clamp(min=1e-20)


def _root(square: Tensor, eps: Scalar) -> Tensor:
    return square.sqrt().add_(eps)


def _deviation(square: Tensor, mean: Tensor, eps: float) -> Tensor:
    return (square - mean.square()).clamp_(min=0).sqrt_().add_(eps)


def _ratio(square: Tensor, delta: Tensor, eps: float) -> Tensor:
    return ((square + eps) / (delta + eps)).sqrt_()
