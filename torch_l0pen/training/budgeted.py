"""A budget with `schedule=`, `penalty=`, `y_step=` or `delta=`: the paper's step, with ρ chosen on
the fly."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_l0pen.training import alpha_advice
from torch_l0pen.training.groups.entries import Groups, Variables
from torch_l0pen.training.phases import Epoch
from torch_l0pen.training.step_size import StepSize
from torch_l0pen.training.without_memory import WithoutMemory
from torch_l0pen.utils.shards import has_values, total


class Budgeted(WithoutMemory):
    """The paper's step under a budget, with the knee a margin above the largest pruned score.

    The penalty takes steps of η = 1, so it pulls by κ = α² times the distance to the knee, whatever
    the optimizer or the weights' scale.
    """

    #: The margin is that score times this × log₁₀(designated / kept). A wide one helps when few
    #: weights stay, and biases the fit when many do. It lifts the accuracy of a pretrained
    #: convolutional network from 66–72% to 85–87%.
    MARGIN_PER_DECADE = 0.55
    #: The most that the margin may pull, in steps of the inner optimizer. At a tiny learning rate
    #: nothing could push the kept weights back.
    PULL_PER_MOVE = 15.0
    #: For the first and the last κ: its product with the length of the run, so that any run gets
    #: the same total pull, and its limit in a very short run.
    KAPPAS = (1.8, 0.1), (40.0, 0.5)
    #: The most steps between two updates of the knee.
    LONGEST_INTERVAL = 16

    def _scale(self) -> alpha_advice.Scale:
        first, last = (math.sqrt(min(most, pull / self._length)) for pull, most in self.KAPPAS)
        return alpha_advice.Scale(first, 1.0, last)

    def prepare(self, step: int, epoch: Epoch) -> None:
        super().prepare(step, epoch)
        # Between two updates of τ, a weight is pulled by at most half its distance to the knee.
        interval = 1 << int(math.log2(max(1, min(self.LONGEST_INTERVAL, 0.5 / self.alpha**2))))
        due = step % interval == 0 or not self.counters.measured
        self._before = self.layout.bundles[0].values().clone() if due else None

    def latent(self, groups: Groups) -> Tensor:
        """The values by which the weights compete: the weights themselves, up to α = 1.

        Beyond that, the penalty holds a zero even if the inner optimizer has just moved it. Such a
        zero competes by its move over α, so that it cannot push the knee past the weights that
        stay.
        """
        if self.alpha <= 1:
            return groups.values()
        larger = self.larger[groups] if self.larger else 1
        smaller_y = larger - self.lead[groups].abs()
        return groups.values() / smaller_y.mul_(self.alpha - 1).add_(1)

    def _step_(self, step: int) -> None:
        before, self._before = self._before, None
        layout, kappa = self.layout, self.alpha**2
        self.weigh_(step, entries=before is not None, tiles=True)
        if before is not None:
            widest = self._typical_move(before) * (self.PULL_PER_MOVE / kappa)
            layout.thresholds.place_(layout.scores(self.latent), 1)
            layout.thresholds.widen_(self.MARGIN_PER_DECADE, widest)
        if self.phases.is_last(step):  # A zero's last move may still win it a free place.
            return
        self._pull_entries_(lambda _: StepSize(kappa), step)
        if layout.tiling:
            layout.tiling.measure_(Groups.values)
            for tiles in layout.tiling.bundles:
                self._pull_(tiles, StepSize(kappa), step)

    def _typical_move(self, before: Tensor) -> Tensor:
        """The root mean square of the inner optimizer's step, over the weights that it moved."""
        first = self.layout.bundles[0]
        moved = first.values() - before
        sums = torch.stack([moved.square().sum(), moved.sign().abs().sum()])
        squares, count = first.shards.sum_(sums)
        return (squares / count.clamp(min=1)).sqrt()

    def doubt(self) -> str | None:
        if not (self.counters.measured and has_values(self.layout.thresholds.values)):
            return None
        return alpha_advice.on_a_cut(self._scale(), self.alpha, self._share_cut)

    def _share_cut(self) -> float:
        """The share of the squared sum of x that fixing the support would cut."""
        parts = []
        for variables, zeros in self.zeros():
            squares = variables.magnitudes().square().flatten()
            pair = torch.stack([(squares * zeros.flatten()).sum(), squares.sum()])
            parts.append((variables.shards, pair))
        cut, whole = total(parts).tolist()
        return cut / whole if whole else 0.0

    def terms(self, variables: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return self._y_in_use(variables, x, tau), self.alpha * tau

    def from_version_1(self, stored: Tensor) -> Tensor:
        # Version 1 stored y/α. The next steps find the values between 0 and s again.
        return stored > 0
