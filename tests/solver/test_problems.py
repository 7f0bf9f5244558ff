"""The five applications on small problems, against brute force with SciPy's solvers."""

import itertools

import numpy as np
import pytest
import torch

from torch_l0pen import problems

optimize = pytest.importorskip("scipy.optimize")
sparse = pytest.importorskip("scipy.sparse")
seeds = pytest.mark.parametrize("seed", range(4))


def supports(n, sizes=None):
    return (list(s) for k in sizes or range(n + 1) for s in itertools.combinations(range(n), k))


def labelled(seed, rows=60, columns=7):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 0.7)
    X[:, 3] += 0.7 * X[:, 0]
    return X, np.sign(X[:, :3] @ [2, -1.5, 0.7] + 0.5 + random.normal(size=rows))


def logistic_loss(X, y, w, b):
    return np.logaddexp(0, -y * (X @ w + b)).mean() + 0.005 * w @ w


def best_logistic_fit(X, y, support, bounds=(None, None)):
    return optimize.minimize(
        lambda v: logistic_loss(X[:, support], y, v[:-1], v[-1]),
        np.zeros(len(support) + 1),
        bounds=[bounds] * len(support) + [(None, None)],
        tol=1e-12,
    ).fun


@seeds
@pytest.mark.parametrize("bounds", [None, (0, 1.0)])
def test_logistic_against_brute_force(device, seed, bounds):
    X, y = labelled(seed)
    best = min(
        best_logistic_fit(X, y, s, bounds or (None, None)) + 0.01 * len(s) for s in supports(7)
    )
    result = problems.logistic(torch.tensor(X, device=device), y, rho=0.01, l2=0.01, bounds=bounds)
    x, b = result.x.cpu().numpy(), float(result.intercept)
    assert result.converged and result.stationarity < 1e-7
    assert result.objective == pytest.approx(best, abs=1e-7)
    assert result.objective == pytest.approx(logistic_loss(X, y, x, b) + 0.01 * np.count_nonzero(x))


@pytest.mark.parametrize("size", [0, 1, 3, 6, 7])
def test_logistic_with_exactly_k_features(size):
    X, y = labelled(0)
    result = problems.logistic(X, y, nonzeros=size, l2=0.01)
    assert result.x.count_nonzero() == size
    assert result.objective == pytest.approx(
        min(best_logistic_fit(X, y, s) for s in supports(7, [size]))
    )


def test_logistic_path_and_awkward_columns():
    X, y = labelled(1)
    path = problems.logistic_path(X, y, [0.5, 0.03, 1e-5], l2=0.01)
    assert [r.nonzeros for r in path] == [0, problems.logistic(X, y, 0.03, l2=0.01).nonzeros, 7]
    plain = problems.logistic(X, y, 0.02)
    awkward = np.c_[X * np.logspace(-6, 6, 7) + 5, np.full(60, 0.1), X[:, 0]]
    assert problems.logistic(awkward, y > 0, 0.02).objective == pytest.approx(plain.objective)
    separable = problems.logistic(X, X[:, 1] > 0.1, 0.05)
    assert separable.x.nonzero().flatten().tolist() == [1] and separable.objective < 0.051


@pytest.mark.parametrize("solve", [problems.logistic, problems.svm])
@pytest.mark.parametrize(
    "convert", [sparse.csr_matrix, sparse.coo_array, lambda X: torch.tensor(X).to_sparse()]
)
def test_sparse_input_gives_the_dense_result(solve, convert):
    X, y = labelled(2)
    dense, other = solve(X, y), solve(convert(X), y)
    assert other.nonzeros == dense.nonzeros > 0
    torch.testing.assert_close(other.x, dense.x, atol=2e-2, rtol=0)


@pytest.mark.slow
def test_sparse_input_is_never_made_dense():
    """As a dense matrix this would take 80 GB."""
    random, rows = np.random.default_rng(0), 20_000
    y = random.choice([-1, 1], rows)
    columns = np.c_[y > 0, random.integers(2, 500_000, (rows, 3))]
    X = sparse.csr_array(
        (np.ones(4 * rows), columns.ravel(), 4 * np.arange(rows + 1)), (rows, 500_000)
    )
    result = problems.svm(X, y)
    assert (np.sign(X @ result.x.numpy() + float(result.intercept)) == y).all()
    assert problems.logistic(X, y, l2=0.01, polish=False, beta=5).x[2:].count_nonzero() == 0


def test_svm_ignores_an_outlier_however_far_it_lies():
    """The four inner points give c = 1 and b = 0; the fifth costs one violation."""
    result = problems.svm([[-2.0], [-1], [1], [2], [-3]] * 3, [-1, -1, 1, 1, 1] * 3)
    assert result.converged and result.nonzeros == 3
    assert (float(result.x), float(result.intercept)) == pytest.approx((1, 0), abs=0.01)
    assert result.objective == pytest.approx((0.5 + 3) / 15, rel=0.01)


@pytest.mark.parametrize("columns", [4, 40])
def test_svm_is_the_hard_margin_solution_on_the_points_it_keeps(columns):
    X, y = labelled(3, 30, columns)
    result = problems.svm(X, y, rho=0.2)
    kept = y * (X @ result.x.numpy() + float(result.intercept)) >= 0.99
    exact = optimize.minimize(
        lambda v: v[:-1] @ v[:-1] / 2,
        np.zeros(columns + 1),
        constraints={"type": "ineq", "fun": lambda v: y[kept] * (X[kept] @ v[:-1] + v[-1]) - 1},
    )
    assert result.objective == pytest.approx(exact.fun / 30 + 0.2 * (~kept).sum(), rel=0.02)


