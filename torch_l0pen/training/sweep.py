"""One pass of a kernel over all weights whose single entries count."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.training import kernels
from torch_l0pen.training.slots import Entries
from torch_l0pen.training.step_size import StepSize


class Sweep:
    """Large tensors go piece by piece. Small ones are gathered, so that one call serves many.

    Building it moves the buffers of small tensors next to each other in memory.
    """

    def __init__(self, slots: Sequence[Entries], fused: kernels.Fused | None) -> None:
        self.fused = fused
        self.single: list[Entries] = []
        self.gathered: list[tuple[list[Entries], Tensor, Tensor, list[Tensor]]] = []
        scratch: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        everything = sum(slot.buffer.numel() for slot in slots)
        for batch in _batches(slots):
            if len(batch) < 3:
                self.single += batch
                continue
            first, buffers = batch[0].weight, torch.cat([slot.buffer.flatten() for slot in batch])
            for slot, view in zip(batch, _views(buffers, batch), strict=True):
                slot.buffer = view
            kind = first.device, first.dtype
            if kind not in scratch:
                scratch[kind] = first.new_empty(min(kernels.piece_size(first), everything))
            weights = scratch[kind][: len(buffers)]
            self.gathered.append((batch, weights, buffers, _views(weights, batch)))

    def run(
        self,
        kernel: Callable[..., None],
        arguments: Callable[[StepSize], tuple[Any, ...]],
        step_size: Callable[[Sequence[Entries]], StepSize] | None = None,
    ) -> None:
        """Call kernel(weights, buffer, *arguments(η)) until every entry has been seen."""
        unit = StepSize(1.0)
        for slot in self.single:
            eta = step_size([slot]) if step_size else unit
            self._on_tensor(kernel, slot.weight, slot.buffer, eta, arguments)
        for batch, weights, buffers, views in self.gathered:
            eta = step_size(batch) if step_size else unit
            originals = [slot.weight for slot in batch]
            torch._foreach_copy_(views, originals)
            self._on_tensor(kernel, weights, buffers, eta, arguments)
            torch._foreach_copy_(originals, views)

    def _on_tensor(
        self,
        kernel: Callable[..., None],
        w: Tensor,
        buffer: Tensor,
        eta: StepSize,
        arguments: Callable[[StepSize], tuple[Any, ...]],
    ) -> None:
        tensors = (w, buffer, *eta.moments)
        if self.fused and self.fused.works and all(t.is_contiguous() for t in tensors):
            # Flat tensors, and numbers as tensors: one graph then serves every shape and α.
            def constant(value: Any) -> Any:
                if isinstance(value, Tensor):
                    return value.to(buffer.device, buffer.dtype, non_blocking=True)
                return buffer.new_full((), value) if isinstance(value, Varying) else value

            flat = [tensor.view(-1).detach() for tensor in tensors]
            rate, *constants = (
                constant(v if isinstance(v, Tensor) else Varying(v))
                for v in (eta.rate, *eta.constants)
            )
            eta = StepSize(rate, eta.formula, tuple(flat[2:]), tuple(constants))
            self.fused(kernel, *flat[:2], *map(constant, arguments(eta)))
        else:
            for rows in kernels.row_slices(w):
                kernel(w[rows], buffer[rows], *arguments(eta.rows(rows)))


class Varying(float):
    """A kernel argument that changes from step to step, and must not be compiled in."""


def _batches(slots: Sequence[Entries]) -> list[list[Entries]]:
    """Small tensors of one device, dtype and parameter group go together, a piece's worth each."""
    filling: dict[object, tuple[list[Entries], int]] = {}
    result: list[list[Entries]] = []
    for slot in slots:
        size, limit = slot.weight.numel(), kernels.piece_size(slot.weight)
        kind = slot.weight.device, slot.weight.dtype, slot.designation.group
        batch, filled = filling.get(kind, ([], limit))
        if size > limit // 16:
            result.append([slot])
        elif size:
            if filled + size > limit:
                batch, filled = [], 0
                result.append(batch)
            batch.append(slot)
            filling[kind] = batch, filled + size
    return result


def _views(flat: Tensor, batch: Sequence[Entries]) -> list[Tensor]:
    parts = flat.split([slot.buffer.numel() for slot in batch])
    return [part.view(slot.buffer.shape) for part, slot in zip(parts, batch, strict=True)]
