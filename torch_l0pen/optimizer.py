"""`L0Optimizer`: the exact penalty method around any torch optimizer."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_l0pen.counting.designation import Parameters, Request
from torch_l0pen.options import Options
from torch_l0pen.training import readings
from torch_l0pen.training.run import Run
from torch_l0pen.training.wrapper import OptimizerWrapper


class L0Optimizer(OptimizerWrapper):
    """Train to exact zeros by minimising loss + p(y) + α·xᵀy over x, y ≥ 0, as α grows.

    Use it in place of the optimizer it wraps. The model and the loss stay as they are::

        optimizer = L0Optimizer(optimizer, sparsity=0.99, total_steps=steps)

    If accuracy is poor, train for longer before changing anything else; docs/settings.md has more.

    Args:
        optimizer: any torch optimizer.
        params: what to make sparse: tensors, or a mapping from names to them. By default
            `select_parameters(model)`, or without `model` all with two or more dimensions.
        model: gives names for messages, tells how layers store their weights, and finds the
            units that `shrink` can cut. `flops` and `size` need it.
        steps_per_epoch: for schedules that count epochs.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        params: Parameters | None = None,
        *,
        model: nn.Module | None = None,
        steps_per_epoch: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(optimizer)
        checked = Options(**options)
        request = Request.read(self.param_groups, params, model, checked)
        # Lightning's proxy keeps attribute writes to itself, so all that changes is in here.
        self._run = Run(optimizer, request, checked, checked.phases(steps_per_epoch), model)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the inner optimizer on the loss, then take the penalty's step."""
        if closure is None and self._is_priming():
            return self.inner.step()
        self._run.prepare()
        loss = self.inner.step() if closure is None else self.inner.step(closure)
        self._run.step()
        return loss

    def settle(self) -> bool:
        """Whether the model meets the target. Ask before you keep a checkpoint as the best.

        From mid-run on it does, and the support may still change. The count of a large model
        then strays a little from step to step, and this makes it exact.
        """
        return self._run.settle()

    def finalize(self) -> None:
        """Reach the target now, and hold that support from here on."""
        self._run.finalize()

    def hold_support(self) -> None:
        """Take the present zeros as the support, whatever the target, and hold it."""
        self._run.hold_support()

    def set_length(self, total_steps: int, steps_per_epoch: int | None = None) -> None:
        """Set or change the planned number of steps."""
        per_epoch = steps_per_epoch or self._run.phases.steps_per_epoch
        self._run.plan(
            replace(self._run.phases, total_steps=total_steps, steps_per_epoch=per_epoch)
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, whose weights join the budget as the first ones did."""
        self.inner.add_param_group(param_group)
        try:
            self._run.follow_parameters()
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
        return self._run.phases.total_steps

    @property
    def finalized(self) -> bool:
        """Whether the target is met and the support fixed."""
        return self._run.counters.fixed

    def parts(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """(x⁺, x⁻). For groups, x⁺ is their norms and x⁻ is 0."""
        return readings.parts(self._run.current_rule(), self._run.designation(parameter))

    def auxiliary(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """(y⁺, y⁻), as copies."""
        return readings.auxiliary(self._run.current_rule(), self._run.designation(parameter))

    def penalty(self) -> Tensor:
        """p(y) + α·xᵀy. The step applies it: do not add it to the loss."""
        return self.alpha * readings.penalty_and_gap(self._run.current_rule()).sum()

    def complementarity(self) -> Tensor:
        """xᵀy."""
        return readings.penalty_and_gap(self._run.current_rule())[1]

    def counts(self) -> readings.Counts:
        """How many entries or groups are designated, nonzero, and beyond the knee."""
        return readings.counts(self._run.current_rule())

    def cost(self) -> float:
        """Under `flops` or `size`: the share that `shrink` would leave now."""
        if not self._run.options.cost:
            raise ValueError("cost() needs the target flops= or size=")
        return readings.cost(self._run.current_rule())

    def _save(self) -> dict[str, Any]:
        return self._run.save()

    def _load(self, saved: dict[str, Any]) -> None:
        self._run.load(saved)


def _spell_out_options() -> None:
    """So that `help` and `inspect.signature` show each option as an argument."""
    *own, _ = inspect.signature(L0Optimizer.__init__).parameters.values()
    options = inspect.signature(Options).parameters.values()
    L0Optimizer.__init__.__signature__ = inspect.Signature([*own, *options])  # type: ignore[attr-defined]
    if L0Optimizer.__doc__ and Options.__doc__:
        L0Optimizer.__doc__ = L0Optimizer.__doc__.rstrip() + Options.__doc__.partition("Args:")[2]


_spell_out_options()
