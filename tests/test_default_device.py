"""Within `torch.device(...)`, data on the CPU gives what it always gives. Meta stands for a GPU."""

import pytest
import torch
from torch import optim

from helpers import assert_same, batch, mlp
from torch_l0pen import (
    L0Optimizer,
    load_shrunk,
    load_sparse,
    minimize,
    problems,
    save_shrunk,
    save_sparse,
    shrink,
    sparsity_report,
)
from torch_l0pen.penalties import Custom


@pytest.mark.parametrize(
    "target",
    [
        {"sparsity": 0.8},
        {"flops": 0.5, "round_to": 2},
        {"sparsity": 0.5, "structure": "rows"},
        {"nm": (2, 4)},
        {"rho": 1e-3, "penalty": lambda y: (y - 1) ** 2},
        {"nonzeros": 60, "y_step": 0.5},
    ],
    ids=lambda target: " ".join(target),
)
def test_a_run_and_its_cut(target):
    def run(default):
        model, (x, y) = mlp(), batch(0)
        with torch.device(default):
            opt = L0Optimizer(
                optim.SGD(model.parameters(), 0.1), model=model, total_steps=8, **target
            )
            for _ in range(8):
                opt.zero_grad()
                (model(x) - y).square().mean().backward()
                opt.step()
                opt.readings()
            small = shrink(model, x)
            return small, str(sparsity_report(model, example=x))

    (first, report), (second, same) = run("cpu"), run("meta")
    assert_same(first, second)
    assert report == same


def test_files(tmp_path):
    pytest.importorskip("safetensors")
    model, fresh = mlp(), mlp(seed=1)
    with torch.device("meta"):
        save_sparse(model.state_dict(), tmp_path / "sparse")
        save_shrunk(model, tmp_path / "shrunk")
        loaded = dict(load_sparse(tmp_path / "sparse"))
        load_shrunk(fresh, tmp_path / "shrunk")
    assert_same(loaded, dict(model.state_dict()))
    assert_same(fresh, model)


def test_solvers():
    x = torch.randn(30, 5, dtype=torch.float64)
    labels = x[:, 0].sign()

    def objectives():
        square = Custom(lambda y: (y - 1) ** 2)
        results = (
            minimize(lambda w: (w - x[0]).square().sum(), 0 * x[0], rho=0.3, penalty=square),
            problems.logistic(x, labels, rho=0.05, l2=0.01),
            problems.svm(x, labels),
            problems.dictionary(x.T, 2, 0.1),
        )
        return [result.objective for result in results]

    expected = objectives()
    with torch.device("meta"):
        assert objectives() == expected
