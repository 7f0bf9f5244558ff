"""Argument checks shared by the whole library."""

from __future__ import annotations

import math
from numbers import Integral, Real


def check_positive(**values: float | None) -> None:
    """Raise a ValueError unless each value is None or a finite number above 0."""
    for name, value in values.items():
        if value is not None and not (_is_number(value) and value > 0):
            raise ValueError(f"{name} must be a positive number, got {value!r}")


def check_nonnegative(**values: float | None) -> None:
    """Raise a ValueError unless each value is None or a finite number, 0 or more."""
    for name, value in values.items():
        if value is not None and not (_is_number(value) and value >= 0):
            raise ValueError(f"{name} must be a number, 0 or more, got {value!r}")


def check_fraction(**values: float | None) -> None:
    """Raise a ValueError unless each value is None or lies in [0, 1)."""
    for name, value in values.items():
        if value is not None and not (_is_number(value) and 0 <= value < 1):
            raise ValueError(f"{name} must lie in [0, 1), got {value!r}")


def check_count(least: int = 1, /, **values: int | None) -> None:
    """Raise a ValueError unless each value is None or a whole number, `least` or more."""
    for name, value in values.items():
        if value is None:
            continue
        if not (isinstance(value, Integral) and _is_number(value) and value >= least):
            raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}")


def check_version(what: object, version: int, newest: int) -> None:
    """Refuses stored data that a later release has written."""
    if version > newest:
        raise ValueError(
            f"{what} has format version {version}, which is newer than this release: it reads up "
            f"to {newest}; upgrade torch_l0pen"
        )


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
