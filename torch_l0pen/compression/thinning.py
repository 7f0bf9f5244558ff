"""`sparsity=` and `nm=`: how many weights each layer keeps, and the fit of each."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.budgets.counts import Budget
from torch_l0pen.compression.algebra.reconstruction import (
    SPARSE_DAMPING,
    LayerProblem,
    Patterned,
    Scattered,
    Support,
)
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.job import Job, Method, Plan, RowWeights, Subject
from torch_l0pen.compression.passes.products import Product, Site
from torch_l0pen.compression.passes.survey import Survey
from torch_l0pen.compression.passes.timeline import Layer
from torch_l0pen.model.copying import copy_with
from torch_l0pen.model.designation import Designation
from torch_l0pen.model.roles import roles
from torch_l0pen.model.structures import NM
from torch_l0pen.options import Options
from torch_l0pen.utils.text import first_few, warn

#: A layer's scores are summarised by this many of their quantiles.
_QUANTILES = 1024
#: Weights that cannot be refitted stay dense if they are less than this share of those that stay.
_FEW_UNFITTED = 0.1
#: A row's mean squared g is blended with this share of its layer's, as it rests on few draws.
_EVEN_SHARE = 0.3


class Thinning(Method):
    """Unstructured and N:M pruning: the method that sets single weights to zero."""

    def __init__(self, budgets: Sequence[Budget], designations: dict[str, Designation]) -> None:
        """`designations` has the budgets' members, by their names in the model."""
        self.budget, self._designations = budgets, designations
        self.losing = self.changing = set(designations)
        self.sparse = list(designations)

    @classmethod
    def of(cls, dense: nn.Module, options: Options, chosen: Collection[str]) -> Thinning:
        """The method for the weights `chosen`.

        It raises ValueError if the target is out of reach.
        """
        structure, role_of = NM(*options.nm) if options.nm else None, roles(dense, with_rows=False)
        designations = [
            Designation(
                parameter=p,
                role=role_of[p],
                structure=structure,
                companions=[],
                bounds=(None, None),
                param_group=0,
                sparsity=None,
                nonzeros=None,
            )
            for name, p in dense.named_parameters()
            if name in chosen
        ]
        fitting = [d for d in designations if not d.pattern or d.pattern.fits(_sides(d))]
        if misfits := [d.name for d in designations if d not in fitting]:
            message = f"{structure} does not divide the inputs of {first_few(misfits)}"
            if not fitting:
                raise ValueError(message)
            warn(f"{message}, so these stay dense")
        names: dict[Tensor, str] = {p: name for name, p in dense.named_parameters()}
        return cls(options.target.budgets(fitting), {names[d.parameter]: d for d in fitting})

    def needs_survey(self, subject: Subject) -> bool:
        """Whether the gradients g are needed.

        N:M divides no budget, so g would only weigh the rows. That gains nothing where each token
        has an output of its own, as in a language model: on SmolLM2, equal rows gave a validation
        perplexity of 56.3 against 57.0.
        """
        rows = max((layer.rows for layer in subject.timeline.named(self.losing)), default=0)
        is_patterned = all(designation.pattern for designation in self._designations.values())
        return not (is_patterned and 1 < rows <= subject.output_rows)

    def rank(self, job: Job) -> WeightRanking:
        if not self.needs_survey(job):
            return WeightRanking(job, self._designations, {}, {}, None)
        survey, fitted = Survey(job), self.losing & job.fittable
        scores = {name: np.full(_QUANTILES, np.inf) for name in self.losing}
        factors = _sensitivities(job, survey, fitted)
        for name in fitted:
            scores[name] = _quantiles(job, {s: f for s, f in factors.items() if s.name == name})
        rows = {site: row_factors for site, (row_factors, _) in factors.items()}
        return WeightRanking(job, self._designations, scores, rows, survey.row_weights)


