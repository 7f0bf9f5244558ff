"""Turning the caller's arrays into checked tensors."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.solver.memory import require_memory

#: A tensor, a NumPy array, a SciPy sparse matrix or nested lists.
Array: TypeAlias = Any
Bounds: TypeAlias = tuple[Array | None, Array | None]


def read(*scalars: Tensor | float) -> list[float]:
    """As Python numbers. On a GPU that is one wait, where each `float` would be one."""
    tensors = [scalar.double() for scalar in scalars if isinstance(scalar, Tensor)]
    values = iter(torch.stack(tensors).tolist() if tensors else ())
    return [next(values) if isinstance(scalar, Tensor) else scalar for scalar in scalars]


def is_sparse(array: Array) -> bool:
    return array.layout != torch.strided if isinstance(array, Tensor) else hasattr(array, "tocsr")


def result_dtype(array: Array) -> torch.dtype:
    """Results are float32 for float32 input, and float64 otherwise."""
    single = str(getattr(array, "dtype", "")).endswith("float32")
    return torch.float32 if single else torch.float64


def as_dense(
    array: Array, name: str, *, widen: bool = True, device: torch.device | None = None
) -> Tensor:
    """A finite, non-empty floating-point tensor; float64 unless `widen` is off. It may share
    its memory with the array."""
    if is_sparse(array):
        require_memory(8 * math.prod(array.shape), f"{name} as a dense matrix")
        array = array.to_dense() if isinstance(array, Tensor) else array.toarray()
    dtype = torch.float64 if widen else result_dtype(array)
    if not isinstance(array, Tensor):
        try:
            plain = np.asarray(array, dtype=np.float64)
            shared = plain.flags.writeable and (
                plain.flags.c_contiguous or plain.flags.f_contiguous
            )
            array = torch.from_numpy(
                plain if shared and min(plain.strides, default=1) > 0 else plain.copy()
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers only: {error}") from None
    tensor = array.detach().to(device=device, dtype=dtype)
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty")
    check_finite(tensor, name)
    return tensor


def check_finite(tensor: Tensor, name: str) -> None:
    if tensor.numel() and not (tensor.sum().isfinite() or tensor.isfinite().all()):
        raise ValueError(f"{name} holds NaN or infinite values")


def as_vector(array: Array, name: str, length: int, device: torch.device) -> Tensor:
    vector = as_dense(array, name, device=device)
    if vector.numel() != length or length not in (*vector.shape, 1):
        raise ValueError(f"{name} must have {length} entries, got shape {tuple(vector.shape)}")
    return vector.reshape(length)


def as_labels(array: Array, rows: int, device: torch.device) -> Tensor:
    """Two classes as −1 and +1; the larger label is +1."""
    labels = as_vector(array, "y", rows, device)
    classes = labels.unique()
    if len(classes) != 2:
        raise ValueError(f"y must hold exactly two classes, got {len(classes)}")
    return (labels == classes[1]).double() * 2 - 1


def as_bounds(
    bounds: Bounds | None, like: Tensor, nonnegative: bool = False
) -> tuple[Tensor, Tensor]:
    """Lower and upper bounds in the shape of `like`."""
    if bounds is not None and len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper)")
    ends = []
    for bound, absent in zip(bounds or (None, None), (-math.inf, math.inf), strict=True):
        given = bound if isinstance(bound, Tensor) else np.array(absent if bound is None else bound)
        end = torch.as_tensor(given, dtype=like.dtype, device=like.device)
        try:
            ends.append(end.detach().to(like.device).expand(like.shape).clone())
        except RuntimeError:
            raise ValueError(
                f"a bound of shape {tuple(end.shape)} does not fit {tuple(like.shape)} variables"
            ) from None
    lower, upper = ends
    if nonnegative:
        lower.clamp_(min=0)
    if not (lower <= upper).all():
        raise ValueError("the bounds are infeasible: a lower bound is NaN or above its upper bound")
    return lower, upper
