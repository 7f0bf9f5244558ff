"""Reading the paper's quantities off a run. Every rank must make the same calls."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.groups.bundles import Buffer
from torch_l0pen.groups.entries import Groups, Variables
from torch_l0pen.groups.thresholds import Spent
from torch_l0pen.groups.tiles import Tiling
from torch_l0pen.model.designation import Designation
from torch_l0pen.training.rule import Rule
from torch_l0pen.utils.shards import Shards, has_values, local, total, whole


class Counts(NamedTuple):
    """Entries, or groups.

    Without memory, tiny weights flicker around zero, and `beyond_knee` counts those that the
    penalty no longer pulls on. The step with memory has no knee, and there it equals `nonzeros`.
    On a fixed support it is the size of that support.
    """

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


def _masked(rule: Rule, variables: Variables) -> Tensor:
    """Which x the fixed support leaves out."""
    return variables.read(rule.buffer) == 1


def _terms(rule: Rule, variables: Variables) -> _Terms:
    fixed = rule.counters.fixed
    x, tau = variables.magnitudes(), variables.knees(Groups.values if fixed else rule.latent)
    y, s = rule.terms(variables, x, tau)
    y = _masked(rule, variables).to(x) if fixed else y
    return _Terms(x, torch.where(x > 0, y, 1), s, tau)


def _of_parameter(rule: Rule, wanted: Designation, value: Callable[[Variables], Tensor]) -> Tensor:
    parts = [
        (piece, part.clone())
        for variables in rule.layout.variables
        if wanted in variables.designations
        for designation, piece, part in variables.split(value(variables))
        if designation is wanted
    ]
    if (piece := parts[0][0]) is None:
        return parts[0][1]
    return whole(torch.cat([part for _, part in parts], piece.order[0]), wanted.parameter)


def parts(rule: Rule, designation: Designation) -> tuple[Tensor, Tensor]:
    x = _of_parameter(rule, designation, lambda variables: variables.magnitudes())
    negative = (
        torch.zeros_like(x, dtype=torch.bool) if designation.tiled else designation.parameter < 0
    )
    return x.masked_fill(negative, 0), x.masked_fill(~negative, 0)


def auxiliary(rule: Rule, designation: Designation) -> tuple[Tensor, Tensor]:
    s = _of_parameter(rule, designation, lambda variables: _terms(rule, variables).s)
    y = _of_parameter(rule, designation, lambda variables: _terms(rule, variables).y) * s
    plus, minus = (torch.where(x > 0, y, s) for x in parts(rule, designation))
    return plus, minus


def penalty_and_gap(rule: Rule) -> Tensor:
    """p(y)/α and xᵀy, over both parts. ρ = αsτ/slope."""
    sums = []
    for variables in rule.layout.variables:
        x, y, s, tau = _terms(rule, variables)
        shapes = rule.penalty.shape(y) + rule.penalty.shape(x.new_ones(1))
        pair = (s * tau * shapes).sum() / rule.penalty.slope, (x * y * s).sum()
        sums.append((variables.shards, torch.stack(pair)))
    return total(sums)


def counts(rule: Rule) -> Counts:
    sums, designated = [], sum(designation.count for designation in rule.layout.designations)
    for variables in rule.layout.variables:
        x = variables.magnitudes()
        free = ~_masked(rule, variables) if rule.counters.fixed else rule.unpulled(variables, x)
        if isinstance(variables, Tiling):
            x, free = (part.masked_fill(variables.spared, 0) for part in (x, free))
            designated -= int(variables.spared.sum())
        sums.append((variables.shards, torch.stack([x.count_nonzero(), free.count_nonzero()])))
    return Counts(designated, *total(sums).tolist())


def spent(rule: Rule) -> Spent | None:
    """Under a cost: the share of it that `shrink` would leave."""
    tiling = rule.layout.tiling
    return rule.layout.thresholds.spent(tiling.magnitudes() > 0) if tiling else None


def summary(rule: Rule) -> dict[str, float]:
    p_over_alpha, gap = penalty_and_gap(rule).tolist()
    alpha, cost = rule.alpha, spent(rule)
    found = {"alpha": alpha, "penalty": alpha * (p_over_alpha + gap), "complementarity": gap}
    return found | counts(rule)._asdict() | ({cost.measure: cost.share} if cost else {})


def check_finite(designations: Sequence[Designation]) -> None:
    def is_broken(weight: Tensor) -> Tensor:
        return ~torch.stack(weight.aminmax() if weight.numel() else [weight.sum()]).isfinite().all()

    flags = [is_broken(local(d.parameter)) for d in designations]
    if broken := list(_names(designations, flags)):
        raise ValueError(f"there are NaN or infinite weights in {', '.join(broken)}")


def emptied(designations: Sequence[Designation], mask: Buffer) -> list[str]:
    """The parameters whose fixed support is empty."""
    masks = [mask.parts[d.parameter] for d in designations]
    if not all(map(has_values, masks)):
        return []
    kept = [part.amin() == 0 if part.numel() else part.any() for part in masks]
    alive = set(_names(designations, kept))
    return [d.name for d in designations if d.name not in alive]


def _names(designations: Sequence[Designation], flags: Sequence[Tensor]) -> Iterator[str]:
    """The names of those whose flag is set on any rank."""
    if all(map(has_values, flags)):
        vector = torch.stack([flag.to(flags[0].device) for flag in flags]).long()
        for shards in dict.fromkeys(Shards.of(d.parameter) for d in designations):
            shards.sum_(vector)
        yield from (o.name for o, hit in zip(designations, vector.tolist(), strict=True) if hit)
