"""What sparse and shrunk files share: safetensors, with a format, a version and a checksum."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_l0pen.utils.checks import check_version
from torch_l0pen.utils.extras import needs_extra
from torch_l0pen.utils.files import atomic_path
from torch_l0pen.utils.shards import is_distributed
from torch_l0pen.utils.tensors import is_quantised, tensor_identity

PathLike = str | os.PathLike[str]


class Format(NamedTuple):
    name: str
    version: int
    #: The function that writes it, for messages.
    writer: str

    def write(self, path: PathLike, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
        with needs_extra("export"):
            from safetensors.torch import save_file
        with atomic_path(path) as temporary:
            marks = {"format": self.name, "version": str(self.version)}
            save_file(tensors, temporary, marks | metadata)

    def read(self, path: PathLike) -> tuple[dict[str, Tensor], dict[str, str]]:
        """The tensors, on the CPU, and the metadata, of any version up to this one."""
        with torch.device("cpu"), opened(path, "pt", self.name, self.writer) as (file, metadata):
            with intact(path):
                version = int(metadata["version"])
            check_version(path, version, self.version)
            return {name: file.get_tensor(name) for name in file.keys()}, metadata  # noqa: SIM118


@contextmanager
def opened(
    path: PathLike, framework: str, format: str, writer: str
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


@contextmanager
def intact(path: PathLike) -> Iterator[None]:
    """A context that reports errors from malformed content as a damaged file, by ValueError."""
    try:
        yield
    except (LookupError, AttributeError, TypeError, ValueError, RuntimeError, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None


def checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    """CRC-32 of the text, and then of the contiguous tensors in order of their names."""
    value = zlib.crc32(text.encode())
    for name in sorted(name for name in tensors if tensors[name].numel()):
        flat = tensors[name].as_strided((tensors[name].numel(),), (1,))
        value = zlib.crc32(flat.view(torch.uint8).numpy().data, value)
    return f"{value:08x}"


def ties(state_dict: Mapping[str, Any]) -> dict[str, str]:
    """For each tensor that is tied to an earlier one, the name of that one.

    It raises TypeError for an entry that cannot be stored.
    """
    first_use: dict[object, str] = {}
    tied = {}
    for name, value in state_dict.items():
        check_storable(name, value)
        if isinstance(value, Tensor):
            tied[name] = first_use.setdefault(tensor_identity(value), name)
    return {name: first for name, first in tied.items() if first != name}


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
