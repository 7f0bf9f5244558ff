"""The changes to a Hugging Face model's config with which its class builds a smaller model.

A change is a value under a key. The key of a config within the config has a dot, as in
"text_config.intermediate_size". Each change is found by trying: the model is built without weights.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torch_l0pen.units.pretrained import owner_of, pretrained_within, stock_class

Shapes = Mapping[str, Sequence[int]]

#: The config keys for the width of an MLP, its ratio to the hidden size, and numbers of heads.
_WIDTHS = "intermediate_size n_inner hidden_dim ffn_dim d_ff encoder_ffn_dim decoder_ffn_dim"
_RATIO = "mlp_ratio"
_HEADS = "num_attention_heads num_key_value_heads num_heads n_heads n_head"
#: The keys for the hidden size, and the keys that make a head's width independent of it.
_HIDDEN, _HEAD_WIDTHS = "hidden_size dim d_model n_embd embedding_size", {"head_dim", "d_kv"}
#: A hidden size that is not tied to the heads changes in the largest of these steps that divides it
#: into four or more parts. Kernels are fastest at such multiples.
_STEPS = 32, 16, 8, 4, 2, 1
_DEPTH = re.compile("layer|depth")
#: Added to an MLP's ratio, since a model rounds the product with that ratio down.
_NUDGE = 1e-9


def within(config: Any, prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields the config and each config nested in it, as the prefix of its keys and its values."""
    yield prefix, vars(config)
    for key, value in vars(config).items():
        if hasattr(value, "model_type") and hasattr(value, "to_dict"):
            yield from within(value, f"{prefix}{key}.")


def built(model: Any, changes: Mapping[str, Any]) -> nn.Module | None:
    """The model built on the meta device from its config with these changes, or None on failure."""
    try:
        with torch.device("meta"), warnings.catch_warnings(action="ignore"):
            values = copy.deepcopy(model.config.to_dict())
            for key, value in changes.items():
                *path, name = key.split(".")
                functools.reduce(dict.__getitem__, path, values)[name] = value
            return stock_class(model)(type(model.config).from_dict(values))
    except Exception:  # Each model refuses a config in its own way.
        return None


