"""`L0Optimizer`: the exact penalty method around any torch optimizer."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_l0pen.compression.start import Start
from torch_l0pen.options import Options
from torch_l0pen.training import readings, state
from torch_l0pen.training.groups.request import Parameters, Request
from torch_l0pen.training.phases import Epoch, Phase, fewest_steps, with_total
from torch_l0pen.training.readings import Counts
from torch_l0pen.training.rule import Rule
from torch_l0pen.training.run import Run
from torch_l0pen.training.wrapper import OptimizerWrapper
from torch_l0pen.utils.checks import check_count
from torch_l0pen.utils.tensors import untracked


class L0Optimizer(OptimizerWrapper):
    """Train to exact zeros by minimising loss + p(y) + α·xᵀy over x, y ≥ 0, as α grows.

    Use it in place of the optimizer it wraps. The model and the loss stay as they are::

        optimizer = L0Optimizer(optimizer, sparsity=0.99, total_steps=steps)

    If accuracy is poor, train for longer before changing anything else; docs/sparsity.md has more.

    Args:
        optimizer: any torch optimizer.
        params: what to make sparse: tensors, or a mapping from names to them. By default
            `select_parameters(model)`, or without `model` all with two or more dimensions.
        model: gives names for messages, tells how layers store their weights, and finds the
            units that `shrink` can cut. `flops` and `size` need it.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        params: Parameters | None = None,
        *,
        model: nn.Module | None = None,
        **options: Any,
    ) -> None:
        super().__init__(optimizer)
        checked = Options(**options)
        request = Request(self.param_groups, params, model, checked)
        # Lightning's proxy keeps attribute writes to itself, so all that changes is in here.
        with untracked():
            self._run = Run(optimizer, request, checked, checked.phases(), model)
            if checked.calibration is not None:
                self._run.start = Start(model, checked.calibration, self._run)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the inner optimizer on the loss, then take the penalty's step."""
        if closure is None and self._is_priming():
            return self.inner.step()
        if closure is None:
            self.before_step()
            loss = self.inner.step()
        else:
            self._prepare()
            loss = self.inner.step(partial(self._evaluate, closure))
        self.after_step()
        return loss

    def before_step(self) -> None:
        """For a trainer that steps the inner optimizer itself: call this before it does."""
        self._prepare()
        self._limit_gradients()

    @torch.compiler.disable
    def _prepare(self) -> None:
        with untracked():
            self._run.before_step()

    def _evaluate(self, closure: Callable[[], Any]) -> Any:
        loss = closure()
        self._limit_gradients()
        return loss

    @torch.compiler.disable
    def _limit_gradients(self) -> None:
        with untracked():
            self._run.limit_gradients()

    @torch.compiler.disable
    def after_step(self) -> None:
        """Call this after the inner optimizer's step, unless that was skipped."""
        with untracked():
            self._run.after_step()

    def settle(self) -> bool:
        """Whether the model meets the target. Ask before you keep a checkpoint as the best.

        With the default step it does from mid-run on, while the support may still change. The count
        of a large model then strays a little from step to step, and this makes it exact. With the
        paper's step, as under `rho=`, it does once the support is fixed.
        """
        with untracked():
            return self._run.settle()

    def finalize(self) -> None:
        """Reach the target now, and hold that support from here on."""
        with untracked():
            self._run.finalize()

    def hold_support(self) -> None:
        """Take the present zeros as the support, whatever the target, and hold it."""
        with untracked():
            self._run.follow_parameters()
            self._run.hold_support()

    def release(self) -> None:
        """Do not check the weights against the target when this wrapper is dropped."""
        self._run.notices.released = True

    def set_length(self, total_steps: int, steps_per_epoch: int | None = None) -> None:
        """Set or change the planned number of steps."""
        old = self._run.phases
        new = with_total(old, total_steps, self.steps_taken)
        new = replace(new, steps_per_epoch=steps_per_epoch or old.steps_per_epoch)
        if new != old:
            with untracked():
                self._run.set_phases(new)

    def set_steps_left(self, steps: int, steps_per_epoch: int | None = None) -> None:
        """Plan to end after this many more steps. If half the final phase is gone by then and the
        support is not yet fixed, as when steps were skipped, this fixes it."""
        total = self.steps_taken + steps
        fewest = fewest_steps(self._run.phases) if self.total_steps else 1
        self.set_length(max(total, fewest), steps_per_epoch)
        if steps <= self._run.phases.final_steps // 2 and not self.finalized:
            self.finalize()

    def set_epoch(self, epoch: int, *, begins: bool = True) -> None:
        """Say that this epoch begins, counting from 0. A schedule with `unit="epoch"` then needs
        no `steps_per_epoch`. When a run resumes within an epoch, pass `begins=False`."""
        check_count(0, epoch=epoch)
        self._run.epoch = Epoch(epoch, begins or self._run.epoch.begins)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, whose weights join the budget as the first ones did."""
        self.inner.add_param_group(param_group)
        try:
            self._rule()
        except ValueError:
            self.param_groups.pop()
            raise

    @property
    def alpha(self) -> float:
        """The α of the latest step. On a GPU, reading it may wait for the device."""
        return self._run.rule.alpha

    @property
    def steps_taken(self) -> int:
        return self._run.counters.step

    @property
    def total_steps(self) -> int | None:
        """The planned length. An open-ended run under `delta` gets one when xᵀy falls to δ."""
        return self._run.phases.total_steps

    @property
    def phase(self) -> Phase:
        """One of "warm-up", "growth", "at target", "awaiting weights" and "fixed"."""
        return self._run.phase

    @property
    def finalized(self) -> bool:
        """Whether the target is met and the support fixed."""
        return self._run.counters.fixed

    @property
    def finished(self) -> bool:
        """Whether xᵀy has fallen to `delta`, and the steps of the final phase have been taken."""
        return self._run.rule.closed_after > 0 and self.steps_taken >= (self.total_steps or 0)

    @untracked()
    def parts(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """(x⁺, x⁻). For groups, x⁺ is their norms and x⁻ is 0."""
        return readings.parts(self._rule(), self._run.roster.designation(parameter))

    @untracked()
    def auxiliary(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """(y⁺, y⁻), as copies."""
        return readings.auxiliary(self._rule(), self._run.roster.designation(parameter))

    @untracked()
    def penalty(self) -> Tensor:
        """p(y) + α·xᵀy. The step applies it: do not add it to the loss."""
        return self.alpha * readings.penalty_and_gap(self._rule()).sum()

    @untracked()
    def complementarity(self) -> Tensor:
        """xᵀy."""
        return readings.penalty_and_gap(self._rule())[1]

    @untracked()
    def counts(self) -> Counts:
        """How many entries or groups are designated, nonzero, and beyond the knee."""
        return readings.counts(self._rule())

    @untracked()
    def cost(self) -> float:
        """Under `flops`, `size` or `speedup`: the share of it that `shrink` would leave now."""
        if not (spent := readings.spent(self._rule())):
            raise ValueError("cost() needs the target flops=, size= or speedup=")
        return spent.share

    @untracked()
    def readings(self) -> dict[str, float]:
        """For a log: "alpha", "penalty", "complementarity", the fields of `counts`, "flops"
        or "size" under those targets, and under `rho` the "price" ρ‖w‖₀."""
        return readings.summary(self._rule())

    @untracked()
    def report(self, loss: float | None = None) -> str:
        """A few sentences on what the run has kept. Under `rho` they say what that costs, beside
        the `loss` f if you give it. Under a count, they suggest a ρ from that loss."""
        return readings.report(self._rule(), self._run.options.rho, loss)

    @untracked()
    def extended(self, inner_state_dict: dict[str, Any]) -> dict[str, Any]:
        """The inner optimizer's state dict with the wrapper's keys added, as in `state_dict`."""
        return state.save(self._run, inner_state_dict)

    @untracked()
    def _rule(self) -> Rule:
        self._run.follow_parameters()
        return self._run.rule

    def _save(self) -> dict[str, Any]:
        return self.extended(self.inner.state_dict())

    @untracked()
    def _load(self, saved: dict[str, Any]) -> None:
        state.load(self._run, saved)


def _spell_out_options() -> None:
    """So that `help` and `inspect.signature` show each option as an argument."""
    *named, _ = inspect.signature(L0Optimizer.__init__).parameters.values()
    options = inspect.signature(Options).parameters.values()
    L0Optimizer.__init__.__signature__ = inspect.Signature([*named, *options])  # type: ignore[attr-defined]
    if L0Optimizer.__doc__ and Options.__doc__:
        L0Optimizer.__doc__ = L0Optimizer.__doc__.rstrip() + Options.__doc__.partition("Args:")[2]


_spell_out_options()
