"""Long paths of linear models, which compiled loops find at once."""

import itertools

import numpy as np
import pytest
import torch

from torch_l0pen import problems
from torch_l0pen.penalties import PenaltyTerm, Quadratic
from torch_l0pen.problems.design import as_design
from torch_l0pen.problems.linear import fits
from torch_l0pen.problems.linear.losses import Logistic, Squares
from torch_l0pen.problems.linear.model import LinearModel
from torch_l0pen.utils import compiled

if not compiled.is_available():
    pytest.skip("needs Numba", allow_module_level=True)

from torch_l0pen.problems.linear.frontier import beams, path  # noqa: E402
from torch_l0pen.problems.linear.frontier.block import Block  # noqa: E402
from torch_l0pen.problems.linear.frontier.descent import Descent  # noqa: E402

RHOS = [0.3, 0.1, 0.03, 0.01, 0.003, 0.001]


def table(rows=60, columns=8, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1)) + 1
    y = (X[:, :6] - 1) @ [1, -1, 0.6, -0.6, 0.3, -0.3] + 0.7 * random.normal(size=rows)
    return X, y, random.integers(0, 4, rows).astype(float)


def best_loss(X, y, weights, l2, intercept):
    """By 12 plain Newton steps. Boolean targets are classified."""
    A, weights = np.c_[X, np.ones((len(y), int(intercept)))], weights / weights.sum()
    ridge, w = l2 * (np.arange(A.shape[1]) < X.shape[1]), np.zeros(A.shape[1])
    for _ in range(12):
        mean = 1 / (1 + np.exp(-A @ w)) if y.dtype == bool else A @ w
        second = weights * (mean * (1 - mean) if y.dtype == bool else 1)
        gradient = A.T @ (weights * (mean - y)) + ridge * w
        w -= np.linalg.solve((A.T * second) @ A + np.diag(ridge), gradient)
    each = np.logaddexp(0, A @ w) - y * (A @ w) if y.dtype == bool else (A @ w - y) ** 2 / 2
    return each @ weights + ridge @ w**2 / 2


def path_of(y):
    return problems.logistic_path if y.dtype == bool else problems.least_squares_path


@pytest.fixture
def in_turn(monkeypatch):
    """The targets that are left to the torch path."""
    targets, solve = [], fits._in_turn
    monkeypatch.setattr(fits, "_in_turn", lambda *args: targets.extend(args[1]) or solve(*args))
    return targets


@pytest.mark.parametrize("classes", [False, True])
@pytest.mark.parametrize(("intercept", "keep"), [(True, []), (False, []), (True, [2, 7])])
def test_both_paths_are_those_of_brute_force(classes, intercept, keep, in_turn, monkeypatch):
    X, y, weights = table()
    y, sizes, best = y > 0 if classes else y, np.arange(len(keep), 9), np.full(9, np.inf)
    for size in sizes:
        for support in map(list, itertools.combinations(range(8), size)):
            if set(keep) <= set(support):
                best[size] = min(best[size], best_loss(X[:, support], y, weights, 0.02, intercept))
    options = dict(l2=0.02, intercept=intercept, keep=keep, sample_weight=weights)
    by_size = path_of(y)(X, y, nonzeros=sizes[::-1].tolist(), **options)[::-1]
    assert [fit.objective for fit in by_size] == pytest.approx(best[sizes])
    assert [fit.nonzeros for fit in by_size] == sizes.tolist()
    by_price = path_of(y)(X, y, RHOS, **options)
    assert not in_turn
    monkeypatch.setattr(compiled, "is_available", lambda: False)
    for rho, fit, plain in zip(RHOS, by_price, path_of(y)(X, y, RHOS, **options), strict=True):
        assert fit.objective == pytest.approx((best + rho * np.arange(9)).min())
        assert fit.converged and fit.history and fit.stationarity < 1e-9
        assert fit.objective <= fit.unpolished_objective
        for name in ("x", "y", "intercept"):
            torch.testing.assert_close(getattr(fit, name), getattr(plain, name))


@pytest.mark.parametrize("kind", [Squares, Logistic])
def test_both_methods_solve_a_subproblem_alike(kind):
    X, y, weights = table(columns=30)
    loss = kind.of(y if kind is Squares else y > 0, weights, len(y), torch.device("cpu"))
    model = LinearModel(as_design(X), loss, 0.1, True, None, torch.arange(30) == 9, 300)
    descent, term = Descent(model, Block.of(model)), PenaltyTerm.with_knee(Quadratic(), 0.2, 20.0)
    assert model.solve(term, 1e-8)
    for _ in range(20):
        descent.solve(term, 1e-8)
    assert 3 < len(descent.held) == model.v.count_nonzero() < 30
    np.testing.assert_allclose(descent.values, model.v[descent.held], atol=1e-5)


