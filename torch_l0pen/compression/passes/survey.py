"""The survey: how sensitive the model's outputs are to each layer's, found without labels.

One backward pass of a random direction r of the model's outputs gives the gradient g at every
layer. If a layer's outputs change by Δy, then r·outputs changes by the sum over its rows of g·Δy.
The pass runs one block at a time, from the last, so only what crosses between blocks is stored.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.measures.task import Head
from torch_l0pen.compression.passes.backprop import Backprop
from torch_l0pen.compression.passes.products import Product, Site
from torch_l0pen.compression.passes.replay import attempted
from torch_l0pen.compression.passes.timeline import Block
from torch_l0pen.utils.capacity import release_memory
from torch_l0pen.utils.store import Stored

Note = TypeVar("Note")

#: A row counts in a fit by this power of its ‖g‖². The full power would leave few rows that count.
#: On MiniLM at a sixth of the FLOPs, weighting by ‖g‖ gave a cosine of 0.914, against 0.911 for
#: equal rows and 0.909 for ‖g‖².
_POWER = 0.5
#: A row whose ‖g‖² is less than this share of the mean counts as if it had that much, unless it
#: is 0, as for padding.
_LEAST_SHARE = 0.01


class _Visit(NamedTuple, Generic[Note]):
    """What is kept of one product."""

    site: Site
    batch: Batch
    #: ‖g‖² of each row.
    squares: Stored
    #: The number of rows whose g is not zero, and their Σ‖g‖².
    sums: Tensor
    note: Note


def _squared_norms(product: Product) -> Tensor:
    """‖g‖² of each row, without a copy of g, which for a head is as large as the logits."""
    return torch.linalg.vector_norm(product.as_rows(product.y, None), dim=1).square().cpu()


class Survey:
    """Runs the backward passes over the inputs of the fit, and keeps how much each row matters."""

    def __init__(self, job: Job) -> None:
        self._job = job
        #: For each site and batch, the rows' ‖g‖² in each call of the layer, in order.
        self._squares: dict[tuple[Site, Batch], list[Stored]] = defaultdict(list)
        self._sums: dict[Site, Tensor] = defaultdict(lambda: torch.zeros(2, device="cpu"))

    def run_(
        self, names: Collection[str], note: Callable[[Product, Batch], Note]
    ) -> Iterator[dict[Site, list[Note]]]:
        """Yields for each block, from the last, what `note` has made of each product of these
        weights in it. `note` gets the product with g in place of y."""
        job, left = self._job, [layer.site for layer in self._job.timeline.named(names)]
        for sites, visits in self._walk(left, note):
            notes: dict[Site, list[Note]] = {site: [] for site in sites}
            for visit in visits:
                self._squares[visit.site, visit.batch].append(visit.squares)
                self._sums[visit.site] += visit.sums
                notes[visit.site].append(visit.note)
            visits.clear()
            of_ranks = job.ranks.of_all([self._sums[site] for site in sites])
            for site, *sums in zip(sites, *of_ranks, strict=True):
                self._sums[site] = torch.stack(sums).sum(0)
            yield notes
            release_memory()

    def _walk(
        self, left: list[Site], note: Callable[[Product, Batch], Note]
    ) -> Iterator[tuple[list[Site], list[_Visit[Note]]]]:
        """Yields each block's sites and visits, from the last block to the first.

        If replaying fails for this model, the sites that are left run as one block.
        """
        job, blocks = self._job, self._job.timeline.blocks
        backprop = Backprop(job.dense, job.runner, job.store, self.direction)
        if len(blocks) > 1 and attempted(partial(self._forwards, backprop, blocks), job.ranks):
            for block in job.ranks.progress(blocks[::-1], "surveying"):
                sites = [site for site in left if site in block.sites]
                work = partial(self._backwards, backprop, block, sites, note)
                if not left or (visits := attempted(work, job.ranks)) is None:
                    break
                yield sites, visits
                left = [site for site in left if site not in block.sites]
        if left:
            backprop = Backprop(job.dense, job.runner, job.store, self.direction)
            yield left, self._backwards(backprop, Block.whole(left), left, note)

    def _forwards(self, backprop: Backprop, blocks: Sequence[Block]) -> bool:
        for block in self._job.ranks.progress(blocks[:-1], "running the blocks"):
            with self._job.runner.holding():
                for batch in self._job.data.fit:
                    backprop.forwards_(block, batch)
        return True

    def _backwards(
        self,
        backprop: Backprop,
        block: Block,
        sites: Collection[Site],
        note: Callable[[Product, Batch], Note],
    ) -> list[_Visit[Note]]:
        job, visits = self._job, []
        batches = job.ranks.progress(job.data.fit, "surveying") if block.is_whole else job.data.fit
        with nullcontext() if block.is_whole else job.runner.holding():
            for batch in batches:
                for product in backprop.backwards_(block, batch, sites):
                    squares = _squared_norms(product)
                    sums = torch.stack([squares.sign().sum(), squares.sum()])
                    if not (block.is_whole or sums.isfinite().all()):
                        raise ValueError("a result that was not stored has reached the gradient")
                    stored = Stored(squares, job.store)
                    visits.append(_Visit(product.site, batch, stored, sums, note(product, batch)))
        return visits

    def direction(self, outputs: Sequence[Rows]) -> list[Tensor]:
        if not any(rows.matrix.requires_grad for rows in outputs):
            raise ValueError(
                "no gradient leads from the output to the layers, so their worth is unknown; pass "
                "outputs=, a function that picks a differentiable tensor from the model's result"
            )
        seed = hash((self._job.seed, outputs[0].batch.number)) >> 1
        generator = torch.Generator("cpu").manual_seed(seed)

        def of_output(head: Head, rows: Rows) -> Tensor:
            scale = math.sqrt(head.weight * len(outputs[0]) / len(rows))

            def of_slice(part: Tensor) -> Tensor:
                noise = torch.randn(part.shape, generator=generator, device="cpu").mul_(scale)
                return head.measure.direction(part, noise.to(part))

            return rows.joined(map(of_slice, rows))

        return list(map(of_output, self._job.task.heads, outputs))

    def usual(self, variances: Tensor) -> Tensor:
        """The variance towards which to shrink a layer's variances of g, which rest on few draws.

        It is their mean. For a few outputs the draws do suffice, and those of a regression may
        differ by orders of magnitude, so each then keeps its own.
        """
        return variances.clone() if len(variances) ** 2 <= self._job.inputs else variances.mean()

    def total(self, site: Site) -> float:
        """Σ‖g‖² over all rows."""
        return float(self._sums[site][1])

    def row_weights(
        self, sites: Sequence[Site], batch: Batch, call: int, rows: Tensor | None
    ) -> Tensor:
        """How much these rows of one call count in a fit of the sites, which share their X."""
        count, total = torch.stack([self._sums[site] for site in sites]).sum(0)
        squares = torch.stack([self._squares[site, batch][call].load() for site in sites]).sum(0)
        squares = squares if rows is None else squares[rows]
        if not total > 0:
            return torch.ones_like(squares)
        squares = squares * (count / len(sites) / total)
        return squares.clamp(min=_LEAST_SHARE).pow_(_POWER).mul_(squares > 0)
