"""Local search over the support of a linear model, within a pool of promising columns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torch_l0pen.problems.design import BLOCK
from torch_l0pen.problems.linear.losses import Loss
from torch_l0pen.problems.linear.model import LinearModel
from torch_l0pen.solver.inputs import as_like, host_copy
from torch_l0pen.solver.search import Fit, Search, quadratic_changes

#: Larger supports are not searched: each round would invert a matrix of that order.
LARGEST = 500
#: About how many columns the search for better local optima uses, and the most multiplications that
#: it may take.
_NARROW, _EFFORT = 300, 6e8


@dataclass
class Pool:
    """A `Landscape`. Its first `count` columns may come and go, and the others always stay.
    A `Fit` has a value for each column, and a last one that is 0."""

    #: The columns' positions in the model, and their values with one column in each row.
    index: np.ndarray
    rows: np.ndarray
    count: int
    ridge: np.ndarray
    bounds: np.ndarray | None
    fit: Loss

    def __post_init__(self) -> None:
        self._squares, self._fixed = self.rows**2, np.arange(self.count, len(self.index))
        exact = self.fit.quadratic and self.bounds is None
        self.tries = 1 if exact else 8
        self.doubt = 0.0 if exact else 0.5 if self.rows.shape[1] > 200 else 1.0

    def narrowed(self, fits: Sequence[Fit]) -> tuple[Pool, np.ndarray]:
        """A smaller pool, and the positions of its columns in this one.

        It has the fits' supports, and the columns that come closest to joining one or replacing a
        member.
        """
        chosen = [fit.support for fit in fits]
        for fit in fits:
            table = self.changes(fit)[:, : self.count]
            table[:, fit.support] = math.inf
            each = -(-_NARROW // len(table))
            wide = self.count > 2 * _NARROW
            chosen.append(
                np.argpartition(table, each, 1)[:, :each] if wide else np.arange(self.count)
            )
        kept = np.unique(np.concatenate([*(part.flatten() for part in chosen), self._fixed]))
        bounds = None if self.bounds is None else self.bounds[:, kept]
        count = len(kept) - len(self._fixed)
        return Pool(
            self.index[kept], self.rows[kept], count, self.ridge[kept], bounds, self.fit
        ), kept

    def changes(self, fit: Fit) -> np.ndarray:
        held = np.concatenate([fit.support, self._fixed])
        inside = self.rows[held]
        first, second = self.fit.derivatives(fit.values[held] @ inside)
        products = np.vstack([inside * second, first]) @ self.rows.T
        table = quadratic_changes(
            products[:-1, held] + np.diag(self.ridge[held]),
            products[:-1],
            self._squares @ second + self.ridge,
            products[-1],
            fit.values[fit.support],
            None if self.bounds is None else tuple(self.bounds),
        )
        table[:, self.count : -1] = math.inf
        return table

    def refits(self, near: Fit, supports: Sequence[np.ndarray], bars: np.ndarray) -> Iterator[Fit]:
        """Yield the best fit of each batch of supports.

        The first support is mostly the best, so on large data it is fitted alone.
        """
        width = max(map(len, supports), default=0) + len(self._fixed)
        size, start = max(1, (1 << 16) // (self.rows.shape[1] * (width + 1))), 0
        while start < len(supports):
            end = start + (size if start or self.rows.shape[1] * width < 2000 else 1)
            yield self._best_of(near, supports[start:end], bars[start:end], width)
            start = end

    def _best_of(
        self, near: Fit, supports: Sequence[np.ndarray], bars: np.ndarray, width: int
    ) -> Fit:
        held = np.full((len(supports), width), -1)
        for row, support in zip(held, supports, strict=True):
            row[: len(support)], row[width - len(self._fixed) :] = support, self._fixed
        real = held >= 0
        rows, ridge = self.rows[held] * real[..., None], np.where(real, self.ridge[held], 1)
        bounds = None if self.bounds is None else self.bounds[:, held] * 1.0
        if bounds is not None:
            bounds[:, ~real] = 0
        values, losses = _newton(self.fit, rows, ridge, bounds, near.values[held], bars)
        best = int((losses - np.where(np.isinf(bars), 0, bars)).argmin())
        spread = np.zeros(len(self.index) + 1)
        spread[held[best]] = values[best]
        return Fit(float(losses[best]), supports[best][spread[supports[best]] != 0], spread)


def _newton(
    fit: Loss,
    rows: np.ndarray,
    ridge: np.ndarray,
    bounds: np.ndarray | None,
    values: np.ndarray,
    bars: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Projected Newton steps on a batch of supports, until each is solved or cannot beat its bar.
    A step that fails is shortened in the next round."""

    def evaluate(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = (v[:, None] @ rows)[:, 0]
        return scores, fit.value(scores) + (ridge * v * v).sum(1) / 2

    (scores, losses), lengths = evaluate(values), np.ones(len(values))
    diagonal = np.arange(values.shape[1])
    for _ in range(1 if fit.quadratic and bounds is None else 12):
        first, second = fit.derivatives(scores)
        gradient = (rows @ first[..., None])[..., 0] + ridge * values
        hessian = (rows * second[..., None, :]) @ rows.swapaxes(1, 2)
        damping = ridge + 1e-12
        if bounds is not None:
            stuck = (values <= bounds[0]) & (gradient > 0) | (values >= bounds[1]) & (gradient < 0)
            gradient, damping = gradient * ~stuck, damping + 1e30 * stuck
        hessian[:, diagonal, diagonal] += damping
        step = np.linalg.solve(hessian, -gradient[..., None])[..., 0]
        left = -(gradient * step).sum(1)  # Twice the gain that the quadratic model expects.
        trial = values + lengths[:, None] * step
        trial = trial if bounds is None else np.clip(trial, *bounds)
        new_scores, new_losses = evaluate(trial)
        hopeless, better = losses - 1.5 * left > bars, new_losses <= losses
        values[better], scores[better] = trial[better], new_scores[better]
        losses, lengths = np.minimum(losses, new_losses), np.where(better, 1, lengths / 3)
        if (hopeless | (left <= 1e-4 * losses * (not fit.quadratic) + 1e-12 * losses)).all():
            break
    return values, losses


def _pooled(model: LinearModel, thorough: bool) -> tuple[Pool, Fit] | None:
    support, fixed, samples = model.support(), (~model.optional).nonzero()[:, 0], len(model.scores)
    if len(support) + len(fixed) > LARGEST:
        return None
    others = model.promising(max(BLOCK // 2 // samples, 16))
    if thorough and len(support) * model.features <= 4 * BLOCK:
        others = torch.cat([others, model.substitutes(4)]).unique()
    if (rows := model.block(index := torch.cat([support, others, fixed]))) is None:
        return None
    vectors = host_copy(torch.stack([model.v, model.ridge, model.lower, model.upper])[:, index])
    pool = Pool(
        index.cpu().numpy(),
        host_copy(rows.contiguous()),
        len(index) - len(fixed),
        vectors[1],
        vectors[2:] if model.bounded else None,
        model.fit.on_host(),
    )
    if thorough and pool.tries > 1:  # Predictions for rare, large entries are rough.
        pool.tries *= 4
    return pool, Fit(float(model.loss()), np.arange(len(support)), np.append(vectors[0], 0))


def local_search(model: LinearModel, rho: float, most: float, rounds: int) -> LinearModel | None:
    """Improve the model by local search, with at most `most` optional variables in the support.

    Returns None if the support is too large to search.

    Args:
        rounds: how many neighbourhoods to look at in search of a better local optimum.
    """
    noise, before = 1e-11 * model.unit**2, math.inf
    for sweep in range(10):
        if (pooled := _pooled(model, sweep > 0)) is None:
            return model if sweep else None
        pool, start = pooled
        search = Search(pool, rho, most, noise)
        if (fit := search.descend(start)) is None:
            return None
        if search.value(fit) > before - (1e-7 + model.rounding) * model.unit**2:
            break
        if not sweep and pool.count > 1:
            fit = _explored(search, pool, fit, rounds)
        index = torch.from_numpy(pool.index).to(model.v.device)
        model, before = model.moved(index, as_like(fit.values[:-1], model.v)), search.value(fit)
        if pool.count >= model.features:
            break
    return model


def _explored(search: Search, pool: Pool, best: Fit, rounds: int) -> Fit:
    """Search for a better local optimum than `best`.

    The search starts from `best` and from a support built by forward selection, and uses the
    columns that are near either. Tabu search is left out with few samples, whose predictions are
    too rough for it.
    """
    size, exact, samples = len(best.support), pool.tries == 1, pool.rows.shape[1]
    cost = samples * (size + 10) * (min(pool.count, _NARROW) + 10 * size * (not exact))
    rounds, starts = min(rounds, int(_EFFORT / cost), pool.count**2 // 2), [best]
    if samples >= 1000:  # Rounds are dear, and a few features have few rival supports.
        rounds = min(rounds, 2 + size**2)
    if rounds >= 5 * size > 0:
        grown = next(pool.refits(best, [best.support[:0]], np.array([math.inf])))
        for most in range(1, size + 1):
            grown = Search(pool, 0.0, most, search.noise).descend(grown) or grown
        starts.append(search.descend(grown) or best)
    narrow, kept = pool.narrowed(starts)
    near = Search(narrow, search.rho, search.most, search.noise)
    ends = []
    for start in starts:
        support = np.searchsorted(kept, start.support)
        fit = Fit(start.loss, support, np.append(start.values[kept], 0))
        fit = near.explore(fit, rounds // len(starts))
        ends.append(near.wander(fit, rounds // len(starts)) if pool.doubt < 1 else fit)
    fit, values = min(ends, key=near.value), np.zeros_like(best.values)
    values[kept] = fit.values[:-1]
    return search.descend(Fit(fit.loss, kept[fit.support], values)) or best


def resized(model: LinearModel, size: int) -> LinearModel:
    """Keep the largest `size` of the optional weights, or add those with the steepest gradients."""
    support = model.support()
    if len(support) > size:
        support = model.magnitudes().topk(size).indices
    else:
        support = torch.cat([support, model.promising(size - len(support))])
    return model.refitted(support, 1e-4)[0]
