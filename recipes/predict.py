"""`l0pen predict`: apply a model that `logistic`, `svm` or `portfolio` saved."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from scipy.special import expit

from torch_l0pen.recipes.base import Command, Metrics
from torch_l0pen.recipes.data.samples import Dialect, read_samples
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.fitted import FittedModel
from torch_l0pen.recipes.output import Output, refuse_to_replace, to_csv


@dataclass
class Predict(Command):
    """Print one row of CSV for each row of the data: `l0pen predict MODEL FILE`.

    Args:
        model: a model.json, or the folder that holds it.
        data: the new file. Its columns are matched by name, and labels are optional.
        out: write to this .csv file, or to predictions.csv in this folder, instead.
        overwrite: allow replacing that file.
        encoding: of the file, such as cp1251, where it does not mark it.
        decimal: the decimal mark, where a table leaves it open.
    """

    model: Path | None = None
    data: Path | None = None
    out: Path | None = None
    overwrite: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    POSITIONAL = ("model", "data")

    def execute(self) -> Metrics:
        if self.model is None or self.data is None:
            raise ValueError("give a model and a data file: l0pen predict MODEL FILE")
        model, dialect = FittedModel.load(self.model), Dialect(self.encoding, self.decimal)
        samples = read_samples(self.data, dialect, model.target, features=model.features)
        scores = model.scores(samples).max(1)
        columns: dict[str, list[Any]] = {"return": scores.tolist()}
        if model.kind != "portfolio":
            columns = {"prediction": [model.classes[code] for code in model.predict(samples)]}
            columns["score"] = scores.tolist()
        if model.kind == "logistic" and len(model.classes) == 2:
            columns[f"probability of {model.classes[1]}"] = expit(scores).tolist()
        metrics: Metrics = {"predictions": next(iter(columns.values())), "scores": scores.tolist()}
        if samples.labels is not None:
            try:
                metrics["accuracy"] = model.accuracy(samples)
                note(f"accuracy {metrics['accuracy']:.2%} on {len(scores)} rows")
            except ValueError as error:
                note(f"no accuracy: {error}")

        rows = zip(*columns.values(), strict=True)
        if self.out is None:
            self.say(to_csv(list(columns), rows).rstrip("\n"))
        else:
            path = self.out if self.out.suffix.lower() == ".csv" else self.out / "predictions.csv"
            refuse_to_replace(path, overwrite=self.overwrite)
            Output(path.parent).csv(path.name, list(columns), rows)
        return metrics
