"""One batch of inputs as a call of the model: without its labels, and with its padding known."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_map_only

from torch_l0pen.compression.inputs.texts import (
    is_embedder,
    is_pairs,
    is_texts,
    is_two_columns,
    tokenized,
)
from torch_l0pen.model.calls import Call, sentence_transformer_kind, tensors_in
from torch_l0pen.utils.capacity import is_out_of_memory

LABELS = {"label", "labels", "label_ids", "target", "targets", "start_positions", "end_positions"}


@dataclass(eq=False)
class Batch:
    """One batch as a call of the model, without labels. Its tensors are kept on the CPU."""

    #: The batch's index in the user's data, or among the batches that were made from that data.
    number: int
    call: Call
    #: The names of the positional parameters of the model's `forward`.
    parameters: Sequence[str] = ()
    #: For pairs of texts, the first text of each pair.
    queries: Sequence[str] | None = None
    #: Whether its inputs cannot be taken apart, as when the batch is not the first dimension.
    is_one_unit: bool = False
    #: If it was joined from other batches, the number of the batch that each input came from.
    sources: Sequence[int] | None = None
    #: The texts or pairs that it was made from, if any.
    texts: Sequence[Any] | None = None

    @cached_property
    def named(self) -> dict[str, Any]:
        """The arguments by name, with the entries of those that are mappings."""
        names = [*self.parameters, *["an argument"] * len(self.call.args)]
        named = dict(zip(names, self.call.args, strict=False)) | self.call.kwargs
        for value in [value for value in named.values() if isinstance(value, Mapping)]:
            named |= {str(key): part for key, part in value.items()}
        return named

    @cached_property
    def masks(self) -> list[Tensor]:
        """For each sequence argument that has a mask: which of its tokens are not padding."""
        masks = (_real_tokens(name, value) for name, value in self.named.items())
        return [mask for mask in masks if mask is not None]

    @cached_property
    def size(self) -> int:
        first = next((t for t in (*self.masks, *tensors_in(self.call)) if t.ndim), None)
        return 1 if first is None else len(first)

    @property
    def units(self) -> int:
        """The number of parts that the batch can be split into: its size, or 1."""
        return 1 if self.is_one_unit else self.size

    @property
    def has_rows(self) -> bool:
        """Whether all its tensors have one row for each input, and lie in plain containers."""
        tensors = [leaf for leaf in tree_leaves(self.call[1:]) if isinstance(leaf, Tensor)]
        are_rows = all(
            t.ndim and len(t) == self.size and t.layout == torch.strided for t in tensors
        )
        return are_rows and 0 < len(tensors) == len(list(tensors_in(self.call)))

    @property
    def form(self) -> Hashable:
        """A key that is equal for batches that can be joined."""
        leaves, structure = tree_flatten(self.call[1:])
        forms = ((x.dtype, x.shape[1:]) if isinstance(x, Tensor) else repr(x) for x in leaves)
        return structure, *forms

    def only(self, rows: list[int]) -> Batch:
        """A copy with these inputs."""
        if self.is_one_unit:
            return self
        queries = self.queries and [self.queries[row] for row in rows]
        return replace(self, call=self.call.mapped(lambda tensor: tensor[rows]), queries=queries)

    @staticmethod
    def joined(parts: Sequence[Batch], number: int) -> Batch:
        """One batch with the inputs of all parts, which must have the same `form`."""

        def join(*leaves: Any) -> Any:
            return torch.cat(leaves) if leaves[1:] and isinstance(leaves[0], Tensor) else leaves[0]

        call = Call("", *tree_map(join, *(part.call[1:] for part in parts)))
        sources = [part.number for part in parts for _ in range(part.size)]
        return replace(parts[0], number=number, call=call, sources=sources)

    def source_of(self, row: int) -> int:
        """The number of the user's batch that had this input."""
        return self.sources[row] if self.sources else self.number

    @property
    def is_empty(self) -> bool:
        """Whether it has no inputs, or no tokens."""
        return not self.size or bool(self.masks) and not any(mask.any() for mask in self.masks)

    @cached_property
    def elements(self) -> int:
        """The number of entries in its tensors, a rough guide to the memory and time of a pass."""
        return max(1, sum(tensor.numel() for tensor in tensors_in(self.call)))

    def run(self, model: nn.Module) -> Any:
        call = self.call.on_device_of(model)
        try:
            return call.run(model)
        except Exception as error:
            if is_out_of_memory(error) or isinstance(error, OSError):  # No fault of the data.
                raise
            shapes = ", ".join(f"{t.dtype} {tuple(t.shape)}" for t in tensors_in(self.call))
            raise ValueError(
                f"the model refuses batch {self.source_of(0)} of the data ({shapes}): {error!r}"
            ) from error

    def real_rows(self, shape: Sequence[int]) -> Tensor | None:
        """A flat mask of the rows that are not padding, for a tensor with these leading dimensions.

        It is None if no row is known to be padding.
        """
        flat, both = tuple(shape), [*self.masks, *(mask.T for mask in self.masks)]
        found = [mask for mask in self.masks if flat in (mask.shape, (mask.numel(),))]
        found = found or [mask for mask in both if flat == mask.shape]
        real = torch.stack([mask.flatten() for mask in found]).any(0) if found else None
        return None if real is None or real.all() else real


