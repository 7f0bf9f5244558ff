"""Estimates from a held-out sample, with confidence intervals.

A **unit** is a part of the sample that is independent of the others: an input with all its
tokens, or a query with all its passages.
"""

from __future__ import annotations

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

#: The chance that an interval misses the true value, or that a floor is wrongly taken to hold.
RISK = 0.05
_RESAMPLES = 1000
#: The beta density is summed at this many points, within this many standard deviations of its mode.
_POINTS, _REACH = 4001, 16
#: No sample is advised that is more than this many times as large as the one at hand.
_MOST_GROWTH = 10_000


class Estimate(ABC):
    """A figure that is measured on `units` independent units, with its confidence bounds."""

    value: float
    #: What the best constant answer would score.
    constant: float
    units: int
    #: A caveat for the report, or "".
    note = ""

    @abstractmethod
    def bound(self, level: float, growth: float = 1.0) -> float:
        """The confidence bound below which the true value lies with about the chance `level`.

        So 0.05 gives a lower bound. With `growth`, it is the bound that a sample so many times as
        large would give.
        """

    @property
    def interval(self) -> tuple[float, float]:
        return self.bound(RISK / 2), self.bound(1 - RISK / 2)

    def growth_to(self, is_enough: Callable[[float], bool]) -> float | None:
        """The least factor by which the sample must grow to satisfy `is_enough`, or None."""
        units = max(1, self.units)
        counts = range(units, _MOST_GROWTH * units)
        place = bisect.bisect_left(counts, True, key=lambda count: is_enough(count / units))
        return counts[place] / units if place < len(counts) else None


class Share(Estimate):
    """Σhits / Σcounts over the units. With one count in each unit, the bounds are the exact
    binomial ones (Clopper and Pearson). With more, they are those of a binomial sample that is as
    noisy as this one (Korn and Graubard)."""

    def __init__(self, hits: np.ndarray, counts: np.ndarray, constant: float) -> None:
        hits, counts = hits[counts > 0], counts[counts > 0]
        total, self.units, self.constant = float(counts.sum()), len(counts), constant
        self.value = float(hits.sum() / total) if total else 1.0
        self._size = float(self.units)
        if 1 < self.units < total and 0 < self.value < 1:
            variance = np.square((hits - self.value * counts) / total).sum()
            variance *= self.units / (self.units - 1)
            size = self.value * (1 - self.value) / max(variance, 1e-300)
            doubt = _student(RISK / 2, total - 1) / _student(RISK / 2, self.units - 1)
            self._size = min(size, total) * doubt**2

    def bound(self, level: float, growth: float = 1.0) -> float:
        hits, misses = (share * self._size * growth for share in (self.value, 1 - self.value))
        if level < 0.5:
            return beta_quantile(level, hits, misses + 1) if hits else 0.0
        return beta_quantile(level, hits + 1, misses) if misses else 1.0


class Smooth(Estimate):
    """A figure whose error is about the sum of the units' `influences`. Its bounds come from
    resampling the units (the studentised bootstrap), and are at least as wide as Student's."""

    def __init__(
        self,
        value: float,
        influences: np.ndarray,
        constant: float,
        limits: tuple[float, float] = (-1.0, 1.0),
    ) -> None:
        self.value, self.constant, self.units = float(value), float(constant), len(influences)
        self._influences, self._limits = influences - influences.mean(), limits

    @classmethod
    def ratio(
        cls, sums: np.ndarray, counts: np.ndarray, constant: float, limits: tuple[float, float]
    ) -> Smooth:
        value = sums.sum() / counts.sum()
        return cls(value, (sums - value * counts) / counts.sum(), constant, limits)

    @cached_property
    def _resampled(self) -> np.ndarray:
        """The t statistic of each resample."""
        drawn = np.random.default_rng(0).choice(self._influences, (_RESAMPLES, self.units))
        return drawn.mean(1) * math.sqrt(self.units) / (drawn.std(1, ddof=1) + 1e-100)

    def bound(self, level: float, growth: float = 1.0) -> float:
        if self.units < 2:
            return self._limits[level > 0.5]
        error = self._influences.std(ddof=1) * math.sqrt(self.units / growth)
        sign, tail = (1, 1 - level) if level > 0.5 else (-1, level)
        resampled = -np.quantile(sign * self._resampled, tail)
        distance = error * max(resampled, _student(tail, self.units - 1))
        return float(np.clip(self.value + sign * distance, *self._limits))


class Worst(Estimate):
    """The lowest of several figures. `among` is their full number, if `parts` has only some."""

    def __init__(self, parts: Sequence[Estimate], among: int | None = None, note: str = "") -> None:
        lowest = min(parts, key=lambda part: (not math.isnan(part.value), part.value))
        self.value, self.units = lowest.value, lowest.units
        self.constant, self.note = lowest.constant, note
        self._parts, self._among = parts, among or len(parts)

    def bound(self, level: float, growth: float = 1.0) -> float:
        """The lowest of the parts' bounds.

        Any part can pull an upper bound too low, so the parts share that risk (Bonferroni).
        """
        level = 1 - (1 - level) / self._among if level > 0.5 else level
        return float(np.min([part.bound(level, growth) for part in self._parts]))


class Mapped(Estimate):
    """A rising function of another figure, whose errors are more nearly symmetric."""

    def __init__(self, function: Callable[[float], float], inner: Estimate) -> None:
        self._function, self._inner, self.units = function, inner, inner.units
        self.value, self.constant = function(inner.value), function(inner.constant)

    def bound(self, level: float, growth: float = 1.0) -> float:
        return self._function(self._inner.bound(level, growth))


class Unknown(Estimate):
    """The estimate for a model that gives NaN or infinity. All its figures are NaN."""

    value, constant, units = math.nan, math.nan, 0

    def bound(self, level: float, growth: float = 1.0) -> float:
        return math.nan


def fewest_for(floor: float) -> int:
    """How many units without a miss show that a share is at least this."""
    return math.ceil(math.log(RISK) / math.log(floor))


def beta_quantile(level: float, a: float, b: float) -> float:
    """A quantile of the beta distribution, computed here since SciPy is no dependency.

    The density is summed over the log-odds, where it is smooth.
    """
    if a == 1 or b == 1:
        return level ** (1 / a) if b == 1 else 1 - (1 - level) ** (1 / b)
    spread = math.sqrt(1 / a + 1 / b + 1 / a**2 + 1 / b**2)
    odds = math.log(a / b) + spread * np.linspace(-_REACH, _REACH, _POINTS)
    logs = a * odds - (a + b) * np.logaddexp(0, odds)
    density = np.exp(logs - logs.max())
    below = (density.cumsum() - density / 2) / density.sum()
    return math.exp(-np.logaddexp(0, -np.interp(level, below, odds)))


def _student(tail: float, degrees: float) -> float:
    """The quantile of Student's t that is exceeded with the chance `tail`."""
    share = beta_quantile(1 - 2 * tail, 0.5, degrees / 2)
    return math.sqrt(degrees * share / max(1 - share, 1e-300))


def exp(power: float) -> float:
    return math.inf if power > 700 else math.exp(power)
