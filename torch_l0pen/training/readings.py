"""Reading the paper's quantities off a run. Every rank must make the same calls."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l0pen.model.designation import Designation
from torch_l0pen.training.groups.bundles import Buffer
from torch_l0pen.training.groups.entries import Groups, Variables
from torch_l0pen.training.groups.thresholds import Spent
from torch_l0pen.training.groups.tiles import Tiling
from torch_l0pen.training.rule import Rule
from torch_l0pen.utils.shards import Shards, has_values, local, total, whole


class Counts(NamedTuple):
    """How many weights, or groups of them, are designated, nonzero and beyond the knee.

    In the paper's step, tiny weights flicker around zero, and `beyond_knee` counts those that the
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
    """x and y/s for the part that is in use, y/s for the idle part, s and τ."""

    x: Tensor
    y: Tensor
    idle: Tensor
    s: Tensor
    tau: Tensor


def _masked(rule: Rule, variables: Variables) -> Tensor:
    """Which x the fixed support leaves out."""
    return variables.read(rule.buffer) == 1


def _terms(rule: Rule, variables: Variables) -> _Terms:
    fixed = rule.counters.fixed
    x, tau = variables.magnitudes(), variables.knees(Groups.values if fixed else rule.latent)
    y, s = rule.terms(variables, x, tau)
    if fixed:
        y = (_masked(rule, variables) | (x == 0)).to(x)
    return _Terms(x, y, torch.ones_like(x) if fixed else rule.idle_y(variables, x), s, tau)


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
    def y_of(side: int, variables: Variables) -> Tensor:
        terms = _terms(rule, variables)
        return torch.where(variables.signs() == side, terms.y, terms.idle) * terms.s

    plus, minus = (_of_parameter(rule, designation, partial(y_of, side)) for side in (1, -1))
    return plus, minus


def penalty_and_gap(rule: Rule) -> Tensor:
    """p(y)/α and xᵀy, over both parts. ρ = αsτ/slope."""
    sums = []
    for variables in rule.layout.variables:
        x, y, idle, s, tau = _terms(rule, variables)
        shapes = rule.penalty.shape(y) + rule.penalty.shape(idle)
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
    counted = counts(rule)
    found |= counted._asdict() | rule.readings(counted.nonzeros)
    return found | ({cost.measure: cost.share} if cost else {})


def report(rule: Rule, rho: float | None, loss: float | None) -> str:
    if broken := not_finite(rule.layout.designations):
        return f"The run has failed: there are NaN or infinite weights in {', '.join(broken)}."
    counted, kind = counts(rule), "groups" if rule.layout.tiling else "weights"
    kept = f"{counted.nonzeros:,} of {counted.designated:,} {kind} ({counted.sparsity:.2%} zeros)"
    text = f"The run keeps {kept}." if rho is None else f"ρ = {rho:g} keeps {kept}."
    if cost := spent(rule):
        measure = "FLOPs" if cost.measure == "flops" else cost.measure
        return f"After shrink, the model keeps {cost.share:.1%} of its {measure}."
    if rule.closed_after:
        text += f" xᵀy fell to δ after {rule.closed_after:,} steps."
    if rho is None:
        if loss is not None and loss > 0 and counted.nonzeros:
            text += (
                " As a first guess under rho=, which may keep several times as many, "
                f"try ρ = f/‖w‖₀ = {loss / counted.nonzeros:.2g}."
            )
        return text
    price = rho * counted.nonzeros
    text += f" Their price is ρ‖w‖₀ = {price:.4g}"
    if loss is not None:
        text += f", the loss is f = {loss:.4g}, and f + ρ‖w‖₀ = {loss + price:.4g}"
    return f"{text}. A larger ρ keeps fewer, at a higher loss."


def not_finite(designations: Sequence[Designation]) -> list[str]:
    def is_broken(weight: Tensor) -> Tensor:
        return ~torch.stack(weight.aminmax() if weight.numel() else [weight.sum()]).isfinite().all()

    return list(_names(designations, [is_broken(local(d.parameter)) for d in designations]))


def check_finite(designations: Sequence[Designation]) -> None:
    if broken := not_finite(designations):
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
    """The names of the designations whose flag is set on any rank."""
    if all(map(has_values, flags)):
        vector = torch.stack([flag.to(flags[0].device) for flag in flags]).long()
        for shards in dict.fromkeys(Shards.of(d.parameter) for d in designations):
            shards.sum_(vector)
        yield from (o.name for o, hit in zip(designations, vector.tolist(), strict=True) if hit)
