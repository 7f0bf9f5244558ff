"""The check that a run has a length, and the warnings for frozen weights and a missed target."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence

from torch_l0pen.budgets.widths import SLACK
from torch_l0pen.model.designation import Designation
from torch_l0pen.options import Options
from torch_l0pen.schedules import Geometric, Phases
from torch_l0pen.training import readings
from torch_l0pen.training.rule import Rule
from torch_l0pen.utils.shards import has_values, is_distributed
from torch_l0pen.utils.tensors import intercepted, untracked


def check_length(options: Options, phases: Phases) -> None:
    by_default = options.schedule is None and options.delta is None
    geometric = by_default or isinstance(options.schedule, Geometric)
    if phases.total_steps is None and (geometric or 0 < phases.warmup < 1):
        raise ValueError(
            "total_steps is missing: pass it, or use L0Callback with a Trainer that knows its "
            "length. For an open-ended run, pass delta=, or pass schedule=Multiplicative() and "
            "call finalize(); and give any warmup in steps"
        )


class Notices:
    """What a run tells its user, at most once."""

    #: It is held here, since Python may have emptied this module by the time it exits.
    _logger = logging.getLogger("torch_l0pen")

    def __init__(self) -> None:
        self._told_of_frozen = False
        #: Whether `L0Optimizer.release` has turned off the warning about a missed target.
        self.released = False

    def tell_if_frozen(self, designations: Sequence[Designation]) -> None:
        frozen = (designation.name for designation in designations if designation.frozen)
        if not self._told_of_frozen and (name := next(frozen, None)):
            self._told_of_frozen = True
            warnings.warn(
                f"{name} is frozen now, but has joined the budget and goes on losing weights. "
                "Freeze it before wrapping the optimizer, or after finalize()",
                stacklevel=2,
            )

    def tell_if_missed(self, rule: Rule) -> None:
        """Log a warning if the target is not met. This is called when the wrapper is dropped.

        It cannot communicate with other ranks at that point.

        The garbage collector may call this in the middle of any code. Reading weights within
        `torch.export` leaves autograd off for the rest of the process, so they stay unread there.
        """
        counters, tell = rule.counters, self._logger.warning
        if self.released or not counters.step:
            return
        if not (counters.fixed or counters.settled):
            tell(
                "L0Optimizer: training ended after %d steps, before the target was reached. "
                "Check total_steps, or call finalize() when stopping early.",
                counters.step,
            )
        elif counters.fixed and not intercepted() and _readable(rule) and not _meets_target(rule):
            tell(
                "L0Optimizer: the model no longer meets the target. Have weights become NaN, or "
                "were others loaded after training, such as an average or an early best "
                "checkpoint? See settle(), apply_support and L0TrainerCallback."
            )


def _readable(rule: Rule) -> bool:
    return all(
        has_values(weight) and not is_distributed(weight) and weight.device == mask.device
        for weight, mask in rule.buffer.parts.items()
    )


@untracked()
def _meets_target(rule: Rule) -> bool:
    """For a run whose support is fixed: whether the weights are still that sparse."""
    if spent := readings.spent(rule):
        return spent.share <= spent.budget * SLACK
    counts = readings.counts(rule)
    return counts.nonzeros <= counts.beyond_knee
