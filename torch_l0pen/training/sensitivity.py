"""d: how much the loss depends on each weight, from the gradient of the current batch.

Rescaling x leaves ‖x‖₀ unchanged, so the penalty may measure each weight as d·x. With d the
fourth root of the mean squared gradient, a large weight of a dead unit falls below the knee, and
a small weight of a starved layer rises above it. A single squared gradient is too noisy, so it is
replaced by (row mean) × (column mean) / (overall mean). Nothing is stored between refreshes, and
each shard of a tensor is measured by itself, so that nothing but two numbers is communicated.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.structures import COLUMNS
from torch_l0pen.training.kernels import row_slices
from torch_l0pen.training.shards import total
from torch_l0pen.training.slots import Groups, Slot

#: d stays above this share of its mean, so that a unit that is quiet for one batch survives.
FLOOR = 0.1
#: A mean over fewer gradients than this says more about convergence than about importance.
_FEWEST = 8
_TINY = 1e-36


class Sensitivity(NamedTuple):
    """d = max(FLOOR, rows × columns). For groups, `rows` has the buffer's shape."""

    rows: Tensor
    columns: Tensor


def uniform(slot: Slot) -> Sensitivity:
    buffer, one = slot.buffer, slot.buffer.new_ones(())
    if isinstance(slot, Groups):
        return Sensitivity(one.expand(buffer.shape), one)
    rows = one.expand(len(buffer), *[1] * (buffer.ndim - 1))
    return Sensitivity(rows, one.expand(1, *buffer.shape[1:]))


def measure(slots: Sequence[Slot]) -> dict[Slot, Sensitivity]:
    """d for each slot, with a mean of 1 over entries and over groups. Without a gradient, 1."""
    found: dict[Slot, Sensitivity] = {}
    for grouped in (False, True):
        if family := [slot for slot in slots if isinstance(slot, Groups) == grouped]:
            found.update(zip(family, _normalised(family), strict=True))
    return found


def _normalised(slots: Sequence[Slot]) -> list[Sensitivity]:
    raw = [_raw(slot) for slot in slots]
    sums = []
    for slot, d in zip(slots, raw, strict=True):
        pair = slot.buffer.new_zeros(2, dtype=torch.float32)
        if d is not None:
            pair[0], pair[1] = d.rows.sum() * d.columns.sum(), slot.buffer.numel()
        sums.append((slot.shards, pair))
    amount, count = total(sums)
    scale, offset = (count / amount).nan_to_num(0, 0), (amount == 0).float()
    return [
        uniform(slot)
        if d is None
        else d._replace(rows=torch.addcmul(offset.to(d.rows), d.rows, scale.to(d.rows)))
        for slot, d in zip(slots, raw, strict=True)
    ]


def _raw(slot: Slot) -> Sensitivity | None:
    gradient, ones = slot.gradient, uniform(slot)
    if gradient is None:
        return None
    if isinstance(slot, Groups):
        return ones._replace(rows=_of_groups(slot, gradient))
    if not gradient.numel():
        return None
    matrix = gradient.reshape(len(slot.buffer), -1)
    height, width = matrix.shape
    by_row, by_column = slot.buffer.new_empty(height), slot.buffer.new_zeros(width)
    for rows in row_slices(matrix):
        squares = matrix[rows].to(by_row.dtype).square()
        torch.sum(squares, 1, out=by_row[rows])
        by_column += squares.sum(0)
    overall = by_row.sum()
    by_row = by_row / width if width >= _FEWEST else (overall / matrix.numel()).expand(height)
    d = ones._replace(rows=by_row.sqrt().sqrt_().view(ones.rows.shape))
    if height < _FEWEST:
        return d
    relative = by_column.add_(_TINY).div_(overall / width + _TINY)
    return d._replace(columns=relative.sqrt_().sqrt_().view(ones.columns.shape))


def _of_groups(slot: Groups, gradient: Tensor) -> Tensor:
    """A group is measured against the others of its layer. Across layers, neither norms nor
    gradients compare, and the survivors of a thinning layer gain weight this way."""
    d = slot.mean(gradient, torch.square).add_(_TINY).sqrt_().sqrt_()
    d = d / d.mean() if slot.parameter.numel() >= _FEWEST * slot.count else torch.ones_like(d)
    if slot.designation.structure == COLUMNS:
        d = (2 * d).clamp_(max=1)  # Busy inputs tend to repeat each other: only quiet ones count.
    typical = (slot.signed().square().mean() / slot.size).sqrt()
    return d * torch.where(typical > 0, 1 / typical, 0)
