"""Reading the paper's quantities off the buffers. Every rank must make the same calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.training.rule import Rule
from torch_l0pen.training.shards import Shards, has_values, total
from torch_l0pen.training.slots import Slot


class Counts(NamedTuple):
    """Entries, or groups. Until the support is fixed, tiny weights flicker around zero, and
    `beyond_knee` says more than `nonzeros` does."""

    designated: int
    nonzeros: int
    beyond_knee: int

    @property
    def sparsity(self) -> float:
        return 1 - self.nonzeros / self.designated


@torch.no_grad()
def parts(slot: Slot) -> tuple[Tensor, Tensor]:
    signed = slot.signed()
    return slot.whole(signed.clamp(min=0)), slot.whole((-signed).clamp(min=0))


@torch.no_grad()
def auxiliary(slot: Slot, rule: Rule, alpha: float, fixed: bool) -> tuple[Tensor, Tensor]:
    signed = slot.signed()
    y, s, _ = rule.terms(slot, signed.abs(), slot.buffer, alpha, fixed)
    return slot.whole(torch.where(signed > 0, y, s)), slot.whole(torch.where(signed < 0, y, s))


@torch.no_grad()
def penalty_and_gap(rule: Rule, alpha: float, fixed: bool) -> Tensor:
    """p(y) and xᵀy, over both parts."""
    sums = []
    for slot in rule.slots:
        pair = slot.buffer.new_zeros(2)
        for x, buffer in slot.pieces():
            y, s, rho = rule.terms(slot, x, buffer, alpha, fixed)
            used, idle = torch.where(x > 0, y / s, 1.0), x.new_ones(())
            p = rho * (rule.penalty.shape(used) + rule.penalty.shape(idle))
            pair += torch.stack([p.sum(), (x * y).sum()])
        sums.append((slot.shards, pair))
    return total(sums)


@torch.no_grad()
def counts(slots: Sequence[Slot]) -> Counts:
    sums = []
    for slot in slots:
        pair = slot.buffer.new_zeros(2, dtype=torch.int64)
        for x, buffer in slot.pieces():
            pair += torch.stack([x.count_nonzero(), buffer.numel() - buffer.count_nonzero()])
        sums.append((slot.shards, pair))
    return Counts(sum(slot.count for slot in slots), *total(sums).tolist())


@torch.no_grad()
def check_finite(slots: Sequence[Slot]) -> None:
    def is_broken(slot: Slot) -> Tensor:
        ends = slot.weight.aminmax() if slot.weight.numel() else (slot.knee,)
        return ~torch.stack(list(ends)).isfinite().all()

    if broken := _names(slots, [is_broken(slot) for slot in slots]):
        raise ValueError(f"there are NaN or infinite weights in {', '.join(broken)}")


def emptied(slots: Sequence[Slot]) -> list[str]:
    """The parameters whose fixed support is empty."""
    kept = [s.buffer.amin() == 0 if s.buffer.numel() else s.knee < 0 for s in slots]
    alive = set(_names(slots, kept))
    readable = all(has_values(slot.buffer) for slot in slots)
    return [s.designation.name for s in slots if readable and s.designation.name not in alive]


def _names(slots: Sequence[Slot], flags: Sequence[Tensor]) -> list[str]:
    """The names of the slots whose flag is set on any rank."""
    if not all(has_values(flag) for flag in flags):
        return []
    vector = torch.stack([flag.to(flags[0].device) for flag in flags]).long()
    for shards in dict.fromkeys(Shards.of(slot.parameter) for slot in slots):
        shards.sum_(vector)
    return [slot.designation.name for slot, hit in zip(slots, vector.tolist(), strict=True) if hit]
