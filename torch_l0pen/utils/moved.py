"""Modules and names that have moved stay importable from where they were released."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "torch_l0pen"
#: Pickles of a wrapper or a callback name the modules of these packages.
_PACKAGES = {"groups": "training.groups", "stacks": "trainers"}
_RECIPES = {
    "networks": ("checkpoints", "classifier", "demo", "models", "train", "trainer"),
    "paper": (
        *("basis_pursuit", "classification", "dictionary", "fitted"),
        *("logistic", "portfolio", "proximal", "svm"),
    ),
}
#: The old name of each module, and its present one.
_MODULES = {
    **{f"recipes.{n}": f"recipes.{folder}.{n}" for folder in _RECIPES for n in _RECIPES[folder]},
    **{name: f"utils.{name}" for name in ("checks", "csr", "extras", "files", "moved")},
    **dict.fromkeys(("callback", "driver"), "trainers.callback"),
    "model.int8": "runtimes.int8",
    "utils.timing": "runtimes.timing",
    "model.runtimes": "runtimes.running",
    "report": "export.report",
    "selection": "model.selection",
    "structures": "model.structures",
    "support": "model.averages",
    "export.file": "export.sparse_file",
    "export.shrunk": "export.shrunk_file",
    "export.widths": "export.report",
    "problems.logistic_regression": "problems.linear.paths",
    "problems.logistic_model": "released",
    "problems.logistic_search": "released",
    "solver.moves": "solver.search",
}
MOVED = {f"{_ROOT}.{old}": f"{_ROOT}.{new}" for old, new in _MODULES.items()}
#: By present module: the names that it has lost, and where each is now.
_NAMES = {
    "trainers.callback": {"Driver": "trainers.callback.CallbackBase"},
    "export.folder": {"save_model": "compression.saving.save_model"},
    "export.probing": {
        "Witness": "export.probing.OutputCheck",
        "layer_inputs": "model.calls.layer_inputs",
        "call": "released.call",
    },
    "export.shrinking": {"shrunk_and_stuck": "export.shrinking.shrunk_and_spared"},
    "export.sparse_file": {name: f"export.files.{name}" for name in ("opened", "check_storable")},
    "model.selection": {
        "row_companions": "model.companions.row_companions",
        "guess_row_companions": "model.companions.guess_row_companions",
        "attention_heads": "model.companions.attention_heads",
        "batch_norm_widths": "model.roles.batch_norm_widths",
    },
    "model.structures": {"check_fit": "released.check_fit"},
    "solver.qp": {"Quadratic": "solver.qp.SymmetricMatrix"},
    "recipes.data.columns": {"choose_columns": "recipes.data._kinds.choose_columns"},
    "recipes.data.markets": {"MAX_ASSETS": "recipes.data.returns.MAX_ASSETS"},
    "recipes.data.tables": {
        "MAX_CELLS": "recipes.data.formats.MAX_CELLS",
        "Row": "recipes.data.formats.Row",
        "is_date": "recipes.data.numbers.is_date",
    },
}


def forwarding(module: str) -> Any:
    """A `__getattr__` for this module, which finds the names and submodules that it has lost."""
    lost = _NAMES.get(module.removeprefix(f"{_ROOT}."), {})

    def look_up(name: str) -> Any:
        if _present_name(f"{module}.{name}"):
            return importlib.import_module(f"{module}.{name}")
        if name not in lost:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, leaf = lost[name].rpartition(".")
        return getattr(importlib.import_module(f"{_ROOT}.{home}"), leaf)

    return look_up


def _present_name(name: str) -> str:
    """The present name of a module that has moved, or "" for any other."""
    for old, new in _PACKAGES.items():
        if f"{name}.".startswith(f"{_ROOT}.{old}."):
            return name.replace(old, new, 1)
    return MOVED.get(name, "")


class _Alias(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _present_name(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_present_name(module.__name__))


def install() -> None:
    """Make the old names importable. Call this once the core is imported.

    The recipes are imported later, and call `forwarding` themselves.
    """
    sys.meta_path.insert(0, _Alias())  # Else a moved package's modules would be loaded twice.
    for name in (_ROOT, f"{_ROOT}.export", *(f"{_ROOT}.{module}" for module in _NAMES)):
        if not name.startswith(f"{_ROOT}.recipes"):
            vars(importlib.import_module(name))["__getattr__"] = forwarding(name)
