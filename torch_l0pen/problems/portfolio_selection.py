"""Section 7.1: sparse portfolios."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.problems._gaps import completed
from torch_l0pen.problems._labels import asset_labels, in_order, labels_of
from torch_l0pen.problems._limits import Limits
from torch_l0pen.problems._mandate import Mandate
from torch_l0pen.problems.market import Market
from torch_l0pen.solver.inputs import Array, as_bounds, as_dense, as_vector, result_dtype
from torch_l0pen.solver.memory import require_memory
from torch_l0pen.solver.outer import Settings, exact_penalty, final_y
from torch_l0pen.solver.qp import QuadraticProgram, SymmetricMatrix
from torch_l0pen.solver.result import Outcome, Result
from torch_l0pen.solver.search import Fit, Search
from torch_l0pen.utils.checks import check_count, check_nonnegative, check_positive
from torch_l0pen.utils.text import warn

#: A table of positive values whose median is above this, a gain of 50% a period, is no returns.
_LEAST_PRICE = 0.5

#: The most neighbourhoods that the search explores, and the most moves in all of them.
_ROUNDS, _MOVES = 400, 2e6
#: A knee this far beyond the whole budget pulls on all shares alike, which changes nothing.
_FARTHEST = 1e3
#: Bounds on one share are capped at this many times the budget, which stands for no bound.
_LARGEST_SHARE = 1e3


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
    lower: Array | None = None,
    max_short: float | None = None,
    sectors: Any = None,
    sector_limits: Any = None,
    **options: Any,
) -> Result:
    """A sparse portfolio: minimise xᵀQx + ρ‖x‖₀ over the shares x, which is the paper's (23).

    The constraints are Σx = 1, μᵀx ≥ min_return and lower ≤ x ≤ upper. Inputs with labels, such as
    pandas objects and dicts, are matched by label. The arithmetic is on the CPU, in float64.

    Args:
        Q: (n, n), the covariance of returns; positive semidefinite.
        mu: (n,), the expected returns μ.
        min_return: the least expected return of the portfolio. None leaves the return free.
        upper: the largest share of an asset; a number, or (n,).
        rho: the price of holding an asset, in the units of Q. By default 1, or 0 with `nonzeros` or
            `min_position`.
        nonzeros: hold at most this many assets.
        min_position: the least share of each asset that is held, long or short.
        returns: (T, n), instead of Q, which is then their sample covariance; μ defaults to their
            mean. With T below n, no n × n matrix is made. NaN marks a gap, such as the time before
            a listing.
        lower: the lowest share of an asset; a number, or (n,). It is 0, or negative to allow short
            positions. By default 0, or −`max_short`.
        max_short: the most that all short positions may add up to.
        sectors: (n,), the name of each asset's sector.
        sector_limits: the largest net share of a sector, or a pair (least, most) in which either
            may be None. It applies to each sector, or is a dict by sector.
        **options: the fields of `torch_l0pen.solver.Settings`.

    Returns:
        A `Result`, whose `x` has the shares in the order of the columns of Q or of `returns`. If no
        portfolio meets the constraints, its `status` is "infeasible" and its `message` says why.

    Raises:
        ValueError: unless exactly one of Q and `returns` is given; if Q comes without `mu` or is
            not positive semidefinite; if shapes or labels do not match; or if a limit is out of
            range.
        MemoryError: if Q is too large for the free memory.
    """
    check_count(nonzeros=nonzeros)
    check_nonnegative(min_position=min_position, max_short=max_short)
    limited = nonzeros is not None or bool(min_position)
    rho = float(not limited) if rho is None else rho
    (check_nonnegative if limited else check_positive)(rho=rho)
    settings, given = Settings(**options), Q if returns is None else returns
    labels = asset_labels(given, mu, upper, lower, sectors)
    H, means, unit, curvature, device = _risk(in_order(Q, "Q", labels_of(Q)), returns)
    if mu is None and means is None:
        raise ValueError("mu is missing: pass the expected returns")
    mu = means if mu is None else in_order(mu, "mu", labels)
    wanted = as_vector(mu, "mu", len(H.matrix) - 1, torch.device("cpu"))
    lower = -(max_short or 0.0) if lower is None else in_order(lower, "lower", labels)
    bounds = lower, in_order(upper, "upper", labels)
    gains, floors, caps = (part.numpy() for part in (wanted, *as_bounds(bounds, wanted)))
    sectors = in_order(sectors, "sectors", labels)
    sectors = sectors.tolist() if hasattr(sectors, "tolist") else sectors
    limits = Limits(np.minimum(-floors, _LARGEST_SHARE), max_short, sectors, sector_limits)
    caps = caps.clip(0, min(_LARGEST_SHARE, 1 + limits.short.sum()))
    floor = gains.min() - np.abs(gains).max() if min_return is None else float(min_return)
    if not math.isfinite(floor):
        raise ValueError(f"min_return must be finite, got {min_return}")
    spread, most = np.abs(gains - floor).max() or 1.0, nonzeros or math.inf
    plain = Market(H, (gains - floor) / spread, caps * (caps >= min_position), min_position)
    market = limits.on(plain, min_return is not None) if limits else plain

    legs, prices, unpolished = np.zeros(len(market.upper)), np.zeros(len(market.A)), None
    if found := _solved(market, unit, curvature, rho, most, settings):
        outcome, price, first, fit = found
        legs[fit.support], prices = fit.values[0], unit * fit.values[1]
        unpolished = float(unit * first.loss + rho * len(first.support))
    else:
        legs[: len(gains)] = plain.richest(plain.assets, 0)
        why = _obstacle(plain, gains, floor, limits, nonzeros)
        outcome = Outcome("infeasible", f"the constraints are infeasible: {why}")
        price = rho
    x = np.bincount(market.assets, legs * market.A[0])
    product, count = unit * market.H.times(np.append(legs, 0))[:-1], int(np.count_nonzero(x))
    value = float(legs @ product / 2 + rho * count)
    room = legs - market.upper, np.maximum(legs - min_position, 0)
    residual = np.clip(product + prices @ market.A, *room)
    missed = [abs(x.sum() - 1), count - most, 0 if min_return is None else floor - gains @ x]
    reward = max(0.0, -prices[1] / spread)
    multipliers = {"eq": [prices[0] + reward * floor], "ineq": [reward]}
    if isinstance(market, Mandate):
        missed.append(market.violation(np.arange(len(legs)), legs))
        multipliers["limits"] = list(prices[2:])
    moved = limited or (settings.polish and outcome.converged)
    y = final_y(torch.from_numpy(np.abs(x)), price, settings, outcome, moved=moved)
    return Result(
        **vars(outcome),
        x=torch.from_numpy(x).to(device, result_dtype(given)),
        y=y.to(device, result_dtype(given)),
        objective=value,
        nonzeros=count,
        unpolished_objective=value if unpolished is None else unpolished,
        stationarity=float(np.abs(residual * (legs > 0)).max()),
        violation=float(max(missed)),
        multipliers={
            name: torch.tensor(values, dtype=torch.float64, device=device)
            for name, values in multipliers.items()
        },
    )


def _obstacle(
    market: Market, gains: np.ndarray, floor: float, limits: Limits, nonzeros: int | None
) -> str:
    """Why no portfolio was found."""
    x = market.richest(market.assets, 0)
    if x.sum() < 1 - 1e-9:
        return f"the upper bounds sum to {market.upper.sum():.6g}"
    if market.excess @ x < -1e-12 and not limits.short.any():
        return f"the highest return is {gains @ x:.6g}, below min_return {floor:.6g}"
    more = ", within min_return and the limits on sectors and short positions" if limits else ""
    return f"no portfolio was found with nonzeros={nonzeros} and min_position={market.least}{more}"


def _risk(
    Q: Array | None, returns: Array | None
) -> tuple[SymmetricMatrix, Any, float, float, torch.device]:
    """Check the covariance, and scale it so that the mean variance is 1.

    Returns:
        2Q over the mean variance, with a last row of zeros; the mean returns, or None; the mean
        variance; a curvature that 2Q has in every direction, or a small one if it is singular; and
        the input's device.
    """
    if (Q is None) == (returns is None):
        raise ValueError("pass either Q or returns")
    source = Q if returns is None else returns
    device = source.device if isinstance(source, Tensor) else torch.device("cpu")
    given = as_dense(Q, "Q") if returns is None else as_dense(_without_gaps(returns), "returns")
    means, matrix, factored = None, given.cpu().numpy(), False
    if returns is not None:
        if matrix.ndim != 2 or len(matrix) < 2:
            raise ValueError(f"returns must have two rows or more, got shape {matrix.shape}")
        if (matrix > 0).all() and np.median(matrix) > _LEAST_PRICE:
            warn(
                "returns= looks like prices, since all its values are positive and large; pass "
                "the changes from each period to the next, such as prices.pct_change()[1:]"
            )
        means, factored = matrix.mean(0), len(matrix) < matrix.shape[1]
        matrix = np.pad((matrix - means).T, [(0, 1), (0, 0)]) * math.sqrt(2 / (len(matrix) - 1))
        matrix = matrix if factored else matrix @ matrix.T
    elif matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"Q must be square, got shape {matrix.shape}")
    else:
        require_memory(4 * matrix.nbytes, f"a covariance of {len(matrix)} assets", "pass returns=")
        matrix = np.pad(matrix + matrix.T, (0, 1))
    unit = float(SymmetricMatrix(matrix, factored).diagonal()[:-1].mean() / 2)
    spectrum = np.zeros(1) if factored else np.linalg.eigvalsh(matrix[:-1, :-1])
    if spectrum[0] < -1e-6 * abs(spectrum[-1]):
        raise ValueError(f"Q is not positive semidefinite: an eigenvalue is {spectrum[0] / 2:.3g}")
    matrix /= math.sqrt(unit or 1) if factored else unit or 1
    return (
        SymmetricMatrix(matrix, factored),
        means,
        unit or 1.0,
        max(spectrum[0], 2e-4 * unit),
        device,
    )


def _without_gaps(returns: Array) -> Array:
    try:
        matrix = np.asarray(returns.cpu() if isinstance(returns, Tensor) else returns, dtype=float)
    except (TypeError, ValueError):
        return returns  # `as_dense` reads it, or names the fault.
    if matrix.ndim != 2 or np.isinf(matrix).any() or not (gaps := np.isnan(matrix)).any():
        return returns
    if (counts := (~gaps).sum(0)).min() < 2:
        raise ValueError(
            f"returns has NaN in all rows but {counts.min()} of column {counts.argmin()}"
        )
    return completed(matrix[~gaps.all(1)])


def _solved(
    market: Market | Mandate,
    unit: float,
    curvature: float,
    rho: float,
    most: float,
    settings: Settings,
) -> tuple[Outcome, float, Fit, Fit] | None:
    """Run the penalty method and the local search. Returns None if no portfolio is feasible.

    Otherwise it returns the method's outcome, the ρ at which it ran, the portfolio before the
    search and the one after it.
    """
    if (qp := market.program(np.arange(len(market.upper)), 0)) is None:
        return None
    problem = _Portfolio(qp, unit, market.A[0])
    outcome = Outcome("converged", "converged without the penalty")
    if not qp.solve(np.zeros_like(qp.x)):
        outcome = Outcome("iteration limit", "the quadratic program without ρ was not solved")
    if not market.allows(np.arange(len(market.upper)), problem.shares):
        return None
    shares, price = problem.shares[problem.shares > 0], rho
    if len(shares) > most or shares.min() < market.least:
        # About what the smallest asset that may stay is worth.
        price = max(rho, problem.loss() / 2 * max(1 / most, market.least) ** 2)
    if price:
        # Where α < √(2λmin), Pen(α) is convex (7.1.1). A singular Q starts from a small α instead.
        problem.knee = math.sqrt(2 * price / max(curvature, 2e-12 * price)) / 0.95
        problem.knee = min(problem.knee, _FARTHEST)
        outcome = exact_penalty(problem, price, settings)
    search = Search(market, rho / unit, most, 1e-11 * problem.loss() / unit + 1e-15)
    starts = list(market.starts(problem.shares, most))
    if not starts:
        return None
    first = fit = min(starts, key=lambda start: (len(start.support) > most, search.value(start)))
    if not market.allows(fit.support, fit.values[0]):
        first = fit = search.descend(fit) or fit
    if settings.polish and price and outcome.converged:
        fit = min([first, *filter(None, map(search.descend, starts))], key=search.value)
        moves = len(market.upper) * (len(fit.support) + 1)
        fit = search.explore(fit, int(min(_ROUNDS, _MOVES / moves)))
    feasible = len(fit.support) <= most and market.allows(fit.support, fit.values[0])
    return (outcome, price, first, fit) if feasible else None


class _Portfolio:
    """A `Subproblem`. For fixed y, (25) is a quadratic program."""

    beta = 1.1
    loose = 1e-3
    tight = 1e-9

    def __init__(self, qp: QuadraticProgram, unit: float, signs: np.ndarray) -> None:
        """The first variables are the shares, each long or short as its sign says."""
        self.qp, self.unit, self.signs, self.knee = qp, unit, signs, 1.0

    @property
    def shares(self) -> np.ndarray:
        return self.qp.x[: len(self.signs)]

    def first_knee(self) -> float:
        return self.knee

    def magnitudes(self) -> Tensor:
        return torch.from_numpy(self.shares)

    def loss(self) -> float:
        return self.unit * float(self.qp.x @ self.qp.H.times(self.qp.x)) / 2

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        for _ in range(100):
            last = self.shares
            force = term.force(self.magnitudes()).numpy() / self.unit
            # The shares add up to 1, so only differences count. Large forces would drown them.
            force = force - force[self.signs > 0].min() * self.signs
            solved = self.qp.solve(np.pad(force, (0, len(self.qp.x) - len(force))))
            if np.abs(self.shares - last).max() <= tolerance * last.max():
                return solved
        return False
