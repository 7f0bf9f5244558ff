"""The kinds of group behind one interface: single entries, N:M patterns, and tiles such as rows.

The step sees a bundle of weights as `Groups`. Budgets and readings see the paper's x instead, as
`Variables`. For entries the two are the same thing, and tiles have one x for many weights.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from torch_l0pen.budgets.ranking import UNBEATEN, ThresholdIndex
from torch_l0pen.model.designation import Designation
from torch_l0pen.model.structures import NM
from torch_l0pen.training.groups.bundles import Buffer, Bundle, Piece, Scratch
from torch_l0pen.training.groups.thresholds import Thresholds
from torch_l0pen.utils.shards import Shards, local

#: Gives the z of a bundle: its weights, with whatever the memory adds.
Latent: TypeAlias = Callable[["Groups"], Tensor]
#: For a designation, d = rows × columns. Both broadcast to its parameter.
Factors: TypeAlias = dict[Designation, tuple[Tensor, Tensor]]
#: On a CPU, a bubble sort of patterns up to this length is ten times as fast as `topk`.
_BUBBLE_SORTED = 8


class Competing(ABC):
    """What the step asks of the weights: `Groups` in training, and a `Support` in `compress`."""

    def allowed(self, z: Tensor) -> Tensor:
        return z

    @abstractmethod
    def score(self, z: Tensor) -> Tensor:
        """The score of each weight's group: its size times d. It may be overwritten."""

    @abstractmethod
    def threshold(self, scores: Tensor) -> Tensor:
        """The threshold T for each of these scores, or a tensor that broadcasts to them."""

    def ratios(self, z: Tensor) -> Tensor:
        """T/score for each group, up to its sign. It may be overwritten."""
        scores = self.score(z)
        return torch.div(self.threshold(scores), scores, out=scores)

    def spread(self, shares: Tensor) -> Tensor:
        """Expand a value for each group, in the layout of `ratios`, to one for each weight."""
        return shares


class Groups(Bundle, Competing):
    """A bundle of weights, as the groups that compete for a budget."""

    #: Whether each weight competes by itself for a place in a budget.
    singly = False
    #: Whether all its groups are spared, so that a step would change nothing.
    idle = False

    def __init__(
        self, pieces: Sequence[Piece], scratch: Scratch, thresholds: Thresholds, direct: bool
    ) -> None:
        super().__init__(pieces, scratch, direct=direct)
        self.thresholds, self.side = thresholds, pieces[0].side
        self.index = thresholds.index([p.designation for p in pieces], self.lengths, self.device)

    def allowed(self, z: Tensor) -> Tensor:
        """z without the part that a bound of zero rules out."""
        if not self.side:
            return z
        return z.clamp(min=0) if self.side > 0 else z.clamp(max=0)

    def threshold(self, scores: Tensor) -> Tensor:
        return self.index.look_up(self.thresholds.values).to(self.dtype)

    def sides(self, z: Tensor) -> Tensor:
        """1 for a weight that x⁺ holds, −1 for x⁻, and 0 for neither. A tile's norm is an x⁺."""
        return z.new_ones(())

    def after_a_pull_(self, u: Tensor) -> Tensor:
        """Correct u = score/threshold after a pull, if the threshold moves with the weights."""
        return u


class Variables(ABC):
    """A set of the paper's variables x. Each method gives a value for every x in the set."""

    shards: Shards
    index: ThresholdIndex
    designations: list[Designation]
    #: The bundles that hold their weights.
    bundles: Sequence[Groups]

    @abstractmethod
    def magnitudes(self) -> Tensor:
        """x⁺ + x⁻."""

    @abstractmethod
    def signs(self) -> Tensor:
        """−1 where x⁻ is in use, and else 1."""

    @abstractmethod
    def scores(self, latent: Latent) -> Tensor:
        """The scores by which the x compete for a budget."""

    @abstractmethod
    def knees(self, latent: Latent) -> Tensor:
        """The threshold in units of x."""

    @abstractmethod
    def read(self, buffer: Buffer) -> Tensor:
        """The value of each x in the buffer."""

    @abstractmethod
    def mask_(self, zeros: Tensor, mask: Buffer) -> None:
        """Write 1 for the weights of the x that are `zeros`, and 0 for the others."""

    @abstractmethod
    def split(self, values: Tensor) -> Iterator[tuple[Designation, Piece | None, Tensor]]:
        """The values of each designation, or of the piece of it that is here."""

    def kept_by_pattern(self, latent: Latent) -> Tensor | None:
        """Which x stay under an N:M pattern, or None if a budget decides that."""
        return None


