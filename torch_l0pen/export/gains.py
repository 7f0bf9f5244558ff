"""What shrinking has gained: parameters, FLOPs and measured time."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import nn

from torch_l0pen.model.calls import Call, evaluating
from torch_l0pen.units.tracing import trace
from torch_l0pen.utils.timing import shortest_times


@torch.no_grad()
def speed_up(dense: nn.Module, small: nn.Module, call: Call, seconds: float = 1.0) -> float:
    """The ratio of their shortest forward passes, taken in turns for about this long."""
    with evaluating(dense), evaluating(small):
        passes = [partial(call.run, model) for model in (dense, small)]
        dense_time, small_time = shortest_times(passes, rounds=4, seconds=seconds)
    return dense_time / small_time


def gains(dense: nn.Module, small: nn.Module, call: Call, seconds: float = 1.0) -> dict[str, Any]:
    models = dense, small
    sizes = [sum(p.numel() for p in model.parameters()) for model in models]
    flops = [sum(step.flops for step in trace(model, [call]).steps) for model in models]
    return {
        "parameters": sizes[1],
        "dense_parameters": sizes[0],
        "size": sizes[1] / sizes[0],
        "flops": flops[1] / flops[0] if flops[0] else 1.0,
        "speed_up": speed_up(dense, small, call, seconds),
    }
