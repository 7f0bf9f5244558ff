"""Storage: weights of any number and size, cut and joined into bundles of about equal size.

One operation then serves many small tensors, and no temporary is larger than a bundle.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.model.designation import Designation
from torch_l0pen.utils.shards import Shards, corner, local

#: Entries in a bundle. On a CPU the temporaries then stay in the cache.
CPU_BUNDLE, DEVICE_BUNDLE = 1 << 18, 1 << 24
#: A compiled step takes one call for a tensor and makes no temporaries. So only tensors up to the
#: first size share a bundle, and slices have at least the second.
_COMPILED_SMALL, _COMPILED_SLICE = 1 << 16, 1 << 21
#: Long slices hold a multiple of this many rows, so that they seldom divide a tile.
_WHOLE_ROWS = 32


@dataclass(eq=False)
class Piece:
    """A slice of this rank's part of a designated parameter, or of one of its companions."""

    tensor: Tensor
    designation: Designation
    #: The dimensions in the order of storage. The slice runs along the first.
    order: tuple[int, ...]
    first: int
    shape: tuple[int, ...]

    def of(self, tensor: Tensor) -> Tensor:
        """The same slice of a tensor that is shaped and sharded like this one."""
        if self._is_all and type(tensor) in (Tensor, torch.nn.Parameter):
            return tensor
        part, axis = local(tensor), self.order[0]
        return part if part.shape == self.shape else part.narrow(axis, self.first, self.shape[axis])

    @cached_property
    def _is_all(self) -> bool:
        return self.shape == self.tensor.shape

    @property
    def side(self) -> int:
        """1 if a bound keeps the piece nonnegative, −1 if nonpositive, and else 0."""
        bounds = self.designation.bounds if self.tensor is self.designation.parameter else ()
        zero = [not isinstance(bound, Tensor) and bound == 0 for bound in bounds]
        if not any(zero):
            return 0
        return 1 if zero[0] else -1

    @cached_property
    def start(self) -> tuple[int, ...]:
        """The index of the piece's first entry in the whole tensor."""
        places = list(corner(self.tensor))
        places[self.order[0]] += self.first
        return tuple(places)

    def of_whole(self, tensor: Tensor) -> Tensor:
        """The same slice of an unsharded tensor that broadcasts to the whole of this one."""
        for axis, (start, length) in enumerate(zip(self.start, self.shape, strict=True)):
            if tensor.shape[axis] > 1:
                tensor = tensor.narrow(axis, start if length else 0, length)
        return tensor

    def laid_over(self, flat: Tensor) -> Tensor:
        stored = flat.view([self.shape[axis] for axis in self.order])
        return stored.permute([self.order.index(axis) for axis in range(len(self.order))])


