"""scikit-learn estimators over `problems`. Their `options` go to `torch_l0pen.solver.Settings`."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
import torch

from torch_l0pen import problems
from torch_l0pen.extras import needs_extra
from torch_l0pen.solver.result import LinearResult, Result

with needs_extra("estimators"):
    from scipy.special import expit, log_expit, softmax
    from sklearn.base import (
        BaseEstimator,
        ClassifierMixin,
        ClassNamePrefixFeaturesOutMixin,
        TransformerMixin,
    )
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data


def _checked(result: Result) -> Any:
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result


class _LinearClassifier(ClassifierMixin, BaseEstimator):
    """With more than two classes, each is fitted against the rest."""

    def _solve(self, X: Any, y: np.ndarray) -> LinearResult:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}; two or more are needed")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self.results_ = [_checked(self._solve(X, y == positive)) for positive in positives]
        self.coef_ = np.stack([result.x.numpy() for result in self.results_])
        self.intercept_ = np.array([float(result.intercept) for result in self.results_])
        self.objective_ = sum(result.objective for result in self.results_)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class L0LogisticRegression(_LinearClassifier):
    """Mean logistic loss + (l2/2)‖w‖² + ρ‖w‖₀; see `problems.logistic`.

    `nonzeros`, if given, replaces `rho`, and counts the features of each class.
    """

    def __init__(
        self,
        rho: float = 0.01,
        *,
        nonzeros: int | None = None,
        l2: float = 1e-3,
        fit_intercept: bool = True,
        bounds: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.rho, self.nonzeros, self.l2 = rho, nonzeros, l2
        self.fit_intercept, self.bounds, self.options = fit_intercept, bounds, options

    def _solve(self, X: Any, y: np.ndarray) -> LinearResult:
        return problems.logistic(
            X,
            y,
            self.rho if self.nonzeros is None else None,
            nonzeros=self.nonzeros,
            l2=self.l2,
            intercept=self.fit_intercept,
            bounds=self.bounds,
            **self.options or {},
        )

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.stack([expit(-scores), expit(scores)], 1)
        return softmax(log_expit(scores), axis=1)


class L0SVC(_LinearClassifier):
    """‖c‖²/(2m) + ρ × the number of margin violations; see `problems.svm`."""

    def __init__(self, rho: float | None = None, *, options: dict[str, Any] | None = None) -> None:
        self.rho, self.options = rho, options

    def _solve(self, X: Any, y: np.ndarray) -> LinearResult:
        return problems.svm(X, y, self.rho, **self.options or {})


class L0DictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """½‖X − codes @ components_‖² + ρ‖codes‖₀; see `problems.dictionary`."""

    def __init__(
        self,
        n_components: int = 10,
        *,
        rho: float = 0.1,
        random_state: Any = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.n_components, self.rho = n_components, rho
        self.random_state, self.options = random_state, options

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=np.float64)
        seed = int(check_random_state(self.random_state).randint(2**31))
        result = problems.dictionary(
            X.T, self.n_components, self.rho, seed=seed, **self.options or {}
        )
        self.components_, self.objective_ = _checked(result).dictionary.T.numpy(), result.objective
        self._n_features_out = self.n_components
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        atoms = torch.tensor(self.components_.T)
        return problems.sparse_codes(X.T, atoms, self.rho, **self.options or {}).x.T.numpy()

    def inverse_transform(self, codes: Any) -> np.ndarray:
        check_is_fitted(self)
        return check_array(codes) @ self.components_
