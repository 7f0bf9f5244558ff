"""One training run: what it does in each phase."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_l0pen.options import Options
from torch_l0pen.schedules import Phases
from torch_l0pen.training import checks, holding, readings
from torch_l0pen.training.groups.entries import Variables
from torch_l0pen.training.groups.layout import Layout
from torch_l0pen.training.groups.request import Request
from torch_l0pen.training.groups.ties import UnitTies
from torch_l0pen.training.parts import parts_for
from torch_l0pen.training.phases import Counters, Epoch, Phase
from torch_l0pen.training.roster import Roster
from torch_l0pen.training.rule import Contents, Rule
from torch_l0pen.utils.tensors import untracked


class Run:
    """The state of one training run. Call its methods within `untracked`."""

    #: The fixed support, which is built when it is first held.
    _support: holding.Support | None
    #: Gives the sparse weights that the penalty starts from, if it is not to start from dense ones.
    start: Callable[[Run], dict[Tensor, Tensor]] | None = None
    epoch = Epoch()

    def __init__(
        self,
        optimizer: Optimizer,
        request: Request,
        options: Options,
        phases: Phases,
        model: nn.Module | None,
    ) -> None:
        self.optimizer, self.request, self.options = optimizer, request, options
        self.target, self.phases, self.counters = options.target, phases, Counters(optimizer)
        roster = Roster.first(optimizer, request)
        request.tell_of_unused_keys(roster.candidates)
        rule = self.rule_for(roster)
        readings.check_finite(roster.designations)
        traced = model if self.target.needs_units(roster.designations) else None
        self.tying = parts_for(self.target).tying(traced, options, request)
        self.adopt(roster, rule)
        if options.example is not None:
            self._find_units()
        self.restart()
        self.notices = checks.Notices()

    @property
    def phase(self) -> Phase:
        return Phase.AWAITING_WEIGHTS if self.awaits_weights else self.counters.phase(self.phases)

    @property
    def _growth_step(self) -> int:
        return self.counters.step - self.phases.warmup_steps

    def restart(self) -> None:
        self.counters.write_(restart=True)
        for group in self.optimizer.param_groups:  # It may have been through another run.
            group.pop("l0_closed", None)
        self.set_phases(self.phases)
        if self.target.starts_fixed:
            self.hold_support(tell=False)
        self.awaits_weights = self.target.starts_fixed

    def set_phases(self, phases: Phases) -> None:
        if phases.total_steps is None and self.rule.closed_after:
            phases = phases.ending_after(self.rule.closed_after)
        self.phases = phases
        self.rule.set_phases_(phases)

    def before_step(self) -> None:
        """Everything that comes before the inner optimizer's step."""
        self.take_weights()
        if self.phase is not Phase.FIXED:
            checks.check_length(self.options, self.phases)
            self.notices.tell_if_frozen(self.roster.designations)
        if self.phase.penalised:
            self.rule.prepare(self._growth_step, self.epoch)

    def limit_gradients(self) -> None:
        if self.phase.penalised:
            self.rule.limit_gradients_()

    def after_step(self) -> None:
        self._find_units()  # Only now has a closure run the model.
        if self.phase is Phase.FIXED:
            self._hold()
        elif self.phase.penalised:
            if self.start and self._growth_step == 0:  # So a resumed run does not start again.
                self.rule.start_from_(self.start(self))
            self.rule.step_(self._growth_step)
            if self.phases.is_last(self._growth_step) or self.rule.has_chosen:
                self._fix_support()
        self._project()
        self.counters.step += 1
        self.epoch = self.epoch._replace(begins=False)

    def settle(self) -> bool:
        """Make the count exact if the run has reached its target, and return whether it has."""
        self.follow_parameters()
        if self.phase is Phase.AT_TARGET and not self.counters.settled:
            self.rule.settle_()
            self._project()
        return self.phase.reached_target

    def finalize(self) -> None:
        self.take_weights()
        self._project()
        if self.phase is Phase.FIXED:
            return self._hold()
        has_grown = self._growth_step > 0
        if self.start and not has_grown:
            warnings.warn(
                "calibration= was not used, since its fit comes in the first step after the "
                "warm-up. The weights are cut to the target without it: check the accuracy",
                stacklevel=3,
            )
        elif (self.phase is Phase.GROWTH and self.counters.ramp) or (
            self.counters.step and not has_grown
        ):
            warnings.warn(
                f"training ended early, after {self.counters.step} of {self.phases.total_steps} "
                "steps, before the target was reached. The weights are cut to it at one stroke: "
                "check the accuracy, or train on",
                stacklevel=3,
            )
        self._fix_support()

    def take_weights(self, *, tell: bool = True) -> None:
        """Catch up with the parameters, and with their zeros if the run is awaiting those."""
        self.follow_parameters()
        if self.phase is Phase.AWAITING_WEIGHTS:
            self.hold_support(tell=tell)

    def hold_support(self, *, tell: bool = True) -> None:
        if self.tying.pending or self.tying.optional:
            self.tie(None)
        self._mask((each, each.magnitudes() == 0) for each in self.rule.layout.variables)
        holding.free_adapters_(self.rule, tell=tell)

    def _fix_support(self) -> None:
        readings.check_finite(self.roster.designations)
        self._find_units()
        doubt = self.rule.doubt()
        self._mask(self.rule.zeros())
        self._hold()
        self._project()
        self.tying.check_result()
        if doubt:
            stopped = ". If delta stopped it, lower that" if self.rule.closed_after else ""
            warnings.warn(doubt + stopped, stacklevel=2)
        self.request.tell_of_the_frozen(self.roster.designations)
        emptied = readings.emptied(self.roster.designations, self.rule.buffer)
        if emptied and not self.target.may_empty_layers:
            message = f"no weight is left in {', '.join(emptied)}; {self.target.advice}"
            warnings.warn(message, stacklevel=2)

    def _mask(self, zeros: Iterable[tuple[Variables, Tensor]]) -> None:
        for variables, left_out in zeros:
            variables.mask_(left_out, self.rule.buffer)
        self.counters.fixed, self.awaits_weights, self._support = True, False, None
        self.set_phases(self.phases)

    def _hold(self) -> None:
        self._support = self._support or holding.Support(self.rule, self.roster.parameters)
        self._support.hold_()

    def _project(self) -> None:
        for designation in self.roster.bounded:
            designation.project_()
        held = self._support.masks if self._support else self.rule.buffer.parts
        holding.mirror_zeros_(self.optimizer, held)

    def _find_units(self) -> None:
        if self.tying.pending and (tiling := self.rule.layout.tiling):
            self.tying.find(tiling.designations, self.roster.parameters)
            self.tie(self.tying.ties)

    def tie(self, ties: UnitTies | None) -> None:
        self.tying.accept(ties)
        self.rule.layout.tie_(ties)
        self._support = None

    def follow_parameters(self) -> None:
        """Notice groups that were added, and parameters that were replaced, moved or unfrozen."""
        self.rule.take_weights_()
        if not self.roster.outdated:
            return
        roster, successors = self.roster.updated(self.request)
        rule, contents = self.rule_for(roster), self.rule.contents().moved(successors)
        if len(roster.designations) > len(self.roster.designations):
            return self._grow(roster, rule, contents)
        self.adopt(roster, rule, contents)
        if self.target.starts_fixed and any(part.is_meta for part in contents.parts.values()):
            self.hold_support()

    def _grow(self, roster: Roster, rule: Rule, contents: Contents) -> None:
        """Take in weights that have joined. A support that was fixed is chosen anew, among all."""
        was_fixed = self.counters.fixed
        self.tying.reset()
        parts = {} if was_fixed else contents.parts
        self.adopt(roster, rule, contents._replace(parts=parts, vectors={}))
        self.counters.measured = self.counters.settled = False
        if self.target.starts_fixed:
            self.hold_support()
        elif was_fixed:
            self._fix_support()

    def rule_for(self, roster: Roster) -> Rule:
        """A new rule. If the roster does not suit the target, this raises and changes nothing."""
        self.target.check(roster.designations)
        parts = parts_for(self.target)
        layout = Layout(
            roster.designations,
            self.options,
            parts.thresholds,
            by_param_group=parts.rule.uses_step_sizes,
        )
        return parts.rule(self.optimizer, layout, self.options)

    def adopt(self, roster: Roster, rule: Rule, contents: Contents | None = None) -> None:
        self.roster, self.rule = roster, rule
        self._support = None
        rule.layout.tie_(self.tying.ties)
        if contents is not None:
            rule.fill_(contents)
            self.counters.write_()
            self.set_phases(self.phases)

    def __getstate__(self) -> dict[str, Any]:
        # Pickling would turn views into separate tensors, so only the rule's contents are kept.
        with untracked():
            self.rule.take_weights_()
        return {**vars(self), "rule": self.rule.contents(), "_support": None}

    def __setstate__(self, values: dict[str, Any]) -> None:
        vars(self).update(values)
        with untracked():
            self.adopt(self.roster, self.rule_for(self.roster), values["rule"])
            if values["rule"].second is None and not self.counters.fixed:
                self.rule.from_version_2_()

    def __del__(self, is_exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        # A plain loop never says that it has ended, so this is the only place to tell.
        try:
            if hasattr(self, "notices") and hasattr(self.rule, "counters"):
                self.notices.tell_if_missed(self.rule)
        except Exception:
            if not is_exiting():  # At exit, the modules that the check needs may be gone.
                raise
