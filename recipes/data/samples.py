"""Labelled samples from a user's file: a table, or LIBSVM text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from torch_l0pen.recipes.data.columns import (
    Column,
    amounts,
    choose_columns,
    read_features,
    value_key,
)
from torch_l0pen.recipes.data.formats import open_file, read_table
from torch_l0pen.recipes.data.libsvm import is_libsvm, parse_libsvm
from torch_l0pen.recipes.data.matching import Needs, Source
from torch_l0pen.recipes.data.numbers import parse_number
from torch_l0pen.recipes.data.tables import Dialect, Table, usable_columns
from torch_l0pen.recipes.data.text import TextFile, key, listing, note

#: More classes than this suggest that the column is a measurement.
MAX_CLASSES = 1000
_TARGET_NAMES = ("target", "label", "class", "y", "outcome")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|mean|average", re.IGNORECASE)


@dataclass
class Samples:
    """`X` is a NumPy array, with NaN for a missing cell, or a SciPy sparse array. `labels` are as
    typed, or amounts; a missing one is empty, or NaN."""

    source: str
    X: Any
    features: list[str]
    labels: np.ndarray | None
    target: str | None = None
    #: Where the features of a table came from.
    columns: list[Column] = field(default_factory=list)
    origin: Source | None = None
    weights: np.ndarray | None = None

    def subset(self, rows: np.ndarray) -> Samples:
        labels, weights = (
            None if values is None else values[rows] for values in (self.labels, self.weights)
        )
        return replace(self, X=self.X[rows], labels=labels, weights=weights)

    def has_label(self) -> np.ndarray:
        assert self.labels is not None
        return self.labels != "" if self.labels.dtype == object else ~np.isnan(self.labels)

    def labelled(self) -> Samples:
        """Without the rows that have no label."""
        if self.labels is None or not (known := self.has_label()).any():
            column = f" in a column '{self.target}'" if self.target else ""
            raise ValueError(f"{self.source} has no labels{column}")
        if known.all():
            return self
        note(f"{self.source}: left out {(~known).sum()} of {len(known)} rows, which have no label")
        return self.subset(known)

    def filled(self, columns: Sequence[Column] | None = None) -> Samples:
        """With no missing cell. The values come from `columns`, or else from these rows."""
        if not self.columns:
            return self
        ends = np.cumsum([len(column.features) for column in self.columns])
        if columns is None:
            blocks = np.split(self.X, ends[:-1], 1)
            columns = [c.with_fill(block) for c, block in zip(self.columns, blocks, strict=True)]
        given = {column.name: column for column in columns}
        chosen = [given.get(column.name, column) for column in self.columns]
        gaps, values = np.isnan(self.X), [value for column in chosen for value in column.filling()]
        return replace(
            self, X=np.where(gaps, values, self.X) if gaps.any() else self.X, columns=chosen
        )

    def classes(self) -> list[str]:
        """Each class in its commonest spelling, in order: numbers by value, then words."""
        if self.labels is None:
            raise ValueError(f"{self.source} has no labels")
        spelling: dict[Any, str] = {}
        for label, _ in Counter(self.labels[self.has_label()].tolist()).most_common():
            spelling.setdefault(value_key(label), label)
        where = f"{self.source}, column '{self.target}'" if self.target else self.source
        if len(spelling) == 1:
            raise ValueError(f"{where}: every row has the one class '{label}'; two are needed")
        if len(spelling) > min(MAX_CLASSES, max(10, len(self.labels) // 2)):
            raise ValueError(
                f"{where}: {len(spelling)} different values are too many for classes; see "
                "--target, or l0pen regression"
            )
        return [spelling[found] for found in sorted(spelling)]

    def codes(self, classes: Sequence[str]) -> np.ndarray:
        """Each label's position among the classes."""
        assert self.labels is not None
        known = {value_key(name): position for position, name in enumerate(classes)}
        typed = dict.fromkeys(labels := self.labels.tolist())
        if unknown := [label for label in typed if value_key(label) not in known]:
            raise ValueError(
                f"{self.source} has the label {listing(unknown)}, but the model's classes are "
                f"{listing(classes)}"
            )
        codes = {label: known[value_key(label)] for label in typed}
        return np.array([codes[label] for label in labels])

    def select(self, features: Sequence[str]) -> Any:
        """The named columns. One that a sparse file never mentions is zero."""
        position = {name: index for index, name in enumerate(self.features)}
        found = np.array([position.get(name, -1) for name in features], dtype=int)
        if isinstance(self.X, np.ndarray):
            return self.X[:, [position[name] for name in features]]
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
    *,
    numeric: bool = False,
    keep: Sequence[str] = (),
    weights: str | None = None,
) -> Samples:
    """Read a file to fit on or, given `features`, only those.

    Args:
        numeric: the labels are amounts.
        keep: columns that are features whatever they look like.
        weights: a column of the rows' weights.
    """
    if features is not None:
        return read_for(path, dialect, Needs([Column(name) for name in features], target))
    if (file := open_file(path, dialect)) and is_libsvm(file.head):
        if weights:
            raise ValueError(f"{path} is in LIBSVM format, so it has no column '{weights}'")
        samples = _sparse(file, numeric)
        kept = [name for name in samples.features if name not in ignore]
        return replace(samples, X=samples.select(kept), features=kept) if ignore else samples
    named = [name for name in (target, weights, *ignore) if name]
    table = read_table(path, dialect, [*named, *_TARGET_NAMES[:3]], file)
    usable = usable_columns(table, [*ignore, weights] if weights else ignore)
    label = table.index(target) if target else guess_target(table, usable)
    labels, totals = _labels(table, label, numeric), _ends_with_totals(table)
    sizes = _weights(table, table.index(weights)) if weights else None
    columns = choose_columns(table, [column for column in usable if column != label], keep)
    if not columns:
        raise ValueError(f"{path} has no column of features besides the label")
    used = {table.names[label], *(column.name for column in columns)}
    left_out = [name for name in table.names if name not in used]
    origin = Source(table.names, table.headed, left_out, list(dialect.missing))
    samples = _dense(table, columns, [table.index(column.name) for column in columns])
    samples = replace(
        samples, labels=labels, target=table.names[label], origin=origin, weights=sizes
    )
    return samples.subset(np.arange(table.rows - 1)) if totals else samples


