"""Each layer's width and FLOPs, before and after `shrink`."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_l0pen.export.shrinking import shrunk_and_stuck
from torch_l0pen.units.calls import Call, unwrapped
from torch_l0pen.units.graph import Units, layer_of


@dataclass(frozen=True)
class LayerWidth:
    """Pairs are before and after. Code that has FLOPs but no weight, such as attention's
    products, has a width of 0."""

    name: str
    width: tuple[int, int]
    flops: tuple[int, int]
    #: Why it cannot lose outputs, if so.
    spared: str | None


def widths(model: nn.Module, example: Any, small: nn.Module | None = None) -> list[LayerWidth]:
    """`small` is the shrunk model, if there is one already."""
    small, stuck = shrunk_and_stuck(model, example) if small is None else (small, {})
    units, later = (Units(unwrapped(own), [Call.of(example)]) for own in (model, small))
    units.spare_what_the_code_fixes()
    spared = {layer_of(name): reason for name, reason in (units.spared() | stuck).items()}
    (width, flops), (new_width, new_flops) = _measured(units), _measured(later)
    return [
        LayerWidth(n, (width[n], new_width[n]), (flops[n], new_flops[n]), spared.get(n))
        for n in {**width, **flops}
    ]


def _measured(units: Units) -> tuple[Counter[str], Counter[str]]:
    outputs = dict(units.record.producers.keys())
    weights = {name: p for name, p in units.model.named_parameters() if p.ndim >= 2}
    flops = Counter[str]()
    for step in units.record.steps:
        flops[step.module or "the model"] += step.flops
    return Counter({layer_of(n): p.shape[outputs.get(n, 0)] for n, p in weights.items()}), +flops
