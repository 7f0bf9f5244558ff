"""scikit-learn estimators over `problems`. Their `options` go to `torch_l0pen.solver.Settings`."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import torch

from torch_l0pen import problems
from torch_l0pen.problems.linear.estimators import (
    L0LogisticRegression,
    L0LogisticRegressionCV,
    L0Regression,
    L0RegressionCV,
    LinearClassifier,
    checked,
)
from torch_l0pen.utils.extras import needs_extra

with needs_extra("estimators"):
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = [
    "L0SVC",
    "L0DictionaryLearning",
    "L0LogisticRegression",
    "L0LogisticRegressionCV",
    "L0Regression",
    "L0RegressionCV",
]


class L0SVC(LinearClassifier):
    """‖c‖²/(2m) + ρ × the number of margin violations; see `problems.svm`."""

    def __init__(self, rho: float | None = None, *, options: dict[str, Any] | None = None) -> None:
        self.rho, self.options = rho, options

    def fit(self, X: Any, y: Any) -> Self:
        X, _, targets = self._read(X, y)
        return self._store(
            [problems.svm(X, labels, self.rho, **self.options or {}) for labels in targets]
        )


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
        self.components_, self.objective_ = checked(result).dictionary.T.numpy(), result.objective
        self._n_features_out = self.n_components
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        atoms = torch.tensor(self.components_.T, device="cpu")
        return problems.sparse_codes(X.T, atoms, self.rho, **self.options or {}).x.T.numpy()

    def inverse_transform(self, codes: Any) -> np.ndarray:
        check_is_fitted(self)
        return check_array(codes) @ self.components_
