"""What drives the step: `memory.py` for the setting with memory, `plain.py` for that without."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from torch import Tensor, compile
from torch.optim import Optimizer

from torch_l0pen.counting.bundles import Buffer
from torch_l0pen.counting.groups import Groups, Variables
from torch_l0pen.counting.layout import Layout
from torch_l0pen.options import Options
from torch_l0pen.penalties import Penalty
from torch_l0pen.schedules import Phases
from torch_l0pen.training import sensitivity
from torch_l0pen.training.counters import Counters
from torch_l0pen.training.step_size import StepSize


class Rule(ABC):
    #: The one buffer, which each rule names. Its memory is reused for the mask of the zeros.
    buffer: Buffer
    penalty: Penalty

    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        self.optimizer, self.layout, self.options = optimizer, layout, options
        self.counters, self.compiles = Counters(optimizer), options.compile

    @abstractmethod
    def plan_(self, phases: Phases) -> None:
        """Take the length of the run, and derive what follows from it and from the counters."""

    def prepare(self, step: int) -> None:  # noqa: B027
        """Called before the inner optimizer's step. `step` counts from the end of the warm-up."""

    @abstractmethod
    def step_(self, step: int) -> None:
        """Called after it."""

    @abstractmethod
    def terms(self, own: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """For the part x that is in use: y/s, and s."""

    @abstractmethod
    def from_version_1(self, stored: Tensor) -> Tensor:
        """What the buffer makes of the `l0_y` of an open run in a version 1 checkpoint."""

    @property
    def alpha(self) -> float:
        return self.counters.alpha

    @alpha.setter
    def alpha(self, alpha: float) -> None:
        self.counters.alpha = alpha

    def settle_(self) -> bool:
        """Meet the target exactly, if the run is far enough for that. Return whether it is."""
        return False

    def vectors(self) -> dict[str, Tensor]:
        """The small tensors that a later step depends on, by name."""
        return self.layout.vectors()

    def hidden(self, groups: Groups) -> Tensor:
        """The z by which the weights compete."""
        return groups.values()

    def zeros(self) -> Iterator[tuple[Variables, Tensor]]:
        """Which x a fixed support leaves out. Each answer frees the buffer that it came from."""
        marked = self.layout.thresholds.marked(self.layout.scores(self.hidden))
        for own, scores in zip(self.layout.variables, marked, strict=True):
            kept = own.kept_by_pattern(self.hidden)
            yield own, scores.values != math.inf if kept is None else ~kept

    def weigh_(self, step: int, *, entries: bool, tiles: bool) -> None:
        """Bring the sensitivities up to date."""
        if entries:
            sensitivity.weigh_entries_(
                self.layout.factors, self.optimizer, first=not self.counters.measured
            )
        first, weighed = not self.counters.measured, self.options.sensitivity
        for tiling in self.layout.tilings if tiles or first else ():
            if self.options.cost:
                sensitivity.weigh_units_(tiling, self.hidden if weighed else None, step)
            elif weighed and (first or step % 4 == 0):
                sensitivity.weigh_tiles_(tiling, self.optimizer, step)

    def apply_(self, step: Callable[..., Any], groups: Groups, *arguments: Any) -> Any:
        """step(groups, weights, buffer, *arguments), compiled if that was asked for and works."""
        w, buffer = groups.weights(), self.buffer[groups]
        if self.compiles and groups.direct:
            try:
                constants = (_as_tensors(argument, buffer) for argument in arguments)
                return _compiled(step)(groups, w.detach(), buffer.detach(), *constants)
            except Exception as error:  # Compilers fail in many ways, all before the first write.
                self.compiles = False
                reason = str(error).strip().partition("\n")[0]
                warnings.warn(
                    f"compiling the step failed, so it runs as is: {reason}", stacklevel=2
                )
        result = step(groups, w, buffer, *arguments)
        groups.write_back_()
        return result


class Varying(float):
    """An argument of the step that changes with time, and must not be compiled in."""


def _as_tensors(argument: Any, like: Tensor) -> Any:
    if isinstance(argument, StepSize):
        numbers = (argument.rate, *argument.constants)
        rate, *constants = (
            _as_tensors(n if isinstance(n, Tensor) else Varying(n), like) for n in numbers
        )
        moments = tuple(moment.detach() for moment in argument.moments)
        return argument._replace(rate=rate, moments=moments, constants=tuple(constants))
    if isinstance(argument, Tensor):
        return argument.to(like, non_blocking=True)
    return like.new_full((), argument) if isinstance(argument, Varying) else argument


@cache
def _compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    return compile(step, dynamic=True, fullgraph=True)
