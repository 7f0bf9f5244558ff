"""What a parser has to be told about a table: its delimiter, where it starts, and its header."""

from __future__ import annotations

import csv
import io
import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_l0pen.recipes.data.numbers import NO_NUMBER, is_date, is_number, parse_number
from torch_l0pen.recipes.data.text import key, note

#: A row's line in the file, and its trimmed cells.
Row = tuple[int, list[str]]

#: What joins the parts of a column's name, if the header has two rows.
STACKED = " / "
_DELIMITERS = "\t;,| "
#: A line that is put after a text. If it does not come back as a row, a quote was left open.
_END = "\uffff"


class Layout(NamedTuple):
    names: list[str]
    headed: bool
    #: The position of the first row of data.
    start: int


def split_rows(
    text: str, delimiter: str, path: Path | None = None, quote: str | None = '"'
) -> Iterator[Row]:
    """Yield the rows that are not blank.

    With a `path`, a quote that is left open is an error. Without one, the text may be only a head.
    """
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 28))
    lines = itertools.chain(io.StringIO(text, None), [_END])
    reader, line = csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True), 1
    for raw in reader:
        if raw and raw[-1].endswith(_END):
            if path and raw != [_END]:
                raise ValueError(f"{path}, row {line}: a quote is left open")
            return
        if any(cells := [cell.strip() for cell in raw]):
            yield line, cells
        line = reader.line_num + 1


def is_quoted(text: str, delimiter: str) -> bool:
    """Whether the text uses quotes as CSV does. In a TSV they are often just part of a cell."""
    try:
        return all(True for _ in csv.reader(io.StringIO(text), delimiter=delimiter, strict=True))
    except csv.Error:
        return False


def find_delimiter(head: str) -> str:
    """The delimiter that best cuts the first rows into equally many numbers."""

    def fitness(delimiter: str) -> float:
        rows = [cells for _, cells in itertools.islice(split_rows(head, delimiter), 40)]
        if not rows:
            return 0.0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows[-10:] for cell in row[:50] if cell]
        numeric = sum(map(is_number, cells)) / max(1, len(cells))
        # A space also occurs inside cells, so it has to be clearly better than the others.
        return count / len(rows) + numeric + (width > 1) - (0.7 if delimiter == " " else 0)

    return max(_DELIMITERS, key=fitness)


def filled(cells: Sequence[str]) -> int:
    """The length of a row without its empty cells at the end."""
    return next(end for end in range(len(cells), 0, -1) if cells[end - 1])


def find_layout(
    rows: list[Row], path: Path, header: bool | None, expected: Collection[str]
) -> Layout:
    """Find the header and the first row of data among a table's first rows.

    `expected` holds names that the header would have.
    """
    if not rows:
        raise ValueError(f"{path} has no rows of data")
    if len(rows) > 3 and _is_stacked(*(cells for _, cells in rows[:4])):
        (_, upper), (_, lower), (_, (index, *_)) = rows[:3]
        merged: Iterator[str] = itertools.accumulate(upper[1:], lambda left, cell: cell or left)
        pairs = zip(merged, lower[1:], strict=True)
        return Layout(_distinct([index, *map(STACKED.join, pairs)]), True, 3)
    known = {key(name) for name in expected if not is_number(name)}
    if start := _titles(rows, known):
        note(f"{path}: took the text above row {rows[start][0]} for a title")
    (line, first), body = rows[start], [cells for _, cells in rows[start + 1 :]]
    if _lacks_row_names(first, body):
        first = ["", *first]
    headed = _is_header(first, body, known) if header is None else header
    if headed is None:
        raise ValueError(
            f"{path}, row {line} could be the header or a row of data; pass --header or --no-header"
        )
    if not headed:
        width = max(filled(cells) for cells in [first, *body] if len(cells) == len(first))
        note(f"{path} has no header, so its columns are named 1 to {width}")
        return Layout([str(i + 1) for i in range(width)], False, start)
    if not body:
        raise ValueError(f"{path} has no rows of data")
    return Layout(_distinct(first[: filled(first)]), True, start + 1)


