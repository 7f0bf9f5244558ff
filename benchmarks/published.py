"""The shipped configs that aim at published figures, run as `l0pen train` runs them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Bench, markdown, spread
from torch_l0pen.recipes.cli import build

CONFIGS = ("lenet300-100x", "lenet300-units", "lenet5")


def run_folder(bench: Bench, config: str, seed: int) -> Path:
    return bench.out / f"{config}-{seed}"


def train_config(bench: Bench, config: str, seed: int) -> dict[str, Any]:
    flags = {
        "config": config,
        "seed": seed,
        "data": bench.data,
        "out": run_folder(bench, config, seed),
    }
    flags |= {"epochs": 2} if bench.quick else {}
    line = [f"--{name}={value}" for name, value in flags.items()]
    metrics = build("train", [*line, "--overwrite", "--json", "--no-progress"]).execute()
    return {name: metrics[name] for name in ("test_accuracy", "nonzeros", "weights")}


def published(bench: Bench) -> Iterator[str]:
    if bench.quick:
        return
    jobs = [dict(config=c, seed=seed) for c in CONFIGS for seed in range(3)]
    results = list(zip(jobs, bench.run(train_config, jobs), strict=True))
    rows = []
    for config in CONFIGS:
        own = [result for job, result in results if job["config"] == config]
        errors = [100 * (1 - result["test_accuracy"]) for result in own]
        rows.append([f"`{config}`", own[0]["nonzeros"], spread(errors, 2)])
    yield markdown("Shipped configs", ["Config", "Weights", "Test error (%)"], rows)
