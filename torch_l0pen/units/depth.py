"""Removing the layers whose branches have all gone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torch_l0pen.model.calls import Call, evaluating
from torch_l0pen.units import configs
from torch_l0pen.units.branches import first_tensor, outputs_of, same, watched
from torch_l0pen.units.portable import Skipped, skip_

#: The attribute of a list that says which of its original layers it has.
KEPT = "kept_layers"


@torch.no_grad()
def skip_layers_(
    model: nn.Module, calls: Sequence[Call], paths: Sequence[str], *, exact: bool
) -> None:
    """Replace the layers at these paths with `Skipped`, where their output has the input's shape.

    If `exact`, only layers that return their input unchanged are replaced, and not those that still
    have constants or norms.
    """
    if not paths:
        return
    with evaluating(model):
        seen = watched(model, calls, paths if exact else ())
        for path in (path for path in paths if path in seen):
            x = seen[path].input
            if x is None or x.shape != seen[path].shape:
                continue
            if not exact or _hands_on(model, seen[path].call()):
                skip_(model, path, {"constant": None, "rest": seen[path].rest})


def _hands_on(model: nn.Module, call: Call) -> bool:
    x = first_tensor(call)
    return x is not None and same(outputs_of(model, call), [x])


@torch.no_grad()
def delete_skipped_layers_(model: nn.Module, call: Call) -> None:
    """Delete skipped layers from their lists, in place.

    A list is shortened only if the model then gives the same outputs, and its config can describe
    the new depth.
    """
    holders: list[tuple[str, Any]] = [
        (path, holder)
        for path, holder in model.named_modules()
        if isinstance(holder, nn.ModuleList | nn.Sequential)
        if all(name.isdigit() for name in holder._modules)
        if 0 < sum(map(_is_skipped_layer, holder)) < len(holder)
    ]
    for path, holder in reversed(holders):
        kept = [index for index, layer in enumerate(holder) if not _is_skipped_layer(layer)]
        changes = configs.depth_changes(model, path, len(kept))
        if changes is None:
            continue
        with evaluating(model):
            before, expected = dict(vars(holder)), outputs_of(model, call)
            keep_layers_(holder, kept)
            if expected and same(outputs_of(model, call), expected):
                configs.change_depth_(model, path, changes)
                for number, layer in enumerate(holder):
                    if type(vars(layer).get("layer_idx")) is int:
                        layer.layer_idx = number
            else:
                holder.__dict__ = before


def _is_skipped_layer(layer: nn.Module) -> bool:
    return isinstance(layer, Skipped) and layer.form["constant"] is None


def keep_layers_(holder: Any, kept: Sequence[int]) -> None:
    originals = getattr(holder, KEPT, range(len(holder)))
    holder._modules = {str(new): holder[old] for new, old in enumerate(kept)}
    setattr(holder, KEPT, tuple(originals[index] for index in kept))


def structure(model: nn.Module) -> dict[str, Any]:
    """The layers that each shortened list has kept, and the modules that are skipped."""
    modules = dict(model.named_modules())
    return {
        "kept": {path: list(vars(m)[KEPT]) for path, m in modules.items() if KEPT in vars(m)},
        "skipped": {path: m.form for path, m in modules.items() if is_stub(m)},
    }


def is_stub(module: nn.Module) -> bool:
    """Whether the module is a `Skipped`.

    Names are compared, since a model that was opened from a saved folder has the folder's own
    class.
    """
    return type(module).__name__ == Skipped.__name__ and hasattr(module, "form")


def restructure_(model: nn.Module, saved: dict[str, Any]) -> None:
    """Give a freshly built model the depth that `structure` has described as `saved`."""
    for path, kept in saved["kept"].items():
        holder: Any = model.get_submodule(path)
        if len(holder) > len(kept):
            changes = configs.depth_changes(model, path, len(kept))
            keep_layers_(holder, kept)
            configs.change_depth_(model, path, changes or {})
    for path, form in saved["skipped"].items():
        skip_(model, path, form)
