"""Labelled pictures for `l0pen train`: in memory, or in a folder for each class."""

from __future__ import annotations

import math
import os
import statistics
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torch_l0pen.recipes.data.text import note

#: Larger pictures are scaled down to this side, unless a size is asked for.
LARGEST_SIDE = 224
#: The share of each class that is held out for testing, if the folder has no test part.
HELD_OUT = 0.2
#: At most this many files are opened before training, to find their size and any damage.
_INSPECTED = 100_000
_TEST_NAMES = ("test", "val", "valid", "validation")


@dataclass
class Pictures:
    """Pictures in memory, as (count, channels, height, width). Bytes run from 0 to 255."""

    items: Any
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def part(self, chosen: slice) -> Self:
        return replace(self, items=self.items[chosen], labels=self.labels[chosen])

    def load(self, index: Tensor, crops: Tensor | None = None) -> Tensor:
        return self.items.index_select(0, index)

    def prefetch(self, index: Tensor, crops: Tensor | None = None) -> None:
        """Say what the next `load` will ask for."""


@dataclass
class PictureFiles(Pictures):
    """Files, which are read a batch at a time, and scaled and cropped to one `shape`."""

    shape: tuple[int, int, int]
    _pending: dict[Any, Iterator[np.ndarray]] = field(default_factory=dict, init=False)

    def _start(self, index: Tensor, crops: Tensor | None) -> Iterator[np.ndarray]:
        paths = [self.items[i] for i in index.tolist()]
        return _readers().map(
            self._read, paths, [None] * len(paths) if crops is None else crops.tolist()
        )

    def prefetch(self, index: Tensor, crops: Tensor | None = None) -> None:
        self._pending = {tuple(index.tolist()): self._start(index, crops)}

    def load(self, index: Tensor, crops: Tensor | None = None) -> Tensor:
        """Read a batch.

        `crops` has four numbers in [0, 1) a picture: area, aspect, left and top.
        """
        arrays = self._pending.pop(tuple(index.tolist()), None) or self._start(index, crops)
        return torch.from_numpy(np.stack(list(arrays))).permute(0, 3, 1, 2)

    def _read(self, path: str, crop: Sequence[float] | None) -> np.ndarray:
        channels, height, width = self.shape
        with opened(path) as file:
            file.draft(None, (2 * width, 2 * height))  # A large JPEG decodes at a smaller scale.
            image = plain(file, "L" if channels == 1 else "RGB")
            if crop is not None:
                box = _random_box(image.size, *crop)
                image = image.resize((width, height), Image.Resampling.BILINEAR, box)
            elif image.size != (width, height):
                image = ImageOps.fit(image, (width, height), Image.Resampling.BILINEAR)
            return np.asarray(image).reshape(height, width, channels)


@cache
def _readers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(16, os.cpu_count() or 1))


if hasattr(os, "register_at_fork"):  # A forked process has none of the threads.
    os.register_at_fork(after_in_child=_readers.cache_clear)