class Entries(Groups, Variables):
    """Each weight is its own group."""

    singly = True

    def __init__(
        self,
        pieces: Sequence[Piece],
        scratch: Scratch,
        thresholds: Thresholds,
        factors: Factors,
        direct: bool = True,
    ) -> None:
        super().__init__(pieces, scratch, thresholds, direct and len(pieces) == 1)
        self.designations = [piece.designation for piece in pieces]
        self.bundles = [self]
        self._normed = self.singly and any(
            designation.role.normed_over for designation in self.designations
        )
        pairs = [tuple(map(p.of_whole, factors[p.designation])) for p in pieces if factors]
        self.rows, self.columns = ([pair[side] for pair in pairs] for side in (0, 1))

    def score(self, z: Tensor) -> Tensor:
        scores = self._weighed(z).abs_() if self.rows else z.abs()
        if self._normed:  # Weight norm divides by each slice's norm, so its largest entry stays.
            for designation, part in zip(self.designations, self.views(scores), strict=True):
                if designation.role.normed_over and part.numel():
                    largest = part.amax(designation.role.normed_over, keepdim=True)
                    part.masked_fill_((part == largest) & (largest > 0), UNBEATEN)
        return scores

    def ratios(self, z: Tensor) -> Tensor:
        if self._normed or not (self.singly and self.rows):
            return super().ratios(z)
        signed = self._weighed(z)
        return torch.div(self.threshold(signed), signed, out=signed)

    def _weighed(self, z: Tensor) -> Tensor:
        """d·z, in a new tensor. Without a d, it is z itself."""
        if not self.rows:
            return z
        if self.direct or self.pieces[1:]:
            return (z * self.join(self.rows)).mul_(self.join(self.columns))
        weighed = torch.empty_like(z)
        torch.mul(*self.views(z), *self.rows, out=self.views(weighed)[0]).mul_(*self.columns)
        return weighed

    def sides(self, z: Tensor) -> Tensor:
        return z.sign()

    def magnitudes(self) -> Tensor:
        return self.values().abs()

    def signs(self) -> Tensor:
        return torch.where(self.values() < 0, -1.0, 1.0).to(self.dtype)

    def scores(self, latent: Latent) -> Tensor:
        return self.score(self.allowed(latent(self)))

    def knees(self, latent: Latent) -> Tensor:
        scores = self.scores(latent)
        return self.threshold(scores) / self._weighed(torch.ones_like(scores))

    def read(self, buffer: Buffer) -> Tensor:
        return buffer[self]

    def mask_(self, zeros: Tensor, mask: Buffer) -> None:
        mask[self].copy_(zeros.view(mask[self].shape))

    def split(self, values: Tensor) -> Iterator[tuple[Designation, Piece | None, Tensor]]:
        return zip(self.designations, self.pieces, self.views(values), strict=True)


class Patterns(Entries):
    """N:M. Each pattern of M entries, which lie side by side, has a threshold of its own."""

    singly = False

    def __init__(
        self, pieces: Sequence[Piece], scratch: Scratch, thresholds: Thresholds, factors: Factors
    ) -> None:
        super().__init__(pieces, scratch, thresholds, factors, direct=False)

    @cached_property
    def pattern(self) -> NM:
        return self.designations[0].structure  # type: ignore[return-value]

    def threshold(self, scores: Tensor) -> Tensor:
        """The threshold of each entry's pattern.

        It is the (N + 1)-th largest score times `pattern_ramp`, or without a ramp the N-th largest.
        """
        patterns, ramp = scores.view(-1, self.pattern.m), self.thresholds.pattern_ramp
        if ramp is None:
            found = ranked(patterns, self.pattern.n).clamp(min=Thresholds.LEAST)
        else:
            found = ranked(patterns, self.pattern.n + 1).mul(ramp).clamp_(min=Thresholds.LEAST)
        return found[:, None].expand_as(patterns).flatten()

    def after_a_pull_(self, u: Tensor) -> Tensor:
        return u.div_(self.threshold(u)).clamp_(max=UNBEATEN)

    def kept_by_pattern(self, latent: Latent) -> Tensor | None:
        order = (
            self.scores(latent)
            .view(-1, self.pattern.m)
            .argsort(dim=1, descending=True, stable=True)
        )
        kept = torch.zeros_like(order, dtype=torch.bool)
        return kept.scatter_(1, order[:, : self.pattern.n], True).flatten()


def ranked(patterns: Tensor, rank: int) -> Tensor:
    """The rank-th largest of each row."""
    if patterns.shape[1] > _BUBBLE_SORTED or not patterns.is_cpu:
        return patterns.topk(rank).values[:, -1]
    columns = [column.contiguous() for column in patterns.T]
    while len(columns) >= rank:
        least = columns.pop()
        for index, other in enumerate(columns):
            least, columns[index] = least.minimum(other), least.maximum(other)
    return least


def whole_piece(tensor: Tensor, designation: Designation) -> Piece:
    """A piece for all of this rank's part of a tensor.

    Its dimensions are in the order of storage, except that the inputs of N:M are innermost.
    """
    part = local(tensor)
    inputs = designation.axes[1] if isinstance(designation.structure, NM) else None
    order = sorted(
        range(part.ndim), key=lambda a: (a == inputs, part.shape[a] == 1, -part.stride()[a])
    )
    return Piece(tensor, designation, tuple(order), 0, tuple(part.shape))
