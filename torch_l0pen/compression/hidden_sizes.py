"""Whether a model's hidden size may change, and which sizes are worth a fit under one budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import nn

from torch_l0pen.budgets.targets import Cost
from torch_l0pen.budgets.widths import SLACK
from torch_l0pen.compression.job import Plan, Subject
from torch_l0pen.compression.projection import Projection
from torch_l0pen.compression.read_back import ReadBack, fit_after_pooling_
from torch_l0pen.compression.unit_ranking import UnitRanking
from torch_l0pen.units import configs
from torch_l0pen.units.graph import Units, layer_of
from torch_l0pen.units.pretrained import pretrained_within
from torch_l0pen.units.stream import FixedStream, Stream, check_, find_stream

#: The first hidden size that is fitted is the one at which the other families keep about this power
#: of the share that the hidden size keeps.
_BALANCE = 2.0
#: The rivals of that first size are the nearest sizes that are larger and smaller by at least this
#: factor, and the model's own size, so that the search never does worse than keeping that.
_APART = 1.15


def stream_for(
    subject: Subject, chosen: Collection[str], hidden: int | None, units: Units
) -> Stream | None:
    """The residual stream if it is to be narrowed, or else None.

    `hidden` is the size that was asked for: 0 keeps the model's own, and None leaves it to the
    search.

    Raises:
        ValueError: if a hidden size is asked for, and cannot be had.
    """
    generates = any(inner.can_generate() for _, inner in pretrained_within(subject.dense))
    if hidden == 0 or hidden is None and generates:
        return None
    try:
        stream = find_stream(units)
        _check_writers(subject, chosen, stream)
        check_(stream, units)
    except FixedStream as reason:
        if hidden is None:
            return None
        raise ValueError(f"hidden={hidden} cannot be had for this model: {reason}") from None
    if hidden and (hidden > stream.width or hidden % stream.step):
        raise ValueError(
            f"hidden must be a multiple of {stream.step} up to this model's {stream.width}, "
            f"got {hidden}"
        )
    return None if hidden == stream.width or hidden is None and stream.shows else stream


def _check_writers(subject: Subject, chosen: Collection[str], stream: Stream) -> None:
    """Raise `FixedStream` unless the layers that write to the stream allow a projection.

    A projection commutes with sums, and with nothing else. So from the first branch on, each such
    layer must add to the stream.
    """
    layers = subject.timeline.layers.items()
    writers = [layer for site, layer in layers if (site.name, site.outputs) in stream.places]
    first = next((place for place, layer in enumerate(writers) if layer.adds), 0)
    for place, layer in enumerate(writers):
        name = layer_of(layer.site.name)
        if layer.site.name not in chosen:
            raise FixedStream(f"{name} is excluded, and so keeps its outputs")
        if place >= first and not layer.adds:
            raise FixedStream(f"{name} has the hidden size, and does not add to a residual sum")
    if not (writers and stream.norms):
        raise FixedStream("it has no residual sums with norms")


@dataclass
class ShapeRanking:
    """Makes plans that choose a hidden size too.

    The predicted errors do not cover the projection, so a plan comes with rivals of other hidden
    sizes, and their fits are compared.
    """

    ranking: UnitRanking
    projection: Projection
    #: The hidden size if the user has fixed it, or else None.
    hidden: int | None

    def plan(self, budget: Cost) -> Plan:
        self.ranking.choices.check_reach(budget)
        return self._with_rivals(budget.share, is_exact=True)

    def within(self, share: float) -> Plan:
        return self._with_rivals(share, is_exact=False)

    @property
    def _stream(self) -> Stream:
        assert self.ranking.choices.stream
        return self.ranking.choices.stream

    def _with_rivals(self, share: float, *, is_exact: bool) -> Plan:
        plan_at = partial(self._plan_at, share, is_exact=is_exact)
        if self.hidden:
            return plan_at(self.hidden)
        stream, limits = self._stream, self.ranking.choices.limits[-1]
        sizes = [stream.step * n for n in range(limits.least, limits.units + 1, limits.step)]
        rough = {size: self._plan_at(share, size, is_exact=False) for size in sizes}
        sizes = [size for size, plan in rough.items() if plan.cost <= share * SLACK] or sizes[:1]
        sizes.sort(key=lambda size: self._imbalance(size, rough[size].kept))
        is_sound = self._has_config
        first = next(filter(is_sound, sizes), stream.width)
        larger = sorted(size for size in sizes if size >= min(first * _APART, stream.width) > first)
        smaller = sorted((size for size in sizes if size * _APART <= first), reverse=True)
        others = [next(filter(is_sound, side), None) for side in (larger, smaller)]
        if first != stream.width and stream.width in sizes and stream.width not in others:
            others.append(stream.width)
        return replace(plan_at(first), rivals=partial(self._rivals, plan_at, others, share))

    def _rivals(
        self, plan_at: Callable[[int], Plan], sizes: Sequence[int | None], share: float
    ) -> list[Plan]:
        return [plan for plan in map(plan_at, filter(None, sizes)) if plan.cost <= share * SLACK]

    def _has_config(self, size: int) -> bool:
        """Whether a config can describe the model at this hidden size.

        ELECTRA, for one, has another structure where the size equals that of its embeddings.
        """
        choices = self.ranking.choices
        widths = [limits.units for limits in choices.limits_at(size)]
        gone = choices.gone([family.units for family in choices.units.families], widths)
        return configs.hold(choices.units.model, choices.units.narrowed(gone)[0])

    def _imbalance(self, size: int, widths: Sequence[int]) -> float:
        limits = self.ranking.choices.limits
        free = [
            (n, f.units) for n, f in zip(widths, limits, strict=True) if f.chain != limits[-1].chain
        ]
        free = free or [(n > 0, 1) for n in widths]  # Then only the depth is left to choose.
        left = sum(n for n, _ in free) / sum(units for _, units in free)
        return abs(math.log(max(left, 1e-9)) - _BALANCE * math.log(size / self._stream.width))

    def _plan_at(self, share: float, size: int, *, is_exact: bool) -> Plan:
        ranking, choices = self.ranking, self.ranking.choices
        added = self._added(size)
        widths_for = partial(ranking.widths, choices.limits_at(size), share - added)
        costs, widths = (
            choices.corrected(widths_for, share)
            if is_exact
            else (choices.costs, widths_for(choices.costs))
        )
        plan = ranking.plan_of(costs, widths, self.projection)
        if size == self._stream.width:
            return plan
        return replace(plan, cost=plan.cost + added, finish_=self._read_back_)

    def _added(self, size: int) -> float:
        """The share of the cost taken by the linear layer that restores an embedder's output
        length. It is 0 under `speedup=`, since a timing includes that layer."""
        job, choices, place = self.ranking.job, self.ranking.choices, self._stream.pooling
        if place is None or size == self._stream.width or choices.target.is_timed:
            return 0.0
        pooling: Any = list(job.dense.children())[place]
        outputs: int = pooling.pooling_output_dimension
        weights = outputs * outputs * size // self._stream.width
        if choices.target.measure == "size":
            return (weights + outputs) / choices.units.total("size")
        return 2 * weights * (job.shown or job.first).size / choices.units.total("flops")

    def _read_back_(self, small: nn.Module) -> None:
        job, stream = self.ranking.job, self._stream
        if stream.pooling is not None:
            fit_after_pooling_(job, stream.pooling, small)
        elif stream.shows:
            small.register_forward_hook(ReadBack(job, small))
