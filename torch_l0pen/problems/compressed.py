"""A sparse matrix as compressed rows, which shares the caller's arrays where it can."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.solver.inputs import Array, as_numpy, check_finite, check_squares
from torch_l0pen.utils.csr import csr_tensor

#: Work on all entries goes in pieces of this many, so that its temporaries stay small.
_PIECE = 1 << 22


@dataclass
class Compressed:
    """Row i has the entries from starts[i] up to starts[i + 1]. Nothing writes to the arrays."""

    starts: Tensor
    #: Each entry's column, in 32 or 64 bits.
    index: Tensor
    #: The entries. They may be float32 where the arithmetic is float64.
    values: Tensor
    width: int
    #: The dtype of the arithmetic.
    dtype: torch.dtype

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def row_of_entry(self) -> Tensor:
        return torch.repeat_interleave(self._narrowed(self.starts.diff()))

    @cached_property
    def full_columns(self) -> Tensor:
        """Whether each column has an entry in every row."""
        return torch.bincount(self.index, minlength=self.width) == self.height

    @cached_property
    def _matrix(self) -> Tensor:
        starts, index = self._narrowed(self.starts), self._narrowed(self.index)
        return csr_tensor(starts, index, self.values.to(self.dtype), (self.height, self.width))

    def _narrowed(self, positions: Tensor) -> Tensor:
        small = max(len(self.values), self.width, self.height) < 2**31
        return positions.int() if small else positions.long()

    def times(self, v: Tensor) -> Tensor:
        return self._matrix @ v if len(self.values) else v.new_zeros(self.height, *v.shape[1:])

    def transposed_times(self, u: Tensor) -> Tensor:
        terms = u.index_select(0, self.row_of_entry).mul_(self.values)
        return u.new_zeros(self.width).index_add_(0, self.index, terms)

    def column_sums(self) -> Tensor:
        sums = self.values.new_zeros(self.width, dtype=self.dtype)
        for index, values in self._pieces(self.values):
            sums += torch.zeros_like(sums).index_add_(0, index, values.to(self.dtype))
        return sums

    def shifted(self, center: Tensor) -> Compressed:
        """A copy with each column's `center` subtracted from its stored entries."""
        shifted = self.values.to(self.dtype, copy=True)
        for index, values in self._pieces(shifted):
            values -= center[index]
        return replace(self, values=shifted)

    def _pieces(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        return zip(self.index.split(_PIECE), values.split(_PIECE), strict=True)

    def squared(self) -> Compressed:
        return replace(self, values=self.values.to(self.dtype).square())

    def transpose(self) -> Compressed:
        order = self.index.argsort(stable=True)
        starts = _starts(torch.bincount(self.index, minlength=self.width))
        rows = self.row_of_entry[order]
        return Compressed(starts, rows, self.values[order], self.height, self.dtype)

    def gather(self, rows: Tensor) -> Compressed:
        first = self.starts[rows]
        lengths = self.starts[rows + 1] - first
        starts = _starts(lengths)
        entries = torch.repeat_interleave(first - starts[:-1], lengths)
        entries += torch.arange(len(entries), device=entries.device)
        index, values = (part.index_select(0, entries) for part in (self.index, self.values))
        return Compressed(starts, index, values, self.width, self.dtype)

    def with_ones(self) -> Compressed:
        """A copy with a last column of ones."""
        starts = _starts(self.starts.diff() + 1)
        is_old = torch.ones(len(self.values) + self.height, dtype=torch.bool, device=starts.device)
        is_old[starts[1:] - 1] = False
        index = self.index.new_full(is_old.shape, self.width).masked_scatter_(is_old, self.index)
        values = self.values.new_ones(is_old.shape).masked_scatter_(is_old, self.values)
        return Compressed(starts, index, values.to(self.dtype), self.width + 1, self.dtype)

    def block(self) -> Tensor:
        dense = self.values.new_zeros(self.height, self.width, dtype=self.dtype)
        cells = self.row_of_entry.long() * self.width + self.index
        dense.view(-1).index_copy_(0, cells, self.values.to(self.dtype))
        return dense


def _starts(lengths: Tensor) -> Tensor:
    ends = lengths.cumsum(0)
    return torch.cat([ends.new_zeros(1), ends])


def as_compressed(X: Array, dtype: torch.dtype) -> Compressed:
    """Check a sparse tensor or SciPy matrix. One in CSR form is not copied, unless it has
    repeated or unsorted entries, or values of a dtype other than this one or float32."""
    starts, index, values = _of_tensor(X.detach()) if isinstance(X, Tensor) else _of_scipy(X, dtype)
    values = values if values.dtype == torch.float32 else values.to(dtype)
    check_finite(values, "X")
    if dtype == torch.float32:
        check_squares(values, "X")
    if len(index):  # Compiled loops do not check their indices.
        lowest, highest = index.aminmax()
        ordered = (starts[0] == 0) & (starts.diff() >= 0).all() & (starts[-1] == len(index))
        if not ordered & (lowest >= 0) & (highest < X.shape[1]):
            raise ValueError("X is not a valid sparse matrix: it has entries outside its shape")
    return Compressed(starts, index.contiguous(), values.contiguous(), X.shape[1], dtype)


def _of_tensor(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if X.layout == torch.sparse_csr:
        return X.crow_indices(), X.col_indices(), X.values()
    entries = X.to_sparse_coo().coalesce()
    row, index = entries.indices()
    return _starts(torch.bincount(row, minlength=X.shape[0])), index, entries.values()


def _of_scipy(X: Array, dtype: torch.dtype) -> tuple[Tensor, ...]:
    X = X.tocsr()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    values = X.data if X.dtype == np.float32 else as_numpy(X.data, dtype)
    parts = X.indptr, X.indices[: X.nnz], values[: X.nnz]
    # torch warns of an array that it may not write to.
    return tuple(torch.from_numpy(np.require(part, None, ["C", "W"])) for part in parts)
