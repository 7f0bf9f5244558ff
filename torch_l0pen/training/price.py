"""The step for `rho=`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.training import kernels
from torch_l0pen.training.rule import NOMINAL_STEPS, Rule, dither_at
from torch_l0pen.training.shards import Shards, has_values, total
from torch_l0pen.training.slots import Slot
from torch_l0pen.training.step_size import StepSize, step_size
from torch_l0pen.training.sweep import Varying


@dataclass
class Price(Rule):
    """`rho=`: the paper's problem. The buffer is y/s."""

    rho: float
    #: The learning rates at construction, in case a warm-up has lowered them since.
    rates: list[float] = field(default_factory=list)

    def describe(self) -> str:
        return f"rho={self.rho}"

    def _step_size(self, slots: Sequence[Slot], lr: float | None = None) -> StepSize:
        group = self.optimizer.param_groups[slots[0].designation.group]
        states = [self.optimizer.state.get(slot.parameter, {}) for slot in slots]
        weights = [slot.weight for slot in slots]
        return step_size(group, states, weights, group["lr"] if lr is None else lr)

    def typical_step_size(self) -> float:
        """The harmonic mean of η at the peak learning rate. This waits for the device."""
        parts = []
        for slot in self.slots:
            group = self.optimizer.param_groups[slot.designation.group]
            rates = [group.get(key, 0) for key in ("lr", "initial_lr", "max_lr")]
            rates += self.rates[slot.designation.group : slot.designation.group + 1]
            peak = max(float(r) if not isinstance(r, Tensor) or has_values(r) else 0 for r in rates)
            eta = self._step_size([slot], peak or 1e-3)
            if not has_values(slot.buffer):
                return peak or 1e-3
            pair = slot.buffer.new_full((2,), slot.weight.numel(), dtype=torch.float64)
            denominator = eta.denominator()
            pair[0] = (pair[1] if denominator is None else denominator.sum()) / eta.rate
            parts.append((Shards.of(slot.parameter), pair))
        inverse, count = total(parts).tolist()
        # A gradient of zero says nothing about the scale.
        return count / inverse if 1e-4 * count < inverse < math.inf else max(peak, 1e-3)

    def alpha_range(self, steps: int | None, eta: float) -> tuple[float, float]:
        # One step moves a weight by the share κ = ηα² of its distance to the knee. At first that
        # takes the whole run; at the end, where κ ≥ 1, the step is a hard threshold.
        first, last = (
            PenaltyTerm.with_knee(self.penalty, self.rho, math.sqrt(2 * self.rho * eta / kappa))
            for kappa in (0.5 / (steps or NOMINAL_STEPS), 2.0)
        )
        return first.alpha, last.alpha

    def step_(self, alpha: float, step: int, *, last: bool) -> None:
        term, dither = PenaltyTerm(self.penalty, self.rho, alpha), dither_at(step)

        def scaled(slots: Sequence[Slot]) -> StepSize:
            eta = self._step_size(slots)
            return eta._replace(rate=eta.rate * (alpha * term.s))

        self.sweep.run(
            kernels.follow_and_shrink_,
            lambda eta: (self.penalty, self.y_step, Varying(1 / term.knee), eta, dither),
            scaled,
        )
        for slot in self.groups:
            norms, eta = slot.signed(), scaled([slot])
            self.penalty.descend_(slot.buffer, norms, 1 / term.knee, self.y_step)
            h, denominator = slot.buffer * eta.rate, eta.denominator()
            if denominator is not None:
                h /= slot.mean(denominator)
            slot.shrink_(norms, h, dither)

    def fix_support_(self, alpha: float, eta: float) -> None:
        # While α is small the knee lies beyond weights that are worth their price. The second
        # limit is the proximal step of ρ‖x‖₀.
        knee = PenaltyTerm(self.penalty, self.rho, alpha).knee
        limit = min(knee, math.sqrt(2 * self.rho * eta))
        for slot in self.slots:
            for x, buffer in slot.pieces():
                buffer.copy_(x < limit)

    def terms(
        self, slot: Slot, x: Tensor, buffer: Tensor, alpha: float, fixed: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        s = self.penalty.minimizer(self.rho)
        return s * buffer, x.new_full((), s), x.new_full((), self.rho)
