"""One training run: its phases, and the parameters that it follows."""

from __future__ import annotations

import itertools
import operator
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_l0pen.counting.designation import Designation, Request
from torch_l0pen.counting.groups import Variables
from torch_l0pen.counting.layout import Layout
from torch_l0pen.counting.shards import local
from torch_l0pen.counting.ties import Plan
from torch_l0pen.options import Options
from torch_l0pen.schedules import Geometric, Phases
from torch_l0pen.structures import ROWS
from torch_l0pen.training import checks, holding, readings, state
from torch_l0pen.training.counters import Counters
from torch_l0pen.training.memory import WithMemory
from torch_l0pen.training.plain import Budgeted, Priced
from torch_l0pen.training.planning import Planner
from torch_l0pen.training.rule import Rule
from torch_l0pen.training.step import hold_


class _Contents(NamedTuple):
    """What a rule hands to the one that replaces it."""

    parts: dict[Tensor, Tensor]
    vectors: dict[str, Tensor]
    alpha: float


class Run:
    def __init__(
        self,
        optimizer: Optimizer,
        request: Request,
        options: Options,
        phases: Phases,
        model: nn.Module | None,
    ) -> None:
        self.optimizer, self.request, self.options = optimizer, request, options
        self.phases, self.counters = phases, Counters(optimizer)
        self._seen: list[Tensor] = []
        self._plan: Plan | None = None
        self._followers: dict[Tensor, Tensor] | None = None
        self._adopt(self._designate([]), None)
        readings.check_finite(self.designations)
        self._unplanned, self._told_of_frozen = self._has_units, False
        self._planner = (
            Planner(model, options, request) if self._unplanned and model is not None else None
        )
        if options.example is not None:
            self._find_units()
        self._restart()
        #: Whether to check, when this run is dropped, that the target was met.
        self.watched = True

    @torch.no_grad()
    def prepare(self) -> None:
        """Everything that comes before the inner optimizer's step."""
        self.follow_parameters()
        step = self.counters.step - self.phases.warmup_steps
        if self._unmarked:
            self.hold_support()
        if not self.counters.fixed:
            self._check_length()
            self._check_frozen()
            if step >= 0:
                self.rule.prepare(step)

    @torch.no_grad()
    def step(self) -> None:
        """Everything that follows it."""
        self._find_units()  # Only now has a closure run the model.
        step = self.counters.step - self.phases.warmup_steps
        if self.counters.fixed:
            self._hold()
        elif step >= 0:
            self.rule.step_(step)
            if self.phases.is_last(step):
                self._fix_support()
        self._project()
        self.counters.step += 1

    @torch.no_grad()
    def settle(self) -> bool:
        self.follow_parameters()
        if self.counters.fixed or self.counters.settled:
            return True
        settled = self.rule.settle_()
        self._project()
        return settled

    @torch.no_grad()
    def finalize(self) -> None:
        self.follow_parameters()
        if self._unmarked:
            self.hold_support()
        self._project()
        if self.counters.fixed:
            return self._hold()
        if 0 < self.counters.ramp < 1:
            warnings.warn(
                f"training ended early, after {self.counters.step} of {self.phases.total_steps} "
                "steps, before the target was reached. The weights are cut to it at one stroke: "
                "check the accuracy, or train on",
                stacklevel=4,
            )
        self._fix_support()

    @torch.no_grad()
    def hold_support(self, *, tell: bool = True) -> None:
        self.follow_parameters()
        if self._unplanned or not self.options.cost:
            self._tie(None)
        self._mask((own, own.magnitudes() == 0) for own in self.rule.layout.variables)
        holding.free_adapters_(self.rule, tell=tell)

    def plan(self, phases: Phases) -> None:
        self.phases = phases
        with torch.no_grad():
            self.rule.plan_(phases)

    def _fix_support(self) -> None:
        readings.check_finite(self.designations)
        self._find_units()
        if self.options.cost and not self.counters.measured:
            self.rule.weigh_(0, entries=False, tiles=True)
        self._mask(self.rule.zeros())
        self._hold()
        self._project()
        if emptied := readings.emptied(self.designations, self.rule.buffer):
            advice = "lower rho" if self.options.rho else "lower the sparsity or set min_per_layer"
            warnings.warn(f"no weight is left in {', '.join(emptied)}; {advice}", stacklevel=2)

    def _mask(self, zeros: Iterable[tuple[Variables, Tensor]]) -> None:
        """From here on the buffer is y/s, with xᵀy = 0: 1 on these zeros, and 0 elsewhere."""
        for own, left_out in zeros:
            own.mask_(left_out, self.rule.buffer)
        self.counters.fixed, self._unmarked, self._followers = True, False, None
        self.plan(self.phases)

    def _hold(self) -> None:
        if self._followers is None:
            self._followers = holding.follower_masks(self.rule, self._seen)
        masks = self.rule.buffer.parts | self._followers
        hold_(list(map(local, masks)), list(masks.values()))

    def _project(self) -> None:
        for own in self._bounded:
            own.project_()
        held = itertools.chain(self.rule.buffer.parts, self._followers or ())
        holding.mirror_zeros_(self.optimizer, held)

    def _check_frozen(self) -> None:
        frozen = (own.name for own in self.designations if own.frozen)
        if not self._told_of_frozen and (name := next(frozen, None)):
            self._told_of_frozen = True
            warnings.warn(
                f"{name} is frozen now, but has joined the budget and goes on losing weights. "
                "Freeze it before wrapping the optimizer, or after finalize()",
                stacklevel=2,
            )

    def _check_length(self) -> None:
        geometric = self.options.schedule is None or isinstance(self.options.schedule, Geometric)
        if self.phases.total_steps is None and (geometric or 0 < self.phases.warmup < 1):
            raise ValueError(
                "total_steps is missing: pass it, or use L0Callback with a Trainer that knows its "
                "length. For an open-ended run, pass schedule=Multiplicative() and call finalize()"
            )

    @torch.no_grad()
    def _restart(self) -> None:
        self.counters.write_(restart=True)
        self.plan(self.phases)
        if self.options.hold:
            self.hold_support(tell=False)
        # Weights may be loaded between now and the first step.
        self._unmarked = self.options.hold

    def current_rule(self) -> Rule:
        self.follow_parameters()
        return self.rule

    def designation(self, parameter: Tensor) -> Designation:
        for own in self.designations:
            if own.parameter is parameter:
                return own
        raise ValueError(f"the parameter of shape {tuple(parameter.shape)} is not designated")

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    @torch.no_grad()
    def follow_parameters(self) -> None:
        """Notice groups that were added, and parameters that were replaced, moved or unfrozen."""
        parameters = self._parameters()
        same = len(parameters) == len(self._seen) and all(map(operator.is_, parameters, self._seen))
        same = same and not any(own.ready for own in self._candidates if own.waiting)
        if same and self._kinds == [(p.device, p.dtype) for p in self.rule.buffer.parts]:
            return
        new, before = dict(zip(self._seen, parameters, strict=False)), self._contents()
        candidates = self._designate([own.rebound(new) for own in self._candidates])
        grown = sum(not own.waiting for own in candidates) > len(self.designations)
        refix = self.counters.fixed and grown
        parts = {} if refix else {new.get(old, old): part for old, part in before.parts.items()}
        if grown:
            self._plan, self._unplanned = None, self._planner is not None
        self._adopt(candidates, _Contents(parts, {} if grown else before.vectors, before.alpha))
        if grown:
            self.counters.measured = self.counters.settled = False
        if self.options.hold and (grown or any(part.is_meta for part in parts.values())):
            self.hold_support()
        elif refix:
            self._fix_support()

    def _designate(self, candidates: list[Designation]) -> list[Designation]:
        """With those of the parameter groups that are new."""
        known = set(self._parameters()[: len(self._seen)])
        for index, group in enumerate(self.optimizer.param_groups):
            if not known.issuperset(group["params"]):
                candidates += self.request.designate(index, group)
        checks.check_target([c for c in candidates if not c.waiting], self.options, self.optimizer)
        return candidates

    @property
    def _has_units(self) -> bool:
        rows = any(own.structure == ROWS for own in self.designations) and bool(self.request.roles)
        return bool(self.options.cost) or rows and not self.options.hold

    def _find_units(self) -> None:
        if self._unplanned and self._planner:
            self._tie(self._planner.plan(self.rule.layout.tilings[0].designations, self._seen))
        elif self._unplanned and self.options.cost:
            raise ValueError("this copy of the optimizer was made before its units were found")

    def _tie(self, plan: Plan | None) -> None:
        if self._planner:
            self._planner.stop_listening()
        self._plan, self._unplanned, self._followers = plan, False, None
        self.rule.layout.tie_(plan)

    @torch.no_grad()
    def _adopt(self, candidates: list[Designation], contents: _Contents | None) -> None:
        options, designations = self.options, [own for own in candidates if not own.waiting]
        kind = Priced if options.rho else WithMemory if options.with_memory else Budgeted
        self.rule = rule = kind(self.optimizer, Layout(designations, options), options)
        rule.layout.tie_(self._plan)
        self._candidates, self.designations = candidates, designations
        self._seen, self._followers = self._parameters(), None
        self._kinds = [(p.device, p.dtype) for p in rule.buffer.parts]
        self._bounded = [own for own in designations if any(b is not None for b in own.bounds)]
        if contents is not None:
            pairs = [(part, contents.parts.get(p)) for p, part in rule.buffer.parts.items()]
            pairs += [(own, contents.vectors.get(n)) for n, own in rule.vectors().items()]
            for ours, old in pairs:
                if old is not None and old.shape == ours.shape and not old.is_meta:
                    ours.copy_(old)
            rule.alpha = contents.alpha
            self.counters.write_()
            self.plan(self.phases)

    def _contents(self) -> _Contents:
        return _Contents(self.rule.buffer.parts, self.rule.vectors(), self.rule.alpha)

    def __getstate__(self) -> dict[str, Any]:
        # Pickling would part the views from what they view, so the rule is built anew.
        return {**vars(self), "rule": self._contents(), "_planner": None}

    def __setstate__(self, values: dict[str, Any]) -> None:
        vars(self).update(values)
        seen = self._seen
        self._adopt(self._candidates, values["rule"])
        self._seen = seen

    @property
    def _target(self) -> str:
        """As checkpoints record it."""
        options, pools = self.options, self.rule.layout.thresholds.pools
        if options.cost:
            widths = f"round_to={options.round_to}, uniform={options.uniform}"
            return f"{options.cost}={options.share}, {widths}"
        if options.hold or options.rho:
            return "hold=True" if options.hold else f"rho={float(options.rho or 0)}"
        budgets = [pool.keep for pool in pools if not pool.patterned]
        return f"nonzeros={budgets}" + state.PLAIN * (not options.with_memory)

    def save(self, inner: state.Saved | None = None) -> state.Saved:
        self.follow_parameters()
        if self._unmarked:
            self.hold_support(tell=False)
            self._unmarked = self.options.hold and self.counters.step == 0
        saved = state.save(self.rule, self._target, inner or self.optimizer.state_dict())
        if self._has_units:
            plan = "" if self._unplanned else self._plan.encoded() if self._plan else "null"
            saved["param_groups"][0][state.UNITS] = plan
        return saved

    @torch.no_grad()
    def load(self, saved: state.Saved) -> None:
        self.follow_parameters()
        before, groups = dict(vars(self)), self.optimizer.param_groups
        candidates = state.as_saved(self._candidates, saved, groups)
        try:
            if candidates != self._candidates:
                self._plan = None
                self._adopt(candidates, None)
            complete = state.load_(self.rule, saved, self._target)
        except ValueError:
            vars(self).update(before)
            raise
        if not complete:
            self._adopt(self._candidates, _Contents({}, {}, self.counters.alpha))
        if "l0_version" not in (first := saved["param_groups"][0]):
            return self._restart()
        if plan := first.get(state.UNITS, "null"):
            self._tie(None if plan == "null" else Plan.decoded(plan))
        self._unmarked = self.counters.fixed and not complete
        self.plan(self.phases)

    def __del__(self) -> None:
        # A plain loop never says that it has ended, so this is the only place to tell.
        if getattr(self, "watched", False):
            checks.tell_if_missed(self.rule)
