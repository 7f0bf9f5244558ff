"""Faster inference for very sparse linear layers."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.model.calls import layer_inputs
from torch_l0pen.model.structures import NM
from torch_l0pen.runtimes.timing import shortest_times
from torch_l0pen.utils.csr import csr_tensor

#: A layer is replaced only if that makes it at least this much faster.
_WORTHWHILE = 1.15
_ROUNDS = 15


class SparseLinear(nn.Module):
    """A stand-in for `nn.Linear` whose weight is stored as compressed sparse rows (CSR).

    It is for inference: it has buffers and no parameters. It is faster than the dense layer only at
    a high sparsity, so `sparse_inference` times both before it replaces a layer.

    Args:
        linear: the layer whose nonzero weights and bias are copied. It is left as it was.

    Attributes:
        in_features: the size of each input.
        out_features: the size of each output.
        starts: where each row starts in `columns` and `values`, and where the last one ends.
        columns: the column of each nonzero weight.
        values: the nonzero weights, row by row.
        bias: a copy of the layer's bias, or None.
    """

    starts: Tensor
    columns: Tensor
    values: Tensor
    bias: Tensor | None

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        weight = linear.weight.detach()
        self.out_features, self.in_features = weight.shape
        starts = nn.functional.pad(weight.count_nonzero(1).cumsum(0), (1, 0))
        self.register_buffer("starts", starts.int())
        self.register_buffer("columns", weight.nonzero()[:, 1].int())
        self.register_buffer("values", weight[weight != 0])
        self.register_buffer("bias", None if linear.bias is None else linear.bias.detach().clone())
        self._matrix: Tensor | None = None

    @property
    def weight(self) -> Tensor:
        """The weight as a sparse CSR tensor of shape (out_features, in_features)."""
        if self._matrix is None or self._matrix.values().data_ptr() != self.values.data_ptr():
            shape = self.out_features, self.in_features
            self._matrix = csr_tensor(self.starts, self.columns, self.values, shape)
        return self._matrix

    def forward(self, x: Tensor) -> Tensor:
        """Map x of shape (..., in_features) to x·Wᵀ + bias, of shape (..., out_features)."""
        rows = x.reshape(-1, self.in_features)
        if len(rows) == 1:
            out = (self.weight @ rows[0])[None]
        else:
            out = (self.weight @ rows.T.contiguous()).T.contiguous()
        out = out if self.bias is None else out.add_(self.bias)
        return out.view(*x.shape[:-1], self.out_features)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_matrix": None}

    def extra_repr(self) -> str:
        return f"{self.in_features} -> {self.out_features}, nonzeros={len(self.values)}"


def sparse_inference(model: nn.Module, example_inputs: Any) -> nn.Module:
    """Copy a model, and replace each `nn.Linear` that is faster as a `SparseLinear`.

    Each layer with more than half zeros is timed in both forms, and is replaced if the sparse one
    is at least 1.15 times as fast. Subclasses of `nn.Linear`, and the layers of an
    `nn.TransformerEncoderLayer`, stay dense.

    Args:
        model: a model with sparse weights. It is left as it was.
        example_inputs: a tensor, a tuple of arguments, or a mapping of keyword arguments. The
            layers are timed on it, so pass the batch size that you will use.

    Returns:
        The copy, for inference only. It is a plain copy if no layer gains.
    """
    holder = nn.ModuleDict({"model": copy.deepcopy(model)})
    places = [
        (parent, name, layer)
        for parent in holder.modules()
        if not isinstance(parent, nn.TransformerEncoderLayer)  # Its fast path needs dense weights.
        for name, layer in parent.named_children()
        if type(layer) is nn.Linear and 2 * layer.weight.count_nonzero() < layer.weight.numel()
    ]
    seen = layer_inputs(holder["model"], example_inputs, [layer for _, _, layer in places])
    for parent, name, layer in places:
        if layer in seen and speedup(layer, seen[layer]) >= _WORTHWHILE:
            setattr(parent, name, SparseLinear(layer))
    return holder["model"]


@torch.no_grad()
def speedup(layer: nn.Linear, x: Tensor) -> float:
    """The dense layer's time over the sparse one's; 0 where torch has no kernel for the dtype."""
    try:
        sparse = SparseLinear(layer)
        dense_time, sparse_time = shortest_times([lambda: layer(x), lambda: sparse(x)], _ROUNDS)
    except (RuntimeError, NotImplementedError):
        return 0.0
    return dense_time / sparse_time


def has_pattern(weight: Tensor, n: int = 2, m: int = 4) -> bool:
    """Whether a weight has N:M sparsity: at most n nonzeros in every m consecutive inputs.

    For 2:4, that is the layout that `torch.sparse.to_sparse_semi_structured` takes.

    Args:
        weight: a weight of shape (outputs, inputs, ...).
        n: the most nonzeros that a group may have.
        m: the size of each group of inputs.

    Returns:
        True if every group complies. False otherwise, and also if the weight has fewer than two
        dimensions or m does not divide its inputs.

    Raises:
        ValueError: unless n and m are whole numbers with 1 ≤ n < m.
    """
    if weight.ndim < 2 or not NM(n, m).fits(weight.shape):
        return False
    return bool((weight.unflatten(1, (-1, m)).count_nonzero(2) <= n).all())
