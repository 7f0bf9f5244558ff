"""Telling tensors apart, and making them whatever mode the caller has put torch in."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.utils.shards import is_distributed


@contextmanager
def untracked() -> Iterator[None]:
    """`torch.no_grad` for code that keeps tensors. One that was made under the caller's
    `inference_mode` could not be changed after it."""
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def without_autocast() -> Iterator[None]:
    """Turn autocast off, so that a model runs in its own dtype whatever the caller has set."""
    with ExitStack() as stack:
        for device in filter(None, (torch.device("cpu"), torch.accelerator.current_accelerator())):
            if torch.amp.is_autocast_available(device.type):
                stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def intercepted() -> bool:
    """Whether a compiler, a tracer, a transform or a dispatch mode would take a tensor operation
    of this thread. Each of the last three adds a key to the dispatcher's two usual ones."""
    keys, key = torch._C._dispatch_tls_local_include_set(), torch._C.DispatchKey
    added = keys.remove(key.BackendSelect).remove(key.ADInplaceOrView)
    return bool(added.raw_repr()) or torch.compiler.is_compiling()


def on_host(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """`torch.tensor` on the CPU, whatever the default device is."""
    return torch.tensor(values, dtype=dtype, device="cpu")


def is_quantised(tensor: Tensor) -> bool:
    """Whether the tensor is quantised, by torch itself or by torchao."""
    return tensor.is_quantized or type(tensor).__module__.startswith("torchao")


def tensor_identity(tensor: Tensor) -> object:
    """A key that is equal for two entries of a state dict if they are one tied parameter."""
    sparse = tensor.is_sparse or tensor.is_sparse_csr
    if is_distributed(tensor) or sparse or is_quantised(tensor) or not tensor.numel():
        return id(tensor)
    view = tensor.dtype, tensor.shape, tensor.stride(), tensor.is_conj(), tensor.is_neg()
    return tensor.device, tensor.data_ptr(), *view


def are_close(found: Collection[Tensor], expected: Collection[Tensor], share: float) -> bool:
    """Whether each tensor has the expected shape and values. Floats may differ by this share of
    the largest finite value that is expected."""

    def is_close(new: Tensor, old: Tensor) -> bool:
        inexact = old.is_floating_point() and old.numel()
        limit = share * float(old.nan_to_num(0, 0, 0).abs().max()) if inexact else 0
        return new.shape == old.shape and torch.allclose(new, old, 0, limit, equal_nan=True)

    return len(found) == len(expected) and all(map(is_close, found, expected))


def add_at_(sums: Tensor, index: Tensor, values: Tensor) -> Tensor:
    if sums.is_cpu:  # The deterministic operation differs between the CPU and other devices.
        return sums.index_add_(0, index, values)
    return sums.index_put_((index,), values, accumulate=True)