def change_(model: Any, changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        *path, name = key.split(".")
        setattr(functools.reduce(getattr, path, model.config), name, value)


def _shapes(model: nn.Module) -> dict[str, tuple[int, ...]]:
    return {name: tuple(p.shape) for name, p in model.named_parameters()}


def width_changes(model: Any, shapes: Shapes) -> dict[str, Any] | None:
    """The config changes with which `from_pretrained` builds these new shapes, or None."""
    before = {name: shape for name, shape in _shapes(model).items() if name in shapes}
    wanted = {name: tuple(shapes[name]) for name in before}
    pairs = {pair for name in before for pair in zip(before[name], wanted[name], strict=True)}
    pairs = {(old, new) for old, new in pairs if old != new}
    configs = dict(within(model.config))
    if len(pairs) > len(configs) * (len(dict(pairs)) + 1):  # Layers of one kind differ.
        return None
    changes: dict[str, Any] = {}
    misfits = sum(before[name] != wanted[name] for name in before)
    for prefix, present in configs.items():
        for change in _candidates(present, sorted(pairs)):
            change = {prefix + key: value for key, value in change.items()}
            trial = built(model, changes | change) if misfits else None
            found = {} if trial is None else _shapes(trial)
            if (left := sum(found.get(name) != wanted[name] for name in before)) < misfits:
                changes, misfits = changes | change, left
    return None if misfits else changes


def _candidates(
    present: Mapping[str, Any], pairs: Sequence[tuple[int, int]]
) -> Iterator[dict[str, Any]]:
    """Yields config changes to try. `pairs` are old and new sizes of the weights' dimensions."""
    yield from filter(None, (_hidden_changes(present, old, new) for old, new in pairs))
    for key, (old, new) in itertools.product(_WIDTHS.split(), pairs):
        if present.get(key, 0) in (old, None):
            yield {key: new}
    if isinstance(ratio := present.get(_RATIO), int | float):
        for value in dict.fromkeys(ratio * new / old for old, new in pairs):
            yield {_RATIO: int(value) if value % 1 == 0 else value + _NUDGE}
    if counts := _head_counts(present):
        yield from ({key: n * new // old for key, n in counts.items()} for old, new in pairs)


def _head_counts(present: Mapping[str, Any]) -> dict[str, int]:
    return {key: present[key] for key in _HEADS.split() if isinstance(present.get(key), int)}


def _tied_heads(present: Mapping[str, Any]) -> dict[str, int]:
    """The config's head counts if a head's width is the hidden size over its count, or else {}."""
    return {} if any(map(present.get, _HEAD_WIDTHS)) else _head_counts(present)


def _hidden_changes(present: Mapping[str, Any], old: int, new: int) -> dict[str, Any]:
    """The config changes for a new hidden size, at which each head keeps its width."""
    sizes = {key: new for key in _HIDDEN.split() if present.get(key) == old}
    return sizes and sizes | {key: n * new // old for key, n in _tied_heads(present).items()}


def narrower(model: Any, hidden: int) -> tuple[int, nn.Module] | None:
    """The step in which this hidden size can change, and the model with one step less."""
    present = vars(model.config)
    if heads := _tied_heads(present).values():
        steps = [hidden // math.gcd(*heads)]
    else:  # Llama's config wants a multiple of the heads even so.
        factors = 1, math.lcm(*_head_counts(present).values())
        steps = [step * factor for factor in factors for step in _STEPS]
        steps = [step for step in steps if hidden % step == 0 and hidden >= 4 * step]
    for step in steps:
        changes = _hidden_changes(present, hidden, hidden - step) if step < hidden else {}
        if changes and (trial := built(model, changes)) is not None:
            return step, trial
    return None


def hold(model: nn.Module, shapes: Shapes) -> bool:
    """Whether each Hugging Face model within this one has a config for these new shapes."""

    def inside(prefix: str) -> Shapes:
        return {n.removeprefix(prefix): s for n, s in shapes.items() if n.startswith(prefix)}

    return all(
        width_changes(inner, {**_shapes(inner), **inside(prefix)}) is not None
        for prefix, inner in pretrained_within(model)
    )


def update_widths_(small: nn.Module) -> None:
    """Give each Hugging Face model within this one the config that builds it, if there is one."""
    for _, inner in pretrained_within(small):
        stock = built(inner, {})
        if stock is not None and (changes := width_changes(stock, _shapes(inner))):
            change_(inner, changes)
            update_attributes_(inner, stock)


def update_attributes_(model: Any, before: nn.Module) -> None:
    """Update the modules' integer attributes to match the model's changed config.

    Modules hold copies of the config's numbers, which a cut misses if `forward` does not use them.
    `before` is the model as the old config built it.
    """
    old, new = dict(before.named_modules()), dict((built(model, {}) or before).named_modules())
    for path, module in model.named_modules():
        for name, value in vars(module).items() if path in old and path in new else ():
            if type(value) is int and value == getattr(old[path], name, None):
                vars(module)[name] = getattr(new[path], name, value)


def depth_changes(model: nn.Module, path: str, length: int) -> dict[str, Any] | None:
    """The config changes that give the list at `path`, and no other, this length, or None."""
    path, inner = owner_of(model, path)
    if inner is None:
        return {}
    if (stock := built(inner, {})) is None:
        return None
    wanted = _lengths(stock) | {path: length}
    for changes in _shorter(inner.config, len(inner.get_submodule(path)), length):
        found = {} if (trial := built(inner, changes)) is None else _lengths(trial)
        if path in found and all(wanted.get(name, count) == count for name, count in found.items()):
            return changes
    return None


def _lengths(model: nn.Module) -> dict[str, int]:
    lists = nn.ModuleList | nn.Sequential
    return {
        path: len(module) for path, module in model.named_modules() if isinstance(module, lists)
    }


def _shorter(config: Any, old: int, new: int) -> Iterator[dict[str, Any]]:
    """Yields config changes that may shorten a list of layers from `old` to `new`.

    A model in stages has a list of depths, of which each is tried.
    """
    for prefix, present in within(config):
        kinds = present.get("layer_types") or []
        along = {f"{prefix}layer_types": kinds[:new]} if kinds else {}
        if list(present.get("_out_indices") or ()) == [old]:  # A backbone names its last layer.
            stages = present["stage_names"][: new + 1]
            named = {"stage_names": stages, "out_features": stages[-1:], "out_indices": [new]}
            along |= {prefix + key: value for key, value in named.items()}
        for key in filter(_DEPTH.search, present) if len(set(kinds)) <= 1 else ():
            if (value := present[key]) == old:
                yield {prefix + key: new} | along
            for stage, depth in enumerate(value) if isinstance(value, list | tuple) else ():
                if depth == old:
                    yield {prefix + key: [*value[:stage], new, *value[stage + 1 :]]}


def change_depth_(model: nn.Module, path: str, changes: Mapping[str, Any]) -> None:
    """Apply the result of `depth_changes` to the config of the model that holds `path`."""
    change_(owner_of(model, path)[1], changes)


def first_removable(model: nn.Module, path: str) -> int:
    """The index from which layers of the list at `path` may be deleted, as far as a config goes.

    The layers from there on are all alike, since later ones move up. The first layer always stays.
    """
    layers = list(model.get_submodule(path).children())
    if depth_changes(model, path, 1) is None:
        return len(layers)
    if owner_of(model, path)[1] is None:
        return 1
    forms = list(map(_form, layers))
    return max([1, *(place + 1 for place, form in enumerate(forms) if form != forms[-1])])


def _form(layer: nn.Module) -> list[Any]:
    """All that a layer was built with, but for its number and its rates of dropout."""
    settings = [
        (path, type(module), name, value)
        for path, module in layer.named_modules()
        for name, value in vars(module).items()
        if isinstance(value, int | float | str) and name[0] != "_" and name != "layer_idx"
        if "drop" not in f"{path}{name}"
    ]
    return [settings, _shapes(layer)]
