"""The dtype in which a problem is solved, and the limits that follow from it."""

from __future__ import annotations

import math
from typing import Any

import torch

#: A sum of products is off by about this many roundings of its terms' size.
_SUM_ROUNDINGS = 8


def check_dtype(dtype: Any) -> None:
    if dtype is not torch.float64 and dtype is not torch.float32:
        raise ValueError(f"dtype must be torch.float64 or torch.float32, got {dtype!r}")


def coarseness(dtype: torch.dtype) -> float:
    """The relative rounding error that a threshold must allow for on top of its own value.

    Thresholds are chosen well above the rounding of float64, so there it is 0.
    """
    return 0.0 if dtype == torch.float64 else torch.finfo(dtype).eps


def sum_error(dtype: torch.dtype) -> float:
    """`coarseness` for a sum of products. No iteration reaches a relative tolerance below it."""
    return _SUM_ROUNDINGS * coarseness(dtype)


def least_divisor(dtype: torch.dtype) -> float:
    """The number that replaces a divisor of 0.

    Dividing by it gives a finite quotient for any number whose square is finite.
    """
    return math.sqrt(torch.finfo(dtype).tiny)
