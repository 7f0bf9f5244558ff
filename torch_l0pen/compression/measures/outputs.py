"""An output that must stay the same, as rows that are taken a slice at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.compression.inputs.batches import Batch

#: A slice has about this many numbers. A language model's logits for one batch can take gigabytes,
#: so no step copies them whole.
_SLICE = 1 << 19
#: A slice's number of rows is a multiple of this. torch draws normal numbers in such blocks, so a
#: random direction does not depend on the slicing.
_BLOCK = 16


class Rows:
    """One output on one batch: a row for each input, or for each token that is not padding."""

    def __init__(self, picked: Any, batch: Batch) -> None:
        if not (isinstance(picked, Tensor) and picked.is_floating_point() and picked.numel()):
            found = picked.dtype if isinstance(picked, Tensor) else type(picked).__name__
            raise TypeError(
                f"the output to keep must be a tensor of floats, got {found}; pass outputs=, a "
                "function that picks it from what the model returns"
            )
        picked = picked.movedim(1, -1) if picked.ndim > 3 else picked  # A map has channels first.
        picked = picked.reshape(-1, 1) if picked.ndim < 2 else picked
        #: `matrix` includes the padding, and keeps autograd's history if it has one.
        self.matrix, real = picked.flatten(0, -2), batch.real_rows(picked.shape[:-1])
        self._real = None if real is None else real.nonzero()[:, 0]
        self.batch, self._leading = batch, len(picked)

    def __len__(self) -> int:
        return len(self.matrix if self._real is None else self._real)

    @property
    def bytes(self) -> int:
        """The size of the rows in float32, without padding."""
        return 4 * len(self) * self.matrix.shape[1]

    def _all_places(self) -> Tensor:
        return torch.arange(len(self), device="cpu") if self._real is None else self._real

    def places(self) -> tuple[Tensor, ...]:
        """For each slice, where its rows lie in `matrix`."""
        return self._all_places().split(_BLOCK * max(1, _SLICE // (_BLOCK * self.matrix.shape[1])))

    def owners(self) -> Tensor:
        """For each row, the place of its input in the batch. It is 0 where that is not known."""
        places, size = self._all_places(), self.batch.size
        if self._leading % size:
            return torch.zeros_like(places)
        return places // (len(self.matrix) // size)

    def __iter__(self) -> Iterator[Tensor]:
        """The slices, in at least float32."""
        dtype = torch.promote_types(self.matrix.dtype, torch.float32)
        return (self.matrix.detach()[places].to(dtype) for places in self.places())

    def checked(self) -> Rows:
        if not all(part.isfinite().all() for part in self):
            finite = torch.cat([part.isfinite().all(1).cpu() for part in self])
            number = self.batch.source_of(int(self.owners()[~finite][0]))
            raise ValueError(f"the model gives NaN or infinity on batch {number} of the data")
        return self

    def joined(self, slices: Iterable[Tensor]) -> Tensor:
        """A tensor like `matrix`, from a value for each slice. Padding gets zeros."""
        whole = torch.zeros_like(self.matrix)
        for places, part in zip(self.places(), slices, strict=True):
            whole[places] = part.to(whole)
        return whole
