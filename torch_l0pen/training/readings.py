"""Reading the paper's quantities off a run. Every rank must make the same calls."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_l0pen.counting.bundles import Buffer
from torch_l0pen.counting.designation import Designation
from torch_l0pen.counting.groups import Groups, Variables
from torch_l0pen.counting.shards import Shards, has_values, local, total, whole
from torch_l0pen.counting.tiles import Tiling
from torch_l0pen.training.rule import Rule


class Counts(NamedTuple):
    """Entries, or groups. `beyond_knee` counts those that the penalty lets stay. Without memory,
    tiny weights flicker around zero, and it says more than `nonzeros` does."""

    designated: int
    nonzeros: int
    beyond_knee: int

    @property
    def sparsity(self) -> float:
        return 1 - self.nonzeros / self.designated


class _Terms(NamedTuple):
    """For the part that is in use: x, y/s and s; and τ."""

    x: Tensor
    y: Tensor
    s: Tensor
    tau: Tensor


def _terms(rule: Rule, own: Variables) -> _Terms:
    fixed = rule.counters.fixed
    x, tau = own.magnitudes(), own.taus(Groups.values if fixed else rule.hidden)
    y, s = rule.terms(own, x, tau)
    y = (own.read(rule.buffer) == 1).to(x) if fixed else y
    return _Terms(x, torch.where(x > 0, y, 1), s, tau)


def _of_parameter(rule: Rule, wanted: Designation, value: Callable[[Variables], Tensor]) -> Tensor:
    parts = [
        (piece, part.clone())
        for own in rule.layout.variables
        if wanted in own.designations
        for designation, piece, part in own.split(value(own))
        if designation is wanted
    ]
    if (piece := parts[0][0]) is None:
        return parts[0][1]
    return whole(torch.cat([part for _, part in parts], piece.order[0]), wanted.parameter)


@torch.no_grad()
def parts(rule: Rule, designation: Designation) -> tuple[Tensor, Tensor]:
    x = _of_parameter(rule, designation, lambda own: own.magnitudes())
    negative = x < 0 if designation.tiled else designation.parameter < 0
    return x * ~negative, x * negative


@torch.no_grad()
def auxiliary(rule: Rule, designation: Designation) -> tuple[Tensor, Tensor]:
    s = _of_parameter(rule, designation, lambda own: _terms(rule, own).s)
    y = _of_parameter(rule, designation, lambda own: _terms(rule, own).y) * s
    plus, minus = (torch.where(x > 0, y, s) for x in parts(rule, designation))
    return plus, minus


@torch.no_grad()
def penalty_and_gap(rule: Rule) -> Tensor:
    """p(y)/α and xᵀy, over both parts. ρ = αsτ/slope."""
    sums = []
    for own in rule.layout.variables:
        x, y, s, tau = _terms(rule, own)
        shapes = rule.penalty.shape(y) + rule.penalty.shape(x.new_ones(1))
        pair = (s * tau * shapes).sum() / rule.penalty.slope, (x * y * s).sum()
        sums.append((own.shards, torch.stack(pair)))
    return total(sums)


@torch.no_grad()
def counts(rule: Rule) -> Counts:
    sums, designated = [], sum(own.count for own in rule.layout.designations)
    for own in rule.layout.variables:
        x = own.magnitudes()
        plain = rule.counters.fixed or not rule.options.with_memory
        free = own.read(rule.buffer) < (1 if rule.counters.fixed else 1e-30) if plain else x
        if isinstance(own, Tiling) and own.ties:
            x, free = (part * ~own.ties.spared for part in (x, free))
            designated -= int(own.ties.spared.sum())
        sums.append((own.shards, torch.stack([x.count_nonzero(), free.count_nonzero()])))
    return Counts(designated, *total(sums).tolist())


@torch.no_grad()
def cost(rule: Rule) -> float:
    """The share of the FLOPs or of the size that `shrink` would leave."""
    blocks: Any = rule.layout.tilings[0].ties
    return blocks.spent(rule.layout.tilings[0].magnitudes() > 0) if blocks else 1.0


@torch.no_grad()
def check_finite(designations: Sequence[Designation]) -> None:
    def is_broken(weight: Tensor) -> Tensor:
        return ~torch.stack(weight.aminmax() if weight.numel() else [weight.sum()]).isfinite().all()

    flags = [is_broken(local(own.parameter)) for own in designations]
    if broken := list(_names(designations, flags)):
        raise ValueError(f"there are NaN or infinite weights in {', '.join(broken)}")


def emptied(designations: Sequence[Designation], mask: Buffer) -> list[str]:
    """The parameters whose fixed support is empty."""
    masks = [mask.parts[own.parameter] for own in designations]
    if not all(map(has_values, masks)):
        return []
    kept = [part.amin() == 0 if part.numel() else part.any() for part in masks]
    alive = set(_names(designations, kept))
    return [own.name for own in designations if own.name not in alive]


def _names(designations: Sequence[Designation], flags: Sequence[Tensor]) -> Iterator[str]:
    """The names of those whose flag is set on any rank."""
    if all(map(has_values, flags)):
        vector = torch.stack([flag.to(flags[0].device) for flag in flags]).long()
        for shards in dict.fromkeys(Shards.of(own.parameter) for own in designations):
            shards.sum_(vector)
        yield from (o.name for o, hit in zip(designations, vector.tolist(), strict=True) if hit)