def read_for(path: Path, dialect: Dialect, needs: Needs, *, numeric: bool = False) -> Samples:
    """Read what a model needs, with no missing cell. The labels may be absent."""
    if (file := open_file(path, dialect)) and is_libsvm(file.head):
        label = int(needs.target) if needs.target and needs.target.isdigit() else None
        if label and any(int(name) > label for name in needs.names if name.isdigit()):
            raise ValueError(
                f"{path} numbers features, but the model counts the label's column too"
            )
        return _sparse(file, numeric)
    marks = [*dialect.missing, *(needs.source.missing if needs.source else ())]
    table = read_table(path, replace(dialect, missing=marks), needs.names, file)
    positions, labels = needs.positions(table), None
    label = table.find(needs.target) if needs.target else None
    if label is not None and label not in positions and (not numeric or table.is_numeric(label)):
        labels = _labels(table, label, numeric, needs.classes)
    for column, position in zip(needs.columns, positions, strict=True):
        if column.fill is None and (gaps := np.isnan(table.numbers(position))).any():
            place = table.place(int(gaps.argmax()), position)
            raise ValueError(
                f"{place}: the value is missing, and the model has none for '{column.name}'"
            )
    samples = _dense(table, needs.columns, positions)
    samples = replace(samples, labels=labels, target=needs.target).filled(needs.columns)
    return samples if labels is None or samples.has_label().any() else replace(samples, labels=None)


def guess_target(table: Table, usable: Sequence[int]) -> int:
    if not usable:
        raise ValueError(f"{table.path} has no column left")
    named = (c for name in _TARGET_NAMES for c in usable if key(table.names[c]) == name)
    column = next(named, usable[-1])
    note(f"the label is the column '{table.names[column]}'; choose another with --target")
    return column


def _dense(table: Table, columns: list[Column], positions: list[int]) -> Samples:
    names = [name for column in columns for name in column.features]
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise ValueError(f"{table.path}: '{twice}' is both a column and a category; --ignore one")
    X, firsts = (
        read_features(table, columns, positions),
        np.cumsum([0, *(len(c.features) for c in columns)]),
    )
    gaps = {
        c.name: int(np.isnan(X[:, first]).sum()) for c, first in zip(columns, firsts, strict=False)
    }
    if total := sum(gaps.values()):
        where = listing([name for name, count in gaps.items() if count])
        note(
            f"{table.path}: filled {total} missing cells, in {where}, "
            "with the median or the commonest value of the training rows"
        )
    return Samples(str(table.path), X, names, None, columns=columns)


def _sparse(file: TextFile, numeric: bool) -> Samples:
    X, names, labels = parse_libsvm(file.read(), file.path)
    if labels is not None and not numeric:
        distinct, inverse = np.unique(labels, return_inverse=True)
        labels = np.array([f"{value:.15g}" for value in distinct], dtype=object)[inverse]
    # If no index is absent, a table without a header can stand for the file.
    gapless = names and int(names[0]) < 2 and int(names[-1]) - int(names[0]) == len(names) - 1
    return Samples(str(file.path), X, names, labels, origin=Source(names if gapless else [], False))


def _labels(table: Table, column: int, numeric: bool, known: Sequence[str] = ()) -> np.ndarray:
    if numeric:
        if not table.is_numeric(column):
            name = table.names[column]
            raise ValueError(f"{table.path}: '{name}' holds text; see --target, or l0pen logistic")
        return amounts(table, column, table.numbers(column)).read(table, column)[:, 0]
    cells = table.classes(column, known)
    if table.decimal == ",":
        texts = [t if parse_number(t, ",") is None else t.replace(",", ".") for t in cells.texts]
        cells = cells._replace(texts=texts)
    return cells.by_row()


def _weights(table: Table, column: int) -> np.ndarray:
    values = table.numbers(column)
    if not (valid := values >= 0).all():
        raise ValueError(f"{table.place(int(valid.argmin()), column)}: a weight must be 0 or more")
    return values


def _ends_with_totals(table: Table) -> bool:
    if table.is_parsed(0):
        return False
    cells = table.cells(0)
    last = cells.codes[-1]
    if found := bool(_TOTAL.fullmatch(cells.texts[last]) and cells.counts[last] == 1):
        note(f"{table.path}: left out the last row, '{cells.texts[last]}'")
    return found
