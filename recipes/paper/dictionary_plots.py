"""The pictures of `l0pen dictionary`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.output import Output

#: The paper's Figure 5b has `IMAGES` images. They are drawn `_BAND` to a row.
IMAGES, _BAND = 18, 9


def draw_own(Z: Tensor, D: Tensor, C: Tensor, output: Output) -> None:
    """Draw the paper's Figure 5b: each image, its reconstruction, and its own atoms as columns."""
    bands = list(zip(*(part[:IMAGES].cpu().split(_BAND) for part in (Z, D, C)), strict=True))
    width = len(bands[0][0])
    with output.figure("reconstructions.png", 2.2 + 1.1 * width, 0.6 + 4 * len(bands)) as figure:
        panels = figure.subfigures(len(bands), squeeze=False)[:, 0]
        for panel, (images, atoms, codes) in zip(panels, bands, strict=True):
            axes = panel.subplots(3, len(images), squeeze=False)
            _show(panel, axes[:2], [*images, *(atoms @ codes)], "pixel value")
            _show(panel, axes[2], list(atoms), "atom's entry", signed=True)
            for axis, name in zip(axes[:, 0], ("image", "rebuilt", "atoms"), strict=True):
                axis.set_ylabel(name)
            for axis, own in zip(axes[1], codes, strict=True):
                axis.set_xlabel(f"{int(own.count_nonzero())} codes")
        figure.suptitle(f"Each image, rebuilt from its own {D.shape[2]} atoms, which are columns")


def draw_shared(Z: Tensor, D: Tensor, C: Tensor, output: Output) -> None:
    """Draw the first images and their reconstructions, and below them the most used atoms."""
    order = C.count_nonzero(1).argsort(descending=True)[:48]
    atoms, rows = D.T[order].reshape(-1, *Z.shape[1:]), -(-len(order) // 12)
    with output.figure("reconstructions.png", 11, 2.9 + 0.85 * rows) as figure:
        top, bottom = figure.subfigures(2, height_ratios=[2.4, 0.4 + rows])
        axes = top.subplots(2, len(Z), squeeze=False)
        _show(top, axes, [*Z, *(D @ C[:, : len(Z)]).T.reshape(Z.shape)], "pixel value")
        for axis, name in zip(axes[:, 0], ("image", "rebuilt"), strict=True):
            axis.set_ylabel(name)
        _show(bottom, bottom.subplots(rows, 12), list(atoms), "entry", signed=True)
        top.suptitle("Images, and their reconstructions from the shared atoms")
        bottom.suptitle(f"{len(order)} of the {D.shape[1]} atoms, most used first")


def _show(
    figure: Any, axes: Any, pictures: list[Tensor], legend: str, signed: bool = False
) -> None:
    low, high = (float(end) for end in torch.stack(pictures).aminmax())
    low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
    for axis, picture in zip(axes.flat, pictures, strict=False):
        shown = axis.imshow(picture, cmap="RdBu_r" if signed else "gray", vmin=low, vmax=high)
        axis.set(xticks=[], yticks=[])
    for axis in axes.flat[len(pictures) :]:
        axis.axis("off")
    figure.colorbar(shown, ax=axes, label=legend, fraction=0.03, aspect=10)


def draw_objectives(run: Metrics, output: Output) -> None:
    """Draw the paper's Figure 4: the objective of each instance."""
    with output.figure("objectives.png", 7, 3.6) as figure:
        axis = figure.subplots()
        axis.plot(run["objectives"], ".", label=f"exact penalty, {run['seconds']:.3g} s")
        if "baseline_objectives" in run:
            label = f"proximal gradient from the same start, {run['baseline_seconds']:.3g} s"
            axis.plot(run["baseline_objectives"], "x", label=label)
        axis.set(
            xlabel="instance",
            ylabel="objective",
            ylim=(0, 1.3 * axis.get_ylim()[1]),
            title=f"Objectives with {run['atoms']} atoms; lower is better",
        )
        axis.locator_params("x", integer=True)
        axis.legend()
