"""Portfolio instances: from a table of returns, Frangioni and Gentile's files, or OR-Library's."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_l0pen.problems._gaps import completed
from torch_l0pen.recipes.data.formats import open_file
from torch_l0pen.recipes.data.returns import read_returns
from torch_l0pen.recipes.data.samples import Dialect, Samples
from torch_l0pen.recipes.data.text import read_text
from torch_l0pen.utils.moved import forwarding

__all__ = ["Market", "read_instance", "read_returns"]


@dataclass
class Market:
    """A portfolio instance, with either the covariance Q or `returns`.

    `min_return`, `upper` and `rho` are None unless the data gives them.
    """

    name: str
    assets: list[str]
    Q: np.ndarray | None
    mu: np.ndarray
    min_return: float | None = None
    upper: np.ndarray | None = None
    rho: float | None = None
    returns: np.ndarray | None = None

    @classmethod
    def of(cls, returns: Samples) -> Market:
        counts = np.isfinite(returns.X).sum(0)
        if counts.min() < 2:
            raise ValueError(
                f"{returns.source}: a covariance needs at least two rows of returns, and "
                f"'{returns.features[counts.argmin()]}' has {counts.min()}"
            )
        whole = completed(returns.X)
        return cls(Path(returns.source).name, returns.features, None, whole.mean(0), returns=whole)

    def variance(self, x: np.ndarray) -> float:
        return float(x @ self.Q @ x if self.returns is None else (self.returns @ x).var(ddof=1))

    def variances(self) -> np.ndarray:
        return np.diag(np.asarray(self.Q)) if self.returns is None else self.returns.var(0, ddof=1)


def read_instance(path: Path) -> Market | None:
    """A benchmark instance, by any of its files or their common stem; None for another file."""
    if path.suffix in ("", ".mat", ".txt", ".bds", ".rho") and path.with_suffix(".bds").exists():
        return _read_pard(path)
    file = open_file(path, Dialect("latin-1"))
    if file and re.match(r"\s*\d+ *\n *[-+.\deE]+ +[-+.\deE]+ *\n", file.head):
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


__getattr__ = forwarding(__name__)
