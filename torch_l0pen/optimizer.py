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
    """Prune while training, by minimising loss + p(y) + α·xᵀy over x, y ≥ 0 as α grows.

    Use it in place of the optimizer it wraps. The model and the loss stay as they are::

        optimizer = L0Optimizer(optimizer, sparsity=0.99, total_steps=steps)

    Give one target: `flops`, `size`, `speedup`, `sparsity`, `nonzeros`, `rho`, `nm` or `hold`. If
    accuracy is poor, train for longer before changing anything else.

    The weights that may become zero are called designated, and those that are not zero are the
    support. x is the size of a weight or of a group of weights, y is an auxiliary variable, and α
    is the strength of the penalty. A run is a warm-up, the growth of α, and a final phase in which
    the zeros are fixed. The wrapped optimizer is `inner`.

    Args:
        optimizer: any torch optimizer.
        params: what to make sparse: tensors, or a mapping from names to them. By default
            `select_parameters(model)`, or without `model` all with two or more dimensions.
        model: gives names for messages, tells how layers store their weights, and finds the
            units that `shrink` can cut. `flops`, `size` and `speedup` need it.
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
        """Step the inner optimizer on the loss, then take the penalty's step.

        Args:
            closure: computes the loss and its gradients, as for any torch optimizer.

        Returns:
            What the inner optimizer's `step` returns: usually the closure's loss, or None.

        Raises:
            ValueError: if the run needs `total_steps` and has none, or if a weight is NaN or
                infinite when the support is fixed.
        """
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
        """For a trainer that steps the inner optimizer itself: call this just before it does.

        The gradients must be ready, since this may limit some of them.

        Raises:
            ValueError: if the run needs `total_steps` and has none.
        """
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
        """For a trainer that steps the inner optimizer itself: take the penalty's step after it.

        Do not call this if the inner step was skipped, as after an overflow.
        """
        with untracked():
            self._run.after_step()

    def settle(self) -> bool:
        """Make the count of nonzeros exact, if the run has reached its target.

        Call this before you keep a checkpoint as the best. The default step reaches the target at
        mid-run, while the support may still change and a large model's count strays a little from
        step to step. The paper's step, as under `rho=`, reaches it when the support is fixed.

        Returns:
            Whether the model meets the target.
        """
        with untracked():
            return self._run.settle()

    def finalize(self) -> None:
        """Prune to the target now, and keep those weights at zero from here on.

        Call this if training stops early. It warns if the budget was still falling.

        Raises:
            ValueError: if a designated weight is NaN or infinite.
        """
        with untracked():
            self._run.finalize()

    def hold_support(self) -> None:
        """Keep the present zeros at zero from here on and prune no more, whatever the target."""
        with untracked():
            self._run.follow_parameters()
            self._run.hold_support()

    def release(self) -> None:
        """Turn off the warning that is logged if the wrapper is dropped with its target unmet."""
        self._run.notices.released = True

    def set_length(self, total_steps: int, steps_per_epoch: int | None = None) -> None:
        """Set or change the planned number of steps.

        Args:
            total_steps: the length of the whole run, with the steps that have been taken.
            steps_per_epoch: for schedules that count epochs. None keeps the present value.

        Raises:
            ValueError: if a count is not a positive whole number, or the warm-up and the final
                phase leave no step for the penalty.
        """
        old = self._run.phases
        new = with_total(old, total_steps, self.steps_taken)
        new = replace(new, steps_per_epoch=steps_per_epoch or old.steps_per_epoch)
        if new != old:
            with untracked():
                self._run.set_phases(new)

    def set_steps_left(self, steps: int, steps_per_epoch: int | None = None) -> None:
        """Plan to end the run after this many more steps.

        If no more than half of the final phase is left and the support is not yet fixed, as when
        steps were skipped, this fixes it.

        Args:
            steps: the number of steps that are still to come.
            steps_per_epoch: for schedules that count epochs. None keeps the present value.
        """
        total = self.steps_taken + steps
        fewest = fewest_steps(self._run.phases) if self.total_steps else 1
        self.set_length(max(total, fewest), steps_per_epoch)
        if steps <= self._run.phases.final_steps // 2 and not self.finalized:
            self.finalize()

    def set_epoch(self, epoch: int, *, begins: bool = True) -> None:
        """Announce an epoch, so that a schedule with `unit="epoch"` needs no `steps_per_epoch`.

        Args:
            epoch: the number of the epoch, from 0.
            begins: whether the next step is its first. Pass False when resuming within an epoch.

        Raises:
            ValueError: if `epoch` is not a whole number, 0 or more.
        """
        check_count(0, epoch=epoch)
        self._run.epoch = Epoch(epoch, begins or self._run.epoch.begins)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a parameter group, whose weights are designated by the same rules as the first.

        Args:
            param_group: as for any torch optimizer. It may also have the keys `l0_sparsity` or
                `l0_nonzeros`, `l0_structure` and `l0_bounds`.

        Raises:
            ValueError: if the group does not suit the target. It is then not added.
        """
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
        """The number of steps so far, with those of the warm-up."""
        return self._run.counters.step

    @property
    def total_steps(self) -> int | None:
        """The planned length. An open-ended run under `delta` gets one when xᵀy falls to δ."""
        return self._run.phases.total_steps

    @property
    def phase(self) -> Phase:
        """Where the run stands: "warm-up", "growth", "at target", "awaiting weights" or "fixed".

        In "growth", α grows and the target is not yet met. In "at target" it is met, but the
        support still moves. In "fixed" the zeros are held. Under `hold=True` the phase is "awaiting
        weights" until the first step, so that weights can still be loaded.
        """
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
        """The positive and the negative part of a designated parameter, w = x⁺ − x⁻.

        Args:
            parameter: one of the designated parameters.

        Returns:
            (x⁺, x⁻), as copies. For groups, x⁺ holds their norms and x⁻ is 0.

        Raises:
            ValueError: if the parameter is not designated.
        """
        return readings.parts(self._rule(), self._run.roster.designation(parameter))

    @untracked()
    def auxiliary(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """The auxiliary variables y that pair with the `parts` of a designated parameter.

        Args:
            parameter: one of the designated parameters.

        Returns:
            (y⁺, y⁻), as copies, in the shapes of x⁺ and x⁻.

        Raises:
            ValueError: if the parameter is not designated.
        """
        return readings.auxiliary(self._rule(), self._run.roster.designation(parameter))

    @untracked()
    def penalty(self) -> Tensor:
        """The penalty p(y) + α·xᵀy, as a scalar tensor, for logging.

        The step applies the penalty, so do not add it to the loss.
        """
        return self.alpha * readings.penalty_and_gap(self._rule()).sum()

    @untracked()
    def complementarity(self) -> Tensor:
        """The complementarity gap xᵀy, as a scalar tensor. It is 0 once the support is fixed."""
        return readings.penalty_and_gap(self._rule())[1]

    @untracked()
    def counts(self) -> Counts:
        """Count the designated weights, or groups of them.

        Returns:
            A `Counts`, with `designated`, `nonzeros`, `sparsity` and `beyond_knee`. The last is the
            number that are too large for the paper's step to pull on. Under the default step it
            equals `nonzeros`, and on a fixed support it is the size of that support.
        """
        return readings.counts(self._rule())

    @untracked()
    def cost(self) -> float:
        """The share of the FLOPs, the parameters or the time that `shrink` would leave now.

        Raises:
            ValueError: unless the target is `flops`, `size` or `speedup`.
        """
        if not (spent := readings.spent(self._rule())):
            raise ValueError("cost() needs the target flops=, size= or speedup=")
        return spent.share

    @untracked()
    def readings(self) -> dict[str, float]:
        """The figures of the run, for a log.

        Returns:
            A dict with "alpha", "penalty", "complementarity", "designated", "nonzeros" and
            "beyond_knee". Under `flops`, `size` or `speedup` it also has the result of `cost` as
            "flops", "size" or "time", and under `rho` it has ρ‖w‖₀ as "price".
        """
        return readings.summary(self._rule())

    @untracked()
    def report(self, loss: float | None = None) -> str:
        """Describe in a few sentences what the run has kept.

        Args:
            loss: the training loss f. Under `rho` the text then gives f + ρ‖w‖₀. Under another
                target it suggests a ρ that would keep about as many weights.

        Returns:
            The text.
        """
        return readings.report(self._rule(), self._run.options.rho, loss)

    @untracked()
    def extended(self, inner_state_dict: dict[str, Any]) -> dict[str, Any]:
        """Add the wrapper's state to a state dict of the inner optimizer.

        Args:
            inner_state_dict: the result of `inner.state_dict()`.

        Returns:
            A new dict like that of `state_dict`, which `load_state_dict` accepts.
        """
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
