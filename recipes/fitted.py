"""A fitted linear model or portfolio, and its file. See docs/formats.md."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_l0pen.recipes.data.samples import Samples

FORMAT = "torch_l0pen.linear"
VERSION = 1


@dataclass
class FittedModel:
    """score = ((x − center) / scale) @ weights + intercept, over the named features.

    `weights` has one row for two classes or a portfolio, and otherwise one for each class.
    """

    kind: str
    features: list[str]
    center: list[float]
    scale: list[float]
    weights: list[list[float]]
    intercept: list[float]
    classes: list[str]
    target: str | None

    def scores(self, samples: Samples) -> np.ndarray:
        weights = np.array(self.weights) / self.scale
        return samples.select(self.features) @ weights.T + (self.intercept - weights @ self.center)

    def predict(self, samples: Samples) -> np.ndarray:
        """Positions in `classes`."""
        scores = self.scores(samples)
        return (scores[:, 0] > 0).astype(int) if len(self.classes) == 2 else scores.argmax(1)

    def accuracy(self, samples: Samples) -> float:
        return float((self.predict(samples) == samples.codes(self.classes)).mean())

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, "version": VERSION, **asdict(self)}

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
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {VERSION}; "
                "upgrade torch_l0pen"
            )
        try:
            model = cls(**fields)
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
        if self.kind not in ("logistic", "svm", "portfolio") or not all(self.scale):
            raise ValueError("its kind is unknown, or a scale is 0")
        if (self.kind == "portfolio") != (len(self.classes) < 2):
            raise ValueError("its classes do not fit its kind")
