"""Rows, columns, heads and blocks: groups that span many weights, and perhaps several tensors.

Every rank holds one number for each group, since a group may lie on several ranks.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_l0pen.counting.bundles import Buffer, Piece, Scratch
from torch_l0pen.counting.designation import Designation
from torch_l0pen.counting.groups import Groups, Hidden, Variables
from torch_l0pen.counting.shards import Shards, local, total
from torch_l0pen.counting.thresholds import Thresholds
from torch_l0pen.counting.ties import Plan, Ties, add_at_
from torch_l0pen.structures import Heads


class Cut(NamedTuple):
    """A tensor in tiles of one shape. `groups` has the number of each tile's group."""

    tensor: Tensor
    designation: Designation
    tile: tuple[int, ...]
    groups: Tensor

    def cells(self, piece: Piece) -> tuple[list[int], Tensor]:
        """A shape whose odd dimensions run within one tile, and the groups along the others."""
        shape, groups = [], self.groups
        for axis, (tile, start, length) in enumerate(
            zip(self.tile, piece.start, piece.shape, strict=True)
        ):
            inside = start // tile == (start + length - 1) // tile
            side = length if inside and length else math.gcd(tile, start, length)
            shape += [length // side, side]
            groups = groups.index_select(axis, torch.arange(start, start + length, side) // tile)
        return shape, groups.view([n if axis % 2 == 0 else 1 for axis, n in enumerate(shape)])


def cuts(designation: Designation, first: int) -> Iterator[Cut]:
    """The parameter and its companions, with groups numbered from `first`."""
    weight, count = designation.parameter, designation.count
    structure: Any = designation.structure
    tile, grid = designation.tile, designation.grid
    yield Cut(weight, designation, tile, torch.arange(first, first + count).view(grid))
    # A companion's rows go with this weight's rows, or with its columns or heads.
    axis = designation.axes[isinstance(structure, Heads) or structure.rows is None]
    for tensor in designation.companions:
        if len(tensor) % weight.shape[axis] or grid[axis] != count:
            raise ValueError(
                f"a companion of shape {tuple(tensor.shape)} does not fit the groups of "
                f"{designation.name}"
            )
        groups = torch.arange(len(tensor) // tile[axis]) % count + first
        shape = (tile[axis], *tensor.shape[1:])
        yield Cut(tensor, designation, shape, groups.view(-1, *[1] * (tensor.ndim - 1)))


class Tiles(Groups):
    """A bundle of tiled weights. A cell is the part of a tile that lies in one piece."""

    def __init__(self, pieces: Sequence[Piece], scratch: Scratch, tiling: Tiling) -> None:
        super().__init__(pieces, scratch, tiling.thresholds, direct=False)
        self._tiling = tiling
        shapes, groups = zip(*(tiling.drivers[p.tensor].cells(p) for p in pieces), strict=True)
        self._groups = torch.cat([part.flatten() for part in groups]).to(self.device)
        self._cells = self.spare[0].new_empty(len(self._groups))
        parts = self._cells.split([part.numel() for part in groups])
        self._cell_views = [part.view(own.shape) for part, own in zip(parts, groups, strict=True)]
        self._tile_views = list(map(Tensor.view, self.spare[1], shapes))

    def sizes(self, z: Tensor) -> Tensor:
        return self.spread(self._tiling.sizes)

    def spread(self, values: Tensor) -> Tensor:
        """For each weight, the value of its group. The next `join` overwrites it."""
        torch.index_select(values.to(self._cells), 0, self._groups, out=self._cells)
        torch._foreach_copy_(self._tile_views, self._cell_views)
        return self.spare[0]

    def sum_into_(self, sums: Tensor, values: Tensor) -> None:
        """Add each weight's value to the sum of its group."""
        self.spare[0].copy_(values)
        for tiles, cells in zip(self._tile_views, self._cell_views, strict=True):
            torch.sum(tiles, list(range(1, tiles.ndim, 2)), keepdim=True, out=cells)
        add_at_(sums, self._groups.to(sums.device), self._cells.to(sums))


class Tiling(Variables):
    """All tiles of a run. A group's x is its norm, and its size is d times its root mean square,
    or `by_norm` its norm.

    A tensor is shrunk with one set of groups only, its driver: its own, if it is designated. If
    it is a companion of others too, it loses their rows when the support is fixed.
    """

    def __init__(
        self,
        designations: Sequence[Designation],
        others: set[Tensor],
        thresholds: Thresholds,
        *,
        by_norm: bool,
    ) -> None:
        self.designations, self.thresholds, self.shards = list(designations), thresholds, Shards()
        self.counts = [designation.count for designation in designations]
        starts = itertools.accumulate([0, *self.counts])
        self.cuts = [cut for pair in zip(designations, starts, strict=False) for cut in cuts(*pair)]
        self.drivers: dict[Tensor, Cut] = {}
        for cut in sorted(self.cuts, key=lambda cut: cut.tensor is not cut.designation.parameter):
            if cut.tensor not in others:
                self.drivers.setdefault(cut.tensor, cut)
        entries = torch.zeros(sum(self.counts), dtype=torch.int64)
        for cut in self.drivers.values():
            groups = cut.groups.flatten()
            entries.index_add_(0, groups, torch.full_like(groups, math.prod(cut.tile)))
        #: How many weights each group has.
        self.entries = entries.to(thresholds.values)
        self.lengths = torch.tensor(self.counts).to(self.entries.device)
        self.owners = thresholds.owners(designations, self.counts, self.entries.device)
        #: Each group's sensitivity, and the running mean of squared gradients that it comes from.
        self.d, self.squares = torch.ones_like(self.entries), torch.zeros_like(self.entries)
        self._per_norm = torch.ones_like(self.entries) if by_norm else self.entries.rsqrt()
        #: As of the latest `measure_`.
        self.sizes = torch.ones_like(self.entries)
        self.bundles: list[Tiles] = []
        self.ties: Ties | None = None

    def tie_(self, plan: Plan | None) -> dict[Designation, int]:
        """Follow the plan. Return how many groups of each designation it spares."""
        self.ties = None if plan is None else self.thresholds.tied(plan)
        units = iter(plan.units if plan else ())
        counts = (list(itertools.islice(units, count)).count(-1) for count in self.counts)
        spared = dict(zip(self.designations, counts, strict=True))
        for tiles in self.bundles:
            tiles.idle = all(spared[p.designation] == p.designation.count for p in tiles.pieces)
        return spared

    def sums(self, values: Hidden, *, skip_idle: bool = False) -> Tensor:
        parts: dict[Shards, Tensor] = {}
        for tiles in (tiles for tiles in self.bundles if not (skip_idle and tiles.idle)):
            if tiles.shards not in parts:
                parts[tiles.shards] = torch.zeros_like(self.entries)
            tiles.sum_into_(parts[tiles.shards], values(tiles))
        return total(parts.items())

    def measure_(self, hidden: Hidden) -> None:
        """Must come before `scores`, and before the step."""
        squares = self.sums(lambda tiles: tiles.allowed(hidden(tiles)).square(), skip_idle=True)
        sizes = squares.sqrt_().mul_(self.d * self._per_norm)
        self.sizes = self.ties.shared(sizes) if self.ties else sizes

    def magnitudes(self) -> Tensor:
        return self.sums(lambda tiles: tiles.values().square()).sqrt_()

    def scores(self, hidden: Hidden) -> Tensor:
        return self.sizes.clone()

    def taus(self, hidden: Hidden) -> Tensor:
        return self.owners.look_up(self.thresholds.values) / (self.d * self._per_norm)

    def kept(self) -> Tensor:
        above = self.sizes > self.owners.look_up(self.thresholds.values)
        return self.owners.sums(above.to(self.sizes.dtype))

    def read(self, buffer: Buffer) -> Tensor:
        return self.sums(buffer.__getitem__) / self.entries

    def write_(self, values: Tensor, buffer: Buffer) -> None:
        for tiles in self.bundles:
            buffer[tiles].copy_(tiles.spread(values.to(self.entries)))

    def mask_(self, zeros: Tensor, mask: Buffer) -> None:
        zeros = self.ties.spread(self.ties.gone(zeros)) if self.ties else zeros
        self.write_(zeros, mask)
        for cut in self.cuts:
            if self.drivers.get(cut.tensor) is not cut:
                part = mask.parts[cut.tensor]
                piece = Piece(cut.tensor, cut.designation, (0,), 0, tuple(local(cut.tensor).shape))
                shape, groups = cut.cells(piece)
                part.view(shape).masked_fill_(zeros[groups.to(zeros.device)].to(part.device), 1)

    def split(self, values: Tensor) -> Iterator[tuple[Designation, Piece | None, Tensor]]:
        for designation, part in zip(self.designations, values.split(self.counts), strict=True):
            grid = [length for length in designation.grid if length > 1]
            yield designation, None, part.view(grid or [1])
