"""Returns of assets, from a table of returns or of prices."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from torch_l0pen.recipes.data.columns import Column, counts_rows
from torch_l0pen.recipes.data.formats import read_table
from torch_l0pen.recipes.data.layout import STACKED
from torch_l0pen.recipes.data.matching import Needs, Source
from torch_l0pen.recipes.data.numbers import CODES, is_date, missing_codes
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.tables import Dialect, Table, usable_columns
from torch_l0pen.recipes.data.text import key, listing, note

Values = Literal["prices", "returns"]

MAX_ASSETS = 20_000
_DATE_NAMES = re.compile(
    r"dates?|datum|date ?time|timestamp|time|day|week|month|quarter|year|period"
)
_PACKED_DATE = re.compile(r"(19|20)\d\d(\d\d){0,2}")
#: This many returns of exactly 0 at the start or end of a history are taken for missing values,
#: since no traded asset has so many.
_STALE = 20


def read_returns(
    path: Path,
    dialect: Dialect,
    ignore: Sequence[str] = (),
    assets: Sequence[str] | Needs | None = None,
    values: Values | None = None,
) -> Samples:
    """Read returns, with a row for each period and a column for each asset. A missing one is NaN.

    For a fit the oldest row comes first. Given a model's `assets`, rows keep their order, and
    gaps are filled.
    """
    needs = Needs([Column(a) for a in assets]) if isinstance(assets, Sequence) else assets
    if needs and needs.source:
        dialect = replace(dialect, missing=[*dialect.missing, *needs.source.missing])
    table = _closes(read_table(path, dialect, needs.names if needs else ignore))
    columns = needs.positions(table) if needs else usable_columns(table, ignore)
    others = set(range(len(table.names))) - set(columns if needs else ())
    dates = [column for column in sorted(others) if _holds_dates(table, column)]
    columns = columns if needs else _assets(table, [c for c in columns if c not in dates], dates)
    if not 0 < len(columns) <= MAX_ASSETS:
        raise ValueError(f"{path} has {len(columns)} assets; the limits are 1 and {MAX_ASSETS}")
    X = _without_codes(table, np.stack([table.numbers(column) for column in columns], 1))
    kind, step = values or _kind(X, path), _direction(table, dates)
    if kind == "prices":
        if not step:
            raise ValueError(f"{path}: its dates are out of order, so its prices give no returns")
        X = _of_prices(X[::step], path)[::step]
    elif kind == "factors":
        note(f"{path}: took the values for 1 + the return; --values overrules that")
        X = X - 1
    elif values is None:
        _refuse_strangers(table, columns, X)
    names = list(needs.names) if needs else [table.names[column] for column in columns]
    if needs is None:
        if step < 0:
            note(f"{path}: the newest row comes first, so it is read from the end")
        X, names = _mostly_known(X[:: step or 1], names, path)
    if gaps := int(np.isnan(X).sum()):
        fit = "a fit infers them from the other assets, and a score takes the asset's mean"
        note(f"{path}: {gaps} returns are missing; {fit}")
    left_out = sorted(set(table.names) - set(names))
    origin = Source(table.names, table.headed, left_out, list(dialect.missing))
    found = Samples(str(path), X, names, None, columns=[Column(n) for n in names], origin=origin)
    return found.filled(needs.columns) if needs else found


def _closes(table: Table) -> Table:
    """Of several quotes for each ticker, as yfinance saves them, only the close stays."""
    parts = [re.split(f"{STACKED}|', '", name.strip("(')")) for name in table.names]
    pairs = {column: pair for column, pair in enumerate(parts) if len(pair) == 2 and all(pair)}
    for quote, side in itertools.product(("Adj Close", "Close"), (0, 1)):
        if tickers := {c: pair[1 - side] for c, pair in pairs.items() if pair[side] == quote}:
            note(f"{table.path}: took each ticker's {quote}")
            kept = {c: part[0] for c, part in enumerate(parts) if c not in pairs} | tickers
            return replace(
                table, names=list(kept.values()), columns=[table.columns[c] for c in kept]
            )
    return table


def _holds_dates(table: Table, column: int) -> bool:
    """Whether the column holds dates or other labels of a period.

    Its name alone never decides, since an asset may be called DAY.
    """
    named = bool(_DATE_NAMES.fullmatch(key(table.names[column])))
    numeric = table.is_numeric(column)
    if table.is_parsed(column) and (table.numbers(column) % 1 > 0).any():
        steps = np.diff(table.numbers(column))  # Years with a fraction come at even steps.
        return named and len(steps) > 2 and np.ptp(steps) < 0.2 * abs(steps[0])
    cells = table.cells(column)
    dated = np.array([is_date(t) or bool(_PACKED_DATE.fullmatch(t)) for t in cells.texts])
    mostly = 2 * (dated := dated[cells.codes]).sum() > len(dated)
    if numeric and (not mostly or dated.all()):
        steps = np.diff(values := table.numbers(column))
        steady = len(steps) > 8 and abs(np.sign(steps).sum()) == len(steps)
        in_order = (steps >= 0).all() or (steps <= 0).all()
        return not (values % 1).any() and bool(named or steady or mostly and in_order)
    if mostly and not dated.all():  # Such as a row of totals, which is no return.
        text = cells.texts[cells.codes[row := int(dated.argmin())]]
        raise ValueError(f"{table.place(row, column)}: '{text[:50]}' is not a date")
    return bool(mostly)


def _assets(table: Table, columns: list[int], dates: list[int]) -> list[int]:
    path, names = table.path, table.names
    if {"open", "high", "low"} <= {key(names[column]) for column in columns}:
        raise ValueError(f"{path} holds Open, High and Low quotes; give one column for each asset")
    worded = [column for column in columns if not table.is_numeric(column)]
    if worded and dates and 2 * len(table.cells(dates[0]).texts) <= table.rows:
        raise ValueError(
            f"{path} seems to have a row for each date and '{names[worded[0]]}'; give one row for "
            "each date, and one column for each asset"
        )
    numbered = [
        c for c in columns if c not in worded and counts_rows(names[c], table.numbers(c), not c)
    ]
    reasons = {"dates or row numbers": [c for c in dates + numbered if names[c]], "text": worded}
    for reason, found in reasons.items():
        if found:
            note(f"{path}: left out {listing([names[column] for column in found])}: {reason}")
    return [column for column in columns if column not in worded and column not in numbered]


def _without_codes(table: Table, X: np.ndarray) -> np.ndarray:
    """X with NaN in place of the codes for missing values, such as −99.

    A negative code always counts, since no return is that low. A positive one must lie far from its
    column's other values.
    """
    coded = np.isin(X, () if table.missing else CODES)
    for column in np.flatnonzero(coded.any(0)):
        coded[:, column] &= (X[:, column] < 0) | np.isin(X[:, column], missing_codes(X[:, column]))
    if coded.any():
        found = " and ".join(f"{code:g}" for code in np.unique(X[coded]))
        note(f"{table.path}: took {found} for a missing value")
    return np.where(coded, np.nan, X)


def _kind(X: np.ndarray, path: Path) -> str:
    """Guess whether X holds "returns", "prices" or "factors", which are 1 + the return.

    Prices are positive, and each is near the one before. Factors scatter around 1.
    """
    if not (X > 0).any() or (X < 0).sum() > 0.02 * (X > 0).sum():
        return "returns"
    logs = np.ma.log(np.ma.masked_invalid(X))
    level, jumps = np.exp(np.ma.median(logs, 0)), np.ma.filled(np.diff(logs, axis=0).var(0), 0)
    persistent = len(X) > 20 and np.median(jumps / np.ma.filled(logs.var(0) + 1e-300, 1)) < 1
    if not persistent and level.max() < 1.25:
        if len(X) > 20 and level.min() > 0.8:
            return "factors"
        if level.max() < 0.5:
            return "returns"
    elif np.median(jumps) < 0.1:
        return "prices"
    raise ValueError(
        f"{path} could hold prices or returns; pass --values prices or --values returns"
    )


def _of_prices(prices: np.ndarray, path: Path) -> np.ndarray:
    """Returns from prices: each price over the last known one before it, less 1."""
    note(f"{path}: took the values for prices, which give one return less; --values overrules that")
    if (prices <= 0).any():
        note(f"{path}: took {(prices <= 0).sum()} prices of 0 or less for missing")
    prices = np.where(prices > 0, prices, np.nan)
    latest = np.maximum.accumulate(np.isfinite(prices) * np.arange(len(prices))[:, None])
    return prices[1:] / np.take_along_axis(prices, latest[:-1], 0) - 1


def _refuse_strangers(table: Table, columns: list[int], X: np.ndarray) -> None:
    """Refuse a column of prices among the returns, or a number far beyond the rest."""
    sizes = np.ma.masked_invalid(np.abs(X))
    usual = float(np.ma.median(sizes[X < 0])) if (X < 0).sum() > 5 else np.inf
    levels = ~(X <= 0).any(0) & np.ma.filled(np.ma.median(sizes, 0) > max(0.5, 10 * usual), False)
    if levels.any():
        names = listing([table.names[columns[i]] for i in np.flatnonzero(levels)])
        raise ValueError(f"{table.path}: {names} cannot be returns like the others; see --ignore")
    if (far := np.ma.filled(sizes > max(5, 500 * usual), False)).any():
        row, column = np.argwhere(far)[0].tolist()
        raise ValueError(
            f"{table.place(row, columns[column])}: {X[row, column]:g} is far beyond the other "
            "returns; name it with --missing, or pass --values returns if it is one"
        )


def _direction(table: Table, dates: list[int]) -> int:
    """1 if time runs down the table or is not given, −1 if it runs up, and 0 if neither."""
    for column in dates:
        top = np.nanmax(times := table.times(column), initial=-np.inf)
        counts = table.is_numeric(column) and (top < 1900 or top == table.rows - 1)
        if top > -np.inf and not counts:  # Row numbers, or months alone, tell nothing.
            return next((step for step in (1, -1) if (step * np.diff(times) >= 0).all()), 0)
    return 1


def _mostly_known(X: np.ndarray, names: list[str], path: Path) -> tuple[np.ndarray, list[str]]:
    still = ~(np.abs(X) > 0)
    for ends in (still.cumprod(0), still[::-1].cumprod(0)[::-1]):
        stale = (ends * (X == 0)).sum(0) >= _STALE
        if (stale := stale & ~still.all(0)).any():
            where = listing([names[column] for column in np.flatnonzero(stale)])
            note(f"{path}: took the unchanged prices at an end of {where} for missing")
            X = np.where(ends * stale, np.nan, X)
    if (empty := np.isnan(X).all(1)).any():
        note(f"{path}: left out {empty.sum()} rows with no return")
    kept = 2 * np.isnan(X := X[~empty]).sum(0) <= len(X)
    if not (len(X) and kept.any()):
        raise ValueError(f"{path} has no asset with returns in half of its rows")
    if thin := [name for name, stays in zip(names, kept, strict=True) if not stays]:
        note(f"{path}: left out {listing(thin)}: more than half of the returns are missing")
    return X[:, kept], [name for name, stays in zip(names, kept, strict=True) if stays]
