"""What `l0pen logistic` and `l0pen svm` share: reading, scaling, scoring and the ROC curve."""

from __future__ import annotations

import time
from abc import abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from torch_l0pen.checks import check_fraction
from torch_l0pen.recipes.base import Metrics, SolverRecipe
from torch_l0pen.recipes.data.samples import Dialect, Samples, read_samples
from torch_l0pen.recipes.data.tables import listing
from torch_l0pen.recipes.data.text import find_file, note
from torch_l0pen.recipes.fitted import FittedModel
from torch_l0pen.recipes.output import Output
from torch_l0pen.report import table
from torch_l0pen.solver.result import LinearResult

_SHOWN = 40


@dataclass
class FileRecipe(SolverRecipe):
    """A recipe that reads the user's own file.

    Args:
        test: a second file to score on.
        split: the share of the rows to hold out and score on instead.
        ignore: a column to leave out; repeat the flag for more.
        encoding: of the files, such as cp1251, where they do not mark it.
        decimal: the decimal mark, where a table leaves it open.
    """

    test: Path | None = None
    split: float | None = None
    ignore: list[str] = field(default_factory=list)
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    def __post_init__(self) -> None:
        check_fraction(split=self.split)
        if self.test and self.split:
            raise ValueError("give --test or --split, not both")
        self.dialect = Dialect(self.encoding, self.decimal)