def test_the_predicted_changes_of_least_squares_are_exact():
    X, y, weights = table()
    loss = Squares.of(y, weights, len(y), torch.device("cpu"))
    model = LinearModel(as_design(X), loss, 0.1, True, None, torch.zeros(8, dtype=bool), 100)
    node = beams.node_at(Block.of(model), np.array([1, 4, 8]), np.zeros(3))
    changes = node.block.changes(node.held, node.values, 2)
    for row, stay in enumerate([[4], [1], [1, 4]]):
        for column, join in ((0, [0]), (6, [6]), (-1, []))[: 5 - len(stay) * 3 // 2]:
            expected = best_loss(X[:, stay + join], y, weights, 0.1, True)
            assert node.loss + changes[row, column] == pytest.approx(expected)


@pytest.mark.parametrize("rows", [80, 600])
@pytest.mark.parametrize("classes", [False, True])
def test_a_few_features_are_found_among_many_sparse_ones(rows, classes, in_turn):
    sparse = pytest.importorskip("scipy.sparse")
    random = np.random.default_rng(1)
    X = random.normal(size=(rows, 1500)) * (random.random((rows, 1500)) < 0.8)
    y = X[:, [7, 700, 1499]] @ [1, -1, 1] + 0.05 * random.normal(size=rows)
    y = y > 0 if classes else y
    fit = path_of(y)(sparse.csr_matrix(X), y, nonzeros=range(6), l2=1e-3)[3]
    assert fit.x.nonzero().flatten().tolist() == [7, 700, 1499] and not in_turn
    expected = best_loss(X[:, [7, 700, 1499]], y, np.ones(rows), 1e-3, True)
    assert fit.objective == pytest.approx(expected)


def test_supports_that_are_too_large_are_fitted_in_turn(in_turn):
    X, y, _ = table(600, 140)
    rhos = [0.1, 1e-12, 0.03, 0.01, 0.003]
    fitted = problems.least_squares_path(X, y, rhos)
    assert in_turn == [(1e-12, None)] and [fit.rho for fit in fitted] == rhos
    assert fitted[1].nonzeros > beams.LARGEST
    assert fitted[1].objective == pytest.approx(best_loss(X, y, np.ones(600), 0, True))
    fitted = problems.least_squares_path(X, y, nonzeros=[1, 2, 139, 3, 4])
    assert in_turn[1:] == [(0, 139)] and [fit.nonzeros for fit in fitted] == [1, 2, 139, 3, 4]


@pytest.mark.parametrize("case", ["dependent", "huge", "callback"])
def test_what_the_compiled_loops_cannot_do_is_fitted_in_turn(case, in_turn):
    X, y, _ = table()
    if case == "dependent":
        problems.logistic_path(X + 1e6, y > 0, RHOS, intercept=False)
    elif case == "huge":
        fitted = problems.least_squares_path(X, y * 1e25, nonzeros=range(4, 9))
        assert fitted[-1].objective == pytest.approx(1e50 * best_loss(X, y, np.ones(60), 0, True))
    else:
        seen = []
        fitted = problems.least_squares_path(X, y, RHOS, callback=seen.append)
        assert seen == [iteration for fit in fitted for iteration in fit.history]
    assert len(in_turn) >= 5


def test_results_that_share_a_support_share_no_memory():
    X, y, _ = table()
    first, second, *_ = problems.least_squares_path(X, y, [0.01] * 5)
    expected = second.x.clone(), second.intercept.clone()
    first.x.zero_(), first.intercept.zero_()
    assert expected[0].any() and torch.equal(second.x, expected[0])
    assert second.intercept == expected[1] != 0


@pytest.mark.parametrize("narrow", [False, True])
def test_strong_and_alike_features_are_told_apart(narrow, monkeypatch):
    """One Newton step from the empty model puts these in another order than their fits do."""
    X, y = pytest.importorskip("sklearn.datasets").load_breast_cancer(return_X_y=True)
    X, y = X / X.std(0), y > 0
    if narrow:
        monkeypatch.setattr(path, "_effort_for", lambda *_: path._NARROW)
    singles = [best_loss(X[:, [j]], y, np.ones(len(y)), 0, True) for j in range(30)]
    fit = problems.logistic_path(X, y, nonzeros=range(1, 6))[0]
    assert fit.objective == pytest.approx(min(singles))
