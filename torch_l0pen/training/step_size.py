"""η: how far the inner optimizer moves a weight per unit of steady gradient.

The penalty must take the same step as the loss, or ρ would lose its meaning. Adaptive
optimizers are recognised by the keys of their state, so that look-alikes work too.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.utils.shards import has_values

Scalar = float | Tensor
_KNOWN = re.compile("(Fused|Sparse)?(A?SGD|[NR]?AdamW?|Adamax|RMSprop|Adagrad|Adadelta)")


class StepSize(NamedTuple):
    """η = rate, or rate / formula(*moments, *constants) for each weight."""

    rate: Scalar
    formula: Callable[..., Tensor] | None = None
    moments: tuple[Tensor, ...] = ()
    constants: tuple[Scalar, ...] = ()
    #: The denominator of a weight that has had no gradient yet, whose η would be all but infinite.
    unseen: float = 0.0

    @property
    def divides_by_a_root(self) -> bool:
        """Whether the denominator is, like Adam's, the root of one moment plus one constant."""
        return self.formula is _root

    def denominator(self) -> Tensor | None:
        if self.formula is None:
            return None
        moments = (m if m.element_size() >= 4 else m.float() for m in self.moments)
        return self.formula(*moments, *self.constants, self.unseen)

    def descend_(self, start: Tensor, slope: Tensor) -> Tensor:
        """Overwrite the slope with start − η·slope."""
        if (denominator := self.denominator()) is not None:
            slope.div_(denominator)
        if isinstance(self.rate, Tensor):
            return slope.mul_(-self.rate).add_(start)
        return torch.sub(start, slope, alpha=self.rate, out=slope)


def step_size(
    group: dict[str, Any],
    state: dict[str, Any],
    joined: Callable[[str], Tensor],
    lr: Scalar,
) -> StepSize:
    """η for weights of one parameter group. An optimizer that is not recognised gets η = lr.

    Args:
        state: the optimizer's state for one of the weights. The others share its bias correction.
        joined: given a key of the state, returns that entry for all the weights.
    """
    momentum, eps = group.get("momentum", 0), group.get("eps", 0)
    eps = max(eps, 1e-20) if isinstance(eps, float | int) else 1e-20  # Never divide by zero.

    def adaptive(rate: Scalar, formula: Any, keys: list[str], *constants: Scalar) -> StepSize:
        return StepSize(rate, formula, tuple(map(joined, keys)), constants)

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
    return StepSize(lr * momentum_gain(group))


def momentum_gain(group: dict[str, Any]) -> float:
    """How much further SGD's momentum carries a steady gradient. 1 for other optimizers."""
    if "dampening" in group and 0 < (momentum := group.get("momentum", 0)) < 1:
        return (1 - group["dampening"]) / (1 - momentum)
    return 1.0


def rectified(optimizer: Optimizer, group: dict[str, Any], steps: int) -> float | None:
    """RAdam's rectifier: the share of Adam's step that it takes. It is 1 for other optimizers.

    It is None for RAdam's first few steps, which are those of SGD.
    """
    if not isinstance(optimizer, torch.optim.RAdam):
        return 1.0
    beta = float(group["betas"][1])
    limit = 2 / (1 - beta) - 1
    length = limit - 2 * steps * beta**steps / (1 - beta**steps)
    share = (length - 4) * (length - 2) * limit / ((limit - 4) * (limit - 2) * length)
    return share**0.5 if length > 5 else None


def is_known(optimizer: Optimizer) -> bool:
    """Whether `step_size` has this optimizer's η. Its state's keys cannot tell: LAMB and Prodigy
    keep Adam's moments, and take other steps."""
    return any(_KNOWN.fullmatch(kind.__name__) for kind in type(optimizer).__mro__)


def as_given(denominator: Tensor, unseen: float) -> Tensor:
    return denominator


def _floored(size: Tensor, unseen: float) -> Tensor:
    return torch.threshold(size, 0, unseen).clamp_(min=1e-20)


def _root(square: Tensor, eps: Scalar, unseen: float) -> Tensor:
    root = square.rsqrt().reciprocal_() if square.is_cpu else square.sqrt()  # Faster than sqrt.
    return torch.threshold_(root, 0, unseen).add_(eps)


def _deviation(square: Tensor, mean: Tensor, eps: float, unseen: float) -> Tensor:
    return _root((square - mean.square()).clamp_(min=0), eps, unseen)


def _ratio(square: Tensor, delta: Tensor, eps: float, unseen: float) -> Tensor:
    return ((square + eps) / (delta + eps)).sqrt_()


def peak_rate(group: dict[str, Any]) -> float:
    """The highest learning rate that the group, or its scheduler, is known to have."""
    return max(_readable(group.get(key, 0)) for key in ("lr", "initial_lr", "max_lr"))


def learning_rates(optimizer: Optimizer) -> tuple[float, float]:
    """The present and the peak learning rate, as means over the groups."""
    groups = optimizer.param_groups
    present = sum(_readable(group.get("lr", 0)) for group in groups)
    return present / len(groups), sum(map(peak_rate, groups)) / len(groups)


def _readable(rate: Any) -> float:
    """The learning rate as a number, or 0 for unknown if reading it would wait for a device."""
    on_device = isinstance(rate, Tensor) and not (rate.is_cpu and has_values(rate))
    return 0.0 if on_device or rate is None else float(rate)
