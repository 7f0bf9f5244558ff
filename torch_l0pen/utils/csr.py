"""Building torch's compressed-row tensors."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor


def csr_tensor(starts: Tensor, index: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A CSR tensor from arrays known to be valid, without torch's notice that CSR is in beta."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, index, values, shape, device=values.device, check_invariants=False
        )
