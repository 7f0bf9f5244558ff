"""Standardised columns of a linear model, as the rows of one dense array on the host."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torch_l0pen.problems.design import BLOCK
from torch_l0pen.problems.linear.frontier import loops
from torch_l0pen.problems.linear.model import LinearModel

#: Columns are standardised in parts of about this many cells, which stay in the cache. Eight more
#: columns use a whole cache line of an X that is stored by rows.
_PART = 1 << 16


@dataclass(eq=False)
class Block:
    #: The columns' numbers in the model, and each column as a row.
    index: np.ndarray
    rows: np.ndarray
    ridge: np.ndarray
    #: Which of them may come and go.
    optional: np.ndarray
    #: The loss's targets and weights, and whether it is that of least squares.
    samples: np.ndarray
    quadratic: bool

    def __post_init__(self) -> None:
        #: For least squares: some columns' products with all columns, and the row that each has.
        self._products = np.empty((0, len(self.index)), self.rows.dtype)
        self._slots: dict[int, int] = {}

    @classmethod
    def of(cls, model: LinearModel) -> Block:
        """All columns. They only guide the choice of features, so float32 is enough."""
        index = np.arange(len(model.v))
        rows = _rows(model, index, np.float32)
        optional = (model.optional & (model.design.scale > 0)).numpy()
        samples = torch.stack([model.fit.targets, model.fit.weights]).numpy()
        return cls(index, rows, model.ridge.numpy(), optional, samples, model.fit.quadratic)

    def part(self, kept: np.ndarray, model: LinearModel | None = None) -> Block:
        """The columns at these positions, in float64: read anew from a model, or else widened."""
        index = self.index[kept]
        rows = _rows(model, index, np.float64) if model else self.rows[kept].astype(np.float64)
        return replace(
            self, index=index, rows=rows, ridge=self.ridge[kept], optional=self.optional[kept]
        )

    @property
    def problem(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The first arguments of the compiled loops."""
        return self.rows, self.ridge, self.samples, self.quadratic

    def refit(
        self, held: np.ndarray, values: np.ndarray, bar: float = math.inf, precision: float = 1e-6
    ) -> float:
        """Improve the values of these columns in place, and return the loss.

        It stops once the loss is within `precision` of its least, or cannot get below the bar.
        """
        return loops.newton(*self.problem, held, values, bar, precision)

    def changes(self, held: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        """The table of `Landscape.changes`, where the first `size` of `held` may leave."""
        dtype, count = self.rows.dtype, len(held)
        weighted, inverse = np.empty((count + 2, self.rows.shape[1])), np.empty((count, count))
        exact, places = (self, held) if dtype == np.float64 else (self.part(held), np.arange(count))
        loops.linearise(*exact.problem, places, values, weighted, inverse)
        weighted = weighted.astype(dtype, copy=False)
        if self.quadratic:
            cross, gradient = self._gram(held.tolist(), weighted), self.rows @ weighted[-2]
            curvature = self._constant_curvature
        else:
            products = weighted[:-1] @ self.rows.T
            cross, gradient, curvature = products[:-1], products[-1], self._curvature(weighted[-1])
        response = inverse.astype(dtype, copy=False) @ cross
        table = np.empty((size + 1, len(self.index) + 1), dtype)
        loops.fill_changes(cross, response, gradient, curvature, inverse, values, table)
        table[:, held] = table[:, self._barred] = math.inf
        return table

    def _gram(self, held: list[int], weighted: np.ndarray) -> np.ndarray:
        """`weighted @ rows.T` of least squares. A column's products are the same in every fit."""
        slots = self._slots
        if new := [place for place, column in enumerate(held) if column not in slots]:
            if len(slots) + len(new) > len(self._products):
                self._products = np.empty((4 * len(held) + 64, len(self.index)), self.rows.dtype)
                slots.clear()
                new = list(range(len(held)))
            np.matmul(weighted[new], self.rows.T, out=self._products[len(slots) :][: len(new)])
            slots.update((held[place], slot) for slot, place in enumerate(new, len(slots)))
        return self._products[[slots[column] for column in held]]

    def _curvature(self, second: np.ndarray) -> np.ndarray:
        return loops.square_sums(self.rows, second) + self.ridge

    @cached_property
    def _constant_curvature(self) -> np.ndarray:
        return self._curvature(self.samples[1].astype(self.rows.dtype))

    @cached_property
    def _barred(self) -> np.ndarray:
        return np.flatnonzero(~self.optional)


def _rows(model: LinearModel, index: np.ndarray, dtype: type) -> np.ndarray:
    count = len(model.scores)
    rows: np.ndarray = np.empty((len(index), count), dtype)
    size = min(_PART // count + 8, BLOCK // count)  # Sparse columns come only within a block.
    for start in range(0, len(index), size):
        rows[start : start + size] = model.block(torch.from_numpy(index[start : start + size]))
    return rows
