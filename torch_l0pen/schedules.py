"""Schedules for α, the strength of the penalty. Pass one as `schedule=`.

`L0Optimizer` asks its schedule for α once a step, and the solver once a subproblem.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from torch_l0pen.utils.checks import check_count, check_nonnegative, check_positive

#: α stops growing here, so that long runs do not overflow.
LARGEST_ALPHA = 1e15
#: The β of `Multiplicative`, if none is given.
_USUAL_BETA = 1.3


@dataclass(frozen=True)
class Phases:
    """A run is a warm-up, then the growth of α, then a final phase on the fixed support."""

    total_steps: int | None
    warmup: float
    final_phase: float
    steps_per_epoch: int | None

    def __post_init__(self) -> None:
        check_count(total_steps=self.total_steps, steps_per_epoch=self.steps_per_epoch)
        check_nonnegative(warmup=self.warmup, final_phase=self.final_phase)
        if self.growth_steps is not None and self.growth_steps < 1:
            raise ValueError(
                f"warmup ({self.warmup}) and final_phase ({self.final_phase}) leave none of the "
                f"{self.total_steps} total_steps for the penalty"
            )

    def _steps(self, length: float) -> int:
        return int(length if length >= 1 else length * (self.total_steps or 0) + 1e-9)

    @property
    def warmup_steps(self) -> int:
        return self._steps(self.warmup)

    @property
    def final_steps(self) -> int:
        return self._steps(self.final_phase)

    @property
    def growth_steps(self) -> int | None:
        if self.total_steps is None:
            return None
        return int(self.total_steps) - self.warmup_steps - self.final_steps

    @property
    def ramp_steps(self) -> int:
        """How long a budget takes to fall to its target: half of what follows the warm-up, or
        less if the support would then have no time to settle before it is fixed."""
        growth = self.growth_steps or 1
        return max(1, min((growth + self.final_steps) // 2, growth * 4 // 5))

    def ending_after(self, steps: int) -> Phases:
        """The phases of an open-ended run whose support was fixed after this many steps."""
        share = self.final_phase
        final = int(share) if share >= 1 else int(steps * share / (1 - share))
        return replace(self, total_steps=steps + final, final_phase=final)

    def is_last(self, step: int) -> bool:
        """Whether this step of the growth phase is the one that fixes the support."""
        return self.growth_steps is not None and step + 1 >= self.growth_steps


@dataclass(frozen=True)
class Progress:
    """The state of a run, as a schedule is given it.

    Attributes:
        step: steps since the warm-up ended, or subproblems solved; from 0.
        steps: how many there will be before the support is fixed, if known.
        alpha: the α used last.
        start: a first α that suits the problem's scale.
        end: a last α that suits it.
        complementarity: returns xᵀy. On a GPU, a call waits for the device.
        steps_per_epoch: if known.
        epoch: the number of the present epoch, from 0, if the trainer tells the wrapper.
        begins_epoch: whether this step is the first of that epoch.
        pace: in training, how many steps α should take from `start` to `end`.
    """

    step: int
    steps: int | None
    alpha: float
    start: float
    end: float
    complementarity: Callable[[], float]
    steps_per_epoch: int | None = None
    epoch: int | None = None
    begins_epoch: bool = False
    pace: int | None = None


class Schedule(ABC):
    """The base of the schedules: a callable that maps a `Progress` to a positive α.

    A plain function does as well. Keep a schedule stateless, so that a resumed run gets the same α.
    """

    @abstractmethod
    def __call__(self, progress: Progress) -> float: ...


ScheduleLike = Schedule | Callable[[Progress], float]


class Geometric(Schedule):
    """α grows from `start` to `end` by a constant factor a step.

    It reaches `end` when the support is fixed, so `L0Optimizer` needs `total_steps`.

    Args:
        start: the first α. By default it follows the problem's scale.
        end: the last α. By default it follows the problem's scale.

    Raises:
        ValueError: if either is not positive, or `end` is below `start`.
    """

    def __init__(self, start: float | None = None, end: float | None = None) -> None:
        check_positive(start=start, end=end)
        if start is not None and end is not None and end < start:
            raise ValueError(f"α must not fall, but start is {start} and end is {end}")
        self.start, self.end = start, end

    def __call__(self, progress: Progress) -> float:
        start = self.start or min(progress.start, self.end or progress.start)
        end = self.end or max(progress.end, start)
        share = progress.step / max(1, (progress.steps or 0) - 1)
        return start * (end / start) ** min(1.0, share)


class Multiplicative(Schedule):
    """The paper's rule: α is multiplied by β at fixed intervals of steps or epochs.

    Args:
        start: the first α. By default it follows the problem's scale.
        beta: the factor β, above 1; by default 1.3.
        every: the interval, by default 1. If neither this nor `beta` is given and the unit is a
            step, `L0Optimizer` spaces the multiplications evenly over the run, or over 1000 steps
            if the run has no planned end.
        unit: "step" or "epoch". In the solver, a step is a subproblem.

    Raises:
        ValueError: if an argument is out of range. During a run, also if the unit is an epoch and
            the wrapper has neither `steps_per_epoch` nor calls of `set_epoch`.
    """

    _spaced = False

    def __init__(
        self,
        start: float | None = None,
        beta: float | None = None,
        every: int | None = None,
        unit: Literal["step", "epoch"] = "step",
    ) -> None:
        check_positive(start=start, beta=beta)
        check_count(every=every)
        if beta is not None and beta <= 1:
            raise ValueError(f"beta must be above 1, got {beta}")
        if unit not in ("step", "epoch"):
            raise ValueError(f"unit must be 'step' or 'epoch', got {unit!r}")
        self.start, self.beta, self.every, self.unit = start, beta or _USUAL_BETA, every or 1, unit
        self._spaced = beta is None and every is None

    def __call__(self, progress: Progress) -> float:
        if progress.step == 0:
            return self.start or progress.start
        if self._is_due(progress) and self._grows(progress):
            return min(progress.alpha * self.beta, LARGEST_ALPHA)
        return progress.alpha

    def _is_due(self, progress: Progress) -> bool:
        if self.unit == "step":
            return progress.step % self._steps_between(progress) == 0
        if progress.epoch is not None:
            return progress.begins_epoch and progress.epoch % self.every == 0
        if progress.steps_per_epoch is None:
            raise ValueError(
                "a schedule counted in epochs needs steps_per_epoch, or a call of the wrapper's "
                "set_epoch() as each epoch begins"
            )
        return progress.step % (self.every * progress.steps_per_epoch) == 0

    def _steps_between(self, progress: Progress) -> int:
        if not (self._spaced and progress.pace):
            return self.every
        growth = max(1.0, progress.end / (self.start or progress.start))
        return max(1, progress.pace // (math.ceil(math.log(growth, self.beta)) + 1))

    def _grows(self, progress: Progress) -> bool:
        return True


class Adaptive(Multiplicative):
    """Like `Multiplicative`, but α grows only while the complementarity xᵀy is above δ.

    Args:
        start, beta, every, unit: as for `Multiplicative`.
        delta: δ. On a GPU, each comparison with it waits for the device.

    Raises:
        ValueError: if an argument is out of range.
    """

    def __init__(
        self,
        start: float | None = None,
        beta: float | None = None,
        every: int | None = None,
        unit: Literal["step", "epoch"] = "step",
        delta: float = 1e-6,
    ) -> None:
        super().__init__(start, beta, every, unit)
        check_nonnegative(delta=delta)
        self.delta = delta

    def _grows(self, progress: Progress) -> bool:
        return progress.complementarity() > self.delta


def next_alpha(schedule: ScheduleLike, progress: Progress) -> float:
    """Ask a schedule, and check its answer."""
    alpha = float(schedule(progress))
    check_positive(**{"the schedule's α": alpha})
    return alpha
