import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from helpers import FIXTURES
from torch_l0pen.recipes import cli


def write_table(name, header, rows):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


def patients(count, seed):
    """Only the first column tells; the third is constant."""
    X = np.random.default_rng(seed).normal(size=(count, 3)) * [1000, 1, 0] + [5000, 0, 7]
    return [[*row, "@ill" if row[0] > 5000 else "well"] for row in X.tolist()]


def test_demo(l0pen):
    metrics = l0pen("demo --epochs 15")
    assert metrics["sparse_nonzeros"] == round(0.05 * metrics["dense_nonzeros"])
    assert metrics["paper_nonzeros"] < 0.2 * metrics["dense_nonzeros"]
    assert metrics["paper_accuracy"] > 0.9 and "warning" not in l0pen.notes
    assert metrics["sparse_accuracy"] > 0.9 and not os.listdir()


@pytest.mark.parametrize(
    ("command", "figure"),
    [
        ("logistic", "roc"),
        ("svm", "weights"),
        ("regression --cv --nonzeros 6", "cv"),
        ("portfolio", "portfolio"),
        ("dictionary", "reconstructions"),
        ("dictionary --shared --count 200", "reconstructions"),
        ("dictionary --config synthetic --count 3", "objectives"),
        ("basis-pursuit --instances 2", "recovery"),
    ],
)
@pytest.mark.slow
def test_each_recipe_runs_and_its_saved_config_repeats_it(l0pen, command, figure):
    metrics = l0pen(command, "--out", "first")
    assert metrics["nonzeros"] > 0 and metrics["objective"] < metrics.get(
        "baseline_objective", 2e3 if "cv" in command else 17
    )
    assert Image.open(f"first/{figure}.png").width > 300
    assert json.loads(Path("first/metrics.json").read_text()) == metrics
    again = l0pen(command.split()[0], "--config", "first/config.yaml")
    assert again["objective"] == metrics["objective"]


def test_every_shipped_config_is_valid():
    built = [
        cli.build(c, ["--config", name]) for c in cli.COMMANDS for name in cli.shipped_configs(c)
    ]
    assert len(built) == len(list(cli.CONFIGS.glob("*.yaml")))


def test_flags_and_configs(l0pen):
    Path("c.yaml").write_text("rho: 1e-3\nl2: 2\n", "utf-16")
    recipe = cli.build(
        "logistic",
        ["--l2", "-0.5", "--no-polish", "--ignore", "1", "--ignore", "b", "--config", "c.yaml"],
    )
    assert (recipe.rho, recipe.l2, recipe.polish, recipe.ignore) == (0.001, -0.5, False, ["1", "b"])
    assert l0pen("logistic --config c.yaml --nonzeros 2")["nonzeros"] == 2
    Path("c.yaml").write_text("rhoo: 1\n")
    for line, message in [
        ("logistic --config c.yaml", "rhoo"),
        ("logistic --rhoo 1", "rhoo"),
        ("logistic --config absent", "logistic-colon"),
        ("logistic --rho -1", "rho must be"),
        ("logistic --device cuda:99", "cannot be used"),
        ("svm --config kddb --data . --no-download", "kddb-raw-libsvm is not in"),
        ("portfolio --min-return 5", "infeasible"),
        ("fit", "unknown command"),
    ]:
        assert message in l0pen(line, fails=True)


@pytest.mark.parametrize("command", ["logistic", "svm --standardize"])
def test_fit_then_predict_by_column_name(l0pen, command):
    write_table("train.csv", ["=cost $x^$", "noise", "same", "State"], patients(80, 0))
    new = patients(30, 1)
    write_table(
        "new.csv",
        ["state", "id", "SAME", "Noise", " =Cost $x^$"],
        [[r[3], "x", *r[2::-1]] for r in new],
    )
    printed = l0pen(
        command,
        *["--data", "train.csv", "--target", "state", "--test", "new.csv", "--out", "fit"],
        text=True,
    )
    assert "\n=cost $x^$ " in printed and "\n'=cost $x^$," in Path("fit/weights.csv").read_text()
    applied = l0pen("predict fit new.csv --out p.csv")
    assert np.mean([p == row[3] for p, row in zip(applied["predictions"], new, strict=True)]) > 0.8
    assert applied["accuracy"] == json.loads(Path("fit/metrics.json").read_text())["test_accuracy"]
    assert "\n'@ill," in Path("p.csv").read_text()
    assert "p.csv exists" in l0pen("predict fit new.csv --out p.csv", fails=True)
    assert "not empty" in l0pen(command, "--out", "fit", fails=True)
    write_table("other.csv", ["a", "b"], [[1, 2]])
    assert "no column '=cost" in l0pen("predict fit other.csv", fails=True)


