"""Choosing each family's width from its error curve, by one price ρ for all families."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.budgets.widths import SLACK, CostOf, Limits, choose_widths
from torch_l0pen.utils.tensors import on_host

#: A unit's price depends on the widths next to it, so widths and prices are found in turns.
_PRICINGS = 4


def best_shape(
    errors: Sequence[np.ndarray],
    limits: Sequence[Limits],
    layers: Sequence[Sequence[int]],
    budget: float,
    cost_of: CostOf,
) -> list[int]:
    """The width of each family that gives the least total error within the budget.

    Each of `layers` lists the families of a layer that may be removed whole. Layers are removed in
    order of least harm, and every number of them is tried. If nothing fits the budget, the
    narrowest shape is returned.
    """
    by_harm = sorted(layers, key=lambda layer: sum(errors[index][0] for index in layer))
    shapes = []
    for count in range(len(layers) + 1):
        gone = {index for layer in by_harm[:count] for index in layer}
        shapes.append(_widths_without(gone, errors, limits, cost_of, budget))
    fitting = [s for s in shapes if cost_of(on_host(s, torch.float64)[:, None]) <= budget * SLACK]
    return min(fitting, key=lambda widths: total_error(errors, widths), default=shapes[-1])


def total_error(errors: Sequence[np.ndarray], widths: Sequence[int]) -> float:
    return sum(curve[width] for curve, width in zip(errors, widths, strict=True))


def _widths_without(
    gone: set[int],
    errors: Sequence[np.ndarray],
    limits: Sequence[Limits],
    cost_of: CostOf,
    budget: float,
) -> list[int]:
    left = [index for index in range(len(limits)) if index not in gone]
    chains = list(dict.fromkeys(limits[index].chain for index in left))

    def among_all(kept: Tensor) -> Tensor:
        return kept.new_zeros(len(limits), kept.shape[1]).index_copy_(0, on_host(left), kept)

    widths = best_widths(
        [errors[index] for index in left],
        [limits[index]._replace(chain=chains.index(limits[index].chain)) for index in left],
        lambda kept: cost_of(among_all(kept)),
        budget,
    )
    return among_all(on_host(widths)[:, None]).flatten().tolist()


def best_widths(
    errors: Sequence[np.ndarray],
    limits: Sequence[Limits],
    cost_of: CostOf,
    budget: float,
    *,
    trade: bool = True,
) -> list[int]:
    """The widths at which each family minimises error + ρ·cost, for the least ρ that fits.

    `trade` is passed on to `choose_widths`.
    """
    counts = on_host([family.units for family in limits], torch.float64)
    priced_at, tried = counts, []
    for _ in range(_PRICINGS):
        scores = counts.new_zeros(len(limits), int(counts.max()))
        for index, (curve, family) in enumerate(zip(errors, limits, strict=True)):
            trials = priced_at[:, None].repeat(1, family.units + 1)
            trials[index] = torch.arange(family.units + 1, device="cpu")
            worth = _worth(curve, cost_of(trials).numpy(), family.least)
            scores[index, : family.units] = torch.from_numpy(worth)
        scores /= scores.max().clamp(min=1e-300)
        tried.append(choose_widths(scores, limits, cost_of, budget, trade=trade))
        priced_at = (priced_at + on_host(tried[-1])) / 2
    return min(tried, key=lambda widths: total_error(errors, widths))


def _worth(errors: np.ndarray, costs: np.ndarray, least: int) -> np.ndarray:
    """For each unit, the error that it saves for its cost, along the curve's convex hull."""
    costs = costs + 1e-12 * np.arange(len(costs))  # Avoids dividing by 0 for a free unit.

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
