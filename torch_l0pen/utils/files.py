"""Writing files so that a crash never leaves half of one."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_l0pen.utils.signals import tidy_on_termination


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix. It takes the place of `path` on success.

    As with writing in place, a file that is there keeps its permissions, and a link stays a link.
    """
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    final = path.resolve() if path.is_symlink() else path
    temporary = final.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    with tidy_on_termination(), naming_disk_errors(path):
        try:
            replaces = final.is_file()
            temporary.touch(0o600 if replaces else 0o666)
            mode = (final if replaces else temporary).stat().st_mode
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.chmod(mode)  # Only now: some writers replace the file with a private one.
            temporary.replace(final)
        finally:
            temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, "utf-8", newline="")


@contextmanager
def naming_disk_errors(place: Path) -> Iterator[None]:
    """Turn an error of the file system, such as a full disk, into an OSError that names `place`.

    Some writers raise their own error types, and all know only the temporary file's name.
    """
    try:
        yield
    except Exception as error:
        if (number := disk_error(error)) is None:
            raise
        reason = getattr(error, "strerror", None) or os.strerror(number)
        raise OSError(number, reason, str(place)) from error


def disk_error(error: BaseException) -> int | None:
    """The error's `errno` if the file system caused it, and otherwise None."""
    if isinstance(error, OSError):
        return error.errno
    found = re.search(r"\(os error (\d+)\)", str(error))  # safetensors and tokenizers say so.
    return int(found[1]) if found else None
