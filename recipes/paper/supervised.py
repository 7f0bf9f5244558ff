"""What the linear models' commands share: reading, scaling, holding out, and the report."""

from __future__ import annotations

import time
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from torch_l0pen.recipes.base import FileRecipe, Metrics
from torch_l0pen.recipes.data.samples import Samples, read_for, read_samples
from torch_l0pen.recipes.data.text import find_file, note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper import effects
from torch_l0pen.recipes.paper.fitted import FittedModel
from torch_l0pen.solver.result import LinearResult

#: Beyond this many entries, one fold estimates the held-out score instead of five.
_CHEAP = 1e6


@dataclass
class Scored:
    """Rows with their labels or classes, the model's scores, and a baseline's predictions."""

    truth: np.ndarray
    scores: np.ndarray
    baseline: np.ndarray
    #: Which rows these are, in words.
    where: str = ""


@dataclass
class Supervised(FileRecipe):
    """A linear model of one column.

    Args:
        target: the column to predict.
        dataset: the name of a training file to look for, if --data is a folder.
        test_dataset: likewise, of a test file.
        standardize: give each feature mean 0 and variance 1 first.
    """

    target: str | None = None
    dataset: str | None = None
    test_dataset: str | None = None
    standardize: bool = False

    #: Whether the labels are amounts, and what to say if no feature has a weight.
    NUMERIC: ClassVar[bool] = False
    NOTHING: ClassVar[str] = "No feature is worth its price; lower --rho, or pass --nonzeros."

    @abstractmethod
    def solve(self, X: Any, y: np.ndarray, options: dict[str, Any]) -> LinearResult: ...

    @abstractmethod
    def example(self) -> Samples: ...

    @abstractmethod
    def measure(self, scored: Scored) -> Metrics:
        """Named scores of the model and, starting with "baseline_", of the baseline."""

    @abstractmethod
    def describe(self, scored: Scored, model: FittedModel, output: Output) -> str:
        """Draw the scores, and put them in a sentence."""

    def classes(self, samples: Samples) -> list[str]:
        return []

    def reading(self) -> dict[str, Any]:
        """Further arguments of `read_samples`."""
        return {}

    def fitting(self, samples: Samples, classes: list[str]) -> dict[str, Any]:
        """Further options of `solve` for these rows."""
        return {}

    def prepare(self, train: Samples, classes: list[str], output: Output) -> Metrics:
        """Choose settings on the training rows."""
        return {}

    def more_metrics(self, metrics: Metrics) -> Metrics:
        return {}

    def run(self, output: Output) -> Metrics:
        train, test_file = self._read()
        classes = self.classes(train := train.labelled())
        train, test = self._split(train, classes)
        chosen, start = self.prepare(train, classes, output), time.perf_counter()
        model, results = self._fit(train, classes)
        metrics: Metrics = {
            "objective": sum(result.objective for result in results),
            "unpolished_objective": sum(result.unpolished_objective for result in results),
            "nonzeros": sum(result.nonzeros for result in results),
            "converged": all(result.converged for result in results),
            "samples": train.X.shape[0],
            "seconds": time.perf_counter() - start,
        }
        for result in results:
            if not result.converged:
                note(f"not converged: {result.message}")
        if test_file:
            test = read_for(test_file, self.dialect, model.needs, numeric=self.NUMERIC).labelled()
        parts = {"train": _scored(model, train, train, "the training rows, which flatters it")}
        if test is not None:
            parts["test"] = _scored(model, train, test, f"{test.X.shape[0]} held-out rows")
        elif self.split is None and (folded := self._cross_validated(train, classes)):
            parts["held_out"] = folded
        for part, scored in parts.items():
            metrics |= {f"{part}_{name}": value for name, value in self.measure(scored).items()}
        metrics |= self.more_metrics(metrics) | chosen
        output.json("model.json", model.to_json())
        self.say(effects.report(model, train, output) if model.features else self.NOTHING)
        self.say(f"\n{self.describe(scored, model, output)}")
        self.say_metrics(metrics)
        slopes, intercepts = model.in_own_units()
        coefficients = {"effects": slopes.tolist(), "intercepts": intercepts.tolist()}
        return metrics | {"features": model.features, **coefficients}

    def _fit(self, train: Samples, classes: list[str]) -> tuple[FittedModel, list[LinearResult]]:
        train = train.filled()
        X, center, scale = self.scaled(train.X)
        with self.solver_options() as options:
            options |= self.fitting(train, classes)
            results = [self.solve(X, y, options) for y in targets(train, classes)]
        weights = torch.stack([result.x for result in results]).cpu().numpy()
        used = np.flatnonzero(weights.any(0))
        features = [train.features[index] for index in used]
        chosen = set(features)
        columns = [column for column in train.columns if chosen.intersection(column.features)]
        model = FittedModel(
            kind=type(self).__name__.lower(),
            features=features,
            center=center[used].tolist(),
            scale=scale[used].tolist(),
            weights=weights[:, used].tolist(),
            intercept=[float(result.intercept) for result in results],
            classes=classes,
            target=train.target,
            columns=columns if train.columns else None,
            source=train.origin,
        )
        return model, results

    def _cross_validated(self, train: Samples, classes: list[str]) -> Scored | None:
        """Scores for rows that further fits did not see; None if there are too few."""
        order = np.random.default_rng(self.seed).permutation(train.X.shape[0])
        if classes:
            order = order[np.argsort(train.codes(classes)[order], kind="stable")]
        if len(order) < 10 or classes and np.bincount(train.codes(classes)).min() < 2:
            return None
        parts = []
        for fold in range(5 if train.X.size * len(classes[2:] or [0]) <= _CHEAP else 1):
            rest, held = (
                train.subset(r) for r in (np.setdiff1d(order, order[fold::5]), order[fold::5])
            )
            parts.append(_scored(self._fit(rest, classes)[0], rest, held, ""))
        truth, scores, baseline = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("truth", "scores", "baseline")
        )
        where = (
            "rows held out in five folds"
            if parts[1:]
            else f"{len(parts[0].truth)} rows held out of a second fit"
        )
        return Scored(truth, scores, baseline, where)

    def _read(self) -> tuple[Samples, Path | None]:
        if self.data is None and self.dataset is None:
            self.standardize = True
            self.split = 0.25 if self.split is None and not self.test else self.split
            return self.example(), self.test
        path, test = self.data_folder, self.test
        if self.dataset and not path.is_file():
            path = find_file(path, self.dataset)
        elif path.is_dir():
            raise ValueError(f"{path} is a folder; pass a file, or name one in it with --dataset")
        if self.test_dataset and not (test or self.split):
            test = find_file(path.parent, self.test_dataset)
        settings = {"numeric": self.NUMERIC, **self.reading()}
        return read_samples(path, self.dialect, self.target, self.ignore, **settings), test

    def _split(self, samples: Samples, classes: list[str]) -> tuple[Samples, Samples | None]:
        if not self.split:
            return samples, None
        rows, codes = np.arange(samples.X.shape[0]), samples.codes(classes) if classes else None
        try:
            parts = train_test_split(
                rows, test_size=self.split, stratify=codes, random_state=self.seed
            )
        except ValueError as error:
            raise ValueError(f"{samples.source} is too small for --split: {error}") from None
        return samples.subset(np.sort(parts[0])), samples.subset(np.sort(parts[1]))

    def scaled(self, X: Any) -> tuple[Any, np.ndarray, np.ndarray]:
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


def targets(samples: Samples, classes: list[str]) -> list[np.ndarray]:
    """The amounts, or whether a row is in the second class, or that for each of several."""
    if not classes:
        return [np.asarray(samples.labels)]
    codes = samples.codes(classes)
    return [codes == positive for positive in range(len(classes) == 2, len(classes))]


def _scored(model: FittedModel, train: Samples, samples: Samples, where: str) -> Scored:
    truth, known = (
        s.codes(model.classes) if model.classes else np.asarray(s.labels) for s in (samples, train)
    )
    usual = np.bincount(known).argmax() if model.classes else known.mean()
    scores = model.scores(samples.filled(model.columns or []))
    return Scored(truth, scores, np.full(len(truth), usual), where)
