"""Running a model on a batch, on a device that need not hold the model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.measures.task import Task
from torch_l0pen.compression.passes.products import PRODUCTS, Tap, base_of
from torch_l0pen.model.calls import kept_outputs


class Runner:
    """Runs batches on `device`, or if that is None, on the devices that hold the weights."""

    def __init__(self, task: Task, device: torch.device | None) -> None:
        self.task, self.device = task, device
        self._placement = None if device is None else _Placement(device)

    def output(self, model: nn.Module, batch: Batch) -> Any:
        with self._placement or nullcontext():
            return batch.run(model)

    def rows(self, model: nn.Module, batch: Batch, tap: Tap | None = None) -> list[Rows]:
        """Run the model on the batch, and return the rows of each output that counts."""
        with self._placement or nullcontext(), tap or nullcontext():
            return self.task.rows(kept_outputs(batch.run(model), self.task.pick), batch)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Within this, a weight stays on the device once it has been used, and must not change."""
        if self._placement:
            self._placement.held = {}
        try:
            yield
        finally:
            if self._placement:
                self._placement.held = None


class _Placement(TorchFunctionMode):
    """Moves the arguments of each product to the device, and those of any other operation whose
    arguments lie apart. The model itself is not moved, so its code needs no known structure."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device
        self.held: dict[tuple[Any, ...], Tensor] | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        devices = {leaf.device for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
        if name in PRODUCTS or len(devices) > 1:
            writes = name == "__setitem__" or name.endswith("_") and not name.endswith("__")
            moved = partial(self._moved, args[0].device if writes else self._device)
            args, kwargs = tree_map_only(Tensor, moved, (args, kwargs))
        return func(*args, **kwargs)

    def _moved(self, device: torch.device, tensor: Tensor) -> Tensor:
        is_weight = isinstance(base_of(tensor), nn.Parameter)
        if self.held is None or not is_weight or tensor.device == device:
            return tensor.to(device)
        key = tensor.data_ptr(), tensor.shape, tensor.stride(), device
        if key not in self.held:
            self.held[key] = tensor.to(device)
        return self.held[key]
