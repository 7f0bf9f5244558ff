"""Keeping zeros at zero, also in the tensors that the step itself does not reach."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.training import readings
from torch_l0pen.training.rule import Rule
from torch_l0pen.utils.shards import corner, local
from torch_l0pen.utils.tensors import on_host


class Support:
    """A fixed support. It shares the storage of the rule's buffer, which it has taken over."""

    def __init__(self, rule: Rule, parameters: Sequence[Tensor]) -> None:
        #: By parameter, 1 on the zeros and 0 elsewhere. That is y/s, and so xᵀy = 0.
        self.masks = dict(rule.buffer.parts)
        tiling = rule.layout.tiling
        if tiling and tiling.ties and tiling.ties.followers:
            gone = tiling.ties.gone(tiling.read(rule.buffer) == 1)
            for position, units in tiling.ties.followers:
                vector = parameters[position]
                part, [start] = local(vector), corner(vector)
                here = on_host(units)[start : start + len(part)].to(gone.device)
                self.masks[vector] = gone[here].to(part)

    def hold_(self) -> None:
        weights = list(map(local, self.masks))
        torch._foreach_addcmul_(weights, weights, list(self.masks.values()), value=-1)


def mirror_zeros_(optimizer: Optimizer, weights: Iterable[Tensor]) -> None:
    """Copy the weights' zeros to the second sequence z of a schedule-free optimizer.

    Such an optimizer mixes z into the weights on `eval()`, which would fill the zeros.
    """
    if "train_mode" not in optimizer.param_groups[0]:
        return
    for weight in weights:
        if (z := optimizer.state.get(weight, {}).get("z")) is not None:
            local(z).masked_fill_(local(weight) == 0, 0)


def free_adapters_(rule: Rule, *, tell: bool) -> None:
    """Do not hold an all-zero adapter at zero: it starts so, and was not pruned.

    With `tell`, warn of any other parameter that is all zero.
    """
    designations = rule.layout.designations
    empty = set(readings.emptied(designations, rule.buffer))
    for designation in designations:
        if designation.name in empty and re.search("lora_|adapter", designation.name):
            rule.buffer.parts[designation.parameter].zero_()
            empty.remove(designation.name)
    if empty and tell:
        warnings.warn(
            f"{', '.join(sorted(empty))}: all zero, and held so. If it is to learn, leave it out "
            "of params",
            stacklevel=2,
        )
