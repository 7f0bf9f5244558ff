"""From a file on disk to text: compression, encodings and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

#: The most bytes that a file may hold once unpacked, and that one line may.
MAX_BYTES = 8 << 30
MAX_LINE = 1 << 28
_CHUNK = 1 << 24

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def note(message: str) -> None:
    """Tell the user about a choice that was made for them."""
    if is_first_process():
        print(f"note: {printable(message)}", file=sys.stderr)


def is_first_process() -> bool:
    """False in the further processes that a launcher starts for a distributed run."""
    ranks = (os.environ.get(name) for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))
    return all(rank in (None, "0") for rank in ranks)


def printable(text: str) -> str:
    """The text as typed, except for characters that would steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def find_file(folder: Path, name: str) -> Path:
    """A data set by its name, anywhere below the folder, compressed or not."""
    for suffix in ("", ".gz", ".bz2", ".xz"):
        for path in sorted(folder.rglob(name + suffix)):
            return path
    raise FileNotFoundError(
        f"{name} is not in {folder}; pass --data with the file or a folder that holds it. "
        "docs/recipes.md says where each data set comes from"
    )


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with "\\n" at each line's end."""
    text = _decode(_read_bytes(path), path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, row {line}: there is a NUL byte, so this is not a text file")
    if not text or text.isspace():
        raise ValueError(f"{path} is empty")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is not a file")
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or a zip archive; save it as CSV")
    opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), open)
    chunks: list[bytes] = []
    size, unbroken = path.stat().st_size if opener is open else 0, 0
    try:
        with opener(path, "rb") as file:
            while size <= MAX_BYTES and unbroken <= MAX_LINE:
                if not (chunk := file.read(_CHUNK)):
                    return b"".join(chunks)
                chunks.append(chunk)
                size += 0 if opener is open else len(chunk)
                unbroken = 0 if b"\n" in chunk or b"\r" in chunk else unbroken + len(chunk)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None
    raise ValueError(
        f"{path} is past the limit of {MAX_BYTES >> 30} GiB, or {MAX_LINE >> 20} MiB a line"
    )


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    if encoding is None and 8 * raw[:200].count(0) > len(raw[:200]):
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    # Western text has an accent here and there. Whole words of such bytes are another script.
    if encoding is None and not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        note(
            f"{path} is not UTF-8 (row {line}); read as Windows-1252. Use --encoding to change that"
        )
        return raw.decode("cp1252")
    raise ValueError(
        f"{path}, row {line}: this is not {encoding or 'UTF-8'} text; name its encoding, as in "
        "--encoding cp1251"
    )
