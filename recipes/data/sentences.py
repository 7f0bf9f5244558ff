"""Texts, with their labels or without, from a table or a text file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from torch_l0pen.recipes.data.formats import read_table
from torch_l0pen.recipes.data.numbers import MISSING, is_date, is_number
from torch_l0pen.recipes.data.samples import Samples, guess_target
from torch_l0pen.recipes.data.tables import Dialect, Table, usable_columns
from torch_l0pen.recipes.data.text import listing, note, read_text

_TABLES = {".csv", ".tsv", ".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}


def read_sentences(
    path: Path, encoding: str | None, target: str | None, text: str | None, *, labelled: bool = True
) -> Samples:
    """Samples whose one feature is the text. Unless they must be `labelled`, the labels may be
    absent, and every row is kept."""
    table = read_table(path, Dialect(encoding, "."), [name for name in (target, text) if name])
    label = table.find(target or "") if not labelled else table.index(target) if target else None
    if labelled and label is None:
        label = guess_target(table, usable_columns(table, [text] if text else []))
    column = table.index(text) if text else _guess_text(table, label)
    if column == label:
        raise ValueError(f"'{table.names[column]}' cannot be both the text and the label")
    texts, name = table.cells(column, MISSING).by_row(), table.names[column]
    if label is None or not (labelled or any(table.cells(label).texts)):
        return Samples(str(path), texts, [name], None)
    samples = Samples(str(path), texts, [name], table.classes(label).by_row(), table.names[label])
    return samples.labelled() if labelled else samples


def read_texts(path: Path, encoding: str | None, text: str | None) -> list[str]:
    """Those that are not empty: a table's column, or the lines of any other file."""
    if text or _TABLES & {suffix.lower() for suffix in path.suffixes}:
        table = read_table(path, Dialect(encoding, "."), [text] if text else [])
        column = table.index(text) if text else _guess_text(table, None)
        lines = list(table.cells(column, MISSING).by_row())
    else:
        lines = read_text(path, encoding).split("\n")
    if not (texts := [str(line).strip() for line in lines if line.strip()]):
        raise ValueError(f"{path} has no text")
    return texts


def _guess_text(table: Table, label: int | None) -> int:
    """The one column of sentences, or else the one of words."""

    def share(cells: Sequence[str], spaced: bool) -> float:
        words = [c for c in cells if not (is_number(c) or is_date(c)) and (" " in c or not spaced)]
        return len(words) / max(1, len(cells))

    filled = {
        column: [cell for cell in table.cells(column).by_row()[:1000] if cell]
        for column in usable_columns(table, [])
        if column != label
    }
    for spaced in (True, False):
        found = [column for column, cells in filled.items() if share(cells, spaced) > 0.5]
        if found[1:]:
            names = listing([table.names[column] for column in found])
            raise ValueError(f"{table.path}: {names} could each be the text; choose with --text")
        if found:
            if len(filled) > 1:
                note(
                    f"the text is the column '{table.names[found[0]]}'; choose another with --text"
                )
            return found[0]
    raise ValueError(f"{table.path} has no column of text besides the label; name one with --text")
