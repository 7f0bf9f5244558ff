"""The arithmetic of one step on single entries, and how it is spread over many tensors."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.penalties import Penalty
from torch_l0pen.training.step_size import Scalar, StepSize

#: Entries handled at a time. On a CPU the temporaries then stay in the cache.
CPU_PIECE = 1 << 18
DEVICE_PIECE = 1 << 24
#: The mantissa bits that float32 has and these types lack.
_SPARE_BITS = {torch.bfloat16: 16, torch.float16: 13}


def shrink_(w: Tensor, y: Tensor, scale: Scalar, dither: Scalar) -> None:
    """Move x± down by h = scale·y and project them on x ≥ 0: the point of [w − h, w + h]
    nearest to zero."""
    x = w.to(y.dtype)
    if isinstance(scale, Tensor):
        h = y * scale
        high = x + h
        x.sub_(h)
    else:
        high = torch.add(x, y, alpha=scale)
        x.sub_(y, alpha=scale)
    x.relu_().clamp_(max=high)
    if x is not w:
        store_(w, x, dither)


def follow_and_shrink_(
    w: Tensor,
    z: Tensor,
    penalty: Penalty,
    y_step: float,
    inverse_knee: Scalar,
    eta: StepSize,
    dither: Scalar,
) -> None:
    """The step for `rho=`: z = y/s follows |w|, then x± move. `eta.rate` includes α·s."""
    penalty.descend_(z, w, inverse_knee, y_step)
    denominator = eta.denominator()
    if denominator is not None:
        z = torch.div(z, denominator, out=denominator)
    shrink_(w, z, eta.rate, dither)


def scale_(w: Tensor, factor: Tensor, dither: Scalar) -> None:
    """Multiply w by the factor. Adding 0 turns −0 into +0."""
    if w.dtype == factor.dtype:
        w.mul_(factor).add_(0.0)
    else:
        store_(w, (w * factor).add_(0.0), dither)


def hold_(w: Tensor, mask: Tensor) -> None:
    """Zero w where the mask is 1. Unlike a product, this never leaves −0."""
    w.addcmul_(w, mask, value=-1)


def store_(w: Tensor, values: Tensor, dither: Scalar) -> None:
    """Write float32 results to w. In 16 bits, rounding to nearest would undo a small pull, so
    the value rounds up on a share of the steps that makes it right on average."""
    if spare := _SPARE_BITS.get(w.dtype):
        offset = dither * (1 << spare)
        bits = values.view(torch.int32) + (
            offset.int() if isinstance(offset, Tensor) else int(offset)
        )
        values = (bits & -(1 << spare)).view(torch.float32)
    w.copy_(values)


def piece_size(tensor: Tensor) -> int:
    return CPU_PIECE * torch.get_num_threads() if tensor.is_cpu else DEVICE_PIECE


def row_slices(tensor: Tensor) -> Iterator[slice]:
    """Cut the first dimension into pieces of about `piece_size` entries."""
    rows = len(tensor)
    pieces = max(1, round(tensor.numel() / piece_size(tensor)))
    length = max(1, -(-rows // pieces))
    return (slice(start, start + length) for start in range(0, rows, length))


class Fused:
    """Runs kernels through `torch.compile`, and without it from the first failure on."""

    def __init__(self) -> None:
        self.works = True

    def __call__(self, kernel: Callable[..., None], w: Tensor, *arguments: Any) -> None:
        if self.works:
            try:
                return _compiled(kernel)(w, *arguments)
            except Exception as error:  # Compilers fail in many ways, all before the first write.
                self.works = False
                reason = str(error).strip().partition("\n")[0]
                warnings.warn(
                    f"compiling the step failed, so it runs as is: {reason}", stacklevel=2
                )
        return kernel(w, *arguments)


@cache
def _compiled(kernel: Callable[..., None]) -> Callable[..., None]:
    return torch.compile(kernel, dynamic=True, fullgraph=True)
