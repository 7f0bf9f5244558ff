"""The forms that the user's data may have."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only
from torch.utils.data import BatchSampler, DataLoader, Dataset, DistributedSampler, IterableDataset

from torch_l0pen.compression.inputs.batches import Unpacker, runs
from torch_l0pen.compression.inputs.singles import Singles, singles_of, without_frame
from torch_l0pen.compression.inputs.texts import is_pairs, is_texts
from torch_l0pen.model.calls import tensors_in
from torch_l0pen.utils.text import warn

BATCH_SIZE = 32
#: Whether rows of texts have labels is judged from the first two rows and this many more.
_JUDGED = 62
#: Single inputs are sorted by length within pools of this many batches, which avoids most padding.
#: Scarce data is made into at least as many batches.
POOL = 8


class _Batches(Sequence[Any]):
    """Batches cut from tensors that hold all inputs, in the given order.

    A batch is copied out only when it is asked for.
    """

    def __init__(self, whole: Any, order: list[int], size: int) -> None:
        self._whole = whole
        self._parts = [order[start : start + size] for start in range(0, len(order), size)]

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, index: Any) -> Any:
        rows = self._parts[index]
        return tree_map_only(Tensor, lambda tensor: tensor[rows], self._whole)


def is_data(data: object) -> bool:
    return isinstance(data, Iterable | Dataset) and not isinstance(data, str | bytes)


class Reader:
    """Finds the form of the data from its first items. `items` then yields all of them, once."""

    def __init__(
        self, model: nn.Module, data: Any, tokenizer: Any, batch_size: int, seed: int
    ) -> None:
        self.random, self._batch_size = random.Random(seed), batch_size
        self.tokenizer = getattr(model, "tokenizer", None) if tokenizer is None else tokenizer
        #: Whether each process gets a share of its own.
        self.is_divided = isinstance(getattr(data, "sampler", None), DistributedSampler)
        if not is_data(data):
            raise TypeError(
                f"data must be an iterable of batches or of texts, got {type(data).__name__}"
            )
        data = without_frame(data, model)
        is_whole = isinstance(data, Dataset | Tensor | Mapping | np.ndarray)
        if isinstance(data, np.ndarray):
            data = torch.from_numpy(data) if data.dtype.kind in "fiub" else data.tolist()
        if isinstance(data, Dataset):
            data = DataLoader(data, batch_size)
        elif isinstance(data, Tensor | Mapping):
            data = self._in_batches(data, model)
        is_batched = isinstance(data, _Batches) or getattr(data, "batch_sampler", None) is not None
        loader = _shuffled(data, self.random)
        #: Whether the inputs come in random order, so that the first ones are a fair sample.
        self.is_shuffled = isinstance(data, _Batches) or loader is not None
        self.is_endless = not (isinstance(data, Sized) and _has_length(data))
        self.in_memory = isinstance(data, Sequence)
        items = iter(data) if self.in_memory else map(_copied, loader or data)
        if not (start := list(itertools.islice(items, 2))):
            raise ValueError("the data is empty: compress needs some inputs of the model")
        has_texts = isinstance(start[0], tuple | list) and is_texts(start[0][:1])
        start += itertools.islice(items, _JUDGED if has_texts else 0)
        self.items = itertools.chain(start, items)
        self.singles = None if is_batched else singles_of(start, model)
        first = self._first_batch(self.singles) if self.singles else start[0]
        self.unpack = Unpacker(model, tokenizer, first)
        self.first = self.unpack(first, 0)
        #: The number of inputs in a batch.
        self.size = batch_size if self.singles else self.first.size
        inputs = self.unpack.without_labels(first)
        self.has_texts = is_texts(inputs) or is_pairs(inputs)
        if not (self.singles or start[1:]):  # The only batch is all inputs at once.
            self.size = min(self.size, batch_size)
            self.items = itertools.chain(self._in_batches(first, None))
        self.came_in_batches = not (is_whole or self.singles or len(start) == 1)
        if self.came_in_batches and batch_size not in (BATCH_SIZE, self.first.size):
            warn("batch_size has no effect on data that comes in batches already")
        if not self.first.size:
            raise ValueError("the data is empty: its first batch has no inputs")
        self.is_one_input = len(start) == 1 == self.first.size

    def _first_batch(self, singles: Singles) -> Any:
        """The first batch of single inputs. After this, `items` has no labels or blank texts."""
        inputs = (found for found in map(singles.input_of, self.items) if found is not None)
        if not (start := list(itertools.islice(inputs, self._batch_size))):
            raise ValueError("the data is empty: all its texts are blank")
        self.items = itertools.chain(start, inputs)
        return singles.batches(start)[0]

    def _in_batches(self, whole: Any, model: nn.Module | None) -> Sequence[Any]:
        """Split data that holds all inputs at once into shuffled batches.

        A tensor that the model refuses, but whose first slice it accepts, is a stack of batches.
        """
        whole = dict(whole) if isinstance(whole, Mapping) else whole
        lengths = {len(tensor) if tensor.ndim else 0 for tensor in tensors_in(whole)}
        if len(lengths) != 1:
            return [whole]
        count = lengths.pop()
        if model and isinstance(whole, Tensor) and count and _is_stack(whole, model):
            return list(whole)
        size = max(1, min(self._batch_size, math.ceil(count / POOL)))
        return _Batches(whole, self.random.sample(range(count), count), size)


def _shuffled(data: Any, draw: random.Random) -> DataLoader[Any] | None:
    """For a plain `DataLoader`, one with the same inputs in random order."""
    if type(data) is not DataLoader or isinstance(data.dataset, IterableDataset):
        return None
    if type(data.batch_sampler) is not BatchSampler or not isinstance(data.sampler, Sized):
        return None
    order = list(data.batch_sampler.sampler)
    draw.shuffle(order)
    return DataLoader(
        data.dataset,
        batch_sampler=BatchSampler(order, data.batch_sampler.batch_size, data.drop_last),
        num_workers=data.num_workers,
        collate_fn=data.collate_fn,
        worker_init_fn=data.worker_init_fn,
        multiprocessing_context=data.multiprocessing_context,
    )


def _copied(item: Any) -> Any:
    """A copy of the item's tensors and arrays, since a generator may reuse its buffers."""

    def copy(leaf: Any) -> Any:
        if isinstance(leaf, Mapping):
            return _copied(dict(leaf))
        if isinstance(leaf, Tensor):
            return leaf.detach().clone()
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return tree_map(copy, item)


def _has_length(data: Sized) -> bool:
    try:
        return len(data) >= 0
    except TypeError:  # As for a loader over a stream.
        return False


def _is_stack(tensor: Tensor, model: nn.Module) -> bool:
    return not runs(model, [tensor[:2]]) and runs(model, [tensor[0]])
