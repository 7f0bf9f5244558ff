"""Choosing the number of features by cross-validation, on warm-started paths."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_l0pen.problems.linear.paths import kept_mask, least_squares_path, logistic_path
from torch_l0pen.solver.inputs import as_bounds


class Curve(NamedTuple):
    sizes: np.ndarray
    #: By size and fold: the mean squared error, or the logistic loss, on the rows held out.
    losses: np.ndarray

    @property
    def _excess(self) -> np.ndarray:
        return self.losses - self.losses[self.losses.mean(1).argmin()]

    @property
    def errors(self) -> np.ndarray:
        """For each size, the standard error of its excess loss over the best size."""
        return self._excess.std(1) / np.sqrt(max(1, self.losses.shape[1] - 1))

    @property
    def chosen(self) -> int:
        """The fewest features whose excess loss over the best size is within one standard error.

        The standard error is that of the paired difference, fold by fold. The best size itself
        often has a feature or two that helped by luck.
        """
        is_near = self._excess.mean(1) <= self.errors + 1e-12 * self.losses.max()
        return int(self.sizes[is_near.argmax()])


def shuffled_folds(
    rows: int, count: int, classes: np.ndarray | None, groups: Any, seed: Any
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows to fit on and to hold out in each fold: stratified by class, with groups whole."""
    from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

    kind = KFold if classes is None else StratifiedKFold
    if groups is not None:
        if (found := len(np.unique(groups))) < count:
            raise ValueError(f"{count} folds need as many groups, but there are {found}")
        kind = GroupKFold if classes is None else StratifiedGroupKFold
    return list(kind(count, shuffle=True, random_state=seed).split(np.zeros(rows), classes, groups))


def cross_validate(
    X: Any,
    targets: Sequence[np.ndarray],
    folds: Sequence[tuple[np.ndarray, np.ndarray]],
    weights: np.ndarray | None,
    sizes: int | Iterable[int] | None,
    **options: Any,
) -> Curve:
    """The held-out loss for each number of features and each fold.

    Boolean targets get logistic regression, and others least squares. Their losses add up.

    Args:
        sizes: the numbers of features to try, or the largest. By default they go up to 15, and on
            from there while one of the largest is best.
        **options: the keyword arguments of `least_squares_path` or `logistic_path`.
    """
    weights = np.ones(X.shape[0]) if weights is None else weights

    def losses(tried: Sequence[int]) -> np.ndarray:
        found = np.zeros((len(tried), len(folds)))
        for fold, (fit, held) in enumerate(folds):
            for y in targets if weights[held].any() else ():
                logistic = y.dtype == bool
                if logistic and len(set(y[fit][weights[fit] > 0])) < 2:
                    continue
                solve: Callable[..., Any] = logistic_path if logistic else least_squares_path
                path = solve(X[fit], y[fit], nonzeros=tried, sample_weight=weights[fit], **options)
                scores = X[held] @ np.stack([result.x.numpy() for result in path], 1)
                scores, truth = scores + [float(result.intercept) for result in path], y[held, None]
                each = (
                    np.logaddexp(0, (1 - 2 * truth) * scores) if logistic else (scores - truth) ** 2
                )
                found[:, fold] += np.average(each, 0, weights[held])
        return found

    if isinstance(sizes, Iterable):
        listed = sorted(set(sizes))
        return Curve(np.array(listed), losses(listed))
    lower, upper = as_bounds(
        options.get("bounds"), torch.zeros(X.shape[1], dtype=torch.float64, device="cpu")
    )
    least = int((kept_mask(options.get("keep"), X.shape[1]) | (lower > 0) | (upper < 0)).sum())
    rows = min(int((weights[fit] > 0).sum()) for fit, _ in folds)
    most = min(
        X.shape[1], max(least, least + 15 if sizes is None else sizes, (sizes is None) * rows // 2)
    )
    grid = [least]
    while grid[-1] < most:
        grid.append(min(most, max(grid[-1] + 1, round(1.1 * grid[-1]) * (grid[-1] >= 30))))
    found = losses(grid[: 16 if sizes is None else None])
    while len(found) < len(grid) and found.mean(1).argmin() >= len(found) - 5:
        found = np.vstack([found, losses(grid[len(found) : len(found) + 15])])
    return Curve(np.array(grid[: len(found)]), found)
