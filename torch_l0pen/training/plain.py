"""The step without memory: the paper's α follows a schedule, and sets the knee τ or the pull."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.counting.bundles import Buffer
from torch_l0pen.counting.groups import Groups, Variables
from torch_l0pen.counting.layout import Layout
from torch_l0pen.counting.shards import has_values, local, total
from torch_l0pen.options import Options
from torch_l0pen.penalties import PenaltyTerm, as_penalty
from torch_l0pen.schedules import Geometric, Phases, Progress, next_alpha
from torch_l0pen.training import readings
from torch_l0pen.training.rule import Rule, Varying
from torch_l0pen.training.step import plain_step_
from torch_l0pen.training.step_size import StepSize, as_given, peak_rate, rectified, step_size

#: A run whose length is unknown starts α as a run of this length would.
NOMINAL_STEPS = 1000


class Plain(Rule):
    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        super().__init__(optimizer, layout, options)
        self.penalty = as_penalty(options.penalty or "quadratic")
        #: y/s, for the part of each weight that is in use. The other part's y is s.
        self.y = self.buffer = Buffer(layout.bundles, 1.0)

    @abstractmethod
    def _alpha_range(self, steps: int) -> tuple[float, float]:
        """The default first and last α."""

    def plan_(self, phases: Phases) -> None:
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
        self.alpha = next_alpha(self.options.schedule or Geometric(), progress)

    def _pull_(self, groups: Groups, kappa: StepSize, step: int) -> None:
        # Multiples of the golden ratio cover [0, 1) evenly, and are the same on every rank.
        dither = Varying(step * 0.6180339887498949 % 1)
        self.apply_(plain_step_, groups, self.penalty, self.options.y_step, kappa, dither)


class Priced(Plain):
    """`rho=`: the paper's problem. η is the inner optimizer's, so that ρ is in units of f."""

    @property
    def term(self) -> PenaltyTerm:
        return PenaltyTerm(self.penalty, self.options.rho or 1.0, self.alpha)

    def _step_size(self, groups: Groups, lr: float | None = None) -> StepSize:
        group = self.optimizer.param_groups[groups.pieces[0].designation.group]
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
        unseen = (group["l0_lr"] or 1e-3) / self.counters.eta
        rate = group["lr"] * rectified(self.optimizer, group, self.counters.step + 1)
        return step_size(group, state, joined, rate)._replace(unseen=unseen)

    def _typical_step_size(self) -> float:
        """The harmonic mean of η at the peak learning rate. This waits for the device."""
        parts = []
        for groups in self.layout.bundles:
            group = self.optimizer.param_groups[groups.pieces[0].designation.group]
            peak = max(peak_rate(group), group.get("l0_lr", 0)) or 1e-3
            if not has_values(self.y[groups]):
                return peak
            eta = self._step_size(groups, peak)
            pair = self.y[groups].new_full((2,), sum(groups.lengths))
            denominator = eta.denominator()
            pair[0] = (pair[1] if denominator is None else denominator.sum()) / eta.rate
            parts.append((groups.shards, pair))
        inverse, count = total(parts).tolist()
        # A gradient of zero says nothing about the scale.
        return count / inverse if 1e-4 * count < inverse < math.inf else max(peak, 1e-3)

    def _alpha_range(self, steps: int) -> tuple[float, float]:
        # One step moves a weight by the share κ = ηα² of its distance to the knee. At first that
        # takes the whole run; at the end, where κ ≥ 1, the step is a hard threshold.
        rho = self.options.rho or 1.0
        first, last = (
            PenaltyTerm.with_knee(self.penalty, rho, math.sqrt(2 * rho * self.counters.eta / kappa))
            for kappa in (0.5 / steps, 2.0)
        )
        return first.alpha, last.alpha

    def plan_(self, phases: Phases) -> None:
        for group in self.optimizer.param_groups:  # A warm-up may lower the rate later.
            group.setdefault("l0_lr", peak_rate(group))
        self.counters.eta = self.counters.eta or self._typical_step_size()
        super().plan_(phases)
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
            own = kappa(groups)
            denominator = own.denominator()
            return (self.y[groups].new_ones(()) if denominator is None else denominator) / own.rate

        for entries in self.layout.entries:
            self._pull_(entries, kappa(entries), step)
        for tiling in self.layout.tilings:  # A group moves as one, at the harmonic mean of its η.
            tiling.measure_(self.hidden)
            means = tiling.sums(inverse) / tiling.entries
            for tiles in tiling.bundles:
                self._pull_(tiles, StepSize(1.0, as_given, (tiles.spread(means).clone(),)), step)

    def zeros(self) -> Iterator[tuple[Variables, Tensor]]:
        # While α is small the knee lies beyond weights that are worth their price. The second
        # limit is the proximal step of ρ‖x‖₀.
        limit = min(self.term.knee, math.sqrt(2 * self.term.rho * self.counters.eta))
        scores = self.layout.scores(self.hidden)()
        pairs = zip(self.layout.variables, scores, strict=True)
        return ((own, part.values < limit) for own, part in pairs)

    def terms(self, own: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return own.read(self.y), torch.full_like(x, self.term.s)

    def from_version_1(self, stored: Tensor) -> Tensor:
        return stored


class Budgeted(Plain):
    """A budget with `schedule=`, `penalty=` or `y_step=`. The knee lies a margin above the
    largest score that does not fit. The penalty takes steps of η = 1, so κ = α² and s = ατ."""

    #: The margin is that score times this × log₁₀(designated / kept).
    MARGIN_PER_DECADE = 0.55
    #: The most that the margin may pull, in steps of the inner optimizer.
    PULL_PER_MOVE = 15.0
    #: κ times the length of the run, at its start and at its end.
    FIRST, LAST = 1.8, 40.0

    def _alpha_range(self, steps: int) -> tuple[float, float]:
        return math.sqrt(min(0.1, self.FIRST / steps)), math.sqrt(min(0.5, self.LAST / steps))

    def prepare(self, step: int) -> None:
        # Between two updates of τ, a weight is pulled by at most half its distance to the knee.
        interval = 1 << int(math.log2(max(1, min(16, 0.5 / self.alpha**2))))
        due = step % interval == 0 or not self.counters.measured
        self._before = self.layout.bundles[0].values().clone() if due else None

    def step_(self, step: int) -> None:
        self._follow_schedule_(step)
        kappa, before, self._before = min(self.alpha**2, 1.0), self._before, None
        self.weigh_(step, entries=before is not None, tiles=True)
        scores, thresholds = self.layout.scores(self.hidden), self.layout.thresholds
        if before is not None:
            first = self.layout.bundles[0]
            moved = first.values() - before
            squares, count = first.shards.sum_(
                torch.stack([moved.square().sum(), moved.sign().abs().sum()])
            )
            widest = (squares / count.clamp(min=1)).sqrt() * (self.PULL_PER_MOVE / kappa)
            thresholds.place_(scores, 1)
            thresholds.widen_(self.MARGIN_PER_DECADE, widest)
            self.counters.measured = True
        if not self.phases.is_last(step):
            for groups in self.layout.bundles:
                self._pull_(groups, StepSize(kappa), step)

    def terms(self, own: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return own.read(self.y), self.alpha * tau

    def from_version_1(self, stored: Tensor) -> Tensor:
        return stored > 0  # It held y/α. The next steps find the values between 0 and s again.
