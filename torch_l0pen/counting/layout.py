"""From designations to the bundles and variables of a run."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_l0pen.counting import bundles
from torch_l0pen.counting.designation import Designation
from torch_l0pen.counting.groups import Entries, Groups, Hidden, Patterns, Variables, whole_piece
from torch_l0pen.counting.ranking import Scores, Source
from torch_l0pen.counting.shards import Shards, local
from torch_l0pen.counting.spending import CostThresholds
from torch_l0pen.counting.thresholds import Pool, Thresholds, make_pools
from torch_l0pen.counting.ties import Plan
from torch_l0pen.counting.tiles import Tiles, Tiling
from torch_l0pen.options import Options

#: A mean over fewer gradients than this says more about convergence than about importance.
_FEWEST = 8


class Layout:
    """Each weight is in one of `bundles`, and each x in one of `variables`."""

    def __init__(self, designations: Sequence[Designation], options: Options) -> None:
        self.designations = designations
        budgeted = options.rho is None and not options.hold
        double = any(d.parameter.dtype == torch.float64 for d in designations)
        first = local(designations[0].parameter)
        like = first.new_empty((), dtype=torch.float64 if double else torch.float32)
        self.thresholds: Thresholds
        if options.cost:
            count = sum(own.count for own in designations)
            pool = Pool(list(designations), count, count, [0] * len(designations))
            self.thresholds = CostThresholds(pool, like, options.share)
        else:
            self.thresholds = Thresholds(
                make_pools(designations, options) if budgeted else [], like
            )

        plain = [d for d in designations if not d.tiled]
        weighed = budgeted and options.sensitivity
        self.factors = {d: _uniform(d.parameter) for d in plain if weighed}
        #: One, or none if nothing is tiled.
        self.tilings: list[Tiling] = []
        if tiled := [d for d in designations if d.tiled]:
            others = {d.parameter for d in plain}
            by_norm = bool(options.cost) or not budgeted
            self.tilings.append(Tiling(tiled, others, self.thresholds, by_norm=by_norm))

        scratch = bundles.Scratch()
        self.entries: list[Entries] = [
            (Patterns if pieces[0].designation.pattern else Entries)(
                pieces, scratch, self.thresholds, self.factors
            )
            for pieces in _bundled({d.parameter: d for d in plain}, options)
        ]
        for tiling in self.tilings:
            driven = {tensor: cut.designation for tensor, cut in tiling.drivers.items()}
            tiling.bundles = [Tiles(p, scratch, tiling) for p in _bundled(driven, options)]
        self.variables: list[Variables] = [*self.entries, *self.tilings]
        self.bundles: list[Groups] = [groups for own in self.variables for groups in own.bundles]

    def tie_(self, plan: Plan | None) -> None:
        for tiling in self.tilings:
            spared = tiling.tie_(plan)
            for pool in self.thresholds.pools:
                pool.spared = sum(spared.get(member, 0) for member in pool.members)

    def scores(self, hidden: Hidden) -> Source:
        """Measure the tiles. The result goes through the scores of all x, as often as asked."""
        for tiling in self.tilings:
            tiling.measure_(hidden)

        def source() -> Iterator[Scores]:
            for own in self.variables:
                yield Scores(own.scores(hidden).flatten(), own.owners, own.shards)

        return source

    def vectors(self) -> dict[str, Tensor]:
        """Its small tensors that a later step depends on, by name."""
        own = self.thresholds
        found = {"thresholds": own.values}
        if own.pools:
            found |= {"shared": own.shared, "ceilings": own.ceilings, "steering": own.steering}
        for tiling in self.tilings:
            found |= {"group_d": tiling.d, "group_squares": tiling.squares}
            found |= {"group_sizes": tiling.sizes} if isinstance(own, CostThresholds) else {}
        for index, (rows, columns) in enumerate(self.factors.values()):
            found |= {f"rows_{index}": rows, f"columns_{index}": columns}
        return found


def _uniform(parameter: Tensor) -> tuple[Tensor, Tensor]:
    """d = 1, as a factor for each row of the whole parameter and one for each column."""
    height, *rest = parameter.shape or (1,)
    rows = height if math.prod(rest) >= _FEWEST else 1
    columns = rest if height >= _FEWEST else [1] * len(rest)
    part = local(parameter)
    ones = part.new_ones((), dtype=torch.promote_types(part.dtype, torch.float32))
    return ones.new_ones(rows, *[1] * len(rest)), ones.new_ones(1, *columns)


def _bundled(tensors: dict[Tensor, Designation], options: Options) -> Iterator[list[bundles.Piece]]:
    """Only alike tensors share a bundle. With `rho=` they must share a step size too."""
    families: dict[object, list[bundles.Piece]] = {}
    for tensor, own in tensors.items():
        piece = whole_piece(tensor, own)
        kind = tensor.device, tensor.dtype, Shards.of(tensor), own.pattern, piece.side
        families.setdefault((kind, options.rho and own.group), []).append(piece)
    for pieces in families.values():
        yield from bundles.bundled(pieces, compiled=options.compile)
