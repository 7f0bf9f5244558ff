"""From the units of a model to the `UnitTies` of a run: which groups are tied, and which spared."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.budgets.choices import Choices
from torch_l0pen.budgets.latency import tell_if_missed
from torch_l0pen.budgets.targets import Cost
from torch_l0pen.export.shrinking import shrunk_and_spared
from torch_l0pen.model.calls import Call, Listener, unwrapped
from torch_l0pen.model.designation import Designation
from torch_l0pen.model.structures import ROWS
from torch_l0pen.options import Options
from torch_l0pen.runtimes.timing import Stopwatch
from torch_l0pen.training.groups.request import Request
from torch_l0pen.training.groups.ties import UnitTies
from torch_l0pen.units.graph import ONE_UNIT, STAYS, Family, Units, explain, layer_of
from torch_l0pen.units.tracing import OUTPUTS, joined


class Tying(ABC):
    """Finds the ties by tracing the model, on the user's example or else on its first inputs."""

    #: Whether the run can do without ties.
    optional: bool

    def __init__(self, model: nn.Module | None, options: Options, request: Request) -> None:
        """Without a model there is nothing to tie."""
        #: Whether the ties are yet to be found.
        self.pending = self.wanted = model is not None
        #: The ties. With None, each group stays or goes by itself.
        self.ties: UnitTies | None = None
        self._model = None if model is None else unwrapped(model)
        self._options, self._request = options, request
        self._calls = [] if options.example is None else [Call.of(options.example)]
        self._listener = None if self._model is None or self._calls else Listener(self._model)

    def accept(self, ties: UnitTies | None) -> None:
        self._stop_listening()
        self.ties, self.pending = ties, False

    def reset(self) -> None:
        """Other weights are designated now, so the ties must be found again."""
        self.ties, self.pending = None, self.wanted

    def find(self, tiled: Sequence[Designation], parameters: Sequence[Tensor]) -> None:
        """Find the ties, given the designations of the tiling and the optimizer's parameters."""
        if self._model is None and not self.optional:
            raise ValueError("this copy of the optimizer was made before its units were found")
        self._stop_listening()
        self.accept(None if self._model is None else self._found(self._model, tiled, parameters))

    @abstractmethod
    def _found(
        self, model: nn.Module, tiled: Sequence[Designation], parameters: Sequence[Tensor]
    ) -> UnitTies | None: ...

    def check_result(self) -> None:  # noqa: B027
        """Once the support is fixed: say if a target that must be measured was missed."""

    def _stop_listening(self) -> None:
        if self._listener:
            self._calls = self._listener.calls
            self._listener.close()
        self._listener = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None, "_listener": None, "_calls": []}


class RowTying(Tying):
    """Under `structure="rows"`: the rows that make one unit go together."""

    optional = True

    def _found(
        self, model: nn.Module, tiled: Sequence[Designation], parameters: Sequence[Tensor]
    ) -> UnitTies | None:
        if (units := self._units(model)) is None:
            return None
        names: dict[Tensor, str] = {p: name for name, p in model.named_parameters()}
        outputs = dict(units.record.producers.keys())
        rows = {  # The rows of an embedding, for one, are no outputs.
            name: designation
            for designation in tiled
            if designation.structure == ROWS and (name := names.get(designation.parameter))
            if outputs.get(name, designation.axes[0]) == designation.axes[0]
        }
        zeroed = {names.get(t) for d in rows.values() for t in (d.parameter, *d.companions)}
        self._spare(units, rows, zeroed)
        if not units.families:
            return None
        numbers, unused = [], units.count
        for designation in tiled:
            if (name := names.get(designation.parameter, "")) in rows:
                axis = units.record.leaves[name][designation.axes[0]]
                numbers.append(units.of(axis, designation.count))
            else:
                numbers.append(np.arange(unused, unused + designation.count))
                unused += designation.count
        slices, tied = dict(units.slices()), np.concatenate(numbers)
        followers = [
            (position, np.where(np.isin(entries, tied), entries, STAYS).tolist())
            for position, p in enumerate(parameters)
            if p.ndim == 1 and p.requires_grad and names.get(p) not in zeroed
            if (entries := slices.get((names.get(p, ""), 0))) is not None
        ]
        return UnitTies(units=tied.tolist(), followers=followers, families=[], costs=[])

    def _units(self, model: nn.Module) -> Units | None:
        try:
            return Units(model, joined(model, self._calls)) if self._calls else None
        except ValueError as error:
            if self._options.example is not None:
                raise
            warnings.warn(
                f"rows are zeroed layer by layer, so shrink may leave some, since {error}. Try "
                "example=",
                stacklevel=2,
            )
            return None

    def _spare(self, units: Units, rows: dict[str, Designation], zeroed: set[str | None]) -> None:
        def reason(family: Family) -> str | None:
            others = [layer_of(name) for name, _ in family.producers if name not in zeroed]
            return f"they are tied to {others[0]}, which is to stay dense" if others else None

        units.spare(reason)
        units.spare_what_the_code_fixes()
        quiet = (OUTPUTS, ONE_UNIT) if self._request.by_default or not units.families else ()
        spared = {n: why for n, why in units.spared().items() if n in rows and why not in quiet}
        if spared:
            fate = "are spared" if units.families else "are zeroed all the same"
            warnings.warn(f"rows that shrink cannot cut {fate}. {explain(spared)}", stacklevel=2)


