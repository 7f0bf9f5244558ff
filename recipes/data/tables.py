"""A table's columns, as text or as numbers. docs/commands.md lists the rules."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from torch_l0pen.recipes.data.numbers import (
    AFTER_UNIT,
    CURRENCIES,
    MISSING,
    NO_NUMBER,
    WITH_UNIT,
    is_number,
    parse_number,
)
from torch_l0pen.recipes.data.text import key, listing, note
from torch_l0pen.utils.moved import forwarding


@dataclass
class Dialect:
    """The user's settings for reading a table. What is None is guessed from the file."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    sheet: str | None = None
    #: Further marks of a missing cell.
    missing: Sequence[str] = ()


class Cells(NamedTuple):
    """A column's different texts, trimmed, and each row's position among them."""

    texts: list[str]
    codes: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.texts))

    def by_row(self) -> np.ndarray:
        return np.array(self.texts, dtype=object)[self.codes]


@dataclass
class Table:
    """`columns` are Arrow arrays of doubles or of text. `line` gives a row's line in the file."""

    path: Path
    names: list[str]
    columns: list[Any]
    line: Callable[[int], int]
    decimal: str = "."
    headed: bool = True
    missing: Sequence[str] = ()
    _cells: dict[int, Cells] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows = len(self.columns[0])
        self.rename(self.names)

    def rename(self, names: Sequence[str]) -> None:
        self.names, self._exact = list(names), {name: i for i, name in enumerate(names)}
        self._loose: dict[str, list[int]] = {}
        for column, name in enumerate(names):
            self._loose.setdefault(key(name), []).append(column)

    def without_last_row(self) -> Table:
        return replace(self, columns=[column[:-1] for column in self.columns], _cells={})

    def find(self, name: str) -> int | None:
        """The column of this name, or else the one that differs only in case and spacing."""
        if name in self._exact:
            return self._exact[name]
        found = self._loose.get(key(name), [])
        if found[1:]:
            names = listing([self.names[column] for column in found])
            raise ValueError(f"{self.path}: '{name}' is ambiguous, as it could be {names}")
        return found[0] if found else None

    def index(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise ValueError(f"{self.path} has no column '{name}'; it has {listing(self.names)}")
        return found

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, row {self.line(row)}, column {column + 1} ('{self.names[column]}')"

    def is_parsed(self, column: int) -> bool:
        return self.columns[column].type == pa.float64()

    def cells(self, column: int, words: Iterable[str] = ()) -> Cells:
        """The column as text, with "" for a missing cell.

        `words` count as values even if they look like a mark for a missing cell, as "NA" does.
        """
        spared = {word.lower() for word in words} & MISSING
        if not spared and column in self._cells:
            return self._cells[column]
        values = self.columns[column]
        if not pa.types.is_dictionary(values.type):
            values = pc.dictionary_encode(values)
        values = values.unify_dictionaries().combine_chunks()
        texts = [*values.dictionary.to_pylist(), ""]
        if self.is_parsed(column):
            texts = [f"{value:.15g}".replace(".", self.decimal) for value in texts[:-1]] + [""]
        others = set(texts := list(map(str.strip, texts))) - {"", "NA"}
        coded = len(others) > 1 and all(re.fullmatch("[A-Z]{2}", text) for text in others)
        gaps = MISSING - spared - ({"na"} if coded else set())  # Beside EU and AS, NA is a place.
        gaps |= {mark.lower() for mark in self.missing}
        texts = ["" if text.lower() in gaps else text for text in texts]
        index = values.indices.fill_null(len(texts) - 1).to_numpy()
        used, order = np.flatnonzero(np.bincount(index)), dict[str, int]()
        merged = np.zeros(len(texts), np.int32)
        merged[used] = [order.setdefault(texts[i], len(order)) for i in used.tolist()]
        cells = Cells(list(order), merged[index])
        return cells if spared else self._cells.setdefault(column, cells)

    def classes(self, column: int, known: Iterable[str] = ()) -> Cells:
        """The column as class labels.

        A word such as NA is a class, and not a gap, if it is `known` or there is only one other
        class.
        """
        cells = self.cells(column, known)
        alone = not known and sum(map(bool, cells.texts)) == 1
        return self.cells(column, MISSING) if alone else cells

    def is_numeric(self, column: int) -> bool:
        """Whether the column holds amounts, allowing for a few stray words.

        Sizes such as 1, 2 and 3+ are categories.
        """
        if self.is_parsed(column):
            return True
        cells = self.cells(column)
        sample = zip(cells.texts[:2000], cells.counts.tolist(), strict=False)
        numbers, words = list[int](), list[int]()
        for text, count in sample:
            if text.lower() not in NO_NUMBER:
                (numbers if is_number(text) else words).append(count)
        if not words:
            return bool(numbers) or not any(cells.texts)
        if len(numbers) <= 10 and (max(words) > 1 or sum(words) >= sum(numbers)):
            return False
        return len(numbers) > len(words) and (len(words) <= 10 or 20 * sum(words) < sum(numbers))

    def unit(self, column: int) -> str:
        """The unit beside most of the column's numbers; "" if they could be categories.

        A word before the numbers may be part of an identifier, such as "INV 2041". So it counts
        only if it is a usual currency, or some of the numbers have two decimals.
        """
        texts = [] if self.is_parsed(column) else self.cells(column).texts[:200]
        after = [m for m in map(WITH_UNIT.fullmatch, texts) if m and is_number(m[1])]
        before = [m for m in map(AFTER_UNIT.fullmatch, texts) if m and is_number(m[2])]
        has_cents = any(re.search(r"[.,]\d\d\)?$", match[2]) for match in before)
        units = Counter(match[2] for match in after)
        units.update(m[1] for m in before if has_cents or m[1].casefold() in CURRENCIES)
        return next((unit for unit, n in units.items() if n > max(10, len(texts) / 2)), "")

    def numbers(self, column: int, unit: str = "") -> np.ndarray:
        """The column as numbers, with NaN for a missing cell. `unit` may precede or follow each."""
        if self.is_parsed(column):
            values = np.require(self.columns[column].to_numpy(), requirements="W")
        else:
            values = self._parsed(column, unit)
        if (infinite := np.isinf(values)).any():
            place = self.place(int(infinite.argmax()), column)
            raise ValueError(f"{place}: an infinite value is not a number that can be used")
        for code in (parse_number(mark, ".") for mark in self.missing):
            if code is not None:
                values[values == code] = np.nan
        return values

    def _parsed(self, column: int, unit: str) -> np.ndarray:
        cells, name = self.cells(column), self.names[column]
        bare = (
            re.sub(f"(?i) ?{re.escape(unit)}$|^{re.escape(unit)} ?", "", t) for t in cells.texts
        )
        parsed = [parse_number(text, self.decimal) for text in (bare if unit else cells.texts)]
        values = np.array(parsed, dtype=float)
        odd = [
            i for i in np.flatnonzero(np.isnan(values)) if cells.texts[i].lower() not in NO_NUMBER
        ]
        for position in odd:
            text = cells.texts[position]
            # One word that keeps coming among many numbers is the file's own mark for a gap.
            alone = len(odd) == 1 and len(values) > 11 and cells.counts[position] > 1
            if alone and text != name and not re.search(r"\d|^.?inf", text.lower()):
                note(f"{self.path}: took '{text}' in column '{name}' for a missing value")
                continue
            advice = "; correct it, name it with --missing, or --ignore the column"
            if unit:
                advice = f" in the unit '{unit}'{advice}"
            elif is_number(text):
                advice = f" with '{self.decimal}' as the decimal mark; see --decimal"
            place = self.place(int((cells.codes == position).argmax()), column)
            raise ValueError(f"{place}: '{text[:50]}' is not a number{advice}")
        return values[cells.codes]

    def times(self, column: int) -> np.ndarray:
        """Numbers that rise with the column's dates. A missing date is NaN."""
        if self.is_numeric(column):
            return self.numbers(column)
        cells = self.cells(column)
        readings = (reading[cells.codes] for reading in _readings(cells.texts))
        return min(readings, key=lambda times: np.nansum(np.abs(np.diff(times))))


def _readings(texts: list[str]) -> list[np.ndarray]:
    """Dates as numbers: one way, or two if the day could come before the month or after it."""
    dates = pa.array([text or None for text in texts], pa.string())
    with contextlib.suppress(pa.ArrowInvalid):
        return [dates.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy(False).astype(float)]
    pairs = [(int(m[1]), int(m[2])) for t in texts if (m := re.match(r"(\d\d?)\D(\d\d?)\D", t))]
    orders = [first for first in (False, True) if all(pair[first] <= 12 for pair in pairs)]
    try:
        parse = partial(parser.parse, default=datetime(2000, 1, 1), ignoretz=True)
        return [
            np.array(
                [
                    (parse(t, dayfirst=o) - datetime.min).total_seconds() if t else np.nan
                    for t in texts
                ]
            )
            for o in (orders if pairs and orders else [False])
        ]
    except (ValueError, OverflowError):
        if all(
            re.match(r"\d{4}|$", text) for text in texts
        ):  # Such as 2020Q1, which sorts as text.
            return [np.where(np.array(texts) == "", np.nan, np.argsort(np.argsort(texts)))]
        return [np.full(len(texts), np.nan)]


def usable_columns(table: Table, ignore: Sequence[str]) -> list[int]:
    """All but the ignored columns, nameless empty ones, and a nameless first one: an index."""
    ignored = {table.index(name) for name in ignore}
    for column, name in enumerate(table.names):
        if not name and (table.is_parsed(column) or any(table.cells(column).texts)):
            if column:
                raise ValueError(f"{table.path}: column {column + 1} has values but no name")
            note(f"{table.path}: left out the unnamed first column, taken for row labels")
    return [column for column, name in enumerate(table.names) if name and column not in ignored]


__getattr__ = forwarding(__name__)
