"""The sums that define a layer's least-squares problem. Their size does not grow with the data."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_l0pen.compression.inputs.ranks import Ranks

#: XᵀX is summed in strips of this many columns, which skips most of its lower half.
_STRIP = 256
_TINY = 1e-30


class Moments:
    """Running weighted means of the rows of X and Y, and the centred products XᵀX and YᵀX.

    `add_` takes rows. `gram` and `cross` are valid only after `close_`.
    """

    def __init__(self, inputs: int, outputs: int, like: Tensor) -> None:
        self.rows, self.weight = 0, like.new_zeros(())
        self.gram, self.cross = like.new_zeros(inputs, inputs), like.new_zeros(outputs, inputs)
        self.x_mean, self.y_mean = like.new_zeros(inputs), like.new_zeros(outputs)

    def add_(self, x: Tensor, y: Tensor | None = None, weights: Tensor | None = None) -> None:
        """Add weighted rows. They are centred first, since a large mean would swamp float32."""
        weights = x.new_ones(len(x)) if weights is None else weights.to(x)
        added = weights.sum().clamp(min=_TINY)
        share = added / (self.weight + added)
        roots = torch.cat([weights, (self.weight * share)[None]]).sqrt_()[:, None]
        centred = []
        for values, mean in ((x, self.x_mean), (x[:, :0] if y is None else y, self.y_mean)):
            middle = weights @ values / added
            # The old mean, as one more row, accounts for its distance from the new rows.
            centred.append(torch.cat([values, mean[None]]).sub_(middle).mul_(roots))
            mean.lerp_(middle, share)
        self.rows, self.weight = self.rows + len(x), self.weight + added
        self._add_products_(*centred)

    def _add_products_(self, x: Tensor, y: Tensor) -> None:
        for start in range(0, x.shape[1], _STRIP):
            strip = slice(start, start + _STRIP)
            self.gram[strip, start:].addmm_(x[:, strip].T, x[:, start:])
        self.cross.addmm_(y.T, x)

    def close_(self, ranks: Ranks) -> Moments:
        """Join the sums of all ranks, and divide them by the weight of all rows."""
        total = ranks.sum_(self.weight.clone()).clamp(min=_TINY)
        shifts = []
        for mean in (self.x_mean, self.y_mean):
            common = ranks.sum_(mean * (self.weight / total))
            shifts.append((mean - common)[None] * self.weight.sqrt())
            mean.copy_(common)
        self._add_products_(*shifts)
        upper = ranks.sum_(self.gram).div_(total).triu_()
        self.gram, self.weight = upper.add_(upper.triu(1).T), total
        self.rows = sum(ranks.of_all(self.rows))
        ranks.sum_(self.cross).div_(total)
        return self

    def is_finite(self) -> bool:
        return bool(self.gram.diagonal().isfinite().all() & self.cross.isfinite().all())
