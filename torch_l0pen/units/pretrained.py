"""Finding the Hugging Face models within a model, and what their caches need."""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torch import nn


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


def stock_class(model: Any) -> Any:
    """The model's class, or the original one if a saved folder's code has derived it."""
    return next(kind for kind in type(model).__mro__ if "compressed_layout" not in vars(kind))


def owner_of(model: nn.Module, path: str) -> tuple[str, Any]:
    """The rest of the path, and the Hugging Face model that the path leads into or None."""
    for prefix, inner in pretrained_within(model):
        if path.startswith(prefix):
            return path.removeprefix(prefix), inner
    return path, None


def _cached(modules: Iterable[nn.Module]) -> list[Any]:
    """The innermost modules that keep keys and values, or a state, under their `layer_idx`."""

    def is_cached(module: nn.Module) -> bool:
        is_numbered = type(vars(module).get("layer_idx")) is int
        names = inspect.signature(module.forward).parameters if is_numbered else ()
        is_attention = is_numbered and "Attention" in type(module).__name__
        return is_attention or any(re.search("cache|past", name) for name in names)

    return [m for m in modules if is_cached(m) and sum(map(is_cached, m.modules())) == 1]


def _cached_attention(modules: Iterable[nn.Module]) -> list[Any]:
    return [module for module in _cached(modules) if "Attention" in type(module).__name__]


def _cached_in(model: nn.Module, paths: Iterable[str]) -> list[Any]:
    return _cached(m for path in paths for m in model.get_submodule(path).modules())


def cache_allows_skipping(model: nn.Module, paths: Iterable[str]) -> bool:
    """Whether the model's key-value cache still works once these modules are skipped.

    Attention layers are renumbered when some go. That suits only a cache whose layers are all
    alike.
    """
    inner = owner_of(model, next(iter(paths)))[1]
    if inner is None or not _cached_in(model, paths):
        return True
    kinds = getattr(inner.config.get_text_config(), "layer_types", None) or ()
    is_hybrid = len(set(kinds)) > 1 or _cached(inner.modules()) != _cached_attention(
        inner.modules()
    )
    return not (is_hybrid or getattr(inner.config, "is_encoder_decoder", False))


def has_cached_attention(model: nn.Module, paths: Iterable[str]) -> bool:
    return bool(_cached_in(model, paths))


def needed_by_cache(model: nn.Module, branches: Sequence[Iterable[str]]) -> Iterable[str] | None:
    """The branch that must stay for the key-value cache to work, or None.

    A cache counts its tokens in its first layer. So if these branches hold all the attention of a
    model that generates, the first of them must stay.
    """
    generates = any(inner.can_generate() for _, inner in pretrained_within(model))
    with_attention = [paths for paths in branches if has_cached_attention(model, paths)]
    is_all = len(with_attention) == len(_cached_attention(model.modules()))
    return with_attention[0] if generates and with_attention and is_all else None


def renumber_attention_(model: nn.Module) -> None:
    for _, inner in pretrained_within(model):
        layers = _cached_attention(inner.modules())
        numbers = sorted({layer.layer_idx for layer in layers})
        for layer in layers:
            layer.layer_idx = numbers.index(layer.layer_idx)


def numbered_heads(model: nn.Module) -> Iterator[tuple[str, float]]:
    """Yields each weight that reads heads which must keep their numbers, and their share of it.

    Whisper names heads by number for its timestamps, so all heads up to those must stay.
    """
    for prefix, inner in pretrained_within(model):
        heads = getattr(getattr(inner, "generation_config", None), "alignment_heads", None)
        layers = [pair for pair in inner.named_modules() if pair[0].endswith(".encoder_attn")]
        for index, head in heads if heads and layers else ():
            path, layer = layers[index]
            yield f"{prefix}{path}.out_proj.weight", (head + 1) / layer.num_heads
