"""Where a run's files go. Each is written atomically, and no earlier run is replaced unasked."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from torch_l0pen.recipes.data.numbers import is_number
from torch_l0pen.utils.files import atomic_path, write_text
from torch_l0pen.utils.staging import HIDDEN, check_room
from torch_l0pen.utils.text import to_json

#: The result files that only some runs write, and that `Output.replacing` therefore clears away. A
#: model folder lists its own files.
_RESULTS = re.compile(
    r"(cv|frontier|layers|objectives|portfolio|predictions|reconstructions|recovery|roc|solution"
    r"|training|subproblems|weights)\.png|(frontier|instances|solution|subproblems|weights)\.csv"
    r"|(classifier|model)\.json|(dictionary|shrunk)\.safetensors"
)


@dataclass
class Output:
    """A folder, which is made when the first file is written."""

    folder: Path

    @classmethod
    def claim(cls, folder: Path | None, command: str, *, overwrite: bool) -> Output:
        if folder is None:
            numbered = (Path("runs", f"{command}-{number}") for number in itertools.count(1))
            folder = next(path for path in numbered if not path.exists())
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"--out names a folder, but {folder} is a file")
        if not overwrite and any(not path.name.startswith(HIDDEN) for path in folder.glob("*")):
            raise FileExistsError(
                f"{folder} is not empty; choose another --out, or pass --overwrite"
            )
        check_room(folder)
        return cls(folder)

    @contextmanager
    def replacing(self, inputs: Iterable[Path]) -> Iterator[None]:
        """Once a run has ended well, remove what is left of the results of an earlier one."""

        def stamps() -> set[tuple[Path, int, int]]:
            files = (path for path in self.folder.glob("*") if _RESULTS.fullmatch(path.name))
            return {(path, path.lstat().st_ino, path.lstat().st_mtime_ns) for path in files}

        earlier = stamps() if (self.folder / "metrics.json").exists() else set()
        yield
        read = {path.resolve() for path in inputs}
        for path, *_ in earlier & stamps():
            if path.resolve() not in read:
                path.unlink(missing_ok=True)

    def path(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def text(self, name: str, text: str) -> None:
        write_text(self.path(name), text)

    def json(self, name: str, value: Any) -> None:
        self.text(name, to_json(value, indent=1) + "\n")

    def csv(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        text = to_csv(header, rows)
        self.text(name, text if text.isascii() else "\ufeff" + text)  # Excel needs the mark.

    @contextmanager
    def figure(self, name: str, width: float, height: float) -> Iterator[Any]:
        import matplotlib
        from matplotlib.figure import Figure

        with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = Figure(figsize=(width, height), layout="constrained")
            yield figure
            with atomic_path(self.path(name)) as temporary:
                figure.savefig(temporary, dpi=110)


def seen_from(start: Path, path: Path) -> str | None:
    """The relative path, unless it would spell out the absolute one or a user's home."""
    start, path, home = start.resolve(), path.resolve(), Path.home()
    shared = next(
        (folder for folder in (path, *path.parents) if start.is_relative_to(folder)), None
    )
    if shared is None or shared == shared.parent or shared in home.parents and home in path.parents:
        return None
    return Path(os.path.relpath(path, start)).as_posix()


def legend(axis: Any, handles: Iterable[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend of the user's own words. Matplotlib would hide one that starts with "_"."""
    drawn = axis.legend(list(handles), ["x"] * len(labels), **options)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(label[:60])


def refuse_to_replace(path: Path, *, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another --out, or pass --overwrite")


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    @lru_cache(maxsize=1024)  # A column of predictions repeats its few classes.
    def inert(cell: str) -> str:
        risky = cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky and not is_number(cell) else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [inert(cell) if isinstance(cell, str) else cell for cell in row]
        for row in itertools.chain([header], rows)
    )
    return text.getvalue()
