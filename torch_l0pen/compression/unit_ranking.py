"""From the ranking of each family's units to a plan for one budget."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from torch_l0pen.budgets.choices import Choices
from torch_l0pen.budgets.latency import Latency
from torch_l0pen.budgets.targets import Cost
from torch_l0pen.budgets.widths import Limits
from torch_l0pen.compression.algebra.pricing import best_shape, total_error
from torch_l0pen.compression.algebra.reconstruction import DENSE_DAMPING
from torch_l0pen.compression.curves import Curve
from torch_l0pen.compression.job import Job, Plan
from torch_l0pen.compression.layer_removal import remove_branches_
from torch_l0pen.compression.passes.survey import Survey
from torch_l0pen.compression.projection import Projection
from torch_l0pen.export.shrinking import tell_of_unused_readers
from torch_l0pen.units.costs import Costs
from torch_l0pen.units.graph import Units
from torch_l0pen.utils.tensors import on_host


@dataclass
class UnitRanking:
    job: Job
    choices: Choices
    survey: Survey
    #: The error curve of each family.
    curves: Sequence[Curve]

    def plan(self, budget: Cost) -> Plan:
        """The plan for a budget, which may differ from the method's own only in its share."""
        self.choices.check_reach(budget)
        widths_for = partial(self.widths, self.choices.limits, budget.share)
        return self.plan_of(*self.choices.corrected(widths_for, budget.share))

    def within(self, share: float) -> Plan:
        """The plan for a share of the cost that need not be met exactly, so nothing is timed."""
        costs = self.choices.costs
        return self.plan_of(costs, self.widths(self.choices.limits, share, costs))

    def widths(self, limits: Sequence[Limits], share: float, costs: Costs | Latency) -> list[int]:
        errors = [c.errors[: f.units + 1] for c, f in zip(self.curves, limits, strict=True)]
        widths = best_shape(errors, limits, self.choices.layers, share, costs.share)
        return self.job.ranks.of_first(widths)

    def plan_of(
        self, costs: Costs | Latency, widths: Sequence[int], projection: Projection | None = None
    ) -> Plan:
        """The plan for these widths. `projection` is needed if they have a smaller hidden size."""
        job, choices, errors = self.job, self.choices, [curve.errors for curve in self.curves]
        is_whole = list(widths) == [family.units for family in choices.limits]
        return Plan(
            kept=widths,
            cost=float(costs.share(on_host(widths, torch.float64)[:, None])),
            error=total_error(errors, widths),
            start=partial(self._cut, widths, projection),
            # Every layer is refitted, not only those that lost inputs: on MiniLM at a sixth of the
            # FLOPs, that gained 0.01 in cosine.
            refitted=() if is_whole else job.method.changing & job.fittable,
            solve=lambda layer, problem: problem.dense(),
            damping=DENSE_DAMPING,
            row_weights=self.survey.row_weights,
        )

    def _cut(
        self, widths: Sequence[int], projection: Projection | None
    ) -> tuple[nn.Module, dict[str, Tensor]]:
        job, choices, units = self.job, self.choices, self.choices.units
        rankings = [curve.ranking for curve in self.curves]
        gone, means = choices.gone(rankings, widths), [curve.mean_output for curve in self.curves]
        kept = kept_outputs(job, units, gone)
        if projection and (hidden := choices.hidden_of(widths)):
            basis = projection.basis(hidden)
            small = choices.cut(rankings, widths, projection.weights(basis))
            projection.fit_norms_(small, basis)
            kept |= dict.fromkeys(projection.writers, basis)
            means = [basis @ m.float() if len(m) == basis.shape[1] else m for m in means]
        else:
            small = choices.cut(rankings, widths)
        tell_of_unused_readers(units, job.dense, small)
        remove_branches_(job, choices, small, means, widths)
        return small, kept


def kept_outputs(job: Job, units: Units, gone: np.ndarray) -> dict[str, Tensor]:
    """For each weight that makes units, a mask of the outputs that stay when those are `gone`."""
    return {
        site.name: torch.from_numpy(units.kept(gone, axis))
        for site in job.timeline.layers
        if (axis := units.record.leaves[site.name][site.outputs]) is not None
    }
