"""Counting FLOPs: torch's counter, with the kernels that it would count as free."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

Shape = Sequence[int]


def flop_counter() -> FlopCounterMode:
    mapping = {getattr(torch.ops.aten, name): formula for name, formula in _FORMULAS.items()}
    return FlopCounterMode(display=False, custom_mapping=mapping)


def _recurrent(x: Shape, weights: Sequence[Shape]) -> int:
    """The FLOPs of a recurrent layer, which applies each matrix once at each time step."""
    return 2 * math.prod(x[:-1]) * sum(math.prod(shape) for shape in weights if len(shape) == 2)


def _bilinear(left: Shape, weight: Shape, *_: Any, **__: Any) -> int:
    """The FLOPs of the weight times the left input, and of that times the right input."""
    outputs, inputs, others = weight
    return 2 * left[0] * outputs * (inputs + 1) * others


def _attention(query: Shape, key: Shape, value: Shape, *_: Any, **__: Any) -> int:
    """The FLOPs of attention, in which each query meets each key and each value."""
    return 2 * math.prod(query[:-1]) * key[-2] * (query[-1] + value[-1])


#: By kernel, a function from the shapes of its arguments to its FLOPs.
_FORMULAS: dict[str, Callable[..., int]] = {
    "mkldnn_rnn_layer": lambda x, first, second, *_, **__: _recurrent(x, [first, second]),
    **dict.fromkeys(("_cudnn_rnn", "miopen_rnn"), lambda x, all, *_, **__: _recurrent(x, all)),
    "_lstm_mps": lambda x, hidden, weights, *_, **__: _recurrent(x, weights),
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_scaled_dot_product_attention_math_for_mps": _attention,
    "_grouped_mm": lambda left, right, *_, **__: 2 * math.prod(left) * right[-1],
    "_trilinear": _bilinear,
    **dict.fromkeys(("mv", "dot"), lambda left, *_, **__: 2 * math.prod(left)),
    "addmv": lambda bias, matrix, *_, **__: 2 * math.prod(matrix),
    "addbmm": lambda bias, left, right, **_: 2 * math.prod(left) * right[-1],
    "conv_tbc": lambda x, weight, *_, out_shape, **__: 2 * math.prod((*out_shape, *weight[:2])),
}
