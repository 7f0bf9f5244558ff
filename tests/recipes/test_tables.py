"""From a table to features: categories, gaps, what is left out, and the other file formats."""

import importlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from helpers import FIXTURES
from torch_l0pen.moved import MOVED
from torch_l0pen.recipes.data.returns import read_returns
from torch_l0pen.recipes.data.samples import Dialect, read_samples


def shop(rows=60):
    """price = 10 + 2·size + 30 if the colour is green, exactly."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "customer_id": random.permutation(rows) + 1000,
            "size": random.uniform(1, 9, rows).round(2),
            "noise": random.normal(size=rows).round(2),
            "colour": random.choice(["red", "green", "blue"], rows),
            "bought": pd.date_range("2024-01-01", periods=rows),
            "remark": [f"this is what buyer {i} said,\nabout it" for i in range(rows)],
        }
    )
    return frame.assign(price=10 + 2 * frame["size"] + 30 * (frame.colour == "green"))


@pytest.mark.parametrize("writer", ["csv", "excel", "parquet"])
def test_effects_are_in_the_users_units_and_words(l0pen, writer):
    name = f"shop.{writer.replace('excel', 'xlsx')}"
    getattr(shop(), f"to_{writer}")(name)
    fit = l0pen(f"regression --data {name} --target price --cv --out fit")
    assert fit["features"] == ["size", "colour = green"] and fit["cv_nonzeros"] == 2
    assert fit["effects"][0] + fit["intercepts"] == pytest.approx([2, 30, 10])
    assert fit["held_out_rmse"] < 1e-6 < 10 < fit["held_out_baseline_rmse"]
    Path("new.csv").write_text("Colour,size\nGREEN ,1\npink,2\nred,n/a\n")
    expected = [42, 14, 10 + 2 * shop()["size"].median()]
    assert l0pen("predict fit new.csv")["predictions"] == pytest.approx(expected)


def test_the_report_explains_itself(l0pen, capsys):
    shop().to_csv("shop.csv")
    plain = l0pen("regression --data shop.csv --out fit", text=True)
    assert "colour = green       +30" in plain and "Always answering the mean" in plain
    assert "Saved in fit: config.yaml" in plain and "objective" not in plain
    assert "unpolished_objective" in l0pen("regression --data shop.csv --verbose", text=True)
    read_samples(Path("shop.csv"), Dialect(), "size"), read_samples(Path("shop.csv"), Dialect())
    assert not capsys.readouterr().err.count("'customer_id'")  # It has been said.


def test_gaps_are_filled_from_the_training_rows_alone(l0pen):
    Path("train.csv").write_text("x,y\n1,2\n2,4\n9,18\n,4\n5,\n")
    Path("test.csv").write_text("x,y\n100,200\n100,200\n?,4\n")
    fit = l0pen("regression --data train.csv --test test.csv")
    assert fit["samples"] == 4 and fit["test_rmse"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("rows", [30, 200_000], ids=["in the sample", "far below it"])
@pytest.mark.parametrize("mark", ["", "NA", " ? ", "-", "#DIV/0!", "-999", "9999", "refused"])
def test_every_mark_of_a_gap(tmp_path, mark, rows):
    lines = [f"{i % 70 + 0.5},{i % 3},{i % 2}\n" for i in range(rows)] + [f"{mark},1,0\n"] * 2
    (tmp_path / "f").write_text("age,other,label\n" + "".join(lines))
    X = read_samples(tmp_path / "f", Dialect()).X
    assert X.shape == (rows + 2, 2) and np.isnan(X).sum() == np.isnan(X[-2:, 0]).sum() == 2


@pytest.mark.slow
def test_a_fault_far_down_is_located(tmp_path):
    lines = [f"{i + 0.5},{'ab'[i % 2]}\n" for i in range(300_000)]
    (tmp_path / "f").write_text("x,label\n\n" + "".join(lines) + "1.2.3,a\n")
    with pytest.raises(ValueError, match="row 300003, column 1 .*'1.2.3' is not a number"):
        read_samples(tmp_path / "f", Dialect())


@pytest.mark.parametrize(
    ("cells", "features"),
    [
        (["1", "2", "3+"] * 4, ["c = 1", "c = 2", "c = 3+"]),
        (["EU", "NA", "AS"] * 4, ["c = AS", "c = EU", "c = NA"]),
        (["+", "-", "+"] * 4, ["c = -"]),
        (["Red", "red ", "Red", "blue"] * 3, ["c = blue"]),
        (["$1.50", "$20", "(3)"] * 4, ["c"]),
        (["999", "1200", "850"] * 4, ["c"]),
    ],
)
def test_what_a_column_becomes(tmp_path, cells, features):
    (tmp_path / "f").write_text("c,y\n" + "".join(f"{c},{i % 2}\n" for i, c in enumerate(cells)))
    samples = read_samples(tmp_path / "f", Dialect())
    assert samples.features == features and np.isfinite(samples.X).all()


@pytest.mark.parametrize("end", ["Total,6,6\n", "Source: our own\n", "Source: our own,,\n"])
def test_totals_and_footnotes_are_no_rows(tmp_path, end):
    (tmp_path / "f").write_text(f"name,x,y\na,1,3\nb,2,2\nc,3,1\n{end}")
    assert read_samples(tmp_path / "f", Dialect(), numeric=True).labels.tolist() == [3, 2, 1]


def test_sheets(l0pen):
    with pd.ExcelWriter("book.xlsx") as book:
        shop(20).assign(price=lambda f: 3 * f["size"]).to_excel(book, sheet_name="Old", startrow=2)
        shop().to_excel(book, sheet_name="New", index=False, startcol=1)
    assert l0pen("regression --data book.xlsx")["samples"] == 60
    assert l0pen("regression --data book.xlsx --sheet old")["effects"] == [[pytest.approx(3)]]
    assert "'Old', 'New'" in l0pen("regression --data book.xlsx --sheet x", fails=True)


def test_weights_kept_features_and_bounds(l0pen):
    frame = shop().assign(price=lambda f: f.price + 3 * np.sin(np.arange(60)), n=[1, 3] * 30)
    frame.to_csv("weighted.csv", index=False)
    options = "--target price --nonzeros 2 --keep noise --sample-weight n"
    fit = l0pen(f"regression --data weighted.csv {options}")
    A = (
        np.c_[frame.noise, frame.colour == "green", np.ones(60)]
        * frame.n.to_numpy()[:, None] ** 0.5
    )
    expected = np.linalg.lstsq(A, frame.price * frame.n**0.5)[0]
    assert fit["effects"][0] + fit["intercepts"] == pytest.approx(expected)
    assert max(l0pen(f"regression --data weighted.csv {options} --upper 0")["effects"][0]) < 0
    assert l0pen(f"regression --data weighted.csv {options} --no-intercept")["intercepts"] == [0]
    assert "--keep names 'nose'" in l0pen("regression --data weighted.csv --keep nose", fails=True)


def test_balanced_classes_have_even_odds(l0pen):
    Path("f.csv").write_text("x,y\n" + "1,a\n2,a\n" * 9 + "1,b\n2,b\n")
    assert l0pen("logistic --data f.csv")["intercepts"] == [pytest.approx(-np.log(9), abs=1e-4)]
    balanced = l0pen("logistic --data f.csv --class-weight balanced")
    assert balanced["intercepts"] == [pytest.approx(0, abs=1e-4)]


def test_version_2_models_open(l0pen):
    Path("new.csv").write_text("colour,age\nred,50\ngreen,-999\ngone,gone\nmauve,40\n")
    saved = FIXTURES / "model-v2.json"
    assert l0pen("predict", saved, "new.csv")["predictions"] == [104, 96, 96, 99]
    fields = json.loads(saved.read_text())
    for damage in ({"columns": fields["columns"][:1]}, {"columns": [1]}, {"source": {"a": 1}}):
        Path("m.json").write_text(json.dumps(fields | damage))
        assert "damaged" in l0pen("predict m.json new.csv", fails=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("7,50,red,1\n8,40,red,2\n", "no header"),
        ("age,colour,age\n50,red,3\n", "'age' twice"),
        ("AGE,Age,colour\n50,3,red\n", "ambiguous"),
    ],
)
def test_a_weight_never_meets_another_column(l0pen, content, cause):
    Path("new.csv").write_text(content)
    assert cause in l0pen("predict", FIXTURES / "model-v2.json", "new.csv", fails=True)


RETURNS = np.random.default_rng(0).normal(0, 0.01, (40, 3))
DAYS = pd.date_range("2021-01-01", periods=41)
PRICES = np.vstack([np.ones(3), 1 + RETURNS]).cumprod(0)


@pytest.mark.parametrize(
    ("values", "index"),
    [
        (PRICES * [0.02, 1, 2000], DAYS),
        (PRICES, DAYS.strftime("%Y%m%d")),
        (50 * PRICES[::-1], DAYS.strftime("%d/%m/%Y")[::-1]),
        (1 + RETURNS, DAYS.strftime("%b %d, %Y")[1:]),
        (RETURNS, 44197 + np.arange(40)),
        (RETURNS, 1609459200 + 86400 * np.arange(40)),
        (RETURNS[::-1], np.arange(2020, 1980, -1)),
    ],
)
def test_every_form_gives_the_same_returns(tmp_path, values, index):
    pd.DataFrame(values, pd.Index(index, name="t"), list("ABC")).to_csv(tmp_path / "f")
    found = read_returns(tmp_path / "f", Dialect())
    assert found.features == list("ABC") and pytest.approx(RETURNS) == found.X


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: f.assign(level=4000 * PRICES[1:, 0]), "'level' cannot be returns"),
        (lambda f: f.assign(B=np.where(np.arange(40) == 5, -66, f.B)), "row 7.*-66 is far beyond"),
    ],
)
def test_what_cannot_be_a_return_is_refused(tmp_path, change, cause):
    change(pd.DataFrame(RETURNS, DAYS[1:], list("ABC"))).to_csv(tmp_path / "f")
    with pytest.raises(ValueError, match=cause):
        read_returns(tmp_path / "f", Dialect())


def test_portfolio_limits_and_prices_in_predict(l0pen):
    pd.DataFrame(70 * PRICES, DAYS, list("ABC")).to_csv("p.csv")
    fit = l0pen("portfolio --data p.csv --nonzeros 2 --min-position 0.5 --min-return -1 --out fit")
    best = min([(0, 1), (0, 2), (1, 2)], key=lambda pair: RETURNS[:, pair].mean(1).var())
    assert sorted(fit["assets"]) == ["ABC"[i] for i in best] and fit["shares"] == [0.5, 0.5]
    assert l0pen("predict fit p.csv")["predictions"] == pytest.approx(RETURNS[:, best].mean(1))


@pytest.mark.parametrize("name", MOVED)
def test_released_module_names_still_import(name):
    assert importlib.import_module(name) is importlib.import_module(MOVED[name])
