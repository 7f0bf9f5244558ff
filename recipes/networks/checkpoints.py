"""`l0pen report` and `l0pen export`, for plain and Lightning checkpoints."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torch_l0pen import load_sparse, save_sparse, sparsity_report
from torch_l0pen.export import pretrained_folder, shrunk_file
from torch_l0pen.export.report import LayerWidth, widths
from torch_l0pen.export.sparse_file import FORMAT
from torch_l0pen.recipes.base import Command, Metrics
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.networks import hub
from torch_l0pen.recipes.output import refuse_to_replace


def read_weights(path: Path | None) -> Mapping[str, Any]:
    """The state dict in a file, read without running any code from it."""
    if path is None:
        raise ValueError("name a checkpoint file")
    if path.is_dir():
        return {k: v for file in weight_files(path) for k, v in read_weights(file).items()}
    with path.open("rb") as file:
        start = file.read(9)
    if start[8:] == b"{":
        return _read_safetensors(path)
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises many kinds of error for a file that is not its own.
        raise ValueError(
            f"{path} is cut short, is not a checkpoint, or holds objects that only pickle can "
            "load; save model.state_dict() instead"
        ) from None
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(saved, Mapping) and isinstance(saved.get(key), Mapping):
            saved = saved[key]
    if not isinstance(saved, Mapping) or not any(map(torch.is_tensor, saved.values())):
        raise ValueError(f"{path} holds no state dict")
    return saved


def weight_files(path: Path) -> list[Path]:
    """The file itself, or the weights in a folder as Hugging Face's `save_pretrained` writes it."""
    if not path.is_dir():
        return [path]
    for name in (hub.SHRUNK, "model.safetensors", "pytorch_model.bin"):
        if (path / name).is_file():
            return [path / name]
        if (index := path / f"{name}.index.json").is_file():
            try:
                shards = json.loads(index.read_bytes())["weight_map"].values()
                return [path / Path(shard).name for shard in sorted(set(shards))]
            except (ValueError, LookupError, TypeError, AttributeError):
                raise ValueError(f"{index} is damaged: it has no readable weight_map") from None
    raise FileNotFoundError(f"{path} holds neither model.safetensors nor pytorch_model.bin")


def _read_safetensors(path: Path) -> Mapping[str, Any]:
    from safetensors import SafetensorError, safe_open
    from safetensors.torch import load_file

    try:
        with safe_open(path, "pt") as file:
            kind = (file.metadata() or {}).get("format")
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if kind == shrunk_file.FORMAT:
        return shrunk_file.read_shrunk(path)[0]
    return load_sparse(path) if kind == FORMAT else load_file(path)


def _beside(path: Path) -> Path:
    path = path.resolve() if path.is_dir() else path.with_suffix("")
    return path.with_name(f"{path.name}.sparse.safetensors")


def _widths(folder: Path) -> list[LayerWidth]:
    model = hub.load_model(folder)
    example, described = hub.example_for(model)
    if (folder / hub.SHRUNK).exists() or pretrained_folder.layout_of(model):
        found = widths(hub.load_model(folder, filled=False), example, model)
    else:
        found = widths(model, example)
    note(f"FLOPs are counted on {described}")
    return found


@dataclass
class Report(Command):
    """Count the zeros in each layer of a checkpoint.

    Example:
        l0pen report model.pt

    Args:
        file: a state dict, a Lightning checkpoint, a safetensors file or a Hugging Face folder.
        all: count biases and norms too.
        widths: for a Hugging Face folder, give each layer's width and FLOPs, before and after
            shrinking. This builds the model.
    """

    file: Path | None = None
    all: bool = False
    widths: bool = True

    POSITIONAL = ("file",)

    def execute(self) -> Metrics:
        report = sparsity_report(read_weights(self.file), weights_only=not self.all)
        if self.widths and self.file and (self.file / "config.json").is_file():
            try:
                report = replace(report, widths=_widths(self.file))
            except ValueError as error:
                note(f"no widths or FLOPs: {error}")
        self.say(report)
        totals = {"size": report.size, "nonzeros": report.nonzeros, "sparsity": report.sparsity}
        return totals | asdict(report)


@dataclass
class Export(Command):
    """Write a checkpoint's weights as a compact file, which `load_sparse` reads.

    Example:
        l0pen export model.pt model.safetensors

    Args:
        file: a state dict, a Lightning checkpoint, a safetensors file or a Hugging Face folder.
        out: the file to write; by default FILE with the suffix .sparse.safetensors.
        overwrite: allow replacing that file.
    """

    file: Path | None = None
    out: Path | None = None
    overwrite: bool = False

    POSITIONAL = ("file", "out")

    def execute(self) -> Metrics:
        weights = read_weights(self.file)
        assert self.file is not None
        out, before = (
            self.out or _beside(self.file),
            sum(file.stat().st_size for file in weight_files(self.file)),
        )
        refuse_to_replace(out, overwrite=self.overwrite)
        try:
            save_sparse(weights, out)
        except TypeError as error:
            raise ValueError(f"{self.file}: {error}") from None
        after = out.stat().st_size
        self.say(f"wrote {out}: {after} bytes, from {before} ({before / after:.1f}x smaller)")
        return {"out": str(out), "bytes": after, "source_bytes": before}
