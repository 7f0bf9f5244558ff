"""Quality against measured speed, for the sizes that one call of `compress` has tried."""

from __future__ import annotations

import os
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, overload

import torch
from torch import nn

from torch_l0pen.compression.copies import gathered
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.origin import Origin
from torch_l0pen.export.plots import new_figure, save_figure
from torch_l0pen.model.calls import evaluating
from torch_l0pen.runtimes.running import Runtime
from torch_l0pen.runtimes.timing import Stopwatch
from torch_l0pen.utils.tensors import without_autocast
from torch_l0pen.utils.text import figure, table


class Point(NamedTuple):
    """One model that `compress` has measured.

    Attributes:
        flops: the share of the dense model's FLOPs that stays.
        size: the share of its parameters that stays.
        speedup: the dense model's time over this one's, measured on the example.
        agreement: the agreement with the dense model on the held-out inputs.
        interval: the 95% confidence interval of `agreement`, as (low, high).
        score: what `score=` gave for this model, or None.
        chosen: whether this is the model that was returned.
    """

    flops: float
    size: float
    speedup: float
    agreement: float
    interval: tuple[float, float]
    score: float | None = None
    #: Whether it is the model that was returned.
    chosen: bool = False


class Frontier(Sequence[Point]):
    """The models that `compress` has tried, as a sequence of `Point` from largest to smallest.

    `Result.frontier` is one. Under a budget it has one point, and under `agreement=` or `score=`
    one for each size that was tried. Print it for a table. Printing and `plot` also measure `int8`,
    which takes an ONNX export the first time.
    """

    def __init__(
        self,
        points: Iterable[Point],
        measure: str,
        runtime: Runtime,
        dense: nn.Module,
        origin: Origin,
    ) -> None:
        self._points = sorted(points, key=lambda point: -point.flops)
        self._measure, self._runtime, self._origin = measure, runtime, origin
        self._dense: weakref.ref[nn.Module] | None = weakref.ref(dense)
        #: The dense model in int8, or why that cannot be measured. None until it is asked for.
        self._int8: Point | str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_dense": None}

    def __len__(self) -> int:
        return len(self._points)

    @overload
    def __getitem__(self, index: int) -> Point: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Point]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._points[index]

    @property
    def int8(self) -> Point | None:
        """The `Point` of the dense model quantised to int8 in ONNX Runtime, for comparison.

        It takes an export, so it is measured only when it is first asked for. It is None if the
        export fails, if the `onnx` extra is missing, or if the dense model is no longer in memory.
        The printed table then says why.
        """
        if self._int8 is None:
            try:
                self._int8 = self._measured_int8()
            except (ValueError, ModuleNotFoundError) as error:
                self._int8 = str(error)
        return self._int8 if isinstance(self._int8, Point) else None

    @torch.no_grad()
    def _measured_int8(self) -> Point:
        if self._dense is None or (dense := self._dense()) is None:
            raise ValueError("the dense model is no longer in memory")
        origin, (dense, _) = self._origin.untrimmed, gathered(dense, None)
        with evaluating(dense), without_autocast():
            running = origin.running(dense, "onnx-int8")
            reference = origin.reference(dense)
            found = reference.figures(running.rows_of, origin.held_out, Ranks()).agreement
            call = origin.example.on_device_of(dense)
            timing = Stopwatch(dense, call, self._runtime, origin.pick).of_pass(running.run)
        return Point(1.0, 1.0, timing.speedup, found.value, found.interval)

    def named(self) -> list[tuple[str, Point]]:
        """The rows of the table as (label, point), starting with `int8` if it can be measured."""
        points = [("the result" if point.chosen else "tried", point) for point in self]
        return [("int8 alone", self.int8), *points] if self.int8 else points

    def __str__(self) -> str:
        has_scores = any(point.score is not None for point in self)
        header = ["", "FLOPs", "size", "speed-up", self._measure, "95% interval", "score"]
        rows = [
            [
                name,
                f"{point.flops:.1%}",
                f"{point.size:.1%}",
                f"{point.speedup:.2f}x",
                figure(point.agreement),
                " to ".join(map(figure, point.interval)),
                "" if point.score is None else f"{point.score:.4g}",
            ]
            for name, point in self.named()
        ]
        header, *rows = (line if has_scores else line[:-1] for line in (header, *rows))
        lines = [table(header, rows), f"Speed-ups are over the dense model in {self._runtime}."]
        lines += [] if self.int8 else [f"int8 alone was not measured: {self._int8}."]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Frontier({self._points})"

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Plot each model's agreement, with its confidence interval, against its speed-up.

        Args:
            path: a file in which to save the figure too. Its suffix chooses the format.

        Returns:
            The matplotlib `Figure`.

        Raises:
            ModuleNotFoundError: if matplotlib is not installed.
            OSError: if the file cannot be written.
        """
        drawn = new_figure((7, 4.5))
        axis = drawn.subplots()

        def draw(points: Sequence[Point], label: str, **style: Any) -> None:
            values = [point.agreement for point in points]
            lows, highs = zip(*(point.interval for point in points), strict=True)
            speedups = [point.speedup for point in points]
            [line] = axis.plot(speedups, values, label=label, **style)
            axis.vlines(speedups, lows, highs, color=line.get_color(), linewidth=1)

        draw(self, "compressed, with its share of the FLOPs", marker="o")
        draw([p for p in self if p.chosen], "the result", marker="*", markersize=15, linestyle="")
        if self.int8:
            draw([self.int8], "int8 alone", marker="s", linestyle="")
        for point in self:
            place = point.speedup, point.agreement
            axis.annotate(f"{point.flops:.0%}", place, (7, 5), textcoords="offset points")
        axis.set(xlabel=f"speed-up over the dense model in {self._runtime}", ylabel=self._measure)
        axis.set_title("Quality against measured speed, with 95% intervals")
        axis.margins(0.1)
        axis.legend()
        return save_figure(drawn, path)
