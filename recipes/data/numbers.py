"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

_TIDY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"})
_WORDS = {"true": 1.0, "false": 0.0}
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?(?: ?%)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}


def parse_number(cell: str, decimal: str) -> float | None:
    """The finite value of a cell, given the decimal mark, or None."""
    cell = cell.translate(_TIDY)
    if cell.startswith("(") and cell.endswith(")"):  # An accountant's negative number.
        cell = f"-{cell[1:-1]}"
    if not _PATTERNS[decimal].fullmatch(cell):
        return _WORDS.get(cell.lower())
    digits = re.sub(r"[ '%,]" if decimal == "." else r"[ '%.]", "", cell).replace(",", ".")
    value = float(digits) / (100 if cell.endswith("%") else 1)
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(parse_number(cell, decimal) is not None for decimal in ".,")


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark that the first telling cell uses, or None if cells such as 1,234 leave it open."""
    commas = False
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = (parse_number(cell, decimal) is not None for decimal in ".,")
            if point != comma:
                return "." if point else ","
            commas |= comma and "," in cell
    if not commas:
        return "."
    return "," if delimiter == ";" else None
