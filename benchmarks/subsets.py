"""Best-subset regression against L0Learn and abess, and portfolios against Gurobi."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import scale

from benchmarks.harness import Bench, markdown, timed
from torch_l0pen import problems
from torch_l0pen.recipes.data.markets import Market, read_instance
from torch_l0pen.recipes.data.text import find_file

L2, RHOS = 0.01, (0.003, 0.01, 0.03)
SETS = ["colon-cancer", "arcene", "leu", "duke.tr", "RELATHE", "madelon", "heart_scale"]
PEERS = ["L0Learn CD", "L0Learn CDPSI", "abess"]
#: Each peer's path goes up to this many features, and every best support is smaller.
_PATH = 50


def _data(bench: Bench, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A number stands for a seed: 500 rows of 5000 features with correlations 0.8^|i − j|, of
    which every 250th has weight 1, at a signal-to-noise ratio of 2."""
    if name.isdigit():
        random = np.random.default_rng(int(name))
        X = random.normal(size=(5000, 500))
        for row in range(1, len(X)):
            X[row] = 0.8 * X[row - 1] + 0.6 * X[row]
        return scale(X.T), scale(X[125::250].sum(0) + random.normal(0, 10**0.5, 500))
    X, y = load_svmlight_file(find_file(bench.data, name))
    X = scale(X.toarray())
    return np.asfortranarray(X[:, X.std(0) > 0.5]), y


def _refitted(loss: str, X: np.ndarray, y: np.ndarray, support: tuple[int, ...]) -> float:
    """The objective without its ℓ0 term, by scikit-learn."""
    if not support:
        share = (y > 0).mean()
        entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
        return float(entropy if loss == "logistic" else y.var() / 2)
    X, strength = X[:, list(support)], L2 * len(y)
    if loss == "logistic":
        fit = LogisticRegression(C=1 / strength, solver="newton-cholesky", tol=1e-10).fit(X, y)
        value = np.logaddexp(0, -y * fit.decision_function(X)).mean()
    else:
        fit = Ridge(strength).fit(X, y)
        value = ((fit.predict(X) - y) ** 2).mean() / 2
    return float(value + L2 / 2 * (fit.coef_**2).sum())


