"""`calibration=` under `flops=`, `size=` or `speedup=`: rank and fit the units of a training run.

The run has fixed its units, their limits and their costs, and its checkpoints keep them. Only the
ranking and the fit come from `compress`. The result has the dense model's shapes, since the
optimizer goes on training those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.budgets.latency import costs_from_lists
from torch_l0pen.budgets.targets import Cost
from torch_l0pen.budgets.widths import SLACK, Limits
from torch_l0pen.compression.algebra.pricing import best_widths, total_error
from torch_l0pen.compression.algebra.reconstruction import DENSE_DAMPING, LayerProblem
from torch_l0pen.compression.calibration import fit
from torch_l0pen.compression.curves import Curve, curves
from torch_l0pen.compression.job import Job, Method, Plan, Subject
from torch_l0pen.compression.narrowing import spare_unfittable_
from torch_l0pen.compression.passes.survey import Survey
from torch_l0pen.compression.passes.timeline import Layer
from torch_l0pen.compression.unit_ranking import kept_outputs
from torch_l0pen.model.designation import Designation
from torch_l0pen.training.groups.ties import UnitTies
from torch_l0pen.units.cutting import cut
from torch_l0pen.units.graph import STAYS, Family, Units, layer_of
from torch_l0pen.units.tracing import named_tensors
from torch_l0pen.utils.tensors import on_host
from torch_l0pen.utils.text import first_few


class TiedNarrowing(Method):
    """Structured pruning with a training run's own units, limits and costs.

    Building it checks that the run's target is within the fit's reach. `designations` has the run's
    weights by their names in the model, in the order of the ties.

    `designations` has the run's weights by their names in the model, in the order of the ties.
    """

    def __init__(
        self,
        subject: Subject,
        target: Cost,
        designations: Mapping[str, Designation],
        ties: UnitTies,
    ) -> None:
        self.units = units = Units(subject.dense, [subject.example.on_device_of(subject.dense)])
        spare_unfittable_(units, subject)
        self.costs, limits = costs_from_lists(ties.costs), [Limits(*f) for f in ties.families]
        read = _families_read(designations, ties)
        number_of = _numbers_in_run(units, designations, read)
        units.spare(lambda family: None if family in number_of else "the run does not cut them")
        #: For each family of the units, its number in the run.
        self.numbers = [number_of[family] for family in units.families]
        unfitted = {name: set(found) - {STAYS, *self.numbers} for name, found in read.items()}
        whole = {limits[number].chain for numbers in unfitted.values() for number in numbers}
        self.limits = [f._replace(least=f.units) if f.chain in whole else f for f in limits]
        if whole and self.cost_of([family.least for family in self.limits]) > target.share * SLACK:
            layers = first_few([layer_of(name) for name, numbers in unfitted.items() if numbers])
            raise ValueError(
                f"{target.asked} is out of reach with calibration=, which cannot refit {layers} "
                "to fewer inputs; leave out calibration="
            )
        self.losing = {name for family in units.families for name, _ in family.readers}
        self.changing, self.budget, self.share = set(designations), target, min(1.0, target.share)

    def cost_of(self, widths: Sequence[int]) -> float:
        return float(self.costs.share(on_host(widths, torch.float64)[:, None]))

    def rank(self, job: Job) -> TiedRanking:
        survey = Survey(job)
        found = curves(job, survey, self.units, self.changing & job.fittable)
        return TiedRanking(job, self, survey, job.ranks.of_first(found))


def _families_read(designations: Mapping[str, Designation], ties: UnitTies) -> dict[str, list[int]]:
    """For each weight, the number that the family of each of its columns has in the run."""
    counts = [Limits(*family).units for family in ties.families]
    family_of = np.append(np.repeat(np.arange(len(counts)), counts), STAYS)
    ends = np.cumsum([designation.count for designation in designations.values()])
    parts = np.split(family_of[ties.units], ends[:-1])
    return {name: part.tolist() for name, part in zip(designations, parts, strict=True)}


def _numbers_in_run(
    units: Units, designations: Mapping[str, Designation], read: Mapping[str, list[int]]
) -> dict[Family, int]:
    """For each family that the run has too, its number in the run.

    The family must lie in the same columns in both, which it may not if the run was traced on
    another path through the model.
    """
    theirs = np.concatenate(list(read.values()))
    ours = np.concatenate(
        [
            units.of(units.record.leaves[name][designation.axes[1]], designation.count)
            for name, designation in designations.items()
        ]
    )
    found = {}
    for family in units.families:
        columns = np.isin(ours, family.units)
        number = int(theirs[columns].max(initial=STAYS))
        if number != STAYS and np.array_equal(columns, theirs == number):
            found[family] = number
    return found


@dataclass
class TiedRanking:
    job: Job
    method: TiedNarrowing
    survey: Survey
    #: The error curve of each family of the method's units.
    curves: Sequence[Curve]

    def plan(self, budget: Cost) -> Plan:
        method = self.method
        errors = [np.zeros(family.units + 1) for family in method.limits]
        for number, curve in zip(method.numbers, self.curves, strict=True):
            errors[number] = curve.errors
        # Time need not be used up: a trade may bring back a branch that is worth nothing.
        tried = [
            best_widths(errors, method.limits, method.costs.share, budget.share, trade=trade)
            for trade in ((True, False) if budget.is_timed else (True,))
        ]
        widths = self.job.ranks.of_first(min(tried, key=partial(total_error, errors)))
        pairs = zip(method.units.families, method.numbers, strict=True)
        emptied = {name for f, number in pairs if not widths[number] for name, _ in f.readers}

        def solve(layer: Layer, problem: LayerProblem) -> Tensor:
            """The last layer of a branch that goes keeps only its bias."""
            return torch.zeros_like(problem.old) if layer.site.name in emptied else problem.dense()

        gone, units = self.gone(widths), method.units
        return Plan(
            kept=widths,
            cost=method.cost_of(widths),
            error=total_error(errors, widths),
            start=lambda: (cut(units, gone, {}), kept_outputs(self.job, units, gone)),
            refitted=method.changing & self.job.fittable if len(gone) else (),
            solve=solve,
            damping=DENSE_DAMPING,
            row_weights=self.survey.row_weights,
        )

    def gone(self, widths: Sequence[int]) -> np.ndarray:
        """The units that are cut for the fit. One of each family stays, even if its branch goes."""
        pairs = zip(self.curves, self.method.numbers, strict=True)
        lost = (curve.ranking[max(widths[number], 1) :] for curve, number in pairs)
        return np.concatenate([np.zeros(0, int), *lost])


def fitted_units(job: Job, method: TiedNarrowing) -> dict[str, Tensor]:
    """The fit's tensors by name, in the dense model's shapes.

    The columns that read a lost unit are zero, since the fit has moved its work to the units that
    stay. The unit's own weights are as they were, so that it can learn if the run takes it back.
    """
    ranking, units = method.rank(job), method.units
    plan = ranking.plan(method.budget)
    small, gone = named_tensors(fit(job, plan)), ranking.gone(plan.kept)
    readers = {place for family in units.families for place in family.readers}
    found = {}
    for name, dense in named_tensors(job.dense).items():
        values = small[name]
        if values.shape != dense.shape:
            whole, indices = dense.clone(), []
            for dimension, axis in enumerate(units.record.leaves[name]):
                lost = np.isin(units.of(axis, dense.shape[dimension]), gone)
                indices.append(torch.from_numpy(np.flatnonzero(~lost)).to(dense.device))
                if (name, dimension) in readers:
                    whole.movedim(dimension, 0)[torch.from_numpy(lost).to(dense.device)] = 0
            values = whole.index_put_(torch.meshgrid(indices, indexing="ij"), values)
        found[name] = values
    return found
