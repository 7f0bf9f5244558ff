"""Running a model on example inputs, to see what its layers receive."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.units.calls import Call


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@torch.no_grad()
def layer_inputs(
    model: nn.Module, inputs: Any, layers: Iterable[nn.Module]
) -> dict[nn.Module, Tensor]:
    """The first argument of each layer that gets called."""
    seen: dict[nn.Module, Tensor] = {}

    def record(layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        if arguments:
            seen[layer] = arguments[0].clone()

    hooks = [layer.register_forward_pre_hook(record) for layer in layers]
    try:
        with evaluating(model):
            Call.of(inputs).run(model)
    finally:
        for hook in hooks:
            hook.remove()
    return seen
