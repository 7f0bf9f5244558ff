"""`l0pen logistic`: section 7.3."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.special import log_expit, log_softmax

from torch_l0pen import problems
from torch_l0pen.problems.linear.estimators import balanced
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.paper.classification import Classification
from torch_l0pen.recipes.paper.subset import Subset
from torch_l0pen.solver.result import LinearResult


@dataclass
class Logistic(Classification, Subset):
    """Choose the few features that tell classes apart, by logistic regression.

    It minimises the mean logistic loss + (l2/2)‖w‖² + ρ‖w‖₀, where ‖w‖₀ counts the features with a
    weight, and ρ is the price of each.

    Example:
        l0pen logistic --data patients.csv --target ill --nonzeros 5

    Args:
        rho: the price of a feature; by default 0.01, or less if one class is rare.
        class_weight: with balanced, each class counts the same, however few rows it has.
    """

    standardize: bool | None = True
    rho: float | None = None
    class_weight: Literal["balanced"] | None = field(default=None, kw_only=True)

    def fitting(self, samples: Samples, classes: list[str]) -> dict[str, Any]:
        options = super().fitting(samples, classes)
        if self.class_weight:
            codes = samples.codes(classes)
            weights = np.ones(len(codes)) if samples.weights is None else samples.weights
            options["sample_weight"] = balanced(codes, weights)
        return options

    def log_probabilities(self, scores: np.ndarray) -> np.ndarray:
        each = log_expit(np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores)
        return log_softmax(each, 1)

    def solve(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> LinearResult:
        return problems.logistic(X, y, self.rho, **options)
