"""`save_sparse` and `load_sparse`: a compact file without pickle. See docs/formats.md."""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.counting.shards import is_distributed
from torch_l0pen.export.encoding import Bytes, decode, encode
from torch_l0pen.extras import needs_extra
from torch_l0pen.files import atomic_path
from torch_l0pen.report import is_quantised, tensor_identity

FORMAT = "torch_l0pen.sparse"
VERSION = 1
#: `load_sparse` refuses a file that would unpack to more than this (256 GiB).
MAX_BYTES = 1 << 38


def save_sparse(state_dict: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a state dict, storing only the nonzeros of each tensor where that is smaller.

    The file appears whole or not at all. Entries that are not tensors must be plain JSON values.
    """
    with needs_extra("export"):
        from safetensors.numpy import save_file
    if not isinstance(state_dict, Mapping):
        raise TypeError(f"expected a state dict, got {type(state_dict).__name__}")
    entries: list[dict[str, Any]] = []
    streams: dict[str, Bytes] = {}
    first_use: dict[object, int] = {}
    for position, (name, value) in enumerate(state_dict.items()):
        check_storable(name, value)
        if not isinstance(value, Tensor):
            entries.append({"name": name, "json": value})
        elif (first := first_use.setdefault(tensor_identity(value), position)) != position:
            entries.append({"name": name, "tied": first})
        else:
            dtype = str(value.dtype).removeprefix("torch.")
            entries.append({"name": name, "dtype": dtype, "shape": list(value.shape)})
            streams.update({f"{position}.{key}": data for key, data in encode(value).items()})
    manifest = json.dumps(entries, separators=(",", ":"))
    metadata = {"format": FORMAT, "version": str(VERSION), "entries": manifest}
    if modules := getattr(state_dict, "_metadata", None):  # Some modules read theirs on loading.
        metadata["modules"] = _packed(modules)
    with atomic_path(path) as temporary:
        save_file(streams, temporary, {**metadata, "crc32": _checksum(manifest, streams)})


def load_sparse(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """Read back, bit for bit and on the CPU, the state dict that `save_sparse` wrote.

    Raises:
        ValueError: if the file is damaged, of another kind, newer than this release, or declares
            more than `max_bytes` of tensors.
    """
    with opened(path, "numpy", FORMAT, "save_sparse") as (file, metadata):
        entries = _checked_entries(metadata, path, max_bytes)
        streams = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    if _checksum(metadata["entries"], streams) != metadata.get("crc32"):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    values: list[Any] = []
    try:
        for position, entry in enumerate(entries):
            if "shape" in entry:
                kinds = ("values", "gaps", "mask", "signs")
                own = {k: streams[f"{position}.{k}"] for k in kinds if f"{position}.{k}" in streams}
                values.append(decode(own, _dtype(entry), entry["shape"]))
            else:
                values.append(values[entry["tied"]] if "tied" in entry else entry["json"])
        loaded: Any = OrderedDict(zip((entry["name"] for entry in entries), values, strict=True))
        if "modules" in metadata:
            loaded._metadata = _unpacked(metadata["modules"])
        return loaded
    except (LookupError, TypeError, ValueError, RuntimeError, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None


@contextmanager
def opened(
    path: str | os.PathLike[str], framework: str, format: str, writer: str
) -> Iterator[tuple[Any, dict[str, str]]]:
    """A safetensors file in the format that the function `writer` writes, and its metadata."""
    with needs_extra("export"):
        from safetensors import SafetensorError, safe_open
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} does not exist, or is not a file")
    try:
        with safe_open(path, framework) as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != format:
                raise ValueError(f"{path} is a safetensors file, but {writer} did not write it")
            yield file, metadata
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or not a {writer} file: {error}") from None


def _packed(modules: Mapping[str, Any]) -> str:
    """Compressed, since it names every module; zlib has its own checksum."""
    return base64.b64encode(zlib.compress(json.dumps(modules, default=str).encode())).decode()


def _unpacked(text: str) -> OrderedDict[str, Any]:
    stream = zlib.decompressobj()
    unpacked = stream.decompress(base64.b64decode(text), 1 << 28)
    if not stream.eof:
        raise ValueError("the modules' metadata is cut short, or too large")
    return OrderedDict(json.loads(unpacked))


def check_storable(name: object, value: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"the keys of a state dict must be strings, got {name!r}")
    if "_packed_params" in name or isinstance(value, Tensor) and is_quantised(value):
        raise TypeError(f"{name} is quantised; save the model first, and quantise it after loading")
    if not isinstance(value, Tensor):
        try:
            if json.loads(json.dumps(value)) == value:
                return
        except (TypeError, ValueError):
            pass
        raise TypeError(f"{name} is a {type(value).__name__}, not a tensor or a plain JSON value")
    if is_distributed(value):
        raise TypeError(f"{name} is sharded; gather a full state dict first")
    if value.layout != torch.strided or value.is_meta:
        raise TypeError(f"{name} is a sparse or meta tensor; only dense ones are stored")


def _checked_entries(metadata: dict[str, str], path: object, max_bytes: int) -> list[Any]:
    try:
        version = int(metadata["version"])
        entries = json.loads(metadata["entries"]) if version <= VERSION else []
        tensors = [entry for entry in entries if "shape" in entry]
        if not all(type(n) is int and n >= 0 for entry in tensors for n in entry["shape"]):
            raise ValueError("a shape is not a list of counts")
        size = sum(math.prod(entry["shape"]) * _dtype(entry).itemsize for entry in tensors)
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade torch_l0pen"
        )
    if size > max_bytes:
        raise ValueError(f"{path} declares {size} bytes, past the limit max_bytes={max_bytes}")
    return entries


def _dtype(entry: dict[str, Any]) -> torch.dtype:
    dtype = vars(torch).get(entry["dtype"])
    if not isinstance(dtype, torch.dtype):
        raise ValueError(f"this torch has no dtype {entry['dtype']}")
    return dtype


def _checksum(manifest: str, streams: Mapping[str, Bytes]) -> str:
    value = zlib.crc32(manifest.encode())
    for key in sorted(streams):
        value = zlib.crc32(streams[key].data, value)
    return f"{value:08x}"
