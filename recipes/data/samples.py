"""Labelled samples from a user's file, in either format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array

from torch_l0pen.recipes.data.libsvm import is_libsvm, parse_libsvm
from torch_l0pen.recipes.data.numbers import parse_number
from torch_l0pen.recipes.data.tables import Table, key, listing, parse_table, usable_columns
from torch_l0pen.recipes.data.text import note, read_text

#: More classes than this suggest that the column is a measurement.
MAX_CLASSES = 1000
_TARGET_NAMES = ("target", "label", "class", "y", "outcome")


@dataclass
class Dialect:
    """What a file cannot say about itself."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


@dataclass
class Samples:
    """`X` is a NumPy array or a SciPy sparse array. `labels` are as typed."""

    source: str
    X: Any
    features: list[str]
    labels: np.ndarray | None
    target: str | None = None

    def subset(self, rows: np.ndarray) -> Samples:
        return replace(
            self, X=self.X[rows], labels=None if self.labels is None else self.labels[rows]
        )

    def classes(self) -> list[str]:
        """Each class in its commonest spelling, in order: numbers by value, then words."""
        if self.labels is None:
            raise ValueError(f"{self.source} has no labels")
        spelling: dict[Any, str] = {}
        for label, _ in Counter(self.labels.tolist()).most_common():
            spelling.setdefault(_class_key(label), label)
        where = f"{self.source}, column '{self.target}'" if self.target else self.source
        if len(spelling) == 1:
            raise ValueError(f"{where}: every row has the one class '{label}'; two are needed")
        if len(spelling) > min(MAX_CLASSES, max(10, len(self.labels) // 2)):
            raise ValueError(
                f"{where}: {len(spelling)} different values are too many for classes; see --target"
            )
        return [spelling[found] for found in sorted(spelling)]

    def codes(self, classes: Sequence[str]) -> np.ndarray:
        """Each label's position among the classes."""
        assert self.labels is not None
        known = {_class_key(name): position for position, name in enumerate(classes)}
        typed, inverse = np.unique(self.labels, return_inverse=True)
        if unknown := [label for label in typed.tolist() if _class_key(label) not in known]:
            raise ValueError(
                f"{self.source} has the label {listing(unknown)}, but the model's classes are "
                f"{listing(classes)}"
            )
        return np.array([known[_class_key(label)] for label in typed.tolist()])[inverse]

    def select(self, features: Sequence[str]) -> Any:
        """The named columns. One that a sparse file never mentions is zero."""
        position = {key(name): index for index, name in enumerate(self.features)}
        found = np.array([position.get(key(name), -1) for name in features], dtype=int)
        if isinstance(self.X, np.ndarray):
            return self.X[:, found]
        if named := [name for name in features if not name.isdigit()]:
            raise ValueError(f"{self.source} is in LIBSVM format, so it has no {listing(named)}")
        present = np.flatnonzero(found >= 0)
        shape = len(self.features), len(features)
        return self.X @ csr_array((np.ones(len(present)), (found[present], present)), shape=shape)


def read_samples(
    path: Path,
    dialect: Dialect,
    target: str | None = None,
    ignore: Sequence[str] = (),
    features: Sequence[str] | None = None,
) -> Samples:
    """Read a file to fit on or, given the `features` of a model, to apply it to.

    A model needs only its own columns, and the labels may be absent.
    """
    text = read_text(path, dialect.encoding)
    if is_libsvm(text):
        X, names, values = parse_libsvm(text, path)
        labels = None
        if values is not None:
            distinct, inverse = np.unique(values, return_inverse=True)
            labels = np.array([f"{value:.15g}" for value in distinct], dtype=object)[inverse]
        samples = Samples(str(path), X, names, labels)
        if ignore:
            kept = [name for name in names if name not in ignore]
            samples = replace(samples, X=samples.select(kept), features=kept)
        return samples
    table = parse_table(text, path, dialect.decimal)
    if features is None:
        usable = usable_columns(table, ignore)
        label: int | None = table.index(target) if target else guess_target(table, usable)
        columns = [column for column in usable if column != label]
        if not columns:
            raise ValueError(f"{path} has no column of features besides the label")
    else:
        label = table.find(target) if target else None
        columns = [table.index(name) for name in features]
    X, names = table.numbers(columns), [table.names[column] for column in columns]
    if label is None or features is not None and not any(table.columns[label]):
        return Samples(str(path), X, names, None)
    return Samples(str(path), X, names, _labels(table, label), table.names[label])


def guess_target(table: Table, usable: Sequence[int]) -> int:
    if not usable:
        raise ValueError(f"{table.path} has no column left")
    named = (table.find(name) for name in _TARGET_NAMES)
    column = next((found for found in named if found is not None), usable[-1])
    note(f"the label is the column '{table.names[column]}'; choose another with --target")
    return column


def _labels(table: Table, column: int) -> np.ndarray:
    cells = table.texts(column)
    if table.decimal == ",":
        cells = [c if parse_number(c, ",") is None else c.replace(",", ".") for c in cells]
    return np.array(cells, dtype=object)


def _class_key(label: str) -> tuple[bool, Any]:
    value = parse_number(label, ".")
    return (True, key(label)) if value is None else (False, value)
