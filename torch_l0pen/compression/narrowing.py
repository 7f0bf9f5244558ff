"""`flops=`, `size=` and `speedup=`: rank whole units, and choose widths by one common price."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

from torch_l0pen.budgets.choices import Choices
from torch_l0pen.budgets.targets import Cost
from torch_l0pen.compression import hidden_sizes
from torch_l0pen.compression.curves import curves
from torch_l0pen.compression.hidden_sizes import ShapeRanking
from torch_l0pen.compression.job import Job, Method, Subject
from torch_l0pen.compression.passes.survey import Survey
from torch_l0pen.compression.projection import Projection
from torch_l0pen.compression.unit_ranking import UnitRanking
from torch_l0pen.export.gains import savings
from torch_l0pen.runtimes.timing import Stopwatch
from torch_l0pen.units.graph import Family, Units, layer_of


class Narrowing(Method):
    """Structured pruning: the method that removes whole units.

    Building it checks that the target is within reach. `chosen` names the weights that may lose
    outputs.

    `hidden` is the hidden size: 0 keeps it, and None leaves it to the search.
    """

    def __init__(
        self,
        subject: Subject,
        target: Cost,
        chosen: Collection[str],
        stopwatch: Stopwatch,
        hidden: int | None = 0,
    ) -> None:
        dense = subject.dense
        units = Units(dense, [subject.example.on_device_of(dense)])
        units.spare_all_but(set(map(dense.get_parameter, chosen)))
        spare_unfittable_(units, subject)
        self.choices = Choices(
            target,
            units,
            approximate=True,
            stream_of=partial(hidden_sizes.stream_for, subject, chosen, hidden),
            start=_share_left(subject, target),
            agreed=subject.ranks.of_first,
            stopwatch=stopwatch,
        )
        units, stream, self.hidden = self.choices.units, self.choices.stream, hidden
        if hidden and stream:
            self.choices.fix_hidden_(hidden)
        self.losing = {name for family in units.families for name, _ in family.readers}
        self.changing = self.losing | set(chosen) | set(dict(stream.places if stream else ()))
        self.budget, self.share = target, min(1.0, target.share)

    def rank(self, job: Job) -> UnitRanking | ShapeRanking:
        survey = Survey(job)
        found = curves(job, survey, self.choices.units, self.changing & job.fittable)
        ranking = UnitRanking(job, self.choices, survey, job.ranks.of_first(found))
        if stream := self.choices.stream:
            return ShapeRanking(ranking, Projection(job, survey, stream), self.hidden)
        return ranking

    def to_exclude(self, name: str) -> list[str]:
        read = (f for f in self.choices.units.families if name in dict(f.readers))
        return [name, *(producer for family in read for producer, _ in family.producers)]


def spare_unfittable_(units: Units, subject: Subject) -> None:
    """Exempt from pruning each family that is read by a layer which cannot be refitted."""
    seen = {(site.name, 1 - site.outputs) for site in subject.timeline.layers}

    def unseen_reader(family: Family) -> str | None:
        names = [place[0] for place in family.readers if place not in seen]
        return f"{layer_of(names[0])} reads them, and cannot be refitted" if names else None

    units.spare(unseen_reader)


def _share_left(subject: Subject, target: Cost) -> float:
    """The share of the user's model's cost that is left once its vocabulary is trimmed."""
    if subject.trimming is None or target.is_timed:
        return 1.0
    call = subject.example.on_device_of(subject.dense)
    return float(savings(subject.model, subject.dense, call)[target.measure])
