"""scikit-learn estimators for best-subset regression. Import them from `torch_l0pen.estimators`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, Self

import numpy as np

from torch_l0pen.problems.linear.paths import least_squares, logistic
from torch_l0pen.problems.linear.validation import cross_validate, shuffled_folds
from torch_l0pen.solver.result import Result
from torch_l0pen.utils.extras import needs_extra

with needs_extra("estimators"):
    from scipy.special import expit, log_expit, softmax
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.feature_selection import SelectorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils import check_array, check_consistent_length
    from sklearn.utils.class_weight import compute_sample_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data


def checked(result: Result) -> Any:
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result


def balanced(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rows' weights, scaled so that each class has an equal part of their sum."""
    sums = np.bincount(codes, weights)
    return weights / sums.clip(1e-300)[codes] * sums[sums > 0].mean()


class Estimator(BaseEstimator):
    """The base of this library's estimators. It can unpickle those of an earlier release."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An argument that it lacks was added since, and gets its default."""
        defaults = {
            name: parameter.default
            for kind in reversed(type(self).__mro__)  # A subclass need not list every argument.
            if issubclass(kind, Estimator)
            for name, parameter in inspect.signature(kind.__init__).parameters.items()
            if parameter.default is not parameter.empty
        }
        super().__setstate__(defaults | state)


class Linear(Estimator):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "coef_" in state and "support_" not in state:  # The first release did not keep it.
            self._store_support()

    def _store(self, results: list[Any]) -> Self:
        self.results_ = list(map(checked, results))
        self.coef_ = np.stack([result.x.numpy() for result in results])
        self.intercept_: Any = np.array([float(result.intercept) for result in results])
        self.objective_ = sum(result.objective for result in results)
        self._store_support()
        if not is_classifier(self):
            self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])
        return self

    def _store_support(self) -> None:
        """Keep the positions of the features with a weight, and their names."""
        self.support_ = np.flatnonzero(self.coef_.any(0))
        numbered = [f"x{position}" for position in range(self.n_features_in_)]
        names = np.array(getattr(self, "feature_names_in_", numbered))
        self.selected_features_ = names[self.support_]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LinearClassifier(ClassifierMixin, Linear):
    """The base of the linear classifiers.

    Of three or more classes, each is fitted against the rest.
    """

    def _read(self, X: Any, y: Any) -> tuple[Any, np.ndarray, list[np.ndarray]]:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}; two or more are needed")
        return X, y, [y == positive for positive in self.classes_[len(self.classes_) == 2 :]]

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores, (rows, classes); for two classes (rows,), positive for the second."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The predicted class of each row of X."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


