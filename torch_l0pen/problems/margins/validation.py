"""Choosing the SVM's ρ and its last α by the errors on held-out rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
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


def best_shift(shortfall: Tensor, labels: Tensor) -> Tensor:
    """What to add to the intercept so that the fewest of these rows are on the wrong side."""
    scores, order = (labels * (1 - shortfall)).sort()
    edges = torch.cat([scores[:1] - 2, scores, scores[-1:] + 2])
    # Calling one more row negative adds its label to the errors.
    errors = torch.nn.functional.pad(labels[order].long().cumsum(0), (1, 0))
    cut = errors.masked_fill_(edges[1:] == edges[:-1], len(labels)).argmin()
    return -(edges[cut] + edges[cut + 1]) / 2


@dataclass
class Validation:
    """Fits on the rows that are not held out, and counts errors on those that are.

    The held-out rows stay in X with a weight of 0, so X is not copied and they are scored anyway.
    """

    #: Makes the problem for a price and for how many times each row's violation counts.
    start: Callable[[float, Tensor | None], Margins]
    labels: Tensor
    held: Tensor
    #: How many times each row's error counts.
    counts: Tensor
    settings: Settings
    #: The price, if the caller gave one, and a price that suits the scale of X.
    rho: float | None
    unit: float

    def __post_init__(self) -> None:
        self._index = self.held.nonzero()[:, 0]
        self._shares = self.counts[self._index] / self.counts[self._index].sum()
        #: The errors of always answering the commoner class.
        self.guessing = (1 - abs(float(self._shares @ self.labels[self._index]))) / 2

    def beats_guessing(self, errors: float) -> bool:
        """Whether these errors are fewer by more than a standard error."""
        return errors < self.guessing - self._noise(errors)

    def choose(self, balanced: Tensor | None = None) -> Choice:
        """The price and the number of subproblems with the fewest errors. If none clearly beats
        guessing, the best one would be best by luck, so the lowest price is taken.

        Args:
            balanced: the rows' counts in the fit, in place of `counts`. Each plane is then scored
                after `best_shift` has moved it.
        """
        if self.rho is not None:
            return self._best_along(self.rho, balanced)
        tried: dict[int, Choice] = {}
        powers: list[int] = list(_FIRST_POWERS)
        while powers:
            jobs = [partial(self._best_along, self.unit * _FACTOR**p, balanced) for p in powers]
            tried.update(zip(powers, in_parallel(jobs), strict=True))
            errors = {power: choice.errors for power, choice in tried.items()}
            powers = self._further(errors, rises=balanced is None)
        best = min(tried.values())
        return best if self.beats_guessing(best.errors) else tried[min(tried)]

    def _best_along(self, price: float, balanced: Tensor | None) -> Choice:
        """The best subproblem of one run."""
        index, fitted, seen = self._index, ~self.held, []
        problem = self.start(price, (self.counts if balanced is None else balanced) * fitted)

        def is_last(subproblems: int) -> bool:
            shortfall = problem.plane.shortfall[index]
            if balanced is not None:
                shift = best_shift(problem.plane.shortfall[fitted], self.labels[fitted])
                shortfall = shortfall - self.labels[index] * shift
            seen.append(Choice(float((self._shares * (shortfall >= 1)).sum()), price, subproblems))
            return subproblems >= min(seen).subproblems + _PATIENCE

        rough = replace(self.settings, callback=None, polish=False, tolerance=Margins.loose)
        problem.fit(rough, is_last)
        return min(seen)

    def _further(self, errors: dict[int, float], *, rises: bool) -> list[int]:
        """The next power to try, if an end is better than the rest by a standard error.

        Args:
            errors: by power.
            rises: whether the prices also rise while none beats guessing.
        """
        fewest, second = sorted(errors.values())[:2]
        low, high, is_clear = min(errors), max(errors), second - fewest > self._noise(fewest)
        if (rises and not self.beats_guessing(fewest)) or (is_clear and errors[high] == fewest):
            return [high + 1] if high < _HIGHEST_POWER else []
        return [low - 1] if is_clear and errors[low] == fewest and low > _LOWEST_POWER else []

    def _noise(self, errors: float) -> float:
        """The standard error of a share of errors."""
        return math.sqrt(max(0.0, errors * (1 - errors)) * float(self._shares.square().sum()))
