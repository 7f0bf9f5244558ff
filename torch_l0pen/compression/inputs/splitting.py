"""Reading as much of the data as a fair sample takes, and making the batches of each part."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_l0pen.compression.inputs import sampling, varying
from torch_l0pen.compression.inputs.batches import Batch
from torch_l0pen.compression.inputs.data import POOL, Reader
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.inputs.sampling import Parts, Wanted, chunks
from torch_l0pen.compression.inputs.singles import Singles
from torch_l0pen.utils.text import warn

#: A stream may be endless. Once it has given what the work needs, it is read no further than this
#: many inputs, batches or numbers. The last is about 7,000 pictures of 224 × 224 pixels.
_MOST_INPUTS, _MOST_BATCHES, _MOST_NUMBERS = 100_000, 10_000, 1 << 30
#: A fit without a report, as for `calibration=`, reads at most this many times what it needs.
_LONGEST_STRIDE = 8
#: Texts are augmented ("varied") if the fit lacks this many times as many as there are, or if
#: imitation would go through them this many times. With more texts, augmenting lowers the quality.
_FEW_FOR_THE_FIT, _FEW_FOR_IMITATION = 3, 8
#: Imitation does not augment this many texts or more. The dense model would take longer to answer
#: the new ones than all steps take.
_MANY = 4096


class Split(NamedTuple):
    """This rank's batches, for each purpose."""

    #: The held-out test set, used only for the report and for the test of a floor.
    report: Sequence[Batch]
    #: The validation set, held out to choose between models. It may be empty.
    choosing: Sequence[Batch]
    fit: Sequence[Batch]
    imitation: Sequence[Batch]
    #: Augmented batches for imitation, if the data is only a few texts.
    varied: Sequence[Batch]
    #: The first half of the fit's batches, which suffices to compare the errors of layers.
    sampled: Sequence[Batch]
    #: Whether the user has chosen the batches, so that `batch_size` has no say.
    came_in_batches: bool
    #: How many inputs the report would have, were there enough.
    most_held_out: int
    #: What the report must say of how the data was read.
    notes: Sequence[str]
    #: All texts that were read and are not held out. Pairs are taken apart.
    texts: Sequence[str] = ()


