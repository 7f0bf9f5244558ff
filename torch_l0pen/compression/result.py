"""What `compress` returns: the model, what it gained, and what it lost."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch_l0pen.compression.frontier import Frontier
from torch_l0pen.compression.layers import LayerChange
from torch_l0pen.compression.origin import Fingerprint, Origin
from torch_l0pen.compression.read_back import ReadBack
from torch_l0pen.compression.saving import verdict
from torch_l0pen.export.contents import Contents
from torch_l0pen.export.folder import Saved, write_folder
from torch_l0pen.export.plots import draw_kept, kept_figure_size, new_figure, save_figure
from torch_l0pen.utils.text import figure, first_few, table, warn


@dataclass(frozen=True, kw_only=True)
class Result:
    """What `compress` returns: the compressed model and its measurements. Print it for a report.

    Attributes:
        model: the smaller or sparse model, in eval mode.
        tokenizer: the model's tokenizer, or None. Under `vocabulary=` it is a new one, and the old
            one no longer fits.
        flops: the share of the FLOPs that stays. Scattered zeros save none.
        size: the share of the parameters that stays. Scattered zeros count as parameters.
        sparsity: the share of zeros in the weights that were to become sparse. It is 0 unless the
            target was `sparsity=` or `nm=`.
        speedup: the dense model's time over this one's, measured on the example in `runtime`.
        runtime: where the time was measured: "torch", "onnx" or "onnx-int8".
        agreement: how well the outputs agree with the dense model's, on held-out inputs that were
            not used for calibration or distillation. With several outputs, it is the worst one's.
        measure: the name of the figure in `agreement`, such as "mean cosine".
        interval: the 95% confidence interval of `agreement`, as (low, high).
        measures: by name, the value of every measure that suits the task.
        intervals: by name, the 95% confidence interval of each measure.
        constant_scores: by name, what a model with a constant answer would score in each measure.
        frontier: a `Frontier` of the sizes that were tried, each with its speed-up and agreement.
        score: what `score=` gave for this model, or None without `score=`.
        dense_score: what `score=` gave for the dense model, or None without `score=`.
        held_out: the number of held-out inputs on which the measures were taken.
        fit_agreement: the agreement after calibration alone, before imitation (distillation).
        steps: the number of steps of imitation that the model has kept; 0 if they did not help.
        layers: for each linear or convolution layer, its `name`, and its `width` and `nonzeros` as
            pairs (before, after).
        not_refitted: by name, each layer that has lost weights without being refitted, and why.
        notes: the report's caveats on these figures, as a list of strings.
    """

    model: Any = field(repr=False)
    tokenizer: Any = field(repr=False)
    flops: float
    size: float
    sparsity: float
    speedup: float
    runtime: str
    agreement: float
    measure: str
    interval: tuple[float, float]
    measures: dict[str, float]
    intervals: dict[str, tuple[float, float]] = field(repr=False)
    constant_scores: dict[str, float] = field(repr=False)
    frontier: Frontier = field(repr=False)
    score: float | None = None
    dense_score: float | None = None
    held_out: int
    fit_agreement: float
    steps: int = 0
    layers: list[LayerChange] = field(repr=False)
    not_refitted: dict[str, str]
    notes: list[str] = field(repr=False)
    _source: Origin = field(repr=False)
    _read_back: ReadBack | None = field(repr=False)
    #: The arguments that were given, and the fingerprint that reveals a later change to the model.
    _settings: dict[str, Any] = field(repr=False)
    _fingerprint: Fingerprint = field(repr=False)
    #: The report's lines on where the agreement was measured, on the floor and on imitation.
    _judged_in: str = field(repr=False)
    _floor: str = field(repr=False)
    _imitation: str = field(repr=False)

    def __str__(self) -> str:
        rows = [
            (layer.name, *(f"{count:,}" for count in (*layer.width, *layer.nonzeros)))
            for layer in self.layers
        ]
        lines = [table(("layer", "width", "after", "nonzeros", "after"), rows), "", self.summary()]
        for reason in dict.fromkeys(self.not_refitted.values()):
            names = [name for name, why in self.not_refitted.items() if why == reason]
            lines.append(f"not refitted, since {reason}: {first_few(names, len(names))}")
        return "\n".join(lines)

    def summary(self) -> str:
        """The report as text, without the table of layers: the measures, savings and notes."""
        rows = [
            (
                name,
                figure(value),
                " to ".join(map(figure, self.intervals[name])),
                figure(self.constant_scores[name]),
            )
            for name, value in self.measures.items()
        ]
        where = "" if self.runtime == self._judged_in == "torch" else f", in {self._judged_in}"
        zeros = f"{self.sparsity:.1%} zeros in the layers that were chosen"
        facts = {
            "agreement": f"{figure(self.agreement)} ({self.measure}, {self.held_out:,} held-out "
            f"inputs{where})",
            "floor": self._floor,
            "imitation": self._imitation,
            "FLOPs": f"{self.flops:.1%}",
            "size": f"{self.size:.1%} of the parameters",
            "sparsity": zeros if self.sparsity else "",
            "speed-up": f"{self.speedup:.2f}x in {self.runtime}, measured on the example",
        }
        lines = [*facts.items(), *(("note", note) for note in self.notes)]
        measures = table(("measure", "value", "95% interval", "a constant answer"), rows)
        return "\n".join([measures, "", *(f"{name:<11}{fact}" for name, fact in lines if fact)])

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        onnx: bool = False,
        int8: bool = False,
        tokenizer: Any = None,
        overwrite: bool = False,
    ) -> None:
        """Write a folder that opens without this library, and print the line that opens it.

        The folder is like that of `save_model`, and also records the settings and the measures. If
        the model has been changed since `compress`, the measures are left out with a warning. Under
        `torchrun`, only the first process writes.

        Args:
            folder: where to write. It is created if need be.
            onnx: add model.onnx, whose batch size and length are free.
            int8: add model.onnx and the quantised model_int8.onnx.
            tokenizer: a tokenizer or processor to save too. By default it is the one that
                `compress` got, or else that of the model's source.
            overwrite: allow replacing files that this library did not write.

        Raises:
            TypeError: if the model has state that cannot be stored.
            OSError: if the folder cannot be written, or other files would be replaced without
                `overwrite`. The folder is then as it was.
            ValueError: if the vocabulary was trimmed and `tokenizer` is not the result's own, or
                the folder was saved by a newer release. Also if an ONNX file cannot be made, or
                would be wrong; all else is then saved first.
            ModuleNotFoundError: if the `export` extra is missing, or for ONNX the `onnx` extra.
        """
        if self._source.is_first_rank:
            print(
                saved := self._write(folder, tokenizer, onnx=onnx, int8=int8, overwrite=overwrite)
            )
            saved.check()

    def _write(self, folder: Any, tokenizer: Any = None, **options: Any) -> Saved:
        source = self._source
        if source.trimming and tokenizer is not None and tokenizer is not source.tokenizer:
            raise ValueError("the vocabulary was trimmed, so only result.tokenizer fits the model")
        judged = [*source.held_out, *filter(None, [source.shown])]
        contents = Contents(
            model=self.model,
            calls=source.calls,
            held_out=[batch.call for batch in source.held_out],
            pick=source.pick,
            tokenizer=source.tokenizer if tokenizer is None else tokenizer,
            judge=partial(verdict, self.model, source.runner, judged),
            record=self._record(options["int8"]),
        )
        return write_folder(contents, folder, **options)

    def _record(self, int8: bool) -> dict[str, Any]:
        if not self._fingerprint.matches(self.model, self._source.example):
            note = "the model was changed after compress, so the folder does not get its measures"
            warn(note)
            return {"settings": self._settings, "notes": [note]}
        names: tuple[str, ...] = (
            "flops",
            "size",
            "sparsity",
            "speedup",
            "runtime",
            "agreement",
            "measure",
        )
        names += "interval", "held_out", "score", "dense_score", "steps"
        figures = {name: getattr(self, name) for name in names}
        measures = {
            name: {
                "value": value,
                "interval": self.intervals[name],
                "constant": self.constant_scores[name],
            }
            for name, value in self.measures.items()
        }
        is_untested = int8 and self._floor and self._judged_in != "onnx-int8"
        return {
            "settings": self._settings,
            "result": figures | {"judged_in": self._judged_in, "floor": self._floor},
            "measures": measures,
            "notes": [*self.notes, *(["the floor was not tested in int8"] if is_untested else [])],
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Plot the share that each layer has kept of its width, or if sparse, of its weights.

        Args:
            path: a file in which to save the figure too. Its suffix chooses the format.

        Returns:
            The matplotlib `Figure`.

        Raises:
            ModuleNotFoundError: if matplotlib is not installed.
            OSError: if the file cannot be written.
        """
        what = "weights" if self.sparsity else "width"
        pairs = [(n, *(nonzeros if self.sparsity else width)) for n, width, nonzeros in self.layers]
        drawn = new_figure(kept_figure_size(len(pairs)))
        whole = (1 - self.sparsity, "all weights") if self.sparsity else (self.flops, "the FLOPs")
        draw_kept(drawn, pairs, what, *whole)
        return save_figure(drawn, path)
