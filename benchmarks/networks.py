"""Accuracy of sparse networks, against gradual magnitude pruning, torchao and gates."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn, optim

from benchmarks.harness import Bench, markdown, spread
from benchmarks.pruners import METHODS
from benchmarks.tasks import load_task
from torch_l0pen import select_parameters
from torch_l0pen.files import atomic_path

OPTIMIZERS: dict[str, Callable[[Iterable[Any], float], optim.Optimizer]] = {
    "AdamW": lambda p, scale: optim.AdamW(p, 3e-3 * scale, weight_decay=0.1, fused=True),
    "SGD": lambda p, scale: optim.SGD(p, 0.1 * scale, 0.9, weight_decay=1e-4, fused=True),
    "Adam 1e-2": lambda p, scale: optim.Adam(p, 1e-2, fused=True),
    "SGD 1e-2": lambda p, scale: optim.SGD(p, 1e-2, 0.9, weight_decay=1e-4, fused=True),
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
    pruner = METHODS[method][0](
        model, lambda p: OPTIMIZERS[case.optimizer](p, scale), case.sparsity, case.steps, setting
    )
    schedule = optim.lr_scheduler.LambdaLR(
        pruner.inner, lambda step: min(1.0, (1 - step / case.steps) / 0.4)
    )
    for step, (inputs, labels) in zip(range(case.steps), task.batches(), strict=False):
        yield model
        extra = pruner.before_forward(step)
        pruner.inner.zero_grad()
        (nn.functional.cross_entropy(model(inputs), labels) + extra).backward()
        pruner.optimizer.step()
        schedule.step()
    pruner.finish()
    yield model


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
    kept = sum(int(w.count_nonzero()) for w in select_parameters(model).values())
    value = task.score(model)
    return {"score": value, "merit": value if task.accuracy else -value, "nonzeros": kept}


def compare(
    bench: Bench, cases: Sequence[Case], method: str, tune_on: Callable[[Case], Case] = lambda c: c
) -> dict[Case, list[float]]:
    """Choose the method's setting on validation data, then test it with three seeds."""
    settings = METHODS[method][1]
    best = dict.fromkeys(map(tune_on, cases), settings[len(settings) // 2])
    if settings[1:] and not bench.quick:
        trials = list(itertools.product(best, settings))
        jobs = [dict(case=c, method=method, setting=s, seed=100, tuning=True) for c, s in trials]
        merits = {t: r["merit"] for t, r in zip(trials, bench.run(score, jobs), strict=True)}
        best = {c: max((merits[c, s], s) for s in settings)[1] for c in best}
    runs = list(itertools.product(cases, range(1 if bench.quick else 3)))
    jobs = [
        dict(case=case, method=method, setting=best[tune_on(case)], seed=seed, tuning=False)
        for case, seed in runs
    ]
    scores: dict[Case, list[float]] = {case: [] for case in cases}
    for (case, _), result in zip(runs, bench.run(score, jobs), strict=True):
        scores[case].append(result["score"])
    return scores


def _cells(results: dict[str, dict[Case, list[float]]], case: Case) -> list[str]:
    digits = 2 if case.task in ("mlp", "convnet") else 3
    return [spread(found[case], digits) if case in found else "" for found in results.values()]


def mnist(bench: Bench) -> Iterator[str]:
    """LeNet-300-100 for 15 epochs."""
    levels = (0.995,) if bench.quick else (0.9, 0.99, 0.995, 0.998)
    cases = [Case("mlp", name, level, 3510) for name in ("AdamW", "SGD") for level in levels]
    hard = [Case("mlp", "Adam 1e-2", 0.995, 3510), Case("mlp", "SGD 1e-2", 0.99, 700)]
    headline = [case for case in cases if case.sparsity == 0.995]

    def tune_on(case: Case) -> Case:
        return case if case in hard else case._replace(sparsity=0.995)

    dense = Case("mlp", "AdamW", 0, 3510)
    results = {
        "torch_l0pen": compare(bench, cases + hard, "torch_l0pen"),
        "magnitude": compare(bench, cases + hard, "magnitude", tune_on),
        "torchao PAT": compare(bench, headline, "torchao PAT", lambda _: headline[0]),
        "hard concrete": compare(bench, headline, "hard concrete", lambda _: headline[0]),
    }
    reference = compare(bench, [dense], "dense")[dense]
    rows = [[f"{c}, {c.steps} steps", *_cells(results, c)] for c in cases + hard]
    title = f"LeNet-300-100, test accuracy (dense, AdamW: {spread(reference, 2)})"
    yield markdown(title, ["Sparsity, optimizer", *results], rows)
    _plot(bench, results, cases, statistics.mean(reference))


def defaults(bench: Bench) -> Iterator[str]:
    """One set of defaults across models, starts, optimizers and sparsities."""
    lengths = {"characters": 2000, "convnet": 800, "transformer": 800}
    levels = (0.95,) if bench.quick else (0.8, 0.95, 0.99)
    for task, steps in lengths.items():
        cases = [
            Case(task, optimizer, level, steps // 2 if pretrained else steps, pretrained)
            for pretrained in ((False,) if bench.quick else (False, True))
            for optimizer in ("AdamW", "SGD")
            for level in levels
        ]
        results = {
            method: compare(bench, cases, method, lambda case: case._replace(sparsity=0.95))
            for method in ("torch_l0pen", "magnitude")
        }
        rows = [
            ["pretrained" if c.pretrained else "scratch", c, *_cells(results, c)] for c in cases
        ]
        measure = "test accuracy" if task == "convnet" else "test loss"
        yield markdown(f"{task}, {measure}", ["Start", "Sparsity, optimizer", *results], rows)


def transformer(bench: Bench) -> Iterator[str]:
    """The character transformer for 2500 steps, at 90% and at 2:4."""
    rows = []
    for sparsity, peer in ((0.9, "magnitude"), (None, "one-shot 2:4")):
        case = Case("transformer", "AdamW", sparsity, 500 if bench.quick else 2500)
        results = {method: compare(bench, [case], method) for method in ("torch_l0pen", peer)}
        rows.append([case, *_cells(results, case), peer])
    yield markdown(
        "Character transformer, test loss", ["Sparsity", "torch_l0pen", "Peer", ""], rows
    )


def _plot(
    bench: Bench, results: dict[str, dict[Case, list[float]]], cases: list[Case], dense: float
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axis, name in zip(figure.subplots(1, 2, sharey=True), ("AdamW", "SGD"), strict=True):
        for method, found in results.items():
            shown = [case for case in cases if case.optimizer == name and case in found]
            x = [1 / (1 - (case.sparsity or 0)) for case in shown]
            line = axis.plot(x, [statistics.mean(found[c]) for c in shown], "o-", label=method)[0]
            low, high = ([end(found[c]) for c in shown] for end in (min, max))
            axis.fill_between(x, low, high, color=line.get_color(), alpha=0.2)
        axis.axhline(dense, color="grey", linestyle=":", label="dense")
        axis.set(xscale="log", xlabel="sparsity", title=f"LeNet-300-100 on MNIST, {name}")
        axis.set_xticks([10, 100, 200, 500], ["90%", "99%", "99.5%", "99.8%"])
        axis.minorticks_off()
    figure.axes[0].set_ylabel("test accuracy (%)")
    figure.axes[0].legend()
    figure.savefig(bench.out / "accuracy.png", dpi=100)