@contextmanager
def opened(path: str | Path) -> Iterator[Image.Image]:
    """Open a picture. Damage that shows while it is in use raises a ValueError naming the file."""
    try:
        with Image.open(path) as image:
            yield image
    except (OSError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from None


def plain(image: Image.Image, mode: str) -> Image.Image:
    """The image in this mode: upright, with eight bits a channel, and white where transparent."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):
        image = Image.fromarray((np.asarray(image) // 257).clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert(mode)


def _random_box(
    size: tuple[int, int], area: float, aspect: float, left: float, top: float
) -> tuple[float, float, float, float]:
    side, stretch = math.sqrt((0.16 + 0.84 * area) * size[0] * size[1]), (4 / 3) ** (aspect - 0.5)
    width, height = min(size[0], side * stretch), min(size[1], side / stretch)
    x, y = left * (size[0] - width), top * (size[1] - height)
    return x, y, min(x + width, size[0]), min(y + height, size[1])


def picture_files(folder: Path) -> tuple[list[str], int]:
    """The sorted paths of the pictures at any depth, and the number of other files.

    Hidden files are ignored.
    """
    suffixes = {s for s, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    found = []
    for root, folders, names in os.walk(folder, followlinks=True):
        folders[:] = filter(_is_visible, folders)
        found += [os.path.join(root, name) for name in names if _is_visible(name)]
    pictures = sorted(path for path in found if os.path.splitext(path)[1].lower() in suffixes)
    return pictures, len(found) - len(pictures)


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name not in ("__MACOSX", "Thumbs.db", "desktop.ini")


def _subfolders(folder: Path) -> dict[str, Path]:
    return {p.name: p for p in sorted(folder.iterdir()) if p.is_dir() and _is_visible(p.name)}


def _parts(folder: Path) -> tuple[Path, Path | None]:
    """The folders that hold the classes for training, and for testing."""
    inside = {name.lower(): path for name, path in _subfolders(folder).items()}
    if "train" in inside and _subfolders(inside["train"]):
        tests = [inside[name] for name in _TEST_NAMES if name in inside]
        return inside["train"], next((path for path in tests if _subfolders(path)), None)
    return folder, None


def has_class_folders(folder: Path) -> bool:
    classes = _subfolders(_parts(folder)[0]).values() if folder.is_dir() else ()
    filled = (path for path in classes if picture_files(path)[0])
    return next(filled, None) is not None and next(filled, None) is not None


def _by_class(folder: Path) -> dict[str, list[str]]:
    listed = {name: picture_files(path) for name, path in _subfolders(folder).items()}
    loose = sum(path.is_file() and _is_visible(path.name) for path in folder.iterdir())
    if others := loose + sum(count for _, count in listed.values()):
        note(f"left out {others} files in {folder} that are not pictures in a class folder")
    if empty := [name for name, (files, _) in listed.items() if not files]:
        note(f"left out folders without pictures: {', '.join(empty)}")
    return {name: files for name, (files, _) in listed.items() if files}


def read_class_folders(
    folder: Path, seed: int, side: int | None
) -> tuple[PictureFiles, PictureFiles, list[str]]:
    """The pictures for training and for testing, each shuffled, and the names of the classes."""
    train_folder, test_folder = _parts(folder)
    train, random = _by_class(train_folder), np.random.default_rng(seed)
    if len(train) < 2:
        raise ValueError(
            f"{train_folder} needs a folder of pictures for each of two or more classes"
        )
    if test_folder is not None:
        test = _by_class(test_folder)
        if unknown := sorted(test.keys() - train.keys()):
            raise ValueError(
                f"{test_folder} has classes that {train_folder} lacks: {', '.join(unknown)}"
            )
    else:
        test = {}
        for name, files in train.items():
            random.shuffle(files)
            count = min(len(files) - 1, math.ceil(HELD_OUT * len(files)))
            test[name], train[name] = files[:count], files[count:]
        note(f"testing on {HELD_OUT:.0%} of each class, chosen by --seed")
    if not any(test.values()):
        raise ValueError(f"{folder} has no pictures to test on")
    classes = list(train)
    shape = _common_shape(
        [f for part in (train, test) for paths in part.values() for f in paths], side
    )

    def shuffled(part: dict[str, list[str]]) -> PictureFiles:
        pairs = [
            (file, number) for number, name in enumerate(classes) for file in part.get(name, ())
        ]
        random.shuffle(pairs)
        files, labels = zip(*pairs, strict=True)
        return PictureFiles(files, torch.tensor(labels), shape)

    return shuffled(train), shuffled(test), classes


def _common_shape(files: Sequence[str], side: int | None) -> tuple[int, int, int]:
    sizes, grey = [], True
    for path in files[:: math.ceil(len(files) / _INSPECTED)]:
        with opened(path) as image:
            sizes.append(image.size)
            grey = grey and image.mode in ("1", "L", "LA", "I", "I;16", "I;16B")
    width, height = sizes[0]
    if side is None and (len(set(sizes)) > 1 or max(width, height) > LARGEST_SIDE):
        side = min(LARGEST_SIDE, statistics.median_low(map(min, sizes)))
        note(f"scaling and cropping the pictures to {side} × {side}; --image-size changes that")
    return 1 if grey else 3, side or height, side or width
