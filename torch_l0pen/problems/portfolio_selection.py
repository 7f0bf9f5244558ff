"""Section 7.1: sparse portfolios."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.problems.market import Market
from torch_l0pen.solver.inputs import Array, as_bounds, as_dense, as_vector, result_dtype
from torch_l0pen.solver.memory import require_memory
from torch_l0pen.solver.outer import Settings, exact_penalty
from torch_l0pen.solver.qp import Quadratic, QuadraticProgram
from torch_l0pen.solver.result import Outcome, Result
from torch_l0pen.solver.search import Fit, Search
from torch_l0pen.utils.checks import check_count, check_nonnegative, check_positive

#: The most neighbourhoods that the search explores, and the most moves in all of them.
_ROUNDS, _MOVES = 400, 2e6
#: A knee this far beyond the whole budget pulls on all shares alike, which changes nothing.
_FARTHEST = 1e3


@torch.no_grad()
def portfolio(
    Q: Array | None = None,
    mu: Array | None = None,
    min_return: float | None = None,
    upper: Array = 1.0,
    rho: float | None = None,
    *,
    nonzeros: int | None = None,
    min_position: float = 0.0,
    returns: Array | None = None,
    **options: Any,
) -> Result:
    """Minimise xᵀQx + ρ‖x‖₀ subject to Σx = 1, μᵀx ≥ min_return and 0 ≤ x ≤ upper: (23).

    Args:
        Q: (n, n), the covariance of returns; positive semidefinite.
        mu: (n,), the expected returns.
        min_return: None leaves the return free.
        upper: a number, or (n,).
        rho: the price of holding an asset, in the units of Q. By default 1, or 0 with either of
            the next two.
        nonzeros: hold at most this many assets.
        min_position: the least share of each asset that is held.
        returns: (T, n), instead of Q, which is then their sample covariance; μ defaults to their
            mean. With T below n, no n × n matrix is made.
        **options: see `Settings`.
    """
    check_count(nonzeros=nonzeros)
    check_nonnegative(min_position=min_position)
    limited = nonzeros is not None or bool(min_position)
    rho = float(not limited) if rho is None else rho
    (check_nonnegative if limited else check_positive)(rho=rho)
    settings, given = Settings(**options), Q if returns is None else returns
    H, means, unit, curvature, device = _risk(Q, returns)
    if mu is None and means is None:
        raise ValueError("mu is missing: pass the expected returns")
    wanted = as_vector(means if mu is None else mu, "mu", len(H.matrix) - 1, torch.device("cpu"))
    caps, gains = as_bounds((0, upper), wanted)[1].clamp(max=1).numpy(), wanted.numpy()
    floor = gains.min() - np.abs(gains).max() if min_return is None else float(min_return)
    if not math.isfinite(floor):
        raise ValueError(f"min_return must be finite, got {min_return}")
    spread = np.abs(gains - floor).max() or 1.0
    market = Market(H, (gains - floor) / spread, caps * (caps >= min_position), min_position)
    everything, most = np.arange(len(gains)), nonzeros or math.inf

    found = _solved(market, unit, curvature, rho, most, settings)
    x, (budget, slack) = np.zeros(len(gains)), (0.0, 0.0)
    if isinstance(found, tuple):
        outcome, first, fit = found
        x[fit.support], (budget, slack) = fit.values[0], unit * fit.values[1]
        unpolished = float(unit * first.loss + rho * len(first.support))
    else:
        x = market.richest(everything, 0)
        why = f"the highest return is {gains @ x:.6g}, below min_return {floor:.6g}"
        if x.sum() < 1 - 1e-9:
            why = f"the upper bounds sum to {market.upper.sum():.6g}"
        elif market.excess @ x >= -1e-12:
            why = f"no portfolio was found with nonzeros={nonzeros} and min_position={min_position}"
        outcome, unpolished = Outcome("infeasible", f"the constraints are infeasible: {why}"), None
    reward = max(0.0, -slack / spread)
    budget += reward * floor
    product = unit * H.times(np.append(x, 0))[:-1]
    value, count = float(x @ product / 2 + rho * np.count_nonzero(x)), int(np.count_nonzero(x))
    residual = np.clip(product + budget - reward * gains, x - caps, np.maximum(x - min_position, 0))
    multipliers = torch.tensor([budget, reward], dtype=torch.float64, device=device).split(1)
    return Result(
        **vars(outcome),
        x=torch.from_numpy(x).to(device, result_dtype(given)),
        objective=value,
        nonzeros=count,
        unpolished_objective=value if unpolished is None else unpolished,
        stationarity=float(np.abs(residual * (x > 0)).max()),
        violation=float(max(abs(x.sum() - 1), floor - gains @ x, count - most)),
        multipliers=dict(zip(("eq", "ineq"), multipliers, strict=True)),
    )


def _risk(
    Q: Array | None, returns: Array | None
) -> tuple[Quadratic, Any, float, float, torch.device]:
    """2Q in its unit, with a last row of zeros; the mean returns; that unit; a curvature that
    2Q has in every direction, or a small one if it is singular; and the input's device."""
    if (Q is None) == (returns is None):
        raise ValueError("pass either Q or returns")
    means, given = None, as_dense(Q, "Q") if returns is None else as_dense(returns, "returns")
    matrix, factored = given.cpu().numpy(), False
    if returns is not None:
        if matrix.ndim != 2 or len(matrix) < 2:
            raise ValueError(f"returns must have two rows or more, got shape {matrix.shape}")
        means, factored = matrix.mean(0), len(matrix) < matrix.shape[1]
        matrix = np.pad((matrix - means).T, [(0, 1), (0, 0)]) * math.sqrt(2 / (len(matrix) - 1))
        matrix = matrix if factored else matrix @ matrix.T
    elif matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"Q must be square, got shape {matrix.shape}")
    else:
        require_memory(4 * matrix.nbytes, f"a covariance of {len(matrix)} assets", "pass returns=")
        matrix = np.pad(matrix + matrix.T, (0, 1))
    unit = float(Quadratic(matrix, factored).diagonal()[:-1].mean() / 2)
    spectrum = np.zeros(1) if factored else np.linalg.eigvalsh(matrix[:-1, :-1])
    if spectrum[0] < -1e-6 * abs(spectrum[-1]):
        raise ValueError(f"Q is not positive semidefinite: an eigenvalue is {spectrum[0] / 2:.3g}")
    matrix /= math.sqrt(unit or 1) if factored else unit or 1
    return (
        Quadratic(matrix, factored),
        means,
        unit or 1.0,
        max(spectrum[0], 2e-4 * unit),
        given.device,
    )