class Splitter:
    def __init__(self, reader: Reader) -> None:
        self._reader, self._size, self._random = reader, reader.size, reader.random
        self._notes: list[str] = []

    def _tell(self, note: str) -> None:
        warn(note)
        self._notes.append(note)

    def split(self, wanted: Wanted, ranks: Ranks, *, separable: bool) -> Split:
        """Read the data and split it. `separable` says that a batch's rows are independent."""
        sharing = Ranks() if self._reader.is_divided else ranks
        fit = max(math.ceil(wanted.fit * sharing.world / ranks.world), sharing.world * self._size)
        wanted = wanted._replace(fit=fit, steps=wanted.steps * sharing.world)
        texts: list[str] = []
        if self._reader.has_texts:
            groups = sampling.groups_of(self._texts(wanted), self._random)
            wanted = wanted.for_queries(sum(map(len, groups)) / max(1, len(groups)))
            parts, varied = self._of_texts(groups, wanted)
            held = {text for b in (*parts.report, *parts.choosing) for text in b.texts or ()}
            inputs = [text for group in groups for text in group if text not in held]
            texts = [t for each in inputs for t in ([each] if isinstance(each, str) else each)]
        else:
            batches, enough, varied = self._batches(wanted, separable), self._enough(wanted), []
            parts = sampling.of_batches(batches, wanted, self._size, enough, self._random)
        if not (parts.fit or self._reader.is_one_input):
            self._tell("all inputs of the data are the same, so none is held out")
            parts = parts._replace(fit=parts.report)
        if len(parts.fit) < sharing.world:
            raise ValueError(
                "the data has too few inputs that differ: compress needs a batch of them for each "
                "process, besides those that it holds out to measure the agreement"
            )
        return Split(
            report=sharing.share(parts.report),
            choosing=sharing.share(parts.choosing),
            fit=sharing.share(parts.fit),
            imitation=sharing.share(parts.imitation) or sharing.share(parts.fit),
            varied=sharing.share(varied) if all(ranks.of_all(bool(varied))) else [],
            sampled=sharing.share(parts.fit[: (len(parts.fit) + 1) // 2]),
            came_in_batches=self._reader.came_in_batches,
            most_held_out=wanted.report.inputs,
            notes=self._notes,
            texts=texts,
        )

    def _texts(self, wanted: Wanted) -> Iterable[Any]:
        texts: Iterable[Any] = self._reader.items
        if not self._reader.singles:
            inputs = (
                text
                for item in self._reader.items
                for text in self._reader.unpack.without_labels(item)
            )
            texts = (t if isinstance(t, str) else tuple(t) for t in inputs if "".join(t).strip())
        return (
            texts
            if self._reader.in_memory
            else self._limited(texts, wanted, lambda text: (1, 0, 0))
        )

    def _of_texts(
        self, groups: list[list[Any]], wanted: Wanted
    ) -> tuple[Parts[Batch], list[Batch]]:
        """The parts, and varied texts. Texts are sampled first, and only then sorted by length."""
        parts = sampling.of_texts(groups, wanted, self._size, self._random)
        small = max(1, min(self._size, math.ceil(sum(map(len, parts)) / POOL)))
        numbers = itertools.count()

        def batches(texts: list[Any], size: int = small) -> list[Batch]:
            pools = (sorted(p, key=lambda t: len("".join(t))) for p in chunks(texts, size * POOL))
            made = [part for pool in pools for part in chunks(pool, size)]
            made = self._random.sample(made, len(made))
            found = (self._reader.unpack.batch(part, next(numbers)) for part in made)
            return [batch for batch in found if not batch.is_empty]

        choosing, report, fit, more = map(batches, parts)
        own = parts.fit + parts.imitation
        if all(len(group) == 1 for group in groups):  # Then each input stands by itself.
            for batch in (*choosing, *report):
                batch.queries = None

        def varied(count: int, times: int) -> list[Batch]:
            """Batches of `count` augmented texts, or [] if that is under `times` the real ones."""
            if not (wanted.held_out and 0 < times * len(own) <= count):
                return []
            return batches(
                varying.varied(own, count, self._reader.tokenizer, self._random), self._size
            )

        if added := varied(wanted.fit - len(own), _FEW_FOR_THE_FIT):
            self._notes.append(f"the fit has only {len(own)} texts, so it also took varied ones")
        filled = self._random.sample(fit + added, len(fit + added))
        others = varied(wanted.steps * self._size, _FEW_FOR_IMITATION) if len(own) < _MANY else []
        return Parts(choosing, report, filled, fit + more), others

    def _batches(self, wanted: Wanted, separable: bool) -> Iterator[Batch]:
        """Yields the batches that are not empty. Data in memory is read in random order."""
        items: Iterable[Any] = self._reader.items
        if self._reader.in_memory and not self._reader.is_shuffled:
            items = list(enumerate(items))
            self._random.shuffle(items)
        else:
            items = enumerate(items)
        if self._reader.singles:
            items = enumerate(self._stacked(self._reader.singles, (item for _, item in items)))
        batches = (
            b for number, item in items if not (b := self._reader.unpack(item, number)).is_empty
        )
        for batch in self._limited(batches, wanted, lambda b: (b.size, 1, b.elements)):
            batch.is_one_unit = not (separable and batch.has_rows)
            yield batch

    def _stacked(self, singles: Singles, inputs: Iterator[Any]) -> Iterator[Any]:
        while pool := list(itertools.islice(inputs, self._size * POOL)):
            for part in chunks(sorted(pool, key=singles.length), self._size):
                yield from singles.batches(list(part))

    def _needed(self, wanted: Wanted) -> int:
        """The inputs that all parts take together."""
        return wanted.used(self._size) + wanted.held_out

    def _enough(self, wanted: Wanted) -> float:
        """How many different inputs must be read for a fair sample.

        If only whole batches come in random order, it is enough for each input of a part to come
        from a batch of its own.
        """
        if self._reader.is_shuffled or self._reader.in_memory and self._reader.singles:
            return self._needed(wanted)
        apart = self._size * max(wanted.fit, wanted.held_out)
        return self._needed(wanted) + apart if self._reader.in_memory else math.inf

    def _limited(
        self, items: Iterable[Any], wanted: Wanted, sizes_of: Callable[[Any], tuple[int, int, int]]
    ) -> Iterator[Any]:
        """Yields items until a limit on reading is reached.

        `sizes_of` counts an item's inputs, batches and tensor entries. If nothing is held out, a
        stream without a length may be the training data, so only what is needed is taken from it.
        """
        read, most = np.zeros(3, np.int64), (_MOST_INPUTS, _MOST_BATCHES, _MOST_NUMBERS)
        if not wanted.held_out:
            most = (
                0 if self._reader.is_endless else _LONGEST_STRIDE * self._needed(wanted),
                *most[1:],
            )
        for item in items:
            if read[0] >= self._needed(wanted) and (read >= most).any():
                if wanted.held_out and not (self._reader.is_shuffled or self._reader.in_memory):
                    self._tell(
                        f"only the first {read[0]:,} inputs of the data were read. If it is "
                        "sorted, shuffle it, or pass a list, a Dataset or a DataLoader"
                    )
                return
            read += sizes_of(item)
            yield item
