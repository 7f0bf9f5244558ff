"""The processes that compress one model together, each on its share of the batches."""

from __future__ import annotations

import atexit
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

Item = TypeVar("Item")
#: A phase shows its progress once it has taken this many seconds.
_PATIENCE = 2.0


class Ranks(NamedTuple):
    """This process's place among those that share the work, and their collective calls."""

    rank: int = 0
    world: int = 1
    shows_progress: bool = False

    @classmethod
    def find(cls, *, distributed: bool, progress: bool) -> Ranks:
        """The ranks of this run. Under `torchrun`, it starts the process group if there is none."""
        if not (distributed and dist.is_available()):
            return cls(shows_progress=progress)
        if dist.is_torchelastic_launched() and not dist.is_initialized():
            dist.init_process_group()
            atexit.register(_end_group)
        if not dist.is_initialized():
            return cls(shows_progress=progress)
        return cls(dist.get_rank(), dist.get_world_size(), progress and dist.get_rank() == 0)

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.world]

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.world > 1:
            dist.all_reduce(tensor)
        return tensor

    def of_all(self, value: Item) -> list[Item]:
        """Each rank's value."""
        values: list[Any] = [value] * self.world
        if self.world > 1:
            dist.all_gather_object(values, value)
        return values

    def of_first(self, value: Item) -> Item:
        """The first rank's value, for a decision on which all must agree."""
        return self.of_all(value)[0]

    def count(self, batches: Iterable[Any]) -> int:
        """The number of inputs in the batches of all ranks."""
        return sum(self.of_all(sum(batch.size for batch in batches)))

    def copy_first_(self, tensors: Iterable[Tensor], via: torch.device | None) -> None:
        """Give all ranks the first one's values, by way of a device that can send them."""
        for tensor in tensors if self.world > 1 else ():
            dist.broadcast(packed := tensor.detach().to(via).contiguous(), 0)
            tensor.detach().copy_(packed)

    def say(self, line: str) -> None:
        if self.shows_progress:
            print(line, file=sys.stderr)

    def progress(self, items: Iterable[Item], phase: str) -> Iterable[Item]:
        return tqdm(items, phase, leave=False, delay=_PATIENCE, disable=not self.shows_progress)


def _end_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
