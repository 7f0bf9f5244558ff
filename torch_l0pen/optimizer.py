"""`L0Optimizer`: the exact penalty method around any torch optimizer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_l0pen.penalties import PenaltyLike
from torch_l0pen.schedules import ScheduleLike
from torch_l0pen.training import readings
from torch_l0pen.training.designation import Parameters, Request, Structures
from torch_l0pen.training.plan import Phases, Target
from torch_l0pen.training.pools import Scope
from torch_l0pen.training.run import Run
from torch_l0pen.training.wrapper import OptimizerWrapper


class L0Optimizer(OptimizerWrapper):
    """Train to exact zeros by minimising loss + p(y) + α·xᵀy over x, y ≥ 0, as α grows.

    Use it in place of the optimizer it wraps. The model and the loss stay as they are::

        optimizer = L0Optimizer(optimizer, sparsity=0.99, total_steps=steps)

    Give one of `sparsity`, `nonzeros`, `rho`, `nm` and `hold`. If accuracy is poor, train for
    longer before changing anything else; docs/settings.md has more.

    Args:
        optimizer: any torch optimizer.
        params: what to make sparse: tensors, or a mapping from names to them. By default
            `select_parameters(model)`, or without `model` all with two or more dimensions.
        sparsity: the share of designated entries, or groups, that end at zero.
        nonzeros: how many stay; with a `scope`, in each layer or group.
        rho: the price of one nonzero, in units of the loss.
        nm: (N, M): keep N of every M consecutive inputs.
        hold: only keep the present zeros at zero, as for fine-tuning.
        total_steps: how often `step` will be called.
        structure: "rows", "columns", "heads", a block shape, "2:4", or a mapping from parameters
            or name patterns to those.
        model: gives names for messages, and finds the biases and norms of removed rows.
        companions: for a weight, the parameters whose rows go with its rows, columns or heads.
        scope: share the budget over all parameters, or give each "layer" or "group" its own.
        min_per_layer: nonzeros that each parameter keeps; below 1, a share of it.
        bounds: (lower, upper) on the designated parameters; each a number, a tensor or None.
        nonnegative: short for a lower bound of 0.
        penalty: p: "quadratic", "parabola", "absolute", "huber", a `Penalty` or a function.
        schedule: how α grows; see `torch_l0pen.schedules`.
        warmup: steps without the penalty; below 1, a share of `total_steps`.
        final_phase: steps on the fixed support at the end; below 1, a share of `total_steps`.
        y_step: the step size of y. 1 lands on its minimiser.
        sensitivity: under a budget, weigh each weight by how much the loss depends on it.
        steps_per_epoch: for schedules that count epochs.
        compile: fuse the step with `torch.compile`. Worth it for millions of weights.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        params: Parameters | None = None,
        *,
        sparsity: float | None = None,
        nonzeros: int | None = None,
        rho: float | None = None,
        nm: Sequence[int] | None = None,
        hold: bool = False,
        total_steps: int | None = None,
        structure: Structures = None,
        model: nn.Module | None = None,
        companions: Mapping[Tensor, Iterable[Tensor]] | None = None,
        scope: Scope = "global",
        min_per_layer: float = 0,
        bounds: tuple[Any, Any] | None = None,
        nonnegative: bool = False,
        penalty: PenaltyLike = "quadratic",
        schedule: ScheduleLike | None = None,
        warmup: float = 0,
        final_phase: float = 0.1,
        y_step: float = 1.0,
        sensitivity: bool = True,
        steps_per_epoch: int | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(optimizer)
        target = Target(
            sparsity=sparsity,
            nonzeros=nonzeros,
            rho=rho,
            nm=nm,
            hold=hold,
            scope=scope,
            min_per_layer=min_per_layer,
            penalty=penalty,
            y_step=y_step,
            sensitivity=sensitivity,
            compile=compile,
        )
        phases = Phases(total_steps, warmup, final_phase, steps_per_epoch)
        if nonnegative:
            bounds = (0.0, bounds[1] if bounds else None)
        request = Request.read(
            self.param_groups, params, model, target.structure(structure), companions, bounds
        )
        # Lightning's proxy keeps attribute writes to itself, so all that changes is in here.
        self._run = Run(optimizer, request, target, phases, schedule)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the inner optimizer, then y, then x±."""
        if closure is None and self._is_priming():
            return self.inner.step()
        self._run.prepare()
        loss = self.inner.step() if closure is None else self.inner.step(closure)
        self._run.step()
        return loss

    def finalize(self) -> None:
        """Reach the target now, and hold that support from here on."""
        self._run.finalize()

    def hold_support(self) -> None:
        """Take the present zeros as the support, whatever the target, and hold it."""
        self._run.hold_support()

    def set_length(self, total_steps: int, steps_per_epoch: int | None = None) -> None:
        """Set or change the planned number of steps."""
        self._run.replan(self._run.phases.with_length(total_steps, steps_per_epoch))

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
        """The α of the latest step."""
        return self._run.progress["l0_alpha"]

    @property
    def steps_taken(self) -> int:
        return self._run.progress["l0_step"]

    @property
    def total_steps(self) -> int | None:
        return self._run.phases.total_steps

    @property
    def finalized(self) -> bool:
        """Whether the target is met and the support fixed."""
        return self._run.progress["l0_fixed"]

    def parts(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """(x⁺, x⁻). For groups, x⁺ is their norms and x⁻ is 0."""
        return readings.parts(self._run.slot(parameter))

    def auxiliary(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """(y⁺, y⁻), as copies."""
        slot = self._run.slot(parameter)
        return readings.auxiliary(slot, self._run.rule, self.alpha, self.finalized)

    def penalty(self) -> Tensor:
        """p(y) + α·xᵀy. The step applies it: do not add it to the loss."""
        p, gap = self._run.penalty_and_gap()
        return p + self.alpha * gap

    def complementarity(self) -> Tensor:
        """xᵀy."""
        return self._run.penalty_and_gap()[1]

    def counts(self) -> readings.Counts:
        """How many entries or groups are designated, nonzero, and beyond the knee."""
        self._run.follow_parameters()
        return readings.counts(self._run.slots)

    def _save(self) -> dict[str, Any]:
        return self._run.save()

    def _load(self, saved: dict[str, Any]) -> None:
        self._run.load(saved)
