"""Whether a saved model can have come from this one by cutting units."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

#: By the id of each parameter or buffer: the modules that hold it, and its names there.
Places = dict[int, list[tuple[nn.Module, str]]]
#: Attributes that a cut can only lower, and those of torch's layers that no cut changes.
_WIDTHS = re.compile(r"(heads?|groups|features|channels|head_dim|head_size|embedding_dim)$")
_GEOMETRY = re.compile(r"kernel_size|stride|padding|dilation|output_size|^(start_|end_)?dim$")
#: Modules that do nothing in eval mode, or only hold others. One may stand in for another.
_NEUTRAL = re.compile(r"Module|Sequential|Identity|Dropout|Parameter")


def sizes(module: nn.Module) -> dict[str, Any]:
    """The module's whole-number attributes, such as `out_features` and `normalized_shape`."""
    return {k: v for k, v in vars(module).items() if not k.startswith("_") and is_size(v)}


def config_sizes(module: nn.Module) -> dict[str, int]:
    """The numbers that the module reads from the model's config, where it has values of its own."""
    config: Any = vars(module).get("config")
    numbers = config.numbers if type(config).__name__ == "ConfigView" else {}
    return {f"config.{name}": size for name, size in numbers.items()}


def is_size(value: Any) -> bool:
    parts = value if isinstance(value, tuple | list) and value else [value]
    return all(type(part) is int for part in parts)


def kind(module: nn.Module) -> str | None:
    """The name of the torch layer that the module is or derives from, or None."""
    name = next(c.__name__ for c in type(module).__mro__ if getattr(nn, c.__name__, None) is c)
    if name == "SyncBatchNorm" or name.startswith("BatchNorm"):
        return "BatchNorm"
    return None if _NEUTRAL.search(name) else name


def is_narrower(saved: Tensor, present: Tensor) -> bool:
    return saved.shape != present.shape and _fits(saved.shape, present.shape)


def _fits(there: tuple[int, ...], here: tuple[int, ...]) -> bool:
    return len(there) == len(here) and all(a <= b for a, b in zip(there, here, strict=True))


def places(model: nn.Module) -> Places:
    found: Places = {}
    for module in model.modules():
        for name, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is not None:
                found.setdefault(id(tensor), []).append((module, name))
    return found


def gains_bias(present: Mapping[str, Any], places: Places, name: str) -> nn.Module | None:
    """The layer without a bias that would get this entry of a state dict as one. A layer may gain
    a bias for the constants of units that were cut."""
    weight = present.get(name.removesuffix("bias") + "weight") if name.endswith("bias") else None
    owners = (owner for owner, _ in places.get(id(weight), ()))
    return next((owner for owner in owners if getattr(owner, "bias", True) is None), None)


def misfit(
    model: nn.Module,
    present: Mapping[str, Any],
    saved: Mapping[str, Any],
    saved_sizes: Mapping[str, Mapping[str, Any]],
    saved_kinds: Mapping[str, str],
) -> str | None:
    """The first difference that no cut explains. `present` is the model's state dict."""
    modules, owners = dict(model.named_modules(remove_duplicate=False)), places(model)
    if missing := [name for name in present if name not in saved]:
        return f"it has no {missing[0]}"
    if unknown := [name for name in (*saved_sizes, *saved_kinds) if name not in modules]:
        return f"this one has no module {unknown[0]}"
    for name, value in saved.items():
        if name not in present and gains_bias(present, owners, name) is None:
            return f"this one has no {name}"
        if isinstance(value, Tensor) and name in present and not name.endswith("_extra_state"):
            there, here = tuple(value.shape), tuple(present[name].shape)
            if not _fits(there, here):
                return f"{name} has shape {there} there, and only {here} here"
    faults = (
        f"{name or 'the model'} {fault}"
        for name, module in modules.items()
        for fault in _differences(module, saved_sizes.get(name, {}), saved_kinds.get(name))
    )
    return next(faults, None)


def _differences(module: nn.Module, saved: Mapping[str, Any], was: str | None) -> Iterator[str]:
    now = kind(module)
    if was and now and was != now:
        yield f"is a {was} there, and a {now} here"
    for name, here in sizes(module).items():
        there = saved.get(name, here)
        if _WIDTHS.search(name) and isinstance(there, int) and isinstance(here, int):
            differs = there > here
        elif now and _GEOMETRY.search(name):
            differs = _sides(there) != _sides(here)
        else:
            differs = isinstance(there, int) != isinstance(here, int)
        if differs:
            yield f"has {name} {there} there, and {here} here"


def _sides(size: Any) -> list[int]:
    """3, (3,) and [3, 3] are one kernel size."""
    sides = list(size) if isinstance(size, tuple | list) else [size]
    return sides[:1] if len(set(sides)) == 1 else sides
