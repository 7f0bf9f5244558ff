"""How sparse a model is, and how wide before and after `shrink`, layer by layer."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.export.shrinking import shrunk_and_spared
from torch_l0pen.model.calls import Call, unwrapped
from torch_l0pen.units.graph import Units, layer_of
from torch_l0pen.utils.shards import Shards, is_distributed, local
from torch_l0pen.utils.tensors import is_quantised, tensor_identity
from torch_l0pen.utils.text import table


@dataclass(frozen=True)
class LayerSparsity:
    """The zeros of one tensor.

    Attributes:
        name: the tensor's name in the model or state dict.
        shape: its shape.
        size: its number of entries.
        nonzeros: the number of entries that are not exactly zero.
        rows: the number of rows with a nonzero. None if the tensor is sharded, empty or a vector.
        columns: the number of columns with a nonzero, or None where `rows` is.
    """

    name: str
    shape: tuple[int, ...]
    size: int
    nonzeros: int
    rows: int | None = None
    columns: int | None = None

    @property
    def sparsity(self) -> float:
        """The share of the entries that are zero."""
        return 1 - self.nonzeros / self.size if self.size else 0.0


@dataclass(frozen=True)
class LayerWidth:
    """One layer before and after `shrink`.

    Attributes:
        name: the layer's path in the model.
        width: its number of outputs, as (before, after). Code that has FLOPs but no weight, such as
            attention's products, has a width of 0.
        flops: its FLOPs on the example, as (before, after).
        spared: why the layer cannot lose outputs, or None if it can.
    """

    name: str
    width: tuple[int, int]
    flops: tuple[int, int]
    #: Why the layer cannot lose outputs, or None.
    spared: str | None


@dataclass(frozen=True)
class SparsityReport:
    """What `sparsity_report` returns. Print it for a table.

    Attributes:
        layers: a `LayerSparsity` for each tensor.
        widths: a `LayerWidth` for each layer if an example was given, and otherwise empty.
    """

    layers: list[LayerSparsity]
    #: Empty unless an example was given.
    widths: list[LayerWidth] = field(default_factory=list)

    @property
    def size(self) -> int:
        """The number of entries in all of `layers`."""
        return sum(layer.size for layer in self.layers)

    @property
    def nonzeros(self) -> int:
        """The number of nonzero entries in all of `layers`."""
        return sum(layer.nonzeros for layer in self.layers)

    @property
    def sparsity(self) -> float:
        """The share of the entries in all of `layers` that are zero."""
        return 1 - self.nonzeros / self.size if self.size else 0.0

    def __str__(self) -> str:
        def alive(count: int | None, layer: LayerSparsity, dimension: int) -> str:
            return "" if count is None else f"{count}/{layer.shape[dimension]}"

        whole = LayerSparsity("total", (), self.size, self.nonzeros)
        rows = [
            (
                layer.name,
                "x".join(map(str, layer.shape)),
                str(layer.size),
                str(layer.nonzeros),
                f"{layer.sparsity:.2%}",
                alive(layer.rows, layer, 0),
                alive(layer.columns, layer, 1),
                "empty" if layer.size and not layer.nonzeros else "",
            )
            for layer in (*self.layers, whole)
        ]
        header = "layer", "shape", "size", "nonzeros", "sparsity", "rows", "columns", ""
        return table(header, rows) + (f"\n\n{width_table(self.widths)}" if self.widths else "")


def sparsity_report(
    model: nn.Module | Mapping[str, Tensor], *, weights_only: bool = True, example: Any = None
) -> SparsityReport:
    """Count the exact zeros of a model or a state dict. A tied tensor counts once.

    Args:
        model: a model or a state dict. If it is sharded, all ranks must make this call.
        weights_only: leave out tensors of fewer than two dimensions, such as biases and norms.
        example: an input of the model: a tensor, a tuple of arguments, or a mapping of keyword
            arguments. The report then also has each layer's width and FLOPs before and after
            `shrink`, and says why a layer cannot be narrowed.

    Returns:
        A `SparsityReport`, which prints as a table. It has `layers` and `widths`, and the totals
        `size`, `nonzeros` and `sparsity`.

    Raises:
        TypeError: if `example` is given with a state dict.
        ValueError: if a weight is quantised in a form whose zeros cannot be counted, or if
            `example` is given and the model fails on it, is sharded or is not loaded.
    """
    tensors = dict(_weights(model))
    layers, seen = [], set()
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or (weights_only and tensor.ndim < 2):
            continue
        if (identity := tensor_identity(tensor)) in seen:
            continue
        seen.add(identity)
        values = tensor.dequantize() if is_quantised(tensor) else local(tensor).detach().to_dense()
        kept = values != 0
        nonzeros = int(Shards.of(tensor).sum_(kept.sum()))
        rows = columns = None
        if tensor.ndim >= 2 and tensor.numel() and not is_distributed(tensor):
            rows, columns = (int(kept.transpose(0, d).flatten(1).any(1).sum()) for d in (0, 1))
        layers.append(
            LayerSparsity(name, tuple(tensor.shape), tensor.numel(), nonzeros, rows, columns)
        )
    if example is None:
        return SparsityReport(layers)
    if not isinstance(model, nn.Module):
        raise TypeError("widths and FLOPs need the model itself, not its state dict")
    return SparsityReport(layers, widths(model, example))


def _weights(model: nn.Module | Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yields each tensor by name, including the weights that quantised layers keep packed."""
    if isinstance(model, nn.Module):
        yield from model.named_parameters()
        packed = any(".quantized" in type(module).__module__ for module in model.modules())
        entries = model.state_dict().items() if packed else ()
        model = {n: v for n, v in entries if not isinstance(v, Tensor) or v.is_quantized}
    for name, value in model.items():
        if isinstance(value, tuple) and name.endswith("_packed_params"):
            layer = name.replace("_packed_params.", "").removesuffix("_packed_params")
            yield from zip((f"{layer}weight", f"{layer}bias"), value, strict=False)
        elif isinstance(value, torch.ScriptObject):
            raise ValueError(f"{name} is quantised in a form whose zeros cannot be counted")
        else:
            yield name, value


