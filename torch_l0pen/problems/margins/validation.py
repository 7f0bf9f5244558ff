"""Choosing the SVM's ρ and its last α by the errors on held-out rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.problems.margins.subproblem import Margins
from torch_l0pen.solver.outer import Settings
from torch_l0pen.utils.compiled import in_parallel

#: Neighbouring prices differ by this factor.
_FACTOR = 4
#: A price is `unit` × `_FACTOR` to some power. These powers are always tried. The search goes on
#: beyond an end while that end is clearly best, but not past the limits.
_FIRST_POWERS, _LOWEST_POWER, _HIGHEST_POWER = (0, 1, 2), -2, 7
#: A run ends after this many subproblems in a row with no fewer errors than its best.
_PATIENCE = 3


class Choice(NamedTuple):
    """Of two choices with equal errors, the one with the lower price sorts first."""

    #: The share of the held-out rows on the wrong side, with their class weights.
    errors: float
    rho: float
    subproblems: int


def held_out_rows(validation: Any, labels: Tensor) -> Tensor:
    """A mask of the rows to hold out, from a mask or from a share of each class."""
    if isinstance(validation, Real):
        held = _drawn(float(validation), labels)
    else:
        given = validation.cpu() if isinstance(validation, Tensor) else validation
        mask = np.zeros(0) if isinstance(given, tuple) else np.array(given)
        if mask.dtype != bool or mask.shape != labels.shape:
            raise ValueError(
                "validation must be the share of the rows to hold out, or a boolean mask of them "
                f"with {len(labels)} entries"
            )
        held = torch.from_numpy(mask).to(labels.device)
    for rows, kind in ((held, "held-out"), (~held, "remaining")):
        if not ((rows & (labels > 0)).any() & (rows & (labels < 0)).any()):
            raise ValueError(f"validation needs both classes among the {kind} rows")
    return held


def _drawn(share: float, labels: Tensor) -> Tensor:
    if not 0 < share < 1:
        raise ValueError(f"validation must be a share between 0 and 1, got {share:g}")
    random, positive = np.random.default_rng(0), (labels > 0).cpu().numpy()
    held = np.zeros_like(positive)
    for rows in map(np.flatnonzero, (positive, ~positive)):
        count = min(max(1, round(share * len(rows))), len(rows) - 1)
        held[random.choice(rows, count, replace=False, shuffle=False)] = True
    return torch.from_numpy(held).to(labels.device)


def choose(
    start: Callable[[float, Tensor], Margins],
    labels: Tensor,
    held: Tensor,
    counts: Tensor,
    settings: Settings,
    rho: float | None,
    unit: float,
) -> Choice:
    """The price and the number of subproblems with the fewest errors on the held-out rows.

    Those rows stay in X with a weight of 0, so that X is not copied and they are scored anyway.

    Args:
        start: makes the problem for a price and the rows' counts.
        rho: the price, if it is given.
        unit: the price that suits the scale of X.
    """
    index, fitted = held.nonzero()[:, 0], counts * ~held
    shares = counts[index] / counts[index].sum()
    rough = replace(settings, callback=None, polish=False, tolerance=Margins.loose)

    def best_along(price: float) -> Choice:
        problem, seen = start(price, fitted), []

        def is_last(subproblems: int) -> bool:
            wrong = problem.plane.shortfall[index] >= 1
            seen.append(Choice(float((shares * wrong).sum()), price, subproblems))
            return subproblems >= min(seen).subproblems + _PATIENCE

        problem.fit(rough, is_last)
        return min(seen)

    if rho is not None:
        return best_along(rho)
    guessing = (1 - abs(float(shares @ labels[index]))) / 2
    tried: dict[int, Choice] = {}
    powers: list[int] = list(_FIRST_POWERS)
    while powers:
        jobs = [partial(best_along, unit * _FACTOR**power) for power in powers]
        tried.update(zip(powers, in_parallel(jobs), strict=True))
        errors = {power: choice.errors for power, choice in tried.items()}
        powers = _further(errors, guessing, float(shares.square().sum()))
    return min(tried.values())


def _further(errors: dict[int, float], guessing: float, variance: float) -> list[int]:
    """The next power, if an end is better than the rest by a standard error. While no price beats
    guessing by that much, the prices rise.

    Args:
        errors: by power.
        guessing: the errors of always answering the commoner class.
        variance: one over the effective number of held-out rows.
    """
    fewest, second = sorted(errors.values())[:2]
    noise = math.sqrt(fewest * (1 - fewest) * variance)
    low, high, is_clear = min(errors), max(errors), second - fewest > noise
    if fewest >= guessing - noise or (is_clear and errors[high] == fewest):
        return [high + 1] if high < _HIGHEST_POWER else []
    return [low - 1] if is_clear and errors[low] == fewest and low > _LOWEST_POWER else []
