"""From a file on disk to text: compression, encodings and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

#: The most bytes in a file once it is unpacked, and the most in one line.
MAX_BYTES = 8 << 30
MAX_LINE = 1 << 28
_CHUNK = 1 << 21
#: A file that is read within this many seconds gets no progress bar, unless one is asked for.
_BAR_DELAY = 1.0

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
#: The notes that the present command has printed.
noted: set[str] = set()


def note(message: str) -> None:
    """Tell the user, once, about a choice that was made for them."""
    if is_first_process() and message not in noted:
        noted.add(message)
        print(f"note: {printable(message)}", file=sys.stderr)


def is_first_process() -> bool:
    """False in the further processes that a launcher starts for a distributed run."""
    ranks = (os.environ.get(name) for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))
    return all(rank in (None, "0") for rank in ranks)


def printable(text: str) -> str:
    """The text as typed, except for characters that would steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def key(name: str) -> str:
    """A key that is equal for names that differ only in letter case and spacing."""
    name = name.encode(errors="surrogateescape").decode(errors="replace")  # From a C locale.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listing(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name}'" for name in names[:most]) + rest


def find_file(folder: Path, name: str) -> Path:
    """A data set by its name, anywhere below the folder, compressed or not."""
    for suffix in ("", ".gz", ".bz2", ".xz"):
        for path in sorted(folder.rglob(name + suffix)):
            if path.is_file():
                return path
    raise FileNotFoundError(
        f"{name} is not in {folder}; pass --data with the file or a folder that holds it"
    )


def count_lines(path: Path) -> int:
    """The number of line ends in a file, compressed or not."""
    return sum(chunk.count(b"\n") for chunk in _chunks(path))


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with "\\n" at each line's end."""
    text = _with_newlines(_decode(b"".join(_chunks(path)), path, encoding))
    if "\0" in text:
        raise _nul_error(path, text.count("\n", 0, text.index("\0")) + 1)
    if not text or text.isspace():
        raise ValueError(f"{path} is empty")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _nul_error(path: Path, row: int) -> ValueError:
    return ValueError(f"{path}, row {row}: there is a NUL byte, so this is not a text file")


@dataclass
class TextFile:
    """A text that a parser can stream as UTF-8. Only other encodings are held in memory."""

    path: Path
    open: Callable[[], Any]
    #: The first whole lines, and whether they are the whole file.
    head: str
    complete: bool
    lines: int
    quotes: int

    @classmethod
    def scan(
        cls, path: Path, encoding: str | None, enough: Callable[[str], bool] | None = None
    ) -> TextFile:
        """Count the lines and quotes, and check the encoding.

        Args:
            enough: given the head, returns whether the scan may stop there. That saves a pass over
                a file that is then read by `pieces`.
        """
        if encoding is None and (file := cls._of(path, _chunks(path), lambda: _open(path), enough)):
            return file
        raw = read_text(path, encoding).encode(errors="replace")
        pieces = (raw[start : start + _CHUNK] for start in range(0, len(raw), _CHUNK))
        if file := cls._of(path, pieces, lambda: io.BytesIO(raw), checked=True):
            return file
        raise ValueError(f"{path} is empty")

    @classmethod
    def _of(
        cls,
        path: Path,
        chunks: Iterator[bytes],
        opener: Callable[[], Any],
        enough: Callable[[str], bool] | None = None,
        checked: bool = False,
    ) -> TextFile | None:
        decoder = codecs.getincrementaldecoder("utf-8-sig")()
        head, complete, lines, quotes = "", True, 0, 0
        try:
            for chunk in chunks:
                if not checked and (b"\0" in chunk or chunk.endswith(b"\x1a")):
                    return None
                text = decoder.decode(chunk)
                if complete and lines >= 50:
                    complete = False
                    if enough and enough(_whole_lines(head)):
                        return cls(path, opener, _whole_lines(head), complete, lines, quotes)
                head += text * complete
                lines += chunk.count(b"\n") or chunk.count(b"\r")
                quotes += chunk.count(b'"') if b'"' in chunk else 0
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
        head = _with_newlines(head) if complete else _whole_lines(head)
        return cls(path, opener, head, complete, lines, quotes) if head.strip() else None

    def read(self) -> str:
        if self.complete:
            return self.head
        with self.open() as stream:
            return _with_newlines(stream.read().decode("utf-8-sig"))

    def pieces(self, progress: bool | None = None) -> Generator[tuple[int, bytes], None, None]:
        """A few megabytes of whole lines at a time, each with the number of its first row.

        Args:
            progress: whether to show a progress bar; by default on a terminal, if this takes long.
        """
        row = 1
        with self.open() as stream, _reading_bar(stream, self.path, progress) as advance:
            for piece in _cut_at_line_ends(_limited(stream, self.path)):
                if row == 1:
                    piece = piece.removeprefix(codecs.BOM_UTF8)
                if b"\r" in piece:
                    piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                if b"\0" in piece:
                    raise _nul_error(self.path, row + piece.count(b"\n", 0, piece.index(b"\0")))
                yield row, piece
                row += piece.count(b"\n")
                advance()


def _cut_at_line_ends(chunks: Iterator[bytes]) -> Iterator[bytes]:
    waiting: list[bytes] = []
    for chunk in chunks:
        # A carriage return at the very end may be the first half of a line end.
        if end := max(chunk.rfind(b"\n"), chunk.rfind(b"\r", 0, -1)) + 1:
            yield b"".join([*waiting, chunk[:end]])
            waiting = []
        waiting.append(chunk[end:])
    if last := b"".join(waiting).rstrip(b"\x1a"):
        yield last


@contextmanager
def _reading_bar(stream: Any, path: Path, progress: bool | None) -> Iterator[Callable[[], Any]]:
    """Yield a function that updates a progress bar for reading this stream.

    It counts the bytes on disk, so that a compressed file has a total too.
    """
    in_memory = isinstance(stream, io.BytesIO)

    def position() -> int:
        return stream.tell() if in_memory else os.lseek(stream.fileno(), 0, os.SEEK_CUR)

    with tqdm(
        desc=f"reading {printable(path.name)}",
        total=len(stream.getvalue()) if in_memory else path.stat().st_size,
        unit="B",
        unit_scale=True,
        leave=False,
        delay=0 if progress else _BAR_DELAY,
        disable=None if progress is None else not progress,
    ) as bar:
        yield lambda: bar.update(position() - bar.n)


def first_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is not a file")
    with path.open("rb") as file:
        return file.read(8)


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _whole_lines(text: str) -> str:
    text = _with_newlines(text)
    return text[: text.rindex("\n") + 1]


def _open(path: Path) -> Any:
    start = first_bytes(path)
    return next((o for magic, o in _OPENERS.items() if start.startswith(magic)), open)(path, "rb")


def _chunks(path: Path) -> Iterator[bytes]:
    with _open(path) as file:
        yield from _limited(file, path)


def _limited(file: Any, path: Path) -> Iterator[bytes]:
    """The chunks of an open file, which must be whole and within the limits."""
    size, unbroken = 0, 0
    try:
        while max(size, path.stat().st_size) <= MAX_BYTES and unbroken <= MAX_LINE:
            if not (chunk := file.read(_CHUNK)):
                return
            yield chunk
            size += len(chunk)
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
    if encoding is None and re.search(rb"[\0-\x08]", raw):
        raise ValueError(f"{path} is a binary file, not a text file; save it as CSV")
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