@dataclass
class Classification(FileRecipe):
    """A linear classifier. With more than two classes, each is fitted against the rest.

    Args:
        target: the column of labels in a table.
        dataset: the name of a training file to look for, if --data is a folder.
        test_dataset: likewise, of a test file.
        standardize: give each feature mean 0 and variance 1 first.
    """

    target: str | None = None
    dataset: str | None = None
    test_dataset: str | None = None
    standardize: bool = False

    @abstractmethod
    def solve(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> LinearResult: ...

    def run(self, output: Output) -> Metrics:
        train, test_file = self._read()
        classes = train.classes()
        if len(classes) > 2:
            sizes = np.bincount(train.codes(classes))
            rarest = f"the rarest, '{classes[sizes.argmin()]}', has {sizes.min()} rows"
            note(f"there are {len(classes)} classes: {listing(classes)}; {rarest}")
        train, test = self._split(train, classes)
        X, center, scale = self._scaled(train.X)
        codes, start = train.codes(classes), time.perf_counter()
        with self.solver_options() as options:
            positives = [1] if len(classes) == 2 else range(len(classes))
            results = [self.solve(X, codes == positive, options) for positive in positives]
        seconds = time.perf_counter() - start
        for result in results:
            if not result.converged:
                note(f"not converged: {result.message}")

        weights = torch.stack([result.x for result in results]).cpu().numpy()
        used = np.flatnonzero(weights.any(0))
        model = FittedModel(
            kind=type(self).__name__.lower(),
            features=[train.features[index] for index in used],
            center=center[used].tolist(),
            scale=scale[used].tolist(),
            weights=weights[:, used].tolist(),
            intercept=[float(result.intercept) for result in results],
            classes=classes,
            target=train.target,
        )
        if test_file:
            test = read_samples(test_file, self.dialect, train.target, features=model.features)
            if test.labels is None:
                raise ValueError(f"{test_file} has no labels in a column '{train.target}'")
        metrics: Metrics = {
            "objective": sum(result.objective for result in results),
            "unpolished_objective": sum(result.unpolished_objective for result in results),
            "nonzeros": sum(result.nonzeros for result in results),
            "converged": all(result.converged for result in results),
            "samples": len(codes),
            "seconds": seconds,
            "train_accuracy": model.accuracy(train),
        }
        if test is not None:
            metrics["test_accuracy"] = model.accuracy(test)
        metrics |= self.more_metrics(metrics) | _draw(
            model, test or train, test is not None, output
        )
        self._show(model, metrics, output)
        return metrics | {"features": model.features}

    def more_metrics(self, metrics: Metrics) -> Metrics:
        return {}

    def _read(self) -> tuple[Samples, Path | None]:
        if self.data is None and self.dataset is None:
            return self._example(), self.test
        path, test = self.data_folder, self.test
        if self.dataset and not path.is_file():
            path = find_file(path, self.dataset)
        elif path.is_dir():
            raise ValueError(f"{path} is a folder; pass a file, or name one in it with --dataset")
        if self.test_dataset and not (test or self.split):
            test = find_file(path.parent, self.test_dataset)
        return read_samples(path, self.dialect, self.target, self.ignore), test

    def _example(self) -> Samples:
        from sklearn.datasets import load_breast_cancer

        note("no --data, so this uses the Wisconsin breast cancer data that scikit-learn ships")
        data, self.standardize = load_breast_cancer(), True
        self.split = 0.25 if self.split is None and not self.test else self.split
        labels = data.target_names[data.target].astype(object)
        return Samples("the example", data.data, data.feature_names.tolist(), labels, "diagnosis")

    def _split(self, samples: Samples, classes: list[str]) -> tuple[Samples, Samples | None]:
        if not self.split:
            return samples, None
        codes = samples.codes(classes)
        try:
            parts = train_test_split(
                np.arange(len(codes)), test_size=self.split, stratify=codes, random_state=self.seed
            )
        except ValueError as error:
            raise ValueError(f"{samples.source} is too small for --split: {error}") from None
        return samples.subset(np.sort(parts[0])), samples.subset(np.sort(parts[1]))

    def _scaled(self, X: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """X on the device, with its center and scale. Sparse data is not centred: the intercept
        makes up for that."""
        if not isinstance(X, np.ndarray) and 4 * X.nnz >= X.shape[0] * X.shape[1]:
            X = X.toarray()
        dense = isinstance(X, np.ndarray)
        center, scale = np.zeros(X.shape[1]), np.ones(X.shape[1])
        if self.standardize:
            scaler = StandardScaler(with_mean=dense).fit(X)
            X, center, scale = scaler.transform(X), scaler.mean_ * dense, scaler.scale_
        if dense or self.device == "cpu":
            return self.tensor(X) if dense else X, center, scale
        entries = X.tocoo()
        index = torch.from_numpy(np.stack([entries.row, entries.col]))
        return torch.sparse_coo_tensor(index, entries.data, X.shape).to(self.device), center, scale

    def _show(self, model: FittedModel, metrics: Metrics, output: Output) -> None:
        weights = np.array(model.weights)
        order = np.argsort(-np.abs(weights).max(0), kind="stable")
        header = ["feature", *(f"weight for {name}" for name in model.classes[-len(weights) :])]
        output.json("model.json", model.to_json())
        output.csv(
            "weights.csv", header, ([model.features[i], *weights[:, i].tolist()] for i in order)
        )
        rows = [[model.features[i], *(f"{w:.4g}" for w in weights[:, i])] for i in order[:_SHOWN]]
        self.say(table(header, rows) if rows else "No feature is worth its price; lower --rho.")
        if len(order) > _SHOWN:
            self.say(f"... and {len(order) - _SHOWN} more in weights.csv")
        self.say_metrics(metrics)


def _draw(model: FittedModel, samples: Samples, held_out: bool, output: Output) -> Metrics:
    """Figure 3: the ROC curve. Returns the area under it."""
    scores, codes = model.scores(samples), samples.codes(model.classes)
    part, areas, names = "test" if held_out else "train", [], []
    with output.figure("roc.png", 4.8, 4.4) as figure:
        axis = figure.subplots()
        for column, positive in enumerate(range(len(model.classes))[-scores.shape[1] :]):
            if 0 < (truth := codes == positive).sum() < len(truth):
                areas.append(float(roc_auc_score(truth, scores[:, column])))
                names.append(f"{model.classes[positive]} (area {areas[-1]:.3f})")
                axis.plot(*roc_curve(truth, scores[:, column])[:2])
        axis.legend(list(axis.lines), names, loc="lower right")
        axis.plot([0, 1], [0, 1], ":", color="grey")
        axis.set(
            xlabel="false positive rate", ylabel="true positive rate", title=f"ROC, {part} set"
        )
    return {f"{part}_auc": float(np.mean(areas))} if areas else {}