def _is_stacked(upper: list[str], lower: list[str], index: list[str], data: list[str]) -> bool:
    """Whether the header has two rows of names and then the index's name, as pandas writes it."""
    full = len(upper) == len(lower) == len(data) > 1 and all([upper[1], *lower[1:]])
    firsts = upper[0], lower[0], index[0]
    named = not any(is_number(cell) or is_date(cell) for cell in firsts)
    return full and named and filled(index) == 1 and (is_date(data[0]) or is_number(data[0]))


def _titles(rows: list[Row], known: set[str]) -> int:
    """How many rows of text, above the table, are clearly narrower than it."""
    width = Counter(filled(cells) for _, cells in rows[:200][::-1]).most_common(1)[0][0]
    for position, (_, cells) in enumerate(rows[:30]):
        used, body = [cell for cell in cells if cell], [r for _, r in rows[position + 1 :]]
        wide = filled(cells) >= width and 2 * len(used) >= width or _lacks_row_names(cells, body)
        if wide and not cells[0].startswith("# ") or is_number(used[0]):
            headed = position and wide and _is_header(cells, body, known) is not False
            return position if headed else 0
    return 0


def _lacks_row_names(first: list[str], body: list[list[str]]) -> bool:
    """Whether the header is one cell shorter than the rows, as in R's write.table."""
    if len(first) < 2 or len(body) < 2 or any(len(cells) != len(first) + 1 for cells in body):
        return False
    names = {cells[0] for cells in body if cells[0].isdigit() or not is_number(cells[0])}
    return len(names) == len(body) and any(c[-1] for c in body) and not is_number(first[-1])


def _is_header(first: list[str], body: list[list[str]], known: set[str]) -> bool | None:
    """Whether the first row is a header, or None if it could be either a header or data."""
    used = [cell for cell in first if cell]
    if any(len(used) > 2 + o and used == [str(i + o) for i in range(len(used))] for o in (0, 1)):
        return used not in body
    if known & set(map(key, used)):
        return True
    if any(is_number(cell) for cells in body[:1] for cell in cells):
        body = [cells for cells in body if cells != first]  # A second table may repeat the header.
    strangers = members = 0
    numbers: list[tuple[str, list[str]]] = []
    for column, cell in enumerate(first):
        below = [r[column] for r in body if r[column:] and r[column].lower() not in NO_NUMBER]
        if cell.lower() in NO_NUMBER or is_date(cell):
            continue
        if is_number(cell):
            numbers.append((cell, below))
        elif key(cell) in (seen := set(map(key, below))):
            members += 1
        elif 2 * sum(is_number(c) or is_date(c) for c in below[:50]) > len(below[:50]):
            return True
        else:
            # In a column whose values repeat, a first cell that never recurs suggests a header.
            strangers += 2 * len(seen) <= len(below)
    if not numbers:
        return strangers >= members and not all(map(is_date, used))
    if not strangers and first[0] or members > strangers:
        return False
    # Years and wavelengths head columns too. They rise, or look unlike the values below them.
    values = [parse_number(cell, ".") or 0.0 for cell, _ in numbers]
    unlike = all(c.isdigit() and not any(map(str.isdigit, below)) for c, below in numbers)
    rising = len(values) > 5 and abs(np.sign(np.diff(values)).sum()) == len(values) - 1
    if unlike or rising or not first[0] and all(cells[0] for cells in body) and strangers:
        return True
    return None if strangers else False


def _distinct(names: list[str]) -> list[str]:
    taken, counts, result = set(names), Counter[str](), []
    for name in names:
        counts[name] += 1
        while name and counts[name] > 1 and f"{name} ({counts[name]})" in taken:
            counts[name] += 1
        result.append(f"{name} ({counts[name]})" if name and counts[name] > 1 else name)
    return result
