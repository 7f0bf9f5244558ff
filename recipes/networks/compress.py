"""`l0pen compress`: a finished model made faster, from unlabelled data."""

from __future__ import annotations

import math
import sys
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch

from torch_l0pen import compress
from torch_l0pen.compression.frontier import Point
from torch_l0pen.compression.goal import Goal
from torch_l0pen.compression.result import Result
from torch_l0pen.compression.saving import try_export
from torch_l0pen.export.card import onnx_checks
from torch_l0pen.export.folder import Saved
from torch_l0pen.export.source import place_of
from torch_l0pen.model.plain import plain
from torch_l0pen.recipes.base import Metrics, Recipe
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.networks.comparison import Variant, variants
from torch_l0pen.recipes.networks.sources import Opened, Request, open_source
from torch_l0pen.recipes.output import Output
from torch_l0pen.runtimes.running import Runtime
from torch_l0pen.utils.capacity import free_bytes
from torch_l0pen.utils.checks import check_count
from torch_l0pen.utils.staging import check_room
from torch_l0pen.utils.text import figure, table

#: A device takes the whole model if it has room for this many copies.
_COPIES = 3
#: The bytes of a weight in the ONNX files, at the top and in onnx/: without and with int8.
_ONNX_BYTES = 8, 10
_REPORTS = "config.yaml", "frontier.csv", "frontier.png", "layers.png", "metrics.json"


