"""The step without memory: the paper's α follows a schedule, and sets the knee τ or the pull."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.groups.bundles import Buffer
from torch_l0pen.groups.entries import Groups, Variables
from torch_l0pen.groups.layout import Layout
from torch_l0pen.options import Options
from torch_l0pen.penalties import PenaltyTerm, as_penalty
from torch_l0pen.schedules import Geometric, Phases, Progress, next_alpha
from torch_l0pen.training import readings
from torch_l0pen.training.rule import Rule, Varying
from torch_l0pen.training.step import plain_step_
from torch_l0pen.training.step_size import StepSize, as_given, peak_rate, rectified, step_size
from torch_l0pen.utils.shards import has_values, local, total

#: A run whose length is unknown starts α as a run of this length would.
NOMINAL_STEPS = 1000
#: The learning rate that is assumed where it is 0 or cannot be read: torch's usual default.
_USUAL_RATE = 1e-3
#: A mean η above this means that the gradients were all but zero, which says nothing of the scale.
_LARGEST_ETA = 1e4
#: Multiples of the golden ratio cover [0, 1) evenly, and are the same on every rank.
_GOLDEN = 0.6180339887498949


class WithoutMemory(Rule):
    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        super().__init__(optimizer, layout, options)
        self.penalty = as_penalty(options.penalty or "quadratic")
        self._schedule, self._y_step = options.schedule or Geometric(), options.y_step
        #: y/s, for the part of each weight that is in use. The other part's y is s.
        self.y = self.buffer = Buffer(layout.bundles, 1.0)

    @abstractmethod
    def _alpha_range(self, steps: int) -> tuple[float, float]:
        """The default first and last α."""

    def set_phases_(self, phases: Phases) -> None:
        self.phases = phases
        if self.counters.step == 0:
            self._follow_schedule_(0)

    def _follow_schedule_(self, step: int) -> None:
        start, end = self._alpha_range(self.phases.total_steps or NOMINAL_STEPS)
        progress = Progress(
            step=step,
            steps=self.phases.growth_steps,
            alpha=self.alpha if step else start,
            start=start,
            end=end,
            complementarity=lambda: float(readings.penalty_and_gap(self)[1]),
            steps_per_epoch=self.phases.steps_per_epoch,
        )
        self.alpha = next_alpha(self._schedule, progress)

    def unpulled(self, variables: Variables, x: Tensor) -> Tensor:
        return variables.read(self.y) == 0

    def _pull_(self, groups: Groups, kappa: StepSize, step: int) -> None:
        dither = Varying(step * _GOLDEN % 1)
        self.apply_(plain_step_, groups, self.penalty, self._y_step, kappa, dither)


class Priced(WithoutMemory):
    """`rho=`: the paper's problem. η is the inner optimizer's, so that ρ is in units of f."""

    uses_step_sizes = True
    #: One step moves a weight by the share κ = ηα² of its distance to the knee. At first, κ times
    #: the length of the run is this, so that the way takes the whole run.
    FIRST = 0.5
    #: The last κ. From 1 on, the step is a hard threshold.
    LAST = 2.0

    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        if not all("lr" in group for group in optimizer.param_groups):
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
        unseen = (group["l0_lr"] or _USUAL_RATE) / self.counters.eta
        rate = group["lr"] * rectified(self.optimizer, group, self.counters.step + 1)
        return step_size(group, state, joined, rate)._replace(unseen=unseen)

    def _typical_step_size(self) -> float:
        """The harmonic mean of η at the peak learning rate. This waits for the device."""
        parts = []
        for groups in self.layout.bundles:
            group = self.optimizer.param_groups[groups.pieces[0].designation.param_group]
            peak = max(peak_rate(group), group.get("l0_lr", 0)) or _USUAL_RATE
            if not has_values(self.y[groups]):
                return peak
            eta = self._step_size(groups, peak)
            pair = self.y[groups].new_full((2,), sum(groups.lengths))
            denominator = eta.denominator()
            pair[0] = (pair[1] if denominator is None else denominator.sum()) / eta.rate
            parts.append((groups.shards, pair))
        inverse, count = total(parts).tolist()
        telling = count / _LARGEST_ETA < inverse < math.inf
        return count / inverse if telling else max(peak, _USUAL_RATE)

    def _alpha_range(self, steps: int) -> tuple[float, float]:
        rho = self._rho
        first, last = (
            PenaltyTerm.with_knee(self.penalty, rho, math.sqrt(2 * rho * self.counters.eta / kappa))
            for kappa in (self.FIRST / steps, self.LAST)
        )
        return first.alpha, last.alpha

    def set_phases_(self, phases: Phases) -> None:
        for group in self.optimizer.param_groups:  # A warm-up may lower the rate later.
            group.setdefault("l0_lr", peak_rate(group))
        self.counters.eta = self.counters.eta or self._typical_step_size()
        super().set_phases_(phases)
        self.layout.thresholds.values.fill_(self.term.knee)

    def step_(self, step: int) -> None:
        if step == 0:
            self.counters.eta = self._typical_step_size()
        self._follow_schedule_(step)
        term = self.term
        self.layout.thresholds.values.fill_(term.knee)

        def kappa(groups: Groups) -> StepSize:
            eta = self._step_size(groups)
            return eta._replace(rate=eta.rate * (term.alpha * term.s / term.knee))

        def inverse(groups: Groups) -> Tensor:
            size = kappa(groups)
            denominator = size.denominator()
            return (self.y[groups].new_ones(()) if denominator is None else denominator) / size.rate

        for entries in self.layout.entries:
            self._pull_(entries, kappa(entries), step)
        if tiling := self.layout.tiling:  # A group moves as one, at the harmonic mean of its η.
            tiling.measure_(self.latent)
            means = tiling.sums(inverse) / tiling.entries
            for tiles in tiling.bundles:
                self._pull_(tiles, StepSize(1.0, as_given, (tiles.by_weight(means).clone(),)), step)

    def zeros(self) -> Iterator[tuple[Variables, Tensor]]:
        # While α is small the knee lies beyond weights that are worth their price. The second
        # limit is the proximal step of ρ‖x‖₀.
        limit = min(self.term.knee, math.sqrt(2 * self.term.rho * self.counters.eta))
        scores = self.layout.scores(self.latent)()
        pairs = zip(self.layout.variables, scores, strict=True)
        return ((variables, part.values < limit) for variables, part in pairs)

    def terms(self, variables: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return variables.read(self.y), torch.full_like(x, self.term.s)

    def from_version_1(self, stored: Tensor) -> Tensor:
        return stored


class Budgeted(WithoutMemory):
    """A budget with `schedule=`, `penalty=` or `y_step=`. The knee lies a margin above the
    largest score that does not fit. The penalty takes steps of η = 1, so it pulls by the share
    κ = α² of the distance to the knee, or by all of it."""

    #: The margin is that score times this × log₁₀(designated / kept). A wide one helps when few
    #: weights stay, and biases the fit when many do.
    MARGIN_PER_DECADE = 0.55
    #: The most that the margin may pull, in steps of the inner optimizer. At a tiny learning rate
    #: nothing could push the kept weights back.
    PULL_PER_MOVE = 15.0
    #: κ at the start and at the end: times the length of the run, so that any run gets the same
    #: total pull, and the most for a very short one.
    KAPPAS = (1.8, 0.1), (40.0, 0.5)
    #: The most steps between two updates of the knee.
    LONGEST_INTERVAL = 16

    def _alpha_range(self, steps: int) -> tuple[float, float]:
        first, last = (math.sqrt(min(most, pull / steps)) for pull, most in self.KAPPAS)
        return first, last

    @property
    def _kappa(self) -> float:
        return min(self.alpha**2, 1.0)

    def prepare(self, step: int) -> None:
        # Between two updates of τ, a weight is pulled by at most half its distance to the knee.
        interval = 1 << int(math.log2(max(1, min(self.LONGEST_INTERVAL, 0.5 / self._kappa))))
        due = step % interval == 0 or not self.counters.measured
        self._before = self.layout.bundles[0].values().clone() if due else None

    def step_(self, step: int) -> None:
        self._follow_schedule_(step)
        before, self._before = self._before, None
        self.weigh_(step, entries=before is not None, tiles=True)
        scores, thresholds = self.layout.scores(self.latent), self.layout.thresholds
        if before is not None:
            widest = self._typical_move(before) * (self.PULL_PER_MOVE / self._kappa)
            thresholds.place_(scores, 1)
            thresholds.widen_(self.MARGIN_PER_DECADE, widest)
            self.counters.measured = True
        if not self.phases.is_last(step):
            for groups in self.layout.bundles:
                self._pull_(groups, StepSize(self._kappa), step)

    def _typical_move(self, before: Tensor) -> Tensor:
        """The root mean square of the inner optimizer's step, over the weights that it moved."""
        first = self.layout.bundles[0]
        moved = first.values() - before
        sums = torch.stack([moved.square().sum(), moved.sign().abs().sum()])
        squares, count = first.shards.sum_(sums)
        return (squares / count.clamp(min=1)).sqrt()

    def terms(self, variables: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return variables.read(self.y), self._kappa / self.alpha * tau  # The pull is α·s = κτ.

    def from_version_1(self, stored: Tensor) -> Tensor:
        return stored > 0  # It held y/α. The next steps find the values between 0 and s again.