class _Subset(SelectorMixin, Linear):
    """What the four estimators share. A subclass says how to read y, and how many features stay."""

    keep: Any = None
    class_weight: Any = None
    _solve: Callable[..., Any]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Select the features and fit their weights.

        A fit that does not converge gives a `ConvergenceWarning`.

        Args:
            X: (rows, features), dense or sparse.
            y: (rows,), the numbers or the classes to predict.
            sample_weight: (rows,), how much each row counts.

        Returns:
            This estimator.

        Raises:
            ValueError: if the data is invalid, a classifier gets only one class, `keep` names no
                feature of X, or a parameter is out of range.
        """
        X, _, targets, options = self._problem(X, y, sample_weight)
        options |= {"rho": self.rho} if self.nonzeros is None else {"nonzeros": self.nonzeros}
        return self._store([self._solve(X, target, **options) for target in targets])

    def _problem(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any, dict[str, Any]]:
        """X and y as checked, the target of each fit, and the options that the fits share."""
        X, y, targets = self._read(X, y)
        options = {"l2": self.l2, "intercept": self.fit_intercept, "bounds": self.bounds}
        options |= {"keep": self._positions(), "sample_weight": self._weights(y, sample_weight)}
        return X, y, targets, options | (self.options or {})

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.support_)

    def _positions(self) -> Any:
        names = list(getattr(self, "feature_names_in_", ()))
        keep = (
            [] if self.keep is None else [self.keep] if np.isscalar(self.keep) else list(self.keep)
        )
        if unknown := [name for name in keep if isinstance(name, str) and name not in names]:
            raise ValueError(f"keep names {unknown[0]!r}, which is not a column of X")
        return [names.index(name) if isinstance(name, str) else name for name in keep]

    def _weights(self, y: np.ndarray, given: Any) -> np.ndarray:
        weights = np.ones(len(y))
        if given is not None:
            given = np.full(len(y), given) if np.isscalar(given) else given
            weights = check_array(given, ensure_2d=False, dtype=float)
            check_consistent_length(y, weights)
        if weights.ndim != 1 or weights.min() < 0 or not weights.any():
            raise ValueError("sample_weight must be a vector, none negative and not all zero")
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return balanced(np.unique(y, return_inverse=True)[1], weights)
        return (
            weights * compute_sample_weight(self.class_weight, y) if self.class_weight else weights
        )


class _Validated(_Subset):
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the number of features by cross-validation, then fit that many on all rows.

        Args:
            X: (rows, features), dense or sparse.
            y: (rows,), the numbers or the classes to predict.
            sample_weight: (rows,), how much each row counts.
            groups: (rows,). Rows with the same value, such as a patient's, stay in one fold.

        Returns:
            This estimator.

        Raises:
            ValueError: if the data is invalid, there are fewer rows or groups than folds, `keep`
                names no feature of X, or a parameter is out of range.
        """
        X, y, targets, options = self._problem(X, y, sample_weight)
        check_consistent_length(y, groups)
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        if self.cv is None or isinstance(self.cv, Integral):  # Tables often come sorted.
            classes = y if is_classifier(self) else None
            folds = shuffled_folds(len(y), splitter.n_splits, classes, groups, self.random_state)
        else:
            folds = list(splitter.split(X, y, groups))
        weights = options.pop("sample_weight")
        curve = cross_validate(X, targets, folds, weights, self.nonzeros, **options)
        self.sizes_, self.losses_, self.nonzeros_ = curve.sizes, curve.losses, curve.chosen
        options |= {"nonzeros": self.nonzeros_, "sample_weight": weights}
        return self._store([self._solve(X, target, **options) for target in targets])


class _Regressor(RegressorMixin, _Subset):
    _solve = staticmethod(least_squares)

    def _read(self, X: Any, y: Any) -> tuple[Any, np.ndarray, list[np.ndarray]]:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        return X, y, [y.astype(float)]

    def predict(self, X: Any) -> np.ndarray:
        """The predicted value for each row of X."""
        return self._scores(X)


class _Logistic(LinearClassifier, _Subset):
    _solve = staticmethod(logistic)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class for each row of X, in the order of `classes_`."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.stack([expit(-scores), expit(scores)], 1)
        return softmax(log_expit(scores), axis=1)