class CostTying(Tying):
    """Under a `Cost`: a unit is driven to zero in the columns that read it."""

    optional = False

    def _found(
        self, model: nn.Module, tiled: Sequence[Designation], parameters: Sequence[Tensor]
    ) -> UnitTies:
        target = self._options.target
        assert isinstance(target, Cost)
        if not self._calls:
            raise ValueError(f"{target.measure}= needs example=, or a pass of the model")
        calls = joined(model, self._calls)
        if target.is_timed and (calls[1:] or calls[0].path):
            raise ValueError("speedup= times the model's forward, so pass example=, an input of it")
        units = Units(
            model, [call.on_device_of(model) for call in calls] if target.is_timed else calls
        )
        names: dict[Tensor, str] = {p: name for name, p in model.named_parameters()}
        columns = [(names.get(d.parameter, ""), d.axes[1]) for d in tiled]

        def untrained(family: Family) -> str | None:
            others = [place[0] for place in family.readers if place not in columns]
            return f"{layer_of(others[0])} reads them, and is not trained" if others else None

        units.spare_all_but(self._request.chosen or set())
        units.spare(untrained)
        try:
            choices = Choices(target, units, agreed=lambda timing: _of_all_ranks(timing)[0])
        except ValueError as error:
            if units.calls[0].path:
                raise ValueError(
                    f"{error}. The model's parts were called one by one, so what passes between "
                    "them counts as an output. Pass example=, an input of its forward"
                ) from None
            raise
        if target.is_timed:
            choices.costs, _ = choices.corrected(choices.even_widths, target.share)
        number = np.full(units.count + 1, STAYS)
        order = np.concatenate([family.units for family in units.families])
        number[order] = np.arange(len(order))
        read = {reading.place for reading in units.record.readings}
        tied = [
            units.of(units.record.leaves[name][axis] if (name, axis) in read else None, d.count)
            for d, (name, axis) in zip(tiled, columns, strict=True)
        ]
        ties = UnitTies(
            units=number[np.concatenate(tied)].tolist(),
            followers=[],
            families=choices.limits,
            costs=choices.costs.lists(),
        )
        # Each rank has its own first batch, and replicas must agree on the costs.
        return next(other for other in _of_all_ranks(ties) if other.units == ties.units)

    def check_result(self) -> None:
        target = self._options.target
        if isinstance(target, Cost) and target.is_timed and self._model and self._calls:
            call = joined(self._model, self._calls)[0].on_device_of(self._model)
            small, _ = shrunk_and_spared(self._model, call)
            timing = Stopwatch(self._model, call, target.runtime)(small)
            tell_if_missed(timing, 1 / target.share, None)


def _of_all_ranks(value: Any) -> list[Any]:
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return [value]
    gathered: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(gathered, value)
    return gathered
