"""Portfolio data: a table of returns, Frangioni and Gentile's instances, or OR-Library's."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_l0pen.recipes.data.samples import Dialect, Samples
from torch_l0pen.recipes.data.tables import Table, is_date, key, parse_table, usable_columns
from torch_l0pen.recipes.data.text import note, read_text

#: The covariance matrix is dense.
MAX_ASSETS = 20_000
_DATE_NAMES = {
    "date",
    "dates",
    "datum",
    "datetime",
    "timestamp",
    "day",
    "week",
    "month",
    "year",
    "time",
    "period",
}


@dataclass
class Market:
    """One instance. The last three fields are set where the data sets them."""

    name: str
    assets: list[str]
    Q: np.ndarray
    mu: np.ndarray
    min_return: float | None = None
    upper: np.ndarray | None = None
    rho: float | None = None

    @classmethod
    def of(cls, returns: Samples) -> Market:
        if len(returns.X) < 2:
            raise ValueError(f"{returns.source}: a covariance needs at least two rows of returns")
        covariance = np.atleast_2d(np.cov(returns.X, rowvar=False))
        return cls(Path(returns.source).name, returns.features, covariance, returns.X.mean(0))


def read_returns(
    path: Path, dialect: Dialect, ignore: Sequence[str] = (), assets: Sequence[str] | None = None
) -> Samples:
    """One row for each period and one column for each asset, besides any dates."""
    table = parse_table(read_text(path, dialect.encoding), path, dialect.decimal)
    if assets is not None:
        columns = [table.index(name) for name in assets]
    else:
        columns = [c for c in usable_columns(table, ignore) if not _holds_dates(table, c)]
    if not 0 < len(columns) <= MAX_ASSETS:
        raise ValueError(f"{path} has {len(columns)} assets; the limits are 1 and {MAX_ASSETS}")
    values = table.numbers(columns)
    if values.min() > 0 and np.median(values) > 1:
        note(f"{path}: every value is positive and most exceed 1; are they prices, not returns?")
    return Samples(str(path), values, [table.names[column] for column in columns], None)


def _holds_dates(table: Table, column: int) -> bool:
    cells = table.columns[column]
    dated = [is_date(cell) or bool(re.fullmatch(r"(19|20)\d\d(\d\d){0,2}", cell)) for cell in cells]
    mostly = 2 * sum(dated) > len(dated)
    if mostly and not all(dated):  # Such as a row of totals, which is no return.
        row = dated.index(False)
        raise ValueError(f"{table.place(row, column)}: '{cells[row][:50]}' is not a date")
    found = mostly or key(table.names[column]) in _DATE_NAMES
    if found:
        note(f"{table.path}: left out the dates in column '{table.names[column]}'")
    return found


def read_instance(path: Path) -> Market | None:
    """A benchmark instance, by any of its files or their common stem; None for another file."""
    if path.suffix in ("", ".mat", ".txt", ".bds", ".rho") and path.with_suffix(".bds").exists():
        return _read_pard(path)
    if re.match(r"\s*\d+ *\n *[-+.\deE]+ +[-+.\deE]+ *\n", read_text(path, "latin-1")):
        return _read_orlib(path)
    return None


def _values(path: Path) -> np.ndarray:
    values = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            values.append(np.array(line.partition("//")[0].split(), dtype=float))
        except ValueError as error:
            raise ValueError(f"{path}, row {number}: {error}") from None
    return np.concatenate(values)


def _read_pard(path: Path) -> Market:
    matrix, means, bounds, floor = (
        _values(path.with_suffix(suffix)) for suffix in (".mat", ".txt", ".bds", ".rho")
    )
    n = len(bounds) // 2
    if (len(matrix), len(means), len(bounds)) != (1 + n * n, 1 + 2 * n, 2 * n) or not len(floor):
        raise ValueError(f"the files of {path.with_suffix('')} disagree on the number of assets")
    Q = matrix[1:].reshape(n, n)
    return Market(path.stem, _numbered(n), Q, means[1::2], floor[0], bounds[1::2], rho=1.0)


def _read_orlib(path: Path) -> Market:
    values = _values(path)
    n = int(values[0])
    if len(values) != 1 + 2 * n + 3 * n * (n + 1) // 2:
        raise ValueError(
            f"{path} does not hold a mean, a deviation and correlations for {n} assets"
        )
    mu, deviation = values[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, value = values[1 + 2 * n :].reshape(-1, 3).T
    if not np.isin([i, j], np.arange(1, n + 1)).all():
        raise ValueError(f"{path} names an asset outside 1 to {n}")
    first, second, correlation = i.astype(int) - 1, j.astype(int) - 1, np.zeros((n, n))
    correlation[first, second] = correlation[second, first] = value
    return Market(path.stem, _numbered(n), correlation * np.outer(deviation, deviation), mu)


def _numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]