@dataclass
class Compress(Recipe):
    """Make a finished model smaller and faster, from inputs without labels.

    It takes an embedder, a reranker, a classifier, a tagger, a question-answering model or a
    language model. Name a floor on quality with --agreement, or one budget. Without either, the
    model becomes twice as fast.

    Example:
        l0pen compress --model sentence-transformers/all-MiniLM-L6-v2 --data texts.csv --speedup 3

    Args:
        data: a text file, a table or JSON file with texts, or a folder of pictures.
        device: the device, such as cpu or cuda:1; by default a GPU if there is one. If it is too
            small for the model, it holds one layer at a time.
        model: a folder with a Hugging Face or timm model, or its name on the hub.
        text: the column of texts, if several could be; or two columns, for pairs of texts.
        agreement: how well the result must agree with the model, such as 0.95. It is then the
            smallest that does so with 95% confidence, or with --runtime the fastest.
        measure: what the agreement is, such as neighbours; by default the task's usual one.
        speedup: how many times as fast the result is to be on this machine.
        flops: the share of the arithmetic of a forward pass that stays.
        sparsity: the share of single weights that become zero. This makes nothing faster.
        runtime: the program in which speed and agreement count; by default torch.
        batch_size: the number of inputs in a batch, also when speed is measured.
        steps: the steps of training to imitate the dense model's outputs (distillation).
        uniform: give all layers one width, so that the result opens without code of its own. An
            encoder's hidden size may then get smaller too.
        hidden: the hidden size of the result, which implies --uniform; or false to keep the model's
            own.
        vocabulary: keep at most so many tokens. This may be the only target.
        onnx: also save model.onnx.
        int8: also save model_int8.onnx.
        encoding: the encoding of the text, such as cp1251, if the file does not mark it.
    """

    device: str = "auto"
    model: str | None = None
    text: list[str] | str | None = None
    agreement: float | None = None
    measure: str | None = None
    speedup: float | None = None
    flops: float | None = None
    sparsity: float | None = None
    runtime: Runtime | None = None
    batch_size: int = 32
    steps: int = 200
    uniform: bool = False
    hidden: int | Literal[False] | None = None
    vocabulary: int | None = None
    onnx: bool = False
    int8: bool = False
    encoding: str | None = None

    IS_HANDED_ON = True
    EXCLUSIVE = ("agreement", "speedup", "flops", "sparsity")

    def __post_init__(self) -> None:
        check_count(batch_size=self.batch_size)
        check_count(0, steps=self.steps)
        if all(getattr(self, name) is None for name in (*self.EXCLUSIVE, "vocabulary")):
            self.speedup = 2.0
        Goal(**self._goal)

    @property
    def _goal(self) -> dict[str, Any]:
        names = *self.EXCLUSIVE, "measure", "runtime", "hidden", "vocabulary"
        return {name: getattr(self, name) for name in names} | {"uniform": self.uniform or None}

    def run(self, output: Output) -> Metrics:
        if self.model is None or self.data is None:
            raise ValueError("give a model and data: l0pen compress --model NAME --data FILE")
        reading = self.data, self.text, self.encoding
        asked = Request(self.model, *reading, self.batch_size, self.steps, bool(self.vocabulary))
        source = open_source(asked)
        self._try_saving(source, output.folder)
        dense, device = self._placed(plain(source.model).eval())
        result = compress(
            dense,
            source.data,
            **self._goal,
            steps=self.steps,
            example=source.example,
            tokenizer=source.tokenizer,
            seed=self.seed,
            device=device,
            progress=sys.stderr.isatty() if self.progress is None else self.progress,
        )
        saved = self._saved(result, output.folder)
        result.plot(output.path("layers.png"))
        compared = self._compared(dense, result)
        _save_frontier(result, output)
        self.say(result if self.verbose else result.summary())
        if self.agreement:
            self.say(f"\n{result.frontier}")
        self.say(f"\n{_table(compared, result.measure)}\n")
        self.say(f"Times are for a batch of {self.batch_size}.")
        for check in onnx_checks(saved.manifest):
            self.say(f"{check}.")
        self.say(f"Open the result with:\n    {saved.line}")
        saved.check()
        names = "speedup", "flops", "size", "sparsity", "agreement", "measure", "runtime", "steps"
        more = "interval", "measures", "intervals", "constant_scores", "held_out", "notes"
        metrics = {name: getattr(result, name) for name in (*names, *more)}
        metrics["frontier"] = [point._asdict() for point in result.frontier]
        return metrics | {"open": saved.line, "variants": [v._asdict() for v in compared]}

    def _try_saving(self, source: Opened, folder: Path) -> None:
        """Check the folder, the disk space and the ONNX export now, before the long work."""
        # For an adapter, this is its base model's folder.
        self.refuse_as_out(place_of(source.model))
        weights = list(source.model.parameters())
        in_onnx = _ONNX_BYTES[self.int8] if self.onnx or self.int8 else 0
        check_room(folder, sum(p.nbytes + in_onnx * p.numel() for p in weights))
        if self.onnx or self.int8:
            try:
                try_export(source.model, source.example, source.tokenizer, int8=self.int8)
            except ValueError as error:
                raise ValueError(f"{error}. Leave out --onnx and --int8") from error

    def _saved(self, result: Result, folder: Path) -> Saved:
        """Save the result in the folder.

        If that fails, the model is saved in a temporary folder, which may be on another disk, and
        the error says where.
        """
        try:
            options = dict(onnx=self.onnx, int8=self.int8, overwrite=True, reports=_REPORTS)
            return result._write(folder, **options)
        except OSError as error:
            spare = Path(tempfile.gettempdir(), f"l0pen-{uuid.uuid4().hex[:8]}")
            try:
                result._write(spare, int8=False)
            except OSError:
                raise error from None
            raise OSError(f"{error}. The model was saved in {spare} instead") from error

    def _placed(self, model: Any) -> tuple[Any, torch.device]:
        """The model and the device to work on. The model moves there only if there is room."""
        usual = torch.accelerator.current_accelerator(check_available=True) or "cpu"
        device = torch.device(usual if self.device == "auto" else self.device)
        size = sum(parameter.nbytes for parameter in model.parameters())
        if device.type == "cpu" or _COPIES * size <= free_bytes(device):
            return model.to(device), device
        note(
            f"{device} is too small for this model, so it holds one block at a time. The model "
            "stays on the CPU, and its speed is measured there"
        )
        return model, device

    def _compared(self, dense: Any, result: Result) -> list[Variant]:
        """Measure both models in torch and in int8.

        The frontier's point for int8 is set from this, so that both tables show the same figure.
        """
        try:
            compared = variants(dense, result, ("torch", "onnx-int8"))
        except (ValueError, ModuleNotFoundError) as error:
            note(f"int8 is left out of the table: {error}")
            result.frontier._int8 = str(error)
            return variants(dense, result, ("torch",))
        in_torch, alone, _, both = compared
        if base := {"torch": in_torch, "onnx-int8": alone}.get(result.runtime):
            speedup = base.seconds / alone.seconds
            result.frontier._int8 = Point(1.0, 1.0, speedup, alone.agreement, alone.interval)
        if self.int8 and self.agreement and result.runtime != "onnx-int8":
            note(
                f"the floor was not tested in int8, where the agreement is {figure(both.agreement)}"
                ". To hold it there, add --runtime onnx-int8"
            )
        return compared


def _save_frontier(result: Result, output: Output) -> None:
    header = "model", "flops", "size", "speedup", result.measure, "low", "high"
    rows = [
        (name, point.flops, point.size, point.speedup, point.agreement, *point.interval)
        for name, point in result.frontier.named()
    ]
    output.csv("frontier.csv", header, rows)
    result.frontier.plot(output.path("frontier.png"))


def _table(compared: list[Variant], measure: str) -> str:
    rows = [
        (
            variant.name,
            f"{1e3 * variant.seconds:.{max(0, -math.floor(math.log10(variant.seconds)) - 1)}f} ms",
            f"{compared[0].seconds / variant.seconds:.1f}x",
            f"{variant.bytes / 1e6:.1f} MB",
            figure(variant.agreement),
        )
        for variant in compared
    ]
    return table(("", "time", "speed-up", "size", measure), rows)
