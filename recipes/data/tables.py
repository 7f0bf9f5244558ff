"""CSV and TSV as people and spreadsheets save them. docs/own-data.md lists the rules."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_l0pen.recipes.data.numbers import decimal_mark, is_number, parse_number
from torch_l0pen.recipes.data.text import note

#: The most cells in a table. Larger data belongs in LIBSVM format.
MAX_CELLS = 200_000_000
_DELIMITERS = "\t;,| "
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?"}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}(?:[ T].*)?|\d{{4}}[-/ ]?[QMW]\d+|\d{{4}}[-/]\d\d?"
    rf"|\d\d?/\d{{4}}|(?=.*\d\d).*\b{_MONTH}[a-z]*\b.*",
    re.IGNORECASE,
)

Row = tuple[int, list[str]]


def key(name: str) -> str:
    """Names and labels are the same if they differ only in letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_date(cell: str) -> bool:
    return len(cell) < 60 and bool(_DATE.fullmatch(cell))


@dataclass
class Table:
    """Trimmed cells, by column. `lines` gives each row's line in the file."""

    path: Path
    names: list[str]
    columns: list[Sequence[str]]
    lines: list[int]
    decimal: str

    def find(self, name: str) -> int | None:
        keys = [key(own) for own in self.names]
        return keys.index(key(name)) if key(name) in keys else None

    def index(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise ValueError(f"{self.path} has no column '{name}'; it has {listing(self.names)}")
        return found

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, row {self.lines[row]}, column {column + 1} ('{self.names[column]}')"

    def texts(self, column: int) -> Sequence[str]:
        for row, cell in enumerate(self.columns[column]):
            if cell.lower() in _MISSING:
                shown = f" ('{cell}')" if cell else ""
                raise ValueError(f"{self.place(row, column)}: the value is missing{shown}")
        return self.columns[column]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        values = np.empty((len(self.lines), len(columns)))
        for position, column in enumerate(columns):
            values[:, position] = self._numbers(column)
        return values

    def _numbers(self, column: int) -> np.ndarray:
        cells = self.columns[column]
        if self.decimal == "." and "_" not in "".join(cells):
            try:
                if np.isfinite(plain := np.array(cells, dtype=float)).all():
                    return plain
            except ValueError:
                pass
        values = [parse_number(cell, self.decimal) for cell in self.texts(column)]
        if None in values:
            row = values.index(None)
            advice = "; leave the column out with --ignore" if not any(values) else ""
            if is_number(cells[row]):
                advice = f" with '{self.decimal}' as the decimal mark; see --decimal"
            raise ValueError(
                f"{self.place(row, column)}: '{cells[row][:50]}' is not a number{advice}"
            )
        return np.array(values)


def listing(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name}'" for name in names[:most]) + rest


def parse_table(text: str, path: Path, decimal: str | None = None) -> Table:
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to name the delimiter.
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda d: _fitness(text, d))
    if text.count(delimiter) > MAX_CELLS:
        raise ValueError(f"{path} is past the limit of {MAX_CELLS} cells; use LIBSVM format")
    rows = list(_rows(text, delimiter, path))
    if len(rows) < 2 and not (rows and any(map(is_number, rows[0][1]))):
        raise ValueError(f"{path} has no rows of data")
    start = _header_position(rows)
    if start:
        note(f"{path}: took the text above row {rows[start][0]} for a title")
    rows = rows[start:]
    headed = _is_header(rows)
    width = _filled(rows[0][1])
    for line, cells in rows:
        if not len(cells) >= width >= _filled(cells):
            raise ValueError(
                f"{path}, row {line}, column {min(len(cells), width) + 1}: the row has "
                f"{_filled(cells)} cells, but row {rows[0][0]} has {width}"
            )
    names = rows.pop(0)[1][:width] if headed else [str(i + 1) for i in range(width)]
    if not headed:
        note(f"{path} has no header, so its columns are named 1 to {width}")
    if not rows:
        raise ValueError(f"{path} has no rows of data")
    columns: list[Sequence[str]] = list(zip(*(cells[:width] for _, cells in rows), strict=True))
    everything = itertools.chain.from_iterable(cells for _, cells in rows)
    decimal = decimal or decimal_mark(everything, delimiter)
    if decimal is None:
        line, cell = next((n, c) for n, cells in rows for c in cells if "," in c and is_number(c))
        raise ValueError(
            f"{path}, row {line}: the comma in '{cell}' could mark decimals or thousands; pass "
            "--decimal , or --decimal ."
        )
    return Table(path, _distinct(names), columns, [line for line, _ in rows], decimal)


def _rows(text: str, delimiter: str, path: Path | None) -> Iterator[Row]:
    """The rows that are not blank, with their line numbers."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            if any(cells := [cell.strip() for cell in raw]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if path is not None:
            raise ValueError(f"{path}, row {line}: {error}; is a quote left open?") from None


def _fitness(text: str, delimiter: str) -> float:
    """How well the delimiter cuts the first rows into equally many numbers."""
    rows = [cells for _, cells in itertools.islice(_rows(text[: 1 << 22], delimiter, None), 40)]
    if not rows:
        return 0.0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell for row in rows[-10:] for cell in row[:50] if cell]
    numeric = sum(map(is_number, cells)) / max(1, len(cells))
    # A space also occurs inside cells, so it has to be clearly better than the others.
    return count / len(rows) + numeric + (width > 1) - (0.7 if delimiter == " " else 0)


def _filled(cells: list[str]) -> int:
    """The length of a row without its empty cells at the end."""
    return max(position for position, cell in enumerate(cells, 1) if cell)


def _header_position(rows: list[Row]) -> int:
    """Titles are the rows of text, above the table, that are clearly narrower than it."""
    width = Counter(_filled(cells) for _, cells in rows[:200][::-1]).most_common(1)[0][0]
    for position, (_, cells) in enumerate(rows[:30]):
        used = [cell for cell in cells if cell]
        wide = _filled(cells) >= width and 2 * len(used) >= width
        if wide and not cells[0].startswith("# ") or is_number(used[0]):
            return position if wide and (not position or _is_header(rows[position:])) else 0
    return 0


def _is_header(rows: list[Row]) -> bool:
    first = [cell for cell in rows[0][1] if cell]
    counting = ([str(i + origin) for i in range(len(first))] for origin in (0, 1))
    if not rows[0][1][0] or len(first) > 3 and first in counting:
        return True
    words = [(i, c) for i, c in enumerate(rows[0][1]) if c and not (is_number(c) or is_date(c))]
    # In a file without a header, a word in the first row is a label, and comes again below.
    return 2 * len(words) > len(first) or any(
        all(key(cells[i]) != key(word) for _, cells in rows[1:] if i < len(cells))
        for i, word in words
    )


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[key(name)] += 1
        result.append(name if seen[key(name)] == 1 or not name else f"{name} ({seen[key(name)]})")
    return result


def usable_columns(table: Table, ignore: Sequence[str]) -> list[int]:
    """All but the ignored columns, empty ones, and an unnamed first one, which is an index."""
    ignored = {table.index(name) for name in ignore}
    for column, name in enumerate(table.names):
        if not name and any(table.columns[column]):
            if column:
                raise ValueError(f"{table.path}: column {column + 1} has values but no name")
            note(f"{table.path}: left out the unnamed first column, taken for row labels")
    return [column for column, name in enumerate(table.names) if name and column not in ignored]
