"""The paper's step: y⁺ and y⁻ are stored, α follows a schedule, and xᵀy ≤ δ ends the growth."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.options import Options
from torch_l0pen.penalties import as_penalty
from torch_l0pen.schedules import LARGEST_ALPHA, Geometric, Multiplicative, Phases, Progress
from torch_l0pen.training import alpha_advice, readings
from torch_l0pen.training.groups.bundles import Buffer
from torch_l0pen.training.groups.entries import Groups, Variables
from torch_l0pen.training.groups.layout import Layout
from torch_l0pen.training.phases import Epoch
from torch_l0pen.training.rule import Rule, Varying
from torch_l0pen.training.step import over_the_knee, plain_step_, y_of
from torch_l0pen.training.step_size import StepSize, learning_rates
from torch_l0pen.utils.checks import check_positive

#: A run whose length is unknown paces α as a run of this length would.
NOMINAL_STEPS = 1000
#: Multiples of the golden ratio cover [0, 1) evenly, and are the same on every rank.
_GOLDEN = 0.6180339887498949


class WithoutMemory(Rule):
    """What `Priced` and `Budgeted` share. They differ in the knee τ and the step size η."""

    version = 3

    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        super().__init__(optimizer, layout, options)
        self.penalty = as_penalty(options.penalty or "quadratic")
        self._schedule, self._y_step, self._delta = options.schedule, options.y_step, options.delta
        #: y⁺/s and y⁻/s, in the form that `step.y_of` reads.
        self.lead = self.buffer = Buffer(layout.bundles, 0.0)
        self.larger = self.second = Buffer(layout.bundles, 1.0) if self._y_step < 1 else None
        self._epoch, self._lacks_signs = Epoch(), False

    @abstractmethod
    def _scale(self) -> alpha_advice.Scale:
        """The values of α that suit this run."""

    @abstractmethod
    def _step_(self, step: int) -> None:
        """Pull x and update y, at the α of this step."""

    @property
    def _length(self) -> int:
        return self.phases.total_steps or NOMINAL_STEPS

    def set_phases_(self, phases: Phases) -> None:
        self.phases = phases
        self.plan_fusing_(self._length)
        for group in self.optimizer.param_groups if self._delta is not None else ():
            group.setdefault("l0_gap", 0.0)
            group.setdefault("l0_closed", 0)
        if self.counters.step == 0:
            self.alpha = self._scheduled(0)

    def prepare(self, step: int, epoch: Epoch) -> None:
        self._epoch = epoch
        if not self.counters.measured:
            self._start_y_()

    def step_(self, step: int) -> None:
        before, self.alpha = self.alpha if step else 0.0, self._scheduled(step)
        if self._schedule is not None:
            growth = self.phases.growth_steps or NOMINAL_STEPS
            self._tell(alpha_advice.on_growth(self._scale(), before, self.alpha, step, growth))
        self._step_(step)
        self.counters.measured = True
        if self._delta is not None:
            self._check_gap(self._delta)

    @staticmethod
    def _tell(advice: str | None) -> None:
        if advice:
            warnings.warn(advice, stacklevel=3)

    def _scheduled(self, step: int) -> float:
        scale, growth = self._scale(), self.phases.growth_steps
        progress = Progress(
            step=step,
            steps=growth,
            alpha=self.alpha if step else scale.first,
            start=scale.first,
            end=scale.last,
            complementarity=self._gap,
            steps_per_epoch=self.phases.steps_per_epoch,
            epoch=self._epoch.number,
            begins_epoch=self._epoch.begins,
            pace=growth or NOMINAL_STEPS,
        )
        schedule = self._schedule or (Geometric() if growth else Multiplicative())
        try:
            alpha = min(float(schedule(progress)), LARGEST_ALPHA)
        except OverflowError:
            return LARGEST_ALPHA
        check_positive(**{"the schedule's α": alpha})
        return alpha

    def _gap(self) -> float:
        return float(readings.penalty_and_gap(self)[1])

    def _check_gap(self, delta: float) -> None:
        """Record whether xᵀy has fallen to δ, which is step 3 of Algorithm 6.1.

        Weights that start at zero have xᵀy ≤ δ only because they have not moved yet. So a gap that
        is rising does not count, nor does a step at a learning rate of 0.
        """
        gap, (rate, peak) = self._gap(), learning_rates(self.optimizer)
        if not math.isfinite(gap):  # It would never close, and the run would never end.
            readings.check_finite(self.layout.designations)
        closed = gap <= min(delta, self.optimizer.param_groups[0]["l0_gap"]) and (rate or not peak)
        for group in self.optimizer.param_groups:
            group.update(l0_gap=gap, l0_closed=self.counters.step + 1 if closed else 0)

    @property
    def closed_after(self) -> int:
        return self.optimizer.param_groups[0].get("l0_closed", 0)

    @property
    def has_chosen(self) -> bool:
        return self._delta is not None and self.closed_after > 0

    def _start_y_(self) -> None:
        """y starts at its minimiser. For x = 0 that is the paper's start, y = s."""
        if self.layout.tiling:
            self.layout.tiling.measure_(Groups.values)
        for groups in self.layout.bundles:
            z = groups.allowed(groups.values())
            y = self.penalty.profile_(over_the_knee(groups, z))
            self.lead[groups].copy_((1 - y) * groups.sides(z))
            if self.larger:
                self.larger[groups].fill_(1)

    def _pull_entries_(self, kappa_of: Callable[[Groups], StepSize], step: int) -> None:
        fused = (
            self.fused.plain_step_(self.lead, self.penalty, kappa_of) if self._y_step == 1 else ()
        )
        for entries in self.layout.entries:
            if entries not in fused:
                self._pull_(entries, kappa_of(entries), step)

    def _pull_(self, groups: Groups, kappa: StepSize, step: int) -> None:
        larger = self.larger[groups] if self.larger else self.lead[groups].new_ones(())
        dither = Varying(step * _GOLDEN % 1)
        self.apply_(plain_step_, groups, larger, self.penalty, self._y_step, kappa, dither)

    def _y(self, variables: Variables, side: Tensor) -> Tensor:
        larger = variables.read(self.larger) if self.larger else side.new_ones(())
        return y_of(side, variables.read(self.lead), larger)

    def _y_in_use(self, variables: Variables, x: Tensor, tau: Tensor) -> Tensor:
        if self.counters.measured:
            return self._y(variables, variables.signs())
        return self.penalty.profile_((x / tau).nan_to_num_(0, 2))  # As `_start_y_` will set it.

    def idle_y(self, variables: Variables, x: Tensor) -> Tensor:
        return self._y(variables, -variables.signs())

    def unpulled(self, variables: Variables, x: Tensor) -> Tensor:
        return self._y_in_use(variables, x, variables.knees(Groups.values)) == 0

    def from_version_2_(self) -> None:
        """Convert version 2's buffer, which held one y/s, for whichever of x⁺ and x⁻ was in use.

        Only the weights tell which that was, and they may be loaded later than this state. So
        `take_weights_` adds the signs.
        """
        started = self.counters.step > self.phases.warmup_steps
        self.counters.measured, self._lacks_signs = started, started
        for groups in self.layout.bundles:
            self.lead[groups].neg_().add_(1).mul_(started)
            if self.larger:
                self.larger[groups].fill_(1)

    def take_weights_(self) -> None:
        for entries in self.layout.entries if self._lacks_signs else ():
            self.lead[entries].mul_(entries.values().sign())
        self._lacks_signs = False
