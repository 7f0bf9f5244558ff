"""Shrunk networks at equal FLOPs: their accuracy, and how much faster they run."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Sequence

import torch

from benchmarks.harness import Bench, markdown, spread
from benchmarks.narrowers import NARROWERS, count_flops
from benchmarks.networks import BANKING, CIFAR, Case, compare, model_file
from benchmarks.tasks import load_task
from torch_l0pen.export.gains import speed_up
from torch_l0pen.model.calls import Call

OURS, BY_MAGNITUDE, *OTHER_PEERS, ROUNDED, FITTED, TIMED = NARROWERS


def latency(bench: Bench, case: Case, method: str, seed: int) -> dict[str, float]:
    task = load_task(case.task, bench.data, False)
    dense, small = (
        task.model(),
        torch.load(model_file(bench, case, method, seed), weights_only=False),
    )
    return {
        "flops": count_flops(small, task.example) / count_flops(dense, task.example),
        "faster": speed_up(dense, small, Call.of(task.held_out[0][:32]), seconds=3),
    }


def _table(bench: Bench, case: Case, flops: float, methods: Sequence[str], seeds: int) -> str:
    case = case._replace(steps=case.steps // 8) if bench.quick else case
    dense, case = case._replace(sparsity=0), case._replace(sparsity=round(1 - flops, 4))
    rows = [["dense", "1", spread(compare(bench, [dense], "dense", seeds=seeds)[dense], 2), "1"]]
    for method in methods:
        scores = compare(bench, [case], method, seeds=seeds)[case]
        jobs = [dict(case=case, method=method, seed=seed) for seed in range(len(scores))]
        timed = bench.run(latency, jobs, timed=True)
        share = statistics.mean(result["flops"] for result in timed)
        faster = spread([result["faster"] for result in timed], 1)
        rows.append([method, f"{share:.3f}", spread(scores, 2), faster])
    header = "Method", "FLOPs", "Test accuracy", "Times as fast"
    return markdown(f"{case.task} at {flops:.3f} of the FLOPs", header, rows)


def units(bench: Bench) -> Iterator[str]:
    yield _table(bench, BANKING, 1 / 12, [OURS, FITTED, BY_MAGNITUDE, *OTHER_PEERS], 2)
    yield _table(bench, BANKING, 1 / 3, [OURS], 2)
    yield _table(bench, CIFAR, 0.26, [OURS, ROUNDED, TIMED, BY_MAGNITUDE, *OTHER_PEERS], 3)
    yield _table(bench, CIFAR._replace(task="deep cifar"), 0.26, [OURS, BY_MAGNITUDE], 2)
