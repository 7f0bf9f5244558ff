"""A designated parameter together with its buffer: one entry for each x of the paper.

While a weight is positive, x⁻ = 0 and y⁻ = s, and the other way round, so a single buffer holds
the y of whichever part is in use. It is stored up to a factor that the `Rule` knows. Once the
support is fixed it is 1 on the zeros and 0 elsewhere.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.penalties import soft_threshold
from torch_l0pen.structures import NM, Heads, Structure, Tiles
from torch_l0pen.training import kernels
from torch_l0pen.training.shards import Shards, distributed_like, is_distributed, local, row_split
from torch_l0pen.training.step_size import Scalar


@dataclass
class Designation:
    """What the user asked for one parameter."""

    parameter: Tensor
    name: str
    group: int
    structure: Structure = None
    companions: list[Tensor] = field(default_factory=list)
    bounds: tuple[Any, Any] = (None, None)
    sparsity: float | None = None
    nonzeros: int | None = None


class Slot(ABC):
    """Attributes:
    count: how many x there are, over all ranks.
    shards: the ranks that the buffer is split over.
    knee: τ, for `sparsity=` and `nonzeros=`.
    """

    count: int
    shards: Shards

    def __init__(self, designation: Designation, shape: tuple[int, ...]) -> None:
        self.designation, self.parameter = designation, designation.parameter
        self._plain = self.parameter.ndim > 0 and not is_distributed(self.parameter)
        weight = self.weight
        dtype = torch.promote_types(weight.dtype, torch.float32)
        if shape == weight.shape:
            self.buffer = torch.ones_like(weight, dtype=dtype)  # The weight's memory format.
        else:
            self.buffer = weight.new_ones(shape, dtype=dtype)
        self.knee = self.buffer.new_ones(())
        self._kind = weight.device, weight.dtype

    def is_in_place(self) -> bool:
        """False once the parameter has moved to another device or dtype."""
        return self._kind == (self.parameter.device, self.parameter.dtype)

    def moved(self, designation: Designation) -> Slot:
        """The slot for a parameter that may have been replaced or moved, with y carried over."""
        if designation.parameter is self.parameter and self.is_in_place():
            return self
        slot = make_slot(designation)
        if slot.buffer.shape == self.buffer.shape and not self.buffer.is_meta:
            slot.buffer.copy_(self.buffer)
            slot.knee.copy_(self.knee)
        return slot

    @property
    def weight(self) -> Tensor:
        """This rank's part of the parameter, with at least one dimension."""
        if self._plain:
            return self.parameter
        weight = local(self.parameter)
        return weight if weight.ndim else weight.view(1)

    @property
    def gradient(self) -> Tensor | None:
        gradient = self.parameter.grad
        return None if gradient is None or gradient.is_sparse else local(gradient)

    @abstractmethod
    def pieces(self) -> Iterator[tuple[Tensor, Tensor]]:
        """A fresh x, and a view of the buffer that goes with it, a piece at a time."""

    @abstractmethod
    def hold_(self) -> None:
        """Zero what is off the support."""

    def whole(self, part: Tensor) -> Tensor:
        """A tensor like the buffer, as the user and checkpoints see it."""
        return distributed_like(part.view(local(self.parameter).shape), self.parameter)

    def signed(self) -> Tensor:
        """x⁺ − x⁻."""
        return self.weight.to(self.buffer.dtype)

    def project_(self, *, signs_only: bool = False) -> None:
        """Project on the bounds, or only on those that are zero."""
        for bound, side in zip(self.designation.bounds, ("min", "max"), strict=True):
            if isinstance(bound, Tensor) and not signs_only:
                self.weight.clamp_(**{side: local(bound).to(self.weight)})
            elif bound is not None and not isinstance(bound, Tensor) and not (signs_only and bound):
                self.weight.clamp_(**{side: bound})


class Entries(Slot):
    """Each entry is its own x."""

    def __init__(self, designation: Designation) -> None:
        super().__init__(designation, tuple(local(designation.parameter).shape) or (1,))
        self.count, self.shards = self.parameter.numel(), Shards.of(self.parameter)

    def pieces(self) -> Iterator[tuple[Tensor, Tensor]]:
        weight = self.weight
        for rows in kernels.row_slices(weight):
            yield weight[rows].abs().to(self.buffer.dtype), self.buffer[rows]

    def hold_(self) -> None:
        kernels.hold_(self.weight, self.buffer)


