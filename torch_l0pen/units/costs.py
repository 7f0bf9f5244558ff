"""A model's FLOPs or parameters, as a function of how many units each family keeps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.utils.tensors import on_host


class Costs(NamedTuple):
    """A cost as a polynomial in the widths: Σ over terms of weight × the product of its factors.

    A factor is the share that stays of one axis: fixed + slopes · (units kept, by family).
    """

    weights: Tensor
    #: For each term, the indices of its factors. Factor 0 is always 1.
    factors: Tensor
    fixed: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, terms: Iterable[tuple[int, Sequence[np.ndarray]]], counts: Sequence[int]) -> Costs:
        """Build the costs from terms, for families with `counts` units.

        Each term is a cost, and for each of its axes the family at each position, or −1 for none.
        """
        forms = {(1.0, *[0.0] * len(counts)): 0}
        sums: dict[tuple[int, ...], float] = {}
        for cost, axes in terms:
            shares = [np.bincount(a + 1, minlength=len(counts) + 1) / len(a) for a in axes]
            used = [forms.setdefault(tuple(share / [1, *counts]), len(forms)) for share in shares]
            key = tuple(sorted(filter(None, used)))
            sums[key] = sums.get(key, 0) + cost
        most = max(1, *map(len, sums), 0)
        factors = [[*key, *[0] * (most - len(key))] for key in sums]
        weights, table = np.array(list(sums.values()), float), np.array(list(forms))
        return cls.from_lists([weights / weights.sum(), factors, table[:, :1], table[:, 1:]])

    @classmethod
    def from_lists(cls, fields: Sequence[Any]) -> Costs:
        """The inverse of `lists`.

        The result is on the CPU and in float64, to meet budgets exactly.
        """
        weights, factors, fixed, slopes = fields
        return cls(
            weights=on_host(weights, torch.float64),
            factors=on_host(factors),
            fixed=on_host(fixed, torch.float64),
            slopes=on_host(slopes, torch.float64),
        )

    def lists(self) -> list[Any]:
        return [field.tolist() for field in self]

    def to(self, like: Tensor) -> Costs:
        moved = (part.to(like if part.is_floating_point() else like.device) for part in self)
        return Costs(*moved)

    def share(self, kept: Tensor) -> Tensor:
        """The share of the whole cost, for each column of `kept`."""
        return self.weights @ (self.fixed + self.slopes @ kept)[self.factors].prod(1)

    def gradient(self, kept: Tensor) -> Tensor:
        """The price of one more unit of each family, at the widths in the single column `kept`.

        It changes with the widths, since a channel's cost depends on the widths next to it.
        """
        shares = (self.fixed + self.slopes @ kept)[:, 0].clamp(min=1e-9)
        terms = self.weights * shares[self.factors].prod(1)
        uses = self.factors[..., None] == torch.arange(len(shares), device=shares.device)
        return self.slopes.T @ (terms @ uses.sum(1).to(terms) / shares)[:, None]
