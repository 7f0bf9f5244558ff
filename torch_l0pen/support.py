"""Carrying a support over to another copy of a model."""

from __future__ import annotations

import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from torch_l0pen.selection import plain_name


@torch.no_grad()
def apply_support(source: nn.Module, copy: nn.Module) -> None:
    """Zero each parameter of `copy` wherever that of `source` is zero.

    An EMA or SWA copy remembers the dense start of training, so call this once it ends.
    """
    ours, theirs = _parameters(source), _parameters(copy)
    for name in sorted(ours.keys() | theirs.keys()):
        if name not in ours or name not in theirs or ours[name].shape != theirs[name].shape:
            raise ValueError(f"the two models differ in {name}")
    for name, parameter in theirs.items():
        parameter.masked_fill_((ours[name] == 0).to(parameter.device), 0)


def _parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    while isinstance(model, AveragedModel | nn.parallel.DistributedDataParallel):
        model = model.module
    return {plain_name(name): parameter for name, parameter in model.named_parameters()}
