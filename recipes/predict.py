"""`l0pen predict`: apply a model that another command saved."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.special import expit

from torch_l0pen.recipes.base import Command, Metrics
from torch_l0pen.recipes.data.returns import Values, read_returns
from torch_l0pen.recipes.data.samples import Samples, read_for
from torch_l0pen.recipes.data.sentences import read_sentences
from torch_l0pen.recipes.data.tables import Dialect
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.networks import text_model
from torch_l0pen.recipes.output import Output, refuse_to_replace, to_csv
from torch_l0pen.recipes.paper.fitted import FittedModel, winners
from torch_l0pen.recipes.paper.regression import errors

#: The columns to print, further metrics, the rows that were read, and the model's classes.
_Predicted = tuple[dict[str, list[Any]], Metrics, Samples, list[str]]


@dataclass
class Predict(Command):
    """Apply a fitted model to a new file, and print a row of CSV for each of its rows.

    Example:
        l0pen predict runs/my-fit new.csv --out predictions.csv

    Args:
        model: the folder that a command wrote, or its model.json.
        data: the new file. Its columns are matched by name, and labels are optional.
        out: write to this .csv file, or to predictions.csv in this folder, instead of printing.
        overwrite: allow replacing that file.
        encoding: the encoding of the text, such as cp1251, if the file does not mark it.
        decimal: the decimal mark, if the table does not settle it.
        text: for a text classifier, the column of texts, if it has another name here.
        header: whether the first row names the columns, if the table does not settle it.
        sheet: the sheet of a workbook to read; by default the largest.
        missing: a further word or number that marks a missing cell; repeat the flag for more.
        values: for a portfolio, what the table holds, if that cannot be told.
    """

    model: Path | None = None
    data: Path | None = None
    out: Path | None = None
    overwrite: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    text: str | None = None
    _: KW_ONLY
    header: bool | None = None
    sheet: str | None = None
    missing: list[str] = field(default_factory=list)
    values: Values | None = None

    POSITIONAL = ("model", "data")

    def execute(self) -> Metrics:
        if self.model is None or self.data is None:
            raise ValueError("give a model and a data file: l0pen predict MODEL FILE")
        is_text = (self.model / text_model.FILE).exists()
        read = self._of_texts if is_text else self._of_numbers
        columns, metrics, samples, classes = read(self.model, self.data)
        metrics = {"predictions": next(iter(columns.values())), **metrics}
        if samples.labels is not None:
            metrics |= _compared(samples, metrics["predictions"], classes)

        rows = zip(*columns.values(), strict=True)
        if self.out is None:
            self.say(to_csv(list(columns), rows).rstrip("\n"))
        else:
            path = self.out if self.out.suffix.lower() == ".csv" else self.out / "predictions.csv"
            refuse_to_replace(path, overwrite=self.overwrite)
            Output(path.parent).csv(path.name, list(columns), rows)
            self.say(f"Saved {samples.X.shape[0]} predictions in {path}")
        return metrics

    def _of_numbers(self, folder: Path, path: Path) -> _Predicted:
        model = FittedModel.load(folder)
        dialect = Dialect(self.encoding, self.decimal, self.header, self.sheet, self.missing)
        if model.kind == "portfolio":
            samples = read_returns(path, dialect, (), model.needs, self.values)
        else:
            samples = read_for(path, dialect, model.needs, numeric=not model.classes)
        by_class = model.scores(samples)
        samples = replace(samples, X=np.empty((len(by_class), 0)))  # This frees the features.
        scores = by_class.max(1).tolist()
        columns = {"return" if model.kind == "portfolio" else "prediction": scores}
        if model.classes:
            names = np.array(model.classes, dtype=object)[winners(by_class)]
            columns = {"prediction": names.tolist(), "score": scores}
        if model.kind == "logistic" and len(model.classes) == 2:
            columns[f"probability of {model.classes[1]}"] = expit(scores).tolist()
        return columns, {"scores": scores}, samples, model.classes

    def _of_texts(self, folder: Path, path: Path) -> _Predicted:
        model = text_model.TextModel.load(folder)
        text = self.text or model.text
        samples = read_sentences(path, self.encoding, model.target, text, labelled=False)
        scores, codes = (part.tolist() for part in model.probabilities(samples.X).max(1))
        classes = model.classes
        columns = {"prediction": [classes[code] for code in codes], "probability": scores}
        return columns, {"scores": scores}, samples, classes


def _compared(samples: Samples, predictions: list[Any], classes: list[str]) -> Metrics:
    """The score on the rows that have a label."""
    known = samples.has_label()
    samples, predicted = samples.subset(known), np.array(predictions, dtype=object)[known]
    if not classes:
        found = errors(np.asarray(samples.labels), predicted.astype(float))
        note(f"root mean squared error {found['rmse']:.4g} on {known.sum()} rows")
        return found
    try:
        hits = np.array(classes, dtype=object)[samples.codes(classes)] == predicted
    except ValueError as error:
        note(f"no accuracy: {error}")
        return {}
    note(f"accuracy {hits.mean():.2%} on {len(hits)} rows")
    return {"accuracy": float(hits.mean())}
