"""Data that yields one input at a time: texts, pairs of texts, or tensors without a batch size."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

from torch_l0pen.compression.inputs.batches import LABELS, runs
from torch_l0pen.compression.inputs.texts import are_labels, is_embedder, is_texts, reads_only_pairs


class Singles(NamedTuple):
    """How to make batches of data that yields one input at a time."""

    #: Maps an item of the data to its input without the label, or to None if that is blank.
    input_of: Callable[[Any], Any]
    #: Inputs are sorted by this, so that a batch needs little padding.
    length: Callable[[Any], Any]
    #: Joins inputs into batches. There are several only if the inputs differ in shape.
    batches: Callable[[list[Any]], list[Any]]


def singles_of(start: Sequence[Any], model: nn.Module) -> Singles | None:
    """How to batch the data, judged from its first items, or None if those are batches already."""
    first = start[0]
    is_row = isinstance(first, tuple | list) and bool(first)
    if isinstance(first, str):
        return Singles(_text, len, _as_one)
    if is_row and isinstance(first[0], str):
        return _of_rows(start, model)
    has_label = is_row and len(first) == 2 and np.ndim(first[1]) == 0
    tensor = first[0] if has_label else first
    if not (isinstance(tensor, Tensor | np.ndarray) and _lacks_batch(_as_tensor(tensor), model)):
        return None
    return Singles(lambda item: _as_tensor(item[0] if has_label else item), Tensor.size, _by_shape)


def _of_rows(start: Sequence[Any], model: nn.Module) -> Singles | None:
    """How to batch rows that start with a text and hold a label or the second text of a pair.

    It is None if each row is itself a batch of texts.
    """
    first, only_pairs = start[0], reads_only_pairs(model)
    if any(len(item) != len(first) for item in start) or is_texts(first) and len(first) != 2:
        return None
    seconds = [item[1] for item in start if item[1:]]
    if not is_texts(seconds) or not only_pairs and are_labels(seconds):
        return Singles(lambda item: _text(item[0]), len, _as_one)
    if only_pairs or isinstance(first, tuple) and not is_embedder(model):
        return Singles(_pair, lambda pair: len(pair[0]) + len(pair[1]), _as_one)
    return None


def _checked(text: Any) -> str:
    if not isinstance(text, str):
        raise ValueError(f"the data has {text!r:.60} among its texts")
    return text


def _text(item: Any) -> str | None:
    return item if _checked(item).strip() else None


def _pair(item: Any) -> tuple[str, str]:
    if not isinstance(item, tuple | list) or len(item) < 2:
        raise ValueError(f"the data has {item!r:.60} among its pairs of texts")
    return _checked(item[0]), _checked(item[1])


def _as_one(inputs: list[Any]) -> list[Any]:
    return [inputs]


def _as_tensor(values: Tensor | np.ndarray) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(values)


def _by_shape(tensors: list[Tensor]) -> list[Any]:
    return [torch.stack(list(alike)) for _, alike in itertools.groupby(tensors, Tensor.size)]


def _lacks_batch(tensor: Tensor, model: nn.Module) -> bool:
    """Whether the tensor is one input without a batch dimension.

    Running it is no proof, since torch's linear and convolution layers also accept such an input.
    """
    filters = next((m.weight for m in model.modules() if isinstance(m, _ConvNd)), None)
    is_vector = tensor.ndim == 1 and tensor.is_floating_point()
    is_picture = filters is not None and filters.ndim == tensor.ndim + 1
    is_single = is_vector or is_picture or not runs(model, [tensor])
    return is_single and runs(model, [torch.stack([tensor, tensor])])


def without_frame(data: Any, model: nn.Module) -> Any:
    """A pandas `DataFrame` as a list of texts or of pairs, or as an array. Anything else stays."""
    pandas: Any = sys.modules.get("pandas")
    if pandas is None or not isinstance(data, pandas.DataFrame):
        return data
    frame = data.drop(columns=[name for name in data.columns if name in LABELS])
    texts = [name for name in frame.columns if any(isinstance(v, str) for v in frame[name][:100])]
    if not texts:
        return frame.to_numpy(dtype=np.float32)
    if len(texts) == 1:
        return list(frame[texts[0]])
    if len(texts) == 2 and reads_only_pairs(model):
        return list(zip(*(frame[name] for name in texts), strict=True))
    raise ValueError(
        f"the DataFrame has texts in the columns {texts}; pass one column, or for pairs of texts "
        "list(zip(first, second))"
    )
