"""Section 7.3: sparse logistic regression."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch

from torch_l0pen.checks import check_count, check_nonnegative, check_positive
from torch_l0pen.problems.design import as_design
from torch_l0pen.problems.logistic_model import LogisticModel
from torch_l0pen.problems.logistic_search import local_search, resized
from torch_l0pen.solver.inputs import Array, Bounds, as_bounds, as_labels, result_dtype
from torch_l0pen.solver.outer import Settings, exact_penalty, objective
from torch_l0pen.solver.result import LinearResult, Outcome


def logistic(
    X: Array,
    y: Array,
    rho: float | None = None,
    *,
    nonzeros: int | None = None,
    l2: float = 0.0,
    intercept: bool = True,
    bounds: Bounds | None = None,
    **options: Any,
) -> LinearResult:
    """Minimise mean log(1 + exp(−yᵢ(Xᵢw + b))) + (l2/2)‖w‖² + ρ‖w‖₀.

    Args:
        X: (m, n), dense or sparse.
        y: (m,), two classes; the larger label is the positive one.
        rho: the price of a feature; 0.01 if neither it nor `nonzeros` is given.
        nonzeros: keep exactly this many features instead, or all that can matter if they are
            fewer. The objective then has no ℓ0 term.
        l2: the ridge. With 0 and separable data no minimiser exists, and the weights stop
            growing once the gradient is within the tolerance.
        intercept: fit a free b.
        bounds: (lower, upper) on w.
        **options: see `Settings`. α refers to columns scaled to unit variance.
    """
    if rho is not None and nonzeros is not None:
        raise ValueError("pass rho or nonzeros, not both")
    common = dict(l2=l2, intercept=intercept, bounds=bounds, **options)
    if nonzeros is not None:
        return logistic_path(X, y, nonzeros=[nonzeros], **common)[0]
    return logistic_path(X, y, [0.01 if rho is None else rho], **common)[0]


@torch.no_grad()
def logistic_path(
    X: Array,
    y: Array,
    rhos: Iterable[float] | None = None,
    *,
    nonzeros: Iterable[int] | None = None,
    l2: float = 0.0,
    intercept: bool = True,
    bounds: Bounds | None = None,
    **options: Any,
) -> list[LinearResult]:
    """`logistic` for each of `rhos` or of `nonzeros`, each fit starting from the one before."""
    if (rhos is None) == (nonzeros is None):
        raise ValueError("pass either rhos or nonzeros")
    check_nonnegative(l2=l2)
    settings, design = Settings(**options), as_design(X)
    labels = as_labels(y, design.shape[0], design.device)
    model = LogisticModel(design, labels, l2, intercept, bounds, settings.max_inner or 100)
    pace = settings.alpha0, settings.beta, settings.schedule, settings.tolerances
    if not any(pace) and not settings.max_inner:
        model.loose_iterations = 5  # At the default pace, each subproblem is near the last.
    limits = as_bounds(bounds, model.scale)
    targets = [(r, None) for r in rhos] if rhos is not None else [(0.0, k) for k in nonzeros or ()]
    results = []
    for rho, size in targets:
        model, outcome, unpolished = _fitted(model, rho, size, settings)
        weights, offset = model.coefficients()
        results.append(
            LinearResult(
                **vars(outcome),
                x=weights.clamp(*limits).to(result_dtype(X)),
                intercept=offset.to(result_dtype(X)),
                objective=objective(model, rho),
                nonzeros=len(model.support()),
                unpolished_objective=unpolished,
                stationarity=model.stationarity(),
            )
        )
    return results


@torch.inference_mode()  # Small problems spend most of their time in torch's dispatch.
def _fitted(
    model: LogisticModel, rho: float, size: int | None, settings: Settings
) -> tuple[LogisticModel, Outcome, float]:
    """The fit, how it ended, and the objective before the local search."""
    if size is None:
        check_positive(rho=rho)
        model, outcome = _solved(model, rho, settings)
    else:
        model, outcome = _solved_for_size(model, size, settings)
    unpolished = objective(model, rho)
    if settings.polish:
        model = local_search(model, rho, swaps_only=size is not None)
    if settings.polish or size is not None:
        model = model.refitted(model.support(), settings.tolerance or model.tight)
    return model, outcome, unpolished


def _solved(model: LogisticModel, rho: float, settings: Settings) -> tuple[LogisticModel, Outcome]:
    model = copy.copy(model)
    model.rho = rho
    return model, exact_penalty(model, rho, settings)


def _solved_for_size(
    model: LogisticModel, size: int, settings: Settings
) -> tuple[LogisticModel, Outcome]:
    """Search for a ρ that keeps `size` features, then add or drop the last few."""
    check_count(0, nonzeros=size)
    forced = int(((model.lower > 0) | (model.upper < 0)).sum())
    if not forced <= size <= model.features:
        raise ValueError(f"nonzeros must lie between {forced} and {model.features}, got {size}")
    rho = 0.2 * model.steepest / max(size, 1) ** 1.5
    # The nearest runs that kept too many features, and too few.
    nearest: dict[bool, tuple[float, LogisticModel, Outcome]] = {}
    for _ in range(8):
        model, outcome = _solved(model, rho, settings)
        kept = len(model.support())
        if kept == size:
            return model, outcome
        nearest[kept > size] = rho, model, outcome
        if len(nearest) == 2:
            rho = math.sqrt(nearest[True][0] * nearest[False][0])
        else:
            rho *= 4 if kept > size else 1 / 4
    runs = [(resized(run, size), outcome) for _, run, outcome in nearest.values()]
    return min(runs, key=lambda run: run[0].loss())