@dataclass
class WeightRanking:
    job: Job
    designations: Mapping[str, Designation]
    #: For each weight, the quantiles of its entries' scores, falling. They are infinite for a
    #: weight that cannot be refitted.
    scores: Mapping[str, np.ndarray]
    #: For each site, the norm of g in each row of W, as a column.
    rows: Mapping[Site, Tensor]
    row_weights: RowWeights | None

    def plan(self, budget: Sequence[Budget]) -> Plan:
        """The plan for these budgets, which must cover the same weights as the method's own."""
        counts = self.job.ranks.of_first({n: c for b in budget for n, c in self._counts(b).items()})
        return Plan(
            kept=list(counts.values()),
            cost=sum(counts.values()) / sum(each.count for each in budget),
            error=None if any(each.patterned for each in budget) else self._error(counts),
            start=partial(self._start, counts),
            refitted=counts.keys() & self.job.fittable,
            solve=partial(self._solve, counts),
            damping=SPARSE_DAMPING,
            row_weights=self.row_weights,
        )

    def _error(self, counts: Mapping[str, int]) -> float:
        """The sum of the squared scores of the entries that go."""
        total = 0.0
        for name in sorted(counts.keys() & self.job.fittable):
            size = self.designations[name].count
            lost = self.scores[name][_QUANTILES * counts[name] // size :]
            total += float(np.square(lost).sum()) * size / _QUANTILES
        return total

    def _counts(self, budget: Budget) -> dict[str, int]:
        """The nonzeros of each weight in the budget.

        Weights that can be refitted compete by score. The others stay dense if they are few, and
        otherwise keep about the budget's overall share.
        """
        name_of = {designation: name for name, designation in self.designations.items()}
        names = [name_of[member] for member in budget.members]
        sizes = np.array([member.count for member in budget.members])
        even = sizes * budget.keep // budget.count
        if budget.patterned or not names[1:]:
            return dict(zip(names, even.tolist(), strict=True))
        least, most = np.array(budget.floors), sizes.copy()
        if np.maximum(least, 1).sum() <= budget.keep:  # No layer is emptied without need.
            least = np.maximum(least, 1)
        others = np.array([name not in self.job.fittable for name in names])
        few = sizes[others].sum() < _FEW_UNFITTED * (budget.keep - least.sum())
        most[others] = sizes[others] if few else np.maximum(even + 1, least)[others]
        scores = np.stack([self.scores[name] for name in names])
        found = divided(budget.keep, scores, sizes, least, np.minimum(most, sizes))
        return dict(zip(names, found.tolist(), strict=True))

    def _start(self, counts: Mapping[str, int]) -> tuple[nn.Module, dict[str, Tensor]]:
        """A copy in which the weights that cannot be refitted have lost their smallest entries."""
        sparse = copy_with(self.job.dense, {})
        for name in counts.keys() - self.job.fittable:
            weight = sparse.get_parameter(name).detach()
            weight = weight.movedim(self.designations[name].axes, (0, 1))
            support = self._support(name, weight, counts[name], None)
            weight.masked_fill_(~support.best(weight.flatten(1).contiguous()).view(weight.shape), 0)
        return sparse, {}

    def _solve(self, counts: Mapping[str, int], layer: Layer, problem: LayerProblem) -> Tensor:
        site, weight = layer.site, layer.product.weight
        count = (counts[site.name] + site.part) // site.parts
        if count == weight.numel():
            return problem.dense()
        return problem.sparse(self._support(site.name, weight, count, self.rows.get(site)))

    def _support(self, name: str, weight: Tensor, count: int, rows: Tensor | None) -> Support:
        pattern = self.designations[name].pattern
        return Patterned(pattern, weight[0, 0].numel()) if pattern else Scattered(count, rows)


def divided(
    keep: int, scores: np.ndarray, sizes: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Divide exactly `keep` nonzeros among the layers, the best scores first.

    Each row of `scores` has one layer's quantiles, falling. A layer gets from `least` to `most`.
    """
    edges = np.arange(scores.shape[1] + 1) * sizes[:, None] // scores.shape[1]
    lengths = np.diff(edges.clip(least[:, None], most[:, None])).flatten()
    order = np.argsort(-scores.flatten(), kind="stable")
    before = lengths[order].cumsum() - lengths[order]
    lengths[order] = np.clip(keep - least.sum() - before, 0, lengths[order])
    return least + lengths.reshape(scores.shape).sum(1)


def _sides(designation: Designation) -> list[int]:
    return [designation.parameter.shape[axis] for axis in designation.axes]


def _quantiles(job: Job, factors: Mapping[Site, tuple[Tensor, Tensor]]) -> np.ndarray:
    """The falling quantiles of |w|·(row factor)·(column factor), over the sites of one weight."""
    parts = [
        job.timeline.layers[site].product.matrix().abs_().mul_(rows).mul_(columns).flatten().cpu()
        for site, (rows, columns) in factors.items()
    ]
    scores = np.sort(torch.cat(parts).numpy())[::-1]
    return scores[(2 * np.arange(_QUANTILES) + 1) * len(scores) // (2 * _QUANTILES)]


def _sensitivities(job: Job, survey: Survey, names: set[str]) -> dict[Site, tuple[Tensor, Tensor]]:
    """For each site, the norm of g in each row of W, and the spread of x in each column. The
    square of their product with a weight estimates the error that dropping it would add."""

    def sums(product: Product, batch: Batch) -> tuple[Tensor, Tensor]:
        rows = product.chosen_rows(batch)
        x, g = product.inputs(rows), product.as_rows(product.y, rows)
        return torch.linalg.vector_norm(g, dim=0).square(), torch.stack(
            [(x**power).sum(0) for power in range(3)]
        )

    factors = {}
    for notes in survey.run_(names, sums):
        for site, calls in notes.items():
            product = job.timeline.layers[site].product
            rows, powers = (
                torch.zeros_like(product.scale),
                product.scale.new_zeros(3, product.columns),
            )
            for slopes, more in calls:
                rows, powers = rows + slopes, powers + more
            rows, (count, total, square) = job.ranks.sum_(rows), job.ranks.sum_(powers)
            count = count.clamp(min=1)
            variance = square / count - (total / count).square() * product.has_offset
            rows = (rows + _EVEN_SHARE * survey.usual(rows) + 1e-30).sqrt()
            factors[site] = rows[:, None], variance.clamp(min=0).sqrt()
    return factors