def widths(model: nn.Module, example: Any, small: nn.Module | None = None) -> list[LayerWidth]:
    """Each layer's width and FLOPs before and after `shrink`. `small` is its result, if known."""
    small, with_zeros = shrunk_and_spared(model, example) if small is None else (small, {})
    units, later = (Units(unwrapped(each), [Call.of(example)]) for each in (model, small))
    units.spare_what_the_code_fixes()
    spared = {layer_of(name): reason for name, reason in (units.spared() | with_zeros).items()}
    (width, flops), (new_width, new_flops) = _measured(units), _measured(later)
    return [
        LayerWidth(n, (width[n], new_width[n]), (flops[n], new_flops[n]), spared.get(n))
        for n in {**width, **flops}
    ]


def _measured(units: Units) -> tuple[Counter[str], Counter[str]]:
    outputs = dict(units.record.producers.keys())
    weights = {name: p for name, p in units.model.named_parameters() if p.ndim >= 2}
    flops = Counter[str]()
    for step in units.record.steps:
        flops[step.module or "the model"] += step.flops
    return Counter({layer_of(n): p.shape[outputs.get(n, 0)] for n, p in weights.items()}), +flops


def width_table(layers: Sequence[LayerWidth]) -> str:
    reasons = list(dict.fromkeys(layer.spared for layer in layers if layer.spared))
    before, after = (sum(layer.flops[side] for layer in layers) for side in (0, 1))
    rows = [
        (
            layer.name,
            *(str(width or "") for width in layer.width),
            *map(str, layer.flops),
            f"({reasons.index(layer.spared) + 1})" if layer.spared else "",
        )
        for layer in layers
    ]
    rows.append(("total", "", "", str(before), str(after), f"{after / max(before, 1):.1%}"))
    notes = [f"({number}) spared: {reason}" for number, reason in enumerate(reasons, 1)]
    return "\n".join([table(("layer", "width", "shrunk", "FLOPs", "shrunk", ""), rows), *notes])
