"""Copying a model's zeros to another copy of it, such as an average of its weights."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from torch_l0pen.model.calls import unwrapped
from torch_l0pen.model.selection import plain_name


@torch.no_grad()
def apply_support(source: nn.Module, copy: nn.Module) -> None:
    """Zero each parameter of `copy`, in place, wherever that of `source` is zero.

    A moving average of the weights (EMA or SWA) remembers the dense start of training, and so is
    not sparse. Call this once training ends.

    Args:
        source: the sparse model. It is left as it was.
        copy: a model with the same parameters, or an `AveragedModel` of one. Wrappers such as those
            of DDP and `torch.compile` are ignored in both.

    Raises:
        ValueError: if the two differ in the name or shape of a parameter. Nothing is changed then.
    """
    if name := _difference(source, copy):
        raise ValueError(f"the two models differ in {name}")
    ours = _parameters(source)
    for name, parameter in _parameters(copy).items():
        parameter.masked_fill_((ours[name] == 0).to(parameter.device), 0)


def averages(model: nn.Module, holders: Iterable[object]) -> Iterator[tuple[nn.Module, nn.Module]]:
    """Yields (part of the model, its averaged copy) for each such copy that the holders have.

    A copy is an `AveragedModel`, or a module with "ema", "swa" or "average" in its name.
    """
    for holder in holders:
        named = holder.named_modules() if isinstance(holder, nn.Module) else vars(holder).items()
        for name, copy in named:
            words = re.split(r"[_\W]", name.rpartition(".")[2].lower())
            called = not {"ema", "swa", "average", "averaged"}.isdisjoint(words)
            if isinstance(copy, AveragedModel) or called and isinstance(copy, nn.Module):
                inside = set(copy.modules())
                parts = (
                    m for m in model.modules() if m not in inside and type(m) is type(_core(copy))
                )
                if len(alike := [part for part in parts if not _difference(part, copy)]) == 1:
                    yield alike[0], copy


def _difference(source: nn.Module, copy: nn.Module) -> str | None:
    ours, theirs = ({n: p.shape for n, p in _parameters(m).items()} for m in (source, copy))
    return next((n for n in sorted(ours | theirs) if ours.get(n) != theirs.get(n)), None)


def _core(model: nn.Module) -> nn.Module:
    model = unwrapped(model)
    return _core(model.module) if isinstance(model, AveragedModel) else model


def _parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    return {plain_name(name): parameter for name, parameter in _core(model).named_parameters()}
