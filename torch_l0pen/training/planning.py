"""From the units of a model to the `Plan` of a run: which groups are tied, and which spared."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.counting.designation import Designation, Request
from torch_l0pen.counting.spending import Widths
from torch_l0pen.counting.ties import Plan
from torch_l0pen.options import Options
from torch_l0pen.structures import ROWS
from torch_l0pen.units import pretrained
from torch_l0pen.units.calls import Call, Listener, unwrapped
from torch_l0pen.units.graph import ONE_UNIT, STAYS, Family, Units, explain, layer_of
from torch_l0pen.units.tracing import OUTPUTS


class Planner:
    """Traces the model on the user's example, or else as it was called in its first pass."""

    def __init__(self, model: nn.Module, options: Options, request: Request) -> None:
        self.model, self.options = unwrapped(model), options
        chosen, self._by_default = request.chosen or (), request.by_default
        self._chosen = {name for name, p in self.model.named_parameters() if p in chosen}
        self.calls = [] if options.example is None else [Call.of(options.example)]
        self._listener = None if self.calls else Listener(self.model)

    def stop_listening(self) -> None:
        if self._listener:
            self.calls = self._listener.calls
            self._listener.close()
        self._listener = None

    def plan(self, tiled: Sequence[Designation], parameters: Sequence[Tensor]) -> Plan | None:
        """For the designations of a tiling, and the optimizer's parameters. None leaves each
        group by itself."""
        self.stop_listening()
        self._names: dict[Tensor, str] = {p: name for name, p in self.model.named_parameters()}
        if self.options.cost:
            if not self.calls:
                raise ValueError(f"{self.options.cost}= needs example=, or a pass of the model")
            return _of_first_rank(self._for_costs(Units(self.model, self.calls), tiled))
        try:
            units = Units(self.model, self.calls) if self.calls else None
        except ValueError as error:
            if self.options.example is not None:
                raise
            return warnings.warn(
                f"rows are zeroed layer by layer, so shrink may leave some, since {error}. Try "
                "example=",
                stacklevel=2,
            )
        return self._for_rows(units, tiled, parameters) if units else None

    def _for_rows(
        self, units: Units, tiled: Sequence[Designation], parameters: Sequence[Tensor]
    ) -> Plan | None:
        outputs = dict(units.record.producers.keys())
        rows = {  # The rows of an embedding, for one, are no outputs.
            name: own
            for own in tiled
            if own.structure == ROWS and (name := self._names.get(own.parameter))
            if outputs.get(name, own.axes[0]) == own.axes[0]
        }
        zeroed = {
            self._names.get(t) for own in rows.values() for t in (own.parameter, *own.companions)
        }

        def reason(family: Family) -> str | None:
            others = [layer_of(name) for name, _ in family.producers if name not in zeroed]
            return f"they are tied to {others[0]}, which is to stay dense" if others else None

        units.spare(reason)
        units.spare_what_the_code_fixes()
        quiet = (OUTPUTS, ONE_UNIT) if self._by_default or not units.families else ()
        spared = {n: why for n, why in units.spared().items() if n in rows and why not in quiet}
        if spared:
            fate = "are spared" if units.families else "are zeroed all the same"
            warnings.warn(f"rows that shrink cannot cut {fate}. {explain(spared)}", stacklevel=2)
        if not units.families:
            return None
        numbers, unused = [], units.count
        for own in tiled:
            if (name := self._names.get(own.parameter, "")) in rows:
                numbers.append(units.of(units.record.leaves[name][own.axes[0]], own.count))
            else:
                numbers.append(np.arange(unused, unused := unused + own.count))
        slices, tied = dict(units.slices()), np.concatenate(numbers)
        followers = [
            (position, np.where(np.isin(entries, tied), entries, STAYS).tolist())
            for position, p in enumerate(parameters)
            if p.ndim == 1 and p.requires_grad and self._names.get(p) not in zeroed
            if (entries := slices.get((self._names.get(p, ""), 0))) is not None
        ]
        return Plan(tied.tolist(), followers, [], [])

    def _for_costs(self, units: Units, tiled: Sequence[Designation]) -> Plan:
        """A unit is driven to zero where it is read: in the columns of the next layers."""
        options = self.options
        columns = [(self._names.get(own.parameter, ""), own.axes[1]) for own in tiled]

        def reason(family: Family) -> str | None:
            if others := [name for name, _ in family.producers if name not in self._chosen]:
                return f"{layer_of(others[0])} is not selected"
            others = [place[0] for place in family.readers if place not in columns]
            return f"{layer_of(others[0])} reads them, and is not trained" if others else None

        units.spare(reason)
        units.spare_what_the_code_fixes()
        if options.uniform:
            pretrained.spare_what_no_config_holds(units)
        chains: dict[Any, int] = {}
        widths = [
            _widths(
                own, options, chains.setdefault(own.kind if options.uniform else own, len(chains))
            )
            for own in units.families
        ]
        costs = units.costs(options.cost or "")
        least = float(costs(np.array([own.least for own in widths]).reshape(-1, 1))[0])
        if least > options.share * (1 + 1e-12) or not widths:
            stuck = {name: why for name, why in units.spared().items() if why != OUTPUTS}
            raise ValueError(
                f"{options.cost}={options.share:g} is out of reach: the least that is possible is "
                f"{_rounded_up(least):g}"
                + f". These layers keep their width. {explain(stuck)}"
                * bool(stuck)
            )
        number = np.full(units.count + 1, STAYS)
        order = np.concatenate([family.units for family in units.families])
        number[order] = np.arange(len(order))
        read = {reading.place for reading in units.record.readings}
        tied = [
            units.of(units.record.leaves[name][axis] if (name, axis) in read else None, own.count)
            for own, (name, axis) in zip(tiled, columns, strict=True)
        ]
        return Plan(number[np.concatenate(tied)].tolist(), [], widths, [t.tolist() for t in costs])


def _widths(family: Family, options: Options, chain: int) -> Widths:
    count, floor = len(family.units), options.min_per_layer
    step = options.round_to // math.gcd(options.round_to, family.width)
    least = max(1, math.ceil(floor * count if floor < 1 else floor / family.width))
    return Widths(count, min(count, math.ceil(least / step) * step), step, chain)


def _rounded_up(share: float) -> float:
    scale = 10 ** (2 - math.floor(math.log10(share)))
    return math.ceil(share * scale - 1e-9) / scale


def _of_first_rank(plan: Plan) -> Plan:
    """Each rank has its own first batch, and replicas must agree on the costs."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return plan
    plans: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(plans, plan)
    return next(other for other in plans if other.units == plan.units)
