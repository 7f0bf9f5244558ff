"""Numbers, dates and gaps, as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

_TIDY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"})
_WORDS = {"true": 1.0, "false": 0.0}
_CURRENCY = re.compile(r"^([-+(]?)[$€£¥₹] ?| ?[$€£¥₹](\)?)$")
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?(?: ?%)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}(?:[ T].*)?|\d{{4}}[-/ ]?[QMW]\d+|\d{{4}}[-/]\d\d?"
    rf"|\d\d?/\d{{4}}|(?=.*\d\d).*\b{_MONTH}[a-z]*\b.*|\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?",
    re.IGNORECASE,
)
#: A number, and then a unit such as km/h, °C or m2.
WITH_UNIT = re.compile(r"(.*?\d) ?((?:[^\W\d_]|°)[^\d]{0,11}[23]?)")

#: A currency, such as CHF, Fr. or R$, and then a number.
AFTER_UNIT = re.compile(r"([^\W\d_]{1,4}[.$]?) ?([-+(]?\d.*)")
CURRENCIES = {
    *("usd", "eur", "gbp", "chf", "jpy", "cny", "rmb", "inr", "aud", "cad", "nzd", "sgd", "hkd"),
    *("sek", "nok", "dkk", "pln", "czk", "huf", "try", "brl", "mxn", "zar", "krw", "aed", "idr"),
    *("fr.", "kr", "kr.", "rs", "rs.", "rp", "r$", "us$", "a$", "c$", "hk$"),
}

#: Marks of a missing cell in any column, in lower case.
MISSING = {"", "na", "n/a", "n.a.", "<na>", "#n/a", "#nv", "nan", "nat", "null", "?", "\\n"}
#: Further marks in a column of numbers. Among words they could be a category.
NO_NUMBER = MISSING | {
    *("-", "--", "---", "–", "—", ".", "..", "...", "*", "??", "n.a", "nd", "n.d.", "k.a."),
    *("none", "nil", "missing", "unknown", "not available", "no data"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"),
}
_NINES = (99.99, 999.0, 999.9, 999.99, 9999.0, 99999.0, 999999.0, 9999999.0)
#: Numbers that stand for "no value" by custom.
CODES = (-99.0, -99.9, *(-code for code in _NINES), *_NINES)


def parse_number(cell: str, decimal: str) -> float | None:
    """The finite value of a cell, given the decimal mark, or None."""
    cell = _CURRENCY.sub(r"\1\2", cell.translate(_TIDY))
    if cell.startswith("(") and cell.endswith(")"):  # An accountant's negative number.
        cell = f"-{cell[1:-1]}"
    if not _PATTERNS[decimal].fullmatch(cell):
        return _WORDS.get(cell.lower())
    digits = re.sub(r"[ '%,]" if decimal == "." else r"[ '%.]", "", cell).replace(",", ".")
    value = float(digits) / (100 if cell.endswith("%") else 1)
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(parse_number(cell, decimal) is not None for decimal in ".,")


def is_date(cell: str) -> bool:
    """Whether the cell looks like a date or a time of day."""
    return len(cell) < 60 and bool(_DATE.fullmatch(cell))


def is_packed_date(values: np.ndarray) -> np.ndarray:
    """A mask of the whole numbers that look like dates, such as 20220131 or 202201."""
    months = np.where(values > 1e7, values // 100, values)
    days = np.where(values > 1e7, values % 100, 1)
    return (abs(months // 100 - 2000) < 100) & (abs(months % 100 - 6.5) < 6) & (abs(days - 16) < 16)


def codes_outside(low: float, high: float, codes: Sequence[float] = CODES) -> list[float]:
    """The codes that cannot be values of a column with this range."""
    reach = 3 * (float(high) - float(low)) if high > low else math.inf
    return [c for c in codes if not low - reach <= c <= high + reach or c < 0 <= low < high]


def missing_codes(values: np.ndarray) -> list[float]:
    """The numbers that mean "missing" in this column: customary codes, and a whole number at an
    end of its range that recurs, if they lie far from its other values."""
    values, codes = values[~np.isnan(values)], list(CODES)
    for end in {float(values.min()), float(values.max())} - set(CODES) if len(values) else ():
        recurs = abs(end) >= 9 and end % 1 == 0 and (values == end).sum() > 2
        if recurs and len(np.unique(values[:10_000])) > 10:
            codes.append(end)
    # One end may be a code and the other a mere limit, which then belongs to the range.
    for _ in range(2):
        rest = values[~np.isin(values, codes)]
        low, high = (rest.min(), rest.max()) if len(rest) else (0, 0)
        codes = codes_outside(low, high, codes)
    return codes


class OpenMark(ValueError):
    """The decimal mark is ambiguous. The argument is a cell, such as 1,234, that shows it."""


def decimal_mark(columns: Iterable[Sequence[str]], delimiter: str) -> str | None:
    """The decimal mark of the first cell that can be read in only one way.

    Returns None if no cell settles it, and raises `OpenMark` if the choice would change a value.
    """
    commas = points = ""
    for cells in columns:
        dotted = ""
        for cell in cells:
            if "," in cell or "." in cell:
                point, comma = (parse_number(cell, decimal) is not None for decimal in ".,")
                if point != comma and not is_date(cell):
                    return "." if point else ","
                commas = commas or (cell if comma and "," in cell else "")
                dotted = dotted or (cell if comma and "." in cell else "")
        # Semicolons come with decimal commas. So does 850 beside 1.234.
        if dotted and (delimiter == ";" or any(len(c) == 3 and c.isdigit() for c in cells)):
            points = points or dotted
    if commas and delimiter == ";":
        return ","
    if commas or points:
        raise OpenMark(commas or points)
    return None
