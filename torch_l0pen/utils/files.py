"""Writing files so that a crash never leaves half of one."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
    try:
        replaces = final.is_file()
        temporary.touch(0o600 if replaces else 0o666)
        mode = (final if replaces else temporary).stat().st_mode
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.chmod(mode)  # Only now, since some writers replace the file with a private one.
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)
