"""Reading version 1 of the wrapper's state: one `l0_y` for each x, and an `l0_knee`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_l0pen.budgets.targets import WITHOUT_MEMORY
from torch_l0pen.training.rule import Rule
from torch_l0pen.utils.shards import is_distributed, local


def target(described: str) -> str:
    """The target as version 1 described it. That version had only one step, and did not name it."""
    return described.removesuffix(WITHOUT_MEMORY)


def upgrade_(rule: Rule, entries: dict[Tensor, dict[str, Any]]) -> bool:
    """Fill the rule from each parameter's entry. Return whether all had their y."""
    counters, layout = rule.counters, rule.layout
    counters.ramp, counters.measured, counters.settled = 0.0, False, False
    if not rule.uses_step_sizes:
        counters.eta = 0.0
    if not all("l0_y" in entries[d.parameter] for d in layout.designations):
        return False

    def converted(stored: Tensor) -> Tensor:
        return stored if counters.fixed else rule.from_version_1(stored)

    for designation in layout.designations:
        entry = entries[designation.parameter]
        if "l0_knee" in entry:
            layout.thresholds.values.copy_(local(entry["l0_knee"]))
        if not designation.tiled:
            rule.buffer.parts[designation.parameter].copy_(converted(local(entry["l0_y"])))
    if tiling := layout.tiling:
        stored = [entries[designation.parameter]["l0_y"] for designation in tiling.designations]
        stored = [y.full_tensor() if is_distributed(y) else y for y in stored]
        joined = converted(torch.cat([y.flatten().to(tiling.entries) for y in stored]))
        if counters.fixed:
            tiling.mask_(joined == 1, rule.buffer)
        else:
            tiling.write_(joined, rule.buffer)
    return True
