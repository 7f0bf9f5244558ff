"""How far the inner optimizer moves a weight in one step, whichever optimizer it is."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_l0pen.training.shards import Shards, total
from torch_l0pen.training.slots import Slot

_TENSORS = 4
_ENTRIES = 256


class Probe:
    """Watches a few entries of a few tensors."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.watched: list[tuple[Slot, Tensor]] = []
        for slot in slots[:: -(-len(slots) // _TENSORS)]:
            size = slot.weight.numel()
            # A large prime step spreads the entries over all rows and columns.
            index = torch.arange(min(size, _ENTRIES), device=slot.buffer.device) * 2147483647
            self.watched.append((slot, index % max(size, 1)))
        self.before: list[Tensor] = []

    def record(self) -> None:
        self.before = [slot.weight.take(index) for slot, index in self.watched]

    def movement(self) -> Tensor:
        """The root mean square of the change since `record`, over the entries that changed."""
        sums = []
        for (slot, index), before in zip(self.watched, self.before, strict=True):
            change = (slot.weight.take(index) - before).float()
            pair = torch.stack([change.square().sum(), change.count_nonzero()])
            sums.append((Shards.of(slot.parameter), pair))
        squares, count = total(sums)
        return (squares / count.clamp(min=1)).sqrt()
