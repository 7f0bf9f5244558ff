"""Figures without pyplot, and a picture of what each layer has kept."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from torch_l0pen.utils.extras import needs_extra
from torch_l0pen.utils.files import atomic_path


def new_figure(inches: tuple[float, float]) -> Any:
    with needs_extra("recipes"):
        from matplotlib.figure import Figure

    return Figure(inches, layout="constrained")


def save_figure(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    """Save the figure if there is a path, and return the figure."""
    if path is not None:
        with atomic_path(path) as temporary:
            figure.savefig(temporary)
    return figure


def kept_figure_size(layers: int) -> tuple[float, float]:
    """The width and height in inches of a figure with a bar for each layer."""
    return 9, min(200, 1.7 + 0.22 * layers)


def draw_kept(
    figure: Any, layers: Sequence[tuple[str, int, int]], what: str, whole: float, of: str
) -> None:
    """A bar for each layer's name, size and kept part, and a line at the share `whole`."""
    places, shares = range(len(layers)), [100 * kept / max(size, 1) for _, size, kept in layers]
    axis = figure.subplots()
    bars = axis.barh(places, shares, label=f"share of the layer's {what}")
    axis.bar_label(bars, [f" {kept:,} of {size:,}" for _, size, kept in layers], fontsize=8)
    axis.axvline(100 * whole, color="C1", linestyle=":", label=f"share of {of}")
    axis.set_yticks(places, [name[-50:] for name, _, _ in layers], fontsize=8, parse_math=False)
    axis.set(xlim=(0, 1.3 * max(shares) or 1), ylim=(len(layers) - 0.4, -0.6))
    axis.set_xticks([tick for tick in axis.get_xticks() if tick <= min(100, 1.3 * max(shares))])
    axis.set(xlabel="kept (%)", ylabel="layer", title="What each layer kept")
    figure.legend(loc="outside lower center", ncols=2)
