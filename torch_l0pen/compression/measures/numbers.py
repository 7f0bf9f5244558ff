"""Measures for outputs that are not logits: embeddings, a reranker's scores, and regressions."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.compression.measures.intervals import Estimate, Mapped, Share, Smooth, Worst
from torch_l0pen.compression.measures.kinds import Measure, Slice, Tally

COSINE, CORRELATION, R2 = "mean cosine", "correlation", "R² of the worst output"
NEIGHBOURS, OLD_INDEX = "neighbours", "neighbours in the old index"
BEST_PASSAGE, BEST_TEN = "equal best passage", "overlap of the best ten"
#: The number of nearest neighbours, or of best passages, that are compared.
_TEN = 10
#: Neighbours are found among at most this many inputs, since all their distances are in memory.
_LARGEST_INDEX = 4096
#: Only this many of the worst outputs get bounds, since each needs its own resamples.
_BOUNDED = 8
#: An output counts in a regression's loss as if it varied by at least this share of its size.
_LEAST_SPREAD = 1e-3
#: Correlations are clipped to this, since Fisher's transform of 1 is infinite.
_NEARLY_ONE = 1 - 1e-12
_TINY = 1e-30


class _Numbers(Measure):
    def terms(self, part: Slice) -> Tensor:
        return torch.stack([part.found, part.wanted], 1)


class Vectors(_Numbers):
    """Agreement of embeddings, by their cosine and their nearest neighbours.

    `may_be_numbers` adds R², for outputs that could as well be those of a regression.
    """

    names = COSINE, NEIGHBOURS, OLD_INDEX, R2

    def __init__(self, *, may_be_numbers: bool = False) -> None:
        self._may_be_numbers = may_be_numbers

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        found, wanted = map(_normalised, tally.terms.swapaxes(0, 1))
        cosines = np.einsum("ij,ij->i", found, wanted).clip(-1, 1)
        cosines[~(found.any(1) | wanted.any(1))] = 1
        constant = float(np.linalg.norm(wanted.mean(0)))
        estimates: dict[str, Estimate] = {
            COSINE: Smooth.ratio(tally.summed(cosines), tally.counts, constant, (-1, 1))
        }
        if 2 * _TEN < len(wanted) == len(np.unique(tally.inputs)):
            new, old, units = (each[:_LARGEST_INDEX] for each in (found, wanted, tally.units))
            true = _nearest(old, old)
            estimates[NEIGHBOURS] = _overlap(_nearest(new, new), true, units)
            estimates[OLD_INDEX] = _overlap(_nearest(new, old), true, units)
        return estimates | ({R2: _explained(tally)} if self._may_be_numbers else {})


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + _TINY)


def _nearest(queries: np.ndarray, index: np.ndarray) -> np.ndarray:
    """For each query, a mask of its nearest other rows."""
    distances = -(queries @ index.T)
    np.fill_diagonal(distances, np.inf)
    nearest = np.zeros(distances.shape, bool)
    np.put_along_axis(nearest, distances.argpartition(_TEN, 1)[:, :_TEN], True, 1)
    return nearest


def _overlap(found: np.ndarray, true: np.ndarray, units: np.ndarray) -> Smooth:
    """The share of the true neighbours that are found.

    An input counts towards the interval both as a query and as the neighbour of others.
    """
    kept = found & true
    value = kept.sum() / true.sum()
    influences = sum(kept.sum(axis) - value * true.sum(axis) for axis in (0, 1)) / true.sum()
    return Smooth(value, np.bincount(units, influences), _TEN / (len(true) - 1), (0, 1))


class Regression(_Numbers):
    """Agreement by R². Each output's loss is relative to its spread in `rows`, in any unit."""

    names = (R2,)

    def __init__(self, rows: Tensor) -> None:
        spread = rows.std(0, correction=0).maximum(_LEAST_SPREAD * rows.abs().mean(0))
        self._scales = torch.where(spread > 0, 1 / spread, 1)

    def loss(self, found: Tensor, wanted: Tensor) -> Tensor:
        return ((found - wanted) * self._scales.to(found)).square().sum()

    def direction(self, rows: Tensor, noise: Tensor) -> Tensor:
        return noise * self._scales.to(noise)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        return {R2: _explained(tally)}


def _explained(tally: Tally) -> Estimate:
    """The R² of the worst output. Outputs that never vary are left out, unless none varies."""
    found, wanted = tally.terms.swapaxes(0, 1).astype(float)
    errors, spreads = np.square(found - wanted), np.square(wanted - wanted.mean(0))
    varying = np.flatnonzero(np.ptp(wanted, axis=0))
    if not len(varying):
        return Smooth(float(not errors.any()), np.zeros(1), 1.0, (-math.inf, 1))
    lost = errors.sum(0)[varying] / spreads.sum(0)[varying]
    parts = [
        Smooth.ratio(
            tally.summed(spreads[:, column] - errors[:, column]),
            tally.summed(spreads[:, column]),
            0.0,
            (-math.inf, 1),
        )
        for column in varying[np.argsort(-lost)[:_BOUNDED]]
    ]
    return Worst(parts, among=len(varying))


class Scores(_Numbers):
    """Agreement on one number for each row. Scores of pairs are also compared by query."""

    names, shares = (CORRELATION, BEST_PASSAGE, BEST_TEN, R2), (BEST_PASSAGE, BEST_TEN)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        found, wanted = tally.terms[:, :, 0].T.astype(float)
        estimates = {CORRELATION: _correlation(found, wanted, tally)}
        if not tally.has_queries:
            return estimates | {R2: _explained(tally)}
        queries = np.split(np.argsort(tally.units, kind="stable"), tally.counts.cumsum()[:-1])
        for name, count in ((BEST_PASSAGE, 1), (BEST_TEN, _TEN)):
            if chosen := [rows for rows in queries if len(rows) > count]:
                hits = [len(_best(found[r], count) & _best(wanted[r], count)) for r in chosen]
                chance = float(np.mean([count / len(rows) for rows in chosen]))
                estimates[name] = Share(np.array(hits), np.full(len(hits), count), chance)
        return estimates


def _correlation(found: np.ndarray, wanted: np.ndarray, tally: Tally) -> Estimate:
    """Pearson's correlation of the two models' scores.

    Near 1 its errors are skewed, and one query can move it far. So it is bounded on Fisher's scale,
    and each unit's influence is found by leaving it out (the jackknife).
    """
    x, y = ((scores - scores.mean()) / (scores.std() + _TINY) for scores in (found, wanted))
    of_units = np.stack([tally.summed(v) for v in (np.ones_like(x), x, y, x * x, y * y, x * y)])

    def on_fishers_scale(sums: np.ndarray) -> np.ndarray:
        x, y, xx, yy, xy = sums[1:] / np.maximum(sums[0], 1)
        spread = np.sqrt(np.maximum((xx - x * x) * (yy - y * y), _TINY))
        return np.arctanh(np.clip((xy - x * y) / spread, -_NEARLY_ONE, _NEARLY_ONE))

    whole = of_units.sum(1)
    without, units = on_fishers_scale(whole[:, None] - of_units), of_units.shape[1]
    influences = (without.mean() - without) * (units - 1) / units
    limits = -math.inf, math.inf
    return Mapped(math.tanh, Smooth(float(on_fishers_scale(whole)), influences, 0, limits))


def _best(scores: np.ndarray, count: int) -> set[int]:
    return set(np.argsort(-scores, kind="stable")[:count])
