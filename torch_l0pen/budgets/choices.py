"""What a `Cost` leaves to choose in one model: each family's widths, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.budgets import latency
from torch_l0pen.budgets.latency import Latency
from torch_l0pen.budgets.targets import Cost
from torch_l0pen.budgets.widths import SLACK, Limits, choose_widths
from torch_l0pen.runtimes.timing import Stopwatch, Timing
from torch_l0pen.units import branches, configs, depth
from torch_l0pen.units.costs import Costs
from torch_l0pen.units.cutting import cut
from torch_l0pen.units.graph import Family, Units, explain
from torch_l0pen.units.stream import Stream
from torch_l0pen.units.tracing import OUTPUTS
from torch_l0pen.utils.shards import is_distributed
from torch_l0pen.utils.tensors import on_host

#: The sizes of block to try for channels, in this order. Convolutions work on blocks of channels,
#: and a block that is partly used takes as long as a whole one. A table of times that is linear in
#: the widths cannot express that, so widths are whole blocks.
_BLOCKS = (16, 8, 1)
#: The largest block is taken at which the narrowest model is this many times as fast as asked.
#: Otherwise every layer would have to be near its narrowest.
_ROOM = 1.5


class Choices:
    """The widths that a target allows each family, and what they cost.

    Building it spares the families that cannot change, and times the model if time is the cost.

    Args:
        approximate: whether an emptied layer goes even if it has norms or constants left.
        stream_of: finds the residual stream, if the hidden size may change. The stream is then the
            last family.
        start: the share of the original cost that `units.model` has, which is below 1 once the
            vocabulary is trimmed.
        agreed: turns a measurement into the one that all ranks use.
        stopwatch: times the candidates; by default against `units.model`.

    Raises:
        ValueError: if the target is out of reach.
    """

    def __init__(
        self,
        target: Cost,
        units: Units,
        *,
        approximate: bool = False,
        stream_of: Callable[[Units], Stream | None] = lambda units: None,
        start: float = 1.0,
        agreed: Callable[[Any], Any] = lambda value: value,
        stopwatch: Stopwatch | None = None,
    ) -> None:
        self.target, self.units = target, units
        self._approximate, self._agreed = approximate, agreed
        units.spare_what_the_code_fixes()
        chain_of = _uniform_chains(units) if target.uniform else {f: f for f in units.families}
        removable = units.families if target.depth and not target.min_per_layer else []
        found = branches.find_branches(units, removable, approximate=approximate)
        self.stream = stream = stream_of(units)
        if stream:
            self.units = units = units.with_family(stream.labels, stream.step)
            chain_of |= dict.fromkeys([*stream.tied, units.families[-1]], stream.width)
        units.spare(lambda f: None if f in chain_of or f in found else _NO_CONFIG)
        #: By the number of its family, each branch that may go.
        self.branches = {i: found[f] for i, f in enumerate(units.families) if f in found}
        #: Under `uniform`, branches go only as whole layers. These are the families of each.
        by_layers = target.uniform and found
        self.layers = branches.whole_layers(units.model, self.branches) if by_layers else []
        self._stopwatch = stopwatch
        self._timings: dict[tuple[int, ...], Timing] = {}
        for block in _BLOCKS if target.is_timed and target.round_to == 1 else [1]:
            self._set_limits(chain_of, block)
            if block == 1 or self.most_speedup * target.share >= _ROOM:
                break
        costs = units.costs("size" if target.measure == "size" else "flops")
        self.costs: Costs | Latency = costs._replace(weights=costs.weights * start)
        self.check_reach(target)
        if target.is_timed:
            self.costs = self._measured(costs)

    def _set_limits(self, chain_of: dict[Family, Any], block: int) -> None:
        chains: dict[object, int] = {}
        filters = {name for name, weight in self.units.model.named_parameters() if weight.ndim > 3}
        scales = _scales(chain_of)
        self.limits = [
            self._limits(
                family,
                scale=scales.get(family, 1),
                round_to=max(self.target.round_to, _block_of(family, block, filters)),
                chain=chains.setdefault(chain_of.get(family, family), len(chains)),
                fixed=family not in chain_of,
                optional=index in self.branches and not self.target.uniform,
            )
            for index, family in enumerate(self.units.families)
        ]
        self.narrowest = [family.least for family in self.limits]
        for index in (index for layer in self.layers for index in layer):
            self.narrowest[index] = 0

    def _limits(
        self, family: Family, *, scale: int, round_to: int, chain: int, fixed: bool, optional: bool
    ) -> Limits:
        """The family's limits: those of one that is `scale` times as narrow, times `scale`."""
        count, width = len(family.units) // scale, family.width * scale
        floor, step = self.target.min_per_layer, round_to // math.gcd(round_to, width)
        if optional and step <= count:
            return Limits(count, 0, step, chain)
        least = max(1, math.ceil(floor * count if floor < 1 else floor / width))
        least = count if fixed else min(count, math.ceil(least / step) * step)
        return Limits(count * scale, least * scale, step * scale, chain)

    def hidden_of(self, widths: Sequence[int]) -> int | None:
        """The hidden size, if it is smaller than the dense model's."""
        is_smaller = self.stream and widths[-1] < len(self.units.families[-1].units)
        return widths[-1] * self.stream.step if self.stream and is_smaller else None

    def limits_at(self, hidden: int) -> list[Limits]:
        """The limits with the stream, and all that is tied to it, fixed at this hidden size."""
        assert self.stream

        def fixed(limits: Limits, family: Family) -> Limits:
            assert self.stream
            count = len(family.units) * hidden // self.stream.width
            is_tied = limits.chain == self.limits[-1].chain
            return limits._replace(units=count, least=count) if is_tied else limits

        return list(map(fixed, self.limits, self.units.families))

    def fix_hidden_(self, hidden: int) -> None:
        pairs = zip(self.narrowest, self.limits_at(hidden), strict=True)
        self.narrowest = [width and limits.least for width, limits in pairs]
        self.check_reach(self.target)

    @property
    def most_speedup(self) -> float:
        return self.timing_of(self.narrowest).speedup if self.limits else 1.0

    @property
    def least(self) -> float:
        """The share of the cost that the narrowest model has."""
        return float(self.costs.share(on_host(self.narrowest, torch.float64)[:, None]))

    def check_reach(self, target: Cost) -> None:
        units = self.units
        if target.is_timed:
            fault = f"the most that is possible is {self.most_speedup:.3g}x"
            is_within = self.most_speedup * target.share >= 1
        else:
            fault = f"the least that is possible is {_rounded_up(self.least):g}"
            is_within = self.least <= target.share * SLACK
        if not (is_within and self.limits):
            name, part = units.largest_fixed("size" if target.measure == "size" else "flops")
            largest = f". {name} alone is {part:.0%}, and cannot be narrowed" if part > 0.1 else ""
            spared = {name: why for name, why in units.spared().items() if why != OUTPUTS}
            layers = f". These layers keep their width. {explain(spared)}" if spared else ""
            fault += " with uniform=True" if target.uniform else ""
            raise ValueError(f"{target.asked} is out of reach: {fault}{largest}{layers}")

    def _measured(self, flops: Costs) -> Latency:
        optional = {index for layer in self.layers for index in layer}
        limits = [f._replace(least=0) if i in optional else f for i, f in enumerate(self.limits)]
        kinds = [
            None if self.stream and each.chain == limits[-1].chain else family.kind
            for each, family in zip(limits, self.units.families, strict=True)
        ]
        return latency.measured(self.timing_of, limits, kinds, flops)

    def timing_of(self, widths: Sequence[int]) -> Timing:
        """Time a model with these widths, once. The time does not depend on which units stay."""
        if any(map(is_distributed, self.units.model.parameters())):
            raise ValueError("speedup= needs whole weights to time; for a sharded model use flops=")
        if (key := tuple(widths)) not in self._timings:
            small = self.cut([family.units for family in self.units.families], widths)
            self.remove_branches_(small, widths)
            emptied = branches.emptied_layers(small)
            depth.skip_layers_(small, self.units.calls, emptied, exact=not self._approximate)
            self._stopwatch = self._stopwatch or Stopwatch(
                self.units.model, self.units.calls[0], self.target.runtime
            )
            self._timings[key] = self._agreed(self._stopwatch(small))
        return self._timings[key]

    def gone(self, rankings: Sequence[np.ndarray], widths: Sequence[int]) -> np.ndarray:
        """The units to cut for these widths. One of each family stays, even if its branch goes."""
        pairs = zip(rankings, widths, strict=True)
        return np.concatenate([ranking[max(width, 1) :] for ranking, width in pairs])

    def cut(
        self,
        rankings: Sequence[np.ndarray],
        widths: Sequence[int],
        changed: Mapping[str, Tensor] | None = None,
    ) -> nn.Module:
        small = cut(self.units, self.gone(rankings, widths), {}, changed)
        if self.stream and (hidden := self.hidden_of(widths)):
            self.stream.fit_shapes_(small, hidden)
        return small

    def remove_branches_(self, small: nn.Module, widths: Sequence[int]) -> None:
        branches.remove_(small, [b for index, b in self.branches.items() if not widths[index]])

    def corrected(
        self, widths_for: Callable[[Costs | Latency], Sequence[int]], share: float
    ) -> tuple[Costs | Latency, Sequence[int]]:
        """The costs, and the widths that `widths_for` finds with them for this share.

        If the cost is time, its table is corrected by timing those widths.
        """
        if not isinstance(self.costs, Latency):
            return self.costs, widths_for(self.costs)
        return latency.corrected(self.costs, 1 / share, widths_for, self.timing_of)

    def even_widths(self, costs: Costs | Latency) -> list[int]:
        """The widths that fit the budget if every family keeps about the same share."""
        counts = on_host([[family.units] for family in self.limits])
        scores = (1 - torch.arange(int(counts.max()), device="cpu") / counts).clamp(min=0)
        return choose_widths(scores, self.limits, costs.share, self.target.share)


