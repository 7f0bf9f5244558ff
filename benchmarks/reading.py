"""Reading a million rows into features, against Arrow's and pandas' own parsing."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas
from pyarrow import csv

from benchmarks.harness import Bench, markdown
from benchmarks.step import time_and_memory
from torch_l0pen.recipes.data.samples import Dialect, read_samples

_READERS = {
    "l0pen": lambda path: read_samples(path, Dialect(), "label"),
    "pyarrow": lambda path: csv.read_csv(path, csv.ReadOptions(use_threads=False)),
    "pandas": pandas.read_csv,
}


def _write(path: Path, rows: int, mixed: bool) -> None:
    random = np.random.default_rng(0)
    frame = pandas.DataFrame(random.normal(size=(rows, 20)).round(5)).add_prefix("x")
    if mixed:
        frame = frame.mask(random.random(frame.shape) < 0.01)
        frame["colour"] = random.choice(["red", "green", "blue"], rows)
    frame.assign(label=random.choice(["yes", "no"], rows)).to_csv(path, index=False)


def read_once(bench: Bench, name: str, reader: str) -> str:
    seconds, extra, _ = time_and_memory(lambda: _READERS[reader](bench.out / name))
    return f"{seconds:.2f} s, {extra} MB"


def reading(bench: Bench) -> Iterator[str]:
    rows = []
    for name, mixed in (("numbers.csv", False), ("mixed.csv", True)):
        _write(bench.out / name, 100_000 if bench.quick else 1_000_000, mixed)
        jobs = [dict(name=name, reader=reader) for reader in _READERS]
        rows.append([name, *bench.run(read_once, jobs, timed=True, fresh=True)])
    yield markdown("Reading a table: time and peak memory", ["File", *_READERS], rows)
