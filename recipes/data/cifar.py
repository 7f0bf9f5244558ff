"""CIFAR-10 and CIFAR-100, as torchvision stores them."""

from __future__ import annotations

import pickle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_l0pen.recipes.data.images import downloading
from torch_l0pen.recipes.data.pictures import Pictures


class _Files(NamedTuple):
    folder: str
    train: str
    test: str
    meta: str
    #: What the keys of labels start with.
    prefix: str


KINDS = {
    "cifar10": _Files("cifar-10-batches-py", "data_batch_*", "test_batch", "batches.meta", ""),
    "cifar100": _Files("cifar-100-python", "train", "test", "meta", "fine_"),
}


def find_cifar(folder: Path, kind: str) -> Path | None:
    """The folder with the data files, or None. `folder` may be that one or torchvision's root."""
    files = KINDS[kind]
    inside = [folder / files.folder, folder]
    return next((path for path in inside if (path / files.test).is_file()), None)


def read_cifar(root: Path, kind: str) -> tuple[Pictures, Pictures, list[str]]:
    """The pictures for training and for testing, and the classes. Downloads them if absent."""
    files, folder = KINDS[kind], find_cifar(root, kind) or _download(root, kind)

    def read(pattern: str) -> Pictures:
        if not (paths := sorted(folder.glob(pattern))):
            raise FileNotFoundError(f"{folder} has no file {pattern}")
        images, labels = zip(*(_read_batch(path, files.prefix) for path in paths), strict=True)
        return Pictures(torch.cat(images), torch.cat(labels))

    train, test = read(files.train), read(files.test)
    meta = _unpickled(folder / files.meta) if (folder / files.meta).exists() else {}
    count = 1 + int(max(train.labels.max(), test.labels.max()))
    names = [_text(name) for name in meta.get(f"{files.prefix}label_names", ())]
    return train, test, names if len(names) >= count else list(map(str, range(count)))


def _download(root: Path, kind: str) -> Path:
    from torchvision import datasets

    try:
        with downloading():
            getattr(datasets, kind.upper())(str(root), download=True)
    except (RuntimeError, OSError):
        raise FileNotFoundError(
            f"{kind} is not in {root / KINDS[kind].folder}, and it could not be downloaded"
        ) from None
    return root / KINDS[kind].folder


def _read_batch(path: Path, prefix: str) -> tuple[torch.Tensor, torch.Tensor]:
    batch = _unpickled(path)
    try:
        labels = torch.tensor(np.asarray(batch[f"{prefix}labels"], np.int64))
        return torch.tensor(np.asarray(batch["data"], np.uint8)).view(
            len(labels), 3, 32, 32
        ), labels
    except (KeyError, RuntimeError, ValueError, TypeError):
        raise ValueError(f"{path} does not hold CIFAR's pictures and labels") from None


class _ArraysOnly(pickle.Unpickler):
    """Unpickles only NumPy arrays. CIFAR's files are pickles, which could run any function."""

    ALLOWED = {"_reconstruct", "_frombuffer", "scalar", "ndarray", "dtype"}

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in self.ALLOWED:
            return super().find_class(module.replace("numpy.core", "numpy._core"), name)
        if (module, name) == ("_codecs", "encode"):
            return str.encode
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}")


def _unpickled(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            entries = _ArraysOnly(file, encoding="latin1").load()
        return {_text(key): value for key, value in entries.items()}
    except Exception as error:  # A damaged pickle raises many kinds of error.
        raise ValueError(f"{path} is damaged, or is not a CIFAR file: {error}") from None


def _text(value: str | bytes) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else value
