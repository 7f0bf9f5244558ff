"""`l0pen svm`: section 7.4."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_l0pen import problems
from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.paper.classification import Classification
from torch_l0pen.solver.result import LinearResult


@dataclass
class Svm(Classification):
    """‖c‖²/(2m) + ρ × the number of margin violations, which is what `nonzeros` reports.

    Args:
        rho: the price of a violation; by default 1/m for m samples.
    """

    rho: float | None = None

    NOTHING = "No feature has a weight: no plane separates these classes better than none."

    def solve(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> LinearResult:
        return problems.svm(X, y, self.rho, **options)

    def more_metrics(self, metrics: Metrics) -> Metrics:
        return {"objective_times_samples": metrics["objective"] * metrics["samples"]}
