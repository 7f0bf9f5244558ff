"""What shrinking has gained, for the commands' reports."""

from __future__ import annotations

from typing import Any

from torch import nn

from torch_l0pen.export import gains as measured
from torch_l0pen.model.calls import Call

speed_up = measured.speed_up


def gains(dense: nn.Module, small: nn.Module, example: Any) -> dict[str, Any]:
    call = Call.of(example)
    return measured.savings(dense, small, call) | {"speed_up": speed_up(dense, small, call)}


def describe(gained: dict[str, Any], batch: int) -> str:
    return (
        f"{gained['parameters']:,} of {gained['dense_parameters']:,} parameters, "
        f"{gained['flops']:.1%} of the FLOPs, and a measured speed-up of {gained['speed_up']:.1f}x "
        f"on a batch of {batch}"
    )
