"""From designations to the bundles and variables of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torch_l0pen.budgets.ranking import Scores, Source
from torch_l0pen.model.designation import Designation
from torch_l0pen.options import Options
from torch_l0pen.training.groups import bundles
from torch_l0pen.training.groups.entries import (
    Entries,
    Groups,
    Latent,
    Patterns,
    Variables,
    whole_piece,
)
from torch_l0pen.training.groups.thresholds import Thresholds
from torch_l0pen.training.groups.ties import UnitTies
from torch_l0pen.training.groups.tiles import TileBundle, Tiling
from torch_l0pen.utils.shards import Shards, local

#: A mean over fewer gradients than this says more about convergence than about importance.
_FEWEST = 8


class Layout:
    """Each weight is in one of `bundles`, and each x in one of `variables`.

    Args:
        by_param_group: keep parameter groups apart, so that a bundle has one learning rate.
    """

    def __init__(
        self,
        designations: Sequence[Designation],
        options: Options,
        make_thresholds: Callable[..., Thresholds],
        *,
        by_param_group: bool,
    ) -> None:
        self.designations, target = designations, options.target
        double = any(d.parameter.dtype == torch.float64 for d in designations)
        first = local(designations[0].parameter)
        like = first.new_empty((), dtype=torch.float64 if double else torch.float32)
        self.thresholds = make_thresholds(target, designations, like)

        def bundled(tensors: dict[Tensor, Designation]) -> Iterator[list[bundles.Piece]]:
            for alike in _alike(tensors, by_param_group):
                yield from bundles.bundled(alike, compiled=options.compile)

        single = {d.parameter: d for d in designations if not d.tiled}
        weighed = options.sensitivity and self.thresholds.budgets
        self.factors = {d: _uniform(weight) for weight, d in single.items() if weighed}
        scratch = bundles.Scratch()
        self.entries: list[Entries] = []
        for pieces in bundled(single):
            kind = Patterns if pieces[0].designation.pattern else Entries
            self.entries.append(kind(pieces, scratch, self.thresholds, self.factors))
        self.variables: list[Variables] = [*self.entries]
        self.tiling: Tiling | None = None
        if tiled := [d for d in designations if d.tiled]:
            tiling = Tiling(tiled, set(single), self.thresholds, by_norm=target.by_norm)
            driven = {tensor: driver.designation for tensor, driver in tiling.drivers.items()}
            tiling.bundles = [TileBundle(pieces, scratch, tiling) for pieces in bundled(driven)]
            self.variables.append(tiling)
            self.tiling = tiling
        self.bundles: list[Groups] = [b for variables in self.variables for b in variables.bundles]

    def tie_(self, ties: UnitTies | None) -> None:
        if self.tiling:
            spared = self.tiling.tie_(ties)
            for budget in self.thresholds.budgets:
                budget.spared = sum(spared.get(member, 0) for member in budget.members)

    def scores(self, latent: Latent) -> Source:
        """Measure the tiles, and return a function that yields the scores of all x on each call."""
        if self.tiling:
            self.tiling.measure_(latent)

        def source() -> Iterator[Scores]:
            for variables in self.variables:
                yield Scores(variables.scores(latent).flatten(), variables.index, variables.shards)

        return source

    def vectors(self) -> dict[str, Tensor]:
        """The small tensors that a later step depends on, by the names that checkpoints use."""
        thresholds, tiling = self.thresholds, self.tiling
        found = {"thresholds": thresholds.values}
        if thresholds.budgets:
            found["shared"], found["ceilings"] = thresholds.shared, thresholds.ceilings
            found["steering"] = thresholds.steering.state
        if tiling:
            found["group_d"], found["group_squares"] = tiling.d, tiling.squares
        if tiling and thresholds.priced:
            found["group_sizes"] = tiling.latest_scores
        for index, (rows, columns) in enumerate(self.factors.values()):
            found[f"rows_{index}"], found[f"columns_{index}"] = rows, columns
        return found


def _uniform(parameter: Tensor) -> tuple[Tensor, Tensor]:
    """d = 1, as a factor for each row of the whole parameter and one for each column."""
    height, *rest = parameter.shape or (1,)
    rows = height if math.prod(rest) >= _FEWEST else 1
    columns = rest if height >= _FEWEST else [1] * len(rest)
    part = local(parameter)
    ones = part.new_ones((), dtype=torch.promote_types(part.dtype, torch.float32))
    return ones.new_ones(rows, *[1] * len(rest)), ones.new_ones(1, *columns)


def _alike(tensors: dict[Tensor, Designation], by_param_group: bool) -> list[list[bundles.Piece]]:
    """The sets of tensors that may share a bundle."""
    found: dict[object, list[bundles.Piece]] = {}
    for tensor, designation in tensors.items():
        piece = whole_piece(tensor, designation)
        kind = tensor.device, tensor.dtype, Shards.of(tensor), designation.pattern, piece.side
        param_group = designation.param_group if by_param_group else None
        found.setdefault((kind, param_group), []).append(piece)
    return list(found.values())
