"""The k-th largest of many values, by histograms of their bits.

Nonnegative floats sort as their bit patterns do. A histogram has a fixed size however large the
model is, adds up across ranks, and needs neither a sort nor a wait for the device.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torch_l0pen.training.kernels import row_slices
from torch_l0pen.training.shards import Shards, total
from torch_l0pen.training.slots import Slot

#: An estimate looks at the exponent and four bits of the mantissa, and interpolates.
_COARSE_SHIFT = 19
_COARSE_BINS = 1 << 31 - _COARSE_SHIFT


def _bits(values: Tensor) -> Tensor:
    return values.float().view(torch.int32).reshape(-1)


def _count_(histogram: Tensor, bins: Tensor) -> None:
    histogram.scatter_add_(0, bins.long(), histogram.new_ones(()).expand(len(bins)))


def _from_top(histogram: Tensor) -> Tensor:
    """How many values lie in each bin or above."""
    return histogram.flip(-1).cumsum(-1).flip(-1)


def coarse_histogram(samples: Iterable[Tensor], device: torch.device) -> Tensor:
    histogram = torch.zeros(_COARSE_BINS, dtype=torch.int64, device=device)
    for values in samples:
        _count_(histogram, (_bits(values) >> _COARSE_SHIFT).bitwise_and_(_COARSE_BINS - 1))
    return histogram


def estimate(histograms: Sequence[Tensor], k: float, floors: Sequence[float] = ()) -> Tensor:
    """Roughly the k-th largest value, where each histogram counts for at least its floor."""
    tails = [_from_top(histogram).double() for histogram in histograms]
    for tail, floor in zip(tails, floors, strict=False):
        tail.clamp_(min=floor)
    tail = torch.nn.functional.pad(sum(tails[1:], tails[0]), (0, 1))
    wanted = tail[:1].clamp(max=max(k, 0.5))
    found = (tail >= wanted).sum(0, keepdim=True).sub_(1).clamp_(max=254 * 16 - 1)
    inside, above = tail.gather(0, found), tail.gather(0, found + 1)
    share = ((inside - wanted + 0.5) / (inside - above).clamp(min=1)).clamp(0, 1)
    return ((found + share) * (1 << _COARSE_SHIFT)).int().view(torch.float32)[0]


def mark_largest_(slots: Sequence[Slot], k: int) -> None:
    """Set exactly k entries of the buffers, the largest, to +∞. Among ties, the first win."""
    if k == 0:
        return
    device = slots[0].buffer.device
    threshold = torch.zeros((), dtype=torch.int64, device=device)
    wanted = torch.full_like(threshold, k)
    for shift, width in ((20, 11), (10, 10), (0, 10)):
        parts = []
        for slot in slots:
            histogram = slot.buffer.new_zeros((1 << width) + 2, dtype=torch.int64)
            start = (threshold >> shift).int().to(slot.buffer.device)
            for piece in _pieces(slot):  # The outer two bins take what is out of range.
                _count_(histogram, ((_bits(piece) >> shift) - start).clamp_(-1, 1 << width) + 1)
            parts.append((slot.shards, histogram[1:-1]))
        histogram = total(parts)
        reached = _from_top(histogram) >= wanted
        wanted = wanted - (histogram * ~reached).sum()
        threshold = threshold + (reached.sum() - 1) * (1 << shift)

    # `wanted` of the values equal to the threshold are still to be kept.
    for shards in dict.fromkeys(slot.shards for slot in slots):
        pieces = [piece for slot in slots if slot.shards == shards for piece in _pieces(slot)]
        wanted = _mark_(pieces, shards, threshold.int(), wanted)


def _mark_(pieces: list[Tensor], shards: Shards, threshold: Tensor, wanted: Tensor) -> Tensor:
    ties = torch.zeros_like(wanted)
    for piece in pieces:
        ties += (_bits(piece) == threshold.to(piece.device)).sum().to(ties.device)
    before, everywhere = shards.before_and_total(ties)
    left = wanted - before
    for piece in pieces:
        bits, left, limit = _bits(piece), left.to(piece.device), threshold.to(piece.device)
        tied = bits == limit
        keep = (bits > limit) | tied & (tied.cumsum(0) <= left)
        left = left - tied.sum()
        piece.masked_fill_(keep.view(piece.shape), math.inf)
    return wanted - everywhere


def _pieces(slot: Slot) -> Iterator[Tensor]:
    return (slot.buffer[rows] for rows in row_slices(slot.buffer))
