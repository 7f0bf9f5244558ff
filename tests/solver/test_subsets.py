"""Least squares and limited portfolios against exhaustive search, with SciPy's solvers."""

import itertools

import numpy as np
import pytest
import torch

from torch_l0pen import problems
from torch_l0pen.problems import design
from torch_l0pen.solver import memory

optimize = pytest.importorskip("scipy.optimize")
sparse = pytest.importorskip("scipy.sparse")
seeds = pytest.mark.parametrize("seed", range(3))


def correlated(seed, rows=30, width=10):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, width)).cumsum(1)
    return (
        X,
        X[:, 1:8:2] @ [1, -1, 1, -1] + 3 + random.normal(size=rows),
        random.uniform(0, 2, rows),
    )


def best_by_size(X, y, weights, l2=0.0, bounds=(-np.inf, np.inf), keep=()):
    share = weights / weights.sum()
    X, y = np.sqrt(share)[:, None] * (X - share @ X), np.sqrt(share) * (y - share @ y)
    best = np.full(X.shape[1] + 1, np.inf)
    for size in range(len(best)):
        for support in map(list, itertools.combinations(range(X.shape[1]), size)):
            if set(keep) <= set(support):
                A, b = np.r_[X[:, support], l2**0.5 * np.eye(size)], np.r_[y, np.zeros(size)]
                cost = optimize.lsq_linear(A, b, bounds, "bvls").cost if size else y @ y / 2
                best[size] = min(best[size], cost)
    return best


@seeds
def test_least_squares_and_its_paths(device, seed):
    X, y, _ = correlated(seed)
    best, rhos = best_by_size(X, y, np.ones(30)), [1, 0.1, 0.01]
    given = torch.tensor(X, device=device)
    path = problems.least_squares_path(given, y, nonzeros=range(11))
    assert [fit.objective for fit in path] == pytest.approx(best)
    assert [fit.nonzeros for fit in path] == list(range(11)) and all(f.converged for f in path)
    for rho, along in zip(rhos, problems.least_squares_path(given, y, rhos), strict=True):
        fit = problems.least_squares(given, y, rho)
        error = X @ fit.x.cpu().numpy() + float(fit.intercept) - y
        expected = pytest.approx((best + rho * np.arange(11)).min())
        assert expected == fit.objective and expected == along.objective
        assert expected == (error**2).mean() / 2 + rho * fit.nonzeros


@seeds
def test_weights_a_ridge_bounds_and_features_that_stay(seed):
    X, y, weights = correlated(seed, width=8)
    best = best_by_size(X, y, weights, 0.1, (-0.3, 0.6), [0, 4])
    options = {"l2": 0.1, "bounds": (-0.3, 0.6), "keep": [0, 4], "sample_weight": weights}
    for size in (2, 3, 5):
        fit = problems.least_squares(X, y, nonzeros=size, **options)
        assert fit.objective == pytest.approx(best[size]) and fit.x[[0, 4]].all()
    expected = (best + 0.05 * np.arange(9)).min()
    assert problems.least_squares(X, y, 0.05, **options).objective == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_y_and_of_the_columns_do_not_matter(scale):
    X, y, _ = correlated(0)
    plain = problems.least_squares(X, y)
    other = problems.least_squares(X * np.logspace(-5, 5, 10) + 1e3, scale * (y + 1e4))
    assert other.converged and torch.equal(other.x != 0, plain.x != 0) and plain.nonzeros > 1
    assert other.objective == pytest.approx(scale**2 * plain.objective, rel=1e-5)
    assert problems.least_squares(X, 0 * y + 2).nonzeros == 0


def test_a_weight_of_two_is_a_row_that_comes_twice():
    X, y, weights = correlated(1, 60)
    counts, labels = weights.round().astype(int), y > 3
    weighted = problems.logistic(X, labels, 0.02, l2=0.01, sample_weight=counts)
    repeated = problems.logistic(X.repeat(counts, 0), labels.repeat(counts), 0.02, l2=0.01)
    torch.testing.assert_close(weighted.x, repeated.x)


