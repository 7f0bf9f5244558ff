"""The SVM on large sparse data: the compiled sweeps, and data that is kept as it came."""

import numpy as np
import pytest
import torch

from torch_l0pen import problems
from torch_l0pen.problems.design import as_design
from torch_l0pen.problems.margins import subproblem
from torch_l0pen.problems.margins.newton import Newton
from torch_l0pen.utils import compiled

sparse = pytest.importorskip("scipy.sparse")
needs_numba = pytest.mark.skipif(not compiled.is_available(), reason="needs Numba")


def words(rows=4000, columns=1200, seed=0):
    """Rows of length 3 with six entries each, and noisy labels of which 35% are negative."""
    random = np.random.default_rng(seed)
    index = random.integers(0, columns // 6, (rows, 6)) + np.arange(6) * (columns // 6)
    starts = np.arange(0, index.size + 1, 6, dtype=np.int32)
    entries = np.full(index.size, 1.5**0.5), index.ravel().astype(np.int32), starts
    X = sparse.csr_matrix(entries, (rows, columns))
    scores = X @ random.normal(0, 1.5, columns) + random.logistic(size=rows)
    return X, np.where(scores > np.quantile(scores, 0.35), 1.0, -1.0)


def objective(X, y, result):
    c = result.x.double().numpy()
    return c @ c / 2 + (1 - y * (X @ c + float(result.intercept)) > 0.01).sum()


@needs_numba
@pytest.mark.parametrize("order", ["random", "by class"])
def test_both_methods_solve_a_weighted_subproblem_as_libsvm_does(order):
    svm = pytest.importorskip("sklearn.svm")
    X, y = words()
    X = X / 3  # Longer rows would make the sweeps hand over.
    if order == "by class":
        X, y = X[y.argsort()], np.sort(y)
    weights = np.random.default_rng(1).uniform(0.2, 2, len(y))
    peer = svm.SVC(kernel="linear", tol=1e-6).fit(X, y, sample_weight=weights)
    expected = np.append(peer.coef_.toarray()[0], peer.intercept_)
    design, labels = as_design(X), torch.from_numpy(y)
    methods = [subproblem.method_for(design, labels), Newton(design, labels)]
    for method, name in zip(methods, ["Sweeps", "Newton"], strict=True):
        problem = subproblem.Margins(method, labels, X.shape[1], 0.01, 200, 1 / len(y), None)
        assert problem._hinge(torch.from_numpy(weights), 1e-3)
        assert type(problem.method).__name__ == name
        np.testing.assert_allclose(problem.plane.v, expected, atol=0.01)
        v = problem.plane.v.numpy()
        np.testing.assert_allclose(problem.plane.shortfall, 1 - y * (X @ v[:-1] + v[-1]), atol=1e-9)


@needs_numba
def test_the_compiled_fit_is_that_of_the_torch_path(monkeypatch):
    X, y = words()
    fast = problems.svm(X, y)
    assert torch.equal(fast.x, problems.svm(X, y).x)
    monkeypatch.setattr(compiled, "is_available", lambda: False)
    plain = problems.svm(X, y)
    assert fast.converged and plain.converged and fast.stationarity < 1e-5
    assert fast.objective * len(y) == pytest.approx(objective(X, y, fast))
    assert fast.objective == pytest.approx(plain.objective, rel=0.01)
    assert torch.cosine_similarity(fast.x, plain.x, 0) > 0.97


@needs_numba
def test_newton_steps_take_over_where_columns_differ_in_scale(monkeypatch):
    X, y = words(3200)
    X = sparse.hstack([X, np.random.default_rng(0).normal(50, 30, (len(y), 2))]).tocsr()
    options = dict(beta=1.5, max_outer=2, polish=False)
    handed = problems.svm(X, y, **options)
    monkeypatch.setattr(compiled, "is_available", lambda: False)
    assert torch.equal(handed.x, problems.svm(X, y, **options).x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_design_shares_the_callers_arrays(form, dtype):
    X = words()[0].astype(dtype).asformat(form)
    design = as_design(X)
    held = design._forms[form == "csc"]
    for ours, theirs in ((held.starts, X.indptr), (held.index, X.indices), (held.values, X.data)):
        assert np.shares_memory(ours.numpy(), theirs)
    assert design.centered()[0] is design
    dense, random = X.toarray().astype(float), np.random.default_rng(0)
    v, u = random.normal(size=X.shape[1] + 1), random.normal(size=X.shape[0])
    found = design.with_ones().times(torch.from_numpy(v))
    np.testing.assert_allclose(found, dense @ v[:-1] + v[-1], atol=1e-12)
    np.testing.assert_allclose(design.transposed_times(torch.tensor(u)), u @ dense, atol=1e-12)
    np.testing.assert_allclose(design.diagonal(torch.tensor(u)), u @ dense**2, atol=1e-12)


def test_only_full_columns_are_centred_and_the_input_is_left_alone():
    X = sparse.hstack([words()[0], np.arange(1.0, 4001)[:, None]]).tocsr()
    before = X.copy()
    X.data.flags.writeable = False
    design, center = as_design(X).centered()
    assert center.tolist() == [0] * 1200 + [2000.5]
    last = torch.eye(1201, dtype=torch.float64)[-1]
    np.testing.assert_allclose(design.times(last), np.arange(1.0, 4001) - 2000.5)
    assert (before != X).nnz == 0


@pytest.mark.slow
@pytest.mark.parametrize("form", ["float32", "float32 arithmetic", "csc", "torch"])
def test_every_form_of_sparse_input_gives_the_same_fit(form):
    X, y = words()
    given = {
        "csc": X.tocsc(),
        "torch": torch.from_numpy(X.toarray()).to_sparse(),
    }.get(form, X.astype(np.float32))
    dtype = torch.float32 if form == "float32 arithmetic" else torch.float64
    result = problems.svm(given, y, dtype=dtype)
    assert result.converged
    assert objective(X, y, result) == pytest.approx(objective(X, y, problems.svm(X, y)), rel=0.01)


def test_an_entry_outside_the_matrix_is_refused():
    X, y = words()
    X.indices[-1] = X.shape[1]
    with pytest.raises(ValueError, match="outside its shape"):
        problems.svm(X, y)
