"""What shrinking has gained: parameters, FLOPs and measured time."""

from __future__ import annotations

import time
from typing import Any

import torch
from torch import nn

from torch_l0pen.export.probing import evaluating
from torch_l0pen.units.calls import Call
from torch_l0pen.units.tracing import trace


@torch.no_grad()
def speed_up(dense: nn.Module, small: nn.Module, call: Call, seconds: float = 1.0) -> float:
    """The ratio of their shortest forward passes, taken in turns for about this long."""
    device, times = next(dense.parameters()).device, ([], [])  # type: ignore[var-annotated]
    end = time.perf_counter() + seconds
    with evaluating(dense), evaluating(small):
        while len(times[0]) < 4 or time.perf_counter() < end:
            for model, own in zip((dense, small), times, strict=True):
                start = time.perf_counter()
                call.run(model)
                if device.type != "cpu":
                    torch.accelerator.synchronize(device)
                own.append(time.perf_counter() - start)
    return min(times[0]) / min(times[1])


def gains(dense: nn.Module, small: nn.Module, example: Any) -> dict[str, Any]:
    call, models = Call.of(example), (dense, small)
    sizes = [sum(p.numel() for p in model.parameters()) for model in models]
    flops = [sum(step.flops for step in trace(model, [call]).steps) for model in models]
    return {
        "parameters": sizes[1],
        "dense_parameters": sizes[0],
        "size": sizes[1] / sizes[0],
        "flops": flops[1] / flops[0],
        "speed_up": speed_up(dense, small, call),
    }


def describe(gained: dict[str, Any], batch: int) -> str:
    return (
        f"{gained['parameters']:,} of {gained['dense_parameters']:,} parameters, "
        f"{gained['flops']:.1%} of the FLOPs, and a measured speed-up of {gained['speed_up']:.1f}x "
        f"on a batch of {batch}"
    )
