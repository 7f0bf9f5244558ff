"""Published figures, on the public data sets."""

import csv

import numpy as np
import pytest
import torch

from torch_l0pen import L0Optimizer, problems

pytest.importorskip("torchvision")

from sklearn.datasets import load_svmlight_file, load_svmlight_files  # noqa: E402
from sklearn.preprocessing import scale  # noqa: E402

from torch_l0pen.recipes.cli import build  # noqa: E402
from torch_l0pen.recipes.data.images import mnist  # noqa: E402
from torch_l0pen.recipes.data.markets import read_instance  # noqa: E402
from torch_l0pen.recipes.paper.basis_pursuit import BasisPursuit  # noqa: E402


def standardised(path):
    X, y = load_svmlight_file(path)
    return torch.tensor(scale(X.toarray())), torch.tensor(y)


@pytest.mark.slow
def test_lenet_at_995_sparsity(data, tmp_path):
    metrics = build("train", f"--config lenet300 --data {data} --out {tmp_path}".split()).execute()
    assert metrics["nonzeros"] == 1331 and metrics["test_accuracy"] > 0.975


@pytest.mark.slow
def test_the_wrapper_beats_l0learn_on_colon_cancer(data):
    X, y = standardised(data / "libsvm/colon-cancer.gz")
    w, b = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (2000, 1))
    opt = L0Optimizer(torch.optim.Adam([w, b], 0.01), [w], rho=0.01, total_steps=3000)
    for _ in range(3000):
        opt.zero_grad()
        loss = torch.nn.functional.softplus(-y * (X @ w + b)).mean() + 0.005 * w @ w
        loss.backward()
        opt.step()
    assert loss + 0.01 * w.count_nonzero() <= 0.1749


@pytest.mark.parametrize(("name", "bound"), [("colon-cancer", 0.1642), ("arcene", 0.2438)])
@pytest.mark.slow
def test_logistic(data, name, bound):
    result = problems.logistic(*standardised(data / f"libsvm/{name}.gz"), rho=0.01, l2=0.01)
    assert result.objective <= result.unpolished_objective + 1e-12 <= bound


@pytest.mark.parametrize(
    ("name", "bound", "accuracy"),
    [("a9a{}.gz", 5616, 0.847), ("ijcnn1{}.bz2", 4709, 0.916), ("arcene{}.gz", 0.01, 0.818)],
)
@pytest.mark.slow
def test_svm(data, name, bound, accuracy):
    X, y, X_test, y_test = load_svmlight_files(
        [data / "libsvm" / name.format(t) for t in ("", ".t")]
    )
    result = problems.svm(X, y)
    c, b = result.x.numpy(), float(result.intercept)
    assert c @ c / 2 + (1 - y * (X @ c + b) > 0.01).sum() <= bound
    assert (np.sign(X_test @ c + b) == y_test).mean() >= accuracy


@pytest.mark.parametrize(
    ("atoms", "paper"), [(6, 3.53), (8, 2.78), (10, 2.29), (12, 1.96), (14, 1.72)]
)
@pytest.mark.slow
def test_dictionary(data, atoms, paper):
    Z = mnist(data)[0][:100]
    result = problems.dictionary(Z, atoms, 0.1)
    value = (Z - result.dictionary @ result.x).square().sum() / 2 + 0.1 * result.x.count_nonzero()
    assert value / 100 < paper


@pytest.mark.slow
def test_portfolios_match_the_best_known(data):
    with open(data / "portfolio/best-known.csv") as file:
        for row in list(csv.DictReader(file))[::3]:
            m = read_instance(data / "portfolio/MV" / row["instance"])
            x = problems.portfolio(m.Q, m.mu, m.min_return, m.upper).x.numpy()
            assert x @ m.Q @ x + np.count_nonzero(x) <= float(row["objective"]) + 1e-4
            assert max(abs(x.sum() - 1), m.min_return - m.mu @ x, *(x - m.upper), *-x) <= 1e-8


@pytest.mark.slow
def test_portfolios_match_gurobis_proven_optima(data):
    for name, optimum in (("pard200_b", 237.35077), ("pard200_c", 232.58140)):
        m = read_instance(data / "portfolio/MV" / name)
        result = problems.portfolio(m.Q[:60, :60], m.mu[:60], m.min_return, m.upper[:60], 5)
        assert result.objective == pytest.approx(optimum, abs=1e-4)
    m = read_instance(data / "portfolio/orlib/port1.txt")
    result = problems.portfolio(1e4 * m.Q, m.mu, 0.0048, 1, 0.05)
    assert result.objective == pytest.approx(7.484132, abs=1e-5)


@pytest.mark.parametrize("number", range(5))
@pytest.mark.slow
def test_basis_pursuit(number):
    A, b, epsilon, _ = BasisPursuit().generate(number)
    x = problems.basis_pursuit(A, b, epsilon).x.numpy()
    assert np.count_nonzero(x) <= 16 and np.sum((A @ x - b) ** 2) <= epsilon


@pytest.mark.slow
def test_a_near_copy_of_a_chosen_feature_is_considered(data):
    """L0Learn's CDPSI reaches 0.58317, and the steepest columns alone 0.58320."""
    X, y = standardised(next((data / "libsvm").glob("RELATHE*")))
    assert problems.logistic(X, y, rho=0.01, l2=0.01).objective < 0.583
