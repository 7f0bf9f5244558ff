"""Rules for the operations that only rearrange a tensor; see `layers.py`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_l0pen.units.labels import Axis
from torch_l0pen.units.layers import Axes
from torch_l0pen.units.portable import ConfigView
from torch_l0pen.units.record import Operation, Size, Unsupported

_HEAD_COUNT, _ALL_HEADS = re.compile(r"heads?$"), ("all_head_size", "inner_dim")
#: What a layer may read from its config, to find the heads within a fused projection.
CONFIG_HEADS = ("num_attention_heads", "num_key_value_heads")


def _runs(before: Sequence[int], after: Sequence[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Yields the runs of dimensions that hold the same entries in the two shapes.

    Dimensions of length 1 are left out.
    """
    old, new = ([d for d, length in enumerate(shape) if length > 1] for shape in (before, after))
    while old:
        left, right = [old.pop(0)], [new.pop(0)]
        while excess := math.prod(before[d] for d in left) - math.prod(after[d] for d in right):
            if excess > 0:
                right.append(new.pop(0))
            else:
                left.append(old.pop(0))
        yield left, right


def reshape(op: Operation, input: Tensor, *args: Any, **kwargs: Any) -> Axes:
    if op.out.dtype != input.dtype or not input.numel():
        raise Unsupported
    before, shape = op.axes(input), op.out.shape
    asked: list[Any] = tree_leaves((args, kwargs))
    if op.name == "unflatten":
        asked = [None] * (asked[0] % input.ndim) + asked[1:]
    asked = [*(asked if op.name in ("view", "reshape", "unflatten") else ()), *[None] * len(shape)]
    axes: Axes = [None] * len(shape)
    for left, right in _runs(input.shape, shape):
        carriers = [
            (index, axis) for index, d in enumerate(left) if (axis := before[d]) is not None
        ]
        if not carriers:
            continue
        (index, labels), *others = carriers
        op.pin([axis for _, axis in others], "merges them with another width")
        laid = labels.reshape([-1 if d == index else 1 for d in range(len(left))])
        grid = np.broadcast_to(laid, [input.shape[d] for d in left])
        grid = grid.reshape([shape[d] for d in right])
        chosen = _flexible(grid, [asked[d] for d in right])
        lines = np.moveaxis(grid, chosen, -1).reshape(-1, grid.shape[chosen])
        distinct = (lines != lines[0]).any(1)
        axes[right[chosen]] = axis = op.tie(lines[0].copy(), *lines[distinct])
        op.bind(asked[right[chosen]], axis)
        for name, size in _sizes(op).items() if len(right) > 1 else ():
            op.bind(
                size, axis if _HEAD_COUNT.search(name) else labels if name in _ALL_HEADS else None
            )
    return axes


def _sizes(op: Operation) -> dict[str, Any]:
    """The module's attributes, and its config's head counts if it slices its heads by those."""
    view = getattr(op.module, "config", None) if op.path in op.record.slicers else None
    numbers = view.numbers if isinstance(view, ConfigView) else {}
    return vars(op.module) | {f"config.{name}": size for name, size in numbers.items()}


def _takes_whole_heads(op: Operation, item: Any, axis: np.ndarray) -> bool:
    """Whether the slice is the queries, keys or values of a fused projection."""
    size = vars(op.module).get("head_dim")
    if not isinstance(item, slice) or not isinstance(size, int):
        return False
    start, stop, step = item.indices(len(axis))
    return step == 1 and start < stop and start % size == stop % size == 0


def _flexible(grid: np.ndarray, asked: Sequence[Any]) -> int:
    """Of the dimensions into which an axis was split, the one that may shrink: the heads'."""
    varied = [d for d in range(grid.ndim) if (grid != grid.take([0], d)).any()] or [0]
    named = [
        d for d in varied if isinstance(asked[d], Size) and _HEAD_COUNT.search(asked[d].key[1])
    ]
    return named[0] if named else varied[-2:][0]


def permute(op: Operation, input: Tensor, *args: Any, **kwargs: Any) -> Axes:
    """The rule for transpositions.

    An empty tensor with distinct lengths shows where each dimension goes.
    """
    marked = torch.empty(list(range(2, input.ndim + 2)), device="meta")
    moved = getattr(marked, op.name)
    moved = moved(*args, **kwargs) if callable(moved) else moved
    op.leaf, axes = op.record.node(input).leaf, op.axes(input)
    return [axes[length - 2] for length in moved.shape]


