"""Warnings, and lists and tables for messages and reports."""

from __future__ import annotations

import contextlib
import inspect
import json
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any


def warn(message: str) -> None:
    """A warning that points at the line which called this library, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    ours = __name__.partition(".")[0], contextlib.__name__
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def first_few(names: Sequence[str], most: int = 3) -> str:
    """The first names as text, such as "a, b, c and 2 more"."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def first_line(error: BaseException) -> str:
    """The first line of an error's message, with the second if the first ends in a colon."""
    first, second, *_ = *map(str.strip, str(error).strip().splitlines()), "", ""
    return f"{first} {second}".strip() if first.endswith(":") else first


def figure(value: float, *, down: bool = False) -> str:
    """Format a share with three decimals, or with more where it would otherwise look like 1.

    With `down`, which is for lower bounds, it is rounded down and has more decimals from 0.99 on.
    """
    is_close = (0.99 if down else 0.9995) <= value < 1
    digits = min(6, math.ceil(-math.log10(1 - value)) + 1) if is_close else 3
    if down and math.isfinite(value):
        value = math.floor(value * 10**digits + 1e-9) / 10**digits
    return f"{value:.{digits}f}"


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {name: strict(entry) for name, entry in item.items()}
        if isinstance(item, list | tuple):
            return [strict(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(strict(value), indent=indent)


def markdown_text(text: str) -> str:
    """The text on one line, with Markdown's special characters escaped except in URLs."""
    pieces = re.split(r"(https?://[\w./?=&#%~:+-]+)", " ".join(text.split()))
    escaped = (re.sub(r"([\\`*_<>\[\]|])", r"\\\1", piece) for piece in pieces[::2])
    return "".join(a + b for a, b in zip(escaped, [*pieces[1::2], ""], strict=True))


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *rows))


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned text: the first column to the left, the others to the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
