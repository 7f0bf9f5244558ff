"""The change in each layer's width and nonzeros, for the report of `compress`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from torch_l0pen.model.roles import roles
from torch_l0pen.model.selection import select_parameters
from torch_l0pen.units.graph import layer_of


class LayerChange(NamedTuple):
    """One layer before and after compression.

    Attributes:
        name: the layer's path in the dense model.
        width: its number of outputs, as (before, after). A layer that was removed has 0 after.
        nonzeros: its number of nonzero weights, as (before, after).
    """

    name: str
    #: The layer's number of outputs, which is 0 once it has been removed.
    width: tuple[int, int]
    nonzeros: tuple[int, int]


def layer_changes(dense: nn.Module, small: nn.Module) -> list[LayerChange]:
    role_of, selected = roles(dense, with_rows=False), set(select_parameters(dense).values())
    changes = []
    left = dict(small.named_parameters())
    for name, old in dense.named_parameters():
        if old in selected:
            outputs, new = role_of[old].axes[0], left.get(name, old.new_zeros([0] * old.ndim))
            width = old.shape[outputs], new.shape[outputs]
            nonzeros = int(old.count_nonzero()), int(new.count_nonzero())
            changes.append(LayerChange(layer_of(name), width, nonzeros))
    return changes


def share_of_zeros(model: nn.Module, names: Sequence[str]) -> float:
    weights = list(map(model.get_parameter, names))
    return sum(int((w == 0).sum()) for w in weights) / max(1, sum(w.numel() for w in weights))
