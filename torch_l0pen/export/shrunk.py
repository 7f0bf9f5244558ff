"""`save_shrunk` and `load_shrunk`: a narrowed model in a file without pickle."""

from __future__ import annotations

import json
import os
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_l0pen.export.file import check_storable, opened
from torch_l0pen.extras import needs_extra
from torch_l0pen.files import atomic_path
from torch_l0pen.report import tensor_identity
from torch_l0pen.units.attention import NarrowAttention

FORMAT = "torch_l0pen.shrunk"
VERSION = 1

Model = TypeVar("Model", bound=nn.Module)


def save_shrunk(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the result of `shrink`: its state dict, and the sizes that its modules go by.

    The file is plain safetensors, and appears whole or not at all.
    """
    with needs_extra("export"):
        from safetensors.torch import save_file
    if not isinstance(model, nn.Module):
        raise TypeError(f"save_shrunk takes the model itself, not a {type(model).__name__}")
    tensors, tied, first_use = {}, {}, dict[object, str]()
    for name, value in model.state_dict().items():
        check_storable(name, value)
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} is not a tensor, so it cannot be stored")
        if (first := first_use.setdefault(tensor_identity(value), name)) == name:
            tensors[name] = value.to("cpu", copy=True, memory_format=torch.contiguous_format)
        else:
            tied[name] = first
    sizes = {name: own for name, module in model.named_modules() if (own := _sizes(module))}
    metadata = {"format": FORMAT, "version": str(VERSION)}
    with atomic_path(path) as temporary:
        save_file(
            tensors, temporary, metadata | {"sizes": json.dumps(sizes), "tied": json.dumps(tied)}
        )


def load_shrunk(model: Model, path: str | os.PathLike[str]) -> Model:
    """Narrow a freshly built model to what `save_shrunk` wrote, fill it, and return it.

    Its device, dtype, tied weights and frozen parameters stay as they are.

    Raises:
        ValueError: if the file is damaged, newer than this release, or of another model. The
            model is then unchanged.
    """
    saved, sizes = read_shrunk(path)
    own, modules = (
        model.state_dict(keep_vars=True),
        dict(model.named_modules(remove_duplicate=False)),
    )
    if fault := _misfit(saved, sizes, own, modules):
        raise ValueError(f"{path} is of another model: {fault}")
    made: dict[Tensor, Tensor] = {}
    for name, value in saved.items():
        owner, _, leaf = name.rpartition(".")
        like = own[name if name in own else name.removesuffix("bias") + "weight"]
        new = value.to("cpu" if like.is_meta else like.device, like.dtype, copy=True)
        if isinstance(like, nn.Parameter):
            new = nn.Parameter(new, like.requires_grad)
        setattr(modules[owner], leaf, made.setdefault(like, new) if name in own else new)
    for name, values in sizes.items():
        for key in values.keys() & _sizes(modules[name]).keys():
            kind = type(getattr(modules[name], key))
            setattr(modules[name], key, kind(values[key]))
    NarrowAttention.adopt_narrowed_(model)
    return model


def read_shrunk(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The state dict in the file, and each module's sizes."""
    with opened(path, "pt", FORMAT, "save_shrunk") as (file, metadata):
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    try:
        if (version := int(metadata["version"])) <= VERSION:
            tensors |= {name: tensors[to] for name, to in json.loads(metadata["tied"]).items()}
            sizes = json.loads(metadata["sizes"])
            if not all(_is_size(value) for own in sizes.values() for value in own.values()):
                raise ValueError("a size is not a whole number")
            return tensors, sizes
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {VERSION}; "
        "upgrade torch_l0pen"
    )


def _misfit(
    saved: dict[str, Tensor], sizes: dict[str, Any], own: dict[str, Any], modules: dict[str, Any]
) -> str | None:
    if missing := [name for name in own if name not in saved]:
        return f"it has no {missing[0]}"
    if unknown := [name for name in sizes if name not in modules]:
        return f"this one has no module {unknown[0]}"
    for name, value in saved.items():
        owner, _, leaf = name.rpartition(".")
        if name in own:
            there, here = tuple(value.shape), tuple(own[name].shape)
            if len(there) != len(here) or any(a > b for a, b in zip(there, here, strict=True)):
                return f"{name} has shape {there} there, and only {here} here"
        # A layer without a bias may have gained one, for the constants of units that were cut.
        elif leaf != "bias" or getattr(modules.get(owner), "bias", 0) is not None:
            return f"this one has no {name}"
    return None


def _sizes(module: nn.Module) -> dict[str, Any]:
    """Such as `out_features`, `groups`, `num_heads` and `normalized_shape`."""
    return {k: v for k, v in vars(module).items() if not k.startswith("_") and _is_size(v)}


def _is_size(value: Any) -> bool:
    parts = value if isinstance(value, tuple | list) and value else [value]
    return all(type(part) is int for part in parts)
