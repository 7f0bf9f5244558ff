"""What `l0pen logistic` and `l0pen svm` share: classes, accuracy and the ROC curve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.metrics import roc_auc_score, roc_curve

from torch_l0pen.recipes.base import FileRecipe, Metrics
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import listing, note
from torch_l0pen.recipes.output import Output, legend
from torch_l0pen.recipes.paper.fitted import FittedModel, winners
from torch_l0pen.recipes.paper.supervised import Scored, Supervised

__all__ = ["Classification", "FileRecipe"]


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

    def measure(self, scored: Scored) -> Metrics:
        areas = [roc_auc_score(truth, scores) for _, truth, scores in _against_the_rest(scored)]
        return {
            "accuracy": float((winners(scored.scores) == scored.truth).mean()),
            "baseline_accuracy": float((scored.baseline == scored.truth).mean()),
        } | ({"auc": float(np.mean(areas))} if areas else {})

    def describe(self, scored: Scored, model: FittedModel, output: Output) -> str:
        """The curve is the paper's figure 3."""
        with output.figure("roc.png", 5.4, 5) as figure:
            axis, names = figure.subplots(), []
            for code, truth, scores in list(_against_the_rest(scored))[:10]:
                axis.plot(*roc_curve(truth, scores)[:2])
                names.append(f"{model.classes[code]} (area {roc_auc_score(truth, scores):.3f})")
            axis.plot([0, 1], [0, 1], ":", color="grey")
            legend(axis, axis.lines, [*names, "guessing"], loc="lower right")
            axis.set(xlabel="false positive rate", ylabel="true positive rate")
            axis.set_title(f"ROC curve on {scored.where}", wrap=True)
        found, usual = self.measure(scored), model.classes[scored.baseline[0]]
        return (
            f"Accuracy on {scored.where}: {found['accuracy']:.1%}. "
            f"Always answering '{usual}' gets {found['baseline_accuracy']:.1%}."
        )


def _against_the_rest(scored: Scored) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    for code, scores in enumerate(scored.scores.T, scored.scores.shape[1] == 1):
        if 0 < (truth := scored.truth == code).sum() < len(truth):
            yield code, truth, scores
