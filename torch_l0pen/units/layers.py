"""Rules for the operations that compute: how each passes labels on, ties them or pins them.

A rule takes the `Operation`, then the arguments of the torch function that it is named for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_l0pen.units.labels import Axis
from torch_l0pen.units.record import Operation, Unsupported

Axes = list[Axis]
#: The operations that work entry by entry, though torch does not tag them as pointwise.
_POINTWISE = """alpha_dropout bfloat16 bool contiguous cpu cuda data detach double dropout dropout1d
    dropout2d dropout3d float half hardsigmoid hardswish hardtanh leaky_relu log_sigmoid
    masked_fill multiply ones_like relu6 requires_grad rrelu rsub selu softsign tanhshrink
    threshold truediv where zeros_like"""


@cache
def is_pointwise(name: str) -> bool:
    packet: Any = getattr(torch.ops.aten, name, None)
    overloads = packet.overloads() if hasattr(packet, "overloads") else ()
    tagged = any(torch.Tag.pointwise in getattr(packet, kind).tags for kind in overloads)
    return name in _POINTWISE.split() or tagged and name not in ("max", "min", "equal")


def broadcast(op: Operation, operands: Sequence[tuple[Sequence[int], Axes]], rank: int) -> Axes:
    """The axes of the result, from the shapes and axes of operands that align on the right."""
    return [
        op.tie(*(axes[-k] for shape, axes in operands if len(shape) >= k and shape[-k] != 1))
        for k in range(rank, 0, -1)
    ]


def pointwise(op: Operation, *args: Any, **kwargs: Any) -> Axes:
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    if not isinstance(op.out, Tensor) or op.name == "where" and len(args) + len(kwargs) == 1:
        raise Unsupported
    axes = broadcast(op, [(t.shape, op.axes(t)) for t in tensors], op.out.ndim)
    for dimension, axis in enumerate(axes, -len(axes)):
        spread = [t for t in tensors if t.ndim < -dimension or t.shape[dimension] == 1]
        if axis is not None and any(t.numel() > 1 or op.record.node(t).live for t in spread):
            if op.name != "mul":
                op.vary([axis])
            for tensor in tensors:
                op.mark_varying_unless_zero(tensor)
    return axes


def converted(op: Operation, input: Tensor, *_: Any, **__: Any) -> Axes:
    op.leaf = op.record.node(input).leaf
    return op.axes(input)


def _is_own(op: Operation, weight: Tensor, bias: Tensor | None) -> bool:
    """Whether this is the module's `weight` with its `bias`, so that the bias may be changed."""
    stored = op.module._parameters
    return stored.get("weight") is weight and stored.get("bias", weight) is bias


