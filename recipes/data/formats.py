"""From a file to a `Table`. Arrow parses most text and Parquet, and calamine workbooks."""

from __future__ import annotations

import contextlib
import itertools
import re
import zipfile
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from torch_l0pen.recipes.data import text
from torch_l0pen.recipes.data.layout import (
    Layout,
    Row,
    filled,
    find_delimiter,
    find_layout,
    is_quoted,
    split_rows,
)
from torch_l0pen.recipes.data.libsvm import is_libsvm
from torch_l0pen.recipes.data.numbers import (
    MISSING,
    NO_NUMBER,
    OpenMark,
    decimal_mark,
    is_date,
    is_number,
)
from torch_l0pen.recipes.data.tables import Dialect, Table
from torch_l0pen.recipes.data.text import TextFile, key, listing, note

#: The most cells in a table. Larger data belongs in LIBSVM format.
MAX_CELLS = 200_000_000
#: The layout is found from the first rows: this many, or fewer of a wide table.
_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 100_000
_PLAIN = re.compile(r"[-+]?(?!0\d)\d*[.,]?\d+(?:[eE][-+]?\d+)?")
_NULLS = sorted({"NaN", *(case(mark) for mark in MISSING for case in (str.lower, str.upper))})


def open_file(path: Path, dialect: Dialect, *, libsvm: bool = False) -> TextFile | None:
    """Scan a text file. Returns None for a workbook or a Parquet file.

    With `libsvm`, only the head of a LIBSVM file is scanned, since the caller reads it in pieces.
    """
    packed = text.first_bytes(path).startswith((b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    return None if packed else TextFile.scan(path, dialect.encoding, is_libsvm if libsvm else None)


def read_table(
    path: Path, dialect: Dialect, expected: Collection[str] = (), opened: TextFile | None = None
) -> Table:
    """Read a table of any format. `expected` holds names that its header, if any, would have."""
    if file := opened or open_file(path, dialect):
        is_arff = re.match(r"(?i)(\s*%.*\n)*\s*@relation\s", file.head)
        table = _arff(file) if is_arff else _delimited(file, dialect, expected)
    elif text.first_bytes(path).startswith(b"PAR1"):
        table = _parquet(path)
    else:
        table = _workbook(path, dialect, expected)
    table.missing = dialect.missing
    return table


def _footnotes(last: Sequence[Sequence[str]], width: int) -> int:
    """How many of these last rows hold nothing but a sentence in their first cell."""
    sentences = (filled(c) == 1 and " " in c[0] and not is_date(c[0]) for c in last[:0:-1])
    return sum(itertools.takewhile(bool, sentences)) if width > 2 else 0


def _first_table(body: list[Row]) -> list[Row]:
    """A table of numbers ends at a blank line that is followed by a row of words alone."""
    if len(body) > 2 and any(map(is_number, body[0][1])) and body[1][0] == body[0][0] + 1:
        for end, ((above, _), (line, cells)) in enumerate(itertools.pairwise(body), 1):
            values = (is_number(c) or is_date(c) or c and c.lower() in NO_NUMBER for c in cells)
            if line > above + 1 and not any(values):
                return body[:end]
    return body


def _delimited(file: TextFile, dialect: Dialect, expected: Collection[str]) -> Table:
    declared = re.match(r'"?sep=(.)"?\n', file.head)  # Excel's way to name the delimiter.
    delimiter, path = declared[1] if declared else find_delimiter(file.head), file.path

    is_literal = delimiter == "\t" and file.quotes and not is_quoted(file.read(), delimiter)
    quote = None if is_literal else '"'

    def rows(whole: bool) -> Iterable[Row]:
        text, named = (file.read(), path) if whole else (file.head, None)
        found = split_rows(text, delimiter, named, quote)
        return (row for row in found if row[0] > bool(declared))

    sample = _sample(rows(file.complete))
    layout = find_layout(sample, path, dialect.header, expected)
    body = sample[layout.start :]
    _check_size(path, file.lines * len(layout.names))

    def mark(columns: Iterable[Sequence[str]]) -> str | None:
        try:
            return dialect.decimal or decimal_mark(columns, delimiter)
        except OpenMark as error:
            cell = str(error)
            line = next(number for number, cells in rows(True) if cell in cells)
            raise ValueError(
                f"{path}, row {line}: the {'comma' if ',' in cell else 'point'} in '{cell}' could "
                "mark decimals or thousands; pass --decimal , or --decimal ."
            ) from None

    def line(row: int) -> int:
        return next(itertools.islice(rows(True), layout.start + row, None))[0]

    decimal = mark(itertools.zip_longest(*(cells for _, cells in body), fillvalue=""))
    alone = not is_literal and len(_first_table(body)) == len(body)
    if alone and (columns := _by_arrow(file, delimiter, decimal or ".", body, len(layout.names))):
        table = Table(path, layout.names, columns, line, headed=layout.headed)
    else:
        table = _of_rows(path, layout, list(rows(True)))
    later = (c for c in range(len(table.names)) if not table.is_parsed(c) and not file.complete)
    table.decimal = decimal or mark(table.cells(c).texts[:10_000] for c in later) or "."
    return table


def _sample(rows: Iterable[Row]) -> list[Row]:
    first = list(itertools.islice(rest := iter(rows), 40))
    width = max((len(cells) for _, cells in first), default=1)
    return first + list(itertools.islice(rest, min(_SAMPLE_ROWS, _SAMPLE_CELLS // width)))


def _check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"{path} is past the limit of {MAX_CELLS} cells; use LIBSVM format")


def _by_arrow(
    file: TextFile, delimiter: str, decimal: str, body: list[Row], width: int
) -> list[Any]:
    """The columns by Arrow's parser; [] if the rows are uneven, padded or end in footnotes."""
    names = [str(column) for column in range(len(body[0][1]))]
    padded = (
        f'{delimiter} "' in file.head or delimiter == " " and re.search("^ |  ", file.head, re.M)
    )
    if padded or file.quotes % 2 or len(names) < width or not delimiter.isascii():
        return []
    types = dict.fromkeys(names, pa.string())
    for name, cells in zip(
        names[:width], zip(*(row for _, row in body), strict=False), strict=False
    ):
        distinct = {cell for cell in cells if cell.lower() not in MISSING}
        if len(distinct) <= min(50, len(cells) // 2):  # Such as labels, which stay as typed.
            types[name] = pa.dictionary(pa.int32(), pa.string())
        elif all(map(_PLAIN.fullmatch, distinct)):
            types[name] = pa.float64()
    reading = csv.ReadOptions(skip_rows=body[0][0] - 1, column_names=names, use_threads=False)
    reading.block_size = max(1 << 20, min(1 << 30, 4000 * len(names)))
    parsing = csv.ParseOptions(delimiter=delimiter, newlines_in_values=file.quotes > 0)
    for attempt in itertools.count():
        converting = csv.ConvertOptions(
            column_types=types, null_values=_NULLS, decimal_point=decimal
        )
        try:
            with file.open() as stream:
                table = pa.Table.from_batches(_batches(stream, reading, parsing, converting))
            break
        except pa.ArrowInvalid as error:
            found = re.match(r"In CSV column #(\d+).*conversion error to double", str(error))
            if not found:
                return []
            for name in names if attempt > 2 else [found[1]]:
                types[name] = pa.string()
    blank = _blank(table.column(0))
    for column in table.columns[1:]:
        if pc.any(blank).as_py():
            blank = pc.and_(blank, _blank(column))
    if pc.any(blank).as_py():
        table = table.filter(pc.invert(blank))
    beyond = (pc.all(_blank(column)).as_py() for column in table.columns[width:])
    last = [str(column[-1].as_py() or "").strip() for column in table.columns[:width]]
    footnoted = any(last) and _footnotes([last, last], width)
    return table.columns[:width] if all(beyond) and not footnoted else []


def _batches(*arguments: Any) -> list[Any]:
    with csv.open_csv(*arguments) as reader:
        return list(reader)


def _blank(column: Any) -> Any:
    if column.type == pa.float64():
        return column.is_null()
    return pc.equal(pc.utf8_trim_whitespace(column.cast(pa.string())), "")


def _of_rows(path: Path, layout: Layout, rows: list[Row]) -> Table:
    width, first, body = (
        len(layout.names),
        rows[layout.start - layout.headed][0],
        rows[layout.start :],
    )
    end = len(_first_table(body))
    end -= _footnotes([cells for _, cells in body[:end][-100:]], width)
    if body[end:]:
        note(f"{path}: left out row {body[end][0]} and all below it: footnotes, or another table")
        body = body[:end]
    for line, cells in body:
        if not len(cells) >= width >= filled(cells):
            raise ValueError(
                f"{path}, row {line}, column {min(len(cells), width) + 1}: the row has "
                f"{filled(cells)} cells, but row {first} has {width}"
            )
    columns = [
        pa.chunked_array([c]) for c in zip(*(cells[:width] for _, cells in body), strict=True)
    ]
    lines = [line for line, _ in body]
    return Table(path, layout.names, columns, lines.__getitem__, headed=layout.headed)


def _arff(file: TextFile) -> Table:
    """Read Weka's ARFF format: a header that declares the columns, then rows with commas."""
    lines = [line if line.strip()[:1] != "%" else "" for line in file.read().split("\n")]
    start = next((i for i, line in enumerate(lines, 1) if line.strip().lower() == "@data"), 0)
    declared = re.findall(r"""(?im)^\s*@attribute\s+(?:'(.*?)'|"(.*?)"|(\S+))""", "\n".join(lines))
    data = "\n" * start + "\n".join(lines[start:])
    quote = "'" if data.count("'") > data.count('"') else '"'
    rows = list(split_rows(data, ",", file.path, quote))
    if not (start and declared and rows) or rows[0][1][0].startswith("{"):
        raise ValueError(
            f"{file.path} is an ARFF file with no rows, or sparse ones; save it as CSV"
        )
    return _of_rows(file.path, Layout(list(map("".join, declared)), True, 1), [rows[0], *rows])


def _parquet(path: Path) -> Table:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            _check_size(path, file.metadata.num_rows * file.metadata.num_columns)
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} is a Parquet file that is damaged or cut short: {error}"
        ) from None
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        numeric = any(is_kind(column.type) for is_kind in kinds)
        if name in columns:
            raise ValueError(f"{path} has the column '{name}' twice")
        try:
            columns[name] = column.cast(pa.float64() if numeric else pa.string(), safe=not numeric)
        except pa.ArrowException:
            note(f"{path}: left out the column '{name}', whose cells are of type {column.type}")
    if not (columns and table.num_rows):
        raise ValueError(f"{path} has no rows of data")
    return Table(path, list(columns), list(columns.values()), lambda row: row + 1)


def _workbook(path: Path, dialect: Dialect, expected: Collection[str]) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > text.MAX_BYTES:
            raise ValueError(f"{path} is past the limit of {text.MAX_BYTES >> 30} GiB, unpacked")
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [
            n for n in book.sheet_names if dialect.sheet is None or key(n) == key(dialect.sheet)
        ]
        sheets = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
    except CalamineError as error:
        raise ValueError(
            f"{path} is a damaged workbook, or an archive that has to be unpacked first: {error}"
        ) from None
    if not sheets:
        asked = f" '{dialect.sheet}'" if dialect.sheet else ""
        raise ValueError(
            f"{path} has no sheet{asked} with data; it has {listing(book.sheet_names)}"
        )
    sheet = max(sheets, key=lambda page: page.height * page.width)
    if sheets[1:]:
        note(f"{path}: read the largest sheet, '{sheet.name}'; choose another with --sheet")
    _check_size(path, sheet.height * sheet.width)
    decimal = dialect.decimal or "."

    def typed(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", decimal)
        return str(cell).strip()

    numbered = enumerate(sheet.to_python(), sheet.start[0] + 1 if sheet.start else 1)
    rows = [(line, cells) for line, raw in numbered if any(cells := list(map(typed, raw)))]
    table = _of_rows(path, find_layout(_sample(rows), path, dialect.header, expected), rows)
    table.decimal = decimal
    return table
