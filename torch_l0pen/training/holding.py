"""Keeping zeros at zero, also in the tensors that the step itself does not reach."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.counting.shards import corner, local
from torch_l0pen.training import readings
from torch_l0pen.training.rule import Rule


def follower_masks(rule: Rule, parameters: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """For each vector that follows the units: 1 where its unit is out of the fixed support."""
    masks = {}
    for tiling in rule.layout.tilings:
        if tiling.ties and tiling.ties.plan.followers:
            gone = tiling.ties.gone(tiling.read(rule.buffer) == 1)
            for position, units in tiling.ties.plan.followers:
                part, [start] = local(parameters[position]), corner(parameters[position])
                own = torch.tensor(units)[start : start + len(part)].to(gone.device)
                masks[parameters[position]] = gone[own].to(part)
    return masks


def mirror_zeros_(optimizer: Optimizer, weights: Iterable[Tensor]) -> None:
    """A schedule-free optimizer mixes a second sequence z into the weights on `eval()`."""
    for weight in weights if "train_mode" in optimizer.param_groups[0] else ():
        if (z := optimizer.state.get(weight, {}).get("z")) is not None:
            local(z).masked_fill_(local(weight) == 0, 0)


def free_adapters_(rule: Rule, *, tell: bool) -> None:
    """An adapter starts at zero, but not because it was pruned."""
    designations = rule.layout.designations
    empty = set(readings.emptied(designations, rule.buffer))
    for own in designations:
        if own.name in empty and re.search("lora_|adapter", own.name):
            rule.buffer.parts[own.parameter].zero_()
            empty.remove(own.name)
    if empty and tell:
        warnings.warn(
            f"{', '.join(sorted(empty))}: all zero, and held so. If it is to learn, leave it out "
            "of params",
            stacklevel=2,
        )
