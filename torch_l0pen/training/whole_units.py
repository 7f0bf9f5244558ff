"""The step under `flops=`, `size=` or `speedup=`: a hard threshold, while the budget falls."""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from torch_l0pen.penalties import Quadratic
from torch_l0pen.training.groups.cost_thresholds import CostThresholds
from torch_l0pen.training.groups.entries import Variables
from torch_l0pen.training.step_size import Scalar
from torch_l0pen.training.with_memory import WithMemory


class WholeUnits(WithMemory):
    """The default step at its limit: no memory (δ = 1), and the paper's p with its knee at T.

    A unit stays whole or goes. A memory would bring pruned units back untrained and shrink those
    near T, which costs ResNet-8 about a point of accuracy (67.6% against 68.5%).
    """

    penalty = Quadratic()

    @staticmethod
    def _kept_share_(ratio: Tensor) -> Tensor:
        return ratio.lt_(1)

    @property
    def has_chosen(self) -> bool:
        """Whether the budget has reached its target, after which the support no longer moves.

        Fixing it may bring back units to use up the budget, and they need the rest of the run to
        learn.
        """
        return self.counters.ramp == 1

    def start_from_(self, fitted: Mapping[Tensor, Tensor]) -> None:
        """Take the fitted weights, and put the budget at its target at once.

        The units that the fit kept are the support, since it has moved the others' work to them.
        """
        for tensor, values in fitted.items():
            tensor.copy_(values)
        thresholds = self.layout.thresholds
        assert isinstance(thresholds, CostThresholds)
        self.counters.ramp = thresholds.pattern_ramp = 1.0
        thresholds.trades = False

    def step_(self, step: int) -> None:
        if not self.has_chosen:
            super().step_(step)

    def _recall(self, step: int) -> Scalar:
        return 0.0

    def terms(self, variables: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """y/s and s. y is 0 for every group of a unit that stays, even one that is small itself."""
        return (x == 0).to(x), super().terms(variables, x, tau)[1]