class Unpacker:
    """Turns the items of the user's data into batches.

    The first item shows whether the data has labels.
    """

    def __init__(self, model: nn.Module, tokenizer: Any, first: Any) -> None:
        self._model, self._tokenizer = model, tokenizer
        self._parameters = inspect.signature(model.forward).parameters
        self._has_labels, self._length = False, 0
        #: Whether an item is two columns of texts, which is how a `DataLoader` collates pairs.
        self._has_columns = is_two_columns(first, model)
        is_text = is_texts(first) or is_pairs(first) or self._has_columns
        if isinstance(first, tuple | list) and len(first) > 1 and not is_text:
            self._has_labels, self._length = self._ends_in_labels(first), len(first)

    def __call__(self, item: Any, number: int) -> Batch:
        return self.batch(self.without_labels(item), number)

    def without_labels(self, item: Any) -> Any:
        if self._has_columns:
            return list(zip(item[0], item[1], strict=True))
        if self._has_labels:
            return item[0] if len(item) == 2 and not isinstance(item[0], Tensor) else item[:-1]
        return item

    def example(self, item: Any) -> Batch:
        """The batch for `example=`, which may come with the data's labels or without them."""
        is_pair = isinstance(item, tuple) and is_pairs([item]) and not is_embedder(self._model)
        item = [item] if isinstance(item, str) or is_pair else item
        has_labels = isinstance(item, tuple | list) and len(item) == self._length
        return self(item, 0) if has_labels and not is_texts(item) else self.batch(item, 0)

    def batch(self, item: Any, number: int) -> Batch:
        """The batch for an item whose positional labels have been removed."""
        queries = [pair[0] for pair in item] if is_pairs(item) else None
        if texts := list(item) if is_texts(item) or is_pairs(item) else None:
            item = tokenized(self._model, self._tokenizer, texts, number)
        if isinstance(item, Mapping):
            item = {key: value for key, value in item.items() if not self._is_label(key)}
            if sentence_transformer_kind(self._model) and "input" not in item:
                item = (item,)
        call = Call.of(tree_map_only(np.ndarray, torch.from_numpy, item))
        call = call.mapped(lambda tensor: tensor.detach().cpu())
        batch = Batch(number, call, list(self._parameters), queries, texts=texts)
        if "use_cache" in self._parameters and "use_cache" not in batch.named:
            call.kwargs["use_cache"] = False
        for name, value in batch.named.items():
            for tensor in tensors_in(value):  # A mask may hold −∞.
                if (tensor.isnan() if "mask" in name else ~tensor.isfinite()).any():
                    raise ValueError(f"batch {number} of the data has NaN or infinity in {name}")
        return batch

    def _is_label(self, key: str) -> bool:
        parameter = self._parameters.get(key)
        return key in LABELS and (parameter is None or parameter.default is not parameter.empty)

    def _ends_in_labels(self, item: Sequence[Any]) -> bool:
        """Whether the last part of an item is labels.

        It is if the model runs without it, unless it looks like an input and the model accepts it.
        """
        if is_texts(item[0]) or isinstance(item[0], Mapping) and not runs(self._model, item):
            return True
        if not runs(self._model, item[:-1]):
            return False
        name, last = [*self._parameters, *[""] * len(item)][len(item) - 1], item[-1]
        if name in LABELS or name == "y" or not isinstance(last, Tensor) or last.ndim < 2:
            return True
        is_no_mask = "mask" in name and not last.is_floating_point() and bool((last > 1).any())
        return is_no_mask or not runs(self._model, item)


def runs(model: nn.Module, item: Sequence[Any]) -> bool:
    try:
        Call.of(item).on_device_of(model).run(model)
    except Exception:  # The model's code may object in any way.
        return False
    return True


def _real_tokens(name: str, value: Any) -> Tensor | None:
    """The mask of real tokens if this argument is a padding mask, or else None.

    Hugging Face's `attention_mask` marks the real tokens, and torch's `padding_mask` the padding.
    """
    if not isinstance(value, Tensor) or value.ndim != 2:
        return None
    if name.endswith("attention_mask"):
        return value != 0
    return value == 0 if name.endswith("padding_mask") else None
