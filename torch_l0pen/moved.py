"""Modules that have moved stay importable under the names that they were released with."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_RECIPES = {
    "networks": ("checkpoints", "classifier", "demo", "models", "train", "trainer"),
    "paper": (
        *("basis_pursuit", "classification", "dictionary", "fitted"),
        *("logistic", "portfolio", "proximal", "svm"),
    ),
}
MOVED = {
    f"torch_l0pen.recipes.{name}": f"torch_l0pen.recipes.{folder}.{name}"
    for folder, names in _RECIPES.items()
    for name in names
} | {"torch_l0pen.problems.logistic_regression": "torch_l0pen.problems.linear.paths"}


class _Alias(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Alias())
