"""The order in which a family's units are pruned: next goes the one that a refit best replaces.

This is greedy backward elimination, as in Optimal Brain Surgeon. Several layers may read one
family, and their errors add. Everything here works on plain matrices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.compression.algebra.reconstruction import cholesky

#: Units go in about this many rounds. A round picks them one by one from twice as many candidates,
#: and then updates the large matrices once.
_ROUNDS, _CANDIDATES = 48, 2


class Reader(NamedTuple):
    """One layer that reads a family: its columns of the remaining units, ordered by unit."""

    #: The part of H⁻¹ that belongs to these columns.
    inverse: Tensor
    #: The weights in these columns, with each output weighted by how much it matters.
    weights: Tensor
    #: The number of columns of one unit.
    size: int

    def errors(self) -> Tensor:
        """What removing each unit alone would add to the error, after a refit."""
        if self.size == 1:
            return self.weights.square().sum(0) / self.inverse.diagonal().clamp(min=1e-30)
        units = len(self.inverse) // self.size
        blocks = self.inverse.view(units, self.size, units, self.size).diagonal(0, 0, 2)
        weights = self.weights.T.reshape(units, self.size, -1)
        factors = cholesky(blocks.permute(2, 0, 1))
        return torch.linalg.solve_triangular(factors, weights, upper=False).square().sum((1, 2))

    def columns(self, units: Tensor) -> Tensor:
        return (units[:, None] * self.size + torch.arange(self.size, device=units.device)).flatten()

    def only(self, units: Tensor) -> Reader:
        columns = self.columns(units)
        inverse = self.inverse.index_select(0, columns).index_select(1, columns)
        return Reader(inverse, self.weights.index_select(1, columns), self.size)

    def without(self, gone: Tensor, left: Tensor) -> Reader:
        """The reader with the units `left`, refitted to make up for the units `gone`."""
        lost, kept = self.columns(gone), self.columns(left)
        rows = self.inverse.index_select(0, lost)
        both = torch.cat([rows.index_select(1, kept), self.weights.index_select(1, lost).T], 1)
        both = torch.linalg.solve_triangular(cholesky(rows[:, lost]), both, upper=False)
        inputs, outputs = both[:, : len(kept)], both[:, len(kept) :]
        rest = self.only(left)
        rest.inverse.addmm_(inputs.T, inputs, alpha=-1)
        rest.weights.addmm_(outputs.T, inputs, alpha=-1)
        return rest


def removal_order(readers: Sequence[Reader], per_round: int | None = None) -> Tensor:
    """The indices of all units, in the order in which they are removed."""
    first = readers[0]
    units = torch.arange(len(first.inverse) // first.size, device=first.inverse.device)
    return _first_to_go(readers, units, len(units), per_round or math.ceil(len(units) / _ROUNDS))


def _first_to_go(readers: Sequence[Reader], units: Tensor, count: int, per_round: int) -> Tensor:
    order = []
    while count:
        ranking = torch.stack([reader.errors() for reader in readers]).sum(0).argsort(stable=True)
        size = min(per_round, count)
        gone, left = ranking[:1], ranking[1:]
        if size > 1:  # Two duplicate units are each cheap to remove, but not both.
            candidates = ranking[: _CANDIDATES * size]
            gone = _first_to_go([r.only(candidates) for r in readers], candidates, size, 1)
            left = ranking[~torch.isin(ranking, gone)].sort().values
        order.append(units[gone])
        count, units = count - size, units[left]
        readers = [reader.without(gone, left) for reader in readers] if count else ()
    return torch.cat(order)


def changes(inverse: Tensor, weights: Tensor, lost: Tensor) -> tuple[Tensor, Tensor]:
    """P and Q, such that removing the first k of the columns `lost` and refitting the others
    changes y by −Q[:, :k]·P[:k]·x."""
    rows = inverse.index_select(0, lost)
    both = torch.cat([rows, weights.index_select(1, lost).T], 1)
    both = torch.linalg.solve_triangular(cholesky(rows.index_select(1, lost)), both, upper=False)
    return both[:, : len(inverse)], both[:, len(inverse) :].T
