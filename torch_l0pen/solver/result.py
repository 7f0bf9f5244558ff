"""What the solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torch import Tensor

Status = Literal["converged", "iteration limit", "infeasible", "unbounded", "nan"]


class Iteration(NamedTuple):
    """The state after one subproblem of Algorithm 6.1.

    Attributes:
        alpha: the subproblem's α.
        tolerance: the accuracy to which it was solved.
        objective: f(x) + ρ‖x‖₀ at its solution.
        nonzeros: ‖x‖₀ at its solution.
        complementarity: xᵀy at its solution.
    """

    alpha: float
    tolerance: float
    objective: float
    nonzeros: int
    complementarity: float


@dataclass
class Outcome:
    """How a run of Algorithm 6.1 ended."""

    status: Status
    message: str
    history: list[Iteration] = field(default_factory=list, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"


@dataclass(kw_only=True)
class Result(Outcome):
    """A solution, and the figures that show how well it solves the problem.

    Attributes:
        status: "converged", "iteration limit", "infeasible", "unbounded" or "nan".
        converged: whether the status is "converged".
        message: how the run ended, in words.
        history: an `Iteration` for each subproblem.
        x: the solution, with exact zeros.
        y: the paper's auxiliary variable for this x, with an entry for each entry of x; for an SVM,
            for each row. If the penalty method's last iterate is returned, it is the y of the last
            subproblem. Otherwise it is s, the minimiser of p, on the zeros and 0 elsewhere, which
            is equation (6). It is 0 outside the ℓ0 term, and None in a result that an earlier
            release saved.
        objective: f(x) + ρ‖x‖₀.
        nonzeros: ‖x‖₀, over the variables in the ℓ0 term.
        unpolished_objective: the objective that the penalty method reached before local search.
        stationarity: the residual of Definition 4.2: the largest entry of the projected gradient of
            the Lagrangian, over the entries of x that are not held at zero.
        violation: the largest constraint violation.
        multipliers: μ under "eq" and λ under "ineq", for L = f + μᵀh + λᵀg.
    """

    x: Tensor = field(repr=False)
    y: Tensor | None = field(default=None, repr=False)
    objective: float
    nonzeros: int
    unpolished_objective: float
    stationarity: float
    violation: float = 0.0
    multipliers: dict[str, Tensor] = field(default_factory=dict, repr=False)


@dataclass(kw_only=True)
class LinearResult(Result):
    """A `Result` for a linear model, whose score is `X @ x + intercept`.

    Attributes:
        intercept: the constant term, which is not penalised.
        rho: the price of a nonzero in the objective; 0 if a number of features was asked for.
        l2: the ridge weight in the objective. After `l2=None` it refers to standardised weights.
    """

    intercept: Tensor
    rho: float = 0.0
    l2: float = 0.0


@dataclass(kw_only=True)
class DictionaryResult(Result):
    """A `Result` for dictionary learning: the signals are close to `dictionary @ x`.

    For a batch of problems, `objective` and `nonzeros` are sums over the batch.

    Attributes:
        dictionary: the atoms, as columns. `x` holds the sparse codes.
        objectives: the objective of each problem in the batch.
    """

    dictionary: Tensor = field(repr=False)
    objectives: Tensor = field(repr=False)


class Failure(Exception):
    """Raised by a subproblem that cannot be solved. Its status becomes the result's."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status
