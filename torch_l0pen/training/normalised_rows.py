"""A limit on the gradients of rows that feed a batch norm.

The norm divides by the channel's deviation. A row that is empty, or that reads only dead channels,
has none, and gets gradients hundreds of times as large as any other. Remembered, they would lift
the whole row above the threshold at once, push out the rest of the network, and so kill more rows.

The limit lifts a convolutional network's worst accuracy of five seeds from 95.1% to 96.2% under
AdamW, and from 95.2% to 96.8% under SGD. If empty rows get gradients, it ends at chance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_l0pen.model.designation import Designation
from torch_l0pen.utils.shards import Shards, corner, gradient, local, total

#: No row's gradient is more than this times the median of its layer. Dead rows had 50 to 250.
_LARGEST = 8


class NormalisedRows:
    """Limits the gradients of the rows that feed a batch norm.

    The rows' norms lie in tables with a line for each layer, so that a few operations serve all.
    """

    def __init__(self, designations: Sequence[Designation], like: Tensor) -> None:
        self._weights = [d.parameter for d in designations if d.role.normalised]
        self._exempt = like.new_zeros(len(self._weights))
        #: 1 for a weight that started at zero, as an adapter does. Its rows must be able to fill.
        self.exempt = list(self._exempt)
        self._factors = like.new_zeros(len(self._weights), max(map(len, self._weights), default=0))
        #: For each kind of sharding, this rank's norms of the weights and of the gradients.
        self._norms = {Shards.of(w): like.new_zeros(2, *self._factors.shape) for w in self._weights}
        #: By weight: its rows in those three tables.
        self._rows: dict[Tensor, list[Tensor]] = {}
        for line, weight in enumerate(self._weights):
            first, shape = corner(weight)[0], (len(local(weight)), *[1] * (weight.ndim - 1))
            tables = (*self._norms[Shards.of(weight)], self._factors)
            self._rows[weight] = [t[line, first : first + shape[0]].view(shape) for t in tables]

    def limit_(self, *, first: bool) -> None:
        """Zero the gradient of each empty row, and scale down that of any outlying row."""
        if not self._weights:
            return
        gradients = {w: local(g) for w in self._weights if (g := gradient(w)) is not None}
        torch._foreach_zero_(list(self._norms.values()))
        for table, parts in enumerate(({w: local(w) for w in self._weights}, gradients)):
            norms = [_row_norms(part, self._factors.dtype) for part in parts.values()]
            if norms:
                torch._foreach_copy_([self._rows[w][table] for w in parts], norms)
        sizes, slopes = total((shards, n.square()) for shards, n in self._norms.items()).sqrt_()
        if first:
            self._exempt.copy_(sizes.sum(1) == 0)
        is_open = sizes + self._exempt[:, None] > 0
        limits = _LARGEST * _medians(slopes, is_open & (slopes > 0))
        self._factors.copy_(torch.where(slopes > limits, limits / slopes, 1).mul_(is_open))
        for weight, part in gradients.items():
            part.mul_(self._rows[weight][2].to(part.device))


def _row_norms(part: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.linalg.vector_norm(part, 2, list(range(1, part.ndim)), keepdim=True, dtype=dtype)


def _medians(table: Tensor, counted: Tensor) -> Tensor:
    """The median of the counted entries in each line: the upper of two, or ∞ if there are none."""
    ordered = table.masked_fill(~counted, math.inf).sort(1).values
    return ordered.gather(1, counted.sum(1, keepdim=True) // 2)
