import math

import pytest
import torch

from torch_l0pen.penalties import Absolute, Custom, Huber, Parabola, PenaltyTerm, Quadratic, Quartic

PENALTIES = [Quadratic(), Parabola(), Absolute(), Huber(), Custom(lambda y: (y - 2).cosh(), 2.0)]
each_penalty = pytest.mark.parametrize("p", PENALTIES, ids=lambda p: type(p).__name__)


def grid(end, points=20001):
    return torch.linspace(0, end, points, dtype=torch.float64)


@each_penalty
@pytest.mark.parametrize("rho", [1e-4, 1.0, 30.0])
def test_p1_and_p2(p, rho):
    s = p.minimizer(rho)
    values = p.value(grid(2 * s), rho)
    assert (values.diff(n=2) >= -1e-12 * rho).all()
    assert values.argmin() == 10000
    assert values[0] - values[10000] == pytest.approx(rho)


def test_the_papers_formulas():
    y, rho, eps, s = grid(3, 301), 0.7, 0.1, math.sqrt(2)
    torch.testing.assert_close(Parabola().value(y, rho), rho * y * (y - 2))
    torch.testing.assert_close(Quadratic().value(y, rho), (y - math.sqrt(2 * rho)) ** 2 / 2)
    torch.testing.assert_close(Absolute().value(y, rho), rho * (y - 1).abs())
    gap = (y - s).abs()
    huber = torch.where(gap <= eps, gap**2 / 2, eps * (gap - eps) + eps**2 / 2)
    torch.testing.assert_close(Huber(eps).value(y, 1.0), huber / (eps * s - eps**2 / 2))


@each_penalty
def test_y_is_the_brute_force_minimiser(p):
    term = PenaltyTerm(p, rho=0.3, alpha=1.7)
    x, y = grid(2.01 * term.knee, 40), grid(2 * term.s)
    totals = p.value(y, 0.3) + 1.7 * x[:, None] * y
    torch.testing.assert_close(term.y(x), y[totals.argmin(1)], atol=1e-3, rtol=0)
    assert term.value(x)[0] == pytest.approx(0, abs=1e-9)
    assert term.value(x)[-1] == pytest.approx(0.3)


@pytest.mark.parametrize("function", [lambda y: -((y - 1) ** 2), lambda y: (y - 0.5) ** 2])
def test_a_function_that_breaks_p1_is_refused(function):
    with pytest.raises(ValueError, match="P.1"):
        Custom(function)


def test_the_quartic_p_is_a_penalty_with_this_proximal_map():
    """By brute force: the best y for each x, and then the best x for each z."""
    p, alpha, lam, threshold = Quartic(), 0.5, 3.0, 1.5  # T = λαs, with s = 1.
    y, x = grid(1.2, 4801), grid(6, 1201)
    values = p.value(y, threshold**2 / lam / p.slope)
    assert values.argmin() == 4000 and values[0] == pytest.approx(0.6555 * 1.5**2 / 3, rel=1e-4)
    assert (values[::40].diff(n=2) > -1e-7).all()
    least, best = (values + alpha * x[:, None] * y).min(1)
    torch.testing.assert_close(y[best], p.profile_(x / threshold), atol=2e-3, rtol=0)
    z = torch.tensor([0.5, 1.45, 1.6, 2.0, 4.0], dtype=torch.float64)
    nearest = x[((x - z[:, None]) ** 2 / 2 + lam * least).argmin(1)]
    torch.testing.assert_close(z * p.kept_share_(threshold / z), nearest, atol=0.01, rtol=0)
