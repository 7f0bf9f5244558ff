"""Prices as their sources save them, late listings, sectors and short positions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from frames import save
from torch_l0pen import problems
from torch_l0pen.recipes.data.returns import read_returns
from torch_l0pen.recipes.data.samples import Dialect

RETURNS = np.random.default_rng(0).normal(4e-4, 0.012, (120, 4))
TICKERS = ["AAA", "LOW", "OPEN", "7203"]


def prices(returns, names):
    days = pd.bdate_range("2020-01-02", periods=len(returns), name="Date")
    return pd.DataFrame(100 * (1 + returns).cumprod(0), days, names)


def shares(fit):
    return dict(zip(fit["assets"], fit["shares"], strict=True))


@pytest.mark.parametrize("writer", ["csv", "excel", "parquet"])
@pytest.mark.parametrize("by_ticker", [False, True])
def test_prices_as_yfinance_saves_them(tmp_path, writer, by_ticker):
    close = prices(RETURNS, TICKERS)
    quotes = {"Adj Close": close, "Close": close + 9, "Low": close - 1, "Volume": close // 1}
    download = pd.concat(quotes, axis=1, names=["Price", "Ticker"])
    download = download.swaplevel(axis=1) if by_ticker else download
    path = tmp_path / f"f.{writer.replace('excel', 'xlsx')}"
    if writer == "excel":
        download.to_excel(path, merge_cells=True)
    else:
        getattr(download, f"to_{writer}")(path)
    found = read_returns(path, Dialect())
    assert found.features == TICKERS and pytest.approx(RETURNS[1:]) == found.X


@pytest.mark.parametrize("between", ["\n\n  Annual\n", "\n"])
def test_the_first_of_several_tables_is_read(l0pen, between):
    months = pd.period_range("2015-01", periods=120, freq="M").strftime("%Y%m")
    monthly = pd.DataFrame(RETURNS[:, :3], months, TICKERS[:3])
    annual = pd.DataFrame(12 * RETURNS[:5, :3], range(2015, 2020), TICKERS[:3])
    parts = ["Returns by industry.\n\n  Monthly\n", monthly.to_csv(), between, annual.to_csv()]
    Path("data.csv").write_text("".join(parts))
    expected = shares(l0pen("portfolio --data", save(monthly, "clean.csv", True)))
    assert shares(l0pen("portfolio --data data.csv")) == pytest.approx(expected)
    assert "another table" in l0pen.notes


@pytest.mark.parametrize("filled_back", [False, True])
def test_a_late_listing_is_no_diversifier(l0pen, filled_back):
    random = np.random.default_rng(0)
    specific = random.normal(0, 0.0045, (1000, 6)) * [1, 1, 1, 1, 1, 1.6]
    table = prices(random.normal(0, 0.009, (1000, 1)) + specific, [*"ABCDE", "NEW"])
    table.iloc[:450, 5] = np.nan
    save(table.bfill() if filled_back else table, index=True)
    assert "NEW" not in l0pen("portfolio --data data.csv --nonzeros 3 --min-return -1")["assets"]


def test_sectors_and_short_positions(l0pen):
    returns = RETURNS[:, :1] * [1, 1.2, 1.1, 3] + 0.2 * RETURNS
    save(pd.DataFrame(returns, columns=list("ABCD")))
    Path("s.csv").write_text("Ticker;Name;Sector\nd;x;Oil\nC;y;oil\nB;z;Tech\nA;w;Tech\nE;v;Gas\n")
    line = "portfolio --data data.csv --min-return -1 --nonzeros 3 --sectors s.csv --max-short 0.2"
    fit = l0pen(f"{line} --sector-limit 0.9 --sector-limit oil=30%:0.6 --out fit")
    limits = {"sectors": list("TTOO"), "sector_limits": {"T": 0.9, "O": (0.3, 0.6)}}
    x = problems.portfolio(returns=returns, nonzeros=3, max_short=0.2, **limits).x.numpy()
    assert shares(fit) == pytest.approx({name: v for name, v in zip("ABCD", x, strict=True) if v})
    assert shares(fit)["D"] == pytest.approx(-0.2)
    assert fit["sector_shares"] == pytest.approx({"Oil": 0.6, "Tech": 0.4})
    assert l0pen("predict fit data.csv")["predictions"] == pytest.approx(returns @ x)
    assert shares(l0pen("portfolio --config fit/config.yaml")) == shares(fit)
    for flags, cause in [
        ("--sector-limit Gas=0.1", "sectors are 'Tech', 'Oil'"),
        ("--sector-limit Oil=much", "takes the forms"),
        ("--sector-limit 0.4", "infeasible"),
    ]:
        assert cause in l0pen(f"{line} {flags}", fails=True)
    Path("s.csv").write_text("A,Tech\nB,Tech\n")
    assert "no sector for 'C', 'D'" in l0pen(line, fails=True)
