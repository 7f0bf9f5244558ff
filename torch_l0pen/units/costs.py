"""A model's FLOPs or parameters, as a function of how many units each family keeps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Costs(NamedTuple):
    """Σ over terms of weight × the product of its factors. A factor is the share that stays of
    one axis: fixed + slopes · (units kept, by family). The fields are arrays or tensors."""

    weights: Any
    #: For each term, the indices of its factors. Factor 0 is always 1.
    factors: Any
    fixed: Any
    slopes: Any

    @classmethod
    def of(cls, terms: Iterable[tuple[int, Sequence[np.ndarray]]], counts: Sequence[int]) -> Costs:
        """Each term is a cost, and the family at each position of its axes; −1 for none."""
        forms = {(1.0, *[0.0] * len(counts)): 0}
        sums: dict[tuple[int, ...], float] = {}
        for cost, axes in terms:
            shares = [np.bincount(a + 1, minlength=len(counts) + 1) / len(a) for a in axes]
            own = [forms.setdefault(tuple(share / [1, *counts]), len(forms)) for share in shares]
            key = tuple(sorted(filter(None, own)))
            sums[key] = sums.get(key, 0) + cost
        most = max(1, *map(len, sums), 0)
        factors = np.array([[*key, *[0] * (most - len(key))] for key in sums])
        weights, table = np.array(list(sums.values()), float), np.array(list(forms))
        return cls(weights / weights.sum(), factors, table[:, :1], table[:, 1:])

    def __call__(self, kept: Any) -> Any:
        """The share of the whole cost, for each column of `kept`."""
        return self.weights @ (self.fixed + self.slopes @ kept)[self.factors].prod(1)

    def gradient(self, kept: Any) -> Any:
        """What one more unit of each family costs, at the single column `kept`, a tensor."""
        shares = (self.fixed + self.slopes @ kept)[:, 0].clamp(min=1e-9)
        terms = self.weights * shares[self.factors].prod(1)
        uses = self.factors[..., None] == self.factors.new_ones(len(shares)).cumsum(0) - 1
        return self.slopes.T @ (terms @ uses.sum(1).to(terms) / shares)[:, None]
