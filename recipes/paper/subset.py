"""What `l0pen logistic` and `l0pen regression` share: choosing the features."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from torch_l0pen import problems
from torch_l0pen.problems.linear.validation import Curve, cross_validate
from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import key, listing, note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper.fitted import FittedModel
from torch_l0pen.recipes.paper.supervised import Supervised, targets
from torch_l0pen.solver.result import LinearResult
from torch_l0pen.utils.checks import check_count


@dataclass
class Subset(Supervised):
    """A linear model of few features.

    Args:
        nonzeros: keep this many features, or fewer if more cannot change the fit. With --cv, it is
            the most that are tried.
        l2: the ridge, which shrinks the effects. By default a weak one guides the choice of
            features, and stays only if the classes are nearly separable.
        intercept: fit an intercept.
        lower: a lower bound on every standardised weight, such as 0.
        upper: an upper bound on every standardised weight.
        cv: choose the number of features by cross-validation with N folds; without N, with 5.
        keep: a column or feature that always stays; repeat the flag for more.
        sample_weight: the column that says how much each row counts.
    """

    standardize: bool | None = True
    rho: float | None = None
    nonzeros: int | None = None
    l2: float | None = None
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
        # Undo the centring, which would act as an intercept.
        return X + self.tensor(center / scale), 0 * center, scale

    def unshrunk(self, train: Samples, model: FittedModel, results: list[LinearResult]) -> Any:
        if not (model.features and any(result.l2 for result in results)):
            return None
        train, found = train.filled(), []
        fit: Any = problems.least_squares if self.NUMERIC else problems.logistic
        X = self.scaled(train.select(model.features))[0]
        options = self.fitting(train, model.classes) | {"l2": 0.0, "polish": False}
        for y, weights in zip(targets(train, model.classes), model.weights, strict=True):
            options |= {"keep": np.flatnonzero(weights), "nonzeros": np.count_nonzero(weights)}
            # A weight that has no best value grows as the tolerance falls.
            rough, fine = (
                fit(X, y, **options, tolerance=tolerance).x.cpu().numpy()
                for tolerance in (1e-5, 1e-9)
            )
            found.append(np.where(np.isclose(rough, fine, 0.01, 1e-3), fine, np.nan))
        return np.array(found) / model.scale

    def prepare(self, train: Samples, classes: list[str], output: Output | None) -> Metrics:
        if not self._folds:
            return {}
        train = train.filled()
        try:
            if not (folds := self.splitter.folds(train, classes, self._folds)):
                raise ValueError(f"no fold has every class, and {self.splitter.rows}")
        except ValueError as error:
            raise ValueError(f"{train.source} is too small for --cv: {error}") from None
        options, (_, center, scale) = self.fitting(train, classes), self.scaled(train.X)
        X = (
            (train.X - center) / scale
            if isinstance(train.X, np.ndarray)
            else (train.X / scale).tocsr()
        )
        del options["nonzeros"]
        most, weights = self.nonzeros, options.pop("sample_weight")
        with self.solver_options() as more:
            curve = cross_validate(
                X, targets(train, classes), folds, weights, most, **options, **more
            )
        self._size, each = curve.chosen, " for each class" * (len(classes) > 2)
        if output is None:
            return {}
        note(
            f"cross-validation chose {curve.chosen} features{each}: the fewest whose loss exceeds "
            "the best by at most the standard error of that difference"
        )
        _draw(curve, "logistic loss" if classes else "mean squared error", output)
        return {
            "cv_nonzeros": curve.chosen,
            "cv_sizes": curve.sizes.tolist(),
            "cv_losses": curve.losses.mean(1).tolist(),
        }


def _features(samples: Samples, name: str) -> list[int]:
    """The position of a feature, or those of all of a column's."""
    groups = {feature: [feature] for feature in samples.features}
    groups |= {column.name: column.features for column in samples.columns}
    found = [name] if name in groups else [spelt for spelt in groups if key(spelt) == key(name)]
    if len(found) != 1:
        raise ValueError(f"--keep names '{name}', but the features are {listing(samples.features)}")
    return [samples.features.index(feature) for feature in groups[found[0]]]


def _draw(curve: Curve, loss: str, output: Output) -> None:
    mean, error = curve.losses.mean(1), curve.errors
    with output.figure("cv.png", 6.4, 4) as figure:
        axis = figure.subplots()
        axis.errorbar(
            curve.sizes,
            mean,
            error,
            fmt=".-",
            label="mean ± standard error of its excess over the best",
        )
        axis.axvline(curve.chosen, color="C1", linestyle="--", label=f"chosen: {curve.chosen}")
        axis.set(xlabel="number of features", ylabel=f"{loss} on held-out rows")
        axis.set_title("Cross-validation; lower is better")
        axis.locator_params("x", integer=True)
        axis.legend()
