"""The default for every budget: the step with memory, while the budget falls to its target."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.counting.bundles import Buffer
from torch_l0pen.counting.groups import Groups, Variables
from torch_l0pen.counting.layout import Layout
from torch_l0pen.counting.shards import Sums, has_values, total
from torch_l0pen.counting.thresholds import eased
from torch_l0pen.options import Options
from torch_l0pen.penalties import Quartic
from torch_l0pen.schedules import Phases
from torch_l0pen.training.empty_rows import EmptyRows
from torch_l0pen.training.rule import Rule
from torch_l0pen.training.step import step_
from torch_l0pen.training.step_size import Scalar, learning_rates

#: With no more x than this, T is exact at every step.
FEW = 1 << 16
#: The sum of δ over a run at the peak learning rate: how often the memory is forgotten.
LEAK = 3.0
#: If the weights that stay keep less than this share of z on average, δ rises, up to eightfold.
HEALTHY_SHARE = 0.835
#: The share of the run over which the memory may fade, before the support is fixed.
FADING = 0.05


class WithMemory(Rule):
    penalty = Quartic()

    def __init__(self, optimizer: Optimizer, layout: Layout, options: Options) -> None:
        super().__init__(optimizer, layout, options)
        #: r: what the steps so far have taken from each weight.
        self.memory = self.buffer = Buffer(layout.bundles, 0.0)
        self._alpha = layout.thresholds.values.new_zeros(())
        pools = layout.thresholds.pools
        counted = sum(pool.count for pool in pools if not pool.patterned)
        self._steers = counted > FEW and not options.cost
        self._patterned = all(pool.patterned for pool in pools)
        self._longest = 32 if sum(pool.count for pool in pools) <= 1 << 21 else 128
        self._empty_rows = EmptyRows(layout.designations)
        #: δ over its usual value.
        self._relief = torch.ones_like(self._alpha)

    def vectors(self) -> dict[str, Tensor]:
        exempt = {f"exempt_{index}": flag for index, flag in enumerate(self._empty_rows.exempt)}
        return super().vectors() | exempt | {"relief": self._relief}

    def prepare(self, step: int) -> None:
        self._empty_rows.record_(first=not self.counters.measured)

    def plan_(self, phases: Phases) -> None:
        self.phases, self._steps = phases, phases.total_steps or 1
        self.counters.eta = max(self.counters.eta, learning_rates(self.optimizer)[1])
        self.layout.thresholds.reach = None if self.counters.fixed else eased(self.counters.ramp)
        if self.counters.step == 0:
            self._raise_alpha_()

    def step_(self, step: int) -> None:
        counters, layout = self.counters, self.layout
        lr, peak = learning_rates(self.optimizer)
        counters.eta = peak = max(counters.eta, peak)
        recall = (1 - self._leak(step, lr / peak if peak else 1)).clamp_(min=0)
        growing, ramp = counters.ramp < 1, self._ramp_after(counters.ramp, step)
        counters.ramp, layout.thresholds.reach = ramp, eased(ramp)
        self._empty_rows.restore_()

        interval = min(self._longest, max(1, self._steps // 48))
        fresh = not counters.measured or step in (4, 16) or step % max(interval, 8) == 0
        self.weigh_(step, entries=fresh, tiles=growing)
        exact = fresh or step % interval == 0 or self.phases.is_last(step)
        exact = exact or not (self._steers or self._patterned)
        kept = self._shrink_(recall, exact=exact, relieve=fresh)
        if self._steers:
            following = self._ramp_after(ramp, step + 1)
            layout.thresholds.follow_(total(kept.items()), ramp, following, learn=not exact)
        counters.measured, counters.settled = True, ramp == 1 and (exact or self._patterned)

    def _leak(self, step: int, rate: float) -> Tensor:
        """δ, at this share of the peak learning rate.

        At a high rate, zeros keep trading places with the smallest weights. So the memory then
        fades before the support is fixed, which must not hang on the luck of one step.
        """
        delta, fading = self._relief * (LEAK / self._steps * rate), int(FADING * self._steps)
        if rate > 0.5 and self.phases.is_last(step + fading - 1) and fading:
            delta.clamp_(min=3 / fading)
        return delta

    def _shrink_(self, recall: Scalar, *, exact: bool, relieve: bool = False) -> Sums:
        """Step all bundles. If T is steered, return the counts that each owner has kept."""
        scores = self.layout.scores(lambda groups: self.hidden(groups, recall))
        if exact:
            self.layout.thresholds.place_(scores, self.counters.ramp)
        else:
            self.layout.thresholds.combine_()
        self._raise_alpha_()
        counts, shares = Sums(), Sums()
        for tiling in self.layout.tilings if self._steers else ():
            counts.add_(tiling.shards, tiling.kept())
        for groups in (groups for groups in self.layout.bundles if not groups.idle):
            if self.compiles and groups.direct and self._steers and not relieve:
                self.apply_(_step_only_, groups, _on(groups, recall))
                counts.add_(groups.shards, groups.owners.placed(self.apply_(_count, groups)))
                continue
            share = self.apply_(step_, groups, _on(groups, recall))
            if relieve and groups.singly:
                shares.add_(groups.shards, torch.stack([share.sum(), share.sign().sum()]))
            if self._steers and groups.singly:
                counts.add_(groups.shards, groups.owners.sums(share.sign_()))
        if shares:
            self._relieve_(*total(shares.items()))
        return counts

    def _relieve_(self, shares: Tensor, count: Tensor) -> None:
        """Forget faster while the weights that stay are shrunk by much. Then the memory of the
        zeros has driven T up to them, which raises the loss, and with it that memory."""
        shortfall = HEALTHY_SHARE - (shares + 1) / (count + 1)
        self._relief.copy_((shortfall / 0.025).exp_().add_(1).clamp_(max=8))

    def _ramp_after(self, ramp: float, step: int) -> float:
        """It rises evenly to 1, and is never behind the share of the growth phase that is done."""
        ramp = max(ramp + 1 / self.phases.ramp_steps, (step + 1) / (self.phases.growth_steps or 1))
        return ramp if ramp < 1 - 1e-9 else 1.0

    def settle_(self) -> bool:
        if self.counters.ramp == 1 and not self.counters.settled:
            self._shrink_(1.0, exact=True)
            self.counters.settled = True
        return self.counters.settled

    def hidden(self, groups: Groups, recall: Scalar = 1.0) -> Tensor:
        return (self.memory[groups] * _on(groups, recall)).add_(groups.weights())

    def zeros(self) -> Iterator[tuple[Variables, Tensor]]:
        for own, zeros in super().zeros():
            for groups in own.bundles:  # An x that stays may be 0, if it ties with T.
                w = groups.weights()
                w.addcmul_(groups.allowed(self.memory[groups]), w == 0, value=0.1)
                groups.write_back_()
            yield own, zeros

    @property
    def _lambda(self) -> Tensor:
        """λ = η/δ, with the peak learning rate for η."""
        return (self.counters.eta or 1.0) * self._steps / LEAK / self._relief

    def _raise_alpha_(self) -> None:
        """T = λαs. α grows to keep s at 1; where less pull is needed later, s falls instead."""
        needed = self.layout.thresholds.values.max() / self._lambda
        torch.maximum(self._alpha, needed, out=self._alpha)

    @property
    def alpha(self) -> float:
        return float(self._alpha) if has_values(self._alpha) else 1.0

    @alpha.setter
    def alpha(self, alpha: float) -> None:
        self._alpha.fill_(alpha)

    def terms(self, own: Variables, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return self.penalty.profile_(x / tau), tau / (self._lambda * self._alpha).to(tau)

    def from_version_1(self, stored: Tensor) -> Tensor:
        return torch.zeros_like(stored)


# Compiled apart, these two are one loop each, and the shares are never stored.
def _step_only_(groups: Groups, w: Tensor, r: Tensor, recall: Scalar) -> None:
    step_(groups, w, r, recall)


def _count(groups: Groups, w: Tensor, r: Tensor) -> Tensor:
    return (w != 0).to(r.dtype).sum()


def _on(groups: Groups, number: Scalar) -> Scalar:
    return number.to(groups.device, groups.dtype) if isinstance(number, Tensor) else number
