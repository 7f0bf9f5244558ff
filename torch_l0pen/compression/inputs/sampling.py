"""A random sample of the data, split into inputs for calibration, validation and the report.

Every input that is read has the same chance, and no held-out input occurs a second time.
"""

from __future__ import annotations

import hashlib
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch

from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.model.calls import tensors_in

Item = TypeVar("Item")
#: Pairs are held out by whole queries if the data has at least this many queries. Fewer first texts
#: are more likely fixed parts of the input, such as one question for all documents. The report aims
#: at twice this many queries.
_FEWEST_QUERIES = 16


class Part(NamedTuple):
    """How many inputs to hold out for one purpose, and the share to take if data is scarce."""

    inputs: int
    share: float


class Wanted(NamedTuple):
    """How much data each purpose would like. `choosing` is the validation part."""

    #: The number of inputs for the fit, and the number of batches for imitation.
    fit: int
    steps: int
    choosing: Part
    report: Part
    #: Whether `choosing` and `report` count queries, where the data has those.
    in_queries: bool = False

    @property
    def held_out(self) -> int:
        return self.choosing.inputs + self.report.inputs

    def sizes(self, distinct: int, used: float) -> tuple[int, int]:
        """The sizes of the validation part and the report's part, out of `distinct` inputs.

        Beyond their shares, they get the inputs that exceed the `used` by the fit and imitation.
        """
        spare = max(0, distinct - used) / max(1, self.held_out)
        choosing, report = (
            min(part.inputs, int(max(part.share * distinct, spare * part.inputs)))
            for part in (self.choosing, self.report)
        )
        return choosing, max(report, min(1, self.report.inputs))

    def used(self, batch_size: int) -> int:
        return max(self.fit, self.steps * batch_size)

    def for_queries(self, passages: float) -> Wanted:
        """The same wishes, scaled for data with `passages` pairs for each query."""
        least = 2 * _FEWEST_QUERIES / max(1, self.report.inputs)
        factor = max(1, passages * (1 if self.in_queries else least))
        choosing, report = (
            part._replace(inputs=round(factor * part.inputs))
            for part in (self.choosing, self.report)
        )
        return self._replace(choosing=choosing, report=report)


class Parts(NamedTuple, Generic[Item]):
    choosing: list[Item]
    report: list[Item]
    fit: list[Item]
    imitation: list[Item]


def groups_of(texts: Iterable[Any], draw: random.Random) -> list[list[Any]]:
    """The distinct inputs in shuffled groups: the pairs of each query, or else each input alone."""
    distinct = list(dict.fromkeys(texts))
    by_query: dict[str, list[Any]] = defaultdict(list)
    for text in distinct:
        by_query[text if isinstance(text, str) else text[0]].append(text)
    groups = [*by_query.values()] if len(by_query) >= _FEWEST_QUERIES else [[t] for t in distinct]
    return draw.sample(groups, len(groups))


def of_texts(groups: list[list[Any]], wanted: Wanted, size: int, draw: random.Random) -> Parts[Any]:
    """Divide groups of texts among the parts, for batches of `size` inputs.

    A group's inputs all go to the same part. The fit needs many different groups, so with real
    groups the held-out parts get no more than their shares.
    """
    count = sum(map(len, groups))
    choosing, report = wanted.sizes(count, wanted.used(size) if count == len(groups) else count)
    parts = Parts[Any]([], [], [], [])
    rest = []
    for group in groups:
        if len(parts.report) + len(group) <= report or report and not parts.report:
            parts.report.extend(group)
        elif len(parts.choosing) + len(group) <= choosing:
            parts.choosing.extend(group)
        else:
            rest += group
    draw.shuffle(rest)
    fit = rest[: size * math.ceil(wanted.fit / size)]
    return parts._replace(fit=fit, imitation=rest[len(fit) : wanted.steps * size])


