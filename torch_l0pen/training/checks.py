"""What a run refuses to start with, and what it says when its target is missed."""

from __future__ import annotations

import logging

from torch.optim import Optimizer

from torch_l0pen.counting.designation import Designation
from torch_l0pen.counting.shards import has_values, is_distributed
from torch_l0pen.options import Options
from torch_l0pen.structures import COLUMNS
from torch_l0pen.training import readings
from torch_l0pen.training.rule import Rule


def check_target(designations: list[Designation], options: Options, optimizer: Optimizer) -> None:
    if not designations:
        raise ValueError(
            "nothing is designated: pass params=, or an optimizer that has a trainable "
            "parameter with two or more dimensions"
        )
    own_budget = any(own.pattern or own.has_own_budget for own in designations)
    if not (options.targets or own_budget):
        raise ValueError("give a target: one of flops, size, sparsity, nonzeros, rho, nm and hold")
    if options.rho is not None and own_budget:
        raise ValueError("rho cannot be mixed with N:M or with a group's own budget")
    if options.rho is not None and not all("lr" in group for group in optimizer.param_groups):
        raise ValueError("rho needs an optimizer whose groups have an lr")
    if options.rho is not None and type(optimizer).__name__ == "ZeroRedundancyOptimizer":
        raise ValueError(
            "rho needs each weight's step size, which ZeroRedundancyOptimizer keeps on one rank; "
            "use sparsity= or nonzeros=, or shard with FSDP2"
        )
    if options.cost and (own_budget or any(own.structure != COLUMNS for own in designations)):
        raise ValueError(f"{options.cost}= cannot be mixed with a group's own budget or structure")
    for own in designations:
        if own.normed_over and (options.rho or own.tiled and not options.cost):
            raise ValueError(
                f"{own.name} is under weight norm, where an empty row gives NaN. Remove the norm "
                "first, or ask for sparsity=, nonzeros= or nm= without a structure"
            )


def meets_target(rule: Rule) -> bool:
    """For a run whose support is fixed: whether the weights are still that sparse."""
    if rule.options.cost:
        return readings.cost(rule) <= rule.options.share * (1 + 1e-9)
    counts = readings.counts(rule)
    return counts.nonzeros <= counts.beyond_knee


def tell_if_missed(rule: Rule) -> None:
    """When nothing refers to the wrapper any more. Other ranks cannot be asked at that moment."""
    counters, tell = rule.counters, logging.getLogger("torch_l0pen").warning
    if counters.step and not (counters.fixed or counters.settled):
        tell(
            "L0Optimizer: training ended after %d steps, before the target was reached. "
            "Check total_steps, or call finalize() when stopping early.",
            counters.step,
        )
    pairs = rule.buffer.parts.items()
    readable = all(
        has_values(p) and not is_distributed(p) and p.device == b.device for p, b in pairs
    )
    if counters.step and counters.fixed and readable and not meets_target(rule):
        tell(
            "L0Optimizer: the model no longer meets the target. Were other weights loaded after "
            "training, such as an average or an early best checkpoint? See settle(), "
            "apply_support and L0TrainerCallback."
        )
