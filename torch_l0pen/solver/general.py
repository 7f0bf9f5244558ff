"""`minimize`: Algorithm 6.1 for any differentiable torch function."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.checks import check_positive
from torch_l0pen.solver.inputs import Array, Bounds, as_bounds, as_dense
from torch_l0pen.solver.lagrangian import Function, SmoothProblem
from torch_l0pen.solver.outer import Settings, exact_penalty, objective
from torch_l0pen.solver.result import Failure, Result
from torch_l0pen.solver.spg import Region

#: The local search may evaluate f this often, or as often as the penalty method did.
_SEARCH_EVALUATIONS = 8000
#: It tries to remove and to add at most this many variables a round.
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

    The result is a local solution. Check `result.converged`; `result.message` says whether
    the problem was infeasible or unbounded, or gave a NaN.

    Args:
        f: maps a tensor like x0 to a scalar; autograd must be able to differentiate it.
        x0: the start, of any shape. Its dtype and device are used throughout.
        rho: the price of one nonzero.
        bounds: (lower, upper); each a number, a tensor, or None.
        nonnegative: short for a lower bound of 0.
        sparse: a boolean mask of the variables in the ℓ0 term; by default all.
        project: the Euclidean projection on a convex set that x must lie in.
        eq, ineq: smooth functions of x that return a tensor of any shape.
        **options: see `Settings`.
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
    value = f(x0.clamp(lower, upper))
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise ValueError("f must return a torch tensor with one element")

    region = Region(lower, upper, project)
    problem = SmoothProblem(f, x0, rho, region, mask, eq, ineq, settings.max_inner or 2000)
    outcome = exact_penalty(problem, rho, settings)
    if outcome.converged and region.distance(problem.x) > 1e-4 * problem.length:
        outcome.status = "infeasible"
        outcome.message = "the bounds and the projection's set look infeasible together"
    unpolished = objective(problem, rho)
    if outcome.converged and settings.polish:
        _local_search(problem, settings.tolerance or problem.tight)
    multipliers = problem.multipliers
    return Result(
        **vars(outcome),
        x=problem.x,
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
    """Take the first neighbouring support whose refit is better, until none is."""
    budget = problem.evaluations + max(_SEARCH_EVALUATIONS, problem.evaluations)
    improved = True
    while improved:
        affordable = itertools.takewhile(
            lambda _: problem.evaluations < budget, _neighbours(problem)
        )
        improved = any(_try_support(problem, allowed, tolerance) for allowed in affordable)


def _neighbours(problem: SmoothProblem) -> Iterator[Tensor]:
    """Supports one removal, addition or swap away, the likeliest first."""
    x, sparse, region = problem.x.flatten(), problem.sparse.flatten(), problem.region
    may_vanish = ((region.lower <= 0) & (region.upper >= 0)).flatten()
    inside = (sparse & may_vanish & (x != 0)).nonzero()[:, 0]
    outside = (sparse & (x == 0)).nonzero()[:, 0]
    descent = -problem.gradient().flatten()
    promise = torch.where(region.lower.flatten() >= 0, descent, descent.abs())
    drops = inside[x[inside].abs().argsort()[:_SEARCH_WIDTH]].tolist()
    adds = outside[promise[outside].argsort(descending=True)[:_SEARCH_WIDTH]].tolist()
    swaps = ([i, j] for j in adds for i in drops)
    for flipped in itertools.chain(([i] for i in drops + adds), swaps):
        allowed = (x != 0) | ~sparse
        allowed[flipped] = ~allowed[flipped]
        yield allowed.view(problem.x.shape)


def _try_support(problem: SmoothProblem, allowed: Tensor, tolerance: float) -> bool:
    """Move to the best point on this support, if it beats the iterate."""
    region = problem.region.restricted(allowed)
    current = objective(problem, problem.rho)
    x = region.step(problem.x, torch.zeros_like(problem.x))
    if region.distance(x) > 1e-6 * problem.length:
        return False
    # A rough refit rules out most supports; only a promising one is solved in full.
    for accuracy, iterations, growth in ((1e-3, 100, 1e4), (tolerance, problem.iterations, 1e8)):
        try:
            x, multipliers, _, solved = problem.descend(
                x, region, None, max(accuracy, tolerance), iterations, growth
            )
        except Failure:
            return False
        value = float(problem.f(x)) + problem.rho * int(x[problem.sparse].count_nonzero())
        if value >= current - 1e-4 * problem.rho:
            return False
    if solved:
        problem.x, problem.multipliers = x, multipliers
    return solved
