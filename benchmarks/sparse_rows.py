"""Generated rows in the shape of kddb, the paper's largest data set. They are not kddb.

`python -m benchmarks.sparse_rows ROWS FILE` writes them as LIBSVM text, and a tenth as many to
FILE.t.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.svm import LinearSVC

from benchmarks.harness import Bench, markdown, timed
from torch_l0pen import problems

#: A row has one entry in each of these fields, which take this many thousandths of the columns.
_FIELDS = (550, 250, 120, 50, 20, 6, 2, 1, 1)
_ROWS_PER_COLUMN, _LEAST_LEVELS, _RARE_SHARE = 17, 20, 0.14


class Rows(NamedTuple):
    X: Any
    y: np.ndarray


def generate(count: int, seed: int = 0) -> tuple[Rows, Rows]:
    """That many training rows of length 1, and a tenth as many test rows.

    A field's first levels are common and most are rare. Each level adds a normal effect to a
    row's score, logistic noise follows, and the lowest scores make the rarer class.
    """
    random, total, width = np.random.default_rng(seed), count + count // 10, 0
    columns = np.empty((total, len(_FIELDS)), np.int32)
    for field, thousandths in enumerate(_FIELDS):
        levels = max(_LEAST_LEVELS, count * thousandths // (1000 * _ROWS_PER_COLUMN))
        columns[:, field] = width + levels * random.random(total) ** 3
        width += levels
    effects = random.normal(0, 2, width)
    scores = sum(effects[field] for field in columns.T) + random.logistic(size=total)
    y = np.where(scores > np.quantile(scores, _RARE_SHARE), 1.0, -1.0)

    def part(rows: slice) -> Rows:
        index = columns[rows].ravel()
        starts = np.arange(0, len(index) + 1, len(_FIELDS), dtype=np.int32)
        values = np.full(len(index), len(_FIELDS) ** -0.5)
        return Rows(csr_matrix((values, index, starts), (len(starts) - 1, width)), y[rows])

    return part(slice(count)), part(slice(count, None))


def write(rows: Rows, path: Path) -> None:
    """As LIBSVM text, with six digits to a value."""
    line = "%d" + f" %d:{rows.X.data[0]:.6f}" * len(_FIELDS) + "\n"
    columns = rows.X.indices.reshape(len(rows.y), -1)
    with path.open("w") as file:
        for start in range(0, len(rows.y), step := 100_000):
            piece = slice(start, start + step)
            table = np.column_stack([rows.y[piece].astype(int), columns[piece] + 1])
            file.write(line * len(table) % tuple(table.ravel().tolist()))


def fit_rows(bench: Bench, count: int, method: str) -> list[str]:
    """The time, ½‖c‖² + the violations, and the test accuracy."""
    (X, y), test = generate(count)
    if method == "LIBLINEAR":
        fit, seconds = timed(lambda: LinearSVC(loss="hinge", tol=0.1, random_state=0).fit(X, y), 3)
        c, b = fit.coef_[0], fit.intercept_[0]
    else:
        validation = 0.1 if method == "validation=0.1" else None
        result, seconds = timed(lambda: problems.svm(X, y, validation=validation), 3)
        c, b = result.x.numpy(), float(result.intercept)
    value = c @ c / 2 + (1 - y * (X @ c + b) > 0.01).sum()
    return [
        f"{seconds:.2g} s",
        f"{value:,.0f}",
        f"{(np.sign(test.X @ c + b) == test.y).mean():.2%}",
    ]


def sparse_rows(bench: Bench) -> Iterator[str]:
    jobs = [
        dict(count=count, method=method)
        for count in ((100_000,) if bench.quick else (100_000, 1_000_000))
        for method in ("torch_l0pen", "validation=0.1", "LIBLINEAR")
    ]
    found = bench.run(fit_rows, jobs, timed=True)
    rows = [[*job.values(), *row] for job, row in zip(jobs, found, strict=True)]
    header = "Rows", "Method", "Time", "Objective × m", "Test accuracy"
    yield markdown("The SVM on generated rows", header, rows)


if __name__ == "__main__":
    for generated, ending in zip(generate(int(sys.argv[1])), ("", ".t"), strict=True):
        write(generated, Path(sys.argv[2] + ending))
