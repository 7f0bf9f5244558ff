"""The penalty's part of a training step, for the two ways of asking: a price or a budget."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.penalties import Penalty, PenaltyTerm
from torch_l0pen.training import kernels, sensitivity
from torch_l0pen.training.pools import Pool
from torch_l0pen.training.probe import Probe
from torch_l0pen.training.shards import Shards, has_values, total
from torch_l0pen.training.slots import Entries, Groups, Patterned, Slot
from torch_l0pen.training.step_size import StepSize, step_size
from torch_l0pen.training.sweep import Sweep, Varying

#: A run whose length is unknown starts α as a run of this length would.
_NOMINAL_STEPS = 1000


@dataclass
class Rule(ABC):
    optimizer: Optimizer
    slots: Sequence[Slot]
    penalty: Penalty
    y_step: float
    fused: kernels.Fused | None

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep([slot for slot in self.slots if isinstance(slot, Entries)], self.fused)

    @cached_property
    def groups(self) -> list[Groups]:
        return [slot for slot in self.slots if isinstance(slot, Groups)]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "sweep"}

    def typical_step_size(self) -> float:
        """The η that sets the scale of α."""
        return 1.0

    def prepare(self) -> None:  # noqa: B027
        """Called before the inner optimizer's step."""

    @abstractmethod
    def alpha_range(self, steps: int | None, eta: float) -> tuple[float, float]:
        """The default first and last α."""

    @abstractmethod
    def step_(self, alpha: float, step: int, *, last: bool) -> None:
        """Update y and move x±. Before the support is fixed (`last`), x± may stay."""

    @abstractmethod
    def fix_support_(self, alpha: float, eta: float) -> None:
        """Turn each buffer into the mask of the zeros."""

    @abstractmethod
    def terms(
        self, slot: Slot, x: Tensor, buffer: Tensor, alpha: float, fixed: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """y, s and ρ for a piece of a slot."""

    @abstractmethod
    def describe(self) -> str:
        """The target, as checkpoints record it."""

    def mark_zeros_(self) -> None:
        """Make the present zeros the mask."""
        for slot in self.slots:
            for x, buffer in slot.pieces():
                buffer.copy_(x == 0)

    def hold_(self) -> None:
        self.sweep.run(kernels.hold_, lambda _: ())
        for slot in self.groups:
            slot.hold_()


def _dither(step: int) -> Varying:
    """Multiples of the golden ratio cover [0, 1) evenly, and are the same on every rank."""
    return Varying(step * 0.6180339887498949 % 1)


@dataclass
class Price(Rule):
    """`rho=`: the paper's problem. The buffer is y/s."""

    rho: float
    #: The learning rates at construction, in case a warm-up has lowered them since.
    rates: list[float] = field(default_factory=list)

    def describe(self) -> str:
        return f"rho={self.rho}"

    def _step_size(self, slot: Slot, lr: float | None = None) -> StepSize:
        group = self.optimizer.param_groups[slot.designation.group]
        state = self.optimizer.state.get(slot.parameter, {})
        eta = step_size(group, state, group["lr"] if lr is None else lr)
        return eta._replace(moments=tuple(torch.atleast_1d(m) for m in eta.moments))

    def typical_step_size(self) -> float:
        """The harmonic mean of η at the peak learning rate. This waits for the device."""
        parts = []
        for slot in self.slots:
            group = self.optimizer.param_groups[slot.designation.group]
            rates = [group.get(key, 0) for key in ("lr", "initial_lr", "max_lr")]
            rates += self.rates[slot.designation.group : slot.designation.group + 1]
            peak = max(float(r) if not isinstance(r, Tensor) or has_values(r) else 0 for r in rates)
            eta = self._step_size(slot, peak or 1e-3)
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
            for kappa in (0.5 / (steps or _NOMINAL_STEPS), 2.0)
        )
        return first.alpha, last.alpha

    def step_(self, alpha: float, step: int, *, last: bool) -> None:
        term, dither = PenaltyTerm(self.penalty, self.rho, alpha), _dither(step)

        def scaled(slot: Slot) -> StepSize:
            eta = self._step_size(slot)
            return eta._replace(rate=eta.rate * (alpha * term.s))

        self.sweep.run(
            kernels.follow_and_shrink_,
            lambda eta: (self.penalty, self.y_step, Varying(1 / term.knee), eta, dither),
            scaled,
        )
        for slot in self.groups:
            norms, eta = slot.signed(), scaled(slot)
            self.penalty.descend_(slot.buffer, norms / term.knee, self.y_step)
            h, denominator = slot.buffer * eta.rate, eta.denominator()
            if denominator is not None:
                h /= slot.mean(denominator).clamp_(min=1e-20)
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


