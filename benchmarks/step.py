"""What the wrapper's step costs, and how it and the solvers grow with the problem."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import nn, optim

from benchmarks import networks
from benchmarks.harness import Bench, markdown, timed
from torch_l0pen import L0Optimizer, problems
from torch_l0pen.recipes.paper.basis_pursuit import BasisPursuit
from torch_l0pen.utils import compiled

LAYOUTS = {
    "24 tensors of 1024 × 1024": (24, (1024, 1024)),
    "500 tensors of 32 × 64": (500, (32, 64)),
}
SETTINGS: dict[str, dict[str, Any]] = {
    "`sparsity=`": {"sparsity": 0.9},
    "`rho=`": {"rho": 1e-8},
    "`sparsity=`, with the paper's step": {"sparsity": 0.9, "penalty": "quadratic"},
    "`sparsity=`, in a run of 1,000 steps": {"sparsity": 0.9, "total_steps": 1000},
    "fixed support": {"sparsity": 0.9},
    "`sparsity=`, `compile=True`": {"sparsity": 0.9, "compile": True},
    "`rho=`, `compile=True`": {"rho": 1e-8, "compile": True},
}


def _weights(count: int, shape: tuple[int, int]) -> list[nn.Parameter]:
    weights = [nn.Parameter(torch.empty(shape).normal_(std=0.02)) for _ in range(count)]
    for weight in weights:
        weight.grad = torch.empty(shape).normal_(std=1e-3)
    return weights


def _wrapper(weights: list[nn.Parameter], **arguments: Any) -> L0Optimizer:
    """A wrapper whose inner AdamW has its state, and then does nothing."""
    inner = optim.AdamW(weights, fused=True)
    inner.step()
    inner.step = lambda: None  # type: ignore[method-assign, misc, assignment]
    return L0Optimizer(inner, **{"total_steps": 10_000, **arguments})


def _without_numba(action: Callable[[], Any]) -> None:
    with mock.patch.object(compiled, "is_available", lambda: False):
        action()


def time_steps(bench: Bench, layout: str) -> dict[str, float]:
    """Milliseconds: the mean over 16 calls, or over 128 to take in one exact threshold; the best
    of three. The contenders take turns, so that a change in the machine's speed hits them all."""
    weights = partial(_weights, *LAYOUTS[layout])
    wrappers = {name: _wrapper(weights(), **arguments) for name, arguments in SETTINGS.items()}
    wrappers["fixed support"].finalize()
    targets, sources = ([weight.data for weight in weights()] for _ in range(2))
    actions: dict[str, Callable[[], Any]] = {
        "fused AdamW": optim.AdamW(weights(), fused=True).step,
        "copy": partial(torch._foreach_copy_, targets, sources),
        **{name: wrapper.step for name, wrapper in wrappers.items()},
        **{
            f"{name}, without Numba": partial(_without_numba, wrappers[name].step)
            for name in ("`sparsity=`", "`rho=`")
        },
    }
    best = dict.fromkeys(actions, math.inf)
    for name, action in [*actions.items()] * 3:
        calls = 128 if "sparsity" in name else 16
        seconds = sum(timed(action)[1] for _ in range(calls))
        best[name] = min(best[name], 1000 / calls * seconds)
    for wrapper in wrappers.values():
        wrapper.hold_support()
    return best


#: The runs that are timed, and for each the peers with their settings.
RUNS: dict[str, tuple[networks.Case, dict[str, float]]] = {
    "MNIST": (networks.Case("mlp", "AdamW", 0.995, 3510), {"Feather": 0.5, "magnitude": 0.6}),
    "CIFAR-10": (networks.CIFAR, {"Feather": 1.0}),
    "Banking77": (networks.BANKING, {"Feather": 1.0}),
}
#: Of the slow runs, only so many steps are timed. All are on the ramp, where a step costs most.
TIMED_STEPS = {"MNIST": 3510, "CIFAR-10": 128, "Banking77": 48}


def time_runs(bench: Bench, task: str) -> dict[str, float]:
    """Seconds of training. The runs take turns, in sixteen rounds."""
    case, peers = RUNS[task]
    settings = {"dense": None, "torch_l0pen": None, **peers}
    runs = {m: networks.training(bench, case, m, s, 0, False) for m, s in settings.items()}
    for run in runs.values():
        list(itertools.islice(run, 2))  # Imports, the data and the first step are not timed.
    seconds, turn = dict.fromkeys(runs, 0.0), math.ceil(TIMED_STEPS[task] / 16)
    for method, run in [*runs.items()] * 16:
        seconds[method] += timed(partial(list, itertools.islice(run, turn)))[1]
    return seconds


