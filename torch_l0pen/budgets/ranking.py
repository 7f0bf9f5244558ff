"""The k-th largest of many scores, by histograms of their bits.

Nonnegative floats sort as their bit patterns do. A histogram has a fixed size however large the
model is, adds up across ranks, and needs neither a sort nor a wait for the device.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.utils.shards import Shards, total
from torch_l0pen.utils.tensors import on_host

#: The scores are counted by this many of their bits at a time.
_WIDTH = 11
#: The score of an x that is to stay, whatever the threshold.
UNBEATEN = 1e20


class ThresholdIndex:
    """Which of `count` thresholds each value of a tensor is under, as runs of equal numbers."""

    def __init__(
        self, numbers: Sequence[int], lengths: Sequence[int], count: int, device: torch.device
    ) -> None:
        runs = itertools.groupby(zip(numbers, lengths, strict=True), lambda pair: pair[0])
        merged = [(number, sum(length for _, length in run)) for number, run in runs]
        self.numbers, self.lengths = (list(column) for column in zip(*merged, strict=True))
        self.count = count
        self._numbers, self._lengths = on_host([self.numbers, self.lengths]).to(device)

    def look_up(self, values: Tensor) -> Tensor:
        """Expand a value for each threshold to one for each entry, or to one that all share."""
        found = values.to(self._numbers.device).index_select(0, self._numbers)
        if len(self.lengths) == 1:
            return found
        return found.repeat_interleave(self._lengths, output_size=sum(self.lengths))

    def sums(self, ones: Tensor) -> Tensor:
        """For each threshold, the number of ones among its entries of this tensor of 0 and 1."""
        if len(self.lengths) == 1:
            return self.placed(ones.sum())
        return self.placed(torch.stack(torch._foreach_norm(ones.split(self.lengths), 1)))

    def placed(self, counts: Tensor) -> Tensor:
        """Sum a count for each run into a count for each threshold."""
        return self._numbers.new_zeros(self.count).index_add_(
            0, self._numbers, counts.long().view(-1)
        )


class Scores(NamedTuple):
    """Scores as a flat, nonnegative tensor, which the receiver may overwrite."""

    values: Tensor
    under: ThresholdIndex
    shards: Shards


Source = Callable[[], Iterable[Scores]]


class Digits(NamedTuple):
    """What one pass counts: the bits of a score from `shift` up, less its threshold's `lowest`."""

    shift: int
    #: How many values a digit can have.
    bins: int
    lowest: Tensor
    #: For each threshold, where the digit 0 is in the histogram.
    first_bin: Tensor


def tally_(histogram: Tensor, values: Tensor, index: ThresholdIndex, wanted: Digits) -> None:
    """Count the values into the histogram by their digits.

    A budget's two outer bins, which are never read, take the values that the bits found so far rule
    out.
    """
    digits = values.view(wanted.lowest.dtype).bitwise_right_shift_(wanted.shift)
    digits = digits.sub_(index.look_up(wanted.lowest)).clamp_(-1, wanted.bins)
    digits = digits.long().add_(index.look_up(wanted.first_bin))
    ones = digits.new_ones(()).expand(len(digits))
    if digits.device == histogram.device:
        histogram.scatter_add_(0, digits, ones)
    else:
        histogram += ones.new_zeros(len(histogram)).scatter_add_(0, digits, ones).to(histogram)


Tally = Callable[[Tensor, Tensor, ThresholdIndex, Digits], None]


def select(
    scores: Source,
    ranks: Tensor,
    budget_of: Tensor | None,
    dtype: torch.dtype,
    tally_: Tally = tally_,
) -> tuple[Tensor, Tensor]:
    """Find the k-th largest score of each budget, where k is its entry in `ranks`, counted from 1.

    Returns that score, or 0 if the budget has fewer than k; and how many scores that equal it are
    among the k largest. `budget_of` gives each threshold's budget; with None, each has its own.
    """
    budget_of = torch.arange(len(ranks), device=ranks.device) if budget_of is None else budget_of
    integer, bins = {4: torch.int32, 8: torch.int64}[dtype.itemsize], (1 << _WIDTH) + 2
    found, first_bin = torch.zeros_like(ranks), budget_of * bins + 1
    for top in range(8 * dtype.itemsize - 1, 0, -_WIDTH):
        shift = max(top - _WIDTH, 0)
        digits = Digits(shift, 1 << top - shift, (found >> shift).to(integer)[budget_of], first_bin)
        histograms: dict[Shards, Tensor] = {}
        for values, index, shards in scores():
            if shards not in histograms:
                histograms[shards] = ranks.new_zeros(len(ranks) * bins)
            tally_(histograms[shards], values.to(dtype), index, digits)
        histogram = total(histograms.items()).view(-1, bins)[:, 1 : 1 + digits.bins]
        reached = histogram.flip(1).cumsum(1).flip(1) >= ranks[:, None]
        ranks = ranks - (histogram * ~reached).sum(1)
        found += (reached.sum(1) - 1).clamp_(min=0) * (1 << shift)
    return found.to(integer).view(dtype), ranks


def protected(scores: Source, limits: Tensor) -> Source:
    """The scores, with +∞ for those above their threshold's limit."""

    def raised() -> Iterator[Scores]:
        for part in scores():
            part.values.masked_fill_(part.values > part.under.look_up(limits), math.inf)
            yield part

    return raised


def marked(scores: Source, keep: Tensor, budget_of: Tensor | None, dtype: torch.dtype) -> Source:
    """The scores, with +∞ for exactly the `keep` largest of each budget. Of ties, the first win."""
    budget_of = torch.arange(len(keep), device=keep.device) if budget_of is None else budget_of
    limits, wanted = select(scores, keep.clamp(min=1), budget_of, dtype)
    wanted = wanted * (keep > 0)
    ties: dict[Shards, Tensor] = {}
    for values, index, shards in scores():
        tied = index.sums((values == index.look_up(limits[budget_of])).to(dtype)).to(keep)
        ties.setdefault(shards, torch.zeros_like(keep)).index_add_(0, budget_of, tied)
    quotas = {}
    for shards, count in ties.items():
        before, everywhere = shards.before_and_total(count)
        quotas[shards], wanted = wanted - before, wanted - everywhere

    def raised() -> Iterator[Scores]:
        left = {shards: quota.clone() for shards, quota in quotas.items()}
        for part in scores():
            runs = part.values.split(part.under.lengths)
            for number, values in zip(part.under.numbers, runs, strict=True):
                budget = budget_of[number : number + 1]
                limit, quota = (t[budget].to(values.device) for t in (limits, left[part.shards]))
                tied = values == limit
                values.masked_fill_((values > limit) | tied & (tied.cumsum(0) <= quota), math.inf)
                left[part.shards].index_add_(0, budget, -tied.sum()[None].to(keep))
            yield part

    return raised
