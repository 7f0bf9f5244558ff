"""Section 7.1: sparse portfolios."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.checks import check_positive
from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.solver.inputs import Array, as_bounds, as_dense, as_vector, result_dtype
from torch_l0pen.solver.moves import apply_move, rank_moves
from torch_l0pen.solver.outer import Settings, exact_penalty, objective
from torch_l0pen.solver.qp import QuadraticProgram
from torch_l0pen.solver.result import Outcome, Result


@torch.no_grad()
def portfolio(
    Q: Array,
    mu: Array,
    min_return: float | None = None,
    upper: Array = 1.0,
    rho: float = 1.0,
    **options: Any,
) -> Result:
    """Minimise xᵀQx + ρ‖x‖₀ subject to Σx = 1, μᵀx ≥ min_return and 0 ≤ x ≤ upper: (23).

    Args:
        Q: (n, n), the covariance of returns; positive semidefinite.
        mu: (n,), the expected returns.
        min_return: None leaves the return free.
        upper: a number, or (n,).
        rho: the price of holding an asset, in the units of Q.
        **options: see `Settings`.
    """
    check_positive(rho=rho)
    settings, dtype, Q = Settings(**options), result_dtype(Q), as_dense(Q, "Q")
    if Q.ndim != 2 or len(Q) != Q.shape[1]:
        raise ValueError(f"Q must be square, got shape {tuple(Q.shape)}")
    Q, mu = (Q + Q.T) / 2, as_vector(mu, "mu", len(Q), Q.device)
    spectrum = torch.linalg.eigvalsh(Q)
    if spectrum[0] < -1e-6 * spectrum[-1].abs():
        raise ValueError(f"Q is not positive semidefinite: an eigenvalue is {spectrum[0]:.3g}")
    floor = float(mu.min()) - float(mu.abs().max()) if min_return is None else float(min_return)
    if not math.isfinite(floor):
        raise ValueError(f"min_return must be finite, got {min_return}")
    upper = as_bounds((0, upper), mu)[1].clamp(max=1)

    # Where α < √(2λmin), Pen(α) is convex (7.1.1). A singular Q starts from a small α instead.
    curvature = max(float(spectrum[0]), 1e-4 * float(spectrum.mean()), 1e-12 * rho)
    knee = math.sqrt(rho / curvature) / 0.95
    problem = _Portfolio(Q, mu, floor, upper, (upper > 0).nonzero()[:, 0], knee)
    if problem.feasible:
        outcome = exact_penalty(problem, rho, settings)
    else:
        x = problem.weights()
        outcome = Outcome(
            "infeasible",
            f"the constraints are infeasible: the upper bounds sum to {upper.sum():.6g}"
            if x.sum() < 1 - 1e-9
            else f"the constraints are infeasible: the highest return is {mu @ x:.6g}, "
            f"below min_return {floor:.6g}",
        )
    unpolished = objective(problem, rho)
    if outcome.converged and settings.polish:
        problem = _local_search(problem, rho)
    x, (budget, reward) = problem.weights(), problem.multipliers()
    gradient = 2 * Q @ x + budget - reward * mu
    return Result(
        **vars(outcome),
        x=x.to(dtype),
        objective=objective(problem, rho),
        nonzeros=int(x.count_nonzero()),
        unpolished_objective=unpolished,
        stationarity=float((gradient.clamp(min=x - upper) * (x > 0)).abs().max()),
        violation=max(abs(float(x.sum()) - 1), floor - float(mu @ x)),
        multipliers={"eq": budget, "ineq": reward},
    )


class _Portfolio:
    """A `Subproblem` over some of the assets. For fixed y, (25) is a quadratic program.

    Its last variable is the slack of the return constraint.
    """

    beta = 1.1
    loose = 1e-3
    tight = 1e-9

    def __init__(
        self, Q: Tensor, mu: Tensor, floor: float, upper: Tensor, assets: Tensor, knee: float
    ) -> None:
        self.Q, self.mu, self.floor, self.upper = Q, mu, floor, upper
        self.assets, self.knee = assets, knee
        self.risk_unit = float(Q.diagonal().mean()) or 1.0
        self.return_unit = float((mu - floor).abs().max()) or 1.0
        self.excess = (mu - floor) / self.return_unit
        excess, caps, one = self.excess[assets], upper[assets], Q.new_ones(1)

        # The portfolio of highest return is feasible if any is.
        order = excess.argsort(descending=True)
        x = torch.zeros_like(caps)
        x[order] = (1 - (caps[order].cumsum(0) - caps[order])).clamp(max=caps[order])
        x.masked_fill_(x < 1e-14, 0)
        self.feasible = bool(x.sum() >= 1 - 1e-12 and excess @ x >= -1e-12)
        free = torch.zeros_like(x, dtype=torch.bool)
        free[order[x[order] > 0][-1:]] = True
        self.qp = QuadraticProgram(
            H=torch.block_diag(2 / self.risk_unit * Q[assets][:, assets], 0 * one),
            A=torch.stack([torch.cat([torch.ones_like(x), 0 * one]), torch.cat([excess, -one])]),
            b=torch.cat([one, 0 * one]),
            upper=torch.cat([caps, math.inf * one]),
            x=torch.cat([x, (excess @ x).clamp(min=0) * one]),
            free=torch.cat([free, one > 0]),
        )
        self.started = False

    def first_knee(self) -> float:
        return self.knee

    def magnitudes(self) -> Tensor:
        return self.qp.x[:-1]

    def weights(self) -> Tensor:
        return torch.zeros_like(self.mu).index_put_((self.assets,), self.magnitudes())

    def multipliers(self) -> tuple[Tensor, Tensor]:
        budget, slack = (self.risk_unit * self.qp.multipliers).split(1)
        reward = (-slack / self.return_unit).clamp(min=0)
        return budget + reward * self.floor, reward

    def loss(self) -> float:
        return self.risk_unit * float(self.qp.x @ self.qp.H @ self.qp.x) / 2

    def fit(self) -> bool:
        """Solve without the ℓ0 term."""
        self.started = True
        return self.qp.solve(torch.zeros_like(self.qp.x))

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        if not self.started:
            self.fit()
        for _ in range(100):
            last = self.magnitudes()
            force = term.force(last) / self.risk_unit
            solved = self.qp.solve(torch.cat([force, force.new_zeros(1)]))
            if (self.magnitudes() - last).abs().max() <= tolerance * last.max():
                return solved
        return False

    def restricted(self, assets: Tensor) -> _Portfolio:
        return _Portfolio(self.Q, self.mu, self.floor, self.upper, assets, self.knee)


def _local_search(problem: _Portfolio, rho: float) -> _Portfolio:
    """Add, drop or swap one asset at a time while the objective falls."""
    unit = problem.risk_unit
    for _ in range(200):
        qp, x = problem.qp, problem.weights()
        held = (problem.magnitudes() > 0).nonzero()[:, 0]
        support, others = problem.assets[held], ((x == 0) & (problem.upper > 0)).nonzero()[:, 0]
        slack = torch.tensor([len(qp.x) - 1], device=x.device)[qp.free[-1:]]
        rows = torch.stack([torch.ones_like(x), problem.excess])[:, others]
        cross = 2 / unit * problem.Q[support][:, others]
        moves = rank_moves(
            hessian=qp.kkt_matrix(torch.cat([held, slack])),
            cross=torch.cat([cross, rows.new_zeros(len(slack), len(others)), rows]),
            curvature=2 / unit * problem.Q.diagonal()[others],
            gradient=x[support] @ cross + qp.multipliers @ rows,
            values=x[support],
            bounds=(0 * rows[0], problem.upper[others]),
            rho=rho / unit,
            count=12,
        )
        options = [apply_move(move, support, others) for move in moves]
        if len(support) <= 3:  # The constraints leave so small a support no room to adjust.
            options += list(others[problem.Q.diagonal()[others].argsort()[:20], None])
        bar = objective(problem, rho) * (1 - 1e-10)
        trials = (problem.restricted(option) for option in options if len(option))
        fitted = (trial for trial in trials if trial.feasible and trial.fit())
        better = next((trial for trial in fitted if objective(trial, rho) < bar), None)
        if better is None:
            break
        problem = better
    return problem
