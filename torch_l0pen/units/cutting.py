"""Cutting units out of a copy of a model. Which units go is for the caller to say."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.model.copying import copy_with
from torch_l0pen.units.attention import NarrowAttention
from torch_l0pen.units.graph import Units
from torch_l0pen.units.portable import set_size_
from torch_l0pen.units.record import Place
from torch_l0pen.units.tracing import named_tensors


class Constants(NamedTuple):
    """The constant value of each input of a weight, and the module whose bias can replace them."""

    module: str
    levels: Tensor


def cut(
    units: Units,
    gone: np.ndarray,
    constants: Mapping[Place, Constants],
    changed: Mapping[str, Tensor] | None = None,
) -> nn.Module:
    """A copy of the model without the units that `gone` lists. Where a weight has read constants
    from them, its bias takes over. `changed` has other values for some weights, before the cut."""
    tensors = named_tensors(units.model)
    values = {**tensors, **(changed or {})}
    for (name, dimension), numbers in units.slices():
        if not (kept := ~np.isin(numbers, gone)).all():
            index = torch.from_numpy(np.flatnonzero(kept)).to(values[name].device)
            values[name] = values[name].index_select(dimension, index)
    replaced = {old: values[name] for name, old in tensors.items() if values[name] is not old}
    small = copy_with(units.model, replaced)
    for place, (path, levels) in constants.items():
        if (shift := _lost_input(units, gone, tensors[place[0]], place, levels)).any():
            add_to_bias_(small.get_submodule(path), shift)
    for (path, name), size in units.narrowed(gone)[1].items():
        set_size_(small.get_submodule(path), name, size)
    NarrowAttention.adopt_narrowed_(small)
    return small


def _lost_input(
    units: Units, gone: np.ndarray, weight: Tensor, place: Place, levels: Tensor
) -> Tensor:
    """What the constant inputs that go have added to each output that stays."""
    name, inputs = place
    axes = units.record.leaves[name]
    lost = torch.from_numpy(~units.kept(gone, axes[inputs]))
    weight = weight.movedim(inputs, 1)[:, lost]
    shift = (weight.flatten(2).sum(2) if weight.ndim > 2 else weight) @ levels[lost].to(weight)
    outputs = axes[1 - inputs]
    return shift if outputs is None else shift[torch.from_numpy(units.kept(gone, outputs))]


def add_to_bias_(layer: Any, shift: Tensor) -> None:
    if layer.bias is None:
        layer.bias = nn.Parameter(shift, layer.weight.requires_grad)
    else:
        layer.bias = nn.Parameter(layer.bias + shift, layer.bias.requires_grad)
