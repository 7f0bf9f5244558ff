"""What `l0pen logistic` and `l0pen svm` share: classes, their scores and the ROC curve."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.metrics import roc_curve

from torch_l0pen.recipes.base import FileRecipe, Metrics
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import listing, note
from torch_l0pen.recipes.output import Output, legend
from torch_l0pen.recipes.paper.fitted import FittedModel, winners
from torch_l0pen.recipes.paper.supervised import Scored, Supervised
from torch_l0pen.utils.text import table

__all__ = ["Classification", "FileRecipe"]

_SCORES = {
    "accuracy": ("Accuracy", ".1%"),
    "auc": ("ROC area; 1 is best", ".3f"),
    "log_loss": ("Log loss; 0 is best", ".4f"),
}
#: The ROC curve is drawn from at most this many rows of each kind, which is finer than its pixels.
_DRAWN = 10_000


@dataclass
class Classification(Supervised):
    """A linear classifier. With more than two classes, each is fitted against the rest."""

    def classes(self, samples: Samples) -> list[str]:
        classes = samples.classes()
        if len(classes) > 2:
            sizes = np.bincount(samples.codes(classes))
            rarest = f"the rarest, '{classes[sizes.argmin()]}', has {sizes.min()} rows"
            note(f"there are {len(classes)} classes: {listing(classes)}; {rarest}")
        return classes

    def example(self) -> Samples:
        from sklearn.datasets import load_breast_cancer

        note("no --data, so this uses the Wisconsin breast cancer data that scikit-learn ships")
        data = load_breast_cancer()
        labels = data.target_names[data.target].astype(object)
        return Samples("the example", data.data, data.feature_names.tolist(), labels, "diagnosis")

    def log_probabilities(self, scores: np.ndarray) -> np.ndarray | None:
        """The log-probability of each class for each row, or None if the model gives none."""
        return None

    def measure(self, scored: Scored) -> Metrics:
        found = {
            "accuracy": float((winners(scored.scores) == scored.truth).mean()),
            "baseline_accuracy": float((scored.baseline == scored.truth).mean()),
        }
        if areas := [_area(scored, *pair) for _, *pair in _against_the_rest(scored)]:
            found |= {"auc": float(np.mean(areas)), "baseline_auc": 0.5}
        logs = self.log_probabilities(scored.scores)
        if logs is not None and scored.priors is not None:
            truth = np.arange(len(scored.truth)), scored.truth
            found["log_loss"] = float(-logs[truth].mean())
            found["baseline_log_loss"] = float(-np.log(scored.priors[truth]).mean())
        return found

    def describe(self, scored: Scored, model: FittedModel, output: Output) -> str:
        """Draw the ROC curve, which is the paper's Figure 3, and return a table of the scores."""
        with output.figure("roc.png", 5.4, 5) as figure:
            axis, names = figure.subplots(), []
            for code, truth, scores in list(_against_the_rest(scored))[:10]:
                axis.plot(*_curve(truth, scores))
                names.append(f"{model.classes[code]} (area {_area(scored, truth, scores):.3f})")
            axis.plot([0, 1], [0, 1], ":", color="grey")
            legend(axis, axis.lines, [*names, "guessing"], loc="lower right")
            axis.set(xlabel="false positive rate", ylabel="true positive rate")
            axis.set_title(f"ROC curve on {scored.where}", wrap=True)
        found, usual = self.measure(scored), model.classes[scored.baseline[0]]
        rows = [
            [title, f"{found[name]:{form}}", f"{found[f'baseline_{name}']:{form}}"]
            for name, (title, form) in _SCORES.items()
            if name in found
        ]
        lead = (
            f"Scores on {scored.where}. The baseline ignores the features, and answers '{usual}'."
        )
        return f"{lead}\n\n{table(['', 'model', 'baseline'], rows)}"


def _area(scored: Scored, truth: np.ndarray, scores: np.ndarray) -> float:
    """The ROC area: the share of pairs of a positive and a negative row that are ranked rightly.

    Scores from different folds are not compared, unless no fold has both kinds of row.
    """
    folds = [] if scored.folds is None else [scored.folds == k for k in np.unique(scored.folds)]
    parts = [(truth[rows], scores[rows]) for rows in folds]
    parts = [part for part in parts if 0 < part[0].mean() < 1] or [(truth, scores)]
    right, pairs = 0.0, 0
    for part in parts:
        positive, negative = _sorted_apart(*part)
        # The mean of the two counts gives a tie half a pair.
        right += sum(negative.searchsorted(positive, side).sum() for side in ("left", "right")) / 2
        pairs += len(positive) * len(negative)
    return float(right / pairs)


def _curve(truth: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The false and the true positive rates, from evenly spaced ranks of each kind of row."""
    parts = [part[:: math.ceil(len(part) / _DRAWN)] for part in _sorted_apart(truth, scores)]
    kinds = np.repeat([True, False], [len(part) for part in parts])
    return roc_curve(kinds, np.concatenate(parts))[:2]


def _sorted_apart(truth: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the positive rows and those of the negative rows, each in rising order."""
    return np.sort(scores[truth]), np.sort(scores[~truth])


def _against_the_rest(scored: Scored) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    for code, scores in enumerate(scored.scores.T, scored.scores.shape[1] == 1):
        if 0 < (truth := scored.truth == code).sum() < len(truth):
            yield code, truth, scores
