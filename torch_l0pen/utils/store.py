"""Where tensors wait between passes: in memory while they are few, and else in a temporary file.

The file has no name, so the system takes it back however the process ends.
"""

from __future__ import annotations

import tempfile
import weakref
from collections import defaultdict

import torch
from torch import Tensor

#: A store that grows past this many bytes moves to the disk. Small jobs then need no file.
IN_MEMORY = 1 << 24


class Store:
    """Byte storage for `Stored` tensors. A place is reused once its `Stored` is dropped."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        #: Closes the file. So does dropping the store and every `Stored` in it.
        self.close = weakref.finalize(self, _discard, self._file)
        self._end = 0
        #: By size, the free places. The same few sizes recur from block to block.
        self._free: dict[int, list[int]] = defaultdict(list)

    def write(self, data: Tensor) -> int:
        """Store these bytes, and return their offset in the file."""
        size = len(data)
        place = self._free[size].pop() if self._free[size] else self._end
        self._end = max(self._end, place + size)
        try:
            if self._end > IN_MEMORY:
                self._file.rollover()
            self._file.seek(place)
            self._file.write(data.numpy().data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"{tempfile.gettempdir()} has no room for {self._end / 1e6:,.0f} MB of activations "
                f"({error.strerror}); set TMPDIR to a folder on a larger disk, or lower samples=",
            ) from None
        return place

    def read_(self, place: int, data: Tensor) -> None:
        self._file.seek(place)
        self._file.readinto(data.numpy().data)  # type: ignore[attr-defined]

    def release(self, place: int, size: int) -> None:
        self._free[size].append(place)


def _discard(file: tempfile.SpooledTemporaryFile[bytes]) -> None:
    try:  # noqa: SIM105
        file.close()
    except OSError:  # A full disk refuses the last bytes, which nobody wants now.
        pass


class Stored:
    """A snapshot of a tensor's values, kept in a `Store`."""

    def __init__(self, tensor: Tensor, store: Store) -> None:
        self._store, self._device, self._dtype = store, tensor.device, tensor.dtype
        self._sparse = None if tensor.layout == torch.strided else tensor.detach().clone()
        if self._sparse is None:
            self._order = sorted(range(tensor.ndim), key=tensor.stride().__getitem__, reverse=True)
            values = tensor.detach().permute(self._order).cpu().resolve_conj().contiguous()
            self._shape, self._place = values.shape, store.write(_bytes_of(values))
            weakref.finalize(self, store.release, self._place, values.nbytes)

    def load(self) -> Tensor:
        """A new tensor, on the device and in the memory format of the original."""
        if self._sparse is not None:
            return self._sparse.clone()
        values = torch.empty(self._shape, dtype=self._dtype, device="cpu")
        self._store.read_(self._place, _bytes_of(values))
        back = [self._order.index(axis) for axis in range(values.ndim)]
        return values.permute(back).to(self._device)


def _bytes_of(values: Tensor) -> Tensor:
    return values.as_strided((values.numel(),), (1,)).view(torch.uint8)
