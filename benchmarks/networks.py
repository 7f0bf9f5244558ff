"""Accuracy of sparse networks, against Feather, gradual magnitude pruning, torchao and gates."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn, optim

from benchmarks.harness import Bench, markdown, spread
from benchmarks.narrowers import NARROWERS, count_flops
from benchmarks.pruners import PRUNERS
from benchmarks.tasks import load_task
from torch_l0pen.utils.files import atomic_path

METHODS = PRUNERS | NARROWERS
OPTIMIZERS: dict[str, Callable[..., optim.Optimizer]] = {
    "AdamW": lambda p, scale: optim.AdamW(p, 3e-3 * scale, weight_decay=0.1, fused=True),
    "SGD": lambda p, scale: optim.SGD(p, 0.1 * scale, 0.9, weight_decay=1e-4, fused=True),
    "Adam 1e-2": lambda p, scale: optim.Adam(p, 1e-2, fused=True),
    "SGD 1e-2": lambda p, scale: optim.SGD(p, 1e-2, 0.9, weight_decay=1e-4, fused=True),
    "SGD, decay 5e-4": lambda p, scale: optim.SGD(p, 0.1, 0.9, weight_decay=5e-4, fused=True),
    "AdamW 5e-3": lambda p, scale: optim.AdamW(p, 5e-3, weight_decay=0.1, fused=True),
    "AdamW 3e-4": lambda p, scale: optim.AdamW(p, 3e-4, weight_decay=0.01, fused=True),
}
#: Pretrained weights come from this many AdamW steps, and are tuned at this share of the rate.
PRETRAINING, FINE_TUNING = 2500, 0.2


class Case(NamedTuple):
    task: str
    optimizer: str
    sparsity: float | None
    steps: int
    pretrained: bool = False

    def __str__(self) -> str:
        return (
            f"{'2:4' if self.sparsity is None else f'{100 * self.sparsity:g}%'}, {self.optimizer}"
        )


def training(
    bench: Bench, case: Case, method: str, setting: Any, seed: int, tuning: bool
) -> Iterator[nn.Module]:
    """The model before each step, and at the end. The rate is constant for 60% of the steps,
    then falls linearly to 0."""
    task = load_task(case.task, bench.data, tuning)
    weights = _pretrained(bench, case.task, tuning) if case.pretrained else None
    torch.manual_seed(seed)
    model, scale = task.model(), FINE_TUNING if case.pretrained else 1.0
    if weights:
        model.load_state_dict(weights)
    make_optimizer = partial(OPTIMIZERS[case.optimizer], scale=scale)
    given = model, task.layers(model), make_optimizer, case.sparsity, case.steps, setting
    pruner = METHODS[method][0](*given, task.example, (inputs for inputs, _ in task.batches()))
    fast_bf16 = torch.ops.mkldnn._is_mkldnn_bf16_supported()
    rising = max(1.0, task.warmup * case.steps)
    schedule = optim.lr_scheduler.LambdaLR(
        pruner.inner, lambda step: min(1.0, (step + 1) / rising, (1 - step / case.steps) / 0.4)
    )
    for step, (inputs, labels) in zip(range(case.steps), task.batches(), strict=False):
        yield pruner.model
        extra = pruner.before_forward(step)
        pruner.inner.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=task.autocast and fast_bf16):
            loss = nn.functional.cross_entropy(pruner.model(inputs), labels)
        (loss + extra).backward()
        pruner.optimizer.step()
        schedule.step()
    pruner.finish()
    yield pruner.model


def _pretrained(bench: Bench, task: str, tuning: bool) -> dict[str, torch.Tensor]:
    path = bench.out / f"pretrained-{task}-{'tuning' if tuning else 'final'}.pt"
    if not path.exists():
        *_, model = training(bench, Case(task, "AdamW", 0, PRETRAINING), "dense", None, 100, tuning)
        with atomic_path(path) as temporary:
            torch.save(model.state_dict(), temporary)
    return torch.load(path)


def score(bench: Bench, case: Case, tuning: bool, **job: Any) -> dict[str, float]:
    *_, model = training(bench, case, tuning=tuning, **job)
    task = load_task(case.task, bench.data, tuning)
    kept = sum(int(layer.weight.count_nonzero()) for layer in task.layers(model))
    value = task.score(model)
    result = {"score": value, "merit": value if task.accuracy else -value, "nonzeros": kept}
    if job["method"] in NARROWERS:
        result["flops"] = count_flops(model, task.example) / count_flops(task.model(), task.example)
        if not tuning:
            torch.save(model, model_file(bench, case, job["method"], job["seed"]))
    return result


def model_file(bench: Bench, case: Case, method: str, seed: int) -> Path:
    """Where a narrowed model waits to be timed."""
    return bench.out / f"{case.task}-{case.sparsity:.2f}-{list(NARROWERS).index(method)}-{seed}.pt"


def compare(
    bench: Bench,
    cases: Sequence[Case],
    method: str,
    tune_on: Callable[[Case], Case] = lambda case: case,
    *,
    seeds: int = 3,
    settings: Sequence[Any] = (),
) -> dict[Case, list[float]]:
    """Choose the method's setting on validation data, then test it with several seeds."""
    settings = settings or METHODS[method][1]
    best = dict.fromkeys(map(tune_on, cases), settings[len(settings) // 2])
    if settings[1:] and not bench.quick:
        trials = list(itertools.product(best, settings))
        jobs = [dict(case=c, method=method, setting=s, seed=100, tuning=True) for c, s in trials]
        merits = {t: r["merit"] for t, r in zip(trials, bench.run(score, jobs), strict=True)}
        best = {c: max((merits[c, s], s) for s in settings)[1] for c in best}
    runs = list(itertools.product(cases, range(1 if bench.quick else seeds)))
    jobs = [
        dict(case=case, method=method, setting=best[tune_on(case)], seed=seed, tuning=False)
        for case, seed in runs
    ]
    scores: dict[Case, list[float]] = {case: [] for case in cases}
    for (case, _), result in zip(runs, bench.run(score, jobs), strict=True):
        scores[case].append(result["score"])
    return scores


def _table(title: str, results: dict[str, dict[Case, list[float]]]) -> str:
    """A row for each case of the first method, and a column for each method."""
    rows = []
    for case in next(iter(results.values())):
        digits = 3 if case.task in ("transformer", "characters") else 2
        cells = [
            spread(scores[case], digits) if case in scores else "" for scores in results.values()
        ]
        start = ", pretrained" * case.pretrained
        rows.append([f"{case}, {case.steps} steps{start}", *cells])
    return markdown(title, ["Case", *results], rows)


def _dense(bench: Bench, like: Case, digits: int) -> str:
    dense = like._replace(sparsity=0)
    return spread(compare(bench, [dense], "dense")[dense], digits)


CIFAR = Case("cifar", "SGD, decay 5e-4", 0.95, 2500)
BANKING = Case("banking", "AdamW 3e-4", 0.9, 936)


def cifar(bench: Bench) -> Iterator[str]:
    cases = [CIFAR._replace(steps=300) if bench.quick else CIFAR]
    results = {method: compare(bench, cases, method) for method in ("torch_l0pen", "Feather")}
    yield _table("ResNet-8 on CIFAR-10, test accuracy", results)


def banking(bench: Bench) -> Iterator[str]:
    """Feather has the setting that its authors give for this sparsity."""
    cases = [BANKING._replace(steps=200) if bench.quick else BANKING]
    results = {
        "torch_l0pen": compare(bench, cases, "torch_l0pen", seeds=2),
        "Feather": compare(bench, cases, "Feather", seeds=2, settings=[1.0]),
    }
    yield _table("Pretrained MiniLM on Banking77, test accuracy", results)


def transformer(bench: Bench) -> Iterator[str]:
    """The character transformer, at 90% and at 2:4."""
    steps = 500 if bench.quick else 2500
    cases = [Case("transformer", "AdamW 5e-3", sparsity, steps) for sparsity in (0.9, None)]
    results = {
        "torch_l0pen": compare(bench, cases, "torch_l0pen"),
        "Feather": compare(bench, cases[:1], "Feather"),
        "one-shot 2:4": compare(bench, cases[1:], "one-shot 2:4"),
    }
    reference = _dense(bench, cases[0], digits=3)
    yield _table(f"Character transformer on Shakespeare, test loss (dense: {reference})", results)


def mnist(bench: Bench) -> Iterator[str]:
    """LeNet-300-100 for 15 epochs."""
    levels = (0.995,) if bench.quick else (0.9, 0.99, 0.995, 0.998)
    cases = [Case("mlp", name, level, 3510) for name in ("AdamW", "SGD") for level in levels]
    hard = [Case("mlp", "Adam 1e-2", 0.995, 3510), Case("mlp", "SGD 1e-2", 0.99, 700)]
    headline = [case for case in cases if case.sparsity == 0.995]
    sparsest = [case for case in cases if case.sparsity in (0.995, 0.998)]

    def tune_on(case: Case) -> Case:
        return case if case in hard else case._replace(sparsity=0.995)

    results = {
        "torch_l0pen": compare(bench, cases + hard, "torch_l0pen"),
        "Feather": compare(bench, sparsest, "Feather", tune_on),
        "magnitude": compare(bench, cases + hard, "magnitude", tune_on),
        "torchao PAT": compare(bench, headline, "torchao PAT", lambda _: headline[0]),
        "hard concrete": compare(bench, headline, "hard concrete", lambda _: headline[0]),
    }
    reference = "; ".join(f"{c.optimizer}: {_dense(bench, c, digits=2)}" for c in headline)
    yield _table(f"LeNet-300-100, test accuracy (dense, {reference})", results)


def extremes(bench: Bench) -> Iterator[str]:
    """Short runs of small networks at 99%, where a whole layer is easily lost."""
    for task, steps in (("characters", 2000), ("convnet", 800)):
        cases = [
            Case(task, optimizer, 0.99, steps // 2 if pretrained else steps, pretrained)
            for pretrained in ((False,) if bench.quick else (False, True))
            for optimizer in ("AdamW", "SGD")
        ]
        results = {
            method: compare(bench, cases, method, lambda case: case._replace(sparsity=0.95))
            for method in ("torch_l0pen", "magnitude")
        }
        yield _table(f"{task}, test {'accuracy' if task == 'convnet' else 'loss'}", results)
