"""`flops=` and `size=`: choose widths by one common price, cut, and refit."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.budgets.targets import Cost
from torch_l0pen.budgets.widths import CostOf, Limits, choose_widths
from torch_l0pen.compression.curves import Curve, curves
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.timeline import Timeline
from torch_l0pen.model.calls import Call
from torch_l0pen.units.cutting import cut
from torch_l0pen.units.graph import Family, Units, layer_of
from torch_l0pen.utils.tensors import on_host

#: A unit's price depends on the widths next to it, so widths and prices are found in turns.
_PRICINGS = 4


class Narrowing:
    """Building it checks that the target is within reach."""

    def __init__(
        self,
        dense: nn.Module,
        example: Call,
        timeline: Timeline,
        target: Cost,
        chosen: Collection[Tensor],
    ) -> None:
        self._target, self._units = target, Units(dense, [example])
        self._selected = {name for name, p in dense.named_parameters() if p in chosen}
        seen = {(site.name, 1 - site.outputs) for site in timeline.layers}

        def unseen_reader(family: Family) -> str | None:
            names = [place[0] for place in family.readers if place not in seen]
            return f"{layer_of(names[0])} reads them, and cannot be refitted" if names else None

        self._units.spare_all_but(chosen)
        self._units.spare(unseen_reader)
        self._limits, self._costs = target.limits_and_costs(self._units)
        #: The weights that will lose something, and so depend on having enough data.
        self.losing = {name for family in self._units.families for name, _ in family.readers}

    def run(self, job: Job, fittable: Collection[str]) -> nn.Module:
        units = self._units
        found = curves(job, units, self._selected & set(fittable))
        widths = best_widths(found, self._limits, self._costs.share, self._target.share)
        lost = [curve.ranking[width:] for curve, width in zip(found, widths, strict=True)]
        gone = job.ranks.of_all(np.concatenate(lost))[0]
        small = cut(units, gone, {})
        if len(gone):
            kept = {
                site.name: torch.from_numpy(units.kept(gone, axis))
                for site in job.timeline.layers
                if (axis := units.record.leaves[site.name][site.outputs]) is not None
            }
            names = (self.losing | self._selected) & set(fittable)
            job.fit_(small, names, lambda layer, quadratic: quadratic.dense(), kept)
        return small


def best_widths(
    found: Sequence[Curve], limits: Sequence[Limits], cost_of: CostOf, budget: float
) -> list[int]:
    """Each family minimises its error + ρ·cost, for the least ρ at which the costs fit."""
    counts = on_host([family.units for family in limits], torch.float64)
    priced_at, tried = counts, []
    for _ in range(_PRICINGS):
        scores = counts.new_zeros(len(limits), int(counts.max()))
        for index, (curve, family) in enumerate(zip(found, limits, strict=True)):
            trials = priced_at[:, None].repeat(1, family.units + 1)
            trials[index] = torch.arange(family.units + 1, device="cpu")
            worth = _worth(curve.errors, cost_of(trials).numpy(), family.least)
            scores[index, : family.units] = torch.from_numpy(worth)
        scores = (scores / scores.max().clamp(min=1e-300)).clamp_(min=1e-200) * (scores > 0)
        tried.append(choose_widths(scores, limits, cost_of, budget))
        priced_at = (priced_at + on_host(tried[-1])) / 2
    return min(tried, key=lambda ws: sum(c.errors[w] for c, w in zip(found, ws, strict=True)))


def _worth(errors: np.ndarray, costs: np.ndarray, least: int) -> np.ndarray:
    """For each unit, the error that it saves for its cost, along the curve's convex hull."""
    costs = costs + 1e-12 * np.arange(len(costs))  # A unit that costs nothing is no division by 0.

    def slope(narrow: int, wide: int) -> float:
        return (errors[narrow] - errors[wide]) / (costs[wide] - costs[narrow])

    hull = [least]
    for width in range(least + 1, len(errors)):
        while hull[1:] and slope(hull[-2], hull[-1]) <= slope(hull[-1], width):
            hull.pop()
        hull.append(width)
    worth = np.zeros(len(errors) - 1)
    for narrow, wide in zip(hull, hull[1:], strict=False):
        worth[narrow:wide] = max(slope(narrow, wide), 1e-100)
    return worth
