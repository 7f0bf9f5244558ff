"""A budget of nonzeros that some parameters share: placing its knee, and meeting it exactly."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from torch import Tensor

from torch_l0pen.training import ranking
from torch_l0pen.training.kernels import row_slices
from torch_l0pen.training.sensitivity import FLOOR, Sensitivity
from torch_l0pen.training.shards import Shards, total
from torch_l0pen.training.slots import Groups, Patterned, Slot

Scope = Literal["global", "layer", "group"]


@dataclass
class Pool:
    """Keep `keep` of the slots' x, and at least `floors[i]` of slot i."""

    slots: list[Slot]
    keep: int
    floors: list[int]

    @cached_property
    def count(self) -> int:
        return sum(slot.count for slot in self.slots)

    @cached_property
    def stride(self) -> int:
        """One x in this many is sampled. It shares no factor with any row's length."""
        stride = min(min(self.keep, self.count - self.keep) // 256, math.isqrt(self.count) // 16)
        stride = min([stride, *(floor // 16 for floor in self.floors if floor)])
        widths = {math.prod(slot.buffer.shape[1:]) for slot in self.slots}
        while stride > 1 and any(math.gcd(stride, width) > 1 for width in widths):
            stride -= 1
        return max(stride, 1)

    def cutoffs(self, sensitivities: Sequence[Sensitivity], turn: int) -> list[Tensor]:
        """For each slot, about the smallest d·x that the budget would keep."""

        def parts() -> Iterator[tuple[Shards, Tensor]]:
            for position, (slot, d) in enumerate(zip(self.slots, sensitivities, strict=True)):
                samples = _sample(slot, d, (turn + 7 * position) % self.stride, self.stride)
                yield slot.shards, ranking.coarse_histogram(samples, slot.buffer.device)

        if not any(self.floors):
            return [ranking.estimate([total(parts())], self.keep / self.stride)] * len(self.slots)
        histograms = [total([part]).to(self.slots[0].buffer.device) for part in parts()]
        floors = [floor / self.stride for floor in self.floors]
        shared = ranking.estimate(histograms, self.keep / self.stride + 0.5, floors)
        return [
            shared.minimum(ranking.estimate([histogram], floor)) if floor else shared
            for histogram, floor in zip(histograms, floors, strict=True)
        ]

    def mark_kept_(self) -> None:
        """The buffers hold scores. Set those that the budget keeps to +∞."""
        for slot, floor in zip(self.slots, self.floors, strict=True):
            ranking.mark_largest_([slot], floor)
        ranking.mark_largest_(self.slots, self.keep)


def _sample(slot: Slot, d: Sensitivity, start: int, stride: int) -> Iterator[Tensor]:
    if isinstance(slot, Groups):
        yield (slot.signed() / math.sqrt(slot.size) * d.rows.clamp(min=FLOOR)).view(-1)[
            start::stride
        ]
        return
    weight, width = slot.weight, d.columns.numel()
    for rows in row_slices(weight):
        taken = slice((start - rows.start * width) % stride, None, stride)
        scale = (d.rows[rows] * d.columns).reshape(-1)[taken].clamp(min=FLOOR)
        yield scale.mul_(weight[rows].reshape(-1)[taken]).abs_()


def make_pools(
    slots: Sequence[Slot],
    sparsity: float | None,
    nonzeros: int | None,
    scope: Scope,
    floor: float,
) -> list[Pool]:
    """Share the slots out. N:M slots have a budget of their own, and join no pool."""
    members: dict[object, list[Slot]] = {}
    for slot in slots:
        own = slot.designation
        if isinstance(slot, Patterned):
            continue
        apart = scope == "group" or (own.sparsity, own.nonzeros) != (None, None)
        key = slot if scope == "layer" else own.group if apart else None
        members.setdefault(key, []).append(slot)

    pools = []
    for pooled in members.values():
        own, count = pooled[0].designation, sum(slot.count for slot in pooled)
        share, keep = own.sparsity, own.nonzeros
        if (share, keep) == (None, None):
            share, keep = sparsity, nonzeros
        if share is not None:
            keep = round(count * (1 - share))
        where = own.name if len(pooled) == 1 else f"{own.name} and {len(pooled) - 1} more"
        if keep is None:
            raise ValueError(f"{where}: no target applies; pass sparsity= or nonzeros=")
        if keep > count:
            raise ValueError(f"nonzeros is {keep}, but there are only {count} in {where}")
        floors = [
            math.ceil(floor * slot.count) if floor < 1 else min(int(floor), slot.count)
            for slot in pooled
        ]
        if sum(floors) > keep:
            raise ValueError(
                f"min_per_layer reserves {sum(floors)} nonzeros in {where}; the budget is {keep}"
            )
        pools.append(Pool(pooled, int(keep), floors))
    return pools
