"""Where a run stands: its counters, and the phase that follows from them."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

from torch.optim import Optimizer

from torch_l0pen.schedules import Phases

START = dict(step=0, alpha=0.0, eta=0.0, fixed=False, ramp=0.0, measured=False, settled=False)


class Phase(StrEnum):
    """A run goes through these in order, and may skip any but the last."""

    #: Plain training, without the penalty.
    WARM_UP = "warm-up"
    #: α grows. The model does not meet its target yet.
    GROWTH = "growth"
    #: The budget has fallen to its target, and the support still moves. Only the default step has
    #: this phase.
    AT_TARGET = "at target"
    #: The support is that of the weights, but other weights may be loaded before the next step.
    AWAITING_WEIGHTS = "awaiting weights"
    #: The zeros are held.
    FIXED = "fixed"

    @property
    def penalised(self) -> bool:
        return self in (Phase.GROWTH, Phase.AT_TARGET)

    @property
    def reached_target(self) -> bool:
        return self not in (Phase.WARM_UP, Phase.GROWTH)


class Epoch(NamedTuple):
    """What the trainer has said of its epochs."""

    number: int | None = None
    #: Whether no step has been taken in this epoch yet.
    begins: bool = False


class Counters:
    """The counters of a run. Each is stored as the key `l0_NAME` of every parameter group.

    Every kind of checkpoint keeps the groups, and so keeps the counters.
    """

    #: Steps taken, the warm-up included.
    step: int
    alpha: float
    #: The η that sets the scale of α.
    eta: float
    #: Whether the support is fixed.
    fixed: bool
    #: How far the budget has fallen, from 0 to 1.
    ramp: float
    #: Whether T, d and y belong to the present parameters.
    measured: bool
    #: Whether the weights meet the target exactly.
    settled: bool

    def __init__(self, optimizer: Optimizer) -> None:
        vars(self)["_optimizer"] = optimizer

    def __getattr__(self, name: str) -> Any:
        if name not in START:
            raise AttributeError(name)
        return self._optimizer.param_groups[0].get(f"l0_{name}", START[name])

    def __setattr__(self, name: str, value: Any) -> None:
        for group in self._optimizer.param_groups:
            group[f"l0_{name}"] = value

    def write_(self, *, restart: bool = False) -> None:
        """Give every group every counter."""
        for name, start in START.items():
            setattr(self, name, start if restart else getattr(self, name))

    def phase(self, lengths: Phases) -> Phase:
        if self.fixed:
            return Phase.FIXED
        if self.step < lengths.warmup_steps:
            return Phase.WARM_UP
        return Phase.AT_TARGET if self.ramp == 1 else Phase.GROWTH


def with_total(lengths: Phases, total_steps: int, step: int) -> Phases:
    """The phases with a new total, as changed at this step.

    A warm-up that is a share of the run changes with the total, but its end never crosses the
    present step, so that the penalty starts exactly once.
    """
    new = replace(lengths, total_steps=total_steps)
    if lengths.total_steps and (lengths.warmup_steps < step) != (new.warmup_steps < step):
        return replace(new, warmup=min(lengths.warmup_steps, step))
    return new


def fewest_steps(lengths: Phases) -> int:
    """The shortest run that leaves a step between its warm-up and its final phase."""
    ends = lengths.warmup, lengths.final_phase
    steps, share = sum(int(n) for n in ends if n >= 1), sum(n for n in ends if n < 1)
    return math.ceil((steps + 1) / (1 - share)) if share < 1 else 1
