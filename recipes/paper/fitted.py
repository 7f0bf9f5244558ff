"""A fitted linear model or portfolio, and its file. See docs/formats.md."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_l0pen.recipes.data.columns import Column
from torch_l0pen.recipes.data.matching import Needs, Source
from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.utils.checks import check_version

FORMAT = "torch_l0pen.linear"
VERSION = 3


@dataclass
class FittedModel:
    """score = ((x − center) / scale) @ weights + intercept, over the named features.

    `weights` has a row for each of three or more classes, and otherwise one row.
    """

    kind: str
    features: list[str]
    center: list[float]
    scale: list[float]
    weights: list[list[float]]
    intercept: list[float]
    classes: list[str]
    target: str | None
    #: How to read a table's columns; None if each feature is a column of numbers.
    columns: list[Column] | None = None
    source: Source | None = None

    @property
    def needs(self) -> Needs:
        plain = [Column(name) for name in self.features] if self.columns is None else []
        return Needs(self.columns or plain, self.target, self.classes, self.source)

    def in_own_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and intercepts for features that are not standardised."""
        weights = np.array(self.weights) / self.scale
        return weights, self.intercept - weights @ self.center

    def scores(self, samples: Samples) -> np.ndarray:
        weights, intercepts = self.in_own_units()
        return samples.times(self.features, weights.T) + intercepts

    def predict(self, samples: Samples) -> np.ndarray:
        """Each row's predicted class, as a position in `classes`."""
        return winners(self.scores(samples))

    def accuracy(self, samples: Samples) -> float:
        return float((self.predict(samples) == samples.codes(self.classes)).mean())

    def to_json(self) -> dict[str, Any]:
        # `asdict` of the whole model would copy each of millions of numbers on its own.
        columns = None if self.columns is None else [asdict(column) for column in self.columns]
        nested = {"columns": columns, "source": self.source and dict(vars(self.source))}
        return {"format": FORMAT, "version": VERSION, **vars(self), **nested}

    @classmethod
    def load(cls, path: Path) -> FittedModel:
        path = path / "model.json" if path.is_dir() else path
        try:
            fields = json.loads(path.read_bytes())
            version = fields.pop("version") + 0 if fields.pop("format") == FORMAT else None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            version = None
        if version is None:
            raise ValueError(f"{path} is cut short, or is not a model.json that l0pen wrote")
        check_version(path, version, VERSION)
        try:
            if version > 1 and not {"columns", "source"} <= fields.keys():
                raise ValueError(f"format version {version} has columns and a source")
            model = cls(**fields)
            if model.columns is not None:
                model.columns = [Column(**column) for column in fields["columns"]]
            model.source = model.source and Source(**fields["source"])
            model._check()
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return model

    def _check(self) -> None:
        rows, size = len(self.classes) if len(self.classes) > 2 else 1, len(self.features)
        shapes = {
            "center": (size,),
            "scale": (size,),
            "weights": (rows, size),
            "intercept": (rows,),
        }
        for name, shape in shapes.items():
            values = np.array(getattr(self, name), dtype=float)
            if values.shape != shape or not np.isfinite(values).all():
                raise ValueError(f"{name} must be finite numbers of shape {shape}")
        if not all(isinstance(name, str) for name in [*self.features, *self.classes]):
            raise ValueError("features and classes must be text")
        columns = self.columns or []
        texts = [
            self.target or "",
            *(t for c in columns for t in (c.name, c.unit, *(c.levels or ()))),
        ]
        if self.source:
            texts += [*self.source.names, *self.source.left_out, *self.source.missing]
        numbers = [value for column in columns for value in (*column.filling(), *column.codes)]
        if not (all(isinstance(text, str) for text in texts) and np.isfinite(numbers).all()):
            raise ValueError("its columns must have text for names, and finite values")
        given = {name for column in columns for name in column.features}
        if self.columns is not None and not given >= set(self.features):
            raise ValueError("its columns do not give its features")
        if self.kind not in ("logistic", "svm", "regression", "portfolio") or not all(self.scale):
            raise ValueError("its kind is unknown, or a scale is 0")
        if (self.kind in ("regression", "portfolio")) != (len(self.classes) < 2):
            raise ValueError("its classes do not fit its kind")


def winners(scores: np.ndarray) -> np.ndarray:
    return (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(1)
