"""Hugging Face models: a config that builds the narrowed model, where there is one."""

from __future__ import annotations

import copy
import itertools
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_l0pen.units.graph import Units

#: The keys of a config that tell the width of an MLP, or a number of heads.
_WIDTHS = "intermediate_size n_inner hidden_dim ffn_dim d_ff encoder_ffn_dim decoder_ffn_dim"
_HEADS = "num_attention_heads num_key_value_heads num_heads"


def is_pretrained(model: nn.Module) -> bool:
    library = sys.modules.get("transformers.modeling_utils")
    return library is not None and isinstance(model, library.PreTrainedModel)


def changes_to_config(model: Any, shapes: Mapping[str, Sequence[int]]) -> dict[str, int] | None:
    """Those with which `from_pretrained` would build the model with these new shapes."""
    before = {name: tuple(p.shape) for name, p in model.named_parameters()}
    wanted = before | {name: tuple(shape) for name, shape in shapes.items() if name in before}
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
        built = _built(model, changes | change) if misfits else {}
        if (left := sum(built.get(name) != wanted[name] for name in before)) < misfits:
            changes, misfits = changes | change, left
    return None if misfits else changes


def update_configs_(
    model: nn.Module, shapes: Mapping[str, Sequence[int]], small: nn.Module
) -> None:
    """Give each Hugging Face model within `small` the config that builds it, if there is one.
    `model` has the old shapes, and may be `small` itself before it takes these."""
    if not is_pretrained(model):
        for name, child in model.named_children():
            prefix = f"{name}."
            inner = {n.removeprefix(prefix): s for n, s in shapes.items() if n.startswith(prefix)}
            update_configs_(child, inner, small.get_submodule(name))
        return
    for key, value in (changes_to_config(model, shapes) or {}).items():
        setattr(small.config, key, value)


def _built(model: Any, changes: dict[str, int]) -> dict[str, tuple[int, ...]]:
    try:
        with torch.device("meta"), warnings.catch_warnings(action="ignore"):
            config = type(model.config).from_dict(copy.deepcopy(model.config.to_dict()) | changes)
            return {name: tuple(p.shape) for name, p in type(model)(config).named_parameters()}
    except Exception:  # Each model refuses a config in its own way.
        return {}


def spare_what_no_config_holds(units: Units) -> None:
    """For `uniform=True`, whose result is to open with `from_pretrained`."""
    if not is_pretrained(units.model):
        return
    kinds: dict[Any, list[int]] = {}
    for family in units.families:
        kinds.setdefault(family.kind, []).append(family.units[0])
    fits = {
        kind: changes_to_config(units.model, units.narrowed(np.array(gone))[0]) is not None
        for kind, gone in kinds.items()
    }
    units.spare(lambda f: None if fits[f.kind] else "the model's config cannot hold another width")
