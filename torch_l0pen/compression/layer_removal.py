"""Removing whole branches and layers from a cut model, before the others are fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_l0pen.budgets.choices import Choices
from torch_l0pen.compression.job import Job
from torch_l0pen.model.watching import watching
from torch_l0pen.units import branches, depth


def remove_branches_(
    job: Job, choices: Choices, small: nn.Module, means: Sequence[Tensor], widths: Sequence[int]
) -> None:
    """Remove the branches of width 0, and skip the layers that this empties.

    A branch leaves its mean output in its bias, if it has one. `means` has that mean for each
    family.
    """
    for index, branch in choices.branches.items():
        if not widths[index]:
            reader: Any = small.get_submodule(branch.reader)
            reader.weight.zero_()
            if reader.bias is not None and len(reader.bias) == len(means[index]):
                reader.bias.copy_(means[index])
    choices.remove_branches_(small, widths)
    if emptied := branches.emptied_layers(small):
        call = job.first.call.on_device_of(small)
        for path in emptied:
            _fold_into_norm_(job, small, path)
            depth.skip_layers_(small, [call], [path], exact=False)
        job.ranks.copy_first_(small.parameters(), job.runner.device)


def _fold_into_norm_(job: Job, small: nn.Module, path: str) -> None:
    """Move the effect of an emptied layer into the norm before it, so that it can be skipped.

    A layer that normalises after each branch still scales and shifts its input when it is empty.
    The norm that makes that input takes over the best scale and shift of each channel.
    """
    source: list[Any] = []
    norm_of, emptied = WeakIdKeyDictionary(), small.get_submodule(path)

    def note(_: str, module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        if isinstance(module, nn.LayerNorm) and module.bias is not None:
            norm_of[output] = module
        elif module is emptied and args and isinstance(args[0], Tensor) and args[0] in norm_of:
            y = output[0] if isinstance(output, tuple) else output
            source.append((norm_of[args[0]], args[0], y))

    with watching(small, leave=note):
        job.runner.output(small, job.first)
    for norm, x, y in source[:1]:
        real = job.first.real_rows(x.shape[:-1])
        rows = slice(None) if real is None else real
        x, y = (t.flatten(0, -2)[rows].to(norm.weight.device, torch.float32) for t in (x, y))
        spread = x - x.mean(0)
        squares = spread.square().sum(0)
        scale = torch.where(squares > 0, (spread * y).sum(0) / squares, 1)
        norm.weight.mul_(scale.to(norm.weight))
        norm.bias.copy_((norm.bias - x.mean(0)) * scale + y.mean(0))
