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

from torch_l0pen.solver.inputs import Array, as_labels, as_vector, check_squares, host_copy
from torch_l0pen.solver.precision import sum_error


@dataclass
class Loss(ABC):
    targets: Any
    #: The rows' weights, which add up to 1.
    weights: Any
    #: How many rows the weights stand for.
    rows: float = 1.0

    #: Whether the loss is quadratic, so that one Newton step minimises it.
    quadratic: ClassVar[bool]
    #: The second derivative at its largest.
    curvature: ClassVar[float]

    @classmethod
    def of(
        cls,
        y: Array,
        sample_weight: Array | None,
        rows: int,
        device: torch.device,
        dtype: torch.dtype = torch.float64,
    ) -> Self:
        weights = torch.ones(rows, dtype=dtype, device=device)
        if sample_weight is not None:
            weights = as_vector(sample_weight, "sample_weight", rows, device, dtype)
            if weights.min() < 0 or weights.max() == 0:
                raise ValueError("sample_weight must not be negative, nor all zero")
        return cls(cls.read(y, weights), weights / weights.sum(), float(weights.sum()))

    def on_host(self) -> Self:
        targets, weights = host_copy(torch.stack([self.targets, self.weights]))
        return replace(self, targets=targets, weights=weights)

    def mean(self, values: Any) -> Any:
        """The weighted mean over the samples."""
        if isinstance(values, Tensor) and values.dtype == torch.float32:
            # `sum` adds in pairs. A dot product's rounding would grow with the number of rows.
            return (values * self.weights).sum(-1)
        return values @ self.weights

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
        """The loss's first and second derivative in each score."""


class Squares(Loss):
    quadratic, curvature = True, 1.0

    @staticmethod
    def read(y: Array, weights: Tensor) -> Tensor:
        targets = as_vector(y, "y", len(weights), weights.device, weights.dtype)
        check_squares(targets, "y")
        return targets

    def constant(self) -> float:
        return float(self.mean(self.targets))

    def unit(self, scores: Any) -> float:
        rounding = (1e-7 + sum_error(scores.dtype)) * abs(self.constant())  # Of the mean.
        return max(math.sqrt(2 * self.value(scores)), rounding) or 1.0

    def usual_price(self, scores: Any) -> float:
        return 0.01 * self.unit(scores) ** 2 / 2  # 1% of the loss.

    def value(self, scores: Any) -> Any:
        return self.mean((scores - self.targets) ** 2) / 2

    def derivatives(self, scores: Any) -> tuple[Any, Any]:
        return (scores - self.targets) * self.weights, self.weights


class Logistic(Loss):
    quadratic, curvature = False, 0.25

    @staticmethod
    def read(y: Array, weights: Tensor) -> Tensor:
        labels = as_labels(y, len(weights), weights.device, weights.dtype)
        if not ((weights * (labels > 0)).any() & (weights * (labels < 0)).any()):
            raise ValueError("y must hold two classes, but one class has no weight")
        return labels

    def constant(self) -> float:
        shares = (self.mean((self.targets == side).to(self.weights)) for side in (1, -1))
        return float(torch.div(*shares).log())

    def unit(self, scores: Any) -> float:
        return 1.0

    def usual_price(self, scores: Any) -> float:
        """The default ρ: 0.01 for even classes, and less if one is rare.

        A rare class leaves less loss to explain, so the price falls with that loss, but not below
        what the Bayesian information criterion asks of a feature.
        """
        evidence = math.log(self.rows) / (2 * self.rows)
        return min(0.01, max(0.01 * float(self.value(scores)) / math.log(2), evidence))

    def value(self, scores: Any) -> Any:
        margins = self.targets * scores
        if isinstance(scores, Tensor):
            return self.mean(-torch.nn.functional.logsigmoid(margins))
        return self.mean(np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0))

    def derivatives(self, scores: Any) -> tuple[Any, Any]:
        margins = self.targets * scores
        if isinstance(scores, Tensor):
            wrong = torch.sigmoid(-margins)
        else:
            wrong = 1 / (1 + np.exp(np.minimum(margins, 700)))
        share = wrong * self.weights
        return -self.targets * share, share * (1 - wrong)