def _path(loss: str, method: str, X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """A peer's coefficients along its path, with the ridge of the objective."""
    rows, logistic = len(y), loss == "logistic"
    most = min(_PATH if rows >= 100 else 30, X.shape[1])  # Beyond, CDPSI does not end on leu.
    if method.startswith("L0Learn"):
        import fastsparsegams

        # It sums the loss, and scales columns to unit length: λ₂ = l2/2 is then our ridge.
        name = "Logistic" if logistic else "SquaredError"
        fit = fastsparsegams.fit(
            X, y, name, "L0L2", method.split()[1], most, 100, 1, L2 / 2, L2 / 2
        )
        return list(fit.coeff(include_intercept=False).toarray().T)
    import abess

    # Its ridge refers to the summed logistic loss, but to the mean of the squares.
    kind, ridge = (
        (abess.LogisticRegression, rows / 2) if logistic else (abess.LinearRegression, 0.5)
    )
    models = (kind(support_size=[k], alpha=[L2 * ridge]) for k in range(1, most + 1))
    return [model.fit(X, y > 0 if logistic else y).coef_ for model in models]


def fit_subsets(bench: Bench, loss: str, name: str, method: str) -> list[list[Any]]:
    """For each ρ: the objective, the time, and the support. A peer's is its path's best."""
    warnings.simplefilter("ignore")
    (X, y), found = _data(bench, name), []
    if method in ("torch_l0pen", "no polish"):
        solve, polish = getattr(problems, loss), method == "torch_l0pen"
        for rho in RHOS:
            result, seconds = timed(lambda: solve(X, y, rho, l2=L2, polish=polish), 3)  # noqa: B023
            found.append(([tuple(np.flatnonzero(result.x.numpy()).tolist())], seconds))
    else:
        path, seconds = timed(lambda: _path(loss, method, X, y), 3 if method == "L0Learn CD" else 1)
        supports = {(), *(tuple(np.flatnonzero(w).tolist()) for w in path)}
        found = [([s for s in supports if len(s) <= 2 * _PATH], seconds)] * len(RHOS)
    values = {s: _refitted(loss, X, y, s) for s in {s for supports, _ in found for s in supports}}
    return [
        [*min((values[s] + rho * len(s), list(s)) for s in supports), seconds]
        for rho, (supports, seconds) in zip(RHOS, found, strict=True)
    ]


def _table(bench: Bench, loss: str, names: list[str], methods: list[str]) -> str:
    rows = []
    for name in names[:1] if bench.quick else names:
        jobs = [dict(loss=loss, name=name, method=method) for method in methods]
        for rho, *fits in zip(RHOS, *bench.run(fit_subsets, jobs, timed=True), strict=True):
            rows.append(
                [name, rho, *(f"{value:.5f} ({seconds:.2g} s)" for value, _, seconds in fits)]
            )
    return markdown(f"{loss}, objective (time)", ["Data", "ρ", *methods], rows)


def logistic(bench: Bench) -> Iterator[str]:
    yield _table(bench, "logistic", SETS, ["torch_l0pen", "no polish", *PEERS])


def regression(bench: Bench) -> Iterator[str]:
    yield _table(bench, "least_squares", SETS, ["torch_l0pen", *PEERS])
    rows, seeds = [], range(1 if bench.quick else 5)
    for method in ("torch_l0pen", *PEERS):
        jobs = [dict(loss="least_squares", name=str(seed), method=method) for seed in seeds]
        runs = np.array(
            [
                [value, sum(j % 250 == 125 for j in support), len(support), seconds]
                for (value, support, seconds), *_ in bench.run(fit_subsets, jobs, timed=True)
            ]
        )
        rows.append([method, *(f"{mean:.5g}" for mean in runs.mean(0))])
    header = "Method", "Objective", "True features found", "Features chosen", "Seconds"
    yield markdown(f"Correlated designs at ρ = {RHOS[0]}, means", header, rows)


def _prices(points: list[tuple[int, float]], count: int) -> np.ndarray:
    """From the ρ at which the first of these (size, loss) pays, to that of their last quarter."""
    (_, empty), (most, least) = min(points), max(points)
    first = max((empty - loss) / size for size, loss in points if size)
    last = min((loss - least) / (most - size) for size, loss in points if size <= 0.75 * most)
    return np.geomspace(first, last, count)


def fit_path(bench: Bench, loss: str, name: str) -> list[Any]:
    """Our path has the length of L0Learn's, and covers the prices at which its fits are best."""
    warnings.simplefilter("ignore")
    X, y = _data(bench, name)
    path, peer_seconds = timed(lambda: _path(loss, "L0Learn CD", X, y), 5)
    supports = {(), *(tuple(np.flatnonzero(w).tolist()) for w in path)}
    points = [(len(support), _refitted(loss, X, y, support)) for support in supports]
    rhos, solve = _prices(points, len(path)), getattr(problems, f"{loss}_path")
    fits, seconds = timed(lambda: solve(X, y, rhos, l2=L2), 5)
    # A callback asks for a run at each price, so the fits are made in turn, as without Numba.
    in_turn, slow_seconds = timed(lambda: solve(X, y, rhos, l2=L2, callback=lambda _: None))
    ours = np.array([fit.objective for fit in fits])
    peer = [min(value + rho * size for size, value in points) for rho in rhos]
    gaps = ours / peer - 1, ours / [fit.objective for fit in in_turn] - 1
    times = (f"{value:.2g} s" for value in (seconds, peer_seconds, slow_seconds))
    return [len(rhos), *times, *(f"{gap.mean():+.2%} / {gap.max():+.2%}" for gap in gaps)]


def paths(bench: Bench) -> Iterator[str]:
    header = ["Data", "Prices", "torch_l0pen", "L0Learn CD", "In turn"]
    header += ["Objective over CD's, mean / worst", "Over that in turn"]
    names = SETS[:1] if bench.quick else SETS
    for loss in ("logistic", "least_squares"):
        found = bench.run(fit_path, [dict(loss=loss, name=name) for name in names], timed=True)
        rows = [[name, *row] for name, row in zip(names, found, strict=True)]
        yield markdown(f"Whole paths of {loss}", header, rows)


#: The files name no sectors, so the assets are dealt into five in turn.
_MANDATES: dict[str, dict[str, Any]] = {
    "long": {},
    "sectors": {"sector_limits": (0.1, 0.3)},
    "short": {"max_short": 0.3},
    "both": {"sector_limits": (0, 0.35), "max_short": 0.3},
}


def _gurobi(market: Market, floor: float, rho: float, limits: dict[str, Any]) -> tuple[float, bool]:
    """The best objective within 10 seconds, and whether it is proven."""
    import gurobipy

    size, unit = len(market.mu), market.variances().mean() / 100
    model = gurobipy.Model(env=gurobipy.Env(params={"OutputFlag": 0, "Threads": 1}))
    model.Params.MIPGap, model.Params.TimeLimit = 1e-6, 10

    def side(largest: float) -> tuple[Any, Any]:
        shares, held = model.addMVar(size), model.addMVar(size, vtype="B")
        model.addConstr(shares <= largest * held)
        model.addConstr(shares >= limits["min_position"] * held)
        return shares, held

    x, held = side(1)
    if "max_short" in limits:
        short, shorted = side(limits["max_short"])
        x, held = x - short, held + shorted
        model.addConstr(short.sum() <= limits["max_short"])
        model.addConstr(held <= 1)
    for sector in set(limits.get("sectors", ())):
        inside = (1.0 * (limits["sectors"] == sector)) @ x
        model.addConstr(inside >= limits["sector_limits"][0])
        model.addConstr(inside <= limits["sector_limits"][1])
    model.addConstr(x.sum() == 1)
    model.addConstr(held.sum() <= (limits["nonzeros"] or size))
    model.addConstr((1e3 * market.mu) @ x >= 1e3 * floor)
    model.setObjective(x @ (np.asarray(market.Q) / unit) @ x + rho / unit * held.sum())
    model.optimize()
    return model.ObjVal * unit, model.Status == gurobipy.GRB.OPTIMAL


def fit_market(bench: Bench, name: str, case: list[Any], method: str) -> list[Any]:
    """`case` is the quantile of the returns that is asked for, ρ over the variance of equal
    shares, the most assets, the least share, and a key of `_MANDATES`."""
    market = read_instance(find_file(bench.data, f"{name}.txt"))
    assert market is not None
    level, price, most, least, mandate = case
    floor, rho = np.quantile(market.mu, level), price * np.mean(np.asarray(market.Q))
    limits = {"nonzeros": most, "min_position": least, **_MANDATES[mandate]}
    if "sector_limits" in limits:
        limits["sectors"] = np.arange(len(market.mu)) % 5
    if method == "Gurobi":
        found, seconds = timed(lambda: _gurobi(market, floor, rho, limits))
        return [*found, seconds]
    result, seconds = timed(
        lambda: problems.portfolio(market.Q, market.mu, floor, 1, rho, **limits)
    )
    return [result.objective, result.converged, seconds]


def portfolios(bench: Bench) -> Iterator[str]:
    """Gurobi's free licence stops at 200 variables. That leaves out port5, and short positions on
    all but port1."""
    targets = [(0.005, None, 0), (0.02, None, 0), (0, 3, 0), (0, 5, 0.01), (0, 10, 0.05)]
    markets = [(f"port{n}", "long") for n in (1, 2, 3, 4)]
    markets += [("port1", "sectors"), ("port2", "sectors"), ("port1", "short"), ("port1", "both")]
    rows = []
    for name, mandate in markets[::4] if bench.quick else markets:
        cases = [[level, *target, mandate] for level in (0.5, 0.9) for target in targets]
        if mandate != "long":
            cases = [[0.8, *target, mandate] for target in targets if target[1] != 3]
        jobs = (
            [dict(name=name, case=c, method=m) for c in cases] for m in ("torch_l0pen", "Gurobi")
        )
        ours, theirs = (np.array(bench.run(fit_market, part, timed=True)) for part in jobs)
        gaps, proven = ours[:, 0] / theirs[:, 0] - 1, f"{theirs[:, 1].sum():.0f} of {len(cases)}"
        times = (f"{side[:, 2].mean():.2g} s" for side in (ours, theirs))
        rows.append([f"{name}, {mandate}", f"{gaps.min():.0e} to {gaps.max():.0e}", proven, *times])
    header = "Data", "Ours over Gurobi's, less 1", "Proven optimal", "Our time", "Gurobi's"
    yield markdown("OR-Library portfolios", header, rows)
