"""Rules for the source as a whole, and the promise that released names keep importing."""

import ast
import importlib
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_l0pen
from helpers import FIXTURES

ROOT = Path(torch_l0pen.__file__).parent
SOURCES = [path for path in sorted(ROOT.rglob("*.py")) if "recipes" not in path.parts]
#: Each may import only from those before it. docs/architecture.md has the same list.
LAYERS = """utils penalties schedules solver problems model runtimes units budgets export options
    training compression optimizer trainers released estimators transformers lightning
    __init__""".split()  # noqa: SIM905
#: Undocumented helpers that were released, and have no successor.
GONE = {"parse_table", "Move", "rank_moves", "apply_move"}
FACTORIES = """tensor as_tensor zeros ones empty full arange linspace logspace eye rand randn
    randint randperm sparse_csr_tensor sparse_coo_tensor""".split()  # noqa: SIM905


def nodes(kind):
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, kind):
                yield path.relative_to(ROOT), node


def test_no_import_runs_upward():
    upward = set()
    for path, node in nodes(ast.ImportFrom):
        package, *inside = node.module.split(".")
        here = LAYERS.index(path.parts[0].removesuffix(".py"))
        for there in inside[:1] or [name.name for name in node.names]:
            if package == "torch_l0pen" and LAYERS.index(there) > here:
                upward.add((path.as_posix(), there))
    assert upward == {("problems/shared_dictionary.py", "optimizer")}


def test_no_tensor_is_made_on_the_default_device():
    """That is the caller's, and need not be where the data is."""
    loose = [
        f"{path}:{node.lineno}"
        for path, node in nodes(ast.Call)
        if ast.unparse(node.func) in [f"torch.{name}" for name in FACTORIES]
        if not any(keyword.arg in ("device", None) for keyword in node.keywords)
    ]
    assert loose == []


@pytest.mark.parametrize(
    "line", (FIXTURES / "released-names.txt").read_text().splitlines(), ids=lambda n: n.split()[0]
)
def test_released_names_import(line):
    name, *members = line.split()
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name.startswith("torch_l0pen"):
            raise
        pytest.skip(f"needs {error.name}")
    assert {member for member in members if not hasattr(module, member)} <= GONE


def test_a_moved_module_is_still_an_attribute_of_its_package():
    assert torch_l0pen.export.widths.LayerWidth is torch_l0pen.export.report.LayerWidth
    assert not hasattr(torch_l0pen, "never_released")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("groups.request", "training.groups.request"),
        ("stacks.patience", "trainers.patience"),
        ("callback", "trainers.callback"),
        ("model.runtimes", "runtimes.running"),
        ("utils.timing", "runtimes.timing"),
    ],
)
def test_a_moved_module_is_one_module_under_both_names(old, new):
    found, present = (importlib.import_module(f"torch_l0pen.{name}") for name in (old, new))
    assert found is present


def test_a_model_that_was_pickled_whole_opens():
    saved = torch.load(FIXTURES / "pickled.pt", weights_only=False)
    model, x = saved["model"], saved["x"]
    torch.testing.assert_close(model["linear"](model["attention"](x, x, x)[0]), saved["y"])
    assert repr(saved["structures"]) == "[Tiles(rows=1, columns=None), NM(n=2, m=4)]"


def test_released_helpers_work_on_their_successors():
    from torch_l0pen.export.probing import call
    from torch_l0pen.problems.design import as_design
    from torch_l0pen.problems.logistic_model import LogisticModel
    from torch_l0pen.problems.logistic_search import local_search, resized
    from torch_l0pen.structures import NM, check_fit

    assert call(nn.Identity(), {"input": 3}) == 3
    with pytest.raises(ValueError, match="w has shape"):
        check_fit(NM(2, 4), (3, 5), "w")
    x = torch.randn(200, 6, dtype=torch.float64)
    model = LogisticModel(as_design(x), (x[:, 1] - x[:, 4]).sign(), 0.01, True, None, 100)
    assert local_search(model, 0.02).support().tolist() == [1, 4]
    assert local_search(resized(model, 2), 0.02, swaps_only=True).support().tolist() == [1, 4]