_NO_CONFIG = "the model's config cannot hold another width"


def _block_of(family: Family, block: int, filters: set[str]) -> int:
    """The number of channels by which a family's width changes.

    For channels that one of the convolution weights `filters` makes, it is the largest divisor of
    `block` that divides half of them, so that the family can stay whole and can be narrowed. For
    other units it is 1.
    """
    if not any(name in filters for name, _ in family.producers):
        return 1
    return max(1, math.gcd(2 * block, len(family.units) * family.width) // 2)


def _uniform_chains(units: Units) -> dict[Family, Any]:
    """For `uniform=`, a key for each family, equal for those that keep one share of their width.

    The result must open with `from_pretrained`, so a family is left out if no config can hold its
    width: together with the families of its kind, with those of its size, or with its counterparts
    in other stages of the model.
    """

    def holds(families: Sequence[Family]) -> bool:
        scales = _scales(dict.fromkeys(families))
        gone = np.concatenate([family.units[: scales[family]] for family in families])
        return configs.hold(units.model, units.narrowed(gone)[0])

    chains: dict[Family, Any] = {}
    for part in (slice(None), slice(1, None), slice(1)):
        groups: dict[Any, list[Family]] = {}
        for family in (family for family in units.families if family not in chains):
            groups.setdefault(family.kind[part], []).append(family)
        chains |= {family: key for key, group in groups.items() if holds(group) for family in group}
    return chains


def _scales(chain_of: dict[Family, Any]) -> dict[Family, int]:
    """How many units each family has for each one that all of its chain have in common."""
    common: dict[Any, int] = {}
    for family, chain in chain_of.items():
        common[chain] = math.gcd(common.get(chain, 0), len(family.units))
    return {family: len(family.units) // common[chain] for family, chain in chain_of.items()}


def _rounded_up(share: float) -> float:
    """The share rounded up to three significant digits."""
    scale = 10 ** (2 - math.floor(math.log10(max(share, 1e-9))))
    return math.ceil(share * scale - 1e-9) / scale
