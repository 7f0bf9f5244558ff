"""Budgets: which x share one, and the threshold T at which each is met."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_l0pen.counting import ranking
from torch_l0pen.counting.designation import Designation
from torch_l0pen.counting.ranking import Owners, Scores, Source
from torch_l0pen.counting.ties import Plan, Ties
from torch_l0pen.options import Options


@dataclass
class Pool:
    """Designations that keep `keep` of their `count` x between them."""

    members: list[Designation]
    count: int
    keep: int
    #: What each member keeps at least.
    floors: list[int]
    #: Whether `keep` stands for a share.
    relative: bool = True
    #: How many of the x stay in any case, outside the budget.
    spared: int = 0

    @property
    def patterned(self) -> bool:
        return self.members[0].pattern is not None

    def kept_at(self, ramp: float) -> int:
        """The budget on the way. Its logarithm falls a little faster at first than at the end."""
        count = self.count - self.spared
        keep = (
            round(self.keep * count / max(self.count, 1))
            if self.relative
            else min(self.keep, count)
        )
        share = max(keep, 1) / max(count, 1)
        return self.spared + (keep if ramp >= 1 else round(count * share ** eased(ramp)))


def eased(ramp: float) -> float:
    return 1 - (1 - ramp) ** 1.3


def make_pools(designations: Sequence[Designation], options: Options) -> list[Pool]:
    """N:M needs no pool. It gets one all the same, whose T gives α its scale."""
    members: dict[object, list[Designation]] = {}
    for own in designations:
        apart = options.scope == "group" or own.has_own_budget
        key = own.pattern or (own if options.scope == "layer" else own.group if apart else None)
        members.setdefault(key, []).append(own)
    return [_pool(pooled, options) for pooled in members.values()]


def _pool(members: list[Designation], options: Options) -> Pool:
    first, count = members[0], sum(member.count for member in members)
    if first.pattern:
        return Pool(members, count, count // first.pattern.m * first.pattern.n, [0] * len(members))
    asked = first if first.has_own_budget else options
    keep = asked.nonzeros if asked.sparsity is None else round(count * (1 - asked.sparsity))
    where = first.name if len(members) == 1 else f"{first.name} and {len(members) - 1} more"
    if keep is None:
        raise ValueError(f"{where}: no target applies; pass sparsity= or nonzeros=")
    if keep > count:
        raise ValueError(f"nonzeros is {keep}, but there are only {count} in {where}")
    least = options.min_per_layer
    floors = [
        math.ceil(least * m.count) if least < 1 else min(int(least), m.count) for m in members
    ]
    if sum(floors) > keep:
        raise ValueError(
            f"min_per_layer reserves {sum(floors)} nonzeros in {where}; the budget is {keep}"
        )
    if (norms := sum(member.norms for member in members)) > keep:
        raise ValueError(f"weight norm needs {norms} nonzeros in {where}; the budget is {keep}")
    return Pool(members, count, int(keep), floors, asked.sparsity is not None)


class Thresholds:
    """One T for each owner: a pool, or each of its members if they have floors.

    An exact T takes three passes over the weights. Between two of those, `follow_` steers T by
    the count that it gave, which costs next to nothing.
    """

    #: No T is 0, so that T/size is never 0/0.
    LEAST = 1e-30

    def __init__(self, pools: Sequence[Pool], like: Tensor) -> None:
        self.pools = pools
        self._owner_of: dict[Designation, int] = {}
        pool_of: list[int] = []
        self._floors: list[int] = []
        for index, pool in enumerate(pools):
            for position, (member, floor) in enumerate(zip(pool.members, pool.floors, strict=True)):
                if position == 0 or any(pool.floors):
                    pool_of.append(index)
                    self._floors.append(floor)
                self._owner_of[member] = len(pool_of) - 1
        self._like = like
        self._pool_of = self._vector(pool_of)
        self._steered = self._vector([not pool.patterned for pool in pools])
        #: T by owner.
        self.values = like.new_full((max(1, len(pool_of)),), self.LEAST)
        #: What sets it: the pool's T, and the most that leaves the owner its floor.
        self.shared = like.new_full((len(pools),), self.LEAST)
        self.ceilings = like.new_full((len(pool_of),), math.inf)
        #: For `follow_`, by pool: its gain, the last error, and the drift of log T.
        self.steering = like.new_zeros(3, len(pools))
        self.steering[0] = 0.05
        #: How far the thresholds of N:M blocks have risen; None puts them at the knee.
        self.reach: float | None = None

    def _vector(self, numbers: Sequence[int]) -> Tensor:
        return torch.tensor(numbers, dtype=torch.int64).to(self._like.device, non_blocking=True)

    def owners(
        self, designations: Sequence[Designation], lengths: Sequence[int], device: torch.device
    ) -> Owners:
        numbers = [self._owner_of.get(designation, 0) for designation in designations]
        return Owners(numbers, lengths, len(self.values), device)

    def tied(self, plan: Plan) -> Ties:
        return Ties(plan, self.values)

    def _budgets(self, ramp: float) -> Tensor:
        return self._vector([pool.kept_at(ramp) for pool in self.pools])

    def place_(self, scores: Source, ramp: float) -> None:
        """Make each T the largest score that does not fit in its budget."""
        if any(self._floors):
            floors = self._vector(self._floors)
            self.ceilings.copy_(ranking.select(scores, floors + 1, None, self._like.dtype)[0])
            scores = ranking.protected(scores, self.ceilings)
        wanted = self._budgets(ramp) + 1
        self.shared.copy_(ranking.select(scores, wanted, self._pool_of, self._like.dtype)[0])
        self.combine_()

    def combine_(self) -> None:
        """Bring `values` up to date."""
        self.shared.clamp_(min=self.LEAST)
        least = self.shared[self._pool_of].minimum(self.ceilings)
        self.values.copy_(least.clamp_(min=self.LEAST))

    def widen_(self, per_decade: float, most: Tensor) -> None:
        """Add a margin to each T: itself times per_decade × log₁₀(count / keep), up to `most`."""
        decades = [math.log10(pool.count / max(pool.keep, 1)) for pool in self.pools]
        shares = torch.tensor(decades, dtype=self.values.dtype)
        shares = shares.to(self.values.device, non_blocking=True)[self._pool_of]
        self.values += (self.values * shares * per_decade).minimum(most.to(self.values))

    def follow_(self, kept: Tensor, ramp: float, next_ramp: float, *, learn: bool) -> None:
        """Move the next log T by a gain times the error in log count, plus a learnt drift.

        The gain rises while the error keeps its sign, and falls when it overshoots. After an
        exact T there is no error to `learn` from.
        """
        gain, last_error, drift = self.steering
        counts = torch.zeros_like(self._steered).index_add_(0, self._pool_of, kept).clamp_(min=1)
        budgets = torch.stack([self._budgets(ramp), self._budgets(next_ramp)]).clamp_(min=1)
        error, next_error = (counts.to(gain) / budgets).log_().mul_(self._steered)
        if learn:
            agreement = (error * last_error).sign_()
            gain.mul_(1 + 0.1 * agreement.relu() - 0.3 * (-agreement).relu()).clamp_(1e-4, 4)
            drift.addcmul_(gain, error, value=0.2).clamp_(-0.05, 0.05)
            last_error.copy_(error)
        self.shared.mul_(torch.addcmul(drift, gain, next_error).clamp_(-0.2, 0.2).exp_())

    def marked(self, scores: Source) -> Iterable[Scores]:
        """The scores, with +∞ for exactly those that the final budgets keep."""
        if any(self._floors):
            scores = ranking.marked(scores, self._vector(self._floors), None, self._like.dtype)
        return ranking.marked(scores, self._budgets(1), self._pool_of, self._like.dtype)()
