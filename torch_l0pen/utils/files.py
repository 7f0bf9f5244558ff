"""Writing files so that a crash never leaves half of one."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Collection, Iterator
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


@contextmanager
def atomic_folder(folder: Path, replaced: Collection[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder, whose files go to `folder` on success.

    A new folder appears in one step. In one that exists, the files named in `replaced` go, and all
    others stay. None of those is written over, unless `overwrite` allows it.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot save in {folder}: it is a file")
    parent = folder if folder.is_dir() else folder.parent
    (temporary := parent / f".{uuid.uuid4().hex}").mkdir(parents=True)
    try:
        yield temporary
        if not folder.exists():
            temporary.rename(folder)
            return
        new, present = _files_in(temporary), _files_in(folder)
        if not overwrite and (foreign := sorted((new & present) - set(replaced))):
            raise FileExistsError(
                f"{folder} has a {foreign[0]} of its own; choose another folder, or pass "
                "overwrite=True"
            )
        for name in sorted(new):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (temporary / name).replace(folder / name)
        for name in (present & set(replaced)) - new:
            (folder / name).unlink()
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _files_in(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