def bundled(tensors: Sequence[Piece], *, compiled: bool) -> Iterator[list[Piece]]:
    """Group small tensors, and slice large ones, into bundles of about equal size."""
    size = CPU_BUNDLE if tensors[0].tensor.is_cpu else DEVICE_BUNDLE
    small, sliced = (_COMPILED_SMALL, max(size, _COMPILED_SLICE)) if compiled else (size // 2, size)
    waiting: list[Piece] = []
    filled = 0
    for whole in tensors:
        entries = math.prod(whole.shape)
        if entries > small:
            yield from ([piece] for piece in _slices(whole, math.ceil(entries / sliced)))
            continue
        if filled + entries > size:
            yield waiting
            waiting, filled = [], 0
        waiting.append(whole)
        filled += entries
    if waiting:
        yield waiting


def _slices(whole: Piece, count: int) -> Iterator[Piece]:
    axis = whole.order[0]
    rows = whole.shape[axis]
    length = math.ceil(rows / count)
    if length >= 2 * _WHOLE_ROWS:
        length = math.ceil(length / _WHOLE_ROWS) * _WHOLE_ROWS
    for first in range(0, rows, length):
        shape = (*whole.shape[:axis], min(length, rows - first), *whole.shape[axis + 1 :])
        yield replace(whole, first=first, shape=shape)


class Scratch(dict[Any, Tensor]):
    """Memory that all bundles use in turn."""

    def take(self, purpose: str, size: int, like: Tensor, dtype: torch.dtype) -> Tensor:
        key = purpose, like.device, dtype
        if key not in self or len(self[key]) < size:
            self[key] = like.new_empty(size + size // 4, dtype=dtype)
        return self[key][:size]


class Bundle:
    """Pieces of one device, dtype and sharding, seen as one tensor.

    That tensor is flat, and a copy unless the weights already lie so. A `direct` bundle is one
    piece, in its own shape and used where it lies.
    """

    def __init__(self, pieces: Sequence[Piece], scratch: Scratch, *, direct: bool = False) -> None:
        self.pieces, self._scratch, self.direct = pieces, scratch, direct
        self.lengths = [math.prod(piece.shape) for piece in pieces]
        self.shards, like = Shards.of(pieces[0].tensor), local(pieces[0].tensor)
        self.device, self.dtype = like.device, torch.promote_types(like.dtype, torch.float32)

    def views(self, joined: Tensor) -> list[Tensor]:
        """The pieces within a tensor that is laid out as this bundle is."""
        if self.direct:
            return [joined]
        return list(map(Piece.laid_over, self.pieces, joined.split(self.lengths)))

    def _borrow(self, purpose: str, dtype: torch.dtype) -> tuple[Tensor, list[Tensor]]:
        flat = self._scratch.take(purpose, sum(self.lengths), local(self.pieces[0].tensor), dtype)
        return flat, self.views(flat)

    @cached_property
    def _gathered(self) -> tuple[Tensor, list[Tensor]]:
        return self._borrow("weights", self.pieces[0].tensor.dtype)

    @cached_property
    def spare(self) -> tuple[Tensor, list[Tensor]]:
        """A flat tensor and its views, which the next `join` overwrites."""
        return self._borrow("spare", self.dtype)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Join one tensor for each piece, with broadcasting, into the bundle's layout.

        The result is the only part itself, or scratch memory that the next `join` overwrites.
        """
        if self.direct:
            return parts[0]
        torch._foreach_copy_(self.spare[1], list(parts))
        return self.spare[0]

    def _in_place(self) -> Tensor | None:
        """The weights, if no copy is needed to see them as one tensor."""
        if self.pieces[1:]:
            return None
        [piece] = self.pieces
        part = piece.of(piece.tensor)
        if self.direct:
            return part
        stored = part.permute(piece.order)
        return stored.view(-1) if stored.is_contiguous() else None

    def weights(self) -> Tensor:
        if (found := self._in_place()) is not None:
            return found
        torch._foreach_copy_(self._gathered[1], [piece.of(piece.tensor) for piece in self.pieces])
        return self._gathered[0]

    def values(self) -> Tensor:
        """The weights in float32 or better, for reading."""
        return self.weights().to(self.dtype)

    def write_back_(self) -> None:
        """Store the changes made to the result of `weights`."""
        if not self.direct and self._in_place() is None:
            torch._foreach_copy_([p.of(p.tensor) for p in self.pieces], self._gathered[1])


class Buffer:
    """One number for each weight of some bundles, in float32 or better."""

    def __init__(self, bundles: Sequence[Bundle], value: float) -> None:
        self._joined: dict[Bundle, Tensor] = {}
        #: By parameter: this rank's part.
        self.parts: dict[Tensor, Tensor] = {}
        for bundle in bundles:
            pieces = bundle.pieces
            whole = local(pieces[0].tensor)
            if pieces[1:]:  # Only whole tensors share a bundle.
                joined = whole.new_full((sum(bundle.lengths),), value, dtype=bundle.dtype)
                self.parts.update(
                    zip((p.tensor for p in pieces), bundle.views(joined), strict=True)
                )
            else:
                [piece] = pieces
                if piece.tensor not in self.parts:
                    flat = whole.new_full((whole.numel(),), value, dtype=bundle.dtype)
                    self.parts[piece.tensor] = replace(piece, shape=whole.shape).laid_over(flat)
                joined = piece.of(self.parts[piece.tensor])
                joined = joined if bundle.direct else joined.permute(piece.order).view(-1)
            self._joined[bundle] = joined

    def __getitem__(self, bundle: Bundle) -> Tensor:
        return self._joined[bundle]
