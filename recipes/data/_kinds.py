"""What each column of a table is taken for, and why. docs/commands.md lists the rules."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from torch_l0pen.recipes.data.columns import Column, amounts, categories, counts_rows
from torch_l0pen.recipes.data.numbers import is_date, is_packed_date
from torch_l0pen.recipes.data.tables import Table
from torch_l0pen.recipes.data.text import listing, note

Kind = Literal["amount", "category", "date", "group", "left out"]

#: If one of these is the last word of a column's name, its whole numbers are taken for dates, for
#: identifiers of whom a row is about, or for other codes.
_DATES = {"date", "datum", "datetime", "timestamp"}
_SUBJECTS = {"id", "uuid", "guid", "patient", "subject", "participant", "customer", "user"}
_CODES = {"no", "nr", "num", "number", "key", "code", "zip", "zipcode", "postcode", "plz", "phone"}
ASKED = "as asked"
#: A column with fewer different values than this is a category and no group, whatever its name.
FEWEST_GROUPS = 10
#: With fewer rows than this, whole numbers may all have the same number of digits by chance.
_TELLING_ROWS = 20


class Reading(NamedTuple):
    kind: Kind
    why: str = ""


def read_kinds(
    table: Table, candidates: Sequence[int], keep: Sequence[str], told: Mapping[str, Kind]
) -> dict[int, Reading]:
    """Decide how each candidate column is read: as an amount, a category, a date or a group.

    `told` overrules the guesses. A column in `keep`, or the only candidate, stays a feature unless
    it is empty or has one category only.
    """
    given = {table.index(name): kind for name, kind in told.items()}
    kept = {table.find(name) for name in keep} | set(candidates if len(candidates) == 1 else ())
    readings = {}
    for column in candidates:
        reading = Reading(given[column], ASKED) if column in given else _guess(table, column)
        if column in kept and column not in given and reading.why != "empty":
            if reading.kind == "group":
                reading = Reading("category")
            elif reading.kind in ("date", "left out") and table.is_numeric(column):
                reading = Reading("amount")
        if reading.kind == "category" and not (categories(table, column).levels or [])[1:]:
            reading = Reading("left out", "one value only")
        readings[column] = reading
    return readings


def ties_rows(table: Table, column: int) -> Reading | None:
    """The reading of a column that is no feature, if it dates or groups the rows; else None."""
    with contextlib.suppress(ValueError):
        if (reading := _guess(table, column)).kind in ("date", "group"):
            return reading
    return None


def _guess(table: Table, column: int) -> Reading:
    name = table.names[column]
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]
    subject = "id" in words[:1] or words[-1] in _SUBJECTS
    subject = subject or words[-1] in _CODES and not _SUBJECTS.isdisjoint(words)
    if not table.is_numeric(column):
        if unit := table.unit(column):
            return Reading("amount", f"in {unit}")
        return _of_labels(table, column, "", subject)
    values = table.numbers(column)
    if not len(known := values[~np.isnan(values)]):
        return Reading("left out", "empty")
    if (known % 1).any():
        return Reading("amount")
    if counts_rows(name, values, column == 0):
        return Reading("left out", "row numbers")
    if words[-1] in _DATES or len(known) > 2 and is_packed_date(known).all():
        return Reading("date")
    if not table.is_parsed(column) and any(re.match(r"0\d", t) for t in table.cells(column).texts):
        return _of_labels(table, column, "codes with a leading zero", subject)
    if subject or words[-1] in _CODES and words != ["no"]:
        return _of_labels(table, column, "codes, by their name", subject)
    if len(known) >= _TELLING_ROWS and known.min() >= 1e4 and np.ptp(np.log10(known) // 1) == 0:
        if abs(np.sign(np.diff(known)).sum()) == len(known) - 1:
            return Reading("left out", "serial numbers")
        return Reading("amount", "unclear: whole numbers of one length could be codes")
    return Reading("amount")


def _of_labels(table: Table, column: int, why: str, subject: bool) -> Reading:
    """The reading of a column of words, or of numbers that only name something."""
    cells = table.cells(column)
    counts = {text: n for text, n in zip(cells.texts, cells.counts.tolist(), strict=True) if text}
    sample, total = list(counts)[:200], sum(counts.values())
    if 2 * sum(map(is_date, sample)) > len(sample):
        return Reading("date")
    if subject and FEWEST_GROUPS <= len(counts) < total:
        return Reading("group", "identifiers that recur")
    if len(counts) > max(2, total / 2):
        wordy = sum(text.count(" ") for text in sample) > 4 * len(sample)
        return Reading("left out", "free text" if wordy else "identifiers")
    return Reading("category", why)


def columns_of(table: Table, readings: Mapping[int, Reading]) -> list[Column]:
    """The columns that become features. This also tells the user how each column was read."""
    names = dict[Reading, list[str]]()
    for column, reading in sorted(readings.items(), key=lambda item: item[1].kind):
        names.setdefault(reading, []).append(table.names[column])
    for (kind, why), alike in names.items():
        what = _WORDING[kind] + f" ({why})" * bool(why)
        note(f"{table.path}: {what}: {listing(alike)}")
    if set(names) != {Reading("amount")}:
        note("--amount, --category, --time, --group and --ignore each overrule that for a column")
    return [
        amounts(table, c, table.numbers(c, table.unit(c)), r.why != ASKED)
        if r.kind == "amount"
        else categories(table, c)
        for c, r in readings.items()
        if r.kind in ("amount", "category")
    ]


_WORDING = {
    "amount": "read as amounts",
    "category": "read as categories",
    "date": "read as dates, which are no features",
    "group": "read as groups, which are no features",
    "left out": "left out",
}


def choose_columns(table: Table, candidates: Sequence[int], keep: Sequence[str]) -> list[Column]:
    return columns_of(table, read_kinds(table, candidates, keep, {}))
