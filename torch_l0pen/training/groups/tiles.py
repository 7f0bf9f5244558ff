"""Tiles, such as rows and heads: groups that span many weights, and perhaps several tensors.

Every rank holds one number for each group, since a group may lie on several ranks.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_l0pen.model.designation import Designation
from torch_l0pen.model.structures import Heads
from torch_l0pen.training.groups.bundles import Buffer, Piece, Scratch
from torch_l0pen.training.groups.entries import Groups, Latent, Variables
from torch_l0pen.training.groups.thresholds import Thresholds
from torch_l0pen.training.groups.ties import TiedGroups, UnitTies
from torch_l0pen.utils.shards import Shards, local, total
from torch_l0pen.utils.tensors import add_at_, on_host


class TiledTensor(NamedTuple):
    """A tensor in tiles of one shape. `groups` has the number of each tile's group."""

    tensor: Tensor
    designation: Designation
    tile: tuple[int, ...]
    groups: Tensor

    def cells(self, piece: Piece) -> tuple[list[int], Tensor]:
        """A shape for the piece whose odd dimensions run within one tile, and each cell's group."""
        shape, groups = [], self.groups
        for axis, (tile, start, length) in enumerate(
            zip(self.tile, piece.start, piece.shape, strict=True)
        ):
            inside = start // tile == (start + length - 1) // tile
            side = length if inside and length else math.gcd(tile, start, length)
            shape += [length // side, side]
            groups = groups.index_select(
                axis, torch.arange(start, start + length, side, device="cpu") // tile
            )
        return shape, groups.view([n if axis % 2 == 0 else 1 for axis, n in enumerate(shape)])


def tiled_tensors(designation: Designation, first: int) -> Iterator[TiledTensor]:
    """The parameter and its companions, with groups numbered from `first`."""
    weight, count = designation.parameter, designation.count
    structure: Any = designation.structure
    tile, grid = designation.tile, designation.grid
    yield TiledTensor(
        weight, designation, tile, torch.arange(first, first + count, device="cpu").view(grid)
    )
    # A companion's rows go with this weight's rows, or with its columns or heads.
    outputs, inputs = designation.axes
    axis = inputs if isinstance(structure, Heads) or structure.rows is None else outputs
    for tensor in designation.companions:
        if len(tensor) % weight.shape[axis] or grid[axis] != count:
            raise ValueError(
                f"a companion of shape {tuple(tensor.shape)} does not fit the groups of "
                f"{designation.name}"
            )
        groups = torch.arange(len(tensor) // tile[axis], device="cpu") % count + first
        shape = (tile[axis], *tensor.shape[1:])
        yield TiledTensor(tensor, designation, shape, groups.view(-1, *[1] * (tensor.ndim - 1)))


class TileBundle(Groups):
    """A bundle of tiled weights. A cell is the part of a tile that lies in one piece."""

    def __init__(self, pieces: Sequence[Piece], scratch: Scratch, tiling: Tiling) -> None:
        super().__init__(pieces, scratch, tiling.thresholds, direct=False)
        self._tiling = tiling
        shapes, groups = zip(*(tiling.drivers[p.tensor].cells(p) for p in pieces), strict=True)
        self._groups = torch.cat([part.flatten() for part in groups]).to(self.device)
        self._cells = self.spare[0].new_empty(len(self._groups))
        counts = [part.numel() for part in groups]
        self._cell_index = self.thresholds.index(
            [p.designation for p in pieces], counts, self.device
        )
        parts = self._cells.split(counts)
        self._cell_views = [part.view(grid.shape) for part, grid in zip(parts, groups, strict=True)]
        self._tile_views = list(map(Tensor.view, self.spare[1], shapes))

    def score(self, z: Tensor) -> Tensor:
        return self.by_weight(self._tiling.latest_scores)

    def ratios(self, z: Tensor) -> Tensor:
        scores = self._by_cell(self._tiling.latest_scores)
        return torch.div(self._cell_index.look_up(self.thresholds.values), scores, out=scores)

    def spread(self, shares: Tensor) -> Tensor:
        """Expand a value for each cell to one for each weight. The next `join` overwrites it."""
        self._cells.copy_(shares)
        torch._foreach_copy_(self._tile_views, self._cell_views)
        return self.spare[0]

    def by_weight(self, values: Tensor) -> Tensor:
        """For each weight, the value of its group."""
        return self.spread(self._by_cell(values))

    def _by_cell(self, values: Tensor) -> Tensor:
        return torch.index_select(values.to(self._cells), 0, self._groups, out=self._cells)

    def sum_into_(self, sums: Tensor, values: Tensor) -> None:
        """Add each weight's value to the sum of its group."""
        self.spare[0].copy_(values)
        for tiles, cells in zip(self._tile_views, self._cell_views, strict=True):
            torch.sum(tiles, list(range(1, tiles.ndim, 2)), keepdim=True, out=cells)
        add_at_(sums, self._groups.to(sums.device), self._cells.to(sums))


class Tiling(Variables):
    """All tiles of a run, as variables. A group's x is its norm.

    Its score is d times its root mean square, or with `by_norm` d times its norm.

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
        self.tensors = [
            tiled
            for pair in zip(designations, starts, strict=False)
            for tiled in tiled_tensors(*pair)
        ]
        self.drivers: dict[Tensor, TiledTensor] = {}
        for tiled in sorted(
            self.tensors, key=lambda tiled: tiled.tensor is not tiled.designation.parameter
        ):
            if tiled.tensor not in others:
                self.drivers.setdefault(tiled.tensor, tiled)
        entries = torch.zeros(sum(self.counts), dtype=torch.int64, device="cpu")
        for tiled in self.drivers.values():
            groups = tiled.groups.flatten()
            entries.index_add_(0, groups, torch.full_like(groups, math.prod(tiled.tile)))
        #: How many weights each group has.
        self.entries = entries.to(thresholds.values)
        self.lengths = on_host(self.counts).to(self.entries.device)
        self.index = thresholds.index(designations, self.counts, self.entries.device)
        #: Each group's sensitivity, and the running mean of squared slopes that it comes from.
        self.d, self.squares = torch.ones_like(self.entries), torch.zeros_like(self.entries)
        #: What turns a group's norm into its size.
        self.per_norm = torch.ones_like(self.entries) if by_norm else self.entries.rsqrt()
        #: Each group's score, as of the latest `measure_`.
        self.latest_scores = torch.ones_like(self.entries)
        self.bundles: list[TileBundle] = []
        self.ties: TiedGroups | None = None
        self.spared = torch.zeros_like(self.entries, dtype=torch.bool)

    def tie_(self, ties: UnitTies | None) -> dict[Designation, int]:
        """Adopt these ties, and return how many groups of each designation they spare."""
        self.ties = None if ties is None else self.thresholds.tied(ties)
        self.spared = self.ties.spared if self.ties else torch.zeros_like(self.spared)
        units = iter(ties.units if ties else ())
        counts = (list(itertools.islice(units, count)).count(-1) for count in self.counts)
        spared = dict(zip(self.designations, counts, strict=True))
        for tiles in self.bundles:
            tiles.idle = all(spared[p.designation] == p.designation.count for p in tiles.pieces)
        return spared

    def sums(self, values: Latent, *, skip_idle: bool = False) -> Tensor:
        parts: dict[Shards, Tensor] = {}
        for tiles in (tiles for tiles in self.bundles if not (skip_idle and tiles.idle)):
            if tiles.shards not in parts:
                parts[tiles.shards] = torch.zeros_like(self.entries)
            tiles.sum_into_(parts[tiles.shards], values(tiles))
        return total(parts.items())

    def by_unit(self, values: Tensor) -> Tensor:
        """For each group, the sum over the groups that it is tied to."""
        return self.ties.spread(self.ties.sums(values)) if self.ties else values

    def measure_(self, latent: Latent) -> None:
        """Compute the groups' scores. This must come before `scores`, and before the step."""
        squares = self.sums(lambda tiles: tiles.allowed(latent(tiles)).square(), skip_idle=True)
        scores = squares.sqrt_().mul_(self.d * self.per_norm)
        self.latest_scores = self.ties.shared(scores) if self.ties else scores

    def magnitudes(self) -> Tensor:
        return self.sums(lambda tiles: tiles.values().square()).sqrt_()

    def signs(self) -> Tensor:
        return torch.ones_like(self.entries)

    def scores(self, latent: Latent) -> Tensor:
        return self.latest_scores.clone()

    def knees(self, latent: Latent) -> Tensor:
        knees = self.index.look_up(self.thresholds.values) / (self.d * self.per_norm)
        return knees.masked_fill_(self.spared, Thresholds.LEAST)

    def alive(self) -> Tensor:
        """Which groups lay above their threshold when they were last measured."""
        return self.latest_scores > self.index.look_up(self.thresholds.values)

    def kept(self) -> Tensor:
        return self.index.sums(self.alive().to(self.entries.dtype))

    def read(self, buffer: Buffer) -> Tensor:
        return self.sums(buffer.__getitem__) / self.entries

    def write_(self, values: Tensor, buffer: Buffer) -> None:
        for tiles in self.bundles:
            buffer[tiles].copy_(tiles.by_weight(values.to(self.entries)))

    def mask_(self, zeros: Tensor, mask: Buffer) -> None:
        zeros = self.ties.spread(self.ties.gone(zeros)) if self.ties else zeros
        self.write_(zeros, mask)
        for tiled in self.tensors:
            if self.drivers.get(tiled.tensor) is not tiled:
                part = mask.parts[tiled.tensor]
                piece = Piece(
                    tiled.tensor, tiled.designation, (0,), 0, tuple(local(tiled.tensor).shape)
                )
                shape, groups = tiled.cells(piece)
                part.view(shape).masked_fill_(zeros[groups.to(zeros.device)].to(part.device), 1)

    def split(self, values: Tensor) -> Iterator[tuple[Designation, Piece | None, Tensor]]:
        for designation, part in zip(self.designations, values.split(self.counts), strict=True):
            grid = [length for length in designation.grid if length > 1]
            yield designation, None, part.view(grid or [1])
