"""`save_shrunk` and `load_shrunk`: a narrowed model in a file without pickle."""

from __future__ import annotations

import json
import os
from collections import OrderedDict
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_l0pen.export import likeness, pretrained_folder
from torch_l0pen.export.files import Format, checksum, intact, ties
from torch_l0pen.model.copying import sharing_copy
from torch_l0pen.units import depth
from torch_l0pen.units.attention import NarrowAttention
from torch_l0pen.units.portable import set_size_
from torch_l0pen.utils.tensors import untracked

FORMAT = "torch_l0pen.shrunk"
VERSION = 2
_FILE = Format(FORMAT, VERSION, "save_shrunk")
#: The metadata that describes the model, each as JSON. Version 1 had the first two.
_PARTS = ("sizes", "tied", "kinds", "values", "unsaved", "structure")

Model = TypeVar("Model", bound=nn.Module)


class _Content(NamedTuple):
    state: dict[str, Any]
    #: The buffers that are not in the state dict.
    unsaved: dict[str, Tensor]
    #: For each module: its whole-number attributes, and the name of the torch layer that it is.
    sizes: dict[str, dict[str, Any]]
    kinds: dict[str, str]
    #: The branches and layers that have gone.
    structure: dict[str, Any]


def save_shrunk(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the result of `shrink` to one file: its state dict, and its modules' new sizes.

    The file is plain safetensors, and appears whole or not at all. `load_shrunk` reads it.

    Args:
        model: the model from `shrink` or `compress`.
        path: the file to write. An existing file is replaced.

    Raises:
        TypeError: if `model` is no `nn.Module`; if a tensor is quantised, sharded, sparse or on the
            meta device; or if a module's extra state is neither a tensor nor a plain JSON value.
        OSError: if the file cannot be written.
        ModuleNotFoundError: if the `export` extra is missing.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"save_shrunk takes the model itself, not a {type(model).__name__}")
    state = model.state_dict()
    unsaved = {name: b for name, b in _unsaved_buffers(model).items() if _is_storable(b)}
    tied = ties(everything := {**state, **unsaved})
    tensors = {
        name: value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, value in everything.items()
        if isinstance(value, Tensor) and name not in tied
    }
    modules = dict(model.named_modules())
    parts = {
        "sizes": {
            name: sizes
            for name, module in modules.items()
            if (sizes := likeness.sizes(module) | likeness.config_sizes(module))
        },
        "tied": tied,
        "kinds": {name: kind for name, m in modules.items() if (kind := likeness.kind(m))},
        "values": {name: value for name, value in state.items() if not isinstance(value, Tensor)},
        "unsaved": list(unsaved),
        "structure": depth.structure(model),
    }
    metadata = {name: json.dumps(parts[name]) for name in _PARTS}
    _FILE.write(path, tensors, metadata | {"crc32": checksum("".join(metadata.values()), tensors)})


@untracked()
def load_shrunk(model: Model, path: str | os.PathLike[str]) -> Model:
    """Narrow a freshly built model to the shape that `save_shrunk` wrote, and load its weights.

    The model's device, dtype, tied weights and frozen parameters stay as they are. A Hugging Face
    model's config takes the new widths, if it can hold them.

    Args:
        model: a model of the original architecture and size. It is changed in place.
        path: a file from `save_shrunk`.

    Returns:
        `model` itself.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is damaged, of another kind, newer than this release, or of another
            model. The model is then unchanged.
        ModuleNotFoundError: if the `export` extra is missing.
    """
    content = _read(path)
    if fault := _misfit(model, content):
        raise ValueError(f"{path} is of another model: {fault}")
    depth.restructure_(model, content.structure)
    present = model.state_dict(keep_vars=True)
    stored = {name: value for name, value in content.state.items() if isinstance(value, Tensor)}
    # The model makes its unsaved buffers itself, and they may be caches. So it keeps those it can.
    for name, buffer in _unsaved_buffers(model).items():
        saved = content.unsaved.get(name)
        if saved is not None and (buffer.is_meta or likeness.is_narrower(saved, buffer)):
            stored[name] = saved
    _replace_tensors_(model, stored)
    for name, sizes in content.sizes.items():
        module = model.get_submodule(name)
        for key, size in sizes.items():
            if key in likeness.sizes(module) or key.startswith("config."):
                set_size_(module, key, size)
    NarrowAttention.adopt_narrowed_(model)
    state: Any = OrderedDict(content.state)
    state._metadata = getattr(present, "_metadata", None)
    model.load_state_dict(state)  # For extra state, and for the model's own hooks.
    pretrained_folder.finish_(model)
    return model


def _misfit(model: nn.Module, content: _Content) -> str | None:
    if any(content.structure.values()):
        model = sharing_copy(model)
        try:
            depth.restructure_(model, content.structure)
        except (AttributeError, LookupError, TypeError) as error:
            return f"this one lacks a layer that was removed there ({error})"
    present = model.state_dict(keep_vars=True)
    return likeness.misfit(model, present, content.state, content.sizes, content.kinds)


def _replace_tensors_(model: nn.Module, stored: dict[str, Tensor]) -> None:
    """Put copies of the stored tensors in place of the model's own, whatever their shapes.

    A hook may have renamed the keys of the state dict, so a tensor is found by its identity.
    """
    present = {**_unsaved_buffers(model), **model.state_dict(keep_vars=True)}
    places = likeness.places(model)
    for name, value in stored.items():
        gained = None if name in present else likeness.gains_bias(present, places, name)
        like = present.get(name if gained is None else name.removesuffix("bias") + "weight")
        if like is None or id(like) not in places:
            continue
        new = value.to("cpu" if like.is_meta else like.device, like.dtype, copy=True)
        if isinstance(like, nn.Parameter):
            new = nn.Parameter(new, like.requires_grad)
        for owner, leaf in places[id(like)] if gained is None else [(gained, "bias")]:
            setattr(owner, leaf, new)


def read_shrunk(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The state dict in the file, and each module's sizes."""
    content = _read(path)
    return content.state, content.sizes


def _read(path: str | os.PathLike[str]) -> _Content:
    tensors, metadata = _FILE.read(path)
    with intact(path):
        names = _PARTS[:2] if metadata["version"] == "1" else _PARTS
        text = "".join(metadata[name] for name in names)
        if metadata["version"] != "1" and checksum(text, tensors) != metadata["crc32"]:
            raise ValueError("its checksum does not match")
        parts = {name: json.loads(metadata[name] if name in names else "{}") for name in _PARTS}
        numbers = (size for sizes in parts["sizes"].values() for size in sizes.values())
        if not all(map(likeness.is_size, numbers)):
            raise ValueError("a size is not a whole number")
        tensors |= {name: tensors[first] for name, first in parts["tied"].items()}
        unsaved = {name: tensors.pop(name) for name in parts["unsaved"]}
        structure = parts["structure"] or {"kept": {}, "skipped": {}}
        state = tensors | parts["values"]
        return _Content(state, unsaved, parts["sizes"], parts["kinds"], structure)


def _unsaved_buffers(model: nn.Module) -> dict[str, Tensor]:
    return {
        f"{path}.{name}".lstrip("."): buffer
        for path, module in model.named_modules(remove_duplicate=False)
        for name, buffer in module.named_buffers(recurse=False, remove_duplicate=False)
        if name in module._non_persistent_buffers_set
    }


def _is_storable(buffer: Tensor) -> bool:
    return buffer.layout == torch.strided and not (buffer.is_meta or buffer.is_complex())
