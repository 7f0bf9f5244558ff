"""The threshold under a budget of FLOPs, size or time, where whole units compete."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_l0pen.budgets.latency import costs_from_lists
from torch_l0pen.budgets.ranking import UNBEATEN, Scores, Source
from torch_l0pen.budgets.targets import Cost
from torch_l0pen.budgets.widths import Limits, WidthSteps, choose_widths, least_threshold
from torch_l0pen.model.designation import Designation
from torch_l0pen.training.groups.thresholds import Spent, Thresholds
from torch_l0pen.training.groups.ties import TiedGroups, UnitTies
from torch_l0pen.utils.tensors import on_host

#: While the budget falls, float32 rounding must not make the dense model seem too dear.
_ROUNDING = 1 + 1e-6
#: The budget's logarithm falls with this power of the ramp. Units that go do not come back, so most
#: go late, when training has shown what they are worth.
_DELAY = 3


class RankedUnits(TiedGroups):
    """Each family's units in order of score. Units are numbered family by family."""

    def __init__(self, ties: UnitTies, thresholds: CostThresholds) -> None:
        super().__init__(ties, like := thresholds.values)
        self._thresholds, self._limits = thresholds, [Limits(*family) for family in ties.families]
        self._exact_costs = costs_from_lists(ties.costs)
        self._costs, self._steps = self._exact_costs.to(like), WidthSteps(self._limits, like.device)
        units = on_host([[family.units] for family in self._limits])
        place = torch.arange(int(units.max()), device="cpu")
        #: The units of each family, in a row that is filled up with the number for "spared".
        self._table = torch.where(place < units, units.cumsum(0) - units + place, self.count)
        self._table = self._table.to(like.device)

    def _unit_scores(self, squares: Tensor) -> Tensor:
        """The units of one width step share their root mean square."""
        squares = self.sums(squares)
        squares[-1:] = 0
        ordered, order = squares[self._table].sort(dim=1, descending=True, stable=True)
        ranked = self._steps.means(ordered).sqrt_().masked_fill_(self._steps.floor, UNBEATEN)
        # Units that `round_to` rules out lose their score as the budget falls.
        ramp = self._thresholds.pattern_ramp
        ruled_out = ranked * (0 if ramp is None else 1 - ramp)
        #: By family and place: the scores, falling, and the units that have them.
        self._ranked = torch.where(self._steps.tail, ruled_out, ranked)
        self._order = self._table.gather(1, order)
        return squares.index_put_((self._order,), self._ranked)

    def threshold(self, budget: float) -> Tensor:
        return least_threshold(self._ranked, self._costs.share, budget)

    def prices(self, alive: Tensor) -> Tensor:
        """For each unit, what one more unit of its family costs, given the groups that are alive.

        A channel's cost depends on the widths next to it, so it is found at the present widths.
        """
        by_family = self._costs.gradient(self._kept(alive)).expand_as(self._table)
        return torch.ones_like(self.members).index_put_((self._table,), by_family).clamp_(min=1e-30)

    def chosen(self, budget: float, *, trade: bool) -> Tensor:
        """For each group, whether it is in the final support.

        This waits for the device, and counts the cost exactly.
        """
        cost_of = self._exact_costs.share
        widths = on_host(choose_widths(self._ranked, self._limits, cost_of, budget, trade=trade))
        stays = torch.arange(self._table.shape[1], device="cpu") < widths[:, None]
        by_unit = self.spared.new_ones(self.count + 1)
        by_unit.index_put_((self._order,), stays.to(by_unit.device))
        return self.spread(by_unit) | self.spared

    def spent(self, alive: Tensor) -> float:
        """The share of the whole cost that is left with these groups."""
        return float(self._exact_costs.share(self._kept(alive).cpu().double()))

    def _kept(self, alive: Tensor) -> Tensor:
        units = self.sums((alive & ~self.spared).to(self.members)).sign_()
        return units[self._table].sum(1, keepdim=True)


class CostThresholds(Thresholds):
    """One T for all units."""

    steerable = False
    priced = True
    #: Whether fixing the support may trade units of one family for those of another.
    trades = True

    def __init__(self, target: Cost, designations: Sequence[Designation], like: Tensor) -> None:
        super().__init__(target, designations, like)
        self._measure, self._share = "time" if target.is_timed else target.measure, target.share
        self._units: RankedUnits | None = None

    def tied(self, ties: UnitTies) -> TiedGroups:
        self._units = RankedUnits(ties, self)
        return self._units

    def place_(self, scores: Source, ramp: float) -> None:
        assert self._units
        budget = self._share ** (ramp**_DELAY) * _ROUNDING if ramp < 1 else self._share
        self.shared.copy_(self._units.threshold(budget))
        self.combine_()

    def marked(self, scores: Source) -> Iterable[Scores]:
        assert self._units
        [part] = scores()
        part.values.masked_fill_(self._units.chosen(self._share, trade=self.trades), math.inf)
        return [part]

    def prices(self, alive: Tensor) -> Tensor:
        assert self._units
        return self._units.spread(self._units.prices(alive))

    def spent(self, alive: Tensor) -> Spent:
        return Spent(self._measure, self._units.spent(alive) if self._units else 1.0, self._share)