@pytest.mark.parametrize("cells", [0, 1 << 21])
@pytest.mark.parametrize("solve", [problems.least_squares, problems.logistic, problems.svm])
def test_a_sparse_matrix_with_an_offset_column_gives_the_dense_fit(solve, cells, monkeypatch):
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 8)) * (random.random((200, 8)) < 0.3)
    X[:, 0] = random.normal(size=200)
    y = 1.0 * (2 * X[:, 0] + 2 * X[:, 3] + random.logistic(size=200) > 0)
    X[:, 0] += 1e7
    dense = solve(X, y)
    monkeypatch.setattr(design, "SMALL", 0)
    monkeypatch.setattr(design, "BLOCK", cells or 1)
    other = solve(sparse.csr_array(X), y)
    assert other.converged
    assert other.objective == pytest.approx(
        dense.objective, rel=0.03 if solve is problems.svm else 1e-6
    )


@seeds
@pytest.mark.parametrize(
    ("rho", "most", "least", "upper"),
    [(0, 2, 0, 1), (0, 4, 0.2, 0.4), (0.02, 3, 0.1, 1), (0, None, 0.3, 1)],
)
@pytest.mark.slow
def test_limited_portfolios(seed, rho, most, least, upper):
    random = np.random.default_rng(seed)
    returns = random.normal(0.5, 1, (20, 8)) * np.linspace(1, 2, 8) + random.normal(size=(20, 1))
    Q, mu = np.cov(returns.T), returns.mean(0)
    floor = np.quantile(mu, 0.6)

    def on_support(s):
        fit = optimize.minimize(
            lambda x: x @ Q[np.ix_(s, s)] @ x,
            np.ones(len(s)) / len(s),
            bounds=[(least, upper)] * len(s),
            constraints=[
                {"type": "eq", "fun": lambda x: x.sum() - 1},
                {"type": "ineq", "fun": lambda x: mu[s] @ x - floor},
            ],
            tol=1e-12,
        )
        return fit.fun + rho * len(s) if fit.success else np.inf

    sizes = [k for k in range(1, (most or 8) + 1) if k * least <= 1 <= k * upper]
    best = min(on_support(list(s)) for k in sizes for s in itertools.combinations(range(8), k))
    result = problems.portfolio(Q, mu, floor, upper, rho or None, nonzeros=most, min_position=least)
    x = result.x.numpy()
    assert result.converged and result.objective == pytest.approx(best) and result.violation < 1e-10
    assert result.nonzeros in sizes and least - 1e-12 <= x[x > 0].min() <= x.max() <= upper + 1e-12


def test_limits_that_cannot_be_met_are_infeasible():
    for limits in ({"nonzeros": 2, "upper": 0.4}, {"min_position": 0.4, "upper": 0.45}):
        result = problems.portfolio(np.eye(5), np.ones(5), **limits)
        assert result.status == "infeasible" and "min_position" in result.message


def test_returns_give_the_portfolio_of_their_covariance_without_making_it(monkeypatch):
    returns = np.random.default_rng(0).normal(0.001, 0.01, (12, 40))
    expected = problems.portfolio(np.cov(returns.T), returns.mean(0), 0.002, rho=2e-6)
    result = problems.portfolio(returns=returns, min_return=0.002, rho=2e-6)
    assert result.converged and result.objective == pytest.approx(expected.objective)
    wide = np.random.default_rng(0).normal(size=(5, 100_000))  # Its covariance would take 80 GB.
    assert problems.portfolio(returns=wide, nonzeros=2).converged
    monkeypatch.setattr(memory, "_available", lambda: 1e7)
    with pytest.raises(MemoryError, match="2000 assets needs about 0.128 GB.*returns="):
        problems.portfolio(np.eye(2000), np.ones(2000))
    with pytest.raises(MemoryError, match="4000 columns"):
        problems.basis_pursuit(np.ones((2, 4000)), np.ones(2), 1.0)
