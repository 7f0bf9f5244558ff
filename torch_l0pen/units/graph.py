"""From a trace to the units of a model, in families, and the reasons for what has to stay."""

from __future__ import annotations

import copy
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_l0pen.model.calls import Call
from torch_l0pen.units.costs import Costs
from torch_l0pen.units.labels import Axis
from torch_l0pen.units.pretrained import numbered_heads, pretrained_within
from torch_l0pen.units.record import Place
from torch_l0pen.units.tracing import OUTPUTS, trace
from torch_l0pen.utils.text import first_few

#: In place of a unit's number, for a position that stays.
STAYS = -1
ONE_UNIT = "they are all one unit"
UNUSED = "the example does not use it"
_SEVERAL = (
    ". A list or tuple is taken as several arguments; for one that is a list, pass (example,)"
)
FIXED_BY_CODE = "the model's code depends on this width"


@dataclass(eq=False)
class Family:
    """Units that are alike: the neurons of one MLP, or the channels of one residual sum."""

    units: np.ndarray
    #: The weights that make these units, and the weights that read them.
    producers: list[Place]
    readers: list[Place]
    #: The outputs that one unit has in the producer where it has fewest.
    width: int

    @property
    def kind(self) -> tuple[Any, ...]:
        """A key that families share if only the numbers in their layers' names differ."""
        names = frozenset(re.sub(r"(?<![^.])\d+(?![^.])", "*", name) for name, _ in self.producers)
        return names, len(self.units), self.width


