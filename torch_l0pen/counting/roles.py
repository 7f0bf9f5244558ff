"""What a model says about each of its weights: how it is stored, and what surrounds it."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor, nn

from torch_l0pen import selection


class Role(NamedTuple):
    #: The dimensions of its outputs and of its inputs.
    axes: tuple[int, int] = (0, 1)
    #: The dimensions that each norm of `weight_norm` spans, if the weight is its direction.
    normed_over: tuple[int, ...] = ()
    #: Whether a checkpoint may lack it, as those of state version 1 do.
    optional: bool = False


def roles(model: nn.Module) -> dict[Tensor, Role]:
    found = {}
    for name, module, p in selection.owned_parameters(model):
        if isinstance(p, nn.parameter.UninitializedParameter):
            raise ValueError(f"{name} is lazy and still uninitialised: run the model once first")
        first = p.ndim == 3 and selection.holds_experts(name, module)
        axes = (first + 1, +first) if selection.is_transposed(module) else (+first, first + 1)
        renamed = name.rpartition(".")[2].startswith(("original", "weight_g"))
        found[p] = Role(axes, optional=first or renamed)
    for direction, kept in _weight_norms(model):
        others = tuple(d for d in range(direction.ndim) if kept == -1 or d != kept % direction.ndim)
        found[direction] = found[direction]._replace(normed_over=others)
    return found


def _weight_norms(model: nn.Module) -> Iterator[tuple[Tensor, int]]:
    """Each direction, and the dimension along which it has a norm for each slice; −1 for none."""
    for module in model.modules():
        for hook in module._forward_pre_hooks.values():
            if type(hook).__name__ == "WeightNorm":
                yield getattr(module, f"{hook.name}_v"), hook.dim  # type: ignore[attr-defined]
        if selection.parametrization(module) == "_WeightNorm":
            yield module.original1, module[0].dim  # type: ignore[index,misc]


def warn_of_what_stays_dense(model: nn.Module, chosen: set[Tensor], trained: set[Tensor]) -> None:
    """For the default selection: name the weights that a user would expect it to hold."""
    owned = {p: (name, module) for name, module, p in selection.owned_parameters(model)}
    tied = set(selection.select_parameters(model, selection.EMBEDDINGS).values())
    unknown = [
        p
        for p, (name, module) in owned.items()
        if p.ndim >= 2 and p in trained and p not in chosen and p not in tied
        if p.numel() > max(p.shape) and not re.search("emb|pos|token|bias|norm", name.lower())
    ]
    frozen = [p for p in owned if p in chosen and not p.requires_grad]
    size = sum(p.numel() for p in chosen)
    for weights, share, why in (
        (unknown, 0.05, "are in no known layer, or under a parametrization that fills zeros in"),
        (frozen, 0.5, "are frozen"),
    ):
        if sum(p.numel() for p in weights) > share * size:
            names = ", ".join(owned[p][0] for p in weights[:3]) + " and more" * (len(weights) > 3)
            warnings.warn(
                f"{names} {why}, so they stay dense and the target is of the other weights",
                stacklevel=4,
            )
