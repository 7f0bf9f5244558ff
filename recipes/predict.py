"""`l0pen predict`: apply a model that `finetune`, `logistic`, `svm` or `portfolio` saved."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from scipy.special import expit

from torch_l0pen.recipes import text_model
from torch_l0pen.recipes.base import Command, Metrics
from torch_l0pen.recipes.data.samples import Dialect, Samples, read_samples
from torch_l0pen.recipes.data.sentences import read_sentences
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.fitted import FittedModel
from torch_l0pen.recipes.output import Output, refuse_to_replace, to_csv

#: The columns to print, further metrics, the rows that were read, and the model's classes.
_Predicted = tuple[dict[str, list[Any]], Metrics, Samples, list[str]]


@dataclass
class Predict(Command):
    """Print one row of CSV for each row of the data: `l0pen predict MODEL FILE`.

    Args:
        model: the folder that a command wrote, or its model.json.
        data: the new file. Its columns are matched by name, and labels are optional.
        out: write to this .csv file, or to predictions.csv in this folder, instead.
        overwrite: allow replacing that file.
        encoding: of the file, such as cp1251, where it does not mark it.
        decimal: the decimal mark, where a table leaves it open.
        text: for a text classifier, the column of texts, if it has another name here.
    """

    model: Path | None = None
    data: Path | None = None
    out: Path | None = None
    overwrite: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    text: str | None = None

    POSITIONAL = ("model", "data")

    def execute(self) -> Metrics:
        if self.model is None or self.data is None:
            raise ValueError("give a model and a data file: l0pen predict MODEL FILE")
        is_text = (self.model / text_model.FILE).exists()
        read = self._of_texts if is_text else self._of_numbers
        columns, metrics, samples, classes = read(self.model, self.data)
        metrics = {"predictions": next(iter(columns.values())), **metrics}
        if samples.labels is not None:
            try:
                pairs = zip(samples.codes(classes), metrics["predictions"], strict=True)
                hits = [classes[code] == predicted for code, predicted in pairs]
                metrics["accuracy"] = sum(hits) / len(hits)
                note(f"accuracy {metrics['accuracy']:.2%} on {len(hits)} rows")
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

    def _of_numbers(self, folder: Path, path: Path) -> _Predicted:
        model, dialect = FittedModel.load(folder), Dialect(self.encoding, self.decimal)
        samples = read_samples(path, dialect, model.target, features=model.features)
        scores = model.scores(samples).max(1)
        columns: dict[str, list[Any]] = {"return": scores.tolist()}
        if model.kind != "portfolio":
            columns = {"prediction": [model.classes[code] for code in model.predict(samples)]}
            columns["score"] = scores.tolist()
        if model.kind == "logistic" and len(model.classes) == 2:
            columns[f"probability of {model.classes[1]}"] = expit(scores).tolist()
        return columns, {"scores": scores.tolist()}, samples, model.classes

    def _of_texts(self, folder: Path, path: Path) -> _Predicted:
        model = text_model.TextModel.load(folder)
        text = self.text or model.text
        samples = read_sentences(path, self.encoding, model.target, text, labelled=False)
        scores, codes = (part.tolist() for part in model.probabilities(samples.X).max(1))
        classes = model.classes
        columns = {"prediction": [classes[code] for code in codes], "probability": scores}
        return columns, {"scores": scores}, samples, classes
