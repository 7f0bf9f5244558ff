"""What `l0pen logistic` and `l0pen regression` share: choosing the features."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold

from torch_l0pen.problems.linear.validation import Curve, cross_validate
from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import key, listing, note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper.supervised import Supervised, targets
from torch_l0pen.utils.checks import check_count


@dataclass
class Subset(Supervised):
    """A linear model of few features.

    Args:
        nonzeros: keep exactly this many features, instead of pricing them; with --cv, at most.
        l2: the ridge.
        intercept: fit an intercept.
        lower: a lower bound on every standardised weight, such as 0.
        upper: an upper bound likewise.
        cv: choose the number of features by cross-validation, with this many folds; alone, 5.
        keep: a column or feature that always stays; repeat the flag for more.
        sample_weight: the column that says how much each row counts.
    """

    standardize: bool = True
    rho: float | None = None
    nonzeros: int | None = None
    l2: float = 0.01
    intercept: bool = True
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    cv: int | bool | None = None
    keep: list[str] = field(default_factory=list)
    sample_weight: str | None = None

    EXCLUSIVE = ("rho", "nonzeros", "cv")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._folds, self._size = 5 if self.cv is True else self.cv or None, self.nonzeros
        check_count(2, cv=self._folds)
        if self.cv and self.rho is not None:
            raise ValueError("give --cv or --rho, not both")

    def reading(self) -> dict[str, Any]:
        return {"keep": self.keep, "weights": self.sample_weight}

    def fitting(self, samples: Samples, classes: list[str]) -> dict[str, Any]:
        bounds = self.lower, self.upper
        return {
            "nonzeros": self._size,
            "l2": self.l2,
            "intercept": self.intercept,
            "bounds": None if bounds == (None, None) else bounds,
            "keep": [position for name in self.keep for position in _features(samples, name)],
            "sample_weight": samples.weights,
        }

    def scaled(self, X: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        X, center, scale = super().scaled(X)
        if self.intercept or not center.any():
            return X, center, scale
        return X + self.tensor(center / scale), 0 * center, scale  # Centring is an intercept.

    def prepare(self, train: Samples, classes: list[str], output: Output) -> Metrics:
        if not self._folds:
            return {}
        train, codes = train.filled(), train.codes(classes) if classes else None
        splitter = (StratifiedKFold if classes else KFold)(
            self._folds, shuffle=True, random_state=self.seed
        )
        try:
            folds = list(splitter.split(train.X, codes))
        except ValueError as error:
            raise ValueError(f"{train.source} is too small for --cv: {error}") from None
        options, (_, center, scale) = self.fitting(train, classes), self.scaled(train.X)
        X = (
            (train.X - center) / scale
            if isinstance(train.X, np.ndarray)
            else (train.X / scale).tocsr()
        )
        most, weights = options.pop("nonzeros"), options.pop("sample_weight")
        with self.solver_options() as more:
            curve = cross_validate(
                X, targets(train, classes), folds, weights, most, **options, **more
            )
        self._size, each = curve.chosen, " for each class" * (len(classes) > 2)
        note(
            f"cross-validation chose {curve.chosen} features{each}: the fewest that are within a "
            "standard error of the best"
        )
        if not (self.split or self.test or self.test_dataset):
            note("all rows chose that number, which flatters the score a little; see --split")
        _draw(curve, "logistic loss" if classes else "mean squared error", output)
        return {
            "cv_nonzeros": curve.chosen,
            "cv_sizes": curve.sizes.tolist(),
            "cv_losses": curve.losses.mean(1).tolist(),
        }


def _features(samples: Samples, name: str) -> list[int]:
    """The position of a feature, or those of all of a column's."""
    groups = {own: [own] for own in samples.features} | {
        c.name: c.features for c in samples.columns
    }
    found = [name] if name in groups else [own for own in groups if key(own) == key(name)]
    if len(found) != 1:
        raise ValueError(f"--keep names '{name}', but the features are {listing(samples.features)}")
    return [samples.features.index(feature) for feature in groups[found[0]]]


def _draw(curve: Curve, loss: str, output: Output) -> None:
    mean, error = curve.losses.mean(1), curve.losses.std(1) / np.sqrt(curve.losses.shape[1] - 1)
    with output.figure("cv.png", 6.4, 4) as figure:
        axis = figure.subplots()
        axis.errorbar(
            curve.sizes, mean, error, fmt=".-", label="mean of the folds ± standard error"
        )
        axis.axvline(curve.chosen, color="C1", linestyle="--", label=f"chosen: {curve.chosen}")
        axis.set(xlabel="number of features", ylabel=f"{loss} on held-out rows")
        axis.set_title("Cross-validation; lower is better")
        axis.locator_params("x", integer=True)
        axis.legend()
