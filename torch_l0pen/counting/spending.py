"""A budget of FLOPs or size: units compete in blocks, until their costs have used it up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.counting.ranking import Scores, Source
from torch_l0pen.counting.thresholds import Pool, Thresholds, eased
from torch_l0pen.counting.ties import UNBEATEN, Plan, Ties, add_at_
from torch_l0pen.units.costs import Costs

#: A result that uses less of its budget than this looks for a closer combination of widths.
CLOSE = 0.97
#: How many thresholds are priced at once.
_TRIED = 64


class Widths(NamedTuple):
    """How many units a family may keep: `least`, and more in steps, up to all that it has."""

    units: int
    least: int
    step: int
    #: Families of one chain keep equally many.
    chain: int

    @property
    def most(self) -> int:
        return self.units - (self.units - self.least) % self.step


class Blocks(Ties):
    """Each family's units, in order of size, form blocks that share one size. Units are numbered
    family by family."""

    def __init__(self, plan: Plan, thresholds: CostThresholds) -> None:
        super().__init__(plan, like := thresholds.values)
        self._thresholds, self.widths = thresholds, [Widths(*family) for family in plan.families]
        self._exact = Costs(*map(np.array, plan.costs))
        parts = map(torch.from_numpy, self._exact)
        self._costs = Costs(*(t.to(like if t.is_floating_point() else like.device) for t in parts))
        units, least, step, chain = torch.tensor(plan.families).T[:, :, None]
        place = torch.arange(int(units.max()))
        real, most = place < units, torch.tensor([[own.most] for own in self.widths])
        table = torch.where(real, units.cumsum(0) - units + place, self.count)
        block = chain * (len(place) + 1) + ((place - least) // step + 1).clamp(min=0)
        _, block, lengths = torch.where(real, block, -1).unique(True, True, True)
        self._table, self._block, self._lengths, self._floor, self._tail = (
            t.to(like.device) for t in (table, block, lengths, place < least, place >= most)
        )

    def _unit_sizes(self, squares: Tensor) -> Tensor:
        squares = self.sums(squares)
        squares[-1:] = 0
        ordered, order = squares[self._table].sort(dim=1, descending=True, stable=True)
        sums = add_at_(
            ordered.new_zeros(len(self._lengths)), self._block.flatten(), ordered.flatten()
        )
        ranked = (sums / self._lengths).sqrt_()[self._block].masked_fill_(self._floor, UNBEATEN)
        #: By family and place: the sizes, falling, and the units that have them.
        self._ranked = torch.where(self._tail, ranked * self._fading(), ranked)
        self._order = self._table.gather(1, order)
        return squares.index_put_((self._order,), self._ranked)

    def _fading(self) -> float:
        """A last block that `round_to` rules out loses its size as the budget falls."""
        return 1 - (1 if self._thresholds.reach is None else self._thresholds.reach)

    def threshold(self, budget: float) -> Tensor:
        """The least size above which the units fit in the budget."""
        rising = self._ranked.flip(1)
        sizes = torch.cat(
            [rising.new_zeros(1), rising.masked_fill(rising == UNBEATEN, 0).flatten()]
        )
        sizes, steps = sizes.sort().values, torch.arange(1, _TRIED, device=sizes.device)
        low = steps.new_zeros(1)
        for power in reversed(range(math.ceil(math.log(len(sizes), _TRIED)))):
            tried = sizes[(low + steps * _TRIED**power - 1).clamp_(max=len(sizes) - 1)]
            below = torch.searchsorted(rising, tried.repeat(len(rising), 1), right=True)
            too_many = self._costs((rising.shape[1] - below).to(sizes)) > budget
            low += too_many.sum() * _TRIED**power
        return sizes[low.clamp_(max=len(sizes) - 1)]

    def prices(self, alive: Tensor) -> Tensor:
        """By unit: what one more of its family costs, given the groups that are alive."""
        by_family = self._costs.gradient(self._kept(alive)).expand_as(self._table)
        return torch.ones_like(self.members).index_put_((self._table,), by_family).clamp_(min=1e-30)

    def chosen(self) -> Tensor:
        """By group: whether it stays for good. This waits for the device, and counts exactly."""
        choice = _Choice(self.widths, self._exact, self._thresholds.share, self._ranked)
        kept = torch.from_numpy(choice.best())
        stays = (torch.arange(self._table.shape[1]) < kept[:, None]).to(self.spared.device)
        by_unit = self.spared.new_ones(self.count + 1).index_put_((self._order,), stays)
        return self.spread(by_unit) | self.spared

    def spent(self, alive: Tensor) -> float:
        """The share of the whole cost that is left with these groups."""
        return float(self._exact(self._kept(alive).cpu().numpy())[0])

    def _kept(self, alive: Tensor) -> Tensor:
        units = self.sums((alive & ~self.spared).to(self.members)).sign_()
        return units[self._table].sum(1, keepdim=True)


class _Choice:
    """The final widths. Blocks join in order of size; one that does not fit closes its chain."""

    def __init__(self, widths: list[Widths], costs: Costs, share: float, ranked: Tensor) -> None:
        self.costs, self.share = costs, share * (1 + 1e-12)
        self.chain_of = np.array([own.chain for own in widths])
        first = np.unique(self.chain_of, return_index=True)[1]
        self.widths, sizes = [widths[index] for index in first], ranked.cpu().numpy()[first]
        blocks = [
            (-sizes[chain, start], start, chain)
            for chain, own in enumerate(self.widths)
            for start in range(own.least, own.most, own.step)
        ]
        self.blocks = [(chain, start) for _, start, chain in sorted(blocks)]

    def spent(self, kept: np.ndarray) -> float:
        return self.costs(kept[self.chain_of, None])[0]

    def best(self) -> np.ndarray:
        kept = self._filled(self._longest_prefix())
        while self.spent(kept) < CLOSE * self.share:
            pairs = itertools.permutations(range(len(kept)), 2)
            trades = (self._traded(kept, *pair, count) for pair in pairs for count in (1, 2, 3))
            better = max(trades, key=self.spent, default=kept)
            if self.spent(better) <= self.spent(kept):
                break
            kept = better
        return kept[self.chain_of]

    def _longest_prefix(self) -> np.ndarray:
        chains = np.array([chain for chain, _ in self.blocks], int)
        least, step = np.array([(own.least, own.step) for own in self.widths]).T
        low, high = 0, len(chains)
        while low < high:
            middle = (low + high + 1) // 2
            kept = least + step * np.bincount(chains[:middle], minlength=len(least))
            low, high = (middle, high) if self.spent(kept) <= self.share else (low, middle - 1)
        return least + step * np.bincount(chains[:low], minlength=len(least))

    def _filled(self, kept: np.ndarray) -> np.ndarray:
        for chain, start in self.blocks:
            if kept[chain] == start:
                kept[chain] += self.widths[chain].step
                if self.spent(kept) > self.share:
                    kept[chain] = start
        return kept

    def _traded(self, kept: np.ndarray, wider: int, narrower: int, blocks: int) -> np.ndarray:
        trial, giver = kept.copy(), self.widths[narrower]
        trial[wider] = min(kept[wider] + blocks * self.widths[wider].step, self.widths[wider].most)
        while self.spent(trial) > self.share and trial[narrower] > giver.least:
            trial[narrower] -= giver.step
        return self._filled(trial) if self.spent(trial) <= self.share else kept


class CostThresholds(Thresholds):
    """One T for all units."""

    blocks: Blocks

    def __init__(self, pool: Pool, like: Tensor, share: float) -> None:
        super().__init__([pool], like)
        self.share = share

    def tied(self, plan: Plan) -> Ties:
        self.blocks = Blocks(plan, self)
        return self.blocks

    def place_(self, scores: Source, ramp: float) -> None:
        self.shared.copy_(
            self.blocks.threshold(self.share ** eased(ramp) * (1 + 1e-6 * (ramp < 1)))
        )
        self.combine_()

    def marked(self, scores: Source) -> Iterable[Scores]:
        [part] = scores()
        part.values.masked_fill_(self.blocks.chosen(), math.inf)
        return [part]
