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
    """A linear support vector classifier that minimises the number of margin violations.

    The objective is ‖c‖²/(2m) + ρ × that number, for weights c and m rows. All features are used.
    With more than two classes, each is fitted against the rest. See `problems.svm`.

    Args:
        rho: the price of a violation. By default it starts at 1/m and may rise if a class is rare.
            The columns are then first brought to one scale, so that their units do not matter. Two
            classes then also count the same, with a warning, if the fit would otherwise always
            answer the commoner one.
        class_weight: "balanced", or a dict from classes to positive weights.
        validation: a share of the rows to hold out, such as 0.1. They choose the last α, and ρ
            unless it is given, for the best accuracy. A fit on all rows follows.
        options: further keyword arguments of `problems.svm`.

    Attributes:
        classes_: the class labels, sorted.
        coef_: the weights for X as given, with one row for two classes, or else one per class.
        intercept_: the intercept of each row of `coef_`.
        objective_: the objective, summed over the fits.
        results_: the `LinearResult` of each fit, with its ρ in `rho` and its last α in `history`.
            Unlike `coef_`, these refer to the rescaled columns if `rho` is not given.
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
        """Fit the classifier. A fit that does not converge gives a `ConvergenceWarning`.

        Args:
            X: (rows, features), dense or sparse.
            y: (rows,), the class labels.

        Returns:
            This estimator.

        Raises:
            ValueError: if X or y is invalid, y has one class, or a parameter is out of range.
        """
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
    """Dictionary learning with an ℓ0 penalty on the codes.

    It minimises ½‖X − codes @ components_‖² + ρ‖codes‖₀ over the codes, and over atoms of length at
    most 1. See `problems.dictionary`.

    Args:
        n_components: the number of atoms.
        rho: the price of a nonzero code.
        random_state: the seed for the choice of the first atoms.
        options: the fields of `torch_l0pen.solver.Settings`, as a dict.

    Attributes:
        components_: the atoms, (n_components, features).
        objective_: the objective on the training data.
    """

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
        """Learn the atoms from X, (rows, features), and return this estimator. y is ignored.

        Raises:
            ValueError: if X is not a finite matrix, or a parameter is out of range.
        """
        X = validate_data(self, X, dtype=np.float64)
        seed = int(check_random_state(self.random_state).randint(2**31))
        result = problems.dictionary(
            X.T, self.n_components, self.rho, seed=seed, **self.options or {}
        )
        self.components_, self.objective_ = checked(result).dictionary.T.numpy(), result.objective
        self._n_features_out = self.n_components
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The sparse codes of the rows of X, (rows, n_components)."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        atoms = torch.tensor(self.components_.T, device="cpu")
        result = problems.sparse_codes(X.T, atoms, self.rho, **self.options or {})
        return checked(result).x.T.numpy()

    def inverse_transform(self, codes: Any) -> np.ndarray:
        """The rows that these codes stand for: `codes @ components_`."""
        check_is_fitted(self)
        return check_array(codes) @ self.components_
