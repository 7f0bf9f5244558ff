"""The step for `sparsity=`, `nonzeros=` and `nm=`. docs/method.md explains the constants."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_l0pen.training import kernels, sensitivity
from torch_l0pen.training.pools import Pool
from torch_l0pen.training.probe import Probe
from torch_l0pen.training.rule import NOMINAL_STEPS, Rule, dither_at
from torch_l0pen.training.slots import Groups, Patterned, Slot
from torch_l0pen.training.sweep import Varying


@dataclass
class Budget(Rule):
    """`sparsity=`, `nonzeros=` and `nm=`: ρ is chosen on the fly, and the buffer is y/α.

    The knee of d·x is kept at a multiple of the smallest value that fits the budget. The penalty
    takes steps of its own, of size η = 1, so the pull is h = α·y = κ·(knee − x) with κ = α²,
    whatever the optimizer and the weights' scale. y is updated every few steps.
    """

    pools: Sequence[Pool]
    sensitive: bool

    #: The knee is the cutoff times 1 + this × log₁₀(designated / kept).
    KNEE_PER_DECADE = 0.55
    #: The most that the margin may pull, in steps of the inner optimizer.
    PULL_PER_MOVE = 15.0
    PATTERN_KNEE = 1.0
    #: κ times the length of the run, at its start and at its end.
    FIRST, LAST = 1.8, 40.0

    @cached_property
    def _longest_interval(self) -> int:
        """Frequent updates of y help a little. A large model, whose runs are long, saves them."""
        return 8 if sum(slot.parameter.numel() for slot in self.slots) <= 1 << 19 else 32

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.slots)

    def prepare(self) -> None:
        self._probe.record()

    def describe(self) -> str:
        return f"nonzeros={[pool.keep for pool in self.pools]}"

    def alpha_range(self, steps: int | None, eta: float) -> tuple[float, float]:
        steps = steps or NOMINAL_STEPS
        return math.sqrt(min(0.1, self.FIRST / steps)), math.sqrt(min(0.5, self.LAST / steps))

    def step_(self, alpha: float, step: int, *, last: bool) -> None:
        kappa, dither = Varying(min(alpha**2, 1.0)), dither_at(step)
        # Between two updates of y, a weight is pulled by at most half its distance to the knee.
        interval = 1 << int(math.log2(max(1, min(self._longest_interval, 0.5 / kappa))))
        if last or step % interval == 0:
            self._update_y_(kappa, step // interval, 1.0 if step == 0 else self.y_step)
        if last:
            return
        self.sweep.run(kernels.shrink_, lambda _: (kappa, dither))
        for slot in self.groups:
            slot.shrink_(slot.signed(), kappa * slot.buffer, dither)

    def _update_y_(self, kappa: float, turn: int, y_step: float) -> None:
        if self.sensitive:
            measured = sensitivity.measure(self.slots)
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
