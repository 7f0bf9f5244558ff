"""Turning the caller's arrays into checked tensors."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.solver.memory import require_memory
from torch_l0pen.solver.precision import least_divisor

#: A tensor, a NumPy array, a SciPy sparse matrix or nested lists.
Array: TypeAlias = Any
Bounds: TypeAlias = tuple[Array | None, Array | None]


def read(*scalars: Tensor | float) -> list[float]:
    """The scalars as Python numbers, fetched together so that a GPU is waited for only once.

    They pass through float64 only if one of them has it, since some devices do not.
    """
    tensors = [scalar for scalar in scalars if isinstance(scalar, Tensor)]
    wide = any(tensor.dtype == torch.float64 for tensor in tensors)
    tensors = [tensor.double() if wide else tensor.float() for tensor in tensors]
    values = iter(torch.stack(tensors).tolist() if tensors else ())
    return [next(values) if isinstance(scalar, Tensor) else scalar for scalar in scalars]


def is_sparse(array: Array) -> bool:
    return array.layout != torch.strided if isinstance(array, Tensor) else hasattr(array, "tocsr")


def result_dtype(array: Array, dtype: torch.dtype = torch.float64) -> torch.dtype:
    """Results are float32 for float32 input, and otherwise have the dtype of the arithmetic."""
    single = str(getattr(array, "dtype", "")).endswith("float32")
    return torch.float32 if single else dtype


def as_dense(
    array: Array,
    name: str,
    *,
    widen: bool = True,
    device: torch.device | None = None,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """The array as a dense tensor of this dtype, checked to be finite and not empty.

    If `widen` is off, float32 input stays float32. The result may share memory with the array.
    """
    if isinstance(array, Tensor) and dtype == torch.float32:
        array = array.detach().float()  # Convert first: a sparse tensor is still small here.
    if is_sparse(array):
        require_memory(dtype.itemsize * math.prod(array.shape), f"{name} as a dense matrix")
        array = array.to_dense() if isinstance(array, Tensor) else array.toarray()
    dtype = dtype if widen else result_dtype(array, dtype)
    if not isinstance(array, Tensor):
        try:
            plain = as_numpy(array, dtype)
            shared = plain.flags.writeable and (
                plain.flags.c_contiguous or plain.flags.f_contiguous
            )
            array = torch.from_numpy(
                plain if shared and min(plain.strides, default=1) > 0 else plain.copy()
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers only: {error}") from None
    tensor = array.detach().to(dtype).to(device)  # In this order, as the device may lack float64.
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty")
    check_finite(tensor, name)
    return tensor


def as_numpy(array: Array, dtype: torch.dtype) -> np.ndarray:
    """The array on the host, in float32 or float64. A value that is too large becomes infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(array, dtype=np.float32 if dtype == torch.float32 else np.float64)


def as_like(array: Array, like: Tensor) -> Tensor:
    """The array, unchecked, in the dtype and on the device of `like`."""
    if not isinstance(array, Tensor):
        array = torch.from_numpy(as_numpy(array, like.dtype).copy())
    return array.detach().to(like.dtype).to(like.device)


def host_copy(tensor: Tensor) -> np.ndarray:
    """The tensor in float64, widened only once it is on the host. It may share its memory."""
    return as_numpy(tensor.cpu().numpy(), torch.float64)


def check_finite(tensor: Tensor, name: str) -> None:
    if tensor.numel() and not (tensor.sum().isfinite() or tensor.isfinite().all()):
        beyond = ", or some too large for float32" if tensor.dtype == torch.float32 else ""
        raise ValueError(f"{name} holds NaN or infinite values{beyond}")


def check_squares(tensor: Tensor, name: str) -> None:
    """Refuse float32 data whose sum of squares overflows, or underflows though it is not 0."""
    if tensor.dtype == torch.float32:
        norm, has_nonzeros = read(tensor.norm(), tensor.any())
        if has_nonzeros and not least_divisor(tensor.dtype) < norm < math.inf:
            raise ValueError(
                f"the squares of {name} are beyond the range of float32; rescale it, or pass "
                "dtype=torch.float64"
            )


def as_vector(
    array: Array, name: str, length: int, device: torch.device, dtype: torch.dtype = torch.float64
) -> Tensor:
    vector = as_dense(array, name, device=device, dtype=dtype)
    if vector.numel() != length or length not in (*vector.shape, 1):
        raise ValueError(f"{name} must have {length} entries, got shape {tuple(vector.shape)}")
    return vector.reshape(length)


def as_labels(
    array: Array, rows: int, device: torch.device, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Two classes as −1 and +1; the larger label is +1."""
    labels = as_vector(array, "y", rows, device, dtype)
    positive, negative = labels == labels.max(), labels == labels.min()
    if not (positive ^ negative).all():
        raise ValueError(f"y must hold exactly two classes, got {len(labels.unique())}")
    return positive.to(dtype).mul_(2).sub_(1)


def as_bounds(
    bounds: Bounds | None, like: Tensor, nonnegative: bool = False
) -> tuple[Tensor, Tensor]:
    """Lower and upper bounds in the shape of `like`."""
    if bounds is not None and len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper)")
    ends = []
    for bound, absent in zip(bounds or (None, None), (-math.inf, math.inf), strict=True):
        end = as_like(absent if bound is None else bound, like)
        try:
            ends.append(end.expand(like.shape).clone())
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