def linear(op: Operation, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Axes:
    if weight.ndim != 2 or bias is not None and bias.ndim != 1:
        raise Unsupported
    op.read(input, -1, weight, 1, _is_own(op, weight, bias))
    return [*op.axes(input)[:-1], op.produce(weight, 0, bias)]


def addmm(op: Operation, input: Tensor, mat1: Tensor, mat2: Tensor) -> Axes:
    if input.ndim != 1:
        raise Unsupported
    op.read(mat1, 1, mat2, 0, _is_own(op, mat2, input))
    return [op.axes(mat1)[0], op.produce(mat2, 1, input)]


def matmul(op: Operation, input: Tensor, other: Tensor) -> Axes:
    left, right = op.axes(input), op.axes(other)
    if other.ndim == 2 and op.record.node(other).leaf:
        op.read(input, -1, other, 0, foldable=False)
        return [*left[:-1], op.produce(other, 1)]
    if min(input.ndim, other.ndim) < 2:
        raise Unsupported
    op.pin(left[-2:] + right[-2:])
    op.mark_varying_unless_zero(other)
    batches = [(input.shape[:-2], left[:-2]), (other.shape[:-2], right[:-2])]
    return [*broadcast(op, batches, op.out.ndim - 2), None, None]


def attention(
    op: Operation,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Any = None,
    *_: Any,
    **__: Any,
) -> Axes:
    """The rule for attention.

    With fewer key heads than query heads, as in grouped-query attention, a key's head is tied to
    all the query heads that share it.
    """
    operands = []
    for tensor in (query, key, value) if attn_mask is None else (query, key, value, attn_mask):
        shape, axes = list(tensor.shape[:-2]), op.axes(tensor)
        op.pin(axes[-2:])
        if shape and (heads := axes[-3]) is not None:
            axes[-3] = np.repeat(heads, query.shape[-3] // len(heads))
        operands.append((shape, axes[:-2]))
    op.mark_varying_unless_zero(value)
    return [*broadcast(op, operands, op.out.ndim - 2), None, None]


def _grouped(op: Operation, axis: Axis, groups: int) -> Axis:
    """One label for each group of consecutive positions, which are tied."""
    return None if axis is None else op.tie(*axis.reshape(groups, -1).T)


def _convolution(
    op: Operation, x: Tensor, weight: Tensor, bias: Any, groups: int, padded: bool, transposed: bool
) -> Axes:
    axes, filters, channel = op.axes(x), op.axes(weight), 1 - weight.ndim
    op.pin(axes[channel + 1 :] + filters[2:])
    if groups == 1:
        foldable = not (padded or transposed) and _is_own(op, weight, bias)
        op.read(x, channel, weight, 0 if transposed else 1, foldable)
        outputs = op.produce(weight, 1 if transposed else 0, bias)
    else:  # Only whole groups can go, with their inputs and their outputs.
        op.pin(filters[1:2])
        if padded:
            op.mark_varying_unless_zero(x)
        sides = [axes[channel], filters[0], *([] if bias is None else op.axes(bias))]
        whole = op.tie(*(_grouped(op, side, groups) for side in sides))
        op.bind(groups, whole)
        op.record.filters.add(op.record.node(weight).leaf or "")
        outputs = None if whole is None else np.repeat(whole, op.out.shape[channel] // groups)
    return [*axes[:channel], outputs, *[None] * (weight.ndim - 2)]


def convolution(
    op: Operation,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Axes:
    padded = padding != "valid" and bool(np.any(np.asarray(padding, dtype=object)))
    return _convolution(op, input, weight, bias, groups, padded, transposed=False)


def transposed_convolution(
    op: Operation,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Axes:
    return _convolution(op, input, weight, bias, groups, padded=True, transposed=True)


def embedding(op: Operation, input: Tensor, weight: Tensor, *_: Any, **options: Any) -> Axes:
    if options.get("max_norm") is not None:
        raise Unsupported
    op.pin([*op.axes(input), op.axes(weight)[0]], "looks them up")
    op.record.tables.add(op.record.node(weight).leaf or "")
    return [*[None] * input.ndim, op.produce(weight, 1)]


def by_channel(op: Operation, input: Tensor, *args: Any, **kwargs: Any) -> Axes:
    """The rule for norms and PReLU, whose vectors each have one number for each channel."""
    vectors = [t for t in (*args, *kwargs.values()) if isinstance(t, Tensor) and t.numel() > 1]
    axes = op.axes(input)
    if len(axes) < 2:
        raise Unsupported
    op.pin([axes[0], *axes[2:]])
    channels = op.tie(axes[1], *(op.axes(vector)[0] for vector in vectors))
    return [None, channels, *[None] * (len(axes) - 2)]


def group_norm(op: Operation, input: Tensor, num_groups: int, *args: Any, **kwargs: Any) -> Axes:
    axes = by_channel(op, input, *args, **kwargs)
    op.bind(num_groups, _grouped(op, axes[1], num_groups))
    return axes


def _spanning(op: Operation, input: Tensor, count: int) -> Axes:
    """The axes after an operation that spans the last `count` dimensions, which are pinned."""
    axes = op.axes(input)
    if not isinstance(op.out, Tensor):
        raise Unsupported
    op.pin(axes[len(axes) - count :])
    return [*axes[: len(axes) - count], *[None] * count]


def layer_norm(op: Operation, input: Tensor, normalized_shape: Any, *args: Any, **kw: Any) -> Axes:
    for vector in (*args, *kw.values()):
        op.pin(op.axes(vector) if isinstance(vector, Tensor) else ())
    _spanning(op, input, len(normalized_shape))
    return op.axes(input)  # They are pinned, but still show which layers they come from.


def pool(op: Operation, input: Tensor, *_: Any, **__: Any) -> Axes:
    if op.name.startswith("avg"):  # An average may include the padding.
        op.mark_varying_unless_zero(input)
    return _spanning(op, input, int(op.name[-2]))


def interpolate(op: Operation, input: Tensor, *_: Any, **__: Any) -> Axes:
    return _spanning(op, input, input.ndim - 2)


def pad(op: Operation, input: Tensor, pad: Any, mode: str = "constant", value: Any = None) -> Axes:
    axes = op.axes(input)
    for pair in range(len(pad) // 2):
        if pad[2 * pair] or pad[2 * pair + 1]:
            op.pin([axes[-1 - pair]], "pads them")
            axes[-1 - pair] = None
    if mode == "constant":
        op.mark_varying_unless_zero(input)
        op.vary(axes if value else ())
    return axes


def softmax(op: Operation, input: Tensor, dim: int, *_: Any, **__: Any) -> Axes:
    axes = op.axes(input)
    op.pin([axes[dim]])
    op.vary(axes)
    axes[dim] = None
    return axes


def reduction(op: Operation, input: Tensor, dim: Any = None, *_: Any, **__: Any) -> Any:
    """The rule for sums, means and extremes.

    A reduced axis is pinned only if the result is used, since attention weights are averaged over
    heads even if nothing reads them.
    """
    if isinstance(dim, Tensor):
        return pointwise(op, input, dim)
    listed = range(input.ndim) if dim in (None, (), []) else np.atleast_1d(dim).tolist()
    spanned, axes = {d % max(input.ndim, 1) for d in listed}, op.axes(input)
    op.debts += [(axis, op.reason("spans them")) for d, axis in enumerate(axes) if d in spanned]
    if op.name == "sum":
        op.mark_varying_unless_zero(input)
    several = not isinstance(op.out, Tensor)
    stays = (op.out[0] if several else op.out).ndim == input.ndim
    axes = [None if d in spanned else a for d, a in enumerate(axes) if stays or d not in spanned]
    return [axes] * len(op.out) if several else axes


RULES: dict[str, Callable[..., Any]] = {
    "linear": linear,
    "addmm": addmm,
    "embedding": embedding,
    "scaled_dot_product_attention": attention,
    "group_norm": group_norm,
    "interpolate": interpolate,
    "pad": pad,
    **dict.fromkeys(("matmul", "mm", "bmm"), matmul),
    **dict.fromkeys(("to", "type", "type_as", "float", "contiguous"), converted),
    **dict.fromkeys(("batch_norm", "instance_norm", "prelu"), by_channel),
    **dict.fromkeys(("layer_norm", "rms_norm"), layer_norm),
    **dict.fromkeys(("softmax", "log_softmax"), softmax),
    **dict.fromkeys(("mean", "sum", "amax", "amin", "max", "min"), reduction),
    **{f"conv{n}d": convolution for n in (1, 2, 3)},
    **{f"conv_transpose{n}d": transposed_convolution for n in (1, 2, 3)},
    **{
        f"{a}{b}_pool{n}d": pool
        for a in ("", "adaptive_")
        for b in ("avg", "max")
        for n in (1, 2, 3)
    },
}
