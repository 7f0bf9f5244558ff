"""Files as users bring them. Where a test calls `refused`, an error that names the cause is as
good as the right result."""

import io
import json
import os
import re
import runpy
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

COMMAND = Path(sys.executable).with_name("l0pen")
TICKERS = ["AAA", "BBB", "CCC", "DDD", "EEE"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def l0pen(*arguments):
    """Run the installed command with --json, in this process, which saves importing torch."""
    out, err, line = io.StringIO(), io.StringIO(), [str(COMMAND), *arguments, "--json"]
    with (
        mock.patch.object(sys, "argv", line),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        runpy.run_path(str(COMMAND), run_name="__main__")
    return subprocess.CompletedProcess(line, stop.value.code or 0, out.getvalue(), err.getvalue())


def output(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refused(done, cause):
    """Whether the command stopped. If it did, its message must match the pattern `cause`."""
    if done.returncode:
        assert "Traceback" not in done.stderr, done.stderr[-400:]
        assert re.search(cause, done.stderr.partition("error:")[2], re.IGNORECASE), done.stderr
    return bool(done.returncode)


def write(name, rows, delimiter=","):
    text = "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
    Path(name).write_text(text, encoding="utf-8")
    return name


def labelled(seed):
    """80 rows of four features, and labels 0 or 1 that follow the first and the third."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(80, 4)).round(3)
    return X, (X[:, 0] - X[:, 2] + 0.3 * random.normal(size=80) > 0).astype(int)


def daily_returns(seed, days=120, assets=5):
    random = np.random.default_rng(seed)
    return (random.normal(0, 0.008, (days, 1)) + random.normal(4e-4, 0.012, (days, assets))).round(
        5
    )


def dated(names, values):
    days = np.datetime64("2021-01-04") + np.arange(len(values))
    return [["Date", *names], *([day, *row] for day, row in zip(days, values, strict=True))]


def shares(done):
    fit = output(done)
    return dict(zip(fit["assets"], fit["shares"], strict=True))


def expected_shares(returns, names=TICKERS):
    """The portfolio from a clean file of these returns, under the given names."""
    clean = shares(l0pen("portfolio", "--data", write("clean.csv", dated(TICKERS, returns))))
    return {names[TICKERS.index(ticker)]: share for ticker, share in clean.items()}


@pytest.mark.slow
def test_svm_does_not_advise_a_lower_rho():
    """Got an SVM with no weights; should not hear "lower rho", which only shrinks them further."""
    rows = [[a, b, a ^ b] for a in (0, 1) for b in (0, 1)] * 10
    data = write("data.csv", [["a", "b", "label"], *rows])
    done = subprocess.run([COMMAND, "svm", "--data", data], capture_output=True, text=True)
    if not refused(done, "separat|constant|weight"):
        assert not re.search("(lower|smaller|reduce|decrease) (--)?rho", done.stdout + done.stderr)


# `predict` never applies a weight to the wrong column.


def test_predict_on_a_headerless_file_without_the_label():
    """Fitted with no header and the label first, then left it out; should get the same scores."""
    X, y = labelled(0)
    data = write("data.csv", ([label, *row] for row, label in zip(X, y, strict=True)))
    output(l0pen("logistic", "--data", data, "--target", "1", "--out", "fit"))
    expected = output(l0pen("predict", "fit", data))["scores"]
    done = l0pen("predict", "fit", write("new.csv", X))
    if not refused(done, "column|header"):
        assert output(done)["scores"] == pytest.approx(expected)


def test_predict_on_a_headerless_file_with_the_label():
    """Fitted LIBSVM rows, then gave them as a CSV, label first; should get the same scores."""
    X, y = labelled(0)
    rows = [[label, *row] for row, label in zip(X, y, strict=True)]
    pairs = ([row[0], *(f"{i}:{row[i]}" for i in range(1, 5))] for row in rows)
    output(l0pen("logistic", "--data", write("data.txt", pairs, " "), "--out", "fit"))
    expected = output(l0pen("predict", "fit", "data.txt"))["scores"]
    done = l0pen("predict", "fit", write("new.csv", rows))
    if not refused(done, "column|header"):
        assert output(done)["scores"] == pytest.approx(expected)


def test_predict_with_names_that_differ_only_in_case():
    """Has columns t and T, and gave them in another order; should get the same scores."""
    X, y = labelled(0)
    frame = pd.DataFrame(X, columns=["t", "b", "T", "d"])
    frame.assign(label=y).to_csv("data.csv", index=False)
    frame[["T", "b", "t", "d"]].to_csv("new.csv", index=False)
    cause = "case|ambiguous|same name|twice|repeat"
    if refused(l0pen("logistic", "--data", "data.csv", "--out", "fit"), cause):
        return
    expected = output(l0pen("predict", "fit", "data.csv"))["scores"]
    if not refused(done := l0pen("predict", "fit", "new.csv"), cause):
        assert output(done)["scores"] == pytest.approx(expected)


# A number that cannot be a return is not taken for one, whichever row or column holds it.
# A column of returns is an asset, whatever its name.


def test_portfolio_with_missing_value_codes():
    """Gave returns in percent with −99.99 for "no data"; the code should not count as a loss."""
    returns = (100 * daily_returns(0)).round(2)
    returns[:20, 1] = -99.99
    done = l0pen("portfolio", "--data", write("data.csv", dated(TICKERS, returns)))
    if not refused(done, r"99\.99|missing"):
        fit = output(done)
        assert abs(fit["min_return"]) < 0.5 and fit["nonzeros"] > 1


def test_portfolio_with_a_pandas_index_column():
    """Saved returns with pandas, read and saved them again; row numbers should not be an asset."""
    returns = daily_returns(0)
    pd.DataFrame(returns, columns=TICKERS).to_csv("first.csv")
    pd.read_csv("first.csv").to_csv("data.csv", index=False)
    if not refused(done := l0pen("portfolio", "--data", "data.csv"), "Unnamed: 0"):
        assert shares(done) == pytest.approx(expected_shares(returns))


def test_portfolio_with_a_ticker_named_day():
    """Has an asset with the ticker DAY, beside a column of dates; it should stay an asset."""
    returns, names = daily_returns(0), ["DAY", *TICKERS[1:]]
    done = l0pen("portfolio", "--data", write("data.csv", dated(names, returns)))
    assert shares(done) == pytest.approx(expected_shares(returns, names))


# What does not fit in memory is refused in a sentence.

_CAPPED = """
import re, resource, runpy, sys
import scipy.sparse, sklearn.metrics, torch
with open("/proc/self/status") as status:
    cap = 1024 * int(re.search(r"VmData:\\s*(\\d+)", status.read())[1]) + int(sys.argv[1])
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
sys.argv = sys.argv[2:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
@pytest.mark.slow
def test_portfolio_too_large_for_memory():
    """Gave 6,000 assets with 860 MB to spare; should get a result or a refusal, and quickly."""
    assets = 6000
    data = write("data.csv", dated([f"A{i}" for i in range(assets)], daily_returns(0, 5, assets)))
    spare = str(3 * 8 * assets**2)
    line = [sys.executable, "-c", _CAPPED, spare, COMMAND, "portfolio", "--data", data, "--json"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=60)
    if not refused(done, "memory|too many|too large"):
        assert sum(shares(done).values()) == pytest.approx(1)


# A table is read as it was meant, with every row.


def test_dots_between_thousands():
    """Gave whole amounts such as 850 and 1.234 with semicolons; the second should be 1234."""
    random = np.random.default_rng(0)
    amounts = random.integers(300, 9000, 80)
    labels = (amounts + random.normal(0, 500, 80) > 3000).astype(int)
    rows = list(zip(amounts, labels, strict=True))
    clean = output(l0pen("logistic", "--data", write("clean.csv", [["amount", "label"], *rows])))
    dotted = [[f"{amount:,}".replace(",", "."), label] for amount, label in rows]
    done = l0pen("logistic", "--data", write("data.csv", [["amount", "label"], *dotted], ";"))
    if not refused(done, "thousand|--decimal"):
        assert output(done)["objective"] == pytest.approx(clean["objective"])


def test_headerless_file_keeps_its_first_row():
    """Gave no header, and a first row whose class does not come again; all rows should count."""
    X, y = labelled(0)
    rows = [[*row, "yes" if label else "no"] for row, label in zip(X, y, strict=True)]
    rows[0][-1] = "unsure"
    if not refused(done := l0pen("logistic", "--data", write("data.csv", rows)), "header|unsure"):
        assert output(done)["samples"] == len(rows)


def test_tsv_with_times_of_day():
    """Gave a TSV with times such as 12:30, and ignored them; it should not be read as LIBSVM."""
    X, y = labelled(0)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(label=y)
    frame.to_csv("clean.csv", index=False)
    frame.insert(0, "time", [f"{8 + i // 6}:{i % 6}0" for i in range(len(y))])
    frame.to_csv("data.tsv", sep="\t", index=False)
    fit = output(l0pen("logistic", "--data", "data.tsv", "--ignore", "time"))
    clean = output(l0pen("logistic", "--data", "clean.csv"))
    assert fit["objective"] == pytest.approx(clean["objective"])


def test_write_table_from_r():
    """Saved a table with R's write.table, whose row names have no heading; it should be read."""
    X, y = labelled(0)
    rows = [[f'"{i + 1}"', *X[i], '"yes"' if y[i] else '"no"'] for i in range(len(y))]
    data = write("data.txt", [['"a"', '"b"', '"c"', '"d"', '"label"'], *rows], " ")
    fit = output(l0pen("logistic", "--data", data, "--target", "label"))
    assert (fit["features"], fit["samples"]) == (["a", "c"], len(y))


def test_parquet_file_is_not_blamed_on_its_encoding():
    """Gave a Parquet file; should hear that it is not a text table, not be sent to --encoding."""
    Path("data.parquet").write_bytes(b"PAR1\x15\x04" + labelled(0)[0].tobytes() + b"\0\0\0\0PAR1")
    done = l0pen("logistic", "--data", "data.parquet")
    assert refused(done, r"(?<!\.)parquet|binary|not a text|CSV")
    assert "--encoding" not in done.stderr


@pytest.mark.slow
def test_config_with_accents_in_the_c_locale():
    """Named the column "qualité" in a config, under LC_ALL=C; should get the fit."""
    X, y = labelled(0)
    pd.DataFrame(X, columns=list("abcd")).assign(qualité=y).to_csv("data.csv", index=False)
    Path("run.yaml").write_text("data: data.csv\ntarget: qualité\n", encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    line = [COMMAND, "logistic", "--config", "run.yaml", "--json"]
    done = subprocess.run(line, capture_output=True, encoding="utf-8", env=os.environ | locale)
    assert output(done)["features"] == ["a", "c"]


# Ordinary files work with no flags: text columns, missing cells however marked, and prices.


def test_text_feature_columns():
    """Gave a column of colours that decides the label; fitting and `predict` should use it."""
    random = np.random.default_rng(0)
    colours = random.choice(["red", "green", "blue"], 90)
    frame = pd.DataFrame({"size": random.normal(size=90).round(3), "colour": colours})
    labels = np.where(colours == "green", "yes", "no")
    frame.assign(label=labels).to_csv("data.csv", index=False)
    output(l0pen("logistic", "--data", "data.csv", "--out", "fit"))
    some = colours != "blue"  # A new file need not hold every colour.
    frame[some].to_csv("new.csv", index=False)
    assert output(l0pen("predict", "fit", "new.csv"))["predictions"] == labels[some].tolist()


def test_empty_cells():
    """Gave a table with a few empty cells; should get a fit, and a prediction for every row."""
    X, y = labelled(0)
    X[[3, 17, 40, 66], [0, 1, 2, 3]] = np.nan
    pd.DataFrame(X, columns=list("abcd")).assign(label=y).to_csv("data.csv", index=False)
    fit = output(l0pen("logistic", "--data", "data.csv", "--out", "fit"))
    assert {"a", "c"} <= set(fit["features"])
    predicted = output(l0pen("predict", "fit", "data.csv"))
    assert len(predicted["predictions"]) == len(y) and predicted["accuracy"] > 0.85


def test_portfolio_from_prices():
    """Gave daily closing prices; should get the portfolio that their returns give."""
    returns = daily_returns(0)
    prices = np.vstack([np.ones(5), 1 + returns]).cumprod(0) * [20, 310, 55, 140, 8]
    done = l0pen("portfolio", "--data", write("data.csv", dated(TICKERS, prices.round(4))))
    assert shares(done) == pytest.approx(expected_shares(returns), abs=0.02)
