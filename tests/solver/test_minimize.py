import itertools
import math

import pytest
import torch

from torch_l0pen import minimize
from torch_l0pen.schedules import Geometric


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def least_squares(seed):
    torch.manual_seed(seed)
    A = torch.randn(20, 8, dtype=torch.float64)
    return A, A @ vector(2, -1.5, 0.4, 0.3, 0, 0, 0, 0) + 0.5 * torch.randn(20)


def supports(n):
    return (list(s) for k in range(n + 1) for s in itertools.combinations(range(n), k))


@pytest.mark.parametrize("seed", range(6))
def test_least_squares_against_brute_force(device, seed):
    A, b = least_squares(seed)
    best = min(
        float((A[:, s] @ torch.linalg.pinv(A[:, s]) @ b - b).square().sum()) / 2 + 0.8 * len(s)
        for s in supports(8)
    )
    A, b = A.to(device), b.to(device)
    result = minimize(lambda x: (A @ x - b).square().sum() / 2, torch.zeros_like(A[0]), 0.8)
    assert result.converged and result.stationarity < 1e-5
    assert result.objective == pytest.approx(best)
    assert result.nonzeros == result.x.count_nonzero() > 0
    assert result.history[-1].complementarity == 0 < result.history[0].complementarity


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", ["eq", "project"])
def test_a_budget_constraint_against_brute_force(seed, way):
    A, b = least_squares(seed)

    def on_support(s):
        ones = torch.ones(len(s), 1).double()
        kkt = torch.cat(
            [torch.cat([A[:, s].T @ A[:, s], ones], 1), torch.cat([ones.T, 0 * ones[:1]], 1)]
        )
        x = torch.linalg.solve(kkt, torch.cat([b @ A[:, s], vector(3)]))[:-1]
        return float((A[:, s] @ x - b).square().sum()) / 2 + 2 * len(s)

    constraint = {"eq": lambda x: x.sum() - 3, "project": lambda x: x + (3 - x.sum()) / 8}[way]
    result = minimize(lambda x: (A @ x - b).square().sum() / 2, 0 * A[0], 2, **{way: constraint})
    assert result.converged and result.violation < 1e-7
    assert result.objective == pytest.approx(min(on_support(s) for s in supports(8) if s))


@pytest.mark.parametrize("penalty", ["quadratic", "parabola", "absolute", "huber"])
@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.slow
def test_scaling_f_and_rho_together_keeps_the_support(penalty, polish):
    A, b = least_squares(1)
    found = [
        minimize(
            lambda x, c=c: c * (A @ x - b).square().sum(), 0 * A[0], 2 * c,
            penalty=penalty, polish=polish, ineq=lambda x: x.sum() - 0.1,
        ).x
        for c in (1e-4, 1, 1e4)
    ]  # fmt: skip
    assert 0 < found[1].count_nonzero() < 8
    assert all(torch.equal(x != 0, found[1] != 0) for x in found)


def test_example_5_3():
    ball = lambda x: x.square().sum() - 1  # noqa: E731
    result = minimize(torch.sum, torch.full((4,), 0.4), 1.0, nonnegative=True, ineq=ball)
    assert result.converged and result.objective == 0 and not result.x.any()
    assert result.multipliers["ineq"] == 0


def test_example_6_4():
    """0 is a local minimum once α·√2 ≥ 1, but the problem is unbounded."""
    local = minimize(lambda x: -x.sum(), vector(0), 1.0, nonnegative=True, alpha0=1.0, polish=False)
    assert local.converged and local.x == 0
    escaped = minimize(lambda x: -x.sum(), vector(0), 1.0, nonnegative=True, alpha0=0.5)
    assert escaped.status == "unbounded"


def test_multipliers_by_hand():
    """min ½‖x − (3, 2, 0.1)‖² with x₀ + x₁ = 4 and x₀ ≤ 2.25: x₁ = 1.75, μ = 0.25, λ = 0.5."""
    result = minimize(
        lambda x: (x - vector(3, 2, 0.1)).square().sum() / 2,
        vector(0, 0, 0),
        0.1,
        eq=lambda x: x[0] + x[1] - 4,
        ineq=lambda x: torch.stack([x[0] - 2.25, -x[1]]),
    )
    torch.testing.assert_close(result.x, vector(2.25, 1.75, 0), atol=1e-6, rtol=0)
    expected = {"eq": vector(0.25), "ineq": vector(0.5, 0)}
    torch.testing.assert_close(result.multipliers, expected, atol=1e-5, rtol=0)


def test_bounds_masks_shapes_and_float32():
    target = torch.tensor([[0.1, 0.1], [5.0, -0.1]])
    result = minimize(
        lambda x: (x - target).square().sum(),
        torch.ones(2, 2),
        0.5,
        bounds=(torch.tensor([[-9, -9], [-9, 0.2]]), 3),
        sparse=torch.tensor([[True, False], [True, True]]),
    )
    torch.testing.assert_close(result.x, torch.tensor([[0, 0.1], [3, 0.2]]), atol=1e-3, rtol=0)
    assert result.converged and result.nonzeros == 2


def test_the_schedule_and_tolerances_are_followed():
    f = lambda x: (x - 1).square().sum()  # noqa: E731
    result = minimize(f, vector(0), 0.1, alpha0=0.01, beta=3, tolerances=lambda k: 0.1 / 2**k)
    assert [step.alpha for step in result.history[:3]] == pytest.approx([0.01, 0.03, 0.09])
    assert result.history[1].tolerance == 0.05
    stopped = minimize(f, vector(0), 0.1, schedule=Geometric(0.01, 0.02), max_outer=3)
    assert stopped.status == "iteration limit" and "max_outer" in stopped.message


@pytest.mark.parametrize(
    ("f", "constraints", "status"),
    [
        (lambda x: x.square().sum(), {"eq": lambda x: x.square().sum() + 1}, "infeasible"),
        (torch.sum, {"bounds": (0, 1), "ineq": lambda x: 5 - x.sum()}, "infeasible"),
        (lambda x: -x.square().sum(), {}, "unbounded"),
        (torch.sum, {"eq": lambda x: x[0] - x[1]}, "unbounded"),
        (lambda x: (x - 5).sqrt().sum(), {}, "nan"),
        (lambda x: torch.where(x < 2, -x, math.nan).sum(), {}, "nan"),
    ],
)
def test_failures_say_which(f, constraints, status):
    result = minimize(f, vector(1, 1), 0.1, **constraints)
    assert not result.converged and result.status == status
    assert status in result.message.lower()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rho": 0}, "rho must be"),
        ({"bounds": (1, 0)}, "infeasible"),
        ({"x0": vector(math.nan)}, "x0 holds NaN"),
        ({"f": lambda x: x}, "one element"),
        ({"beta": 1.0}, "above 1"),
        ({"sparse": [0, 1]}, "boolean mask"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"f": torch.sum, "x0": vector(1, 1), "rho": 1, **arguments})
