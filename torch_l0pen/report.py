"""How sparse a model is, layer by layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from torch_l0pen.counting.shards import Shards, is_distributed, local


@dataclass(frozen=True)
class LayerSparsity:
    """One tensor. `rows` and `columns` count those with a nonzero, for unsharded weights."""

    name: str
    shape: tuple[int, ...]
    size: int
    nonzeros: int
    rows: int | None = None
    columns: int | None = None

    @property
    def sparsity(self) -> float:
        return 1 - self.nonzeros / self.size if self.size else 0.0


@dataclass(frozen=True)
class SparsityReport:
    """Print it for a table. `size`, `nonzeros` and `sparsity` are over all of `layers`."""

    layers: list[LayerSparsity]

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)

    @property
    def nonzeros(self) -> int:
        return sum(layer.nonzeros for layer in self.layers)

    @property
    def sparsity(self) -> float:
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
        return table(
            ("layer", "shape", "size", "nonzeros", "sparsity", "rows", "columns", ""), rows
        )


def sparsity_report(
    model: nn.Module | Mapping[str, Tensor], *, weights_only: bool = True
) -> SparsityReport:
    """Count the exact zeros of a model or a state dict. A tied tensor counts once.

    Args:
        weights_only: leave out tensors of fewer than two dimensions, such as biases and norms.
    """
    tensors = dict(model.named_parameters()) if isinstance(model, nn.Module) else model
    layers, seen = [], set()
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or (weights_only and tensor.ndim < 2):
            continue
        if (identity := tensor_identity(tensor)) in seen:
            continue
        seen.add(identity)
        kept = local(tensor).detach().to_dense() != 0
        nonzeros = int(Shards.of(tensor).sum_(kept.sum()))
        rows = columns = None
        if tensor.ndim >= 2 and tensor.numel() and not is_distributed(tensor):
            rows, columns = (int(kept.transpose(0, d).flatten(1).any(1).sum()) for d in (0, 1))
        layers.append(
            LayerSparsity(name, tuple(tensor.shape), tensor.numel(), nonzeros, rows, columns)
        )
    return SparsityReport(layers)


def tensor_identity(tensor: Tensor) -> object:
    """Equal for two entries of a state dict that are one tied parameter."""
    if is_distributed(tensor) or tensor.is_sparse or tensor.is_sparse_csr or not tensor.numel():
        return id(tensor)
    view = tensor.dtype, tensor.shape, tensor.stride(), tensor.is_conj(), tensor.is_neg()
    return tensor.device, tensor.data_ptr(), *view


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned text: the first column to the left, the others to the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
