"""An input of a model in other sizes: other batches, lengths and picture sizes."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_l0pen.model.calls import Call

#: A size is doubled, but grows by no more than this, since a pass may cost its square.
_MOST_ADDED = 128


def shapes_of(call: Call) -> list[tuple[int, ...]]:
    return [tuple(leaf.shape) for leaf in tree_leaves(call[1:]) if isinstance(leaf, Tensor)]


def _cycled(tensor: Tensor, dimension: int, size: int) -> Tensor:
    index = torch.arange(size, device=tensor.device) % tensor.shape[dimension]
    return tensor.index_select(dimension, index)


def with_rows(call: Call, rows: int) -> Call:
    """The call with a batch size of `rows`, by cutting or repeating the first dimension."""
    old = next((shape[:1] for shape in shapes_of(call) if shape and shape[0]), None)
    return call.mapped(lambda t: _cycled(t, 0, rows) if t.shape[:1] == old else t)


def with_size(call: Call, old: int, new: int, *, last_only: bool = False) -> Call:
    """The call with each dimension of size `old`, other than the batch, changed to `new`.

    They change together, as those of tokens and their mask must.
    """

    def resized(tensor: Tensor) -> Tensor:
        for dimension in range(1, tensor.ndim)[-1 if last_only else 0 :]:
            tensor = _cycled(tensor, dimension, new) if tensor.shape[dimension] == old else tensor
        return tensor

    return call.mapped(resized)


def resized(call: Call, *, larger: bool) -> Iterator[Call]:
    """Yields the call in other batch sizes and lengths.

    The model will refuse some of these, such as those with another number of features.
    """
    yield from (with_rows(call, rows) for rows in (1, 3))
    for size in sorted({size for shape in shapes_of(call) for size in shape[1:] if size > 1}):
        others = [size // 2, size - 1, *([size + min(size, _MOST_ADDED)] if larger else [])]
        yield from (with_size(call, size, other) for other in others if other > 1)
        yield with_size(call, size, max(2, others[-1 if larger else 0]), last_only=True)
