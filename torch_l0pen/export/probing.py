"""Checking that a cut copy of a model answers as the model does."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.model.calls import Call, evaluating, tensors_in
from torch_l0pen.model.watching import watching
from torch_l0pen.utils.tensors import are_close

#: A cut changes the order of sums, so outputs may move by this many times the dtype's epsilon.
_ROUNDINGS = 800
#: The share by which outputs may move where a GPU may compute float32 in TF32, and the most that
#: they may move in any dtype.
_TF32_SHARE, _LARGEST_SHARE = 0.02, 0.05


class OutputCheck:
    """What a model answers on the example and near it, to check its cut copies against."""

    def __init__(self, model: nn.Module, call: Call) -> None:
        self._probes = [call, call.mapped(_perturbed)]
        #: The share of the largest output by which rounding may move any. A float32 output may
        #: have been computed in less: under autocast, or with a GPU's TF32.
        self._share = 0.0

        def record(*call: Any) -> None:
            for tensor in filter(Tensor.is_floating_point, tensors_in(call[-1])):
                self._share = max(self._share, _rounding(tensor))

        with watching(model, leave=record):
            self._expected = self._outputs(model)
        record(self._expected)

    def agrees(self, model: nn.Module) -> bool:
        return are_close(self._outputs(model), self._expected, self._share)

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


def _rounding(tensor: Tensor) -> float:
    if tensor.dtype == torch.float32 and not tensor.is_cpu:
        return _TF32_SHARE
    return min(_LARGEST_SHARE, _ROUNDINGS * torch.finfo(tensor.dtype).eps)


@contextmanager
def _in_full_precision(model: nn.Module) -> Iterator[None]:
    """A context without the autocast that Accelerate and the Trainer leave around `forward`."""
    attributes = vars(model)
    if not {"forward", "_original_forward"} <= attributes.keys():
        yield
        return
    mixed, attributes["forward"] = attributes["forward"], attributes["_original_forward"]
    try:
        yield
    finally:
        attributes["forward"] = mixed


def _perturbed(tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        return tensor
    noise = torch.randn(tensor.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return tensor + noise.to(tensor)
