"""For each family, the order in which its units go, and the model's error at each width."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.compression.algebra import elimination
from torch_l0pen.compression.algebra.moments import Moments
from torch_l0pen.compression.algebra.reconstruction import cholesky, unit_diagonal
from torch_l0pen.compression.calibration import patch_share
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job
from torch_l0pen.compression.passes.products import Product, Site
from torch_l0pen.compression.passes.survey import Survey
from torch_l0pen.units.graph import Family, Units
from torch_l0pen.utils.store import Store, Stored
from torch_l0pen.utils.tensors import add_at_, on_host

#: The covariance of the survey's gradient g rests on few draws, so this share of its mean variance
#: is added to its diagonal.
_EVEN_SHARE = 0.05


class Curve(NamedTuple):
    """The ranking of one family's units, and the predicted error at each width."""

    #: The family's units, the most valuable first.
    ranking: np.ndarray
    #: The error when 0, 1, … of them stay.
    errors: np.ndarray
    #: The mean output of the layer that reads the family, or of the first if there are several.
    mean_output: Tensor


class _Seen:
    """The X and g of one call of a layer, stored in 16 bits, which suffice for a ranking."""

    def __init__(self, product: Product, batch: Batch, store: Store) -> None:
        self.batch, self._product = batch, replace(product, x=product.scale, y=None, skip=None)
        self._x, self._g = (Stored(t.to(torch.bfloat16), store) for t in (product.x, product.y))

    def load(self) -> Product:
        return replace(self._product, x=self._x.load(), y=self._g.load())


def curves(job: Job, survey: Survey, units: Units, surveyed: Collection[str]) -> list[Curve]:
    """Run the survey, and return the curve of each family.

    A family is ranked as soon as the survey has passed all its readers, which frees their X.
    """
    readers = {
        family: [s for s in job.timeline.layers if (s.name, 1 - s.outputs) in family.readers]
        for family in units.families
    }
    waiting = Counter(site for sites in readers.values() for site in sites)
    seen: dict[Site, Any] = {}
    found: dict[Family, Curve] = {}

    def keep(product: Product, batch: Batch) -> _Seen | None:
        return _Seen(product, batch, job.store) if product.site in waiting else None

    for notes in survey.run_({*surveyed, *(site.name for site in waiting)}, keep):
        seen |= {site: notes.pop(site) for site in waiting if site in notes}
        for family, sites in readers.items():
            if family not in found and seen.keys() >= set(sites):
                found[family] = _curve(
                    family, [_Reading(job, survey, s, seen[s], units, family) for s in sites]
                )
                waiting -= Counter(sites)
                seen = {site: calls for site, calls in seen.items() if site in waiting}
    return [found.get(family) or _curve(family, []) for family in units.families]


def _curve(family: Family, readings: Sequence[_Reading]) -> Curve:
    if not readings:
        return Curve(family.units, np.zeros(len(family.units) + 1), on_host([]))
    order = elimination.removal_order([reading.reader() for reading in readings])
    errors = sum(reading.errors(order).cpu().double().numpy() for reading in readings)
    ranking = family.units[order.cpu().numpy()][::-1]
    return Curve(ranking, np.append(0, errors)[::-1], readings[0].mean_output)


class _Reading:
    """One layer that reads a family. Its inputs are scaled to a unit variance."""

    def __init__(
        self,
        job: Job,
        survey: Survey,
        site: Site,
        seen: Sequence[_Seen],
        units: Units,
        family: Family,
    ) -> None:
        layer = job.timeline.layers[site]
        product, self._seen, self._job = layer.product, seen, job
        self._share = patch_share(layer, job.inputs)
        name, dimension = site.name, 1 - site.outputs
        read = units.of(units.record.leaves[name][dimension])
        read = read.repeat(product.columns // len(read))
        inside = np.flatnonzero(np.isin(read, family.units))
        columns = inside[read[inside].argsort(kind="stable")].reshape(len(family.units), -1)
        #: For each unit, its columns.
        self._columns = torch.from_numpy(columns).to(product.device)

        # The covariance of g is needed only as the weights see it, and gW may be the narrower.
        matrix, is_wide = product.matrix(), len(product.weight) > product.columns
        inputs = Moments(product.columns, 0, product.scale)
        slopes = Moments(min(matrix.shape), 0, product.scale)
        calls = Counter[Batch]()
        for each in seen:
            call, batch = each.load(), each.batch
            rows = call.chosen_rows(batch, self._share)
            inputs.add_(
                call.inputs(rows), None, survey.row_weights([site], batch, calls[batch], rows)
            )
            calls[batch] += 1
            g = call.as_rows(call.y, rows)
            slopes.add_(g @ matrix if is_wide else g)
        inputs.close_(job.ranks), slopes.close_(job.ranks)
        self._mean = inputs.x_mean
        if not product.has_offset:
            inputs.gram.addr_(self._mean, self._mean)
            self._mean.zero_()
        inputs.gram, self._scales, _ = unit_diagonal(inputs.gram, inputs.rows)
        self._inverse = torch.cholesky_inverse(cholesky(inputs.gram))
        self._weights = matrix * self._scales
        bias = 0 if product.bias is None else product.bias.to(matrix)
        self.mean_output = (matrix @ self._mean + bias).cpu()

        covariance = slopes.gram * slopes.rows
        if is_wide:
            variance = self._share * survey.total(site) / len(matrix)
            covariance.addmm_(matrix.T, matrix, alpha=_EVEN_SHARE * variance)
            self._weighed = cholesky(covariance * self._scales * self._scales[:, None]).T
        else:
            covariance.diagonal().add_(_EVEN_SHARE * survey.usual(covariance.diagonal()))
            self._weighed = cholesky(covariance).T @ self._weights

    def reader(self) -> elimination.Reader:
        whole = elimination.Reader(self._inverse, self._weighed, 1)
        return whole.only(self._columns.flatten())._replace(size=self._columns.shape[1])

    def errors(self, order: Tensor) -> Tensor:
        """The predicted error after each removal in `order`: Σ over inputs of (Σ over rows of
        g·Δy)².

        Summing before squaring counts an error in full that all of an input's tokens share.
        """
        lost, size = self._columns[order].flatten(), self._columns.shape[1]
        inputs, outputs = elimination.changes(self._inverse, self._weights, lost)
        inputs = inputs.div_(self._scales).T
        total = inputs.new_zeros(len(order))
        for seen in (seen for seen in self._seen if seen.batch in self._job.data.sampled):
            call, batch = seen.load(), seen.batch
            rows = call.chosen_rows(batch, self._share)
            x, g, owners = call.inputs(rows), call.as_rows(call.y, rows), call.owners(batch, rows)
            terms = ((x - self._mean) @ inputs).mul_(g @ outputs).view(len(x), len(order), size)
            by_input = add_at_(total.new_zeros(batch.size, len(order)), owners, terms.sum(2))
            total += by_input.cumsum(1).square().sum(0)
        return self._job.ranks.sum_(total) / self._share
