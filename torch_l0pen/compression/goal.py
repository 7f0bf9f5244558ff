"""The arguments of `compress` that describe the target, and what they come to for one model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from torch_l0pen.budgets.targets import AnyCost, Cost
from torch_l0pen.compression.floors import AgreementFloor, Floor, ScoreFloor
from torch_l0pen.compression.job import Method, Subject
from torch_l0pen.compression.measures.classes import PERPLEXITY
from torch_l0pen.compression.measures.task import measure_named
from torch_l0pen.compression.narrowing import Narrowing
from torch_l0pen.compression.thinning import Thinning
from torch_l0pen.compression.unchanged import Unchanged
from torch_l0pen.model.calls import sentence_transformer_kind
from torch_l0pen.model.selection import select_parameters
from torch_l0pen.options import Options
from torch_l0pen.runtimes.running import Runtime
from torch_l0pen.runtimes.timing import Stopwatch
from torch_l0pen.utils.checks import check_count
from torch_l0pen.utils.text import warn

_BUDGETS = "flops", "size", "speedup", "sparsity", "nm"


class Goal:
    """The target of one call of `compress`.

    Building it checks the arguments. `options` are the arguments that `L0Optimizer` has too.
    """

    #: `method_for` sets both once it has seen the model. `excluded` holds names of weights.
    stopwatch: Stopwatch
    excluded: set[str]

    def __init__(
        self,
        *,
        agreement: float | None = None,
        measure: str | None = None,
        score: Callable[[Any], float] | None = None,
        max_drop: float | None = None,
        runtime: Runtime | None = None,
        depth: bool | None = None,
        exclude: Any = None,
        hidden: int | bool | None = None,
        uniform: bool | None = None,
        vocabulary: int | None = None,
        **options: Any,
    ) -> None:
        targets = {"agreement": agreement, "score": score} | {n: options.get(n) for n in _BUDGETS}
        given = [name for name, value in targets.items() if value is not None]
        check_count(vocabulary=vocabulary)
        #: False if only the vocabulary changes.
        self.changes_layers = bool(given) or max_drop is not None
        if not (self.changes_layers or vocabulary):
            raise ValueError(f"give a target: one of {', '.join(targets)}")
        if not self.changes_layers and (hidden or uniform or depth):
            raise ValueError("hidden, uniform and depth need a target besides vocabulary=")
        if given[1:]:
            raise ValueError(f"give only one target, not {' and '.join(given)}")
        self.floor: Floor | None = None
        if score is not None or max_drop is not None:
            self.floor = ScoreFloor(score, max_drop)
        if agreement is not None:
            self.floor = AgreementFloor(agreement)
        if self.floor or not self.changes_layers:
            # A floor has the options of a budget of units, whose share is found later.
            options["flops" if runtime is None else "speedup"] = 1
        if hidden is not None and hidden is not False:
            check_count(2, hidden=hidden)
            if uniform is False or options.get("sparsity") or options.get("nm"):
                raise ValueError(
                    "hidden= gives a stock shape, so it takes no uniform=False, sparsity= or nm="
                )
        options["uniform"] = bool(uniform or hidden)
        #: 0 keeps the hidden size, and None leaves it to the search.
        self.hidden = None if hidden is None and uniform else int(hidden or 0)
        self.runtime: Runtime = "torch" if runtime is None else runtime
        self._options, self._exclude = Options(**options, runtime=self.runtime), exclude
        if note := self._options.note_on_unused():
            warn(note)
        if depth and not self._options.cost:
            raise ValueError("depth needs flops=, size=, speedup=, agreement= or score=")
        if measure_named(measure) == PERPLEXITY:
            raise ValueError(f"the {PERPLEXITY} is no agreement, since lower is better; use score=")
        by_default = bool(self._options.speedup or self._options.uniform)
        self._depth = by_default if depth is None else depth

    def method_for(self, subject: Subject) -> Method:
        dense, target = subject.dense, self._options.target
        if not (weights := set(select_parameters(dense, exclude=self._exclude).values())):
            raise ValueError("the model has no linear or convolution weights that may be changed")
        chosen = {name for name, p in dense.named_parameters() if p in weights}
        others = set(select_parameters(dense).values()) - weights
        self.excluded = {name for name, p in dense.named_parameters() if p in others}
        call = subject.example.on_device_of(dense)
        self.stopwatch = Stopwatch(subject.model, call, self.runtime, subject.task.pick)
        if (
            subject.trimming
            and isinstance(self.floor, ScoreFloor)
            and not sentence_transformer_kind(dense)
        ):
            raise ValueError(
                "score= gets only the model, and would give it the old tokens: call compress with "
                "vocabulary= alone first, and then with its model and tokenizer"
            )
        if not self.changes_layers:
            return Unchanged()
        if not isinstance(target, Cost):
            return Thinning.of(dense, self._options, chosen)
        target = replace(target, depth=self._depth)
        if self.floor:
            target = AnyCost(**{k: v for k, v in asdict(target).items() if k != "share"})
        return Narrowing(subject, target, chosen, self.stopwatch, self.hidden)
