"""Portfolios with labels, gaps, sectors and short positions."""

import itertools

import numpy as np
import pytest

from torch_l0pen import problems
from torch_l0pen.problems._gaps import completed

SECTORS = np.array(list("aaabbc"))


def market(seed, periods=60, assets=6):
    random = np.random.default_rng(seed)
    common = random.normal(0, 1, (periods, 1)) * random.uniform(0.3, 2, assets)
    return common + random.normal(random.uniform(0, 0.5, assets), 0.6, (periods, assets))


def by_enumeration(Q, mu, floor, rho, most, least, lower, max_short, limits):
    """Each asset is long, short or not held, and SciPy solves the rest."""
    optimize, best = pytest.importorskip("scipy.optimize"), np.inf
    for signs in map(np.array, itertools.product([0, 1, -1][: 2 + (lower < 0)], repeat=len(mu))):
        if not (0 < (count := np.count_nonzero(signs)) <= most and signs.max() > 0):
            continue
        rows = [(signs * mu, floor, np.inf), (1.0 * (signs < 0), -np.inf, max_short or 9)]
        rows += [(signs * (name == SECTORS), *ends) for name, ends in limits.items()]
        A, low, high = map(np.array, zip(*rows, strict=True))
        H, sizes = Q * np.outer(signs, signs), np.where(signs < 0, -lower, signs)
        found = optimize.minimize(
            lambda z, H=H: (z @ H @ z, 2 * H @ z),
            sizes / 2,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(least * np.abs(signs), sizes),
            constraints=[
                optimize.LinearConstraint(signs, 1, 1),
                optimize.LinearConstraint(A, low, high),
            ],
            tol=1e-12,
        )
        best = min(best, found.fun + rho * count if found.success else np.inf)
    return best


@pytest.mark.parametrize(
    ("seed", "rho", "most", "least", "lower", "max_short", "limits"),
    [
        (0, 0.02, 6, 0, 0, None, {"a": (-np.inf, 0.3), "b": (-np.inf, 0.4)}),
        (1, 0, 3, 0.1, 0, None, {"a": (0.2, 0.5), "b": (0.2, 0.5), "c": (0.2, 0.5)}),
        (2, 0, 3, 0, -0.5, None, {}),
        (3, 0.01, 3, 0.15, -0.4, 0.2, {"a": (0.1, 0.6)}),
        (4, 0, 2, 0, -0.3, None, {"c": (-np.inf, -0.0), "b": (0.3, np.inf)}),
    ],
)
def test_against_enumeration(seed, rho, most, least, lower, max_short, limits):
    returns = market(seed)
    Q, mu = np.cov(returns.T), returns.mean(0)
    floor, options = mu.mean(), {"nonzeros": most, "min_position": least, "lower": lower}
    options |= {"max_short": max_short, "sectors": SECTORS, "sector_limits": limits}
    result = problems.portfolio(Q, mu, floor, rho=rho, **options)
    x = result.x.numpy()
    expected = by_enumeration(Q, mu, floor, rho, most, least, lower, max_short, limits)
    assert x @ Q @ x + rho * np.count_nonzero(x) == pytest.approx(expected, rel=1e-7)
    assert result.objective == pytest.approx(expected, rel=1e-7)
    assert result.converged and max(result.violation, result.stationarity) < 1e-9
    assert all(
        lo - 1e-9 <= x[name == SECTORS].sum() <= hi + 1e-9 for name, (lo, hi) in limits.items()
    )


def test_short_positions_with_fewer_periods_than_assets():
    returns = market(0, periods=12, assets=20)
    options = {"nonzeros": 3, "lower": -0.5}
    expected = problems.portfolio(np.cov(returns.T), returns.mean(0), **options)
    assert expected.x.min() < 0
    np.testing.assert_allclose(
        problems.portfolio(returns=returns, **options).x, expected.x, atol=1e-7
    )


def test_limits_that_cannot_be():
    returns = market(0)
    for options in ({"sector_limits": 0.3}, {"sector_limits": (0.1, None), "nonzeros": 2}):
        result = problems.portfolio(returns=returns, sectors=SECTORS, **options)
        assert result.status == "infeasible" and "limits on sectors" in result.message
    for options, cause in [
        ({"sector_limits": 0.3}, "needs sectors"),
        ({"sectors": SECTORS, "sector_limits": {"d": 0.3}}, "names 'd'"),
        ({"sectors": SECTORS, "sector_limits": (0.4, 0.3)}, "least, most"),
        ({"sectors": SECTORS[1:]}, "6 entries"),
        ({"lower": 0.1}, "0 or less"),
    ]:
        with pytest.raises(ValueError, match=cause):
            problems.portfolio(returns=returns, **options)


def test_labelled_inputs_are_matched_by_label():
    frame = pytest.importorskip("pandas").DataFrame(market(0), columns=list("DBCAFE"))
    Q, mu, upper = frame.cov(), frame.mean(), frame.std() / 3
    sectors, shared = dict(zip(frame, SECTORS, strict=True)), {"rho": 0.01, "sector_limits": 0.5}
    plain = problems.portfolio(Q.values, mu.values, 0.3, upper.values, sectors=SECTORS, **shared)
    shared |= {"sectors": dict(sorted(sectors.items())), "upper": upper[::-1], "min_return": 0.3}
    for inputs in ({"Q": Q.sort_index(), "mu": mu.sort_index()}, {"returns": frame}):
        np.testing.assert_allclose(problems.portfolio(**inputs, **shared).x, plain.x, atol=1e-8)
    with pytest.raises(ValueError, match="mu has no entry with the label 'E'"):
        problems.portfolio(Q, mu.rename({"E": "G"}))


def test_late_listings_keep_their_covariances():
    """Two of them share a factor that no older asset has."""
    returns = market(0, periods=20_000, assets=4)
    returns[:, 2:] += np.random.default_rng(1).normal(size=(20_000, 1))
    gappy = returns.copy()
    gappy[:8000, 3] = gappy[:12_000, 2] = gappy[::7, 1] = np.nan
    np.testing.assert_allclose(np.cov(completed(gappy).T), np.cov(returns.T), atol=0.06)
    found, expected = (problems.portfolio(returns=r, rho=1e-3).x for r in (gappy, returns))
    np.testing.assert_allclose(found, expected, atol=0.03)
