"""Labelled samples from a user's file: a table, or LIBSVM text."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from sklearn.preprocessing import StandardScaler

from torch_l0pen.recipes.data._kinds import ASKED, Kind, Reading, columns_of, read_kinds, ties_rows
from torch_l0pen.recipes.data.columns import Column, amounts, read_features, value_key
from torch_l0pen.recipes.data.formats import open_file, read_table
from torch_l0pen.recipes.data.libsvm import is_libsvm, read_libsvm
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
    """The rows of a data set: their features and labels.

    `X` is a NumPy array, with NaN for a missing cell, or a SciPy sparse array. `labels` holds text
    as typed, with "" where missing, or amounts, with NaN where missing.
    """

    source: str
    X: Any
    features: list[str]
    labels: np.ndarray | None
    target: str | None = None
    #: Where the features of a table came from.
    columns: list[Column] = field(default_factory=list)
    origin: Source | None = None
    weights: np.ndarray | None = None
    #: By column name: `readings` says how the column was read. `ties` holds each row's time, or the
    #: number of its group, for the columns by which rows can be held out together.
    readings: dict[str, Reading] = field(default_factory=dict)
    ties: dict[str, np.ndarray] = field(default_factory=dict)

    def subset(self, rows: np.ndarray) -> Samples:
        labels, weights = (
            None if values is None else values[rows] for values in (self.labels, self.weights)
        )
        ties = {name: values[rows] for name, values in self.ties.items()}
        return replace(self, X=self.X[rows], labels=labels, weights=weights, ties=ties)

    def has_label(self) -> np.ndarray:
        assert self.labels is not None
        return self.labels != "" if self.labels.dtype == object else ~np.isnan(self.labels)

    def labelled(self) -> Samples:
        """These samples without the rows that have no label."""
        if self.labels is None or not (known := self.has_label()).any():
            column = f" in a column '{self.target}'" if self.target else ""
            raise ValueError(f"{self.source} has no labels{column}")
        if known.all():
            return self
        note(f"{self.source}: left out {(~known).sum()} of {len(known)} rows, which have no label")
        return self.subset(known)

    def filled(self, columns: Sequence[Column] | None = None) -> Samples:
        """These samples with missing cells imputed, by `columns` or else from these rows."""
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
        return np.fromiter(map(codes.__getitem__, labels), int, len(labels))

    def select(self, features: Sequence[str]) -> Any:
        """A copy of the named columns. One that a sparse file never mentions is zero."""
        if isinstance(self.X, np.ndarray):
            position = {name: index for index, name in enumerate(self.features)}
            return self.X[:, [position[name] for name in features]]
        return self.X @ self._selector(features)

    def times(self, features: Sequence[str], weights: np.ndarray) -> np.ndarray:
        """`select(features) @ weights`, without a copy of sparse data."""
        if isinstance(self.X, np.ndarray):
            return self.select(features) @ weights
        return self.X @ (self._selector(features) @ weights)

    def deviations(self, features: Sequence[str]) -> np.ndarray:
        """The standard deviation of each named column, without a copy of sparse data."""
        scaler = StandardScaler(with_mean=False)
        if isinstance(self.X, np.ndarray):
            return np.sqrt(scaler.fit(self.select(features)).var_)
        return np.sqrt(scaler.fit(self.X).var_ @ self._selector(features))

    def _selector(self, features: Sequence[str]) -> csr_array:
        """The matrix of zeros and ones that takes the named columns from sparse data."""
        if named := [name for name in features if not name.isdigit()]:
            raise ValueError(f"{self.source} is in LIBSVM format, so it has no {listing(named)}")
        position = {name: index for index, name in enumerate(self.features)}
        found = np.array([position.get(name, -1) for name in features], dtype=np.int32)
        present = np.flatnonzero(found >= 0).astype(np.int32)
        shape = len(self.features), len(features)
        return csr_array((np.ones(len(present)), (found[present], present)), shape=shape)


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
    told: Mapping[str, Kind] | None = None,
    progress: bool | None = None,
) -> Samples:
    """Read a file to fit on or, given `features`, only those.

    Args:
        numeric: the labels are amounts.
        keep: columns that are features whatever they look like.
        weights: a column of the rows' weights.
        told: what some columns are, whatever they look like.
        progress: show a bar while LIBSVM text is read; by default on a terminal, for a large file.
    """
    if features is not None:
        needs = Needs([Column(name) for name in features], target)
        return read_for(path, dialect, needs, progress=progress)
    told = told or {}
    if (file := open_file(path, dialect, libsvm=True)) and is_libsvm(file.head):
        if name := weights or next(iter(told), None) or target:
            raise ValueError(f"{path} is in LIBSVM format, so it has no column '{name}'")
        samples = _sparse(file, numeric, progress)
        if unknown := [name for name in ignore if name not in samples.features]:
            raise ValueError(f"{path} has no feature '{unknown[0]}' to ignore")
        kept = [name for name in samples.features if name not in ignore]
        return replace(samples, X=samples.select(kept), features=kept) if ignore else samples
    named = [name for name in (target, weights, *ignore, *told) if name]
    table = read_table(path, dialect, [*named, *_TARGET_NAMES[:3]], file)
    given = [table.index(name) for name in told]
    usable = usable_columns(table, [*ignore, weights] if weights else ignore)
    label = table.index(target) if target else guess_target(table, usable, given)
    if label in given:
        raise ValueError(f"'{table.names[label]}' is the label, so it cannot be read otherwise")
    table = _without_totals(table, label)
    labels = _labels(table, label, numeric)
    sizes = _weights(table, table.index(weights)) if weights else None
    readings = read_kinds(table, sorted({*usable, *given} - {label}), keep, told)
    if not (columns := columns_of(table, readings)):
        raise ValueError(f"{path} has no column of features besides the label")
    for column in set(range(len(table.names))) - {label, *readings}:
        readings[column] = ties_rows(table, column) or Reading("left out", ASKED)
    ties = {
        table.names[c]: table.times(c) if kind == "date" else _groups(table, c)
        for c, (kind, _) in readings.items()
        if kind in ("date", "group", "category")
    }
    used = {table.names[label], *(column.name for column in columns)}
    left_out = [name for name in table.names if name not in used]
    return replace(
        _dense(table, columns, [table.index(column.name) for column in columns]),
        labels=labels,
        target=table.names[label],
        origin=Source(table.names, table.headed, left_out, list(dialect.missing)),
        weights=sizes,
        readings={table.names[column]: readings[column] for column in sorted(readings)},
        ties=ties,
    )


def _groups(table: Table, column: int) -> np.ndarray:
    """A group number for each row, equal for one value however it is spelt.

    The rows without a value share one group.
    """
    cells, numbers = table.cells(column), dict[Any, int]()
    keys = (value_key(text, table.decimal) for text in cells.texts)
    return np.array([numbers.setdefault(found, len(numbers)) for found in keys])[cells.codes]


def read_for(
    path: Path,
    dialect: Dialect,
    needs: Needs,
    *,
    numeric: bool = False,
    progress: bool | None = None,
) -> Samples:
    """Read what a model needs, with no missing cell. The labels may be absent."""
    if (file := open_file(path, dialect, libsvm=True)) and is_libsvm(file.head):
        label = int(needs.target) if needs.target and needs.target.isdigit() else None
        if label and any(int(name) > label for name in needs.names if name.isdigit()):
            raise ValueError(
                f"{path} numbers features, but the model counts the label's column too"
            )
        return _sparse(file, numeric, progress)
    marks = [*dialect.missing, *(needs.source.missing if needs.source else ())]
    table = read_table(path, replace(dialect, missing=marks), needs.names, file)
    positions, labels = needs.positions(table), None
    label = table.find(needs.target) if needs.target else None
    readable = label is not None and (not numeric or table.is_numeric(label) or table.unit(label))
    if label is not None and label not in positions and readable:
        labels = _labels(table, label, numeric, needs.classes)
    for column, position in zip(needs.columns, positions, strict=True):
        if column.fill is None and (gaps := np.isnan(table.numbers(position, column.unit))).any():
            place = table.place(int(gaps.argmax()), position)
            raise ValueError(
                f"{place}: the value is missing, and the model has none for '{column.name}'"
            )
    samples = _dense(table, needs.columns, positions)
    samples = replace(samples, labels=labels, target=needs.target).filled(needs.columns)
    return samples if labels is None or samples.has_label().any() else replace(samples, labels=None)


def guess_target(table: Table, usable: Sequence[int], others: Sequence[int] = ()) -> int:
    if not (usable := [column for column in usable if column not in others]):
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
    filled = (pair for pair in zip(columns, firsts, strict=False) if not pair[0].has_gap_level)
    gaps = {column.name: int(np.isnan(X[:, first]).sum()) for column, first in filled}
    if total := sum(gaps.values()):
        where = listing([name for name, count in gaps.items() if count])
        note(
            f"{table.path}: filled {total} missing cells, in {where}, "
            "with the median or the commonest value of the training rows"
        )
    return Samples(str(table.path), X, names, None, columns=columns)


def _sparse(file: TextFile, numeric: bool, progress: bool | None) -> Samples:
    X, names, labels = read_libsvm(file, progress)
    if labels is not None and not numeric:
        distinct = np.unique(labels)
        texts = np.array([f"{value:.15g}" for value in distinct], dtype=object)
        labels = texts[np.searchsorted(distinct, labels)]
    # If no index is absent, a table without a header can stand for the file.
    gapless = names and int(names[0]) < 2 and int(names[-1]) - int(names[0]) == len(names) - 1
    return Samples(str(file.path), X, names, labels, origin=Source(names if gapless else [], False))


def _labels(table: Table, column: int, numeric: bool, known: Sequence[str] = ()) -> np.ndarray:
    if numeric:
        if not (table.is_numeric(column) or table.unit(column)):
            name = table.names[column]
            raise ValueError(f"{table.path}: '{name}' holds text; see --target, or l0pen logistic")
        values = table.numbers(column, table.unit(column))
        return amounts(table, column, values).read(table, column)[:, 0]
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


def _without_totals(table: Table, label: int) -> Table:
    """The table without its last row, if that says "total" or its label sums the other labels."""
    firsts = (table.cells(c) for c in range(min(3, len(table.names))) if not table.is_parsed(c))
    found = any(_TOTAL.fullmatch(c.texts[at := c.codes[-1]]) and c.counts[at] == 1 for c in firsts)
    with contextlib.suppress(ValueError):
        if table.rows > 10 and table.is_numeric(label):
            others, last = np.split(np.nan_to_num(table.numbers(label)), [-1])
            found |= abs(last[0]) > 2 * abs(others).max() and np.isclose(
                last[0], others.sum(), 1e-3
            )
    if found:
        note(f"{table.path}: left out the last row, which holds totals")
    return table.without_last_row() if found else table