@dataclass
class Budget(Rule):
    """`sparsity=`, `nonzeros=` and `nm=`: ρ is chosen on the fly, and the buffer is y/α.

    The knee of d·x is kept at a multiple of the smallest value that fits the budget. The penalty
    takes steps of its own, of size η = 1, so the pull is h = α·y = κ·(knee − x) with κ = α²,
    whatever the optimizer and the weights' scale. y is updated every few steps.
    """

    pools: Sequence[Pool]
    sensitive: bool

    KNEE_PER_DECADE = 0.55
    PULL_PER_MOVE = 15.0
    PATTERN_KNEE = 1.0
    FIRST, LAST = 1.8, 40.0
    REFRESH = 10

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.slots)

    def prepare(self) -> None:
        self._probe.record()

    def describe(self) -> str:
        return f"nonzeros={[pool.keep for pool in self.pools]}"

    def alpha_range(self, steps: int | None, eta: float) -> tuple[float, float]:
        steps = steps or _NOMINAL_STEPS
        return math.sqrt(min(0.1, self.FIRST / steps)), math.sqrt(min(0.5, self.LAST / steps))

    def step_(self, alpha: float, step: int, *, last: bool) -> None:
        kappa, dither = Varying(min(alpha**2, 1.0)), _dither(step)
        # Between two updates of y, no weight may be pulled by more than its distance to the knee.
        interval = max(1, int(min(self.REFRESH, 1 / kappa)))
        if last or step % interval == 0:
            self._update_y_(kappa, step // interval, 1.0 if step == 0 else self.y_step)
        if last:
            return
        self.sweep.run(kernels.shrink_, lambda _: (kappa, dither))
        for slot in self.groups:
            slot.shrink_(slot.signed(), kappa * slot.buffer, dither)

    def _update_y_(self, kappa: float, turn: int, y_step: float) -> None:
        if self.sensitive:
            measured = dict(zip(self.slots, sensitivity.measure(self.slots), strict=True))
        else:
            measured = {slot: sensitivity.uniform(slot) for slot in self.slots}
        # The last weight to be kept is pulled no harder than the optimizer can push it back.
        widest = self._probe.movement() * (self.PULL_PER_MOVE / kappa)
        for pool in self.pools:
            margin = self.KNEE_PER_DECADE * math.log10(pool.count / max(pool.keep, 1))
            cutoffs = pool.cutoffs([measured[slot] for slot in pool.slots], turn)
            for slot, cutoff in zip(pool.slots, cutoffs, strict=True):
                knee = cutoff + (margin * cutoff).minimum(widest.to(cutoff))
                slot.knee.copy_(knee * (pool.keep < pool.count))
                self._follow_(slot, measured[slot], y_step)
        for slot in self.slots:
            if isinstance(slot, Patterned):
                self._follow_(slot, measured[slot], y_step)

    def _follow_(self, slot: Slot, d: sensitivity.Sensitivity, y_step: float) -> None:
        """y/α = τ·φ(x/τ), where each x has its own knee τ = slot.knee / d."""
        knee = slot.knee.clamp(min=1e-20)
        if isinstance(slot, Groups):  # Groups compete by their root mean square.
            knee, cuts = knee * math.sqrt(slot.size), [slice(None)]
        else:
            cuts = list(kernels.row_slices(slot.buffer))
        for rows, (x, buffer) in zip(cuts, slot.pieces(), strict=True):
            scale = (d.rows[rows] * d.columns).clamp_(min=sensitivity.FLOOR)
            if isinstance(slot, Patterned):
                ranked = slot.blocks(x * scale).topk(slot.pattern.n, dim=2).values[:, :, -1:]
                limit = (self.PATTERN_KNEE * ranked).clamp_(min=1e-20)
                scale = (slot.blocks(scale) / limit).flatten(1, 2)
            else:
                scale /= knee
            share = self.penalty.profile_(x.mul_(scale))
            if y_step == 1:
                torch.div(share, scale, out=buffer)
            else:
                buffer.lerp_(share.div_(scale), y_step)

    def fix_support_(self, alpha: float, eta: float) -> None:
        # x/y rises with x/τ. Beyond the knee, and before the first step, it rises with x.
        for slot in self.slots:
            for x, buffer in slot.pieces():
                if isinstance(slot, Groups):
                    x = torch.where(buffer == 1, x / math.sqrt(slot.size), x)
                buffer.copy_(x.div_(buffer.clamp(min=1e-20)).clamp_(max=1e38))
                if isinstance(slot, Patterned):
                    order = slot.blocks(buffer).argsort(dim=2, descending=True, stable=True)
                    slot.blocks(buffer).scatter_(2, order[:, :, : slot.pattern.n], math.inf)
        for pool in self.pools:
            pool.mark_kept_()
        for slot in self.slots:
            slot.buffer.ne_(math.inf)

    def terms(
        self, slot: Slot, x: Tensor, buffer: Tensor, alpha: float, fixed: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        # Only the pool's knee is stored. Below its own knee, an x has that knee in x + y/α.
        knee = slot.knee if fixed else buffer + x.minimum(slot.knee)
        s = alpha * knee.clamp(min=1e-20)
        return buffer * (s if fixed else alpha), s, s.square() / self.penalty.slope


@dataclass
class Given(Budget):
    """`hold=True`: the support is the weights that are nonzero."""

    def describe(self) -> str:
        return "hold=True"

    def fix_support_(self, alpha: float, eta: float) -> None:
        self.mark_zeros_()
