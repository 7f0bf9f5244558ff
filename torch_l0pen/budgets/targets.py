"""What a user asks for: a `Count` of nonzeros, a `Cost`, a `Price`, or to `Hold` the zeros.

Other code asks the target, and never asks which target it is. The one exception is
`training/parts.py`, which picks the parts of a run.
"""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor, nn

from torch_l0pen.budgets.counts import Budget
from torch_l0pen.model.designation import Designation
from torch_l0pen.model.structures import COLUMNS, ROWS
from torch_l0pen.runtimes.running import Runtime

#: Ends the description of a count that is reached without memory.
WITHOUT_MEMORY = " without memory"


class Target(ABC):
    #: Whether a user expects zeros in all weights, and is told of those that stay dense.
    promises_zeros: ClassVar[bool] = True
    #: Whether the target is a share of the whole model, which several optimizers cannot meet apart.
    spans_the_model: ClassVar[bool] = False
    #: Whether a group is measured by its norm, and not by its root mean square.
    by_norm: ClassVar[bool] = True
    #: Whether the support is fixed from the start, to the weights that are nonzero then.
    starts_fixed: ClassVar[bool] = False
    #: What to do if a layer ends with no weight.
    advice: ClassVar[str] = "lower the sparsity or set min_per_layer"

    @property
    def may_empty_layers(self) -> bool:
        return False

    @abstractmethod
    def describe(self, budgets: Sequence[Budget]) -> str:
        """The target as checkpoints record it. This text must not change."""

    def check_model(self, model: nn.Module | None) -> None:  # noqa: B027
        """Raise ValueError if this target needs `model=` and there is none."""

    def designated(self, chosen: set[Tensor], default: set[Tensor]) -> set[Tensor]:
        """The weights that get zeros, given those that the user chose."""
        return chosen

    def check(self, designations: Sequence[Designation]) -> None:
        """Refuse what this target cannot reach."""
        _refuse_weight_norm([designation for designation in designations if designation.tiled])

    def budgets(self, designations: Sequence[Designation]) -> list[Budget]:
        return []

    def needs_units(self, designations: Sequence[Designation]) -> bool:
        """Whether a model, if there is one, must be traced."""
        return any(designation.structure == ROWS for designation in designations)

    def split(self, sizes: Sequence[int], index: int) -> dict[str, Any]:
        """The options that differ for one of several optimizers, which hold this many weights."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Count(Target):
    """`sparsity=`, `nonzeros=` or `nm=`. Parameter groups may have counts of their own instead."""

    sparsity: float | None
    nonzeros: int | None
    scope: str
    min_per_layer: float
    with_memory: bool

    by_norm = False

    def describe(self, budgets: Sequence[Budget]) -> str:
        counts = f"nonzeros={[budget.keep for budget in budgets if not budget.patterned]}"
        return counts if self.with_memory else counts + WITHOUT_MEMORY

    def check(self, designations: Sequence[Designation]) -> None:
        if self.sparsity is None and self.nonzeros is None and not _has_own_counts(designations):
            raise ValueError(
                "give a target: one of flops, size, speedup, sparsity, nonzeros, rho, nm and hold"
            )
        super().check(designations)

    def budgets(self, designations: Sequence[Designation]) -> list[Budget]:
        """One budget for each scope. N:M gets one too, only so that its threshold T scales α."""
        members: dict[object, list[Designation]] = {}
        for designation in designations:
            members.setdefault(self._scope_of(designation), []).append(designation)
        return list(map(self._budget, members.values()))

    def _scope_of(self, designation: Designation) -> object:
        if designation.pattern:
            return designation.pattern
        if self.scope == "layer":
            return designation
        apart = self.scope == "group" or designation.has_own_budget
        return designation.param_group if apart else None

    def _budget(self, members: list[Designation]) -> Budget:
        first, count = members[0], sum(member.count for member in members)
        if first.pattern:
            return Budget(members, count // first.pattern.m * first.pattern.n, [0] * len(members))
        asked = first if first.has_own_budget else self
        keep = asked.nonzeros if asked.sparsity is None else round(count * (1 - asked.sparsity))
        where = first.name if len(members) == 1 else f"{first.name} and {len(members) - 1} more"
        if keep is None:
            raise ValueError(f"{where}: no target applies; pass sparsity= or nonzeros=")
        if keep > count:
            raise ValueError(f"nonzeros is {keep}, but there are only {count} in {where}")
        least = self.min_per_layer
        floors = [
            math.ceil(least * m.count) if least < 1 else min(int(least), m.count) for m in members
        ]
        if sum(floors) > keep:
            raise ValueError(
                f"min_per_layer reserves {sum(floors)} nonzeros in {where}; the budget is {keep}"
            )
        if (norms := sum(member.norms for member in members)) > keep:
            raise ValueError(f"weight norm needs {norms} nonzeros in {where}; the budget is {keep}")
        return Budget(members, int(keep), floors, relative=asked.sparsity is not None)

    def split(self, sizes: Sequence[int], index: int) -> dict[str, Any]:
        if self.nonzeros is None or self.scope != "global":
            return {}
        start, end = (self.nonzeros * sum(sizes[:n]) // sum(sizes) for n in (index, index + 1))
        return {"nonzeros": end - start}


@dataclass(frozen=True, kw_only=True)
class Cost(Target):
    """`flops=`, `size=` or `speedup=`: the share of the FLOPs, the parameters or the time that
    stays, once whole units are cut. `measure` is the argument's name."""

    measure: str
    share: float
    round_to: int
    uniform: bool
    min_per_layer: float
    runtime: Runtime = "torch"
    #: Whether whole residual branches may go.
    depth: bool = False

    promises_zeros = False
    spans_the_model = True

    @property
    def may_empty_layers(self) -> bool:
        return self.depth

    @property
    def is_timed(self) -> bool:
        return self.measure == "speedup"

    @property
    def asked(self) -> str:
        return f"{self.measure}={1 / self.share if self.is_timed else self.share:g}"

    def describe(self, budgets: Sequence[Budget]) -> str:
        goal = (
            f"{self.asked} in {self.runtime}" if self.is_timed else f"{self.measure}={self.share}"
        )
        return f"{goal}, round_to={self.round_to}, uniform={self.uniform}"

    def check_model(self, model: nn.Module | None) -> None:
        if model is None:
            raise ValueError(f"{self.measure}= needs model=")

    def designated(self, chosen: set[Tensor], default: set[Tensor]) -> set[Tensor]:
        """The chosen and the default weights, as a unit is zeroed in any layer that reads it."""
        return chosen | default

    def check(self, designations: Sequence[Designation]) -> None:
        if _has_own_counts(designations) or any(d.structure != COLUMNS for d in designations):
            raise ValueError(
                f"{self.measure}= cannot be mixed with a group's own budget or structure"
            )

    def budgets(self, designations: Sequence[Designation]) -> list[Budget]:
        """A single budget for all weights. Its count plays no part."""
        count = sum(designation.count for designation in designations)
        return [Budget(list(designations), count, [0] * len(designations))]

    def needs_units(self, designations: Sequence[Designation]) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class AnyCost(Cost):
    """A cost without a limit, for a search that chooses the share itself."""

    share: float = math.inf

    @property
    def asked(self) -> str:
        return "a faster model" if self.is_timed else "a smaller model"


