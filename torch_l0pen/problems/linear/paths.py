"""Best-subset regression, for one target or a path of them. Logistic regression is section 7.3."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.problems.design import as_design
from torch_l0pen.problems.linear.fits import fits
from torch_l0pen.problems.linear.losses import Logistic, Loss, Squares
from torch_l0pen.problems.linear.model import LinearModel
from torch_l0pen.solver.inputs import Array, Bounds, as_bounds, result_dtype
from torch_l0pen.solver.outer import Settings, final_y
from torch_l0pen.solver.result import LinearResult
from torch_l0pen.utils.checks import check_nonnegative

#: With `l2=None`, the ridge on standardised weights is 1/rows, which is a standard normal prior,
#: but at most this.
_FIRMEST_RIDGE = 0.01
#: When that ridge is dropped, a standardised weight may double and gain this much. One that grows
#: further is set less by the data than by the ridge, as when the classes are separable.
_LEEWAY = 0.1


def least_squares(
    X: Array, y: Array, rho: float | None = None, *, nonzeros: int | None = None, **options: Any
) -> LinearResult:
    """Best-subset regression: minimise ½·mean (Xᵢw + b − yᵢ)² + (l2/2)‖w‖² + ρ‖w‖₀.

    Args:
        X: (m, n), dense or sparse.
        y: (m,), the numbers to predict.
        rho: the price of a feature. By default a feature must explain 1% of the variance of y.
        nonzeros: keep this many features instead, or fewer if the others cannot change the fit. The
            objective then has no ℓ0 term.
        **options: `l2` (by default 0), `intercept`, `bounds`, `sample_weight`, `keep` and `dtype`,
            as `logistic` describes them, and the fields of `torch_l0pen.solver.Settings`.

    Returns:
        A `LinearResult`, whose `x` is w and whose `intercept` is b.

    Raises:
        ValueError: if both `rho` and `nonzeros` are given, `nonzeros` is above n or below the
            number of features that must stay, an array is empty, not finite or of the wrong shape,
            or an option is out of range.
    """
    return _path(Squares, X, y, *_one(rho, nonzeros), **options)[0]


def logistic(
    X: Array,
    y: Array,
    rho: float | None = None,
    *,
    nonzeros: int | None = None,
    l2: float | None = 0.0,
    intercept: bool = True,
    bounds: Bounds | None = None,
    sample_weight: Array | None = None,
    keep: Array | None = None,
    dtype: torch.dtype = torch.float64,
    **options: Any,
) -> LinearResult:
    """Best-subset logistic regression.

    It minimises mean log(1 + exp(−yᵢ(Xᵢw + b))) + (l2/2)‖w‖² + ρ‖w‖₀, with the classes as yᵢ = ±1.

    Args:
        X: (m, n), dense or sparse.
        y: (m,), two classes; the larger label is the positive one.
        rho: the price of a feature. By default it is 0.01, or less if one class is rare.
        nonzeros: keep this many features instead, or fewer if the others cannot change the fit. The
            objective then has no ℓ0 term.
        l2: the ridge. With 0 and separable data no minimiser exists, and the weights stop growing
            once the gradient is within the tolerance. With None, a weak ridge on the standardised
            weights guides the choice of features. The last fit drops that ridge, unless the classes
            are nearly separable; the result's `l2` says which.
        intercept: whether to fit b, which is not penalised.
        bounds: (lower, upper) on w; each a number, an (n,) array or None.
        sample_weight: (m,). The mean is weighted, so a weight of 2 is a row that comes twice.
        keep: the positions of features that always stay, or a mask. They count in `nonzeros`.
        dtype: the dtype of all arithmetic on X's device, torch.float64 or torch.float32. In
            float32, a fit has also converged once a Newton step promises less than rounding hides.
        **options: the fields of `torch_l0pen.solver.Settings`. α refers to columns scaled to unit
            variance.

    Returns:
        A `LinearResult`, whose `x` is w and whose `intercept` is b.

    Raises:
        ValueError: if y does not have two classes, both `rho` and `nonzeros` are given, `nonzeros`
            is above n or below the number of features that must stay, an array is empty, not finite
            or of the wrong shape, or an option is out of range.
    """
    options |= dict(l2=l2, intercept=intercept, bounds=bounds)
    options |= dict(sample_weight=sample_weight, keep=keep, dtype=dtype)
    return _path(Logistic, X, y, *_one(rho, nonzeros), **options)[0]


def least_squares_path(
    X: Array,
    y: Array,
    rhos: Iterable[float] | None = None,
    *,
    nonzeros: Iterable[int] | None = None,
    **options: Any,
) -> list[LinearResult]:
    """A regularisation path of `least_squares`, which is faster than separate fits.

    Args:
        X: (m, n), dense or sparse.
        y: (m,), the numbers to predict.
        rhos: the prices of a feature, one for each fit.
        nonzeros: the numbers of features instead, one for each fit.
        **options: those of `least_squares`.

    Returns:
        A `LinearResult` for each price or number, in the given order.

    Raises:
        ValueError: unless exactly one of `rhos` and `nonzeros` is given, and as `least_squares`
            does.
    """
    return _path(Squares, X, y, rhos, nonzeros, **options)


def logistic_path(
    X: Array,
    y: Array,
    rhos: Iterable[float] | None = None,
    *,
    nonzeros: Iterable[int] | None = None,
    **options: Any,
) -> list[LinearResult]:
    """A regularisation path of `logistic`, which is faster than separate fits.

    Args:
        X: (m, n), dense or sparse.
        y: (m,), two classes; the larger label is the positive one.
        rhos: the prices of a feature, one for each fit.
        nonzeros: the numbers of features instead, one for each fit.
        **options: the other keyword arguments of `logistic`.

    Returns:
        A `LinearResult` for each price or number, in the given order.

    Raises:
        ValueError: unless exactly one of `rhos` and `nonzeros` is given, and as `logistic` does.
    """
    return _path(Logistic, X, y, rhos, nonzeros, **options)


def _one(rho: float | None, nonzeros: int | None) -> tuple[Any, Any]:
    if rho is not None and nonzeros is not None:
        raise ValueError("pass rho or nonzeros, not both")
    return ([rho], None) if nonzeros is None else (None, [nonzeros])


@torch.no_grad()
def _path(
    kind: type[Loss],
    X: Array,
    y: Array,
    rhos: Iterable[float | None] | None,
    sizes: Iterable[int] | None,
    *,
    l2: float | None = 0.0,
    intercept: bool = True,
    bounds: Bounds | None = None,
    sample_weight: Array | None = None,
    keep: Array | None = None,
    dtype: torch.dtype = torch.float64,
    **options: Any,
) -> list[LinearResult]:
    if (rhos is None) == (sizes is None):
        raise ValueError("pass either rhos or nonzeros")
    check_nonnegative(l2=l2)
    settings, design = Settings(**options), as_design(X, dtype)
    loss = kind.of(y, sample_weight, design.shape[0], design.device, dtype)
    kept = kept_mask(keep, design.shape[1]).to(design.device)
    model = LinearModel(design, loss, l2 or 0.0, intercept, bounds, kept, settings.max_inner or 100)
    guide = min(1 / loss.rows, _FIRMEST_RIDGE) if l2 is None and not loss.quadratic else 0.0
    model.ridge[: model.features] += guide
    pace = settings.alpha0, settings.beta, settings.schedule, settings.tolerances
    if not any(pace) and not settings.max_inner:
        model.loose_iterations = 3  # At the default pace, each subproblem is near the last.
    usual = loss.usual_price(model.scores)
    targets: list[tuple[float, int | None]] = [(0.0, k) for k in (() if sizes is None else sizes)]
    targets += [(usual if rho is None else rho, None) for rho in (() if rhos is None else rhos)]
    limits, results = as_bounds(bounds, model.scale), []
    returned, last = result_dtype(X, dtype), model
    for (rho, size), (fit, outcome, unpolished) in zip(
        targets, fits(model, targets, settings), strict=True
    ):
        if fit is not last:  # Neighbouring prices often choose the same fit.
            last, ridge, moved = fit, l2 or guide, settings.polish or size is not None
            if guide and (plain := _without_ridge(fit, settings)):
                fit, ridge, moved = plain, 0.0, True
            weights, offset = fit.coefficients()
            magnitudes, stationarity = fit.magnitudes(), fit.stationarity()
            loss_value, count = fit.objective(0.0), int(weights.count_nonzero())
        paired = final_y(magnitudes, rho or last.rho, settings, outcome, moved=moved)
        results.append(
            LinearResult(
                **vars(outcome),
                x=weights.clamp(*limits).to(returned),
                y=paired.where(model.optional, 0)[: model.features].to(returned),
                intercept=offset.to(returned, copy=True),
                objective=loss_value + rho * count,
                nonzeros=count,
                unpolished_objective=unpolished,
                stationarity=stationarity,
                rho=rho,
                l2=ridge,
            )
        )
    return results


def kept_mask(keep: Array | None, features: int) -> Tensor:
    given = np.atleast_1d(keep.cpu() if isinstance(keep, Tensor) else [] if keep is None else keep)
    is_mask = given.dtype == bool and given.shape == (features,)
    inside = (
        given.dtype.kind in "iu"
        and given.ndim == 1
        and ((given >= -features) & (given < features)).all()
    )
    if given.size and not (is_mask or inside):
        raise ValueError(f"keep must be positions among {features} features, or a mask; got {keep}")
    mask = np.zeros(features, bool)
    mask[given if given.size else []] = True
    return torch.from_numpy(mask)


@torch.inference_mode()
def _without_ridge(model: LinearModel, settings: Settings) -> LinearModel | None:
    """The fit of the same features without a ridge, or None if its weights grow too far."""
    plain = copy.copy(model)
    plain.ridge = torch.zeros_like(model.ridge)
    plain, solved = plain.refitted(model.support(), settings.tolerance or model.tight)
    settled = plain.v.abs() <= 2 * model.v.abs() + _LEEWAY
    return plain if solved and settled[: model.features].all() else None
