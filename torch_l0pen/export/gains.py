"""What shrinking has gained: parameters, FLOPs and measured time."""

from __future__ import annotations

from typing import Any

from torch import nn

from torch_l0pen.model.calls import Call
from torch_l0pen.runtimes.timing import Stopwatch
from torch_l0pen.units.tracing import trace


def speed_up(dense: nn.Module, small: nn.Module, call: Call, seconds: float = 1.0) -> float:
    """The ratio of the two models' shortest passes, timed in turns for `seconds`."""
    return Stopwatch(dense, call, "torch")(small, seconds).speedup


def savings(dense: nn.Module, small: nn.Module, call: Call) -> dict[str, Any]:
    models = dense, small
    sizes = [sum(p.numel() for p in model.parameters()) for model in models]
    flops = [sum(step.flops for step in trace(model, [call]).steps) for model in models]
    return {
        "parameters": sizes[1],
        "dense_parameters": sizes[0],
        "size": sizes[1] / sizes[0],
        "flops": flops[1] / flops[0] if flops[0] else 1.0,
    }
