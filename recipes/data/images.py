"""Images: MNIST, scikit-learn's digits, a folder of pictures, or a .npy file."""

from __future__ import annotations

import contextlib
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import ImageOps
from torch import Tensor

from torch_l0pen.recipes.data.pictures import opened, picture_files, plain
from torch_l0pen.recipes.data.text import note

MNIST_MEAN, MNIST_STD = 0.1307, 0.3081
#: The most pixels that are read, over all images (16 GB in float64).
MAX_PIXELS = 2_000_000_000


def mnist(folder: Path, *, train: bool = True) -> tuple[Tensor, Tensor]:
    """Images in [0, 1], (count, 28, 28), and their labels. Downloads them if they are absent."""
    from torchvision.datasets import MNIST

    folder = find_mnist(folder) or folder
    try:
        with downloading():
            data = MNIST(str(folder), train=train, download=True)
    except (RuntimeError, OSError, AssertionError):
        raise FileNotFoundError(
            f"MNIST is not in {folder / 'MNIST' / 'raw'}, or is damaged, and it could not be "
            "downloaded. If you are offline, pass --data with a folder that holds MNIST/raw"
        ) from None
    return data.data / 255, data.targets


def find_mnist(folder: Path) -> Path | None:
    """The folder that holds MNIST/raw, or None. `folder` may also be MNIST or MNIST/raw itself."""
    depth = {"MNIST": 1, "raw": 2}.get(folder.name, 0)
    roots = (folder, folder.parent, folder.parent.parent)[depth::-1]
    return next((root for root in roots if (root / "MNIST" / "raw").is_dir()), None)


@contextlib.contextmanager
def downloading() -> Iterator[None]:
    """A context for downloads: time out after 20 seconds, and print to standard error only."""
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(20)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        socket.setdefaulttimeout(timeout)


def standardised_mnist(folder: Path, *, train: bool = True) -> tuple[Tensor, Tensor]:
    images, labels = mnist(folder, train=train)
    return images.sub_(MNIST_MEAN).div_(MNIST_STD)[:, None], labels


def digits() -> tuple[Tensor, Tensor]:
    """The 1797 images of 8 × 8 pixels that come with scikit-learn, in [0, 1]."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return torch.from_numpy(data.images / 16).float(), torch.from_numpy(data.target)


def read_images(path: Path, count: int | None) -> Tensor:
    """The first `count` images of a .npy file, of MNIST, or of a folder, in grey."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file():
        return _read_array(path, count)
    if (path / "MNIST").is_dir() or path.name == "MNIST":
        return mnist(path)[0][:count]
    return _read_folder(path, count)


def _read_array(path: Path, count: int | None) -> Tensor:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError):
        array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise ValueError(f"{path} is not a whole .npy file of numbers")
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"{path} has shape {array.shape}; expected (n, m) or (count, n, m)")
    array = array[None] if array.ndim == 2 else array[:count]
    _check_size(path, array.size)
    values = torch.from_numpy(np.array(array, dtype=np.float64))
    if len(bad := (~values.isfinite()).nonzero()):
        raise ValueError(f"{path} has a NaN or infinite value at index {tuple(bad[0].tolist())}")
    return values / 255 if array.dtype == np.uint8 else values


def _read_folder(folder: Path, count: int | None) -> Tensor:
    files, skipped = picture_files(folder)
    if not files:
        raise ValueError(f"{folder} holds no images")
    if skipped:
        note(f"left out {skipped} files in {folder} that are not images")
    images: list[np.ndarray] = []
    for path in files[:count]:
        with opened(path) as image:
            _check_size(folder, image.width * image.height * len(files[:count]))
            if image.mode.startswith("I"):  # Sixteen bits, which are worth keeping here.
                images.append(np.asarray(ImageOps.exif_transpose(image)) / 65535)
            else:
                images.append(np.asarray(plain(image, "L")) / 255)
        if images[-1].shape != images[0].shape:
            raise ValueError(
                f"{path} has size {images[-1].shape}, but {Path(files[0]).name} has "
                f"{images[0].shape}; all images must have one size"
            )
    return torch.from_numpy(np.stack(images))


def _check_size(path: Path, pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise ValueError(f"{path} has {pixels} pixels, past the limit of {MAX_PIXELS}; use --count")
