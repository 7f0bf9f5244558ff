"""What drives the step: the interface of `with_memory.py` and of `without_memory.py`."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, compile
from torch.optim import Optimizer

from torch_l0pen.options import Options
from torch_l0pen.penalties import Penalty
from torch_l0pen.schedules import Phases
from torch_l0pen.training import sensitivity
from torch_l0pen.training.fused import Fused
from torch_l0pen.training.groups.bundles import Buffer
from torch_l0pen.training.groups.entries import Groups, Variables
from torch_l0pen.training.groups.layout import Layout
from torch_l0pen.training.phases import Counters, Epoch
from torch_l0pen.training.step_size import StepSize
from torch_l0pen.utils.text import first_line


class Contents(NamedTuple):
    """What a rule hands to the one that replaces it."""

    alpha: float
    #: The buffer, by parameter.
    parts: dict[Tensor, Tensor]
    vectors: dict[str, Tensor]
    #: The second buffer, by parameter. None in a wrapper that an earlier release pickled.
    second: dict[Tensor, Tensor] | None = None

    def moved(self, successors: Mapping[Tensor, Tensor]) -> Contents:
        parts, second = (
            {successors.get(parameter, parameter): part for parameter, part in held.items()}
            for held in (self.parts, self.second or {})
        )
        return self._replace(parts=parts, second=second)


class Rule(ABC):
    """The penalty's step and its state. A `Run` calls it around the inner optimizer's step."""

    #: One number for each weight: the memory r, or in the paper's step (y⁻ − y⁺)/s. A fixed
    #: `Support` takes it over.
    buffer: Buffer
    #: A second number for each weight, for a rule that needs one.
    second: Buffer | None = None
    penalty: Penalty
    #: The version of the state that it saves.
    version: ClassVar[int] = 2
    #: Whether the penalty takes the inner optimizer's step size for each weight.
    uses_step_sizes: ClassVar[bool] = False

    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        self.optimizer, self.layout = optimizer, layout
        self.counters, self.compiles = Counters(optimizer), options.compile
        self._weighs = options.sensitivity
        self.fused = Fused(layout, 0)

    def plan_fusing_(self, steps: int) -> None:
        """Choose the weights that take Numba's loops in a run of this length. `compile=True`
        takes their place."""
        self.fused = Fused(self.layout, 0 if self.compiles else steps)
        self.layout.thresholds.tally_ = self.fused.tally_

    @abstractmethod
    def set_phases_(self, phases: Phases) -> None:
        """Take the length of the run, and derive what follows from it and from the counters."""

    def prepare(self, step: int, epoch: Epoch) -> None:  # noqa: B027
        """Called before the inner optimizer's step. `step` counts from the end of the warm-up."""

    def limit_gradients_(self) -> None:  # noqa: B027
        """Called once the gradients are ready, before the inner optimizer's step."""

    @abstractmethod
    def step_(self, step: int) -> None:
        """Take the penalty's step, after the inner optimizer's."""

    @abstractmethod
    def terms(self, variables: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """y/s and s for whichever of x⁺ and x⁻ is in use."""

    def idle_y(self, variables: Variables, x: Tensor) -> Tensor:
        """y/s for whichever of x⁺ and x⁻ is not in use, and so is 0."""
        return torch.ones_like(x)

    @abstractmethod
    def from_version_1(self, stored: Tensor) -> Tensor:
        """Convert the `l0_y` of a version 1 checkpoint, from before the support was fixed."""

    def from_version_2_(self) -> None:  # noqa: B027
        """Convert a buffer just loaded from version 2, from before the support was fixed."""

    def take_weights_(self) -> None:  # noqa: B027
        """Finish the part of `from_version_2_` that had to wait for the model's weights."""

    def readings(self, nonzeros: int) -> dict[str, float]:
        """The values that this rule logs beyond those that every rule does."""
        return {}

    def doubt(self) -> str | None:
        """A warning if the support that is about to be fixed may be a poor one, or else None."""
        return None

    @property
    def alpha(self) -> float:
        return self.counters.alpha

    @alpha.setter
    def alpha(self, alpha: float) -> None:
        self.counters.alpha = alpha

    @property
    def has_chosen(self) -> bool:
        """Whether the support is to be fixed now, though the growth phase has steps left."""
        return False

    @property
    def closed_after(self) -> int:
        """After how many steps xᵀy fell to δ. 0 if it has not, or if there is no δ."""
        return 0

    def settle_(self) -> None:
        """Make the count exact. Only a rule whose budget falls is ever asked."""
        raise NotImplementedError

    def start_from_(self, fitted: Mapping[Tensor, Tensor]) -> None:
        """Give the model's tensors these values, which meet the target. Only rules with memory
        implement this."""
        raise NotImplementedError

    def unpulled(self, variables: Variables, x: Tensor) -> Tensor:
        """Nonzero for each x that the penalty lets stay."""
        return x

    def contents(self) -> Contents:
        second = self.second.parts if self.second else {}
        return Contents(self.alpha, self.buffer.parts, self.vectors(), second)

    def fill_(self, contents: Contents) -> None:
        """Copy in each tensor of another rule's contents whose shape still fits."""
        pairs = [(part, contents.parts.get(p)) for p, part in self.buffer.parts.items()]
        if self.second and contents.second:
            pairs += [(part, contents.second.get(p)) for p, part in self.second.parts.items()]
        pairs += [(vector, contents.vectors.get(name)) for name, vector in self.vectors().items()]
        for ours, theirs in pairs:
            if theirs is not None and theirs.shape == ours.shape and not theirs.is_meta:
                ours.copy_(theirs)
        self.alpha = contents.alpha

    def vectors(self) -> dict[str, Tensor]:
        """The small tensors that a later step depends on, by name."""
        return self.layout.vectors()

    def latent(self, groups: Groups) -> Tensor:
        """The z by which the weights compete."""
        return groups.values()

    def zeros(self) -> Iterator[tuple[Variables, Tensor]]:
        """Yield each set of variables with a mask of the x that the fixed support leaves out.

        Once a set is yielded, its part of the buffer may be overwritten.
        """
        if self.layout.thresholds.priced and not self.counters.measured:
            self.weigh_(0, entries=False, tiles=True)
        marked = self.layout.thresholds.marked(self.layout.scores(self.latent))
        for variables, scores in zip(self.layout.variables, marked, strict=True):
            kept = variables.kept_by_pattern(self.latent)
            yield variables, scores.values != math.inf if kept is None else ~kept

    def weigh_(self, step: int, *, entries: bool, tiles: bool) -> None:
        """Bring the sensitivities up to date."""
        first, tiling = not self.counters.measured, self.layout.tiling
        if entries:
            sensitivity.weigh_entries_(self.layout.factors, self.optimizer, first=first)
        priced = self.layout.thresholds.priced
        wait = 1 if priced else sensitivity.COUNTED_TILE_WAIT
        if tiling and (first or tiles and step % wait == 0):
            if self._weighs:
                sensitivity.measure_slopes_(tiling, self.latent, self.optimizer, step, wait)
            if self._weighs or priced:
                sensitivity.weigh_tiles_(tiling)

    def apply_(self, step: Callable[..., Any], groups: Groups, *arguments: Any) -> Any:
        """step(groups, weights, buffer, *arguments), compiled if that was asked for and works."""
        w, buffer = groups.weights(), self.buffer[groups]
        if self.compiles and groups.direct:
            try:
                constants = (_as_tensors(argument, buffer) for argument in arguments)
                return _compiled(step)(groups, w.detach(), buffer.detach(), *constants)
            except Exception as error:  # Compilers fail in many ways, all before the first write.
                self.compiles = False
                reason = first_line(error)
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
