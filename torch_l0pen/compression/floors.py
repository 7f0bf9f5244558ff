"""`agreement=` and `score=`: the smallest or the fastest model that keeps a floor on quality."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import nn

from torch_l0pen.compression.candidates import Candidate, Workshop
from torch_l0pen.compression.job import FLOOR_SHARE, Job
from torch_l0pen.compression.ladder import STEP, Ladder
from torch_l0pen.compression.measures.intervals import RISK, Estimate
from torch_l0pen.compression.narrowing import Narrowing
from torch_l0pen.compression.origin import Running
from torch_l0pen.model.calls import evaluating
from torch_l0pen.runtimes.running import Exported
from torch_l0pen.runtimes.stand_in import stand_in
from torch_l0pen.utils.checks import check_nonnegative, check_positive
from torch_l0pen.utils.text import figure, warn

#: The most sizes that are tried before the test of `agreement=` starts, and in all under `score=`.
_APPROACHES, _SCORED = 4, 8


class Floor(ABC):
    """The least quality that a candidate must keep."""

    #: The argument as the user wrote it, such as "agreement=0.98".
    asked: str
    #: The notes on this floor for the report.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def begin_(self, shop: Workshop) -> None:
        """Prepare before the long work, and raise ValueError if the floor cannot be tested."""

    @abstractmethod
    def judge_(self, shop: Workshop, candidate: Candidate, running: Running) -> None:
        """Measure what else the floor needs to know of a new candidate."""

    @abstractmethod
    def loss(self, candidate: Candidate) -> float:
        """The candidate's loss of quality over the loss that is allowed, so at most 1 is enough.

        It does not use the outputs on the report's held-out inputs.
        """

    @abstractmethod
    def passes(self, candidate: Candidate) -> bool: ...

    @abstractmethod
    def passing(self, ladder: Ladder, passes: Callable[[int], bool]) -> list[int]:
        """Search the ladder, and return the rungs that meet the floor, the smallest model last."""

    @abstractmethod
    def verdict(self, candidate: Candidate) -> str:
        """A clause for the report that states the candidate's quality."""

    def advice(self, job: Job, candidate: Candidate) -> str:
        """Sentences of advice on a candidate that has missed the floor, or ""."""
        return ""

    def tell_(self, message: str) -> None:
        warn(message)
        self.notes += (message,)


class AgreementFloor(Floor):
    """`agreement=`: the one-sided 95% confidence bound of the agreement must reach `least`."""

    def __init__(self, least: float) -> None:
        check_positive(agreement=least)
        if least >= 1:
            raise ValueError(f"agreement must lie below 1, such as 0.98; got {least!r}")
        self.least, self.asked = least, f"agreement={least:g}"

    def begin_(self, shop: Workshop) -> None:
        """Refuse held-out inputs so few that even the dense model would fail the test."""
        job = shop.job
        name, perfect, _ = job.dense_figures
        if not perfect.bound(RISK) >= self.least:
            raise ValueError(
                f"too few inputs are held out to show {self.asked} ({name}), even for a model "
                f"that makes no mistake.{self._inputs_for(job, perfect)}"
            )
        if perfect.note:
            warn(perfect.note)
        if perfect.constant >= self.least:
            warn(
                f"{self.asked} asks for nothing: a constant answer scores "
                f"{figure(perfect.constant)} ({name}). Raise it, or choose another measure="
            )

    def judge_(self, shop: Workshop, candidate: Candidate, running: Running) -> None:
        candidate.choosing = shop.figures(running.rows_of, shop.job.choosing)

    def loss(self, candidate: Candidate) -> float:
        """The relative loss, by the bound that validation predicts for the report's inputs."""
        seen = (candidate.choosing or candidate.report).agreement
        growth = max(1, candidate.report.agreement.units) / max(1, seen.units)
        return (1 - seen.bound(RISK, growth)) / (1 - self.least)

    def passes(self, candidate: Candidate) -> bool:
        return candidate.report.agreement.bound(RISK) >= self.least

    def passing(self, ladder: Ladder, passes: Callable[[int], bool]) -> list[int]:
        return ladder.tested(ladder.near_the_limit(_APPROACHES), passes)

    def verdict(self, candidate: Candidate) -> str:
        bound = candidate.report.agreement.bound(RISK)
        return f"the agreement is at least {figure(bound, down=True)}, with 95% confidence"

    def advice(self, job: Job, candidate: Candidate) -> str:
        found = candidate.report.agreement
        return f" Its measured agreement is {figure(found.value)}.{self._inputs_for(job, found)}"

    def _inputs_for(self, job: Job, found: Estimate) -> str:
        held = job.ranks.count(job.data.report)
        growth = found.growth_to(lambda growth: found.bound(RISK, growth) >= self.least)
        if growth is None:
            return ""
        needed = math.ceil(held * growth - 1e-9)
        more = f", and set samples={needed}" if needed > job.data.most_held_out else ""
        return (
            f" That takes {needed:,} held-out inputs, and there are {held:,}: give "
            f"{math.ceil(needed / FLOOR_SHARE):,} different inputs or more{more}."
        )