class Patterned(Entries):
    """N:M. Each entry is its own x, and competes only within its block."""

    def __init__(self, designation: Designation, pattern: NM) -> None:
        super().__init__(designation)
        row_split(self.parameter, designation.name)
        self.pattern = pattern

    def blocks(self, tensor: Tensor) -> Tensor:
        """A view whose dimension 2 runs over a block."""
        return tensor.unflatten(1, (tensor.shape[1] // self.pattern.m, self.pattern.m))


@dataclass
class _Member:
    """A tensor that is cut into a `grid` of tiles of `height` rows, perhaps several times over."""

    tensor: Tensor
    grid: tuple[int, int]
    height: int
    first_row: int
    #: Whether this rank's rows are exactly the tiles of this rank's buffer.
    aligned: bool = True

    def view(self, part: Tensor) -> Tensor:
        """(rows, tiles across, ...)."""
        part = part[:, None] if part.ndim == 1 else part
        return part.unflatten(1, (self.grid[1], part.shape[1] // self.grid[1]))

    def tile_of_row(self, like: Tensor) -> Tensor:
        rows = torch.arange(len(local(self.tensor)), device=like.device)
        return (rows + (0 if self.aligned else self.first_row)) // self.height % self.grid[0]

    def sums(self, part: Tensor, function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        """The sum of function(part) over each tile."""
        view = self.view(part)
        by_row = like.new_empty(view.shape[:2]) if self.grid[0] > 1 else None
        sums = like.new_zeros(1, self.grid[1])
        for rows in kernels.row_slices(view):
            piece = function(view[rows].to(like.dtype)).flatten(2)
            piece = piece.sum(2) if piece.shape[2] > 1 else piece[:, :, 0]
            if by_row is None:
                sums += piece.sum(0)
            else:
                by_row[rows] = piece
        if by_row is not None and not self.aligned:
            sums = like.new_zeros(self.grid).index_add_(0, self.tile_of_row(like), by_row)
        elif by_row is not None:
            tiles = like.numel() // self.grid[1]
            repeats = len(by_row) // max(1, tiles * self.height)
            sums = by_row.view(repeats, tiles, self.height, self.grid[1]).sum((0, 2))
        return (sums if self.aligned else Shards.of(self.tensor).sum_(sums)).view(like.shape)

    def spread(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Pieces of the tensor, each with its tiles' values ready to broadcast."""
        view, values = self.view(local(self.tensor)), values.view(-1, self.grid[1])
        values, tiles = values[(..., *[None] * (view.ndim - 2))], self.tile_of_row(values)
        for rows in kernels.row_slices(view):
            yield view[rows], values if self.grid[0] == 1 else values.index_select(0, tiles[rows])


class Groups(Slot):
    """Each x is the norm of a group, which takes in the matching rows of the companions.

    The buffer is split over ranks if every group lies on one rank. Otherwise each rank holds all
    of it, and the norms are reduced.
    """

    def __init__(self, designation: Designation, structure: Tiles | Heads) -> None:
        weight, name = designation.parameter, designation.name
        height, width = structure.tile(weight.shape)
        self.grid = weight.shape[0] // height, weight.shape[1] // width
        self.count = math.prod(self.grid)
        first_row, shard_rows = row_split(weight, name)
        self.members = [_Member(weight, self.grid, height, first_row)]
        # A companion's rows go with this weight's rows, or with its columns or heads.
        by_input = isinstance(structure, Heads) or structure.rows is None
        span = weight.shape[by_input]
        for tensor in designation.companions:
            if len(tensor) % span or not (by_input or self.grid[1] == 1):
                raise ValueError(
                    f"a companion of shape {tuple(tensor.shape)} does not fit the groups of {name}"
                )
            start = row_split(tensor, name)[0]
            self.members.append(_Member(tensor, (self.count, 1), span // self.count, start))
        self.size = sum(member.tensor.numel() for member in self.members) // self.count

        layouts = {(Shards.of(member.tensor), len(member.tensor)) for member in self.members}
        split = len(layouts) == 1 and self.grid[0] > 1 and shard_rows % height == 0
        self.shards = Shards.of(weight) if split else Shards()
        for member in self.members:
            member.aligned = Shards.of(member.tensor) == self.shards
        tiles = len(local(weight)) // height if split else self.grid[0]
        super().__init__(designation, self._shape(tiles))

    def _shape(self, tiles: int) -> tuple[int, ...]:
        """A vector for rows, columns and heads, and a matrix for blocks."""
        return (tiles * self.grid[1],) if 1 in self.grid else (tiles, self.grid[1])

    def signed(self) -> Tensor:
        squares = (m.sums(local(m.tensor), torch.square, self.buffer) for m in self.members)
        return sum(squares, torch.zeros_like(self.buffer)).sqrt_()

    def mean(self, tensor: Tensor, function: Callable[[Tensor], Tensor] = torch.clone) -> Tensor:
        """The mean over each group of function(a tensor shaped like this rank's weight)."""
        sums = self.members[0].sums(tensor, function, self.buffer)
        return sums / (self.parameter.numel() // self.count)

    def pieces(self) -> Iterator[tuple[Tensor, Tensor]]:
        yield self.signed(), self.buffer

    def shrink_(self, norms: Tensor, h: Tensor, dither: Scalar) -> None:
        """Lower each group's norm by h, but not below zero."""
        share = soft_threshold(norms, h) / norms.clamp(min=torch.finfo(norms.dtype).tiny)
        for member in self.members:
            for piece, factor in member.spread(share):
                kernels.scale_(piece, factor, dither)

    def hold_(self) -> None:
        for member in self.members:
            for piece, mask in member.spread(self.buffer):
                kernels.hold_(piece, mask)

    def expand(self, values: Tensor) -> Tensor:
        """One value per group, repeated over this rank's weight."""
        parts = [v.expand(p.shape).flatten(1, 2) for p, v in self.members[0].spread(values)]
        return torch.cat(parts) if parts else values.new_zeros(self.weight.shape)

    def whole(self, part: Tensor) -> Tensor:
        if self.shards.dimensions:
            part = distributed_like(part, self.parameter, self._shape(self.grid[0]))
        return part


def make_slot(designation: Designation) -> Slot:
    structure = designation.structure
    if structure is None:
        return Entries(designation)
    if isinstance(structure, NM):
        return Patterned(designation, structure)
    return Groups(designation, structure)
