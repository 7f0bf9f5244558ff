"""`rho=`: the paper's problem, in which each nonzero has a price in units of the loss."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.options import Options
from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.schedules import Phases
from torch_l0pen.training import alpha_advice, readings
from torch_l0pen.training.groups.entries import Groups, Variables
from torch_l0pen.training.groups.layout import Layout
from torch_l0pen.training.groups.thresholds import Thresholds
from torch_l0pen.training.step_size import (
    StepSize,
    as_given,
    is_known,
    peak_rate,
    rectified,
    step_size,
)
from torch_l0pen.training.without_memory import WithoutMemory
from torch_l0pen.utils.shards import has_values, local, total

#: The learning rate that is assumed where it is 0 or cannot be read: torch's usual default.
_USUAL_RATE = 1e-3
#: A mean η above this means that the gradients were all but zero, which says nothing of the scale.
_LARGEST_ETA = 1e4
#: αs/τ stops here, so that its product with a learning rate fits in float32.
_STEEPEST = 1e32


class Priced(WithoutMemory):
    """The paper's step under `rho=`. η is the inner optimizer's, so that ρ is in units of f."""

    uses_step_sizes = True
    #: One step moves a weight by the share κ = ηα² of its distance to the knee. The first κ is this
    #: over the length of the run, so that reaching zero would take about the whole run.
    FIRST = 0.5
    #: The last κ. From 1 on, one step takes any weight that is well inside the knee to zero.
    LAST = 2.0

    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        if any(group.get("lr") is None for group in optimizer.param_groups):
            raise ValueError("rho needs an optimizer whose groups have an lr")
        if type(optimizer).__name__ == "ZeroRedundancyOptimizer":
            raise ValueError(
                "rho needs each weight's step size, which ZeroRedundancyOptimizer keeps on one "
                "rank; use sparsity= or nonzeros=, or shard with FSDP2"
            )
        super().__init__(optimizer, layout, options)
        assert options.rho
        self._rho = options.rho

    @property
    def term(self) -> PenaltyTerm:
        return PenaltyTerm(self.penalty, self._rho, self.alpha)

    def _step_size(self, groups: Groups, lr: float | None = None) -> StepSize:
        group = self.optimizer.param_groups[groups.pieces[0].designation.param_group]
        states = [self.optimizer.state.get(piece.tensor, {}) for piece in groups.pieces]

        def joined(key: str) -> Tensor:
            pairs = zip(groups.pieces, states, strict=True)
            zero = local(groups.pieces[0].tensor).new_zeros(())
            moment = groups.join(
                [piece.of(state[key]) if state else zero for piece, state in pairs]
            )
            return moment if groups.direct else moment.clone()

        state = max(states, key=bool)
        if lr is not None:
            return step_size(group, state, joined, lr)
        if (share := rectified(self.optimizer, group, self.counters.step + 1)) is None:
            return StepSize(group["lr"])
        unseen = (group["l0_lr"] or _USUAL_RATE) / self.counters.eta
        return step_size(group, state, joined, group["lr"] * share)._replace(unseen=unseen)

    def _typical_step_size(self) -> float:
        """The harmonic mean of η at the peak learning rate. This waits for the device."""
        parts = []
        for groups in self.layout.bundles:
            group = self.optimizer.param_groups[groups.pieces[0].designation.param_group]
            peak = max(peak_rate(group), group.get("l0_lr", 0)) or _USUAL_RATE
            if not has_values(self.lead[groups]):
                return peak
            eta = self._step_size(groups, peak)
            pair = self.lead[groups].new_full((2,), sum(groups.lengths))
            denominator = eta.denominator()
            pair[0] = (pair[1] if denominator is None else denominator.sum()) / eta.rate
            parts.append((groups.shards, pair))
        inverse, count = total(parts).tolist()
        telling = count / _LARGEST_ETA < inverse < math.inf
        return count / inverse if telling else max(peak, _USUAL_RATE)

    @property
    def _least_worthwhile(self) -> float:
        """The least weight that can be worth its price: the proximal threshold of ρ‖x‖₀."""
        return math.sqrt(2 * self._rho * self.counters.eta)

    def _scale(self) -> alpha_advice.Scale:
        hard = PenaltyTerm.with_knee(self.penalty, self._rho, self._least_worthwhile).alpha
        first, last = (hard * math.sqrt(kappa) for kappa in (self.FIRST / self._length, self.LAST))
        return alpha_advice.Scale(first, hard, last)

    def set_phases_(self, phases: Phases) -> None:
        for group in self.optimizer.param_groups:  # A warm-up may lower the rate later.
            group.setdefault("l0_lr", peak_rate(group))
        self.counters.eta = self.counters.eta or self._typical_step_size()
        super().set_phases_(phases)
        self._place_knee_()

    def _place_knee_(self) -> None:
        self.layout.thresholds.values.fill_(max(self.term.knee, Thresholds.LEAST))

    def step_(self, step: int) -> None:
        if step == 0:
            self.counters.eta = self._typical_step_size()
            if not is_known(self.optimizer):
                self._tell(alpha_advice.on_unknown_steps(self.optimizer))
        super().step_(step)
        if step == 0 and has_values(self.layout.thresholds.values):
            self._tell(alpha_advice.on_a_priced_start(self._scale(), self.alpha, self._unpulled))

    def _unpulled(self) -> float:
        counts = readings.counts(self)
        return counts.beyond_knee / counts.designated

    def _step_(self, step: int) -> None:
        self._place_knee_()
        term = self.term
        steepness = min(term.alpha * term.s / term.knee, _STEEPEST)

        def inverse(groups: Groups) -> Tensor:
            eta, one = self._step_size(groups), self.lead[groups].new_ones(())
            denominator = eta.denominator()
            return (one if denominator is None else denominator) / eta.rate

        def kappa_of(entries: Groups) -> StepSize:
            eta = self._step_size(entries)
            return eta._replace(rate=eta.rate * steepness)

        self._pull_entries_(kappa_of, step)
        if tiling := self.layout.tiling:  # A group moves as one, at the harmonic mean of its η.
            tiling.measure_(self.latent)
            means = tiling.sums(inverse) / tiling.entries
            for tiles in tiling.bundles:
                kappa = StepSize(steepness, as_given, (tiles.by_weight(means).clone(),))
                self._pull_(tiles, kappa, step)

    def zeros(self) -> Iterator[tuple[Variables, Tensor]]:
        # While α is small the knee lies beyond weights that are worth their price.
        limit = max(min(self.term.knee, self._least_worthwhile), Thresholds.LEAST)
        scores = self.layout.scores(self.latent)()
        pairs = zip(self.layout.variables, scores, strict=True)
        return ((variables, part.values < limit) for variables, part in pairs)

    def doubt(self) -> str | None:
        if not (self.counters.measured and has_values(self.layout.thresholds.values)):
            return None
        limits = 0.0, self._least_worthwhile, self.term.knee
        parts = [
            (part.shards, torch.stack([(part.values > limit).sum() for limit in limits]))
            for part in self.layout.scores(self.latent)()
        ]
        sizes = alpha_advice.Sizes(*total(parts).tolist())
        return alpha_advice.on_a_priced_support(self._scale(), self.alpha, sizes)

    def terms(self, variables: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return self._y_in_use(variables, x, tau), torch.full_like(x, self.term.s)

    def readings(self, nonzeros: int) -> dict[str, float]:
        return {"price": self._rho * nonzeros}

    def from_version_1(self, stored: Tensor) -> Tensor:
        return stored
