"""python -m benchmarks --data DIR [--quick] [SUITE ...]"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from benchmarks import (
    compression,
    confidence,
    exports,
    language,
    memory,
    networks,
    reading,
    reads,
    real_tasks,
    shapes,
    solvers,
    sparse_rows,
    speed,
    step,
    stock,
    subsets,
    units,
)
from benchmarks.harness import Bench

SUITES = {
    suite.__name__: suite
    for suite in (
        *(compression.embedder, compression.classifier, compression.resnet, compression.smollm),
        *(confidence.confidence, real_tasks.real_tasks),
        *(speed.speed, stock.stock, shapes.shapes, memory.memory),
        *(units.units, language.language),
        *(networks.cifar, networks.banking, networks.transformer),
        *(networks.mnist, networks.extremes),
        *(subsets.logistic, subsets.regression, subsets.paths, subsets.portfolios),
        sparse_rows.sparse_rows,
        *(solvers.svm, solvers.dictionary, solvers.constrained, reads.reads, reading.reading),
        *(step.step, step.scaling, exports.exports),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Print Markdown tables.")
    parser.add_argument("suites", nargs="*", help=f"by default all: {', '.join(SUITES)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("L0PEN_DATA", "data"))
    parser.add_argument("--out", type=Path, help="results found here are not measured again")
    parser.add_argument("--quick", action="store_true", help="one seed, fewer cases, no tuning")
    parser.add_argument("--workers", type=int, default=2, help="for the runs that are not timed")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(unknown)}")
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder; docs/benchmarks.md lists the data")
    out = arguments.out or Path("runs", "bench-quick" if arguments.quick else "bench")
    out.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.data.resolve(), out.resolve(), arguments.quick, arguments.workers)
    for name in arguments.suites or SUITES:
        tables = "\n".join(SUITES[name](bench))
        (out / f"{name}.md").write_text(tables, encoding="utf-8")
        print(tables, flush=True)


if __name__ == "__main__":
    main()
