"""What every measure of agreement supplies: the loss of imitation, the survey's probe, and scores.

Measures take slices of rows, and know no model. Those for classes are in `classes.py`, and those
for vectors and numbers in `numbers.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.measures.intervals import Estimate


class Slice(NamedTuple):
    """Some rows of one batch, from the model that is judged and from the dense one."""

    found: Tensor
    wanted: Tensor
    batch: Batch
    #: The indices of these rows among all rows of the batch, padding included.
    places: Tensor


class Tally(NamedTuple):
    """What a measure has kept of the held-out rows, in their order."""

    terms: np.ndarray
    #: For each row, the number of its input, and of its unit: its query, or else its input.
    inputs: np.ndarray
    units: np.ndarray
    has_queries: bool
    #: The name of the figure that the user has made the agreement, if any.
    asked: str | None

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row, the sum for each unit."""
        return np.bincount(self.units, values)

    @property
    def counts(self) -> np.ndarray:
        """The number of rows of each unit."""
        return np.bincount(self.units)


class Measure(ABC):
    """One way to compare an output with the dense model's."""

    #: The names of all figures that it can give, as in `Result.measures`. The first is the default
    #: agreement.
    names: ClassVar[tuple[str, ...]]
    #: The names of the figures that are shares of things that are right or wrong.
    shares: ClassVar[tuple[str, ...]] = ()

    def tensor(self, outputs: Mapping[str, Tensor], name: str, batch: Batch) -> Tensor:
        """The tensor whose rows are measured; by default the output with this name."""
        return outputs[name]

    def loss(self, found: Tensor, wanted: Tensor) -> Tensor:
        """What imitation minimises, summed over the rows. By default the squared error."""
        return (found - wanted).square().sum()

    def direction(self, rows: Tensor, noise: Tensor) -> Tensor:
        """Turn normal noise into the survey's random direction r for these rows.

        The mean of (r·Δ)² is the loss of a small change Δ of the rows.
        """
        return noise

    @abstractmethod
    def terms(self, part: Slice) -> Tensor:
        """For each row, the numbers from which the figures follow."""

    @abstractmethod
    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        """By name, the figures that these rows allow. The first name is always among them."""
