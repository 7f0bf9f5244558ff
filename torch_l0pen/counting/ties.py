"""Groups that go or stay together, because they are parts of one unit of the model."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: The size of a group that is to stay, whatever the threshold.
UNBEATEN = 1e20


class Plan(NamedTuple):
    """What a trace of the model means for a run. It is plain data, which checkpoints keep."""

    #: The unit of each group of the tiling; −1 for a group that is spared.
    units: list[int]
    #: Vectors that are no companions, but must be zero where a unit is: the position of each
    #: among the optimizer's parameters, and the unit of each entry.
    followers: list[tuple[int, list[int]]]
    #: Under a budget of FLOPs or size: the fields of each `Widths`, and those of the `Costs`.
    families: list[Any]
    costs: list[Any]

    def encoded(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    @classmethod
    def decoded(cls, text: str) -> Plan:
        return cls(*json.loads(text))


class Ties:
    """Values by unit have one more at the end, for all the groups that are spared."""

    def __init__(self, plan: Plan, like: Tensor) -> None:
        self.plan, self.count = plan, max(max(plan.units) + 1, sum(f[0] for f in plan.families))
        self._unit_of = (torch.tensor(plan.units) % (self.count + 1)).to(like.device)
        self.spared = self._unit_of == self.count
        self.members = self.sums(torch.ones_like(self._unit_of, dtype=like.dtype)).clamp_(min=1)

    def sums(self, values: Tensor) -> Tensor:
        return add_at_(values.new_zeros(self.count + 1), self._unit_of, values)

    def means(self, values: Tensor) -> Tensor:
        return self.sums(values) / self.members

    def spread(self, values: Tensor) -> Tensor:
        return values.index_select(0, self._unit_of)

    def shared(self, sizes: Tensor) -> Tensor:
        """For each group, the size by which its unit competes."""
        return self.spread(self._unit_sizes(sizes.square())).masked_fill_(self.spared, UNBEATEN)

    def _unit_sizes(self, squares: Tensor) -> Tensor:
        return self.means(squares).sqrt_()

    def gone(self, zeros: Tensor) -> Tensor:
        """By unit: whether it has a group among these zeros."""
        return self.sums((zeros.bool() & ~self.spared).to(self.members)) > 0


def add_at_(sums: Tensor, index: Tensor, values: Tensor) -> Tensor:
    if sums.is_cpu:  # Each device has another way that gives the same sums every time.
        return sums.index_add_(0, index, values)
    return sums.index_put_((index,), values, accumulate=True)
