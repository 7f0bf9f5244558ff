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
    """This rank's part, with at least one dimension. It shares memory with the tensor."""
    part = tensor._local_tensor if is_distributed(tensor) else tensor  # type: ignore[attr-defined]
    return part if part.ndim else part.view(1)


def has_values(tensor: Tensor) -> bool:
    """False for fake and meta tensors, which cannot be read."""
    return not (isinstance(local(tensor), FakeTensor) or tensor.is_meta)


def whole(part: Tensor, like: Any) -> Tensor:
    """The inverse of `local`: the tensor, shaped and sharded as `like` is, that has this part."""
    part = part if like.ndim else part[0]
    if not is_distributed(like):
        return part
    strides = torch.empty(like.shape, device="meta").stride()
    return type(like).from_local(
        part, like.device_mesh, like.placements, shape=like.shape, stride=strides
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
        """The sum of a vector over the ranks before this one, and over all."""
        position, ranks = 0, 1
        for dimension in self.dimensions:
            size = self.mesh.size(dimension)
            position, ranks = position * size + self.mesh.get_local_rank(dimension), ranks * size
        counts = self.sum_(count * (torch.arange(ranks, device=count.device) == position)[:, None])
        return counts[:position].sum(0), counts.sum(0)


class Sums(dict[Shards, Tensor]):
    """This rank's running sum for each kind of sharding. Keeping the parts instead would pin
    the freed temporaries that lie between them."""

    def add_(self, shards: Shards, part: Tensor) -> None:
        known = self.get(shards)
        self[shards] = part.clone() if known is None else known.add_(part.to(known.device))


def total(parts: Iterable[tuple[Shards, Tensor]]) -> Tensor:
    """Sum tensors of one shape over ranks, with one reduction for each kind of sharding."""
    sums = Sums()
    for shards, part in parts:
        sums.add_(shards, part)
    first, *others = (shards.sum_(part) for shards, part in sums.items())
    return sum((other.to(first.device) for other in others), first)


def corner(tensor: Any) -> tuple[int, ...]:
    """Where this rank's part starts in the whole tensor."""
    if not is_distributed(tensor):
        return (0,) * max(tensor.ndim, 1)
    from torch.distributed.tensor._utils import compute_local_shape_and_global_offset as locate

    return locate(tensor.shape, tensor.device_mesh, tensor.placements)[1] or (0,)


def gradient(parameter: Any) -> Tensor | None:
    """The parameter's dense gradient, placed as the parameter is: partial sums are completed."""
    found = parameter.grad
    if found is None or found.is_sparse:
        return None
    if is_distributed(found) and found.placements != parameter.placements:
        return found.redistribute(placements=parameter.placements)
    return found
