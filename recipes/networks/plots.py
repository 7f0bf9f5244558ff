"""Plots of a network's training, and of what its layers kept."""

from __future__ import annotations

from collections.abc import Sequence

from torch_l0pen.export.plots import draw_kept, kept_figure_size
from torch_l0pen.export.report import LayerWidth, SparsityReport
from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.output import Output


def draw_history(history: list[Metrics], output: Output, title: str) -> None:
    series = {name: [entry[name] for entry in history] for name in history[0]}
    with output.figure("training.png", 10, 3.6) as figure:
        left, right = figure.subplots(1, 2)
        for name, label in (("accuracy", "held-out accuracy"), ("sparsity", "zeros")):
            left.plot(series["epoch"], [100 * share for share in series[name]], ".-", label=label)
        right.plot(series["epoch"], series["alpha"], ".-", color="C2", label="α")
        left.set(ylabel="per cent", title="Accuracy and sparsity")
        right.set(
            ylim=(0, 1.1 * max(series["alpha"])), ylabel="α", title="The weight of the penalty"
        )
        for axis in (left, right):
            axis.set_xlabel("epoch")
            axis.set_xlim(0, len(history) + 0.5)
            axis.locator_params("x", integer=True)
            axis.legend()
        last = history[-1]
        figure.suptitle(f"{title}: {last['accuracy']:.1%} right with {last['sparsity']:.1%} zeros")


def draw_weights(report: SparsityReport, output: Output) -> None:
    layers = [
        (layer.name.removesuffix(".weight"), layer.size, layer.nonzeros) for layer in report.layers
    ]
    _draw_kept(layers, "weights", report.nonzeros / report.size, "all weights", output)


def draw_widths(widths: Sequence[LayerWidth], output: Output) -> None:
    layers = [(layer.name, *layer.width) for layer in widths if layer.width[0]]
    before, after = (sum(layer.flops[side] for layer in widths) for side in (0, 1))
    _draw_kept(layers, "outputs", after / max(before, 1), "the FLOPs", output)


def _draw_kept(
    layers: Sequence[tuple[str, int, int]], what: str, whole: float, of: str, output: Output
) -> None:
    with output.figure("layers.png", *kept_figure_size(len(layers))) as figure:
        draw_kept(figure, layers, what, whole, of)
