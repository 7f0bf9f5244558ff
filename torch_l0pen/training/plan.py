"""The wrapper's checked arguments: what to reach, and when."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch.optim import Optimizer

from torch_l0pen.checks import check_count, check_fraction, check_nonnegative, check_positive
from torch_l0pen.penalties import PenaltyLike, as_penalty
from torch_l0pen.structures import NM
from torch_l0pen.training.budget import Budget, Given
from torch_l0pen.training.designation import Structures
from torch_l0pen.training.kernels import Fused
from torch_l0pen.training.pools import Scope, make_pools
from torch_l0pen.training.price import Price
from torch_l0pen.training.rule import Rule
from torch_l0pen.training.slots import Patterned, Slot


@dataclass
class Target:
    sparsity: float | None
    nonzeros: int | None
    rho: float | None
    nm: Sequence[int] | None
    hold: bool
    scope: Scope = "global"
    min_per_layer: float = 0
    penalty: PenaltyLike = "quadratic"
    y_step: float = 1.0
    sensitivity: bool = True
    compile: bool = False

    def __post_init__(self) -> None:
        given = [n for n in ("sparsity", "nonzeros", "rho", "nm") if getattr(self, n) is not None]
        given += ["hold"] * self.hold
        if len(given) > 1:
            raise ValueError(f"give only one target, not {' and '.join(given)}")
        check_fraction(sparsity=self.sparsity)
        check_count(0, nonzeros=self.nonzeros)
        check_positive(rho=self.rho, y_step=self.y_step)
        check_nonnegative(min_per_layer=self.min_per_layer)
        if self.y_step > 1:
            raise ValueError(f"y_step must lie in (0, 1], got {self.y_step}")
        if self.scope not in ("global", "layer", "group"):
            raise ValueError(f"scope must be 'global', 'layer' or 'group', got {self.scope!r}")
        if self.rho is not None and (self.scope != "global" or self.min_per_layer):
            raise ValueError(
                "scope and min_per_layer need a budget (sparsity or nonzeros), not rho"
            )
        self.has_target, self.p = bool(given), as_penalty(self.penalty)
        self.fused = Fused() if self.compile else None

    def structure(self, asked: Structures) -> Structures:
        """The structure argument, with `nm` folded in."""
        if self.nm is None:
            return asked
        if asked is not None:
            raise ValueError("give nm or structure, not both; a structure mapping may hold '2:4'")
        if not isinstance(self.nm, Sequence) or len(self.nm) != 2:
            raise ValueError(f"nm must be a pair such as (2, 4), got {self.nm!r}")
        return NM(*self.nm)

    def rule(self, optimizer: Optimizer, slots: Sequence[Slot]) -> Rule:
        common = optimizer, slots, self.p, self.y_step, self.fused
        own = [
            isinstance(s, Patterned)
            or (s.designation.sparsity, s.designation.nonzeros) != (None, None)
            for s in slots
        ]
        if self.hold:
            return Given(*common, [], False)
        if self.rho is not None:
            if any(own):
                raise ValueError("rho cannot be mixed with N:M or with a group's own budget")
            if not all("lr" in group for group in optimizer.param_groups):
                raise ValueError("rho needs an optimizer whose groups have an lr")
            rates = [group["lr"] for group in optimizer.param_groups]
            return Price(
                *common, float(self.rho), [r if isinstance(r, float) else 0 for r in rates]
            )
        if not (self.has_target or any(own)):
            raise ValueError("give a target: one of sparsity, nonzeros, rho, nm and hold")
        pools = make_pools(slots, self.sparsity, self.nonzeros, self.scope, self.min_per_layer)
        return Budget(*common, pools, self.sensitivity)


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
    def growth_steps(self) -> int | None:
        if self.total_steps is None:
            return None
        return int(self.total_steps) - self.warmup_steps - self._steps(self.final_phase)

    def is_last(self, step: int) -> bool:
        """Whether this step of the growth phase is the one that fixes the support."""
        return self.growth_steps is not None and step + 1 >= self.growth_steps

    def with_length(self, total_steps: int, steps_per_epoch: int | None) -> Phases:
        per_epoch = steps_per_epoch or self.steps_per_epoch
        return replace(self, total_steps=total_steps, steps_per_epoch=per_epoch)
