"""The dense model's outputs, and how far another model agrees with them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.measures.intervals import Estimate, Unknown
from torch_l0pen.compression.measures.kinds import Measure, Slice, Tally
from torch_l0pen.compression.measures.outputs import Rows
from torch_l0pen.compression.measures.task import Figures, Task
from torch_l0pen.utils.store import Store, Stored

#: A model, as a function from a batch to the rows of each of its outputs.
RowsOf: TypeAlias = Callable[[Batch], Sequence[Rows]]
#: At most this many bytes of dense outputs are stored. The rest are computed again when needed.
KEPT_BYTES = 1 << 29


class _Record(NamedTuple):
    """What is kept of one output on one batch."""

    #: None if the model has given NaN or infinity.
    terms: np.ndarray | None
    #: For each row, the place of its input in the batch.
    owners: np.ndarray
    #: For each input, a key that it shares with the inputs that depend on it, such as its query. It
    #: is empty if all inputs are independent.
    units: Sequence[Hashable]


class Reference:
    """The dense model's outputs, cached as far as there is room, to compare others with."""

    def __init__(self, rows_of: RowsOf, task: Task, store: Store) -> None:
        self._rows_of, self._task, self._store = rows_of, task, store
        self._kept: dict[Batch, list[list[Stored]]] = {}
        self._kept_bytes = 0

    def slices(self, batch: Batch) -> Sequence[Iterable[Tensor]]:
        """For each output, the slices of the dense model's rows, which are known to be finite."""
        if batch in self._kept:
            return [map(Stored.load, parts) for parts in self._kept[batch]]
        return self.rows(batch)

    def rows(self, batch: Batch) -> Sequence[Rows]:
        """Run the dense model on the batch, check its rows, and cache them if there is room."""
        with torch.no_grad():
            outputs = [rows.checked() for rows in self._rows_of(batch)]
        size = sum(rows.bytes for rows in outputs)
        if batch not in self._kept and self._kept_bytes + size <= KEPT_BYTES:
            self._kept[batch] = [[Stored(part, self._store) for part in rows] for rows in outputs]
            self._kept_bytes += size
        return outputs

    def compared(self, outputs: Sequence[Rows], batch: Batch) -> list[Iterator[Slice]]:
        """For each output of another model, its slices beside the dense model's."""

        def of_output(rows: Rows, dense: Iterable[Tensor]) -> Iterator[Slice]:
            for found, wanted, places in zip(rows, dense, rows.places(), strict=True):
                yield Slice(found, wanted.to(found), batch, places)

        return list(map(of_output, outputs, self.slices(batch)))

    @torch.no_grad()
    def figures(self, rows_of: RowsOf, batches: Sequence[Batch], ranks: Ranks) -> Figures:
        """The agreement of the model `rows_of` with the dense one, on the batches of all ranks."""
        measures, ours = [head.measure for head in self._task.heads], []
        for batch in batches:
            outputs = rows_of(batch)
            ours.append(list(map(_record, measures, outputs, self.compared(outputs, batch))))
            del outputs  # A language model's logits are large.
        of_heads = zip(*(records for each in ranks.of_all(ours) for records in each), strict=True)
        return self._task.figures([*map(partial(_estimates, self._task.asked), measures, of_heads)])


def _record(measure: Measure, rows: Rows, slices: Iterator[Slice]) -> _Record:
    terms, is_finite, batch = [], True, rows.batch
    for part in slices:
        terms.append(measure.terms(part).cpu().numpy())
        is_finite = is_finite and bool(part.found.isfinite().all())
    units: Sequence[Hashable] = [batch.number] * batch.size if batch.is_one_unit else ()
    units = batch.queries or units
    return _Record(np.concatenate(terms) if is_finite else None, rows.owners().numpy(), units)


def _estimates(
    asked: str | None, measure: Measure, records: Sequence[_Record]
) -> dict[str, Estimate]:
    terms = [record.terms for record in records if record.terms is not None]
    if len(terms) < len(records):
        return dict.fromkeys(measure.names, Unknown())
    inputs: list[np.ndarray] = []
    units = []
    numbers: dict[Hashable, int] = {}
    for record in records:
        present, owners = np.unique(record.owners, return_inverse=True)
        keys = [record.units[place] if record.units else object() for place in present]
        units.append(np.array([numbers.setdefault(key, len(numbers)) for key in keys])[owners])
        inputs.append(owners + (inputs[-1].max() + 1 if inputs else 0))
    has_queries = any(isinstance(key, str) for key in numbers)
    tally = Tally(
        np.concatenate(terms), np.concatenate(inputs), np.concatenate(units), has_queries, asked
    )
    return measure.estimates(tally)
