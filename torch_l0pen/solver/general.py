"""`minimize`: Algorithm 6.1 for any differentiable torch function."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.solver.derivatives import Function, check_followed
from torch_l0pen.solver.inputs import Array, Bounds, as_bounds, as_dense
from torch_l0pen.solver.lagrangian import SmoothProblem
from torch_l0pen.solver.outer import Settings, exact_penalty, final_y, objective
from torch_l0pen.solver.result import Failure, Result
from torch_l0pen.solver.spg import Region
from torch_l0pen.utils.checks import check_positive

#: The local search may evaluate f this often, or as often as the penalty method did.
_SEARCH_EVALUATIONS = 3000
#: The local search tries to remove, and to add, at most this many variables in a round.
_SEARCH_WIDTH = 12


@torch.no_grad()
def minimize(
    f: Function,
    x0: Array,
    rho: float,
    *,
    bounds: Bounds | None = None,
    nonnegative: bool = False,
    sparse: Array | None = None,
    project: Function | None = None,
    eq: Function | None = None,
    ineq: Function | None = None,
    **options: Any,
) -> Result:
    """Minimise f(x) + ρ‖x‖₀ subject to eq(x) = 0, ineq(x) ≤ 0 and bounds.

    The result is a local solution. A problem that is infeasible or unbounded, or gives a NaN,
    raises no error: check `result.converged`, and read `result.message`. "Converged" means that a
    Newton step has nothing left to gain, a test that does not depend on the start, the scale of f
    or the units of x.

    Args:
        f: maps a tensor like x0 to a scalar; autograd must be able to differentiate it.
        x0: the start, of any shape. Its device is used throughout. The arithmetic is in float32 if
            x0 is, and otherwise in float64.
        rho: the price of one nonzero, in the units of f.
        bounds: (lower, upper); each a number, a tensor, or None.
        nonnegative: short for a lower bound of 0.
        sparse: a boolean mask of the variables in the ℓ0 term; by default all.
        project: the Euclidean projection on a convex set that x must lie in.
        eq, ineq: smooth functions of x that return a tensor of any shape.
        **options: the fields of `torch_l0pen.solver.Settings`: `penalty`, `alpha0`, `beta`,
            `schedule`, `delta`, `tolerance`, `tolerances`, `max_outer`, `max_inner`, `polish` and
            `callback`. Unless `alpha0` or `schedule` is given, the penalty measures each variable
            in units of equal curvature.

    Returns:
        A `Result`, with the solution `x`, its `objective` and `nonzeros`, and the `status`.

    Raises:
        ValueError: if `rho` is not positive, x0 is empty or not finite, the bounds or the mask do
            not fit x0, a lower bound is above its upper bound, f does not return one number,
            autograd cannot differentiate f, `eq` or `ineq`, or an option is out of range.
        TypeError: if an option is unknown.
    """
    check_positive(rho=rho)
    settings = Settings(**options)
    x0 = as_dense(x0, "x0", widen=False)
    lower, upper = as_bounds(bounds, x0, nonnegative)
    mask = torch.ones_like(x0, dtype=torch.bool)
    if sparse is not None:
        mask = torch.as_tensor(sparse, device=x0.device)
        if mask.dtype != torch.bool or mask.shape != x0.shape:
            raise ValueError(f"sparse must be a boolean mask of x0's shape {tuple(x0.shape)}")
    value = f(x0 := x0.clamp(lower, upper))
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise ValueError("f must return a torch tensor with one element")

    for name, function in (("f", f), ("eq", eq), ("ineq", ineq)):
        if function is not None:
            check_followed(function, name, x0, lower, upper)

    region = Region(lower, upper, project)
    problem = SmoothProblem(f, x0, rho, region, mask, eq, ineq, settings.max_inner or 2000)
    outcome = exact_penalty(problem, rho, settings)
    if outcome.converged and region.distance(problem.x) > 1e-4 * problem.extent:
        outcome.status = "infeasible"
        outcome.message = "the bounds and the projection's set look infeasible together"
    unpolished = objective(problem, rho)
    polished = outcome.converged and settings.polish
    if polished:
        _local_search(problem, settings.tolerance or problem.tight)
    multipliers = problem.multipliers
    return Result(
        **vars(outcome),
        x=problem.x,
        y=final_y(problem.magnitudes(), rho, settings, outcome, moved=polished).where(mask, 0),
        objective=objective(problem, rho),
        nonzeros=int(problem.magnitudes().count_nonzero()),
        unpolished_objective=unpolished,
        stationarity=problem.stationarity(),
        violation=problem.violation(problem.x),
        multipliers={
            "eq": multipliers[: problem.equalities],
            "ineq": multipliers[problem.equalities :],
        },
    )


def _local_search(problem: SmoothProblem, tolerance: float) -> None:
    """Move to the first neighbouring support whose refit is better, and repeat until none is."""
    budget = problem.evaluations + max(_SEARCH_EVALUATIONS, problem.evaluations)
    improved = True
    while improved:
        bar = objective(problem, problem.rho) - 1e-4 * problem.rho
        affordable = itertools.takewhile(
            lambda _: problem.evaluations < budget, _neighbours(problem)
        )
        improved = any(_try_support(problem, allowed, bar, tolerance) for allowed in affordable)


def _neighbours(problem: SmoothProblem) -> Iterator[Tensor]:
    """Supports one removal, addition or swap away, the likeliest first."""
    x, sparse, region = problem.x, problem.sparse, problem.region
    roots, descent = problem.scales.curvature.sqrt(), -problem.gradient()
    promise = torch.where(region.lower >= 0, descent, descent.abs()) / roots
    may_vanish = sparse & (region.lower <= 0) & (region.upper >= 0) & (x != 0)
    may_join = sparse & (x == 0) & (region.lower < region.upper)
    ranks = [(-x.abs() * roots).where(may_vanish, -math.inf), promise.where(may_join, -math.inf)]
    top = torch.stack(ranks).view(2, -1).topk(min(_SEARCH_WIDTH, x.numel()))
    found = top.indices.where(top.values > -math.inf, -1).tolist()
    drops, adds = ([i for i in side if i >= 0] for side in found)
    swaps = ([i, j] for j in adds for i in drops)
    for flipped in itertools.chain(([i] for i in drops + adds), swaps):
        allowed = ((x != 0) | ~sparse).flatten()
        allowed[flipped] = ~allowed[flipped]
        yield allowed.view(x.shape)


def _try_support(problem: SmoothProblem, allowed: Tensor, bar: float, tolerance: float) -> bool:
    """Move to the best point on this support, if its objective is below the bar."""
    trial = copy.copy(problem)
    trial.region = region = problem.region.restricted(allowed)
    trial.x = region.step(problem.x, torch.zeros_like(problem.x))
    try:
        if region.distance(trial.x) > 1e-6 * problem.extent:
            return False
        # A rough refit rules out most supports; only a promising one is solved in full.
        trial.descend(None, max(1e-3, tolerance), 100, patience=4)
        better = objective(trial, problem.rho) < bar and trial.solve(None, tolerance)
        if better := better and objective(trial, problem.rho) < bar:
            vars(problem).update(vars(trial), region=problem.region)
        return better
    except Failure:
        return False
    finally:
        problem.evaluations = trial.evaluations