class ScoreFloor(Floor):
    """`score=`: the user's own metric may fall at most `max_drop` below the dense model's."""

    notes = ("the score chose this size and has no bound, so check it on data of its own",)
    #: The dense model's score.
    dense = math.nan

    def __init__(self, score: Callable[[Any], float] | None, max_drop: float | None) -> None:
        if score is None or max_drop is None:
            raise ValueError("score= and max_drop= go together: give both")
        if not callable(score):
            raise TypeError(f"score must be a function from a model to a number, got {score!r}")
        check_nonnegative(max_drop=max_drop)
        self._score, self._drop, self.asked = score, max_drop, f"max_drop={max_drop:g}"
        self._has_grad = torch.is_grad_enabled()

    def _of(self, job: Job, model: nn.Module) -> float:
        """The user's score of a model, under the caller's grad mode and with a fixed seed."""
        with evaluating(model), torch.set_grad_enabled(self._has_grad), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(job.seed)
            found = self._score(model)
        try:
            return job.ranks.of_first(float(found.item() if hasattr(found, "item") else found))
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"score must return one number, got {found!r:.80}") from None

    def begin_(self, shop: Workshop) -> None:
        self.dense = self._of(shop.job, shop.job.model)
        if not math.isfinite(self.dense):
            raise ValueError(f"score gives {self.dense} for the dense model")

    def judge_(self, shop: Workshop, candidate: Candidate, running: Running) -> None:
        model, origin, exported = candidate.model, shop.origin, running.exported
        assert model is not None
        if exported and origin.pick:  # The user's code may read any of the outputs.
            exported = Exported(model, origin.calls, None, shop.judged_in)
        scored = stand_in(model, origin.example, exported) if exported else model
        candidate.score = self._of(shop.job, scored)

    def loss(self, candidate: Candidate) -> float:
        drop = self.dense - (math.nan if candidate.score is None else candidate.score)
        # The tiny term lets a drop of exactly max_drop pass despite rounding.
        return drop / (self._drop + 1e-12 * max(1, abs(self.dense)))

    def passes(self, candidate: Candidate) -> bool:
        return self.loss(candidate) <= 1

    def passing(self, ladder: Ladder, passes: Callable[[int], bool]) -> list[int]:
        if (rung := ladder.smallest_within(_SCORED)) == ladder.last:
            self.tell_(
                f"even the narrowest model meets {self.asked}. Check that a higher score is "
                "better, and that max_drop is in the score's unit"
            )
        return [rung] if rung else []

    def verdict(self, candidate: Candidate) -> str:
        return f"the score is {candidate.score:.4g}, and the dense model's {self.dense:.4g}"


def search(floor: Floor, shop: Workshop, *, by_time: bool) -> tuple[Candidate, list[Candidate]]:
    """The model to return, and all that were tried.

    The first is the smallest that meets the floor, or with `by_time` the fastest. If no smaller
    model passes, it is a copy of the dense one.
    """
    job, method = shop.job, shop.job.method
    assert isinstance(method, Narrowing)

    def judged(plan: Any) -> Candidate:
        candidate, running = shop.make(plan)
        floor.judge_(shop, candidate, running)
        if plan and not floor.passes(candidate):
            candidate.model = None
        return candidate

    floor.begin_(shop)
    whole = cache(partial(judged, None))
    if (shop.judged_in != "torch" or job.trimming) and not floor.passes(whole()):
        where, remedy = f"in {shop.judged_in}", "another runtime="
        if job.trimming:
            where, remedy = f"{where} with this vocabulary", "a larger vocabulary="
        raise ValueError(
            f"even the dense model misses {floor.asked} {where}: "
            f"{floor.verdict(whole())}. Choose {remedy}, or ask for less"
        )
    ranking, least = method.rank(job), method.choices.least
    plan_of = cache(lambda rung: ranking.within(max(STEP**-rung, least)))
    made: dict[tuple[int, ...], Candidate] = {}

    def candidate_of(rung: int) -> Candidate:
        """The rung's candidate. Rungs with equal widths, as in a small model, share one."""
        if (widths := tuple(plan_of(rung).kept)) not in made:
            made[widths] = judged(plan_of(rung))
            _tell(job, floor, made[widths])
        return made[widths]

    ladder = Ladder(
        last=max(1, math.ceil(-math.log(max(least, 1e-6), STEP))),
        error=lambda rung: plan_of(rung).error or 0.0,
        loss=lambda rung: floor.loss(candidate_of(rung)),
    )
    rungs = floor.passing(ladder, lambda rung: floor.passes(candidate_of(rung)))
    tried = list(made.values())
    if passed := list(map(candidate_of, rungs)):
        return max(passed, key=lambda c: c.timing.speedup) if by_time else passed[-1], tried
    largest = max(tried, key=lambda candidate: candidate.flops)
    floor.tell_(
        f"no {'faster' if by_time else 'smaller'} model was found that meets {floor.asked}, so the "
        f"result is a copy of the dense one{', trimmed' if job.trimming else ''}. The largest that "
        "was tried has "
        f"{largest.flops:.0%} of the FLOPs and is {largest.timing.speedup:.2f}x as fast, and there "
        f"{floor.verdict(largest)}.{floor.advice(job, largest)}"
    )
    return whole(), [whole(), *tried]


def _tell(job: Job, floor: Floor, candidate: Candidate) -> None:
    job.ranks.say(f"at {candidate.flops:.1%} of the FLOPs, {floor.verdict(candidate)}")
