"""One parameter that is to be sparse, and what the user asked for it."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from torch_l0pen.model.roles import Role
from torch_l0pen.model.structures import NM, Structure, fits
from torch_l0pen.utils.shards import local


@dataclass(eq=False, kw_only=True)
class Designation:
    parameter: Tensor
    role: Role
    structure: Structure
    companions: list[Tensor]
    bounds: tuple[Any, Any]
    #: The index of its parameter group, and that group's own budget, if it has one.
    param_group: int
    sparsity: float | None
    nonzeros: int | None
    #: Whether it has yet to join the run, which it does once it is `ready`.
    waiting: bool = True

    @property
    def name(self) -> str:
        return self.role.name

    @property
    def axes(self) -> tuple[int, int]:
        return self.role.axes

    @property
    def ready(self) -> bool:
        return not self.frozen and fits(self.structure, self.parameter.shape, self.axes)

    @property
    def frozen(self) -> bool:
        """Whether it is a frozen parameter.

        A plain tensor never is: its gradient may be set by hand.
        """
        return isinstance(self.parameter, nn.Parameter) and not self.parameter.requires_grad

    @property
    def norms(self) -> int:
        """How many slices `weight_norm` divides by their norms."""
        spanned = self.role.normed_over
        lengths = (n for d, n in enumerate(self.parameter.shape) if d not in spanned)
        return math.prod(lengths) if spanned else 0

    @property
    def has_own_budget(self) -> bool:
        return (self.sparsity, self.nonzeros) != (None, None)

    @property
    def pattern(self) -> NM | None:
        return self.structure if isinstance(self.structure, NM) else None

    @property
    def tiled(self) -> bool:
        return self.structure is not None and self.pattern is None

    @property
    def tile(self) -> tuple[int, ...]:
        """The shape of one group of weights that is kept or zeroed together (one x)."""
        shape, structure = self.parameter.shape, self.structure
        if structure is None or isinstance(structure, NM):
            return (1,) * len(shape)
        sides = dict(zip(self.axes, structure.tile([shape[a] for a in self.axes]), strict=True))
        return tuple(sides.get(a, n if a > min(sides) else 1) for a, n in enumerate(shape))

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of groups along each dimension."""
        return tuple(map(operator.floordiv, self.parameter.shape, self.tile))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    def project_(self) -> None:
        """Project the parameter on its bounds."""
        weight = local(self.parameter)
        for bound, side in zip(self.bounds, ("min", "max"), strict=True):
            if bound is not None:
                limit = local(bound).to(weight) if isinstance(bound, Tensor) else bound
                weight.clamp_(**{side: limit})

    def rebound(self, new: Mapping[Tensor, Tensor]) -> Designation:
        """A copy that is up to date after parameters were unfrozen or replaced.

        `new` maps old parameters to their replacements, such as those that `fully_shard` makes.
        """
        companions = [new.get(other, other) for other in self.companions]
        parameter = new.get(self.parameter, self.parameter)
        moved = replace(self, parameter=parameter, companions=companions)
        return replace(moved, waiting=moved.waiting and not moved.ready)
