"""`save_sparse` and `load_sparse`: a compact file for a sparse state dict, without pickle."""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.export.encoding import decode, encode
from torch_l0pen.export.files import Format, checksum, intact, ties

FORMAT = "torch_l0pen.sparse"
VERSION = 1
_FILE = Format(FORMAT, VERSION, "save_sparse")
#: `load_sparse` refuses a file that would unpack to more than this (256 GiB).
MAX_BYTES = 1 << 38


def save_sparse(state_dict: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a state dict, storing only the nonzeros of each tensor where that is smaller.

    The file is safetensors, and appears whole or not at all. `load_sparse` reads it.

    Args:
        state_dict: tensors by name, as from `model.state_dict()`. Tied tensors are stored once.
            Entries that are not tensors must be plain JSON values.
        path: the file to write. An existing file is replaced.

    Raises:
        TypeError: if `state_dict` is no mapping with strings as keys; if a tensor is quantised,
            sharded, in a sparse layout or on the meta device; or if another entry is not JSON.
        OSError: if the file cannot be written.
        ModuleNotFoundError: if the `export` extra is missing.
    """
    if not isinstance(state_dict, Mapping):
        raise TypeError(f"expected a state dict, got {type(state_dict).__name__}")
    entries: list[dict[str, Any]] = []
    streams: dict[str, Tensor] = {}
    tied, positions = ties(state_dict), {name: n for n, name in enumerate(state_dict)}
    for name, value in state_dict.items():
        if not isinstance(value, Tensor):
            entries.append({"name": name, "json": value})
        elif name in tied:
            entries.append({"name": name, "tied": positions[tied[name]]})
        else:
            dtype = str(value.dtype).removeprefix("torch.")
            entries.append({"name": name, "dtype": dtype, "shape": list(value.shape)})
            for kind, data in encode(value).items():
                streams[f"{positions[name]}.{kind}"] = torch.from_numpy(data)
    manifest = json.dumps(entries, separators=(",", ":"))
    metadata = {"entries": manifest, "crc32": checksum(manifest, streams)}
    if modules := getattr(state_dict, "_metadata", None):  # Some modules read theirs on loading.
        metadata["modules"] = _packed(modules)
    _FILE.write(path, streams, metadata)


def load_sparse(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """Read back, bit for bit, the state dict that `save_sparse` wrote.

    Args:
        path: a file from `save_sparse`.
        max_bytes: the most bytes of tensors that the file may unpack to; by default 256 GiB.

    Returns:
        The state dict, with ordinary dense tensors on the CPU, for `model.load_state_dict`.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is damaged, of another kind, newer than this release, or declares
            more than `max_bytes` of tensors.
        ModuleNotFoundError: if the `export` extra is missing.
    """
    streams, metadata = _FILE.read(path)
    with intact(path):
        entries = json.loads(metadata["entries"])
        size = sum(_bytes(entry) for entry in entries if "shape" in entry)
    if size > max_bytes:
        raise ValueError(f"{path} declares {size} bytes, past the limit max_bytes={max_bytes}")
    if checksum(metadata["entries"], streams) != metadata.get("crc32"):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    values: list[Any] = []
    with intact(path):
        for position, entry in enumerate(entries):
            if "shape" in entry:
                names = {kind: f"{position}.{kind}" for kind in ("values", "gaps", "mask", "signs")}
                data = {kind: streams[n].numpy() for kind, n in names.items() if n in streams}
                values.append(decode(data, _dtype(entry), entry["shape"]))
            else:
                values.append(values[entry["tied"]] if "tied" in entry else entry["json"])
        loaded: Any = OrderedDict(zip((entry["name"] for entry in entries), values, strict=True))
        if "modules" in metadata:
            loaded._metadata = _unpacked(metadata["modules"])
    return loaded


def _packed(modules: Mapping[str, Any]) -> str:
    """The modules' metadata as text.

    It is compressed, since it names every module. zlib has its own checksum.
    """
    return base64.b64encode(zlib.compress(json.dumps(modules, default=str).encode())).decode()


def _unpacked(text: str) -> OrderedDict[str, Any]:
    stream = zlib.decompressobj()
    unpacked = stream.decompress(base64.b64decode(text), 1 << 28)
    if not stream.eof:
        raise ValueError("the modules' metadata is cut short, or too large")
    return OrderedDict(json.loads(unpacked))


def _bytes(entry: dict[str, Any]) -> int:
    if not all(type(length) is int and length >= 0 for length in entry["shape"]):
        raise ValueError("a shape is not a list of counts")
    return math.prod(entry["shape"]) * _dtype(entry).itemsize


def _dtype(entry: dict[str, Any]) -> torch.dtype:
    dtype = vars(torch).get(entry["dtype"])
    if not isinstance(dtype, torch.dtype):
        raise ValueError(f"this torch has no dtype {entry['dtype']}")
    return dtype
