"""What the linear models' commands share: reading, scaling, holding out, and the report."""

from __future__ import annotations

import copy
import warnings
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.preprocessing import StandardScaler

from torch_l0pen.recipes.base import DType, FileRecipe, Metrics
from torch_l0pen.recipes.data import public
from torch_l0pen.recipes.data._kinds import Kind
from torch_l0pen.recipes.data.samples import Samples, read_for, read_samples
from torch_l0pen.recipes.data.text import find_file, note
from torch_l0pen.recipes.output import Output
from torch_l0pen.recipes.paper import effects, precision
from torch_l0pen.recipes.paper._splits import Splitter, warn_of_shared_groups
from torch_l0pen.recipes.paper.fitted import FittedModel
from torch_l0pen.solver.result import LinearResult

#: If the data has more than `_CHEAP` entries, one fold estimates the held-out score instead of
#: `_FOLDS`.
_CHEAP, _FOLDS = 1e6, 5
#: Beyond this many entries of sparse data, that fold's copy and fit would take gigabytes and
#: minutes more, so rows are held out only on request.
_MOST_REFITTED = 1e8


@dataclass
class Scored:
    """Rows with their labels or classes, the model's scores, and a baseline's predictions."""

    truth: np.ndarray
    scores: np.ndarray
    baseline: np.ndarray
    #: Which rows these are, in words.
    where: str = ""
    #: By row and class: the class's share of the rows that the row's model was fitted on.
    priors: np.ndarray | None = None
    #: Which fit scored each row, if there were several.
    folds: np.ndarray | None = None


