"""scikit-learn estimators over `problems`. Their `options` go to `torch_l0pen.solver.Settings`."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import torch

from torch_l0pen import problems
from torch_l0pen.problems.linear.estimators import (
    Estimator,
    L0LogisticRegression,
    L0LogisticRegressionCV,
    L0Regression,
    L0RegressionCV,
    LinearClassifier,
    checked,
)
from torch_l0pen.utils.extras import needs_extra

with needs_extra("estimators"):
    from scipy.sparse import diags_array
    from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.preprocessing import StandardScaler
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.class_weight import compute_sample_weight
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
    """‖c‖²/(2m) + ρ × the number of margin violations; see `problems.svm`.

    Without `rho`, the columns are first brought to one scale, so that their units do not matter,
    and two classes count the same if no plane pays otherwise. `class_weight` is "balanced", or
    a dict of positive weights. `validation` is a share of the rows, such as 0.1. They choose the
    last α, and ρ unless it is given, for the best accuracy; `results_` has both.
    """

    def __init__(
        self,
        rho: float | None = None,
        *,
        class_weight: Any = None,
        validation: float | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.rho, self.class_weight, self.options = rho, class_weight, options
        self.validation = validation

    def fit(self, X: Any, y: Any) -> Self:
        X, y, targets = self._read(X, y)
        scale = np.ones(X.shape[1])
        options = {"class_weight": self.class_weight, "validation": self.validation}
        if self.rho is None:
            # Dividing by the share of nonzeros keeps a rare word or category near its own size.
            filled = np.asarray((X != 0).mean(0)).ravel()
            scale = StandardScaler(with_mean=False).fit(X).scale_ / np.sqrt(filled + (filled == 0))
            X = X @ diags_array(1 / scale)
            if len(targets) == 1:
                options["class_weight"] = self.class_weight or "auto"
        if isinstance(self.class_weight, dict):
            options["class_weight"] = compute_sample_weight(self.class_weight, y)
        options |= self.options or {}
        self._store([problems.svm(X, labels, self.rho, **options) for labels in targets])
        self.coef_ = self.coef_ / scale
        return self


class L0DictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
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