class _Reservoir(Generic[Item]):
    """A uniform sample of all that is offered. An item is made only if it is kept."""

    def __init__(self, size: int, draw: random.Random) -> None:
        self._size, self._draw, self._offered = size, draw, 0
        self._items: list[Item] = []

    def offer(self, make: Callable[[], Item]) -> None:
        self._offered += 1
        if self._offered <= self._size:
            self._items.append(make())
        elif (place := self._draw.randrange(self._offered)) < self._size:
            self._items[place] = make()

    def shuffled(self) -> list[Item]:
        return self._draw.sample(self._items, len(self._items))


def of_batches(
    batches: Iterable[Batch], wanted: Wanted, size: int, enough: float, draw: random.Random
) -> Parts[Batch]:
    """Divide the inputs of these batches among the parts.

    Single inputs are drawn, and joined into batches of `size`, since those of one batch may be much
    alike. Only imitation takes the user's own batches, without the held-out inputs. Reading ends
    once `enough` different inputs have been seen.
    """
    singles: _Reservoir[tuple[bytes, Batch]] | None = None
    whole = _Reservoir[tuple[list[bytes], Batch]](wanted.steps, draw)
    seen: set[bytes] = set()
    count = 0
    for batch in batches:
        marks, each = _fingerprints(batch), batch.size // batch.units
        singles = singles or _Reservoir(math.ceil((wanted.fit + wanted.held_out) / each) + 1, draw)
        whole.offer(partial(_marked, marks, batch))
        for row, mark in enumerate(marks):
            if mark not in seen:
                seen.add(mark)
                singles.offer(partial(_marked, mark, batch, row))
                count += each
        if count >= enough:
            break
    left = iter(singles.shuffled() if singles else [])
    sizes = *wanted.sizes(count, wanted.used(size)), wanted.fit
    choosing, report, fit = (dict(_first(left, inputs)) for inputs in sizes)
    imitation = []
    for marks, batch in whole.shuffled():
        rows = [row for row, mark in enumerate(marks) if not (mark in choosing or mark in report)]
        imitation += [batch if len(rows) == len(marks) else batch.only(rows)] if rows else []
    numbers = itertools.count(1)
    joined = (_joined(part.values(), size, numbers) for part in (choosing, report, fit))
    return Parts(*joined, imitation)  # type: ignore[call-arg]


def _marked(mark: Item, batch: Batch, row: int | None = None) -> tuple[Item, Batch]:
    return mark, batch if row is None else batch.only([row])


def _first(items: Iterator[tuple[bytes, Batch]], inputs: int) -> Iterator[tuple[bytes, Batch]]:
    """Yields the next items, until they hold at least this many inputs."""
    while inputs > 0 and (item := next(items, None)):
        inputs -= item[1].size
        yield item


def _fingerprints(batch: Batch) -> list[bytes]:
    """A hash for each input, or one for an inseparable batch. Padding does not change it."""
    hashes = [hashlib.sha1(usedforsecurity=False) for _ in range(batch.units)]
    for tensor in filter(torch.numel, tensors_in(batch.call)):
        real = next((mask for mask in batch.masks if mask.shape == tensor.shape[:2]), None)
        data = tensor.to_dense().flatten().contiguous().view(torch.uint8).numpy()
        rows: Iterable[np.ndarray] = data.reshape(batch.units, -1)
        if real is not None and not batch.is_one_unit:
            rows = map(np.ndarray.__getitem__, data.reshape(*real.shape, -1), real.numpy())
        for each, row in zip(hashes, rows, strict=True):
            each.update(row.data)
    return [each.digest() for each in hashes]


def _joined(singles: Iterable[Batch], size: int, numbers: Iterator[int]) -> list[Batch]:
    """Join single inputs of equal shape into batches of at most this size."""
    alike: dict[Hashable, list[Batch]] = defaultdict(list)
    for single in singles:
        alike[single if single.is_one_unit else single.form].append(single)
    return [Batch.joined(part, next(numbers)) for g in alike.values() for part in chunks(g, size)]


def chunks(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
