"""One training run: its phases, its counters, and the parameters that it follows."""

from __future__ import annotations

import logging
import operator
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.schedules import Geometric, Progress, ScheduleLike, next_alpha
from torch_l0pen.training import checkpoint, readings
from torch_l0pen.training.designation import Request, rebound
from torch_l0pen.training.plan import Phases, Target
from torch_l0pen.training.slots import Slot, make_slot

_COUNTERS = ("l0_version", "l0_step", "l0_alpha", "l0_eta", "l0_fixed")


class Run:
    """The counters live in the optimizer's parameter groups, where every checkpoint keeps them."""

    def __init__(
        self,
        optimizer: Optimizer,
        request: Request,
        target: Target,
        phases: Phases,
        schedule: ScheduleLike | None,
    ) -> None:
        if not (schedule is None or callable(schedule)):
            raise TypeError(f"schedule must be a Schedule or a function, got {schedule!r}")
        self.optimizer, self.request, self.target = optimizer, request, target
        self.phases, self.schedule = phases, schedule or Geometric()
        self.slots: list[Slot] = []
        self._seen: list[Tensor] = []
        self._adopt_parameters()
        readings.check_finite(self.slots)
        self._restart()
        self._unsaved = False

    @torch.no_grad()
    def step(self) -> None:
        """Everything that follows the inner optimizer's step."""
        progress = self.progress
        step = progress["l0_step"] - self.phases.warmup_steps
        self._project(signs_only=True)
        if progress["l0_fixed"]:
            self.rule.hold_()
        elif step >= 0:
            if step == 0:
                self._record(l0_eta=self.rule.typical_step_size())
            self._record(l0_alpha=self._alpha(step, progress["l0_eta"]))
            last = self.phases.is_last(step)
            self.rule.step_(progress["l0_alpha"], step, last=last)
            if last:
                self._fix_support()
        self._project()
        self._record(l0_step=progress["l0_step"] + 1)
        self._unsaved = not progress["l0_fixed"]

    @torch.no_grad()
    def prepare(self) -> None:
        """Everything that comes before the inner optimizer's step."""
        self.follow_parameters()
        if self._lacks_length() and not self.progress["l0_fixed"]:
            raise ValueError(
                "total_steps is missing: pass it, or use L0Callback with a Trainer that knows its "
                "length. For an open-ended run, pass schedule=Multiplicative() and call finalize()"
            )
        if not self.progress["l0_fixed"]:
            self.rule.prepare()

    @torch.no_grad()
    def finalize(self) -> None:
        self.follow_parameters()
        if self.progress["l0_fixed"]:
            self.rule.hold_()
        else:
            self._project()
            self._fix_support()
        self._unsaved = False

    @torch.no_grad()
    def hold_support(self) -> None:
        self.follow_parameters()
        self.rule.mark_zeros_()
        self._record(l0_fixed=True)
        self._unsaved = False

    def replan(self, phases: Phases) -> None:
        self.phases = phases
        if self.progress["l0_step"] == 0:
            self._record(l0_alpha=self._alpha(0, self.progress["l0_eta"]))

    def _fix_support(self) -> None:
        readings.check_finite(self.slots)
        self.rule.fix_support_(self.progress["l0_alpha"], self.progress["l0_eta"])
        self._record(l0_fixed=True)
        self.rule.hold_()
        if emptied := readings.emptied(self.slots):
            advice = "lower rho" if self.target.rho else "lower the sparsity or set min_per_layer"
            warnings.warn(f"no weight is left in {', '.join(emptied)}; {advice}", stacklevel=2)

    def _project(self, *, signs_only: bool = False) -> None:
        for slot in self._bounded:
            slot.project_(signs_only=signs_only)

    def _lacks_length(self) -> bool:
        needed = isinstance(self.schedule, Geometric) or 0 < self.phases.warmup < 1
        return needed and self.phases.total_steps is None

    def _alpha(self, step: int, eta: float) -> float:
        phases = self.phases
        start, end = self.rule.alpha_range(phases.total_steps, eta)
        progress = Progress(
            step=step,
            steps=phases.growth_steps,
            alpha=self.progress["l0_alpha"] if step else start,
            start=start,
            end=end,
            complementarity=lambda: float(self.penalty_and_gap()[1]),
            steps_per_epoch=phases.steps_per_epoch,
        )
        return next_alpha(self.schedule, progress)

    def penalty_and_gap(self) -> Tensor:
        self.follow_parameters()
        alpha, fixed = self.progress.get("l0_alpha", 1.0), self.progress.get("l0_fixed", False)
        return readings.penalty_and_gap(self.rule, alpha, fixed)

    def slot(self, parameter: Tensor) -> Slot:
        self.follow_parameters()
        for slot in self.slots:
            if slot.parameter is parameter:
                return slot
        raise ValueError(f"the parameter of shape {tuple(parameter.shape)} is not designated")

    @property
    def progress(self) -> dict[str, Any]:
        return self.optimizer.param_groups[0]

    def _record(self, **values: Any) -> None:
        for group in self.optimizer.param_groups:
            group.update(values)

    @torch.no_grad()
    def _restart(self) -> None:
        eta = self.rule.typical_step_size()
        self._record(l0_step=0, l0_alpha=self._alpha(0, eta), l0_eta=eta, l0_fixed=False)
        self._record(l0_version=checkpoint.VERSION, l0_target=self.rule.describe())
        if self.target.hold:
            self.hold_support()

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def follow_parameters(self) -> None:
        """Notice groups that were added, and parameters that were replaced or moved."""
        parameters = self._parameters()
        same = len(parameters) == len(self._seen) and all(map(operator.is_, parameters, self._seen))
        if same and all(slot.is_in_place() for slot in self.slots):
            return
        designated = len(self.slots)
        with torch.no_grad():
            self._adopt_parameters()
            counters = {key: self.progress[key] for key in _COUNTERS}
            self._record(l0_target=self.rule.describe(), **counters)
            if counters["l0_fixed"] and (len(self.slots) > designated or self.target.hold):
                self._fix_support()

    @torch.no_grad()
    def _adopt_parameters(self) -> None:
        parameters = self._parameters()
        new = dict(zip(self._seen, parameters, strict=False))
        slots = [slot.moved(rebound(slot.designation, new)) for slot in self.slots]
        known = set(new.values())
        for index, group in enumerate(self.optimizer.param_groups):
            if not known.issuperset(group["params"]):
                slots += map(make_slot, self.request.designate(index, group))
        if not slots:
            raise ValueError(
                "nothing is designated: pass params=, or an optimizer that has a trainable "
                "parameter with two or more dimensions"
            )
        self.rule = self.target.rule(self.optimizer, slots)
        self.slots, self._seen = slots, parameters
        self._bounded = [s for s in slots if any(b is not None for b in s.designation.bounds)]

    def save(self) -> dict[str, Any]:
        self.follow_parameters()
        self._unsaved = False
        groups = self.optimizer.param_groups
        return checkpoint.merged(self.optimizer.state_dict(), groups, self.slots)

    @torch.no_grad()
    def load(self, saved: dict[str, Any]) -> None:
        self.follow_parameters()
        inner, buffers = checkpoint.split(saved, self.optimizer.param_groups, self.slots)
        self.optimizer.load_state_dict(inner)
        if buffers is None:
            for slot in self.slots:
                slot.buffer.fill_(1)
            self._restart()
            return
        for slot, (buffer, knee) in zip(self.slots, buffers, strict=True):
            slot.buffer.copy_(buffer)
            slot.knee.copy_(knee)

    def __del__(self) -> None:
        # A plain loop never says that it has ended, so this is the only place to tell.
        if getattr(self, "_unsaved", False):
            logging.getLogger("torch_l0pen").warning(
                "L0Optimizer: training ended after %d steps, before the target was reached. "
                "Check total_steps, or call finalize() when stopping early.",
                self.progress["l0_step"],
            )