class Units:
    """The units of a model that can be cut, in families, found by tracing these calls.

    This is the dependency graph of structured pruning. With `observe`, the trace also notes which
    channels are constant.
    """

    def __init__(self, model: nn.Module, calls: Sequence[Call], *, observe: bool = False) -> None:
        self.model, self.calls = model, calls
        try:
            self.record = record = trace(model, calls, observe=observe)
        except Exception as error:
            hint = _SEVERAL if calls and calls[0].args[1:] else ""
            raise ValueError(f"the model fails on the example: {error!r}{hint}") from error
        for name, share in numbered_heads(model):
            if (axis := record.leaves[name][1]) is not None:
                record.labels.pin(axis[: round(share * len(axis))], "timestamps number these heads")
        self._plain_steps = None if observe else record.steps
        roots = record.labels.roots()
        self._reasons = [reason for _, reason in record.labels.pins]
        self._reason_of = np.full(len(roots), STAYS)
        for index, (labels, _) in reversed(list(enumerate(record.labels.pins))):
            self._reason_of[roots[labels]] = index
        self._reason_of = self._reason_of[roots]
        made = np.zeros(len(roots), bool)
        for name, dimension in record.producers:
            made[roots[record.leaves[name][dimension]]] = True
        free = made[roots] & (self._reason_of == STAYS)
        self._unit_of = np.full(len(roots), STAYS)
        distinct, self._unit_of[free] = np.unique(roots[free], return_inverse=True)
        self.count = len(distinct)
        self.families = self._families()
        self.spare(lambda family: ONE_UNIT if len(family.units) == 1 else None)
        # A Hugging Face model within another may be saved by itself, with outputs that go unused.
        inner = tuple(prefix for prefix, _ in pretrained_within(model) if prefix)
        self.spare(
            lambda f: None if f.readers or not f.producers[0][0].startswith(inner) else OUTPUTS
        )

    def of(self, axis: Axis, length: int = 0) -> np.ndarray:
        """The unit at each position of the axis, or `STAYS`.

        A fixed axis has `length` positions.
        """
        return np.full(length, STAYS) if axis is None else self._unit_of[axis]

    def slices(self) -> Iterator[tuple[Place, np.ndarray]]:
        """Yields each dimension of a parameter or buffer that has units, and its units."""
        for name, axes in self.record.leaves.items():
            for dimension, axis in enumerate(axes):
                if ((units := self.of(axis)) != STAYS).any():
                    yield (name, dimension), units

    def _families(self) -> list[Family]:
        slices, random = dict(self.slices()), np.random.default_rng(0)
        marks = np.zeros(self.count + 1, np.int64)  # Equal for units that lie in the same places.
        for units in slices.values():
            np.add.at(marks, units, random.integers(1 << 40))
        _, first, family_of = np.unique(marks[:-1], return_index=True, return_inverse=True)
        found = [Family(np.flatnonzero(family_of == i), [], [], 0) for i in range(len(first))]
        readers = dict.fromkeys(reading.place for reading in self.record.readings)
        for role, places in (("producers", self.record.producers), ("readers", readers)):
            for place in filter(slices.__contains__, places):
                units = slices[place]
                for index in np.unique(family_of[units[units != STAYS]]):
                    getattr(found[index], role).append(place)
        for family in found:
            widths = {p: int((slices[p] == family.units[0]).sum()) for p in family.producers}
            # A table with one number per head, such as a position bias, does not count as a
            # producer.
            if max(widths.values()) > 1:
                widths = {
                    p: n for p, n in widths.items() if n > 1 or p[0] not in self.record.tables
                }
            family.producers, family.width = list(widths), min(widths.values())
        return sorted(found, key=lambda family: family.units[0])

    def spare(self, reason: Callable[[Family], str | None]) -> None:
        """Exempt from cutting each family for which `reason` returns a text."""
        for family in list(self.families):
            if why := reason(family):
                labels = np.isin(self._unit_of, family.units)
                self._unit_of[labels], self._reason_of[labels] = STAYS, len(self._reasons)
                self._reasons.append(why)
                self.families.remove(family)

    def with_family(self, labels: np.ndarray, width: int) -> Units:
        """A copy with one more family, the last, whose units have `width` positions each.

        `labels` has a row for each position, with the pinned labels that are to go with it.
        """
        other, roots = copy.copy(self), self.record.labels.roots()
        position = np.full(len(roots), STAYS)
        position[roots[labels]] = np.arange(len(labels))[:, None]
        position = position[roots]
        other._unit_of = np.where(position == STAYS, self._unit_of, self.count + position // width)
        other.count += len(labels) // width
        other.families = [*self.families, Family(np.arange(self.count, other.count), [], [], width)]
        return other

    def spare_all_but(self, chosen: Collection[Tensor]) -> None:
        """Spare each family that is made by a weight outside `chosen`."""
        names = {name for name, weight in self.model.named_parameters() if weight in chosen}

        def reason(family: Family) -> str | None:
            others = [name for name, _ in family.producers if name not in names]
            return f"{layer_of(others[0])} is not selected" if others else None

        self.spare(reason)

    def spared(self) -> dict[str, str]:
        """By name, each weight that keeps all its outputs, and the reason."""
        outputs = dict(self.record.producers.keys())
        found = {}
        for name, weight in self.model.named_parameters():
            axis = self.record.leaves[name][outputs.get(name, 0)] if weight.ndim >= 2 else None
            if weight.ndim >= 2 and (self.of(axis) == STAYS).all():
                index = STAYS if axis is None else self._reason_of[axis].max()
                unused = "there is only one" if axis is None else UNUSED
                found[name] = unused if index == STAYS else self._reasons[index]
        return found

    def kept(self, gone: np.ndarray, axis: Axis) -> np.ndarray:
        """A mask of the axis's positions that stay if the units in `gone` are cut."""
        return ~np.isin(self.of(axis), gone)

    def narrowed(self, gone: np.ndarray) -> tuple[dict[str, list[int]], dict[tuple[str, str], int]]:
        """The new shapes of tensors, and values of attributes, if the units in `gone` are cut."""
        shapes: dict[str, list[int]] = {}
        for (name, dimension), units in self.slices():
            whole = [1 if axis is None else len(axis) for axis in self.record.leaves[name]]
            if lost := int(np.isin(units, gone).sum()):
                shapes.setdefault(name, whole)[dimension] -= lost
        kept = {key: self.kept(gone, axis) for key, axis in self.record.sizes.items()}
        return shapes, {key: int(stays.sum()) for key, stays in kept.items() if not stays.all()}

    def runs_alike(self, gone: np.ndarray) -> bool:
        """Whether the model without these units makes the same calls, on tensors that lack just
        these units. It does not if a width is written into its code, or scales a result."""
        try:
            steps = trace(self.model, self.calls, *self.narrowed(gone)).steps
        except Exception:  # The model's code may object in any way.
            return False
        # With real weights, a model that filters its results may have made other calls.
        self._plain_steps = self._plain_steps or trace(self.model, self.calls).steps
        # The extra False serves labels that only a later trace has made.
        lost = np.append(np.isin(self._unit_of, gone), False)

        def removed(axis: Axis) -> int:
            return 0 if axis is None else int(lost[np.minimum(axis, len(lost) - 1)].sum())

        for old, new in itertools.zip_longest(self._plain_steps, steps):
            if old is None or new is None or old.call != new.call:
                return False
            expected = [
                tuple(n - removed(axis) for n, axis in zip(*pair, strict=True))
                for pair in zip(old.shapes, old.axes, strict=True)
            ]
            if expected != new.shapes:
                return False
        return True

    def spare_what_the_code_fixes(self) -> None:
        def works(families: Sequence[Family]) -> bool:
            return self.runs_alike(np.array([family.units[0] for family in families]))

        good = passing(sorted(self.families, key=lambda f: sorted(f.kind[0])), works)
        self.spare(lambda family: None if family in good else FIXED_BY_CODE)

    def _terms(self, measure: str) -> list[tuple[str, int, Sequence[Axis]]]:
        """Each layer's cost, and the axes that it is in proportion to."""
        if measure == "size":
            named = self.model.named_parameters()
            return [(layer_of(n), math.prod(p.shape), self.record.leaves[n]) for n, p in named]
        if terms := [(s.module, s.flops, s.factors) for s in self.record.steps if s.flops]:
            return list(terms)
        raise ValueError("the model does no FLOPs that torch counts on the example")

    def total(self, measure: str) -> int:
        return sum(cost for _, cost, _ in self._terms(measure))

    def costs(self, measure: str) -> Costs:
        """The model's cost as a function of the widths. `measure` is "flops" or "size"."""
        family_of = np.full(self.count + 1, STAYS)
        for index, family in enumerate(self.families):
            family_of[family.units] = index
        return Costs.of(
            (
                (cost, [family_of[self.of(a)] for a in axes if a is not None])
                for _, cost, axes in self._terms(measure)
            ),
            [len(family.units) for family in self.families],
        )

    def largest_fixed(self, measure: str) -> tuple[str, float]:
        """The most expensive layer that no cut makes cheaper, and its share of the cost."""
        terms = self._terms(measure)
        fixed = [(c, n) for n, c, axes in terms if all((self.of(a) == STAYS).all() for a in axes)]
        cost, name = max(fixed, default=(0, ""))
        return name or "the model's own code", cost / self.total(measure)


def passing(
    families: Sequence[Family],
    works: Callable[[Sequence[Family]], bool],
    known: Sequence[Family] = (),
) -> list[Family]:
    """Bisect for the families that can be cut together with `known`, as `works` judges it."""
    if not families or works([*known, *families]):
        return list(families)
    if len(families) == 1:
        return []
    first = passing(families[: len(families) // 2], works, known)
    return first + passing(families[len(families) // 2 :], works, [*known, *first])


def layer_of(weight: str) -> str:
    return weight.removesuffix(".weight")


def explain(spared: dict[str, str], most: int = 4) -> str:
    """A text that lists the spared layers, grouped by at most `most` reasons."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in spared.items():
        by_reason.setdefault(reason, []).append(layer_of(name))
    lines = [f"{first_few(names)}: {reason}" for reason, names in by_reason.items()]
    if len(lines) > most:
        lines[most:] = ["and more, which sparsity_report lists"]
    return "; ".join(lines)
