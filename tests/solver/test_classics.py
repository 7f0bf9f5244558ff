"""With ρ this small, the ℓ0 problem has the optimum of the classic one."""

import pytest
import torch

from classics import PROBLEMS, vector
from torch_l0pen import minimize


def solved(problem, units=1.0, scale=1.0, rho=1e-9):
    def joined(function, sign):
        return function and (lambda x: sign * torch.stack(function(*(x * units))))

    ends = problem.bounds or (None, None)
    bounds = [
        None if end is None else torch.tensor(end, dtype=torch.float64) / units for end in ends
    ]
    result = minimize(
        lambda x: scale * problem.f(*(x * units)),
        vector(*problem.start) / units,
        rho * scale,
        bounds=bounds,
        eq=joined(problem.eq, 1),
        ineq=joined(problem.ge, -1),
        polish=False,
    )
    return result, float(problem.f(*(result.x * units)))


@pytest.mark.parametrize("rescaled", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_the_published_optimum_is_reached_in_any_units(name, rescaled):
    problem = PROBLEMS[name]
    units = 10 ** vector(*[3, -4, 0, 2, -1] * 2)[: len(problem.start)]
    result, value = solved(problem, units, 1e5) if rescaled else solved(problem)
    assert result.converged, result.message
    assert any(value == pytest.approx(optimum, rel=1e-5, abs=1e-8) for optimum in problem.optima)
