"""How far each output of a layer moves the model's outputs, found without labels.

One backward pass of a random direction r of the model's outputs gives g at every layer. If a
layer's outputs change by Δy, then r·outputs changes by the sum over its rows of g·Δy.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor, nn

from torch_l0pen.compression.batches import Batch
from torch_l0pen.compression.moments import Moments
from torch_l0pen.compression.outputs import Outputs
from torch_l0pen.compression.products import Product, Site, Tap
from torch_l0pen.compression.ranks import Ranks
from torch_l0pen.utils.tensors import add_at_

#: A row counts in a fit by this power of its ‖g‖². The full power would leave few rows that count.
_POWER = 0.5
#: A row whose ‖g‖² is less than this share of the mean counts as if it had that much, unless it
#: is 0, as for padding.
_LEAST_SHARE = 0.01
#: The share of g that the rows of an input have in common is taken to be at most this.
_MOST_COMMON = 0.9


class _Prober(Tap):
    """Adds a zero to each product, whose gradient is g whatever is done to the sum in place."""

    def __init__(self, model: nn.Module, names: Collection[str]) -> None:
        super().__init__(model)
        self._wanted = names
        self.products: list[Product] = []

    def after(self, product: Product, y: Tensor) -> Tensor:
        if product.site.name not in self._wanted:
            return y
        product.x = product.x.detach().clone()
        product.y = y.new_zeros(()).expand_as(y).requires_grad_()
        self.products.append(product)
        return y + product.y


class Survey:
    """What the backward passes tell of the rows of each site."""

    def __init__(self, dense: nn.Module, outputs: Outputs, ranks: Ranks, seed: int) -> None:
        self._dense, self._outputs, self._ranks, self._seed = dense, outputs, ranks, seed
        #: ‖g‖² of each row, for each call.
        self._squares: dict[tuple[Site, Batch], list[Tensor]] = defaultdict(list)
        #: Over all batches: the rows that have a g, Σ‖g‖², and the sums over an input's pairs of
        #: rows of g·g′ and of ‖g‖·‖g′‖.
        self._sums: dict[Site, Tensor] = defaultdict(lambda: torch.zeros(4, device="cpu"))

    def run_(
        self,
        batches: Sequence[Batch],
        names: Collection[str],
        visit: Callable[[Product, Batch], None],
    ) -> None:
        """`visit` gets each product of these weights, with g in place of y."""
        for batch in self._ranks.progress(batches, "surveying"):
            for product in self._products(batch, names):
                self._note_(product, batch)
                visit(product, batch)
        of_ranks = self._ranks.of_all(dict(self._sums))
        for site in set().union(*of_ranks):
            self._sums[site] = sum(sums[site] for sums in of_ranks if site in sums)

    def _products(self, batch: Batch, names: Collection[str]) -> list[Product]:
        with torch.enable_grad(), _Prober(self._dense, names) as prober:
            rows = self._outputs.of_dense(batch)
        if not rows.requires_grad:
            raise ValueError(
                "no gradient leads from the output to the layers, so their worth is unknown; pass "
                "outputs=, a function that picks a differentiable tensor from the model's result"
            )
        direction = self._outputs.random_direction(rows, hash((self._seed, batch.number)) >> 1)
        probes = [product.y for product in prober.products]
        gradients = torch.autograd.grad(rows, probes, direction, materialize_grads=True)
        for product, g in zip(prober.products, gradients, strict=True):
            product.y = g
        return prober.products

    def _note_(self, product: Product, batch: Batch) -> None:
        g, owners = product.as_rows(product.y, None), product.owners(batch, None)
        squares = g.square().sum(1)
        together = add_at_(g.new_zeros(batch.size, g.shape[1]), owners, g).square().sum()
        at_most = add_at_(g.new_zeros(batch.size), owners, squares.sqrt()).square().sum()
        alone = squares.sum()
        sums = torch.stack([squares.sign().sum(), alone, together - alone, at_most - alone])
        self._sums[product.site] += sums.cpu()
        self._squares[product.site, batch].append(squares.cpu())

    def add_rows_(
        self,
        moments: Moments,
        sites: Sequence[Site],
        product: Product,
        call: int,
        batch: Batch,
        rows: Tensor | None,
        y: Tensor,
    ) -> None:
        """Add these rows of one call, each weighed by its g.

        If the rows of an input have the share c of their g in common, its squared error is about
        (1 − c)·Σ‖Δy‖² + c·‖Σ Δy‖². So the mean of its rows is one more row.
        """
        x = product.inputs(rows)
        if (sites[0], batch) not in self._squares:
            return moments.add_(x, y)
        count, total, together, at_most = sum(self._sums[site] for site in sites).tolist()
        squares = sum(self._squares[site, batch][call] for site in sites)
        squares = (squares if rows is None else squares[rows]).to(x)
        if total > 0:
            squares = squares * (count / len(sites) / total)
            weights = squares.clamp(min=_LEAST_SHARE).pow_(_POWER).mul_(squares > 0)
        else:
            weights = torch.ones_like(squares)
        common = min(max(together / at_most, 0), _MOST_COMMON) if at_most > 1e-3 * total else 0
        common *= float(os.environ.get("COMMON", 1))
        owners, roots = product.owners(batch, rows), weights.sqrt()[:, None]
        sums = add_at_(x.new_zeros(batch.size, 1), owners, roots)
        x, y = (
            torch.cat(
                [
                    part,
                    add_at_(part.new_zeros(batch.size, part.shape[1]), owners, part * roots)
                    / sums.clamp(min=1e-30),
                ]
            )
            for part in (x, y)
        )
        moments.add_(x, y, torch.cat([weights * (1 - common), sums[:, 0].square() * common]))
