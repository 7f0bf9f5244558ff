"""Measured time as a cost: a table with the interface of `Costs`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.budgets.widths import Limits
from torch_l0pen.runtimes.timing import Timing
from torch_l0pen.units.costs import Costs
from torch_l0pen.utils.tensors import on_host
from torch_l0pen.utils.text import warn

#: From each family's width, the timing of a model with those widths.
TimingOf: TypeAlias = Callable[[Sequence[int]], Timing]

#: Each kind of family is timed at its narrowest, at this share of its width, and whole.
_BETWEEN = 0.25
#: If less than this share of the FLOPs depends on two kinds' widths at once, times just add.
_ENTANGLED = 0.05
#: Widths aim at this factor times the speed-up that was asked for. At most this many sets of widths
#: are timed, until one lies within the same factor of that aim.
_MARGIN, _TRIALS = 1.04, 4
#: A speed-up below the first share of the target is reported as a miss. Two timings of one model
#: that differ by more than the second share are reported as noisy.
_MISS, _NOISY = 0.97, 0.15


class Latency(NamedTuple):
    """The share of the dense model's time: a table's entry for each family and width, plus a
    multiple of the FLOPs, for the time that depends on two widths at once."""

    table: Tensor
    per_flops: Tensor
    flops: Costs

    def lists(self) -> list[Any]:
        return [*self.flops.lists(), self.table.tolist(), self.per_flops.tolist()]

    def to(self, like: Tensor) -> Latency:
        return Latency(self.table.to(like), self.per_flops.to(like), self.flops.to(like))

    def share(self, kept: Tensor) -> Tensor:
        return self.table.gather(1, kept.long()).sum(0) + self.per_flops * self.flops.share(kept)

    def gradient(self, kept: Tensor) -> Tensor:
        """The price of one unit of each family: the family's time over its number of units.

        A branch costs time however narrow it is, so the price of its units rises as they get fewer,
        until the last ones go.
        """
        units = kept.clamp(min=1)
        spent = self.table.gather(1, units.long()) - self.table[:, :1]
        return spent / units + self.per_flops * self.flops.gradient(kept)

    def scaled(self, factor: float) -> Latency:
        return Latency(self.table * factor, self.per_flops * factor, self.flops)


def costs_from_lists(fields: Sequence[Any]) -> Costs | Latency:
    flops, timed = Costs.from_lists(fields[:4]), fields[4:]
    if not timed:
        return flops
    table, per_flops = (on_host(part, torch.float64) for part in timed)
    return Latency(table, per_flops, flops)


def measured(
    timing_of: TimingOf, limits: Sequence[Limits], kinds: Sequence[Any], flops: Costs
) -> Latency:
    """Build the table of times, by varying one kind of family with the rest narrowest."""
    least, whole = (np.array([getattr(f, end) for f in limits]) for end in ("least", "units"))

    def flops_at(widths: np.ndarray) -> float:
        return float(flops.share(torch.from_numpy(widths)[:, None].double()))

    base = 1 / timing_of(least.tolist()).speedup
    tried: list[tuple[np.ndarray, list[tuple[np.ndarray, float, float]]]] = []
    for kind in dict.fromkeys(kinds):
        members, points = np.array([other == kind for other in kinds]), []
        for widths in _widths_to_time(limits, members):
            trial = np.where(members, widths, least)
            time = 1 / timing_of(trial.tolist()).speedup - base
            points.append((trial, time, flops_at(trial) - flops_at(least)))
        tried += [(members, points)] if points else []
    time_left = 1 - base - sum(points[-1][1] for _, points in tried)
    flops_left = 1 - flops_at(least) - sum(points[-1][2] for _, points in tried)
    per_flops = max(time_left, 0) / flops_left if flops_left > _ENTANGLED else 0.0

    table = np.zeros((len(limits), whole.max() + 1))
    for members, points in tried:
        times = [0.0, *((time - per_flops * work) / members.sum() for _, time, work in points)]
        for index in np.flatnonzero(members):
            timed = [least[index], *(trial[index] for trial, _, _ in points)]
            table[index] = np.interp(range(table.shape[1]), timed, np.maximum.accumulate(times))
    table[0] += base - per_flops * flops_at(least)
    # With a trace of the FLOPs no unit is free, even if noise has made the table flat.
    return Latency(torch.from_numpy(table), on_host(per_flops + 1e-3, torch.float64), flops)


def _widths_to_time(limits: Sequence[Limits], members: np.ndarray) -> list[np.ndarray]:
    """The widths above the narrowest at which to time the families `members`.

    A branch that may go is also timed with one step of width.
    """
    least, step, units = (
        np.array([getattr(family, name) for family in limits])
        for name in ("least", "step", "units")
    )
    between = least + np.ceil((_BETWEEN * units - least).clip(0) / step).astype(int) * step
    found = [least]
    for widths in (np.where(least, least, step), between, units):
        if (np.minimum(widths, units) > found[-1])[members].any():
            found.append(np.clip(widths, found[-1], units))
    return found[1:]


def corrected(
    latency: Latency,
    speedup: float,
    widths_for: Callable[[Latency], Sequence[int]],
    timing_of: TimingOf,
) -> tuple[Latency, Sequence[int]]:
    """Time the widths that the table leads to, and rescale it, until they are just fast enough.

    `widths_for` gives the widths that fit in 1/speedup of the time, or else the narrowest. Returns
    the rescaled table and its widths.
    """
    trials: dict[tuple[int, ...], tuple[float, Latency]] = {}
    latency = latency.scaled(_MARGIN)
    while len(trials) < _TRIALS and (widths := tuple(widths_for(latency))) not in trials:
        reached = timing_of(widths).speedup / speedup
        trials[widths] = reached, latency
        if 1 <= reached <= _MARGIN**2:
            break
        predicted = float(latency.share(on_host(widths, torch.float64)[:, None])) * speedup
        latency = latency.scaled(_MARGIN / (reached * predicted))
    enough = [widths for widths, (reached, _) in trials.items() if reached >= 1]
    choose = min if enough else max
    best = choose(enough or trials, key=lambda widths: trials[widths][0])
    return trials[best][1], best


def tell_if_missed(timing: Timing, speedup: float, most: float | None) -> None:
    """Warn of a missed or noisy speed-up. `most` is that of the narrowest model, if known."""
    if timing.speedup < _MISS * speedup:
        limit = f"; the narrowest model would be {most:.2f}x" if most else ""
        warn(f"speedup={speedup:g} was missed: the result measures {timing.speedup:.2f}x{limit}")
    if timing.noise > _NOISY:
        warn(
            f"the machine is noisy: two timings of the speed-up differ by {timing.noise:.0%}, so "
            f"{timing.speedup:.2f}x is uncertain. Run again when it is idle"
        )
