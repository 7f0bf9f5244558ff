"""`l0pen logistic`: section 7.3."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_l0pen import problems
from torch_l0pen.recipes.classification import Classification
from torch_l0pen.solver.result import LinearResult


@dataclass
class Logistic(Classification):
    """Mean logistic loss + (l2/2)‖w‖² + ρ‖w‖₀.

    Args:
        rho: the price of a feature; 0.01 unless --nonzeros is given.
        nonzeros: keep exactly this many features instead.
        l2: the ridge.
        intercept: fit an intercept.
        lower: a lower bound on every weight, such as 0.
        upper: an upper bound on every weight.
    """

    standardize: bool = True
    rho: float | None = None
    nonzeros: int | None = None
    l2: float = 0.01
    intercept: bool = True
    lower: float | None = None
    upper: float | None = None

    EXCLUSIVE = ("rho", "nonzeros")

    def solve(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> LinearResult:
        bounds = self.lower, self.upper
        return problems.logistic(
            X,
            y,
            self.rho,
            nonzeros=self.nonzeros,
            l2=self.l2,
            intercept=self.intercept,
            bounds=None if bounds == (None, None) else bounds,
            **options,
        )