def _solved(
    market: Market, unit: float, curvature: float, rho: float, most: float, settings: Settings
) -> tuple[Outcome, Fit, Fit] | None:
    """How the penalty method ended, its portfolio and the best one; None if none is feasible."""
    if (qp := market.program(np.arange(len(market.upper)), 0)) is None:
        return None
    problem, outcome = _Portfolio(qp, unit), Outcome("converged", "converged without the penalty")
    if not qp.solve(np.zeros_like(qp.x)):
        outcome = Outcome("iteration limit", "the quadratic program without ρ was not solved")
    shares, price = qp.x[:-1][qp.x[:-1] > 0], rho
    if len(shares) > most or shares.min() < market.least:
        # About what the smallest asset that may stay is worth.
        price = max(rho, problem.loss() / 2 * max(1 / most, market.least) ** 2)
    if price:
        # Where α < √(2λmin), Pen(α) is convex (7.1.1). A singular Q starts from a small α instead.
        problem.knee = math.sqrt(2 * price / max(curvature, 2e-12 * price)) / 0.95
        problem.knee = min(problem.knee, _FARTHEST)
        outcome = exact_penalty(problem, price, settings)
    search = Search(market, rho / unit, most, 1e-11 * problem.loss() / unit + 1e-15)
    starts = list(_starts(market, qp.x[:-1], most))
    if not starts:
        return None
    first = fit = min(starts, key=lambda start: (len(start.support) > most, search.value(start)))
    if settings.polish and price and outcome.converged:
        fit = min([first, *filter(None, map(search.descend, starts))], key=search.value)
        moves = len(market.upper) * (len(fit.support) + 1)
        fit = search.explore(fit, int(min(_ROUNDS, _MOVES / moves)))
    return (outcome, first, fit) if len(fit.support) <= most else None


def _starts(market: Market, x: np.ndarray, most: float) -> Iterator[Fit]:
    """The assets that x holds. If the limits rule those out: its largest few, and those of
    highest return or with most room."""
    largest = np.argsort(-x, kind="stable")[: np.count_nonzero(x)]
    if (
        len(largest) <= most
        and x[largest].min() >= market.least
        and (refitted := market.fit(largest))
    ):
        yield refitted
        return
    most = int(min(most, 1 / market.least + 1e-9 if market.least else math.inf, len(x)))
    usable = np.flatnonzero(market.upper > 0)
    by_return = usable[np.argsort(-market.excess[usable], kind="stable")]
    by_room = by_return[np.argsort(-market.upper[by_return], kind="stable")]
    for order in (largest, by_return, by_room):
        sizes = range(1, min(most, len(order)) + 1)
        fits = (market.fit(order[:size]) for size in (sizes[::-1] if order is largest else sizes))
        yield from filter(None, [next(filter(None, fits), None)])


class _Portfolio:
    """A `Subproblem`. For fixed y, (25) is a quadratic program."""

    beta = 1.1
    loose = 1e-3
    tight = 1e-9

    def __init__(self, qp: QuadraticProgram, unit: float) -> None:
        self.qp, self.unit, self.knee = qp, unit, 1.0

    def first_knee(self) -> float:
        return self.knee

    def magnitudes(self) -> Tensor:
        return torch.from_numpy(self.qp.x[:-1])

    def loss(self) -> float:
        return self.unit * float(self.qp.x @ self.qp.H.times(self.qp.x)) / 2

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        for _ in range(100):
            last = self.qp.x[:-1]
            force = term.force(self.magnitudes()).numpy() / self.unit
            # The shares add up to 1, so only differences count. Large forces would drown them.
            solved = self.qp.solve(np.append(force - force.min(), 0))
            if np.abs(self.qp.x[:-1] - last).max() <= tolerance * last.max():
                return solved
        return False
