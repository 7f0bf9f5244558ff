"""The figures of the paper's section 7, beside the same figures of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

#: From the metrics of a run to the text of one figure.
Reading = Callable[[dict[str, Any]], str]
#: For a figure that the paper does not give.
ABSENT = "–"


class Row(NamedTuple):
    """One line of a table in the paper. Each quantity has the paper's text, and ours."""

    label: str
    quantities: dict[str, tuple[str, Reading]]


def _shown(key: str, form: str) -> Reading:
    return lambda metrics: format(metrics[key], form) if key in metrics else ABSENT


_SECONDS, _ACCURACY = _shown("seconds", ".3g"), _shown("test_accuracy", ".1%")


def _portfolio(label: str, result: str, seconds: str = ABSENT) -> list[Row]:
    def runs(metrics: dict[str, Any]) -> list[dict[str, Any]]:
        return metrics.get("instances", [metrics])

    quantities: dict[str, tuple[str, Reading]] = {
        "Instances": ("90", lambda metrics: str(len(runs(metrics)))),
        "Objective": (result, lambda metrics: f"mean {metrics['objective']:.2f}"),
        "Seconds for all": (seconds, lambda m: f"{sum(run['seconds'] for run in runs(m)):.3g}"),
    }
    return [Row(label, quantities)]


def _logistic(label: str, features: str, accuracy: str, area: str, seconds: str) -> list[Row]:
    quantities = {
        "Features": (features, _shown("nonzeros", "d")),
        "Accuracy": (accuracy, _ACCURACY),
        "ROC area": (area, _shown("test_auc", ".3f")),
        "Seconds": (seconds, _SECONDS),
    }
    return [Row(label, quantities)]


def _svm(label: str, rows: str, accuracy: str, seconds: str) -> list[Row]:
    quantities = {
        "Training rows": (rows, _shown("samples", ",")),
        "Accuracy": (accuracy, _ACCURACY),
        "Seconds": (seconds, _SECONDS),
    }
    return [Row(label, quantities)]


def _mnist(atoms: int, f: float, nonzeros: float, seconds: float) -> Row:
    def of_its_run(key: str, form: str) -> Reading:
        def read(metrics: dict[str, Any]) -> str:
            run: dict[str, Any] = next((r for r in metrics["runs"] if r["atoms"] == atoms), {})
            priced = {"priced": run["f"] + 0.1 * run["nonzeros"]} if run else {}  # Whatever ρ was.
            return _shown(key, form)(run | priced)

        return read

    quantities = {
        "f": (f"{f}", of_its_run("f", ".2f")),
        "Nonzeros": (f"{nonzeros}", of_its_run("nonzeros", ".1f")),
        "f + 0.1‖C‖₀": (f"{f + 0.1 * nonzeros:.2f}", of_its_run("priced", ".2f")),
        "Seconds an image": (f"{seconds}", of_its_run("seconds_each", ".2g")),
    }
    return Row(f"{atoms} atoms", quantities)


def _method(label: str, prefix: str, objective: str, seconds: str) -> Row:
    quantities = {
        "Mean objective": (objective, _shown(f"{prefix}objective", ".2f")),
        "Seconds": (seconds, _shown(f"{prefix}seconds", ".3g")),
    }
    return Row(label, quantities)


def _recovery() -> list[Row]:
    quantities: dict[str, tuple[str, Reading]] = {
        "Instances": ("200", lambda metrics: str(len(metrics["instances"]))),
        "Most nonzeros": ("16", _shown("nonzeros", "d")),
        "Mean nonzeros": ("below 16", _shown("objective", ".2f")),
        "Mean error": (ABSENT, _shown("mean_error", ".2g")),
    }
    return [Row("16 true nonzeros", quantities)]


#: The paper's figures, by the name of the shipped config that repeats the experiment.
PUBLISHED: dict[str, list[Row]] = {
    "portfolio-huber": _portfolio("Huber p, β = 1.1", "misses Gurobi's", "23.4"),
    "portfolio-beta5": _portfolio("β = 5", "near Gurobi's"),
    "portfolio-beta2": _portfolio("β = 2", "nearer"),
    "portfolio-beta1.1": _portfolio("β = 1.1", "Gurobi's on all", "46.6"),
    "basis-pursuit-paper": _recovery(),
    "logistic-colon": _logistic("colon-cancer", "7", "75%", "0.75", "2.35"),
    "logistic-gisette": _logistic("gisette", "551", "97.2%", "0.9945", "165"),
    "svm-arcene": _svm("arcene", "100", "82% (83%)", "10.5 (0.4)"),
    "svm-ijcnn1": _svm("ijcnn1", "49,990", "91.8% (92.1%)", "105.7 (11.1)"),
    "svm-a9a": _svm("a9a", "23,373", "84.9% (85%)", "145 (15)"),
    "svm-rcv1": _svm("rcv1.binary", "20,242", "96.3% (96.3%)", "14.7 (90)"),
    "svm-kddb": _svm("kddb", "19,264,097", "94.4% (none)", "161.8 (none)"),
    "dictionary-synthetic": [
        _method("exact penalty", "", "lower", "more"),
        _method("proximal gradient", "baseline_", "higher", "fewer"),
    ],
    "dictionary-mnist": [
        _mnist(6, 1.2, 23.3, 16.7),
        _mnist(8, 0.6, 21.8, 16.3),
        _mnist(10, 0.3, 19.9, 14.3),
        _mnist(12, 0.2, 17.6, 12.1),
        _mnist(14, 0.09, 16.3, 10),
    ],
}


def beside(runs: dict[str, dict[str, Any] | None]) -> tuple[list[str], list[Sequence[str]]]:
    """The header and the rows of a table that sets each run's figures beside the paper's.

    `runs` holds the metrics of experiments of one kind by name, with None for one that was not run.
    """

    def lines() -> Iterator[Sequence[str]]:
        for name, metrics in runs.items():
            for label, quantities in PUBLISHED[name]:
                yield [label, "paper", *(theirs for theirs, _ in quantities.values())]
                ours = (read(metrics) if metrics else "not run" for _, read in quantities.values())
                yield ["", "here", *ours]

    return ["", "", *PUBLISHED[next(iter(runs))][0].quantities], list(lines())