def step(bench: Bench) -> Iterator[str]:
    def cell(times: dict[str, float], name: str) -> str:
        ratios = (times[name] / times[other] for other in ("fused AdamW", "copy"))
        return " / ".join(f"{ratio:.2f}" for ratio in ratios)

    results = bench.run(time_steps, [dict(layout=name) for name in LAYOUTS], timed=True)
    rows = [[name, *(cell(times, name) for times in results)] for name in results[0]]
    yield markdown("One step, over that of fused AdamW / over a copy", ["", *LAYOUTS], rows)
    methods = ["torch_l0pen", "Feather", "magnitude"]
    timings = bench.run(time_runs, [dict(task=task) for task in RUNS], timed=True)
    rows = [
        [
            task,
            *(
                f"{task_times[m] / task_times['dense']:.2f}" if m in task_times else ""
                for m in methods
            ),
        ]
        for task, task_times in zip(RUNS, timings, strict=True)
    ]
    yield markdown("Training time over that of dense training", ["", *methods], rows)


def _sparse_samples(size: int) -> tuple[csr_array, np.ndarray]:
    """As many rows as columns, ten entries a row, and 5% of the labels flipped."""
    random = np.random.default_rng(0)
    entries = random.normal(size=10 * size), random.integers(size, size=10 * size)
    X = csr_array((*entries, 10 * np.arange(size + 1)), shape=(size, size))
    return X, np.sign(X @ random.normal(size=size)) * np.where(random.random(size) < 0.05, -1, 1)


def _workload(name: str, size: int) -> Callable[[], Any]:
    random = np.random.default_rng(0)
    if name.startswith("wrapper"):
        weights = _weights(size // 4, (2000, 2000))

        def run() -> None:
            optimizer = L0Optimizer(
                optim.SGD(weights, fused=True), sparsity=0.9, total_steps=10_000
            )
            for _ in range(10):
                optimizer.step()
            with warnings.catch_warnings(action="ignore"):  # The cut is meant.
                optimizer.finalize()

        return run
    if name.startswith("logistic"):
        X = random.normal(size=(200, size))
        return partial(problems.logistic, X, X[:, :5].sum(1) > random.normal(size=200), l2=0.01)
    if name.startswith("svm"):
        return partial(problems.svm, *_sparse_samples(size))
    if name.startswith("dictionary"):
        return partial(problems.dictionary, random.random((size, 28, 28)) ** 8)
    if name.startswith("portfolio from"):
        returns = random.normal(0, 0.008, (250, 1)) + random.normal(4e-4, 0.012, (250, size))
        return partial(problems.portfolio, returns=returns, min_return=returns.mean(), nonzeros=20)
    if name.startswith("portfolio"):
        Q = random.uniform(1, 10, (size, size))
        Q = (Q + Q.T) / 2 + np.diag(random.uniform(4 * size, 10 * size, size))
        return partial(problems.portfolio, Q, random.uniform(0.002, 0.01, size), 0.007, 0.4)
    return partial(problems.basis_pursuit, *BasisPursuit(columns=size).generate(0)[:3])


def _peak_megabytes() -> int:
    """Linux only. `getrusage` would count the parent process's peak too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def time_and_memory(action: Callable[[], Any]) -> tuple[float, int, int]:
    """Seconds, the megabytes that it added at most, and the peak of the process."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _peak_megabytes()
    seconds = timed(action)[1]
    return seconds, _peak_megabytes() - before, _peak_megabytes()


def measure_growth(bench: Bench, name: str, size: int) -> str:
    optim.SGD(_weights(1, (1, 1))).step()  # The first optimizer imports much of torch.
    seconds, extra, peak = time_and_memory(_workload(name, size))
    return f"{size:,}: {seconds:.3g} s, +{extra} MB (peak {peak})"


def scaling(bench: Bench) -> Iterator[str]:
    sizes = {
        "wrapper, 10 SGD steps and `finalize`; million weights": 24,
        "logistic, 200 samples; features": 10_000,
        "svm, sparse, 10 entries a row; rows and columns": 100_000,
        "dictionary, 10 atoms; images": 100,
        "portfolio; assets": 200,
        "portfolio from 250 returns, at most 20 held; assets": 500,
        "basis pursuit, 128 rows; columns": 512,
    }
    factors = (1,) if bench.quick else (1, 10)
    rows = [
        [
            name,
            *bench.run(
                measure_growth,
                [dict(name=name, size=size * f) for f in factors],
                timed=True,
                fresh=True,
            ),
        ]
        for name, size in sizes.items()
    ]
    header = ["Problem; what grows", "Usual size", "Ten times"][: 1 + len(factors)]
    yield markdown("Time, and memory beyond the input (whole process)", header, rows)