def expand(op: Operation, input: Tensor, *args: Any, **kwargs: Any) -> Axes:
    """The rule for `expand` and `repeat`. A dimension's labels are repeated along with it."""
    lead = op.out.ndim - input.ndim
    axes: Axes = [None] * lead + op.axes(input)
    asked = tree_leaves((args, kwargs))
    for dimension, axis in enumerate(axes):
        if axis is not None:
            axes[dimension] = np.tile(axis, op.out.shape[dimension] // len(axis))
            op.bind(asked[dimension] if len(asked) == len(axes) else None, axis)
    return axes


def repeat_interleave(op: Operation, input: Tensor, repeats: int, dim: int) -> Axes:
    axes = op.axes(input)
    if not isinstance(repeats, int):
        raise Unsupported
    if (axis := axes[dim]) is not None:
        axes[dim] = np.repeat(axis, repeats)
    return axes


def cat(op: Operation, tensors: Sequence[Tensor], dim: int = 0) -> Axes:
    parts = [tensor for tensor in tensors if tensor.shape != (0,)] or tensors
    axes: Axes = []
    for dimension, column in enumerate(zip(*map(op.axes, parts), strict=True)):
        if dimension != dim % op.out.ndim:
            axes.append(op.tie(*column))
        elif all(axis is None for axis in column):
            axes.append(None)
        else:
            lengths = [part.shape[dimension] for part in parts]
            pairs = zip(column, lengths, strict=True)
            axes.append(np.concatenate([_fixed(op, n) if a is None else a for a, n in pairs]))
    return axes


def _fixed(op: Operation, length: int) -> np.ndarray:
    """Labels for positions that stay, beside others that may go."""
    label: Any = op.record.labels.fresh(2)
    op.pin([label], "joins them to a fixed width")
    return np.repeat(label[:1], length)


def stack(op: Operation, tensors: Sequence[Tensor], dim: int = 0) -> Axes:
    axes = [op.tie(*column) for column in zip(*map(op.axes, tensors), strict=True)]
    axes.insert(dim % op.out.ndim, None)
    return axes


def split(op: Operation, input: Tensor, *args: Any, dim: int = 0, **kwargs: Any) -> list[Axes]:
    """The rule for `split` and `chunk`. Equal parts are tied, so that they stay equal."""
    sizes, dim = [*args, *kwargs.values(), dim][:2]
    axes = op.axes(input)
    parts: list[Axis] = [None] * len(op.out)
    if (whole := axes[dim]) is not None:
        lengths = [part.shape[dim] for part in op.out]
        parts = list(np.split(whole, np.cumsum(lengths)[:-1]))
        if isinstance(sizes, int):
            if len(set(lengths)) > 1:
                raise Unsupported
            parts, sizes = [op.tie(*parts)] * len(parts), [sizes] if op.name == "split" else []
        for size, part in zip(sizes, parts, strict=False):
            op.bind(size, part)
    dim %= input.ndim
    op.leaf = op.record.node(input).leaf
    return [[*axes[:dim], part, *axes[dim + 1 :]] for part in parts]


def unbind(op: Operation, input: Tensor, dim: int = 0) -> list[Axes]:
    axes = op.axes(input)
    op.pin([axes.pop(dim)], "picks among them")
    return [axes] * len(op.out)


def getitem(op: Operation, input: Tensor, index: Any) -> Axes:
    items = list(index) if isinstance(index, tuple) else [index]
    lists = [i for i, item in enumerate(items) if isinstance(item, Tensor | list)]
    for item in items:
        op.pin(op.axes(item) if isinstance(item, Tensor) else (), "looks them up")

    def taken(item: Any) -> int:
        is_mask = isinstance(item, Tensor) and item.dtype.itemsize == 1
        return item.ndim if is_mask else int(item is not None and item is not Ellipsis)

    if (
        any(isinstance(item, bool) for item in items)
        or lists[1:]
        and lists[-1] - lists[0] >= len(lists)
    ):
        raise Unsupported
    if not any(item is Ellipsis for item in items):
        items.append(Ellipsis)
    before, spare = op.axes(input), input.ndim - sum(map(taken, items))
    axes: Axes = []
    gap = 0
    for position, item in enumerate(items):
        count = spare if item is Ellipsis else taken(item)
        used, before = before[:count], before[count:]
        if item is Ellipsis or isinstance(item, slice) and item == slice(None):
            axes += used
        elif used and (whole := used[0]) is not None and _takes_whole_heads(op, item, whole):
            op.record.slicers.add(op.path)
            axes.append(whole[item])
        else:
            op.pin(used, "picks among them")
            if item is None or isinstance(item, slice):
                axes.append(None)
        gap = len(axes) if position in lists else gap
    return [*axes[:gap], *[None] * (op.out.ndim - len(axes)), *axes[gap:]]


def gather(op: Operation, input: Tensor, dim: int, index: Tensor, **_: Any) -> Axes:
    """The rule for `gather`. A dimension keeps its labels if one index is spread over all of it."""
    op.pin(op.axes(index), "looks them up")
    axes = op.axes(input)
    for d, axis in enumerate(axes):
        if d == dim % input.ndim or index.stride(d) or index.shape[d] != input.shape[d]:
            op.pin([axis], "picks among them")
            axes[d] = None
    return axes


#: The operations whose size arguments may change with a cut.
RESIZED = ("view", "reshape", "unflatten", "expand", "split", "split_with_sizes", "group_norm")

RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"), reshape),
    **dict.fromkeys(("view_as", "reshape_as"), reshape),
    **dict.fromkeys(("permute", "transpose", "swapaxes", "movedim", "t", "T", "mT"), permute),
    **dict.fromkeys(("expand", "expand_as", "repeat"), expand),
    **dict.fromkeys(("cat", "concat"), cat),
    **dict.fromkeys(("split", "split_with_sizes", "chunk"), split),
    "repeat_interleave": repeat_interleave,
    "stack": stack,
    "unbind": unbind,
    "getitem": getitem,
    "gather": gather,
}