class L0Regression(_Regressor):
    """Least squares with best-subset selection.

    It minimises ½·mean squared error + (l2/2)‖w‖² + ρ‖w‖₀; see `problems.least_squares`. It is also
    a feature selector: `transform` keeps the chosen columns.

    Args:
        rho: the price of a feature. By default a feature must explain 1% of the variance of y.
        nonzeros: the number of features to keep, which replaces `rho`. Fewer are returned if the
            others cannot change the fit, as with constant columns.
        l2: the strength of a ridge, on the weights in the columns' own units.
        fit_intercept: whether to fit an intercept, which is not penalised.
        bounds: (lower, upper) on the weights; each a number, an array or None.
        keep: the positions or names of features that always stay. They count in `nonzeros`.
        options: further keyword arguments of `problems.least_squares`, such as `polish`.

    Attributes:
        coef_: the weights, (features,), with exact zeros.
        intercept_: the intercept.
        support_: the positions of the chosen features.
        selected_features_: their names; "x0", "x1" and so on if X had none.
        objective_: the objective, without the ℓ0 term under `nonzeros`.
        results_: a list that holds the solver's `LinearResult`.
    """

    def __init__(
        self,
        rho: float | None = None,
        *,
        nonzeros: int | None = None,
        l2: float = 0.0,
        fit_intercept: bool = True,
        bounds: Any = None,
        keep: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.rho, self.nonzeros, self.l2, self.keep = rho, nonzeros, l2, keep
        self.fit_intercept, self.bounds, self.options = fit_intercept, bounds, options


class L0LogisticRegression(_Logistic):
    """Logistic regression with best-subset selection.

    It minimises the mean logistic loss + (l2/2)‖w‖² + ρ‖w‖₀; see `problems.logistic`. With more
    than two classes, each is fitted against the rest. It is also a feature selector: `transform`
    keeps the chosen columns.

    Args:
        rho: the price of a feature. By default it is 0.01, or less if one class is rare.
        nonzeros: the number of features to keep in each fit, which replaces `rho`. Fewer are
            returned if the others cannot change the fit, as with constant columns.
        l2: the strength of a ridge, on the weights in the columns' own units. By default a weak
            ridge on standardised weights guides the choice of features, and stays in the last fit
            only if the classes are nearly separable.
        fit_intercept: whether to fit an intercept, which is not penalised.
        bounds: (lower, upper) on the weights; each a number, an array or None.
        keep: the positions or names of features that always stay. They count in `nonzeros`.
        class_weight: "balanced", or a dict from classes to weights.
        options: further keyword arguments of `problems.logistic`, such as `polish`.

    Attributes:
        classes_: the class labels, sorted.
        coef_: the weights, with one row for two classes, or else one per class.
        intercept_: the intercept of each row of `coef_`.
        support_: the positions of the features that any row uses.
        selected_features_: their names; "x0", "x1" and so on if X had none.
        objective_: the objective, summed over the fits; without the ℓ0 term under `nonzeros`.
        results_: the solver's `LinearResult` for each fit.
    """

    def __init__(
        self,
        rho: float | None = None,
        *,
        nonzeros: int | None = None,
        l2: float | None = None,
        fit_intercept: bool = True,
        bounds: Any = None,
        keep: Any = None,
        class_weight: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.rho, self.nonzeros, self.l2, self.keep = rho, nonzeros, l2, keep
        self.fit_intercept, self.bounds, self.options = fit_intercept, bounds, options
        self.class_weight = class_weight


class L0RegressionCV(_Validated, _Regressor):
    """`L0Regression` with the number of features chosen by cross-validation.

    It does not take the size with the lowest held-out loss, which often has a feature or two that
    helped by luck. It takes the fewest features whose excess loss over that best size, fold by
    fold, is on average within one standard error of that paired difference.

    Args:
        nonzeros: the sizes to try, or the largest. By default they go up to 15, and further while
            that helps. A fit has fewer features than its size if the others cannot change it.
        cv: a number of shuffled folds, or a scikit-learn splitter, or an iterable of splits.
        l2, fit_intercept, bounds, keep, options: as for `L0Regression`.
        random_state: the seed for shuffling the folds.

    Attributes:
        nonzeros_: the chosen size. The attributes of `L0Regression` describe the fit of that size
            on all rows.
        sizes_: the sizes that were tried.
        losses_: the held-out mean squared error, with a row for each size and a column for each
            fold.
    """

    def __init__(
        self,
        nonzeros: Any = None,
        *,
        cv: Any = 5,
        l2: float = 0.0,
        fit_intercept: bool = True,
        bounds: Any = None,
        keep: Any = None,
        random_state: Any = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.nonzeros, self.cv, self.l2, self.keep = nonzeros, cv, l2, keep
        self.fit_intercept, self.bounds, self.options = fit_intercept, bounds, options
        self.random_state = random_state


class L0LogisticRegressionCV(_Validated, _Logistic):
    """`L0LogisticRegression` with the number of features chosen by cross-validation.

    It does not take the size with the lowest held-out loss, which often has a feature or two that
    helped by luck. It takes the fewest features whose excess loss over that best size, fold by
    fold, is on average within one standard error of that paired difference. With more than two
    classes, all fits share one size.

    Args:
        nonzeros: the sizes to try, or the largest. By default they go up to 15, and further while
            that helps. A fit has fewer features than its size if the others cannot change it.
        cv: a number of shuffled, stratified folds, or a scikit-learn splitter, or an iterable of
            splits.
        l2, fit_intercept, bounds, keep, class_weight, options: as for `L0LogisticRegression`.
        random_state: the seed for shuffling the folds.

    Attributes:
        nonzeros_: the chosen size. The attributes of `L0LogisticRegression` describe the fit of
            that size on all rows.
        sizes_: the sizes that were tried.
        losses_: the held-out logistic loss, summed over the fits, with a row for each size and a
            column for each fold.
    """

    def __init__(
        self,
        nonzeros: Any = None,
        *,
        cv: Any = 5,
        l2: float | None = None,
        fit_intercept: bool = True,
        bounds: Any = None,
        keep: Any = None,
        class_weight: Any = None,
        random_state: Any = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.nonzeros, self.cv, self.l2, self.keep = nonzeros, cv, l2, keep
        self.fit_intercept, self.bounds, self.options = fit_intercept, bounds, options
        self.class_weight, self.random_state = class_weight, random_state
