"""The arguments that `L0Optimizer` and the trainers' callbacks share, checked and made a target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import Field, dataclass, field, fields
from typing import Any, Literal, get_args

from torch_l0pen.budgets.targets import Cost, Count, Hold, Price, Target
from torch_l0pen.model.structures import COLUMNS, NM, Structures
from torch_l0pen.penalties import PenaltyLike, as_penalty
from torch_l0pen.runtimes.running import Runtime
from torch_l0pen.schedules import Adaptive, Phases, ScheduleLike
from torch_l0pen.utils.checks import check_count, check_fraction, check_nonnegative, check_positive


@dataclass(kw_only=True, eq=False)
class Options:
    """What to reach, and how. Give one target: any of the first eight arguments.

    Args:
        flops: the share of the model's FLOPs that stays, once `shrink` has cut it.
        size: the share of all the model's parameters that stays, once `shrink` has cut it.
        speedup: how many times as fast the model is to be, once `shrink` has cut it. That is
            measured on `example`, on this machine. Whole residual branches may go.
        sparsity: the share of designated entries, or groups, that end at zero.
        nonzeros: how many entries or groups stay; with a `scope`, in each layer or group.
        rho: the price of one nonzero, in units of the loss.
        nm: (N, M): keep N of every M consecutive inputs.
        hold: only keep the present zeros at zero, as for fine-tuning.
        total_steps: how often the optimizer will step. A callback asks its trainer.
        steps_per_epoch: for schedules that count epochs. Without it, a callback follows its
            trainer's epochs.
        example: an input of the model, on which its units are found and its FLOPs counted: a
            tensor, a tuple or a dict of keyword arguments. By default, the model's first input.
        calibration: unlabelled inputs for a pretrained model, as `compress` takes them. After
            `warmup` the model is pruned to the target and refitted on them, and training goes on
            from there. It cannot be used with `hold` or with the paper's step. True makes a
            callback take the inputs from the training loader.
        runtime: with `speedup`, where both models are timed: "torch", "onnx" or "onnx-int8".
        round_to: with `flops`, `size` or `speedup`, make widths multiples of this. If it is 1,
            `speedup` rounds the channels of convolutions to 16 or 8 where it can.
        uniform: with `flops`, `size` or `speedup`, give all layers of a kind one width.
        structure: the groups for structured pruning: "rows", "columns", "heads", a tile's shape,
            "2:4", or a mapping from parameters or name patterns to those.
        companions: a mapping from a weight to the parameters, such as its bias, whose rows become
            zero with its rows, columns or heads.
        scope: "global" shares the budget over all parameters. "layer" gives each parameter its own,
            and "group" each parameter group.
        min_per_layer: nonzeros that each parameter keeps; below 1, a share of it. With `flops`,
            `size` or `speedup`, the width that each layer keeps.
        bounds: (lower, upper) on the designated parameters; each a number, a tensor or None. They
            must include 0.
        nonnegative: short for a lower bound of 0.
        warmup: the first steps, without the penalty; below 1, a share of `total_steps`.
        final_phase: steps on the fixed support at the end; below 1, a share of `total_steps`.
        sensitivity: under a budget, rank weights by their size times how much the loss depends on
            them. False leaves that factor out.
        penalty: the function p: "quadratic", "parabola", "absolute", "huber", a `Penalty` or a
            function. This, `schedule`, `y_step` and `delta` each select the paper's step in place
            of the default one. `rho` always takes the paper's step.
        schedule: how α grows; see `torch_l0pen.schedules`.
        y_step: the step size of y, in (0, 1]. With 1, y goes straight to its minimiser.
        delta: fix the support as soon as xᵀy is at most this. The run then needs no `total_steps`.
            Each step waits for the device, to read xᵀy.
        compile: fuse the step with `torch.compile`. On a CPU, Numba does so unasked if installed.

    Raises:
        ValueError: if several targets are given, an option is out of range or conflicts with
            another, no weight is designated, a structure does not divide its weight, or a
            designated weight is NaN or infinite.
        TypeError: if an option is unknown, or an argument is of the wrong kind.
    """

    flops: float | None = None
    size: float | None = None
    speedup: float | None = None
    sparsity: float | None = None
    nonzeros: int | None = None
    rho: float | None = None
    nm: Sequence[int] | None = None
    hold: bool = False
    total_steps: int | None = None
    steps_per_epoch: int | None = None
    example: Any = field(default=None, repr=False)
    calibration: Any = field(default=None, repr=False)
    runtime: Runtime = "torch"
    round_to: int = 1
    uniform: bool = False
    structure: Structures = None
    companions: Any = None
    scope: Literal["global", "layer", "group"] = "global"
    min_per_layer: float = 0
    bounds: tuple[Any, Any] | None = None
    nonnegative: bool = False
    warmup: float = 0
    final_phase: float = 0.1
    sensitivity: bool = True
    penalty: PenaltyLike | None = None
    schedule: ScheduleLike | None = None
    y_step: float = 1.0
    delta: float | None = None
    compile: bool = False

    def __post_init__(self) -> None:
        if len(self.targets) > 1:
            raise ValueError(f"give only one target, not {' and '.join(self.targets)}")
        check_fraction(sparsity=self.sparsity)
        check_count(0, nonzeros=self.nonzeros)
        check_positive(rho=self.rho, y_step=self.y_step)
        check_nonnegative(min_per_layer=self.min_per_layer, delta=self.delta)
        own = self.schedule.delta if isinstance(self.schedule, Adaptive) else 0.0
        if self.delta is not None and own > self.delta:
            raise ValueError(
                f"α stops growing once xᵀy ≤ {own:g}, so xᵀy may never fall to delta="
                f"{self.delta:g}; give Adaptive that delta too"
            )
        if self.y_step > 1:
            raise ValueError(f"y_step must lie in (0, 1], got {self.y_step}")
        if self.scope not in ("global", "layer", "group"):
            raise ValueError(f"scope must be 'global', 'layer' or 'group', got {self.scope!r}")
        if self.rho is not None and (self.scope != "global" or self.min_per_layer):
            raise ValueError(
                "scope and min_per_layer need a budget (sparsity or nonzeros), not rho"
            )
        if not (self.schedule is None or callable(self.schedule)):
            raise TypeError(f"schedule must be a Schedule or a function, got {self.schedule!r}")
        if self.penalty is not None:
            as_penalty(self.penalty)
        if self.nm is not None and self.structure is not None:
            raise ValueError("give nm or structure, not both; a structure mapping may hold '2:4'")
        if self.nm is not None and not (isinstance(self.nm, Sequence) and len(self.nm) == 2):
            raise ValueError(f"nm must be a pair such as (2, 4), got {self.nm!r}")
        self.calibration = None if self.calibration is False else self.calibration
        if self.calibration is not None and (self.hold or not self.with_memory):
            raise ValueError(
                "calibration= needs sparsity=, nonzeros=, nm=, flops=, size= or speedup=, and no "
                "penalty, schedule, y_step or delta"
            )
        self._check_cost()
        self.phases()

    def _check_cost(self) -> None:
        check_count(round_to=self.round_to)
        check_positive(flops=self.flops, size=self.size, speedup=self.speedup)
        if self.runtime not in get_args(Runtime):
            raise ValueError(f"runtime must be one of {get_args(Runtime)}, got {self.runtime!r}")
        if self.speedup is not None and self.speedup < 1:
            raise ValueError(f"speedup is how many times as fast, at least 1; got {self.speedup}")
        if not self.cost:
            if self.round_to != 1 or self.uniform:
                raise ValueError("round_to and uniform need flops=, size= or speedup=")
        elif self.share > 1:
            raise ValueError(f"{self.cost} is the share that stays, at most 1; got {self.share}")
        elif self.structure or self.companions or self.scope != "global" or not self.with_memory:
            raise ValueError(
                f"{self.cost}= finds its own units, and takes its own step: leave out "
                "structure, companions, scope, penalty, schedule, y_step and delta"
            )

    @property
    def target(self) -> Target:
        if self.cost:
            return Cost(
                measure=self.cost,
                share=self.share,
                round_to=self.round_to,
                uniform=self.uniform,
                min_per_layer=self.min_per_layer,
                runtime=self.runtime,
                depth=self.cost == "speedup" and not self.uniform,
            )
        if self.rho is not None:
            return Price(self.rho)
        if self.hold:
            return Hold(with_memory=self.with_memory)
        return Count(
            sparsity=self.sparsity,
            nonzeros=self.nonzeros,
            scope=self.scope,
            min_per_layer=self.min_per_layer,
            with_memory=self.with_memory,
        )

    @property
    def cost(self) -> str | None:
        """The target's name, if it is "flops", "size" or "speedup"."""
        return next((name for name in self.targets if name in ("flops", "size", "speedup")), None)

    @property
    def share(self) -> float:
        return float(self.flops or self.size or 1 / (self.speedup or 1))

    @property
    def targets(self) -> list[str]:
        """The names of the targets that were given."""
        names = ("flops", "size", "speedup", "sparsity", "nonzeros", "rho", "nm")
        given = [name for name in names if getattr(self, name) is not None]
        return [*given, "hold"] if self.hold else given

    @property
    def with_memory(self) -> bool:
        """Whether the options leave the default step in place, and do not select the paper's."""
        plain = self.rho, self.penalty, self.schedule, self.delta
        return all(option is None for option in plain) and self.y_step == 1

    @property
    def asked_structure(self) -> Structures:
        if self.cost:
            return COLUMNS
        return self.structure if self.nm is None else NM(*self.nm)

    @property
    def asked_bounds(self) -> tuple[Any, Any]:
        bounds = self.bounds or (None, None)
        return (0.0, bounds[1]) if self.nonnegative else bounds

    def phases(self) -> Phases:
        return Phases(self.total_steps, self.warmup, self.final_phase, self.steps_per_epoch)

    def given(self) -> list[str]:
        """The names of the options that differ from their defaults."""
        return [option.name for option in fields(Options) if self._differs(option)]

    def _differs(self, option: Field[Any]) -> bool:
        value = getattr(self, option.name)
        return value is not None if option.default is None else value != option.default

    def without_effect(self) -> list[str]:
        """The names of the options that were given, and that this target has no use for."""
        useless = [] if self.speedup else ["runtime"]
        if self.nm is not None:
            useless += ["scope", "min_per_layer", "companions"]
        if self.hold:
            useless += ["scope", "min_per_layer", "warmup", "final_phase", "sensitivity"]
            useless += ["schedule", "y_step", "delta"]
        return [name for name in self.given() if name in useless]

    def note_on_unused(self) -> str | None:
        """The text of a warning about the options in `without_effect`, if there are any."""
        useless = " and ".join(self.without_effect())
        return (
            f"{useless} cannot take effect under this target, so leave it out" if useless else None
        )

    def shared(self) -> dict[str, Any]:
        """These options as keyword arguments, without those that a subclass adds."""
        return {option.name: getattr(self, option.name) for option in fields(Options)}
