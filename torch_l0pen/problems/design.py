"""A data matrix X, dense or sparse, and the few products that linear models need."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.problems.compressed import Compressed, as_compressed
from torch_l0pen.solver.inputs import Array, as_dense, check_squares, is_sparse
from torch_l0pen.solver.precision import check_dtype, sum_error

#: The most entries of a sparse matrix that are ever held as a dense block (16 MB).
BLOCK = 1 << 21
#: A sparse matrix with at most this many cells is faster as a dense one.
SMALL = 1 << 16
#: A Newton system is factorised when that costs fewer multiplications than this.
_DIRECT = 3e8
#: A Newton system with at most this many unknowns is always factorised.
_NARROW = 200


def keep_definite_(matrix: Tensor) -> Tensor:
    """Enlarge the diagonal of a Gram matrix so that rounding leaves it definite; return it."""
    return matrix.diagonal().mul_(1 + 1e-13 + sum_error(matrix.dtype))


class Operator(ABC):
    """An m × n matrix, known by its products."""

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """Xv."""

    @abstractmethod
    def transposed_times(self, u: Tensor) -> Tensor:
        """Xᵀu."""

    @abstractmethod
    def diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of Xᵀ·diag(weights)·X."""

    def system(self, weights: Tensor, ridge: Tensor) -> System:
        return System(self, weights, ridge)


class System:
    """Xᵀ·diag(weights)·X + diag(ridge), solved by conjugate gradients."""

    def __init__(self, X: Operator, weights: Tensor, ridge: Tensor) -> None:
        self.X, self.weights, self.ridge = X, weights, ridge

    @cached_property
    def _diagonal(self) -> Tensor:
        return self.X.diagonal(self.weights) + self.ridge

    def times(self, v: Tensor) -> Tensor:
        return self.X.transposed_times(self.weights * self.X.times(v)).addcmul_(self.ridge, v)

    def solve(self, rhs: Tensor, free: Tensor | None = None, accuracy: float = 1e-2) -> Tensor:
        """Solve the system, with all but the `free` unknowns at 0.

        The iteration stops once the residual has fallen by the factor `accuracy`.
        """
        inverse = (1 if free is None else free) / self._diagonal
        v, residual = torch.zeros_like(rhs), rhs.clone()
        direction = residual * inverse
        size = first = residual @ direction
        tiny = torch.finfo(rhs.dtype).tiny  # Once the system is solved, a step is 0/0.
        for iteration in range(100):
            image = self.times(direction)
            step = size / (direction @ image).clamp_(min=tiny)
            v.addcmul_(direction, step)
            scaled = residual.addcmul_(image, step, value=-1) * inverse
            size, last = residual @ scaled, size
            # Testing the residual waits for the device, so a small system does it every third time.
            if (iteration % 3 == 2 or len(v) > 1 << 14) and size <= accuracy**2 * first:
                break
            direction = scaled.addcmul_(direction, size / last.clamp(min=tiny))
        return v


class _Factorised(System):
    @cached_property
    def _matrix(self) -> Tensor:
        X: Any = self.X
        matrix = (X.matrix.T * self.weights) @ X.matrix
        keep_definite_(matrix).add_(self.ridge)
        return matrix

    def times(self, v: Tensor) -> Tensor:
        return self._matrix @ v

    def solve(self, rhs: Tensor, free: Tensor | None = None, accuracy: float = 1e-2) -> Tensor:
        matrix = self._matrix
        if free is not None:
            matrix, rhs = matrix * (free[:, None] & free), rhs * free
            matrix.diagonal().add_(~free)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        solved = torch.cholesky_solve(rhs[:, None], factor)[:, 0]
        return torch.where(failed == 0, solved, rhs / matrix.diagonal())


class Design(Operator):
    shape: tuple[int, int]
    device: torch.device

    @abstractmethod
    def shifted(self, center: Tensor) -> tuple[Design, Tensor]:
        """X − center, and the shift that was applied. It is 0 where a sparse column would fill."""

    @abstractmethod
    def centered(self) -> tuple[Design, Tensor]:
        """The result of `shifted` for the columns' means."""

    @abstractmethod
    def row_gram(self) -> Tensor:
        """XXᵀ."""

    @abstractmethod
    def columns(self, index: Tensor) -> Design: ...

    @abstractmethod
    def rows(self, index: Tensor) -> Design: ...

    @abstractmethod
    def with_ones(self) -> Design:
        """X with a last column of ones."""

    @abstractmethod
    def block(self) -> Tensor | None:
        """X as a dense tensor, or None if it is sparse with more than `BLOCK` cells."""

    def expect_transposed_products(self) -> None:  # noqa: B027
        """Spend memory, if that makes `transposed_times` faster."""