def market(seed, periods=30):
    returns = np.random.default_rng(seed).normal(0.5, 1, (periods, 7)) * np.linspace(1, 2, 7)
    return np.cov(returns.T), returns.mean(0)


@seeds
@pytest.mark.parametrize("periods", [30, 5])
@pytest.mark.slow
def test_portfolio_against_brute_force(device, seed, periods):
    Q, mu = market(seed, periods)
    floor = np.quantile(mu, 0.6)

    def on_support(s):
        fit = optimize.minimize(
            lambda x: x @ Q[np.ix_(s, s)] @ x,
            np.ones(len(s)) / len(s),
            bounds=[(0, 0.6)] * len(s),
            constraints=[
                {"type": "eq", "fun": lambda x: x.sum() - 1},
                {"type": "ineq", "fun": lambda x: mu[s] @ x - floor},
            ],
            tol=1e-12,
        )
        return fit.fun + 0.05 * len(s) if fit.success else np.inf

    result = problems.portfolio(torch.tensor(Q, device=device), mu, floor, 0.6, rho=0.05)
    x = result.x.cpu().numpy()
    assert result.converged and result.stationarity < 1e-7
    assert abs(x.sum() - 1) < 1e-10 and mu @ x > floor - 1e-10 and 0 <= x.min() <= x.max() <= 0.6
    assert result.objective == pytest.approx(min(map(on_support, supports(7, range(2, 8)))))
    for c in (1e-4, 1e4):
        assert (
            (problems.portfolio(c * Q, mu, floor, 0.6, 0.05 * c).x.numpy() > 0) == (x > 0)
        ).all()


def test_portfolio_edges():
    Q, mu = market(0)
    assert "highest return" in problems.portfolio(Q, mu, min_return=9).message
    assert "upper bounds sum to 0.7" in problems.portfolio(Q, mu, upper=0.1).message
    assert problems.portfolio(Q, mu, min_return=mu.max()).x.tolist() == pytest.approx(
        1.0 * (mu == mu.max())
    )
    assert problems.portfolio(Q, mu, rho=100).x.argmax() == np.diag(Q).argmin()
    assert problems.portfolio(np.eye(8), np.ones(8), 1, rho=0.06).nonzeros == 4  # 1/k + 0.06·k.
    with pytest.raises(ValueError, match="semidefinite"):
        problems.portfolio(-Q, mu)


@seeds
def test_basis_pursuit_against_brute_force(device, seed):
    random = np.random.default_rng(seed)
    A, noise = random.random((8, 12)), random.normal(0, 0.01, 8)
    b, epsilon = A[:, :3] @ [1, 0.7, 0.5] + noise, 1.1 * noise @ noise
    fits = (s for s in supports(12, [1, 2, 3]) if optimize.nnls(A[:, s], b)[1] ** 2 <= epsilon)
    result = problems.basis_pursuit(torch.tensor(A, device=device), b, epsilon)
    x = result.x.cpu().numpy()
    assert result.converged and result.nonzeros == len(next(fits))
    assert x.min() >= 0 and np.sum((A @ x - b) ** 2) <= epsilon


def test_basis_pursuit_edges():
    assert problems.basis_pursuit(np.eye(2), [0.1, 0.1], 1.0).nonzeros == 0
    result = problems.basis_pursuit(np.eye(2), [-2.0, 1], 1.0)
    assert result.status == "infeasible" and "at least 4" in result.message


def test_dictionary_recovers_planted_atoms(device):
    atoms = torch.linalg.qr(torch.randn(2, 3, 8, 4, dtype=torch.float64)).Q
    codes = torch.eye(4).repeat(1, 5) * (1 + torch.rand(2, 3, 1, 20)).double()
    Z = (atoms @ codes).to(device)
    result = problems.dictionary(Z, atoms=4, rho=0.1)
    assert result.converged and result.dictionary.shape == (2, 3, 8, 4)
    assert result.dictionary.norm(dim=-2).max() <= 1 + 1e-12
    torch.testing.assert_close(result.dictionary @ result.x, Z, atol=1e-3, rtol=0)
    torch.testing.assert_close(result.objectives.cpu(), torch.full((2, 3), 2.0).double())
    assert torch.equal(problems.dictionary(100 * Z, 4, 1e3).x != 0, result.x != 0)
    assert problems.dictionary(torch.zeros(3, 2), 5).objective == 0


def test_codes_for_orthonormal_atoms_are_a_hard_threshold():
    atoms, codes = torch.linalg.qr(torch.randn(6, 6).double()).Q, torch.randn(6, 50).double()
    result = problems.sparse_codes(atoms @ codes, atoms, rho=0.5)
    torch.testing.assert_close(result.x, codes * (codes.abs() > 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: problems.logistic(X, y[1:]), "y must have 60 entries"),
        (lambda X, y: problems.svm(X, 0 * y), "two classes"),
        (lambda X, y: problems.svm(np.where(X > 1, np.nan, X), y), "NaN"),
        (lambda X, y: problems.logistic(X, y, 0.1, nonzeros=2), "not both"),
        (lambda X, y: problems.logistic(X, y, nonzeros=8), "between 0 and 7"),
        (lambda X, y: problems.logistic(X[0], y), "matrix"),
        (lambda X, y: problems.dictionary(X, atoms=0), "atoms"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*labelled(0))


def test_prices_in_place_of_returns_get_a_warning():
    prices = 100 * np.cumprod(1 + np.random.default_rng(0).normal(0, 0.01, (50, 4)), 0)
    with pytest.warns(UserWarning, match="looks like prices"):
        problems.portfolio(returns=prices, nonzeros=2)
