"""`l0pen svm`: section 7.4."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch

from torch_l0pen import problems
from torch_l0pen.penalties import as_penalty
from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper.classification import Classification
from torch_l0pen.solver.result import LinearResult

#: A row without a violation has y = s, which float32 rounds.
_NEARLY_ALL = 1 - 1e-6


@dataclass
class Svm(Classification):
    """Fit a linear support vector machine that counts its margin violations.

    It minimises ‖c‖²/(2m) + ρ × the number of rows inside the margin or beyond it, for weights c
    and m rows. All features are used; the violations are what is sparse.

    Example:
        l0pen svm --data clicks.csv --target clicked --validation 0.1

    Args:
        rho: the price of a violation; by default 1/m for m rows, or more if a class is rare.
        standardize: give each feature mean 0 and variance 1 first; by default for a table, unless
            --rho is given.
        class_weight: let each class count the same, however few rows it has. Two classes also do so
            unasked, with a warning, if the fit would otherwise always answer the commoner one.
        validation: a share of the training rows, such as 0.1. They choose the last α, and ρ unless
            --rho is given, for the best accuracy. A fit on all training rows follows.
        dtype: the precision of the arithmetic. Apple's GPUs have only float32, and most others are
            much faster at it. After float32, a second fit in float64 checks the violations.
        polish: return the best plane that was seen on the way, instead of the last.
    """

    standardize: bool | None = None
    rho: float | None = None
    class_weight: Literal["balanced"] | None = field(default=None, kw_only=True)
    validation: float | None = field(default=None, kw_only=True)

    NOTHING = (
        "No feature has a weight. At this ρ, always answering the commoner class may have the "
        "lowest objective: raise --rho. If you have set --alpha0, it may be too large."
    )
    COUNTED = "margin violations"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.validation is not None and not 0 < self.validation < 1:
            raise ValueError(f"--validation must lie between 0 and 1, got {self.validation:g}")

    def prepare(self, train: Samples, classes: list[str], output: Output | None) -> Metrics:
        if self.standardize is None:
            self.standardize = bool(train.columns) and self.rho is None
        return {}

    def fitting(self, samples: Samples, classes: list[str]) -> dict[str, Any]:
        free = self.rho is None and len(classes) == 2
        options: dict[str, Any] = {"class_weight": self.class_weight or ("auto" if free else None)}
        if self.validation is not None:
            options["validation"] = held = np.zeros(samples.X.shape[0], bool)
            try:  # Validation rows are chosen as test rows are: later, or of other groups.
                held[self.splitter.hold_out(samples, classes, self.validation)[1]] = True
            except ValueError as error:
                raise ValueError(
                    f"{samples.source} is too small for --validation: {error}"
                ) from None
        return options

    def solve(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> LinearResult:
        return problems.svm(X, y, self.rho, **options)

    def support(self, result: LinearResult) -> torch.Tensor:
        assert result.y is not None
        return result.y < as_penalty(self.penalty).minimizer(result.rho) * _NEARLY_ALL

    def more_metrics(self, metrics: Metrics) -> Metrics:
        self.say(
            f"{metrics['nonzeros']} margin violations on {metrics['samples']} training rows.\n"
        )
        return {"objective_times_samples": metrics["objective"] * metrics["samples"]}

    def chosen_by(self, results: list[LinearResult]) -> Metrics:
        if self.validation is None:
            return {}
        rhos, alphas = [fit.rho for fit in results], [fit.history[-1].alpha for fit in results]
        pairs = (
            f"ρ = {rho:.3g} and α = {alpha:.3g}" for rho, alpha in zip(rhos, alphas, strict=True)
        )
        self.say(f"After validation, the fit ends at {'; '.join(pairs)}.")
        return {"chosen_rho": rhos, "chosen_alpha": alphas}
