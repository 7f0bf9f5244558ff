"""Texts, with their labels or without, from a table or a text file."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from torch_l0pen.recipes.data.formats import read_table
from torch_l0pen.recipes.data.numbers import MISSING, is_date, is_number
from torch_l0pen.recipes.data.samples import Samples, guess_target
from torch_l0pen.recipes.data.tables import Dialect, Table, usable_columns
from torch_l0pen.recipes.data.text import listing, note, read_text
from torch_l0pen.utils.text import first_line

_TABLES = {".csv", ".tsv", ".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_JSON = {".json", ".jsonl", ".ndjson"}
#: Thai to Myanmar, Khmer, and the scripts of China and Japan.
_UNSPACED = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]{4}")
_NOT_BLANK = re.compile(r"\S")
#: In a column of labels, each value occurs this often or more, on average.
_REPEATS = 10


def read_sentences(
    path: Path, encoding: str | None, target: str | None, text: str | None, *, labelled: bool = True
) -> Samples:
    """Read a table as samples whose one feature is the text.

    With `labelled`, rows without a label are dropped. Otherwise labels are optional and all rows
    stay.
    """
    table = read_table(path, Dialect(encoding, "."), [name for name in (target, text) if name])
    label = table.find(target or "") if not labelled else table.index(target) if target else None
    if labelled and label is None:
        label = guess_target(table, usable_columns(table, [text] if text else []))
    column = table.index(text) if text else _guess_texts(table, label)[0]
    if column == label:
        raise ValueError(f"'{table.names[column]}' cannot be both the text and the label")
    texts, name = table.cells(column, MISSING).by_row(), table.names[column]
    if label is None or not (labelled or any(table.cells(label).texts)):
        return Samples(str(path), texts, [name], None)
    samples = Samples(str(path), texts, [name], table.classes(label).by_row(), table.names[label])
    return samples.labelled() if labelled else samples


def read_texts(
    path: Path, encoding: str | None, text: str | Sequence[str] | None, *, pairs: bool = False
) -> list[Any]:
    """The texts that are not empty, from a table's column or the lines of any other file.

    Two columns give pairs of texts. With `pairs`, there must be two.
    """
    names = [text] if isinstance(text, str) else list(text or ())
    suffixes = {suffix.lower() for suffix in path.suffixes}
    if names[2:] or pairs and len(names) == 1:
        raise ValueError(f"--text takes {'two columns for this model' if pairs else 'one or two'}")
    if suffixes & _JSON:
        table = _records(path, encoding)
    elif names or _TABLES & suffixes:
        table = read_table(path, Dialect(encoding, "."), names)
    elif pairs:
        raise ValueError(f"this model reads pairs of texts, so {path} must be a table of two")
    else:
        return _filled(path, [read_text(path, encoding).split("\n")])
    columns = list(map(table.index, names)) or _guess_texts(table, None, 1 + pairs)
    cells = [list(table.cells(column, MISSING).by_row()) for column in columns]
    if empty := len(cells[0]) - len(texts := _filled(path, cells)):
        note(f"left out {empty:,} of {len(cells[0]):,} rows of {path}, whose text is missing")
    return texts


def _filled(path: Path, columns: Sequence[Iterable[str]]) -> list[Any]:
    rows = [tuple(str(cell).strip() for cell in row) for row in zip(*columns, strict=True)]
    if not (texts := [row if row[1:] else row[0] for row in rows if all(row)]):
        raise ValueError(f"{path} has no text")
    return texts


def _records(path: Path, encoding: str | None) -> Table:
    """Read the text fields of JSON records as a table.

    The file may be JSON Lines, a list of texts or records, a record of lists, or in SQuAD's format.
    """
    content = read_text(path, encoding)
    try:
        try:
            found = json.loads(content)
        except json.JSONDecodeError:
            data = content.encode()
            table = arrow_json.read_json(
                io.BytesIO(data), arrow_json.ReadOptions(block_size=len(data))
            )
        else:
            table = _as_table(found)
    except (pa.ArrowException, LookupError, TypeError, AttributeError, RecursionError) as error:
        reason = _bad_syntax(content) or first_line(error)
        raise ValueError(f"{path} holds no JSON records: {reason}") from None
    names = [field.name for field in table.schema if pa.types.is_string(field.type)]
    if not names:
        raise ValueError(f"{path}: none of its JSON records' own fields is text")
    return Table(path, names, [table[name] for name in names], lambda row: row + 1)


def _bad_syntax(content: str) -> str | None:
    """The line and column of the first JSON syntax error, or None. Arrow's errors name no line."""
    decoder, place = json.JSONDecoder(), 0
    try:
        while found := _NOT_BLANK.search(content, place):
            place = decoder.raw_decode(content, found.start())[1]
    except json.JSONDecodeError as error:
        return f"line {error.lineno}, column {error.colno}: {error.msg}"
    except RecursionError:
        pass
    return None


def _as_table(found: Any) -> Any:
    if isinstance(found, dict) and "paragraphs" in (found.get("data") or [""])[0]:
        paragraphs = [part for article in found["data"] for part in article["paragraphs"]]
        found = [
            {"question": asked["question"], "context": paragraph["context"]}
            for paragraph in paragraphs
            for asked in paragraph["qas"]
        ]
    if isinstance(found, dict):
        return pa.table(found)
    rows = [row if isinstance(row, dict) else {"text": row} for row in found]
    return pa.Table.from_struct_array(pa.array(rows))


def _is_sentence(cell: str) -> bool:
    """Whether the cell has several words: it has a space, or is in a script that uses none."""
    return " " in cell or bool(_UNSPACED.search(cell))


def _guess_texts(table: Table, label: int | None, count: int = 1) -> list[int]:
    """Guess which `count` columns hold the texts: those of sentences, or else of words.

    A column of a few values that repeat is taken for labels, if enough other columns are left.
    """

    def share(cells: Sequence[str], sentences: bool) -> float:
        words = [cell for cell in cells if not (is_number(cell) or is_date(cell))]
        return len(list(filter(_is_sentence, words)) if sentences else words) / max(1, len(cells))

    filled = {
        column: [cell for cell in table.cells(column).by_row()[:1000] if cell]
        for column in usable_columns(table, [])
        if column != label
    }
    for sentences in (True, False):
        found = [column for column, cells in filled.items() if share(cells, sentences) > 0.5]
        varied = [c for c in found if _REPEATS * len(set(filled[c])) > len(filled[c])]
        found = varied if len(found) > count == len(varied) else found
        names = listing([table.names[column] for column in found])
        if len(found) > count:
            raise ValueError(f"{table.path}: {names} could each be the text; choose with --text")
        if len(found) == count:
            if count > 1:
                note(f"the pairs are the columns {names}, in this order; choose with --text")
            elif len(filled) > 1:
                note(f"the text is the column {names}; choose another with --text")
            return found
    if count > 1:
        raise ValueError(
            f"this model reads pairs of texts; name two columns of {table.path} with --text"
        )
    raise ValueError(f"{table.path} has no column of text besides the label; name one with --text")