class DenseDesign(Design):
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.shape, self.device = (matrix.shape[0], matrix.shape[1]), matrix.device

    def times(self, v: Tensor) -> Tensor:
        return self.matrix @ v

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.matrix.T @ u

    def diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of Xᵀ·diag(weights)·X, computed in parts that stay in the cache."""
        size = 1 << 16 if self.matrix.is_cpu else 1 << 26
        if self.matrix.stride(0) == 1:
            parts = self.matrix.T.split(max(1, size // max(1, self.shape[0])))
            return torch.cat([part.square() @ weights for part in parts])
        count, total = max(1, size // self.shape[1]), weights.new_zeros(self.shape[1])
        for part, row_weights in zip(self.matrix.split(count), weights.split(count), strict=True):
            total.addmv_(part.square().T, row_weights)
        return total

    def shifted(self, center: Tensor) -> tuple[Design, Tensor]:
        return DenseDesign(self.matrix - center), center

    def centered(self) -> tuple[Design, Tensor]:
        ones = self.matrix.new_ones(self.shape[0])
        return self.shifted(self.transposed_times(ones) / len(ones))

    def row_gram(self) -> Tensor:
        return self.matrix @ self.matrix.T

    def columns(self, index: Tensor) -> Design:
        if self.matrix.stride(0) == 1:
            return DenseDesign(self.matrix.T.index_select(0, index).T)
        return DenseDesign(self.matrix.gather(1, index.expand(self.shape[0], -1)))

    def rows(self, index: Tensor) -> Design:
        return DenseDesign(self.matrix.index_select(0, index))

    def with_ones(self) -> Design:
        return DenseDesign(torch.nn.functional.pad(self.matrix, (0, 1), value=1.0).contiguous())

    def block(self) -> Tensor:
        return self.matrix

    def system(self, weights: Tensor, ridge: Tensor) -> System:
        rows, columns = self.shape
        direct = columns <= _NARROW or columns**2 * (rows + columns / 6) <= _DIRECT
        return (_Factorised if direct else System)(self, weights, ridge)


class SparseDesign(Design):
    """A sparse X, held by rows, by columns or both. A missing form is built when it is needed."""

    def __init__(
        self, by_row: Compressed | None = None, by_column: Compressed | None = None
    ) -> None:
        self._forms = [by_row, by_column]
        held = by_row or self._form(1)
        self.shape = (held.height, held.width) if by_row else (held.width, held.height)
        self.device = held.values.device

    def _form(self, axis: int) -> Compressed:
        form = self._forms[axis] or self._form(1 - axis).transpose()
        self._forms[axis] = form
        return form

    @property
    def by_row(self) -> Compressed:
        return self._form(0)

    def expect_transposed_products(self) -> None:
        self._form(1)

    def _product(self, axis: int, v: Tensor) -> Tensor:
        form = self._forms[axis]
        return form.times(v) if form else self._form(1 - axis).transposed_times(v)

    def times(self, v: Tensor) -> Tensor:
        return self._product(0, v)

    def transposed_times(self, u: Tensor) -> Tensor:
        return self._product(1, u)

    def diagonal(self, weights: Tensor) -> Tensor:
        return self._squared.transposed_times(weights)

    def shifted(self, center: Tensor) -> tuple[Design, Tensor]:
        center = center * self.by_row.full_columns
        return SparseDesign(self.by_row.shifted(center)), center

    def centered(self) -> tuple[Design, Tensor]:
        if not (form := self.by_row).full_columns.any():
            return self, form.values.new_zeros(form.width, dtype=form.dtype)
        return self.shifted(form.column_sums() / form.height)

    @cached_property
    def _squared(self) -> Design:
        return SparseDesign(*(form and form.squared() for form in self._forms))

    def row_gram(self) -> Tensor:
        form, rows = self.by_row, torch.arange(self.shape[0], device=self.device)
        used, index = form.index.unique(return_inverse=True)
        form = replace(form, index=index, width=max(1, len(used)))
        parts = rows.split(max(1, BLOCK // form.width))
        return torch.cat([form.times(form.gather(part).block().T) for part in parts], 1)

    def columns(self, index: Tensor) -> Design:
        return SparseDesign(by_column=self._form(1).gather(index))

    def rows(self, index: Tensor) -> Design:
        return SparseDesign(by_row=self.by_row.gather(index))

    def with_ones(self) -> Design:
        return SparseDesign(self.by_row.with_ones())

    def block(self) -> Tensor | None:
        if self.shape[0] * self.shape[1] > BLOCK:
            return None
        return self.by_row.block() if self._forms[0] else self._form(1).block().T

    def system(self, weights: Tensor, ridge: Tensor) -> System:
        block = self.block() if self.shape[1] <= _NARROW else None
        return (
            System(self, weights, ridge)
            if block is None
            else DenseDesign(block).system(weights, ridge)
        )


def as_design(X: Array, dtype: torch.dtype = torch.float64) -> Design:
    """Wrap and check a matrix. Sparse input stays sparse, unless it is small."""
    check_dtype(dtype)
    shape = X.shape if hasattr(X, "shape") else np.shape(X)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"X must be a non-empty matrix, got shape {tuple(shape)}")
    if not is_sparse(X) or shape[0] * shape[1] <= SMALL:
        matrix = as_dense(X, "X", dtype=dtype)
        check_squares(matrix, "X")
        return DenseDesign(matrix)
    if getattr(X, "format", None) == "csc":
        return SparseDesign(by_column=as_compressed(X.transpose(), dtype))
    return SparseDesign(as_compressed(X, dtype))