@dataclass(frozen=True)
class Price(Target):
    """`rho=`: the paper's problem, in which each nonzero costs this much loss."""

    rho: float

    advice = "lower rho, or start from a smaller α"

    def describe(self, budgets: Sequence[Budget]) -> str:
        return f"rho={float(self.rho)}"

    def check(self, designations: Sequence[Designation]) -> None:
        if _has_own_counts(designations):
            raise ValueError("rho cannot be mixed with N:M or with a group's own budget")
        _refuse_weight_norm(designations)


@dataclass(frozen=True)
class Hold(Target):
    """`hold=True`: the present zeros stay zero."""

    with_memory: bool

    promises_zeros = False
    starts_fixed = True

    def describe(self, budgets: Sequence[Budget]) -> str:
        return "hold=True"

    def check(self, designations: Sequence[Designation]) -> None:
        if any(designation.has_own_budget for designation in designations):
            warnings.warn(
                "l0_sparsity and l0_nonzeros cannot take effect under hold=True", stacklevel=2
            )
        super().check(designations)

    def needs_units(self, designations: Sequence[Designation]) -> bool:
        return False


def _has_own_counts(designations: Sequence[Designation]) -> bool:
    return any(designation.pattern or designation.has_own_budget for designation in designations)


def _refuse_weight_norm(designations: Sequence[Designation]) -> None:
    for designation in designations:
        if designation.role.normed_over:
            raise ValueError(
                f"{designation.name} is under weight norm, where an empty row gives NaN. Remove "
                "the norm first, or ask for sparsity=, nonzeros= or nm= without a structure"
            )
