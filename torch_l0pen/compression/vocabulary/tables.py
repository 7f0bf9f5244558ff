"""A model with fewer tokens: its embeddings, its output layer, and the ids in its configs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_l0pen.model.calls import sentence_transformer_kind
from torch_l0pen.model.copying import copy_with
from torch_l0pen.units import configs
from torch_l0pen.units.pretrained import pretrained_within
from torch_l0pen.units.tracing import named_tensors

_HOLDS_IDS = re.compile(r"(token_ids?|token_index|suppress_tokens|words_ids|sequence_bias)$")


def _inner(model: nn.Module) -> Any:
    inner = [part for _, part in pretrained_within(model)]
    if len(inner) != 1 or not hasattr(inner[0].config.get_text_config(), "vocab_size"):
        raise ValueError("vocabulary= needs one model of transformers that reads tokens")
    if sentence_transformer_kind(model) == "SparseEncoder":
        raise ValueError("vocabulary= would renumber the entries of a sparse encoder's vectors")
    return inner[0]


def rows_of(model: nn.Module) -> int:
    """The number of rows of the model's token embeddings.

    Raises:
        ValueError: if its vocabulary cannot be trimmed.
    """
    return int(_inner(model).config.get_text_config().vocab_size)


def _entries_with_ids(model: nn.Module) -> Iterator[tuple[dict[str, Any], str]]:
    inner = _inner(model)
    settings = [values for _, values in configs.within(inner.config)]
    settings += map(vars, filter(None, [getattr(inner, "generation_config", None)]))
    yield from ((values, key) for values in settings for key in values if _HOLDS_IDS.search(key))


def _with_plain_ids(key: str, value: Any) -> Any:
    """A config's entry in a form whose only integers are token ids."""
    if key != "sequence_bias" or not value:
        return value
    pairs = value.items() if isinstance(value, dict) else value
    return [[list(ids), float(bias)] for ids, bias in pairs]


def named_ids(model: nn.Module) -> set[int]:
    """The token ids that the model's configs name, such as those for padding and the end."""
    ids = tree_leaves([_with_plain_ids(key, each[key]) for each, key in _entries_with_ids(model)])
    return {number for number in ids if type(number) is int and 0 <= number < rows_of(model)}


def trimmed(model: nn.Module, new_id: Mapping[int, int], others: Mapping[int, Any]) -> nn.Module:
    """A copy with only the tokens in `new_id`, which shares all other weights.

    `others` maps the `id` of objects to their replacements, as for `copy_with`.
    """
    inner, rows = _inner(model), rows_of(model)
    found = configs.within(inner.config)
    sizes = {
        f"{key}vocab_size": len(new_id) for key, each in found if each.get("vocab_size") == rows
    }
    larger = {key: rows + 1 for key in sizes}  # A smaller one might not hold the id for padding.
    before, other = configs.built(inner, {}), configs.built(inner, larger)
    if before is None or other is None:
        raise ValueError("vocabulary= needs a model that its config can build")
    values: dict[Tensor, Tensor] = {p: p.detach() for p in model.parameters()}
    shapes = {name: tensor.shape for name, tensor in named_tensors(other).items()}
    for name, tensor in named_tensors(inner).items():
        for dimension, size in enumerate(shapes.get(name, ())):
            if (tensor.shape[dimension], size) == (rows, rows + 1):
                kept = torch.tensor(list(new_id), device=tensor.device)
                values[tensor] = tensor.detach().index_select(dimension, kept)
    small = copy_with(model, values, others)
    for settings, key in _entries_with_ids(small):
        ids = _with_plain_ids(key, settings[key])
        settings[key] = tree_map_only(int, lambda old: new_id.get(old, old), ids)
    for module in small.modules():  # sentence-transformers remembers how many tokens a prompt has.
        if hasattr(module, "_prompt_length_mapping"):
            vars(module)["_prompt_length_mapping"] = {}
    configs.change_(_inner(small), sizes)
    configs.update_attributes_(_inner(small), before)
    return small
