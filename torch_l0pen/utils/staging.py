"""Writing a folder's files in a hidden staging folder, and then moving them all into place."""

from __future__ import annotations

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from torch_l0pen.utils.files import naming_disk_errors
from torch_l0pen.utils.signals import tidy_on_termination, uninterrupted

#: A staging folder's name has this prefix. A lock file lies beside it while its process lives.
HIDDEN = ".l0pen-saving-"


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield an empty staging folder on the same disk as `folder`, to fill and then `publish`.

    What is left in it is removed at the end, or by the next save there if this process is killed.
    """
    home = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not home.is_dir():
        what = "it" if home == folder else home
        raise NotADirectoryError(f"cannot save in {folder}: {what} is a file")
    for place in {home, home.absolute().parent}:
        _clear_abandoned(place)
    hidden = home / f"{HIDDEN}{uuid.uuid4().hex}"
    with tidy_on_termination(), naming_disk_errors(folder):
        try:
            with FileLock(f"{hidden}.lock"):
                (new := hidden / "saved").mkdir(parents=True)
                yield new
        finally:
            with uninterrupted():
                _remove(hidden)


def _clear_abandoned(place: Path) -> None:
    for hidden in place.glob(f"{HIDDEN}*"):
        with suppress(OSError):  # A lock that is held raises one.
            with FileLock(hidden.with_suffix(".lock"), timeout=0):
                pass
            _remove(hidden.with_suffix(""))


def _remove(hidden: Path) -> None:
    shutil.rmtree(hidden, ignore_errors=True)
    with suppress(OSError):
        Path(f"{hidden}.lock").unlink()


def check_room(folder: Path, size: int = 0) -> None:
    """Refuse a folder that cannot be written, or whose disk has less than so many bytes free."""
    with staging(folder) as new:
        if (free := shutil.disk_usage(new).free) < size:
            reason = f"up to {size / 1e6:,.0f} MB are needed, and {free / 1e6:,.0f} MB are free"
            raise OSError(errno.ENOSPC, reason)


def files_in(folder: Path) -> list[str]:
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [path.relative_to(folder).as_posix() for path in paths]


def publish(
    new: Path,
    folder: Path,
    *,
    index: str = "",
    removed: Sequence[str] = (),
    renamed: Mapping[str, str] | None = None,
) -> None:
    """Move all files of the staging folder `new` into `folder`, or after an error none.

    Files of `folder` are deleted if a new file has their name or `removed` lists them, and are
    renamed as `renamed` says.

    All old files leave before a new one comes, so even a crash leaves no mixture. `index` names a
    file that lists the others. It leaves last and comes first.
    """
    names = sorted(files_in(new), key=lambda name: name != index)
    for name in names:
        with (new / name).open("rb+") as file:
            os.fsync(file.fileno())
    if not folder.exists():
        return _move([(new, folder)])
    leaving = sorted({*names, *removed}, key=lambda name: name == index)
    old = [name for name in leaving if (folder / name).is_file() or (folder / name).is_symlink()]
    _move(
        [
            *((folder / name, folder / other) for name, other in (renamed or {}).items()),
            *((folder / name, new.with_name("old") / name) for name in old),
            *((new / name, folder / name) for name in names),
        ]
    )
    for emptied in sorted({p for name in old for p in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / emptied).rmdir()


def _move(pairs: Sequence[tuple[Path, Path]]) -> None:
    with uninterrupted():
        try:
            for source, target in pairs:
                target.parent.mkdir(parents=True, exist_ok=True)
                os.replace(source, target)
        except BaseException:
            for source, target in reversed(pairs):
                if os.path.lexists(target) and not os.path.lexists(source):
                    os.replace(target, source)
            raise
