"""The weighted mean loss of the scores. Scores may be tensors, or on the host NumPy arrays; their
last dimension runs over the samples."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.solver.inputs import Array, as_labels, as_vector


@dataclass
class Loss(ABC):
    targets: Any
    #: They add up to 1.
    weights: Any
    #: How many rows the weights stand for.
    rows: float = 1.0

    #: Whether one Newton step solves it.
    quadratic: ClassVar[bool]
    #: The second derivative at its largest.
    curvature: ClassVar[float]

    @classmethod
    def of(cls, y: Array, sample_weight: Array | None, rows: int, device: torch.device) -> Self:
        weights = torch.ones(rows, dtype=torch.float64, device=device)
        if sample_weight is not None:
            weights = as_vector(sample_weight, "sample_weight", rows, device)
            if weights.min() < 0 or weights.max() == 0:
                raise ValueError("sample_weight must not be negative, nor all zero")
        return cls(cls.read(y, weights), weights / weights.sum(), float(weights.sum()))

    def on_host(self) -> Self:
        targets, weights = torch.stack([self.targets, self.weights]).cpu().numpy()
        return replace(self, targets=targets, weights=weights)

    @staticmethod
    @abstractmethod
    def read(y: Array, weights: Tensor) -> Tensor: ...

    @abstractmethod
    def constant(self) -> float:
        """The best score if all samples get the same."""

    @abstractmethod
    def unit(self, scores: Any) -> float:
        """The size of a score that matters, given those of the model without features."""

    @abstractmethod
    def usual_price(self, scores: Any) -> float:
        """The default ρ, given the scores of the model without features."""

    @abstractmethod
    def value(self, scores: Any) -> Any: ...

    @abstractmethod
    def derivatives(self, scores: Any) -> tuple[Any, Any]:
        """The first and the second, in each score."""


class Squares(Loss):
    quadratic, curvature = True, 1.0

    @staticmethod
    def read(y: Array, weights: Tensor) -> Tensor:
        return as_vector(y, "y", len(weights), weights.device)

    def constant(self) -> float:
        return float(self.weights @ self.targets)

    def unit(self, scores: Any) -> float:
        return max(math.sqrt(2 * self.value(scores)), 1e-7 * abs(self.constant())) or 1.0

    def usual_price(self, scores: Any) -> float:
        return 0.01 * self.unit(scores) ** 2 / 2  # 1% of the loss.

    def value(self, scores: Any) -> Any:
        return (scores - self.targets) ** 2 @ self.weights / 2

    def derivatives(self, scores: Any) -> tuple[Any, Any]:
        return (scores - self.targets) * self.weights, self.weights


class Logistic(Loss):
    quadratic, curvature = False, 0.25

    @staticmethod
    def read(y: Array, weights: Tensor) -> Tensor:
        labels = as_labels(y, len(weights), weights.device)
        if (weights @ (labels > 0).double()) * (weights @ (labels < 0).double()) == 0:
            raise ValueError("y must hold two classes, but one class has no weight")
        return labels

    def constant(self) -> float:
        shares = (self.weights @ (self.targets == side).double() for side in (1, -1))
        return float(torch.div(*shares).log())

    def unit(self, scores: Any) -> float:
        return 1.0

    def usual_price(self, scores: Any) -> float:
        """0.01 for even classes. A rare class leaves less loss to explain, so the price falls with
        that loss, but not below what the Bayesian information criterion asks of a feature."""
        evidence = math.log(self.rows) / (2 * self.rows)
        return min(0.01, max(0.01 * float(self.value(scores)) / math.log(2), evidence))

    def value(self, scores: Any) -> Any:
        margins = self.targets * scores
        if isinstance(scores, Tensor):
            return -torch.nn.functional.logsigmoid(margins) @ self.weights
        return (np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)) @ self.weights

    def derivatives(self, scores: Any) -> tuple[Any, Any]:
        margins = self.targets * scores
        if isinstance(scores, Tensor):
            wrong = torch.sigmoid(-margins)
        else:
            wrong = 1 / (1 + np.exp(np.minimum(margins, 700)))
        share = wrong * self.weights
        return -self.targets * share, share * (1 - wrong)
