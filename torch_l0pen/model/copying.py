"""Changing a model without harm: copies that share its weights, and changes that are undone."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


def copy_with(
    model: nn.Module, replaced: Mapping[Tensor, Tensor], others: Mapping[int, Any] | None = None
) -> nn.Module:
    """A deep copy, in which some parameters and buffers have other values. `others` has stand-ins
    for any other objects, by their ids."""
    memo = dict(others or {})
    for old, new in replaced.items():
        if old.ndim == 4 and not old.is_contiguous():
            new = new.contiguous(memory_format=torch.channels_last)
        is_parameter = isinstance(old, nn.Parameter)
        memo[id(old)] = nn.Parameter(new, old.requires_grad) if is_parameter else new
    # Tensors with a graph, left by the last forward pass, cannot be deep-copied.
    for module in model.modules():
        left = [v for v in vars(module).values() if isinstance(v, Tensor) and not v.is_leaf]
        memo |= {id(tensor): tensor.detach().clone() for tensor in left}
    return copy.deepcopy(model, memo)


def sharing_copy(model: nn.Module) -> nn.Module:
    """A copy whose parameters are other objects with the same memory."""
    return copy_with(model, {p: p.detach() for p in model.parameters() if not p.is_inference()})


@contextmanager
def swapped(owner: Any, **attributes: Any) -> Iterator[None]:
    """A context in which the object has these attributes in place of its own."""
    before = {name: vars(owner)[name] for name in attributes if name in vars(owner)}
    vars(owner).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(owner)[name]
        vars(owner).update(before)


@contextmanager
def undisturbed(model: nn.Module) -> Iterator[None]:
    """A context that undoes whatever a forward pass stores in the model's modules.

    Without it, a Swin would keep its smaller windows after one small picture.
    """
    states = [(vars(m), vars(m) | {"_buffers": dict(m._buffers)}) for m in model.modules()]
    try:
        yield
    finally:
        for attributes, before in states:
            attributes.clear()
            attributes.update(before)
