"""The default for a count or N:M: the step with memory, while the budget falls to its target."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.budgets.counts import eased
from torch_l0pen.options import Options
from torch_l0pen.penalties import Penalty, Quartic
from torch_l0pen.schedules import Phases
from torch_l0pen.training.groups.bundles import Buffer
from torch_l0pen.training.groups.entries import Groups, Variables
from torch_l0pen.training.groups.layout import Layout
from torch_l0pen.training.normalised_rows import NormalisedRows
from torch_l0pen.training.rule import Rule
from torch_l0pen.training.step import remembered, step_
from torch_l0pen.training.step_size import Scalar, learning_rates, momentum_gain
from torch_l0pen.utils.shards import Sums, has_values, total

#: The sum of δ over a run at the peak learning rate: how often the memory is forgotten.
LEAK = 3.0
#: The leak doubles when the weights that stay keep only `HEALTHY_SHARE` of z on average. The extra
#: leak grows e-fold for each further `_BOOST_SCALE` that they lose, up to `_LARGEST_BOOST` times
#: the usual leak. Without it, a character model's loss rises from 2.22 to 2.25.
HEALTHY_SHARE, _BOOST_SCALE, _LARGEST_BOOST = 0.835, 0.025, 8
#: While the learning rate is above half its peak, zeros keep trading places with the smallest
#: weights, and a regression then misses true features. So at such a rate the memory fades, by e⁻³,
#: over this share of the run before the support is fixed.
FADING, _FADED = 0.05, 3

#: With no more x than this, T is exact at every step.
FEW = 1 << 16
#: With more x, T is exact `_EXACT_PER_RUN` times in a run, but at least every `_WAIT` steps. Beyond
#: `_MANY` x, where an exact T is dearer and a count less noisy, `_LONG_WAIT` applies.
_EXACT_PER_RUN, _WAIT, _LONG_WAIT, _MANY = 48, 32, 128, 1 << 21
#: d is measured along with an exact T, but at most once in this many steps.
_SHORTEST_D_WAIT = 8
#: The first d rests on one gradient, so it is soon measured again.
_EARLY_UPDATES = (4, 16)
#: An x that ties with T is 0, though it is in the support. It restarts from this share of its
#: memory.
_REVIVAL = 0.1
#: After a calibration fit, the zeros remember this share of their dense weights, and T is this
#: share of what the dense weights would give. With the whole of both, the proximal map is so steep
#: that the next steps undo the fit.
_SEED = 0.5


class WithMemory(Rule):
    """The default step: a proximal map whose removals are remembered, and mostly given back."""

    penalty: Penalty = Quartic()
    #: The proximal map of that penalty: from T/score, the share of z that stays.
    _kept_share_ = staticmethod(Quartic.kept_share_)

    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        super().__init__(optimizer, layout, options)
        #: r: what the steps so far have taken from each weight.
        self.memory = self.buffer = Buffer(layout.bundles, 0.0)
        self._alpha = layout.thresholds.values.new_zeros(())
        budgets = layout.thresholds.budgets
        counted = sum(budget.count for budget in budgets if not budget.patterned)
        self._steers = counted > FEW and layout.thresholds.steerable
        self._patterned = all(budget.patterned for budget in budgets)
        self._wait = _WAIT if sum(budget.count for budget in budgets) <= _MANY else _LONG_WAIT
        self._rows = NormalisedRows(layout.designations, self._alpha)
        #: δ over its usual value.
        self._leak_boost = torch.ones_like(self._alpha)

    def vectors(self) -> dict[str, Tensor]:
        exempt = {f"exempt_{index}": flag for index, flag in enumerate(self._rows.exempt)}
        return super().vectors() | exempt | {"relief": self._leak_boost}

    def limit_gradients_(self) -> None:
        self._rows.limit_(first=not self.counters.measured)

    def set_phases_(self, phases: Phases) -> None:
        counters = self.counters
        self.phases, self._steps = phases, phases.total_steps or 1
        self.plan_fusing_(self._steps)
        self._note_peak_rate()
        self.layout.thresholds.pattern_ramp = None if counters.fixed else eased(counters.ramp)
        if counters.step == 0:
            self._raise_alpha_()

    def step_(self, step: int) -> None:
        counters, thresholds = self.counters, self.layout.thresholds
        self._note_peak_rate()
        recall = self._recall(step)
        falling, ramp = counters.ramp < 1, self._ramp_after(counters.ramp, step)
        counters.ramp, thresholds.pattern_ramp = ramp, eased(ramp)

        wait = min(self._wait, max(1, self._steps // _EXACT_PER_RUN))
        weighs = step in _EARLY_UPDATES or step % max(wait, _SHORTEST_D_WAIT) == 0
        weighs = weighs or not counters.measured
        # The tiles' d is frozen once the budget stops falling, so that their order settles.
        self.weigh_(step, entries=weighs, tiles=falling)
        due = weighs or step % wait == 0 or self.phases.is_last(step)
        exact = due or not (self._steers or self._patterned)
        kept = self._shrink_(recall, exact=exact, boost=weighs)
        if self._steers:
            following = self._ramp_after(ramp, step + 1)
            thresholds.follow_(total(kept.items()), ramp, following, learn=not exact)
        counters.measured, counters.settled = True, ramp == 1 and (exact or self._patterned)

    def _note_peak_rate(self) -> None:
        self.counters.eta = max(self.counters.eta, learning_rates(self.optimizer)[1])

    def _recall(self, step: int) -> Scalar:
        """The share 1 − δ of the memory that is given back.

        The leak δ follows the learning rate, so that λ = η/δ stays the same as that falls.
        """
        lr, peak = learning_rates(self.optimizer)[0], self.counters.eta
        rate, fading = lr / peak if peak else 1, int(FADING * self._steps)
        leak = self._leak_boost * (LEAK / self._steps * rate)
        if fading and rate > 0.5 and self.phases.is_last(step + fading - 1):
            leak.clamp_(min=_FADED / fading)
        return (1 - leak).clamp_(min=0)

    def _ramp_after(self, ramp: float, step: int) -> float:
        """The ramp after this step. It rises evenly to 1, and never lags the growth phase."""
        ramp = max(ramp + 1 / self.phases.ramp_steps, (step + 1) / (self.phases.growth_steps or 1))
        return ramp if ramp < 1 - 1e-9 else 1.0

    def _shrink_(self, recall: Scalar, *, exact: bool, boost: bool = False) -> Sums:
        """Step all bundles. If T is steered, return how many x each T has kept."""
        layout = self.layout
        scores = layout.scores(lambda groups: self.latent(groups, recall))
        if exact:
            layout.thresholds.place_(scores, self.counters.ramp)
        else:
            layout.thresholds.combine_()
        self._raise_alpha_()
        counts, shares = Sums(), Sums()
        if self._steers and layout.tiling:
            counts.add_(layout.tiling.shards, layout.tiling.kept())
        # An exact T equals one of torch's scores, and the fused loop may round that one otherwise.
        fused = () if exact else self.fused.step_(self.memory, recall, counts)
        for groups in (groups for groups in layout.bundles if not (groups.idle or groups in fused)):
            if self.compiles and groups.direct and self._steers and not boost:
                self.apply_(_step_only_, groups, _on(groups, recall))
                counts.add_(groups.shards, groups.index.placed(self.apply_(_count, groups)))
                continue
            share = self.apply_(step_, groups, _on(groups, recall), self._kept_share_)
            if boost and groups.singly:
                shares.add_(groups.shards, torch.stack([share.sum(), share.sign().sum()]))
            if self._steers and groups.singly:
                counts.add_(groups.shards, groups.index.sums(share.sign_()))
        if shares:
            self._boost_leak_(*total(shares.items()))
        return counts

    def _boost_leak_(self, shares: Tensor, count: Tensor) -> None:
        """Forget faster while the weights that stay are shrunk by much.

        That means that the zeros' memory has driven T up to those weights. Shrinking them raises
        the loss and with it that memory, so T could otherwise grow without end.
        """
        shortfall = HEALTHY_SHARE - (shares + 1) / (count + 1)
        self._leak_boost.copy_((shortfall / _BOOST_SCALE).exp_().add_(1).clamp_(max=_LARGEST_BOOST))

    def start_from_(self, fitted: Mapping[Tensor, Tensor]) -> None:
        """Take the fitted weights, and set the memory so that the next step reproduces them.

        The zeros remember part of their dense values, up to T, so that the support can still move.
        Each other weight gets the z that shrinks to it.
        """
        layout, counters = self.layout, self.counters
        self.weigh_(0, entries=True, tiles=False)
        counters.ramp = layout.thresholds.pattern_ramp = 1.0
        layout.thresholds.place_(layout.scores(self.latent), 1.0)
        for entries in layout.entries:
            tau = entries.knees(self.latent).mul_(_SEED)
            lost = entries.values().mul(_SEED).clamp_(-tau, tau)
            w = entries.join([piece.of(fitted[piece.tensor]) for piece in entries.pieces]).to(tau)
            taken = self.penalty.profile_(w.abs().div_(tau)).mul_(tau).copysign_(w)
            self.memory[entries].copy_(torch.where(w == 0, lost, taken))
        for tensor, values in fitted.items():
            tensor.copy_(values)

    def settle_(self) -> None:
        self._shrink_(1.0, exact=True)
        self.counters.settled = True

    def latent(self, groups: Groups, recall: Scalar = 1.0) -> Tensor:
        return remembered(groups.weights(), self.memory[groups], _on(groups, recall))

    def zeros(self) -> Iterator[tuple[Variables, Tensor]]:
        for variables, zeros in super().zeros():
            for groups in variables.bundles:
                w = groups.weights()
                w.addcmul_(groups.allowed(self.memory[groups]), w == 0, value=_REVIVAL)
                groups.write_back_()
            yield variables, zeros

    @property
    def _lambda(self) -> Tensor:
        """λ = η/δ at the peak learning rate. That is exact for SGD, whose η all weights share."""
        gain = statistics.fmean(map(momentum_gain, self.optimizer.param_groups))
        return (self.counters.eta or 1.0) * gain * self._steps / LEAK / self._leak_boost

    def _raise_alpha_(self) -> None:
        """α is the largest T/λ so far. Each x has its own s, from T/d = λαs."""
        needed = self.layout.thresholds.values.max() / self._lambda
        torch.maximum(self._alpha, needed, out=self._alpha)

    @property
    def alpha(self) -> float:
        return float(self._alpha) if has_values(self._alpha) else 1.0

    @alpha.setter
    def alpha(self, alpha: float) -> None:
        self._alpha.fill_(alpha)

    def terms(self, variables: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return self.penalty.profile_(x / tau), tau / (self._lambda * self._alpha).to(tau)

    def from_version_1(self, stored: Tensor) -> Tensor:
        return torch.zeros_like(stored)


# Compiled apart, these two are one loop each, and the shares are never stored.
def _step_only_(groups: Groups, w: Tensor, r: Tensor, recall: Scalar) -> None:
    step_(groups, w, r, recall)


def _count(groups: Groups, w: Tensor, r: Tensor) -> Tensor:
    return (w != 0).sum(dtype=torch.int32)  # A sum of floats takes three times as long.


def _on(groups: Groups, number: Scalar) -> Scalar:
    return number.to(groups.device, groups.dtype) if isinstance(number, Tensor) else number
