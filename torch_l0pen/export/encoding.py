"""One tensor as a few byte streams, in whichever dense or sparse form is smallest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Bytes = NDArray[np.uint8]

#: In "gaps", this byte skips 255 entries. Any other skips that many, and then takes one.
_SKIP = 255


def encode(tensor: Tensor) -> dict[str, Bytes]:
    """The tensor's byte streams by name.

    "values" alone is the dense form. With "gaps" or "mask", which give the places, it holds only
    the nonzeros. "signs" marks the zeros that are negative.
    """
    flat = tensor.detach().cpu().resolve_conj().resolve_neg().contiguous().view(-1)
    if not len(flat):
        return {"values": np.zeros(0, np.uint8)}
    cells = flat.as_strided((len(flat),), (1,)).view(torch.uint8).numpy().reshape(len(flat), -1)
    options = [{"values": cells.reshape(-1)}]
    # Entries are compared by their bits, which keeps −0 and every NaN as they are.
    words = cells.view(f"<u{min(cells.shape[1], 8)}")
    kept = np.asarray(words.any(1))
    options += _sparse_forms(cells, kept)
    # Masking by a product leaves −0 in half of the zeros. One bit each is then enough.
    if words.shape[1] == 1 and tensor.is_floating_point():
        negative_zero = words[:, 0] == 1 << 8 * cells.shape[1] - 1
        if negative_zero.any():
            signs = {"signs": np.packbits(negative_zero)}
            options += [form | signs for form in _sparse_forms(cells, kept & ~negative_zero)]
    # Each stream costs about this many bytes of header.
    return min(options, key=lambda form: sum(len(stream) + 80 for stream in form.values()))


def _sparse_forms(cells: Bytes, kept: NDArray[np.bool_]) -> list[dict[str, Bytes]]:
    if kept.all():
        return []
    values = cells[kept].reshape(-1)
    if kept.mean() > 1 / 8:
        return [{"values": values, "mask": np.packbits(kept)}]
    skips, rest = np.divmod(np.diff(np.flatnonzero(kept), prepend=-1) - 1, _SKIP)
    gaps = np.full(len(rest) + skips.sum(), _SKIP, np.uint8)
    gaps[np.cumsum(skips + 1) - 1] = rest
    return [{"values": values, "gaps": gaps}]


def decode(streams: Mapping[str, Bytes], dtype: torch.dtype, shape: list[int]) -> Tensor:
    """The inverse of `encode`. Streams that do not fit raise ValueError or IndexError."""
    tensor = torch.zeros(shape, dtype=dtype, device="cpu")
    size = tensor.numel()
    if not size:
        return tensor
    cells = tensor.view(-1).view(torch.uint8).numpy().reshape(size, -1)
    values = streams["values"].reshape(-1, cells.shape[1])
    if "gaps" in streams:
        takes = streams["gaps"] != _SKIP
        places = (np.cumsum(streams["gaps"].astype(np.int64) + takes) - 1)[takes]
    elif "mask" in streams:
        places = np.flatnonzero(np.unpackbits(streams["mask"]))
    else:
        cells[:] = values.reshape(cells.shape)
        return tensor
    cells[places] = values.reshape(len(places), cells.shape[1])
    if "signs" in streams:
        cells[np.flatnonzero(np.unpackbits(streams["signs"])), -1] = 0x80
    return tensor
