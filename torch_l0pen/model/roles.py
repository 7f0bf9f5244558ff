"""What a model says about each of its weights: how it is stored, and what surrounds it."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from torch_l0pen.model import companions, selection
from torch_l0pen.utils.text import first_few

#: Shares of the selected weights above which a user is told of weights that stay dense.
_UNKNOWN_SHARE, _FROZEN_SHARE = 0.05, 0.5


class Role(NamedTuple):
    name: str
    #: The dimensions of its outputs and of its inputs.
    axes: tuple[int, int] = (0, 1)
    #: The dimensions that each norm of `weight_norm` spans, if the weight is its direction.
    normed_over: tuple[int, ...] = ()
    #: Whether a batch norm may divide each of its rows by that row's deviation.
    normalised: bool = False
    #: The vectors that go with its rows.
    row_companions: Sequence[Tensor] = ()
    #: For the output weight of `nn.MultiheadAttention`: the heads, and the input projections.
    heads: int = 0
    head_companions: Sequence[Tensor] = ()
    #: Whether a checkpoint may lack it, as those of state version 1 do.
    optional: bool = False


def roles(model: nn.Module, *, with_rows: bool) -> dict[Tensor, Role]:
    """The role of each parameter.

    `with_rows` also finds the row companions, which takes long in a large model.
    """
    norm_widths = batch_norm_widths(model)
    rows = companions.row_companions(model) if with_rows else {}
    heads, directions = companions.attention_heads(model), dict(_weight_norms(model))
    found: dict[Tensor, Role] = {}
    for name, module, weight in selection.owned_parameters(model):
        check_initialised(weight, name)
        stacks_experts = weight.ndim == 3 and selection.holds_experts(name, module)
        outputs, inputs = (1, 2) if stacks_experts else (0, 1)
        axes = (inputs, outputs) if selection.is_transposed(module) else (outputs, inputs)
        reparametrized = name.rpartition(".")[2].startswith(("original", "weight_g"))
        head_count, projections = heads.get(weight, (0, []))
        found[weight] = Role(
            found[weight].name if weight in found else name,
            axes=axes,
            normed_over=directions.get(weight, ()),
            normalised=axes[0] == 0 and _may_feed_a_norm(weight, norm_widths),
            row_companions=rows.get(weight, ()),
            heads=head_count,
            head_companions=projections,
            optional=stacks_experts or reparametrized,
        )
    return found


def guessed_roles(parameters: Sequence[Tensor], names: Sequence[str]) -> dict[Tensor, Role]:
    """Guess roles from the parameters' shapes and order alone. Any convolution may feed a norm."""
    for parameter, name in zip(parameters, names, strict=True):
        check_initialised(parameter, name)
    rows = companions.guess_row_companions(parameters)
    return {
        weight: Role(name, normalised=weight.ndim > 2, row_companions=rows.get(weight, ()))
        for weight, name in zip(parameters, names, strict=True)
    }


def check_initialised(parameter: Tensor, name: str) -> None:
    if isinstance(parameter, nn.parameter.UninitializedParameter):
        raise ValueError(f"{name} is lazy and still uninitialised: run the model once first")


def batch_norm_widths(model: nn.Module) -> set[int]:
    """The channel counts of the model's batch norms and instance norms."""
    return {module.num_features for module in model.modules() if isinstance(module, _NormBase)}


def _may_feed_a_norm(weight: Tensor, norm_widths: set[int]) -> bool:
    if weight.ndim == 2:
        return len(weight) in norm_widths
    return weight.ndim > 2 and bool(norm_widths)


def _weight_norms(model: nn.Module) -> Iterator[tuple[Tensor, tuple[int, ...]]]:
    """Each direction of a weight norm, and the dimensions that one of its norms spans."""

    def spanned(direction: Tensor, kept: int) -> tuple[Tensor, tuple[int, ...]]:
        dimensions = range(direction.ndim)
        return direction, tuple(d for d in dimensions if kept == -1 or d != kept % direction.ndim)

    for module in model.modules():
        for hook in module._forward_pre_hooks.values():
            if type(hook).__name__ == "WeightNorm":
                yield spanned(getattr(module, f"{hook.name}_v"), hook.dim)  # type: ignore[attr-defined]
        if selection.parametrization(module) == "_WeightNorm":
            yield spanned(module.original1, module[0].dim)  # type: ignore[index,arg-type]


def warn_of_what_stays_dense(model: nn.Module, chosen: set[Tensor], trained: set[Tensor]) -> None:
    """Warn of large weights that the default selection leaves dense, against expectation."""
    names: dict[Tensor, str] = {p: selection.plain_name(n) for n, p in model.named_parameters()}
    embeddings = set(selection.select_parameters(model, selection.EMBEDDINGS).values())
    unknown = [
        p
        for p, name in names.items()
        if p.ndim >= 2 and p in trained and p not in chosen and p not in embeddings
        if p.numel() > max(p.shape) and not re.search("emb|pos|token|bias|norm", name.lower())
    ]
    frozen = [p for p in names if p in chosen and not p.requires_grad]
    size = sum(p.numel() for p in chosen)
    not_known = "are in no known layer, or under a parametrization that fills zeros in"
    for weights, share, why in (
        (unknown, _UNKNOWN_SHARE, not_known),
        (frozen, _FROZEN_SHARE, "are frozen"),
    ):
        if sum(p.numel() for p in weights) > share * size:
            warnings.warn(
                f"{first_few([names[p] for p in weights])} {why}, so they stay dense and the "
                "target is of the other weights",
                stacklevel=4,
            )
