"""`l0pen regression`: best-subset least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_l0pen import problems
from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper.fitted import FittedModel
from torch_l0pen.recipes.paper.subset import Subset
from torch_l0pen.recipes.paper.supervised import Scored
from torch_l0pen.solver.result import LinearResult


@dataclass
class Regression(Subset):
    """Choose the few features that predict a number, by least squares.

    It minimises half the mean squared error + (l2/2)‖w‖² + ρ‖w‖₀, where ‖w‖₀ counts the features
    with a weight, and ρ is the price of each.

    Example:
        l0pen regression --data houses.csv --target price --cv

    Args:
        rho: the price of a feature. By default a feature must explain 1% of the variance.
        l2: the strength of a ridge, which shrinks the effects; by default there is none.
    """

    rho: float | None = None
    l2: float | None = 0.0

    NUMERIC = True

    def solve(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> LinearResult:
        return problems.least_squares(X, y, self.rho, **options)

    def example(self) -> Samples:
        from sklearn.datasets import load_diabetes

        note("no --data, so this uses the diabetes data that scikit-learn ships")
        data = load_diabetes(scaled=False)
        return Samples("the example", data.data, data.feature_names, data.target, "progression")

    def measure(self, scored: Scored) -> Metrics:
        return errors(scored.truth, scored.scores[:, 0]) | {
            "baseline_rmse": errors(scored.truth, scored.baseline)["rmse"]
        }

    def describe(self, scored: Scored, model: FittedModel, output: Output) -> str:
        shown, name = slice(None, None, 1 + len(scored.truth) // 5000), model.target or "value"
        with output.figure("predictions.png", 5.4, 5) as figure:
            axis = figure.subplots()
            axis.plot(scored.truth[shown], scored.scores[shown, 0], ".", alpha=0.6, label="a row")
            ends = scored.truth.min(), scored.truth.max()
            axis.plot(ends, ends, ":", color="grey", label="a perfect prediction")
            axis.set(xlabel=f"true {name}", ylabel=f"predicted {name}")
            axis.set_title(f"Predictions for {scored.where}", wrap=True)
            axis.legend()
        found = self.measure(scored)
        return (
            f"Root mean squared error on {scored.where}: {found['rmse']:.4g} "
            f"(R² {found['r2']:.3f}). Always answering the mean gets {found['baseline_rmse']:.4g}."
        )


def errors(truth: np.ndarray, predicted: np.ndarray) -> Metrics:
    squared, variance = float(np.mean((truth - predicted) ** 2)), float(truth.var())
    return {"rmse": squared**0.5, "r2": 1 - squared / variance if variance else float("nan")}
