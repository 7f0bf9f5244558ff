"""Running a model on example inputs, to see what its layers receive and what it answers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.units.calls import Call, tensors_in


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


class Witness:
    """What a model answers on the example and near it, to check its cut copies against."""

    def __init__(self, model: nn.Module, call: Call) -> None:
        self._probes = [call, call.mapped(_perturbed)]
        #: The share of the largest output by which rounding may move any. A float32 output may
        #: have been computed in less: under autocast, or with a GPU's TF32.
        self._share = 0.0

        def record(layer: nn.Module, arguments: Any, output: Any) -> None:
            for tensor in filter(Tensor.is_floating_point, tensors_in(output)):
                rough = 0.02 * (tensor.dtype == torch.float32 and not tensor.is_cpu)
                self._share = min(
                    0.05, max(self._share, 800 * torch.finfo(tensor.dtype).eps, rough)
                )

        layers = (m for m in model.modules() if not isinstance(m, torch.jit.ScriptModule))
        hooks = [layer.register_forward_hook(record) for layer in layers]
        try:
            self._expected = self._outputs(model)
        finally:
            for hook in hooks:
                hook.remove()
        record(model, None, self._expected)

    def agrees(self, model: nn.Module) -> bool:
        def close(new: Tensor, old: Tensor) -> bool:
            inexact = old.is_floating_point() and old.numel()
            limit = self._share * float(old.nan_to_num(0, 0, 0).abs().max()) if inexact else 0
            return new.shape == old.shape and torch.allclose(new, old, 0, limit, equal_nan=True)

        outputs = self._outputs(model)
        return len(outputs) == len(self._expected) and all(map(close, outputs, self._expected))

    def _outputs(self, model: nn.Module) -> list[Tensor]:
        found: list[Tensor] = []
        for index, probe in enumerate(self._probes):
            try:
                with evaluating(model), _in_full_precision(model), torch.random.fork_rng([]):
                    found += tensors_in(probe.mapped(Tensor.clone).run(model))
            except Exception:  # A model may refuse the perturbed example, say for its range.
                if index == 0:
                    return []
        return found


@contextmanager
def _in_full_precision(model: nn.Module) -> Iterator[None]:
    """Without the autocast that Accelerate, and so the Trainer, leaves around a model's forward."""
    own = vars(model)
    mixed = {"forward": own["forward"]} if {"forward", "_original_forward"} <= own.keys() else {}
    own.update(dict.fromkeys(mixed, own.get("_original_forward")))
    try:
        yield
    finally:
        own.update(mixed)


def _perturbed(tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        return tensor
    noise = torch.randn(tensor.shape, generator=torch.Generator().manual_seed(0))
    return tensor + noise.to(tensor)