@dataclass
class Supervised(FileRecipe):
    """A linear model of one column.

    Args:
        target: the column to predict; by default one named target, label, class, y or outcome, or
            else the last.
        dataset: the name of a training file to look for, if --data is a folder.
        test_dataset: the name of a test file to look for there.
        standardize: give each feature mean 0 and variance 1 first.
        group: a column such as a patient's number; held-out rows are of other groups.
        time: a column of dates or rising numbers; held-out rows are later.
        shuffle: hold out random rows, even if they look grouped or dated.
        amount: a column to read as numbers; repeat the flag for more.
        category: a column to read as categories; repeat the flag for more.
        dtype: the precision of the arithmetic. Apple's GPUs have only float32, and most others are
            much faster at it. After float32, a second fit in float64 checks the choice of features.
        data: a table or LIBSVM file, or a folder of data sets. Without it, a small built-in table
            is used.
    """

    target: str | None = None
    dataset: str | None = None
    test_dataset: str | None = None
    standardize: bool | None = False
    _: KW_ONLY
    group: str | None = None
    time: str | None = None
    shuffle: bool = False
    amount: list[str] = field(default_factory=list)
    category: list[str] = field(default_factory=list)
    dtype: DType = "float64"

    #: Whether the labels are amounts, and what to say if no feature has a weight.
    NUMERIC: ClassVar[bool] = False
    NOTHING: ClassVar[str] = "No feature is worth its price; lower --rho, or pass --nonzeros."

    #: What the ℓ0 term counts.
    COUNTED: ClassVar[str] = "features"

    def __post_init__(self) -> None:
        super().__post_init__()
        flags: dict[Kind, list[Any]] = {
            "amount": self.amount,
            "category": self.category,
            "group": [self.group],
            "date": [self.time],
        }
        pairs = [
            (name, kind) for kind, names in flags.items() for name in names if name is not None
        ]
        self._told = dict(pairs)
        if len(self._told) < len(set(pairs)):
            raise ValueError(
                "a column can have only one of --amount, --category, --group and --time"
            )
        if self.shuffle and (self.group or self.time):
            raise ValueError("give --shuffle, or --group and --time, not both")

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

    def prepare(self, train: Samples, classes: list[str], output: Output | None) -> Metrics:
        """Choose settings on the training rows.

        `output` is None for a fold, which prints nothing.
        """
        return {}

    def unshrunk(self, train: Samples, model: FittedModel, results: list[LinearResult]) -> Any:
        """The effects without the ridge, with NaN where unbounded; None if there is no ridge."""
        return None

    def more_metrics(self, metrics: Metrics) -> Metrics:
        return {}

    def chosen_by(self, results: list[LinearResult]) -> Metrics:
        """Report the settings that the fits chose for themselves."""
        return {}

    def support(self, result: LinearResult) -> torch.Tensor:
        """Which variables of the ℓ0 term are not zero."""
        return result.x != 0

    @property
    def arithmetic(self) -> torch.dtype:
        return getattr(torch, self.dtype)

    def in_float64(self) -> Self:
        """The same recipe, for further fits that need the precision."""
        twin = copy.copy(self)
        if self.dtype != "float64":
            twin.dtype, twin.device = "float64", "cpu"
        return twin

    def run(self, output: Output) -> Metrics:
        train, test_file = self._read()
        if self.dataset:
            public.tell_if_incomplete(Path(train.source), train.X.shape[0])
        classes = self.classes(train := train.labelled())
        chooses = getattr(self, "cv", None) or getattr(self, "validation", None)
        splits = not test_file and self.split != 0 or chooses
        self.splitter = Splitter.of(train, classes, self.seed, self.shuffle or not splits)
        train, test = self._split(train, classes)
        chosen, start = self.prepare(train, classes, output), perf_counter()
        model, results = self._fit(train, classes)
        metrics: Metrics = {
            "objective": sum(result.objective for result in results),
            "unpolished_objective": sum(result.unpolished_objective for result in results),
            "nonzeros": sum(result.nonzeros for result in results),
            "converged": all(result.converged for result in results),
            "samples": train.X.shape[0],
            "seconds": perf_counter() - start,
        }
        for result in results:
            if not result.converged:
                note(f"not converged: {result.message}")
        names = classes[-len(results) :] if results[1:] else ["the fit"]
        self.courses.update(zip(names, (result.history for result in results), strict=True))
        if self.dtype == "float32":
            metrics |= self._checked(train, classes, results)
        unshrunk, where = self.in_float64().unshrunk(train, model, results), self.splitter.rows
        if test_file:
            test = read_for(
                test_file, self.dialect, model.needs, numeric=self.NUMERIC, progress=self.progress
            ).labelled()
            where = "held-out rows"
            if self.test_dataset:
                public.tell_if_incomplete(test_file, test.X.shape[0])
            warn_of_shared_groups(train, test_file, self.dialect)
        parts = {"train": _scored(model, train, train, "the training rows, which flatters it")}
        if test is not None:
            parts["test"] = _scored(model, train, test, f"{test.X.shape[0]} {where}")
        elif self.split is None and getattr(train.X, "nnz", 0) > _MOST_REFITTED:
            note("a second fit would take long, so no rows were held out; pass --split or --test")
        elif self.split is None and (folded := self._cross_validated(train, classes)):
            parts["held_out"] = folded
        elif self.split is None:
            note("there are too few rows, groups or dates to hold any out")
        for part, scored in parts.items():
            metrics |= {f"{part}_{name}": value for name, value in self.measure(scored).items()}
        metrics |= self.chosen_by(results) | self.more_metrics(metrics) | chosen
        output.json("model.json", model.to_json())
        self.say(effects.report(model, train, output, unshrunk) if model.features else self.NOTHING)
        self.say(f"\n{self.describe(scored, model, output)}")
        if self.splitter.doubt and len(parts) > 1 and not test_file:
            note(f"{self.splitter.doubt}; see --group and --time")
        self.say_metrics(metrics)
        slopes, intercepts = model.in_own_units()
        coefficients = {"effects": slopes.tolist(), "intercepts": intercepts.tolist()}
        if unshrunk is not None:
            coefficients["unshrunk_effects"] = unshrunk.tolist()
        read_as = {name: reading.kind for name, reading in train.readings.items()}
        return metrics | {"features": model.features, **coefficients, "read_as": read_as}

    def _checked(self, train: Samples, classes: list[str], results: list[LinearResult]) -> Metrics:
        def found(fits: list[LinearResult]) -> precision.Found:
            supports = torch.stack([self.support(fit) for fit in fits])
            return precision.Found(supports, sum(fit.objective for fit in fits))

        def again() -> precision.Found:
            return found(self.in_float64()._fit(train, classes)[1])

        return precision.compared(found(results), again, train.X.size, self.COUNTED)

    def _fit(self, train: Samples, classes: list[str]) -> tuple[FittedModel, list[LinearResult]]:
        train = train.filled()
        X, center, scale = self.scaled(train.X)
        with self.solver_options() as options:
            options |= self.fitting(train, classes) | {"dtype": self.arithmetic}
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
        if train.X.shape[0] < 10 or classes and np.bincount(train.codes(classes)).min() < 2:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The fit on all rows has given the same warnings.
            try:
                folds = self.splitter.folds(train, classes, _FOLDS)
            except ValueError:
                return None
            cheap, parts = train.X.size * len(classes[2:] or [0]) <= _CHEAP, []
            for rows in folds if cheap else folds[-1:]:
                rest, held = map(train.subset, rows)
                self.prepare(rest, classes, None)
                parts.append(_scored(self._fit(rest, classes)[0], rest, held, ""))
        if not parts:
            return None
        names = "truth", "scores", "baseline", "priors"
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        sizes = [len(part.truth) for part in parts]
        fits = f"in {len(parts)} folds" if parts[1:] else "from a second fit"
        where = f"{sum(sizes)} {self.splitter.rows}, {fits}"
        return Scored(**joined, where=where, folds=np.repeat(range(len(parts)), sizes))

    def _read(self) -> tuple[Samples, Path | None]:
        if self.data is None and self.dataset is None:
            unread = ("target", "ignore", "group", "time", "amount", "category", "sample_weight")
            self.refuse("without --data", *unread, "test_dataset")
            self.standardize = True
            self.split = 0.25 if self.split is None and not self.test else self.split
            return self.example(), self.test
        path, test = self.data_folder, self.test
        is_public = self.dataset is not None and not path.is_file()
        if path.suffix and not path.exists():  # A file whose name is misspelt.
            raise FileNotFoundError(f"{path} does not exist")
        if self.dataset and is_public:
            path = public.data_set(self.dataset, path, download=self.download)
        elif path.is_dir():
            raise ValueError(f"{path} is a folder; pass a file, or name one in it with --dataset")
        elif not path.name.startswith(self.dataset or ""):
            self.refuse("when --data is a file", "dataset")
        if test or self.split:
            self.refuse("with --test or --split", "test_dataset")
        elif self.test_dataset:
            test = self._test_file(self.test_dataset, path, is_public)
        settings: dict[str, Any] = {"numeric": self.NUMERIC, "told": self._told}
        settings |= {"progress": self.progress} | self.reading()
        return read_samples(path, self.dialect, self.target, self.ignore, **settings), test

    def _test_file(self, name: str, train: Path, is_public: bool) -> Path | None:
        """Find the named test file: beside the training file, or else among the public data sets.

        A name that comes from a config is ignored if the training file is the user's own.
        """
        is_own = not train.name.startswith(self.dataset or "")
        if is_own and "test_dataset" in self.configured:
            self.refuse("when --data is another file", "test_dataset")
            return None
        try:
            return find_file(train.parent, name)
        except FileNotFoundError:
            if not is_public:
                raise
        return public.data_set(name, self.data_folder, download=self.download)

    def _split(self, samples: Samples, classes: list[str]) -> tuple[Samples, Samples | None]:
        if not self.split:
            return samples, None
        try:
            train, test = map(samples.subset, self.splitter.hold_out(samples, classes, self.split))
            if not (train.X.shape[0] and test.X.shape[0]):
                raise ValueError(f"no training rows are left, or no {self.splitter.rows}")
            if classes and not np.bincount(train.codes(classes), minlength=len(classes)).all():
                raise ValueError(f"a class occurs only in the {self.splitter.rows}")
        except ValueError as error:
            raise ValueError(f"{samples.source} is too small for --split: {error}") from None
        return train, test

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
        values = torch.from_numpy(entries.data).to(self.arithmetic)
        matrix = torch.sparse_coo_tensor(index, values, X.shape, check_invariants=False)
        return matrix.to(self.device), center, scale


def targets(samples: Samples, classes: list[str]) -> list[np.ndarray]:
    """The y of each fit: the amounts, or a mask of the second of two classes, or one per class."""
    if not classes:
        return [np.asarray(samples.labels)]
    codes = samples.codes(classes)
    return [codes == positive for positive in range(len(classes) == 2, len(classes))]


def _scored(model: FittedModel, train: Samples, samples: Samples, where: str) -> Scored:
    def labels(rows: Samples) -> np.ndarray:
        return rows.codes(model.classes) if model.classes else np.asarray(rows.labels)

    truth = labels(samples)
    known = truth if samples is train else labels(train)
    usual = np.bincount(known).argmax() if model.classes else known.mean()
    scores = model.scores(samples.filled(model.columns or []))
    shares = np.bincount(known) / len(known) if model.classes else np.zeros(0)
    baseline = np.broadcast_to(usual, len(truth))
    return Scored(
        truth, scores, baseline, where, np.broadcast_to(shares, (len(truth), len(shares)))
    )
