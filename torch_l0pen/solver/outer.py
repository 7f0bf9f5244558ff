"""Algorithm 6.1: solve Pen(α), stop if xᵀy ≤ δ, else grow α."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from torch_l0pen.penalties import Penalty, PenaltyLike, PenaltyTerm, as_penalty
from torch_l0pen.schedules import Multiplicative, Progress, ScheduleLike, next_alpha
from torch_l0pen.solver.inputs import read
from torch_l0pen.solver.result import Failure, Iteration, Outcome
from torch_l0pen.utils.checks import check_count, check_nonnegative, check_positive


@dataclass(frozen=True)
class Settings:
    """The keyword arguments that `minimize` and the functions in `problems` take.

    The solver minimises f(x) + p(y) + α·xᵀy for a growing α. Each α is one subproblem.

    Attributes:
        penalty: the function p: "quadratic", "parabola", "absolute", "huber", a `Penalty` or a
            function.
        alpha0: the first α. By default it follows the problem's scale.
        beta: the factor by which α grows after each subproblem. A factor nearer 1 is slower and
            finds better supports. Each problem has its own default.
        schedule: a schedule for α, in place of `alpha0` and `beta`.
        delta: stop once the complementarity xᵀy is at most this.
        tolerance: the accuracy of the last subproblem, relative to the problem's scale.
        tolerances: the accuracy of subproblem k, as a function of k. By default early subproblems
            are solved loosely.
        max_outer: the most subproblems to solve.
        max_inner: the most iterations to spend on one subproblem.
        polish: whether to finish with a local search over supports.
        callback: called with an `Iteration` after each subproblem.

    Raises:
        ValueError: if a value is out of range, or `schedule` comes with `alpha0` or `beta`.
    """

    penalty: PenaltyLike = "quadratic"
    alpha0: float | None = None
    beta: float | None = None
    schedule: ScheduleLike | None = None
    delta: float = 0.0
    tolerance: float | None = None
    tolerances: Callable[[int], float] | None = None
    max_outer: int = 400
    max_inner: int | None = None
    polish: bool = True
    callback: Callable[[Iteration], None] | None = None
    p: Penalty = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", as_penalty(self.penalty))
        check_positive(alpha0=self.alpha0, tolerance=self.tolerance)
        check_nonnegative(delta=self.delta)
        check_count(max_outer=self.max_outer, max_inner=self.max_inner)
        if self.schedule is not None and (self.alpha0, self.beta) != (None, None):
            raise ValueError("pass either schedule, or alpha0 and beta, not both")


class Subproblem(Protocol):
    """Pen(α) for one f. It keeps its own iterate, so that each solve starts from the last."""

    #: The default β.
    beta: float
    #: The default εₖ before the last subproblem, and for the last.
    loose: float
    tight: float

    def first_knee(self) -> float:
        """The knee that the default α₀ stands for."""

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        """Minimise f + term over X; say whether the tolerance was reached."""

    def magnitudes(self) -> Tensor:
        """x⁺ + x⁻ for the variables in the ℓ0 term."""

    def loss(self) -> Tensor | float:
        """The value of f at the present iterate."""


def objective(problem: Subproblem, rho: float) -> float:
    """f + ρ‖x‖₀ at the problem's iterate."""
    loss, count = read(problem.loss(), problem.magnitudes().count_nonzero())
    return loss + rho * count


def final_y(
    magnitudes: Tensor, rho: float, settings: Settings, outcome: Outcome, *, moved: bool
) -> Tensor:
    """The paper's y for the solution that is returned.

    Args:
        magnitudes: the solution's x⁺ + x⁻, in the units in which the penalty saw them.
        rho: the price at which the penalty method ran.
        moved: whether a polish or a resizing followed the penalty method. The solution then
            belongs to no subproblem, as after a failure, and y is that of equation (6).
    """
    failed = outcome.status not in ("converged", "iteration limit")
    if moved or failed or not outcome.history:
        return (magnitudes == 0).to(magnitudes.dtype) * settings.p.minimizer(rho)
    return PenaltyTerm(settings.p, rho, outcome.history[-1].alpha).y(magnitudes)


def exact_penalty(
    problem: Subproblem,
    rho: float,
    settings: Settings,
    is_last: Callable[[int], bool] | None = None,
) -> Outcome:
    """Run Algorithm 6.1. The solution is left in `problem`.

    Args:
        is_last: given the number of subproblems solved so far, returns True to end the run before
            xᵀy ≤ δ.
    """
    history: list[Iteration] = []
    try:
        return _iterate(problem, rho, settings, history, is_last)
    except Failure as failure:
        return Outcome(failure.status, str(failure), history)


def _iterate(
    problem: Subproblem,
    rho: float,
    settings: Settings,
    history: list[Iteration],
    is_last: Callable[[int], bool] | None,
) -> Outcome:
    penalty = settings.p
    beta = problem.beta if settings.beta is None else settings.beta
    schedule = settings.schedule or Multiplicative(beta=beta)
    alpha = start = (
        settings.alpha0 or PenaltyTerm.with_knee(penalty, rho, problem.first_knee()).alpha
    )
    tight = settings.tolerance or problem.tight

    def measured(tolerance: float) -> Iteration:
        x = problem.magnitudes()
        y = PenaltyTerm(penalty, rho, alpha).y(x)
        loss, count, gap = read(problem.loss(), x.count_nonzero(), (x * y).sum())
        return Iteration(alpha, tolerance, loss + rho * count, int(count), gap)

    def gap() -> float:
        return measured(0).complementarity

    for k in range(settings.max_outer):
        progress = Progress(k, settings.max_outer, alpha, start, 1e6 * start, gap)
        alpha = next_alpha(schedule, progress)
        term = PenaltyTerm(penalty, rho, alpha)
        tolerance = settings.tolerances(k) if settings.tolerances else max(problem.loose, tight)
        solved = problem.solve(term, tolerance)
        history.append(measured(tolerance))
        stopped = is_last is not None and is_last(k + 1)
        if (stopped or history[-1].complementarity <= settings.delta) and tolerance > tight:
            solved = problem.solve(term, tight)
            history[-1] = measured(tight)
        if settings.callback:
            settings.callback(history[-1])
        if history[-1].complementarity > settings.delta and not stopped:
            continue
        if solved:
            return Outcome("converged", f"converged after {k + 1} subproblems", history)
        message = "the last subproblem missed its tolerance; raise max_inner"
        return Outcome("iteration limit", message, history)
    message = f"xᵀy is still {gap():.3g} after {settings.max_outer} subproblems; raise max_outer"
    return Outcome("iteration limit", message, history)
