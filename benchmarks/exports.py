"""What the zeros gain at inference: a shrunk network, compressed rows, and a smaller file."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from benchmarks.harness import Bench, markdown, spread, timed
from torch_l0pen import load_sparse, save_sparse, shrink
from torch_l0pen.export.inference import speedup
from torch_l0pen.recipes.cli import build
from torch_l0pen.recipes.data.images import standardised_mnist
from torch_l0pen.recipes.networks.classifier import accuracy
from torch_l0pen.recipes.networks.models import lenet5

BATCHES = (1, 32, 256)
LENETS = ("lenet5-dense", "lenet5-units")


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


def time_lenets(bench: Bench, seeds: int) -> list[list[str]]:
    test, rows = standardised_mnist(bench.data, train=False), []
    dense: list[float] = []
    for config in LENETS:
        scores = []
        for seed in range(seeds):
            model: nn.Module = lenet5().eval()
            model.load_state_dict(
                load_sparse(run_folder(bench, config, seed) / "model.safetensors")
            )
            model = model if config == "lenet5-dense" else shrink(model, test[0][:2])
            scores.append(100 * accuracy(model, test))
        with torch.no_grad():
            times = [timed(partial(model, test[0][:size]), 100)[1] for size in BATCHES]
        size = sum(parameter.numel() for parameter in model.parameters())
        dense = dense or times
        cells = [f"{1e3 * t:.3g} ms ({d / t:.1f}x)" for t, d in zip(times, dense, strict=True)]
        rows.append([f"`{config}`", spread(scores, 2), str(size), *cells])
    return rows


def time_layer(bench: Bench) -> list[list[str]]:
    rows = []
    for sparsity in (0.5, 0.8, 0.9, 0.95, 0.99, 0.999):
        layer = nn.Linear(2048, 2048)
        layer.weight.data[torch.rand(2048, 2048) < sparsity] = 0
        gains = [
            statistics.median(speedup(layer, torch.randn(size, 2048)) for _ in range(3))
            for size in BATCHES
        ]
        save_sparse({"weight": layer.weight}, path := bench.out / "layer.safetensors")
        gains.append(layer.weight.nbytes / path.stat().st_size)
        rows.append([f"{sparsity:.1%}", *(f"{gain:.1f}x" for gain in gains)])
    return rows


def exports(bench: Bench) -> Iterator[str]:
    seeds, batches = 1 if bench.quick else 3, [f"Batch {size}" for size in BATCHES]
    bench.run(train_config, [dict(config=c, seed=seed) for c in LENETS for seed in range(seeds)])
    [rows] = bench.run(time_lenets, [dict(seeds=seeds)], timed=True)
    yield markdown(
        "LeNet-5 after `shrink`", ["Config", "Test accuracy", "Parameters", *batches], rows
    )
    [rows] = bench.run(time_layer, [{}], timed=True)
    title = "A 2048 × 2048 layer: speed-up of `SparseLinear`, and gain of `save_sparse`"
    yield markdown(title, ["Sparsity", *batches, "File"], rows)
