"""Hugging Face models: a config that builds the narrowed model, and what their caches need."""

from __future__ import annotations

import copy
import itertools
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

Shapes = Mapping[str, Sequence[int]]

#: The keys of a config that tell the width of an MLP, or a number of heads.
_WIDTHS = "intermediate_size n_inner hidden_dim ffn_dim d_ff encoder_ffn_dim decoder_ffn_dim"
_HEADS = "num_attention_heads num_key_value_heads num_heads"
_DEPTH = re.compile("layer|depth")


def is_pretrained(model: nn.Module) -> bool:
    library = sys.modules.get("transformers.modeling_utils")
    return library is not None and isinstance(model, library.PreTrainedModel)


def pretrained_within(model: nn.Module, path: str = "") -> Iterator[tuple[str, Any]]:
    """The outermost Hugging Face models, each with the prefix of its parameters' names."""
    if is_pretrained(model):
        yield path, model
        return
    for name, child in model.named_children():
        yield from pretrained_within(child, f"{path}{name}.")


def _within(prefix: str, shapes: Shapes) -> Shapes:
    return {name.removeprefix(prefix): s for name, s in shapes.items() if name.startswith(prefix)}


def changes_to_config(model: Any, shapes: Shapes) -> dict[str, int] | None:
    """Those with which `from_pretrained` would build the model with these new shapes."""
    before = {name: shape for name, shape in _shapes(model).items() if name in shapes}
    wanted = {name: tuple(shapes[name]) for name in before}
    pairs = {pair for name in before for pair in zip(before[name], wanted[name], strict=True)}
    pairs = {(old, new) for old, new in pairs if old != new}
    if len(pairs) > len(dict(pairs)) + 1:  # Layers of one kind differ.
        return None
    present = vars(model.config)
    widths = [
        {key: new}
        for key, (old, new) in itertools.product(_WIDTHS.split(), pairs)
        if present.get(key, 0) in (old, None)
    ]
    counts = {key: present[key] for key in _HEADS.split() if isinstance(present.get(key), int)}
    heads = [{key: count * new // old for key, count in counts.items()} for old, new in pairs]
    changes: dict[str, int] = {}
    misfits = sum(before[name] != wanted[name] for name in before)
    for change in (*widths, *heads):
        trial = built(model, changes | change) if misfits else None
        found = {} if trial is None else _shapes(trial)
        if (left := sum(found.get(name) != wanted[name] for name in before)) < misfits:
            changes, misfits = changes | change, left
    return None if misfits else changes


def configs_hold(model: nn.Module, shapes: Shapes) -> bool:
    return all(
        changes_to_config(inner, {**_shapes(inner), **_within(prefix, shapes)}) is not None
        for prefix, inner in pretrained_within(model)
    )


def update_configs_(small: nn.Module) -> None:
    """Give each Hugging Face model within this one the config that builds it, if there is one."""
    for _, inner in pretrained_within(small):
        if (stock := built(inner, {})) is not None:
            for key, value in (changes_to_config(stock, _shapes(inner)) or {}).items():
                setattr(inner.config, key, value)


def _shapes(model: nn.Module) -> dict[str, tuple[int, ...]]:
    return {name: tuple(p.shape) for name, p in model.named_parameters()}


def stock_class(model: Any) -> Any:
    """Its class, without the one that a saved folder derives from it."""
    return next(kind for kind in type(model).__mro__ if "compressed_layout" not in vars(kind))


def built(model: Any, changes: Mapping[str, Any]) -> nn.Module | None:
    """On the meta device, from its config with these changes."""
    try:
        with torch.device("meta"), warnings.catch_warnings(action="ignore"):
            config = type(model.config).from_dict(copy.deepcopy(model.config.to_dict()) | changes)
            return stock_class(model)(config)
    except Exception:  # Each model refuses a config in its own way.
        return None


def _owner(model: nn.Module, path: str) -> tuple[str, Any]:
    """The Hugging Face model that this path leads into, or None, and the rest of the path."""
    for prefix, inner in pretrained_within(model):
        if path.startswith(prefix):
            return path.removeprefix(prefix), inner
    return path, None


def depth_changes(model: nn.Module, path: str, length: int) -> dict[str, Any] | None:
    """Those to a config with which the list at this path has this length, if there are any."""
    path, inner = _owner(model, path)
    if inner is None:
        return {}
    present, old = vars(inner.config), len(inner.get_submodule(path))
    kinds = present.get("layer_types") or []
    if len(set(kinds)) > 1:
        return None
    for key in (key for key in present if _DEPTH.search(key) and present[key] == old):
        changes = {key: length} | ({"layer_types": kinds[:length]} if kinds else {})
        trial: Any = built(inner, changes)
        if trial is not None and len(dict(trial.named_modules()).get(path, ())) == length:
            return changes
    return None


def change_config_(model: nn.Module, path: str, changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        setattr(_owner(model, path)[1].config, key, value)


def _cached_attention(modules: Iterable[nn.Module]) -> list[Any]:
    """Those that keep their keys and values under a number."""
    numbered = (module for module in modules if type(vars(module).get("layer_idx")) is int)
    return [module for module in numbered if "Attention" in type(module).__name__]


def _attention_in(model: nn.Module, paths: Iterable[str]) -> list[Any]:
    return _cached_attention(m for path in paths for m in model.get_submodule(path).modules())


def cache_allows_skipping(model: nn.Module, paths: Iterable[str]) -> bool:
    """Attention is numbered anew when some goes. That suits only a cache whose layers are alike."""
    inner = _owner(model, next(iter(paths)))[1]
    if inner is None or not _attention_in(model, paths):
        return True
    kinds = getattr(inner.config.get_text_config(), "layer_types", None) or ()
    return len(set(kinds)) <= 1 and not getattr(inner.config, "is_encoder_decoder", False)


def needed_by_cache(model: nn.Module, branches: Sequence[Iterable[str]]) -> Iterable[str] | None:
    """A cache counts its tokens in its first layer. So if these branches hold all the attention of
    a model that generates, the first of them must stay."""
    generates = any(inner.can_generate() for _, inner in pretrained_within(model))
    with_attention = [paths for paths in branches if _attention_in(model, paths)]
    is_all = len(with_attention) == len(_cached_attention(model.modules()))
    return with_attention[0] if generates and with_attention and is_all else None


def renumber_attention_(model: nn.Module) -> None:
    for _, inner in pretrained_within(model):
        layers = _cached_attention(inner.modules())
        numbers = sorted({layer.layer_idx for layer in layers})
        for layer in layers:
            layer.layer_idx = numbers.index(layer.layer_idx)


def numbered_heads(model: nn.Module) -> Iterator[tuple[str, float]]:
    """Whisper names heads by number, for its timestamps. So the heads up to those must stay. This
    gives each layer that reads such heads, and the share of its inputs that they are."""
    for prefix, inner in pretrained_within(model):
        heads = getattr(getattr(inner, "generation_config", None), "alignment_heads", None)
        layers = [pair for pair in inner.named_modules() if pair[0].endswith(".encoder_attn")]
        for index, head in heads if heads and layers else ():
            path, layer = layers[index]
            yield f"{prefix}{path}.out_proj.weight", (head + 1) / layer.num_heads
