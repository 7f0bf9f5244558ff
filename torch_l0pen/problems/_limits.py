"""A portfolio's short positions and limits by sector, as a `Mandate`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from torch_l0pen.problems._mandate import Mandate
from torch_l0pen.problems.market import Market
from torch_l0pen.solver.qp import SymmetricMatrix


@dataclass
class Limits:
    #: By asset: the largest short position, as a positive share.
    short: np.ndarray
    max_short: float | None
    sectors: Sequence[Hashable] | None
    sector_limits: Any

    def __post_init__(self) -> None:
        if (self.short < 0).any():
            raise ValueError("lower must be 0 or less; min_position sets the least share")
        if self.sector_limits is not None and self.sectors is None:
            raise ValueError("sector_limits needs sectors, which names each asset's sector")
        if self.sectors is not None and len(self.sectors) != len(self.short):
            raise ValueError(f"sectors must have {len(self.short)} entries")

    def __bool__(self) -> bool:
        return bool(self.short.any()) or self.sector_limits is not None

    def on(self, market: Market, needs_return: bool) -> Mandate:
        """The market under these limits, with a long leg for each asset and then the short legs."""
        count, shorted = len(self.short), np.flatnonzero(self.short >= max(market.least, 1e-14))
        assets = np.concatenate([np.arange(count), shorted])
        signs = np.where(np.arange(len(assets)) < count, 1.0, -1.0)
        upper = np.concatenate([market.upper, self.short[shorted]])
        rows = [(signs, 1.0, 1.0)]
        rows += [(signs * market.excess[assets], 0 if needs_return else -math.inf, math.inf)]
        rows += [(signs * inside[assets], *ends) for inside, ends in self._by_sector()]
        if self.max_short is not None:
            rows.append((1.0 * (signs < 0), 0, self.max_short))
        A, low, high = map(np.array, zip(*rows, strict=True))
        low = np.maximum(low, np.minimum(high, 0) - np.abs(A) @ upper - 1)  # It has to be finite.
        index, flips = np.append(assets, -1), np.append(signs, 1)
        matrix = market.H.matrix[index] * flips[:, None]
        H = SymmetricMatrix(
            matrix if market.H.factored else matrix[:, index] * flips, market.H.factored
        )
        return Mandate(H, A, low, high, upper, market.least, assets)

    def _by_sector(self) -> list[tuple[np.ndarray, tuple[float, float]]]:
        """For each limited sector: a mask of its assets, and its least and most share."""
        if self.sectors is None or self.sector_limits is None:
            return []
        limits = self.sector_limits
        if not hasattr(limits, "items"):
            limits = dict.fromkeys(self.sectors, limits)
        if unknown := set(dict(limits.items())) - set(self.sectors):
            raise ValueError(f"sector_limits names {unknown.pop()!r}, but no asset is in it")
        return [
            (np.array([sector == name for sector in self.sectors]), _ends(limit, name))
            for name, limit in limits.items()
        ]


def _ends(limit: Any, name: Hashable) -> tuple[float, float]:
    try:
        low, high = (None, limit) if isinstance(limit, Real) else limit
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        ends = math.nan, math.nan
    if not ends[0] <= ends[1] or math.inf in (ends[0], -ends[1]):
        raise ValueError(f"the limit of {name!r} must be a share, or (least, most); got {limit!r}")
    return ends
