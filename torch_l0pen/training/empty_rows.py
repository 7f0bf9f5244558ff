"""Rows that feed a batch norm stay empty once they are.

The norm divides by the channel's deviation, so an empty row gets gradients hundreds of times as
large as any other. Remembered, they would lift the whole row above the threshold at once, push
out the rest of the network, and so empty more rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_l0pen.model.designation import Designation
from torch_l0pen.utils.shards import Shards, local


def filled_rows(weight: Tensor) -> Tensor:
    """Positive for each row of this rank's part that has a nonzero, and 0 for the others."""
    part = local(weight)
    return torch.linalg.vector_norm(part, 1, list(range(1, part.ndim)), keepdim=True)


class EmptyRows:
    def __init__(self, designations: Sequence[Designation]) -> None:
        self._weights = [d.parameter for d in designations if d.role.normalised]
        #: 1 for a weight that started at zero, as an adapter does. Its rows must be able to fill.
        self.exempt = [local(weight).new_zeros(()) for weight in self._weights]
        self._open: list[Tensor] = []

    def record_(self, *, first: bool) -> None:
        """Before the inner optimizer's step."""
        self._open = list(map(filled_rows, self._weights))
        for weight, rows, exempt in zip(self._weights, self._open, self.exempt, strict=True):
            if first:
                exempt.copy_(Shards.of(weight).sum_(rows.sum()) == 0)

    def restore_(self) -> None:
        """After it."""
        if self._open:
            torch._foreach_add_(self._open, self.exempt)
            torch._foreach_sign_(self._open)
            torch._foreach_mul_(list(map(local, self._weights)), self._open)