def test_three_classes_in_libsvm_files_of_different_widths(l0pen):
    Path("a").write_text("1 1:1\n2 2:1\n3 3:1 9:1\n" * 5)
    Path("b").write_text("1 1:1 50:4\n2 2:1\n")
    assert l0pen("logistic --data a --test b --out fit")["test_accuracy"] == 1
    Path("c").write_text("2:1\n1:1\n")
    assert l0pen("predict fit c")["predictions"] == ["2", "1"]


def test_a_portfolio_from_returns(l0pen):
    returns = np.random.default_rng(0).normal(0.001, [0.01, 0.5, 0.01], (50, 3))
    write_table(
        "r.csv", ["Date", "A", "wild", "B"], [["2024-01-02", *row] for row in returns.tolist()]
    )
    metrics = l0pen("portfolio --data r.csv --split 0.2 --rho 1e-5 --min-return -1 --out fit")
    assert sorted(metrics["assets"]) == ["A", "B"]
    assert np.mean(l0pen("predict fit r.csv")["predictions"][40:]) == pytest.approx(
        metrics["test_return"]
    )


def test_version_1_models_open_and_others_are_refused(l0pen):
    write_table("new.csv", ["b", "a"], [[0, 12], [1, 10]])
    applied = l0pen("predict", FIXTURES / "model-v1.json", "new.csv")
    assert (applied["scores"], applied["predictions"]) == ([3.5, -0.5], ["yes", "no"])
    good = (FIXTURES / "model-v1.json").read_text()
    for content, message in [
        (good[:40], "cut short"),
        (good.replace('"version": 1', '"version": 4'), "format version 4"),
        (good.replace("[10, 0]", "[10]"), "damaged"),
    ]:
        Path("m.json").write_text(content)
        assert message in l0pen("predict m.json new.csv", fails=True)


def test_dictionary_from_images_or_an_array(l0pen):
    pixels = np.random.default_rng(0).integers(0, 256, (3, 6, 5), dtype=np.uint8)
    np.save("all.npy", pixels)
    os.mkdir("pictures")
    for number, image in enumerate(pixels):
        Image.fromarray(image).convert("RGB").save(f"pictures/{number}.png")
    values = [
        l0pen("dictionary --atoms 2 --data", source)["objective"]
        for source in ("all.npy", "pictures")
    ]
    assert values[0] == values[1] > 0
    Image.new("L", (2, 2)).save("pictures/odd.png")
    assert "odd.png has size" in l0pen("dictionary --data pictures", fails=True)


def test_an_svm_with_validation_reports_its_choice(l0pen):
    X = np.random.default_rng(0).normal(size=(400, 3))
    labels = np.where(X[:, 0] + 0.5 * X[:, 2] > 0, "yes", "no")  # The noise is not in the table.
    write_table("rows.csv", ["a", "b", "label"], zip(X[:, 0], X[:, 1], labels, strict=True))
    line = "svm --data rows.csv --split 0.25 --validation"
    free, given = l0pen(f"{line} 0.2"), l0pen(f"{line} 0.2 --rho 0.02")
    assert len(free["chosen_rho"]) == len(free["chosen_alpha"]) == 1
    assert given["chosen_rho"] == [0.02]
    assert free["test_accuracy"] == pytest.approx(1 - np.arctan(0.5) / np.pi, abs=0.08)
    assert "between 0 and 1" in l0pen(f"{line} 10", fails=True)
