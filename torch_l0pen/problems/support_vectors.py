"""Section 7.4: a support vector machine that counts margin violations."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_l0pen.problems.design import as_design
from torch_l0pen.problems.margins.subproblem import Margins, method_for
from torch_l0pen.problems.margins.validation import Validation, best_shift, held_out_rows
from torch_l0pen.solver.inputs import Array, as_labels, as_like, result_dtype
from torch_l0pen.solver.outer import Settings, final_y, objective
from torch_l0pen.solver.result import LinearResult, Outcome
from torch_l0pen.utils.checks import check_positive

#: How often the default price may rise. One rise is too few where a plane gains only a few rows.
_RAISES = 2
_BALANCED = (
    "no plane was found that beats always answering the commoner class, so both classes now "
    "count the same: the plane finds more of the rarer class, at a lower accuracy"
)

#: Makes the problem for a price and for how many times each row's violation counts.
_Start = Callable[[float, Tensor | None], Margins]


class _Fit(NamedTuple):
    problem: Margins
    outcome: Outcome
    unpolished: float
    #: Whether the plane may have been moved after the penalty method.
    moved: bool


@torch.no_grad()
def svm(
    X: Array,
    y: Array,
    rho: float | None = None,
    *,
    validation: float | Array | None = None,
    slack: float = 0.01,
    class_weight: Literal["balanced", "auto"] | Array | None = None,
    dtype: torch.dtype = torch.float64,
    **options: Any,
) -> LinearResult:
    """Minimise ‖c‖²/(2m) + ρ‖u‖₀ with u = max(0, 1 − yᵢ(Xᵢc + b)): the paper's (29).

    `x` is c, which is dense; `nonzeros` is ‖u‖₀, the number of margin violations. The
    result's `y` pairs with u, and so has an entry for each row. On noisy data the lowest
    objective is not the most accurate plane: pass `validation` if accuracy is the aim.
    A warning says so if the plane puts every row in one class.

    Args:
        X: (m, n), dense or sparse. Sparse input stays sparse.
        y: (m,), two classes; the larger label is the positive one.
        rho: the price of a violation. By default it is 1/m, as in the paper. With a rare class of k
            rows, always answering the commoner class may have the lowest objective at that price.
            The default is then multiplied by m/(2k), once or twice.
        validation: the share of each class to hold out, or a boolean mask of those rows. The last
            α, and ρ unless it is given, are then those with the fewest errors on these rows. The
            result is a new fit on all rows that stops at that α, with no polish. If no such plane
            beats always answering the commoner class, one with balanced classes is tried, with its
            intercept moved to the fewest errors; `message` says if that one was taken.
            If rows come in copies or groups, pass a mask that keeps each on one side.
        slack: a violation no larger than this counts as none. Support vectors sit on the margin
            only to the solver's accuracy, so it must be positive.
        class_weight: with "balanced", a violation counts m/(2k) times in a class of k rows. With
            "auto" it does so only if the fit would otherwise always answer the commoner class, and
            a warning then says so. Under `validation`, "auto" is the same as None. An array of
            shape (m,) says for each row how many times its violation counts.
        dtype: the dtype of all arithmetic on X's device, torch.float64 or torch.float32.
        **options: see `Settings`. `polish` returns the best iterate instead of the last.

    Returns:
        A `LinearResult`. A row is in the positive class if `X @ x + intercept` is above 0.

    Raises:
        ValueError: if X or y has a wrong shape or a value that is not finite, if y does not hold
            two classes, or if the held-out or the remaining rows lack one of them.
    """
    check_positive(rho=rho, slack=slack)
    settings, design = Settings(**options), as_design(X, dtype)
    rows, columns = design.shape
    labels = as_labels(y, rows, design.device, dtype)
    counts = _counts(class_weight, labels)
    held = None if validation is None else held_out_rows(validation, labels)
    design, center = design.centered()
    method = method_for(design, labels)
    start = partial(Margins, method, labels, columns, slack, settings.max_inner or 200)
    if held is None:
        fit = _lowest(start, settings, rho, rows, counts)
        may_balance = isinstance(class_weight, str) and class_weight == "auto" and settings.polish
        if may_balance and not fit.problem.has_plane():
            even = _lowest(start, settings, rho, rows, _balanced(labels))
            if even.problem.has_plane():
                warnings.warn(_BALANCED, stacklevel=3)
                fit = even
    else:
        each, unit = (
            torch.ones_like(labels) if counts is None else counts,
            1 / method.squared_length,
        )
        plain = replace(settings, polish=False)
        fit = _validated(Validation(start, labels, held, each, plain, rho, unit / rows), counts)
    problem, returned = fit.problem, result_dtype(X, dtype)
    _warn_of_one_class(problem, validated=held is not None)
    plane, magnitudes = problem.plane, problem.magnitudes()
    paired = final_y(magnitudes, problem.rho, settings, fit.outcome, moved=fit.moved)
    return LinearResult(
        **vars(fit.outcome),
        x=plane.v[:-1].to(returned),
        y=paired.to(returned),
        intercept=(plane.v[-1] - plane.v[:-1] @ center).to(returned),
        objective=objective(problem, problem.rho),
        nonzeros=int(magnitudes.count_nonzero()),
        unpolished_objective=fit.unpolished,
        stationarity=problem.stationarity(),
        violation=float((plane.shortfall - magnitudes).max().clamp(min=0)),
        rho=problem.rho,
        multipliers={"ineq": plane.multipliers / rows},
    )


def _lowest(
    start: _Start, settings: Settings, rho: float | None, rows: int, counts: Tensor | None
) -> _Fit:
    """The fit that aims at the objective."""
    problem = start(rho or 1 / rows, counts)
    outcome, unpolished = problem.fit(settings)
    if settings.polish and counts is None and not problem.has_plane():
        # With a rare class, the first subproblem has c = 0, and no later one leaves that.
        balanced = _balanced(problem.labels)
        guide = start(problem.rho, None).hinge_plane(balanced)
        problem.try_along(guide)
        for _ in range(_RAISES if rho is None else 0):
            if not problem.has_plane():
                problem.rho *= float(balanced.max())
                problem.try_along(guide)
        unpolished = max(unpolished, objective(problem, problem.rho))
    return _Fit(problem, outcome, unpolished, moved=settings.polish)


def _validated(validation: Validation, counts: Tensor | None) -> _Fit:
    """The fit that aims at the errors on held-out rows."""
    labels, choice, balanced = validation.labels, validation.choose(), None
    if counts is None and not validation.beats_guessing(choice.errors):
        # With a rare class, every subproblem may have c = 0. Equal classes give a direction.
        even = _balanced(labels)
        other = validation.choose(even)
        if other.errors < validation.guessing:
            choice, balanced = other, even
    problem = validation.start(choice.rho, counts if balanced is None else balanced)
    last = choice.subproblems
    outcome, unpolished = problem.fit(validation.settings, lambda solved: solved >= last)
    chosen = "ρ and the last α" if validation.rho is None else "the last α"
    outcome.message += f"; {int(validation.held.sum())} held-out rows chose {chosen}"
    if balanced is not None:
        v, shortfall = problem.plane.v, problem.plane.shortfall
        shift = best_shift(shortfall, labels)
        v, shortfall = torch.cat([v[:-1], v[-1:] + shift]), shortfall - labels * shift
        problem.plane, problem.counts = problem.plane._replace(v=v, shortfall=shortfall), None
        unpolished = objective(problem, problem.rho)
        outcome.message += ", with balanced classes and then the intercept with the fewest errors"
    return _Fit(problem, outcome, unpolished, moved=balanced is not None)


def _warn_of_one_class(problem: Margins, *, validated: bool) -> None:
    if not problem.has_one_answer():
        return
    right = float((problem.plane.shortfall < 1).sum()) / problem.rows
    advice = "To find more of the rarer class, at a lower accuracy, balance the class weights"
    advice = advice if validated else f"For accuracy, try validation. {advice}"
    warnings.warn(
        f"the fit answers the {'commoner' if right >= 0.5 else 'rarer'} class for every row, so "
        f"its accuracy of {right:.1%} owes nothing to X. {advice}",
        stacklevel=4,
    )


def _balanced(labels: Tensor) -> Tensor:
    """m/(2k) for each row of a class of k rows."""
    return 1 / (1 + labels * labels.mean())


def _counts(class_weight: Any, labels: Tensor) -> Tensor | None:
    """How many times each row's violation counts at first, if not once."""
    if class_weight is None or isinstance(class_weight, str):
        if class_weight not in (None, "balanced", "auto"):
            raise ValueError(f'class_weight must be "balanced" or "auto", got {class_weight!r}')
        return _balanced(labels) if class_weight == "balanced" else None
    counts = as_like(class_weight, labels)
    if counts.shape != labels.shape or not (counts.isfinite() & (counts > 0)).all():
        raise ValueError("class_weight must give each row a positive weight")
    return counts
