"""What the wrapper needs to know about DTensors. A plain tensor is a single shard."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def is_distributed(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Tensor) -> Tensor:
    """This rank's part. It shares memory with the tensor."""
    return tensor._local_tensor if is_distributed(tensor) else tensor  # type: ignore[attr-defined]


def has_values(tensor: Tensor) -> bool:
    """False for fake and meta tensors, which cannot be read."""
    return not (isinstance(local(tensor), FakeTensor) or tensor.is_meta)


def distributed_like(part: Tensor, like: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    """The tensor, sharded as `like` is, of which this rank holds `part`."""
    if not is_distributed(like):
        return part
    whole = torch.empty(like.shape if shape is None else shape, device="meta")
    return type(like).from_local(
        part, like.device_mesh, like.placements, shape=whole.shape, stride=whole.stride()
    )


@dataclass(frozen=True)
class Shards:
    """The mesh dimensions along which ranks hold different parts of a tensor."""

    mesh: Any = None
    dimensions: tuple[int, ...] = ()

    @classmethod
    def of(cls, tensor: Any) -> Shards:
        if not is_distributed(tensor):
            return cls()
        split = tuple(d for d, place in enumerate(tensor.placements) if not place.is_replicate())
        return cls(tensor.device_mesh, split) if split else cls()

    def sum_(self, tensor: Tensor) -> Tensor:
        for dimension in self.dimensions:
            torch.distributed.all_reduce(tensor, group=self.mesh.get_group(dimension))
        return tensor

    def before_and_total(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of a count over the ranks before this one, and over all."""
        position, ranks = 0, 1
        for dimension in self.dimensions:
            size = self.mesh.size(dimension)
            position, ranks = position * size + self.mesh.get_local_rank(dimension), ranks * size
        counts = self.sum_(count * (torch.arange(ranks, device=count.device) == position))
        return counts[:position].sum(), counts.sum()


def total(parts: Iterable[tuple[Shards, Tensor]]) -> Tensor:
    """Sum tensors of one shape over ranks, with one reduction for each kind of sharding."""
    sums: dict[Shards, Tensor] = {}
    for shards, part in parts:
        known = sums.get(shards)
        sums[shards] = part.clone() if known is None else known.add_(part.to(known.device))
    first, *others = (shards.sum_(part) for shards, part in sums.items())
    return sum((other.to(first.device) for other in others), first)


def row_split(tensor: Any, name: str) -> tuple[int, int]:
    """This rank's first row, and the rows that a full shard holds."""
    shards = Shards.of(tensor)
    if not shards.dimensions:
        return 0, tensor.shape[0]
    dimension, *more = shards.dimensions
    if more or not tensor.placements[dimension].is_shard(0):
        raise ValueError(
            f"{name} has a structure, so it may be sharded by rows only, as FSDP2 does"
        )
    rows = -(-tensor.shape[0] // shards.mesh.size(dimension))
    return rows * shards.mesh.get_local_rank(dimension), rows
