"""What the two methods for the SVM's subproblem share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torch_l0pen.problems.design import Design

#: The tolerance of every subproblem but the last, in units of the margin.
LOOSE = 3e-2
#: With more rows than this, or than columns, XXᵀ is not formed.
_MOST_GRAM_ROWS = 3000
#: From this many columns on, a Newton system in them is too dear to solve exactly.
_MANY_COLUMNS = 1000


class Plane(NamedTuple):
    """An iterate of the SVM. Its tensors are replaced, never written to."""

    #: The weights c, and then the intercept b.
    v: Tensor
    #: 1 − yᵢ(Xᵢc + b), for each row.
    shortfall: Tensor
    multipliers: Tensor
    #: Whether c is known to be Σ multiplierᵢ·yᵢ·Xᵢ, which otherwise holds only at a solution.
    is_combination: bool = False


class Method(ABC):
    """Minimises the augmented Lagrangian of ½‖c‖² + Σ weightsᵢ·uᵢ, with u ≥ max(0, shortfall)."""

    #: The default β.
    beta = 1.5
    #: The mean ‖Xᵢ‖², or 1 if X is 0.
    squared_length: float

    def successor(self) -> Method | None:
        """The method that takes over once this one has missed a tolerance, if there is one."""
        return None

    @abstractmethod
    def scores(self, v: Tensor) -> Tensor:
        """Xc + b."""

    @abstractmethod
    def combination(self, multipliers: Tensor) -> Tensor:
        """Σ multipliersᵢ·yᵢ·(Xᵢ, 1), which at a solution is (c, 0)."""

    @abstractmethod
    def stiffness(self, heaviest: Tensor) -> Tensor:
        """The augmented Lagrangian's σ, given the largest weight."""

    @abstractmethod
    def minimised(
        self, plane: Plane, last: Tensor, weights: Tensor, sigma: Tensor, tolerance: float
    ) -> tuple[Plane, bool]:
        """Minimise for the `last` multipliers, starting from `plane`.

        Returns the minimiser with the next multipliers, and whether it is within the tolerance.
        """


def has_few_rows(design: Design) -> bool:
    return design.shape[0] <= min(design.shape[1], _MOST_GRAM_ROWS)


def is_large(design: Design) -> bool:
    return design.shape[1] >= _MANY_COLUMNS
