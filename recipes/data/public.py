"""The paper's public data sets: found below a folder, or else fetched once into a cache."""

from __future__ import annotations

import logging
import os
import re
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

import numpy as np

from torch_l0pen.recipes.data.images import find_mnist, mnist
from torch_l0pen.recipes.data.text import count_lines, find_file, note
from torch_l0pen.utils.files import atomic_path
from torch_l0pen.utils.staging import publish, staging
from torch_l0pen.utils.text import first_line

LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases/arcene/"
PORTFOLIOS = "https://commalab.di.unipi.it/datasets/MV/"
MNIST = "https://yann.lecun.com/exdb/mnist/"
#: The files at `LIBSVM`, with their rows. No checksums are published, so a download must have this
#: many lines.
LIBSVM_FILES = {
    "a9a": 32561,
    "a9a.t": 16281,
    "colon-cancer.bz2": 62,
    "gisette_scale.bz2": 6000,
    "gisette_scale.t.bz2": 1000,
    "ijcnn1.bz2": 49990,
    "ijcnn1.t.bz2": 91701,
    "kddb-raw-libsvm.bz2": 19264097,
    "kddb-raw-libsvm.t.bz2": 748401,
    "rcv1_train.binary.bz2": 20242,
    "rcv1_test.binary.bz2": 677399,
}
#: The features and the labels of each part of arcene, at `UCI`.
ARCENE_FILES = {
    "arcene": ("ARCENE/arcene_train.data", "ARCENE/arcene_train.labels"),
    "arcene.t": ("ARCENE/arcene_valid.data", "arcene_valid.labels"),
}
_ARCENE_ROWS = 100
#: The seconds after which a silent server is given up.
_TIMEOUT = 20


class MissingData(FileNotFoundError):
    """A public data set that is not at hand. The message has its address."""


def cache() -> Path:
    import pooch

    return Path(os.environ.get("L0PEN_CACHE") or pooch.os_cache("torch_l0pen"))


def data_set(name: str, folder: Path, *, download: bool) -> Path:
    """The file of a data set in LIBSVM's format. Only the paper's can be fetched."""
    files = {file.removesuffix(".bz2"): file for file in LIBSVM_FILES}
    fetch: Callable[[], object]
    if name in files:
        address = LIBSVM + files[name]
        fetch = partial(_fetch, address, cache(), partial(_check_rows, LIBSVM_FILES[files[name]]))
    elif name in ARCENE_FILES:
        address, fetch = UCI, partial(_fetch_arcene, name)
    else:
        return find_file(folder, name)
    return _located(name, partial(_file, name), folder, address, fetch if download else None)


def tell_if_incomplete(path: Path, rows: int) -> None:
    """Print a note if a file named after one of the paper's data sets has the wrong row count."""
    known = {file.removesuffix(".bz2"): count for file, count in LIBSVM_FILES.items()}
    known |= dict.fromkeys(ARCENE_FILES, _ARCENE_ROWS)
    name = re.sub(r"\.(bz2|gz|xz|txt)$", "", path.name)
    if known.get(name, rows) != rows:
        note(f"incomplete data: {name} has {rows:,} rows, and the public file has {known[name]:,}")


def portfolios(folder: Path, *, download: bool) -> Path:
    """A folder that has Frangioni and Gentile's instances below it."""

    def find(place: Path) -> Path | None:
        return place if next(place.rglob("*.bds"), None) else None

    fetch = _fetch_portfolios if download else None
    return _located("Frangioni and Gentile's set of portfolios", find, folder, PORTFOLIOS, fetch)


def mnist_root(folder: Path, *, download: bool) -> Path:
    """The folder that holds MNIST/raw. torchvision fetches it, and checks its checksums."""
    fetch = partial(mnist, cache()) if download else None
    return _located("MNIST", mnist_below, folder, MNIST, fetch)


def mnist_below(folder: Path) -> Path | None:
    """The folder that holds MNIST/raw, if that has been unpacked at or below this one."""
    files = (find_mnist(folder) or folder).rglob("MNIST/raw/t10k-labels-idx1-ubyte")
    return next((file.parents[2] for file in sorted(files)), None)


def _file(name: str, folder: Path) -> Path | None:
    try:
        return find_file(folder, name)
    except FileNotFoundError:
        return None


def _located(
    name: str,
    find: Callable[[Path], Path | None],
    folder: Path,
    address: str,
    fetch: Callable[[], object] | None,
) -> Path:
    if found := find(folder) or find(cache()):
        return found
    reason = "downloads are turned off"
    if fetch:
        note(f"fetching {name} from {address} into {cache()}")
        try:
            fetch()
            if found := find(cache()):
                return found
            reason = "the download does not hold it"
        except (OSError, ValueError, EOFError, tarfile.TarError) as error:
            reason = f"it could not be downloaded ({first_line(error)[:200]})"
    raise MissingData(
        f"{name} is not in {folder}, and {reason}. Get it from {address} and pass --data with "
        "a folder that holds it"
    )


def _fetch(address: str, folder: Path, check: Callable[[Path], None] | None = None) -> Path:
    """Download a file. It appears only once it is whole, and has passed the check."""
    import pooch

    def download(url: str, temporary: str, _: Any) -> None:
        pooch.HTTPDownloader(timeout=_TIMEOUT, chunk_size=1 << 20)(url, temporary, None)
        if check:
            check(Path(temporary))

    pooch.get_logger().setLevel(logging.WARNING)
    name = address.rstrip("/").rpartition("/")[2]
    return Path(pooch.retrieve(address, None, name, folder, downloader=download))


def _check_rows(rows: int, path: Path) -> None:
    if (found := count_lines(path)) != rows:
        raise ValueError(f"it has {found} whole rows, and should have {rows}")


def _fetch_arcene(name: str) -> None:
    """Fetch a part of arcene, which comes as a matrix and labels, and store it as LIBSVM text."""
    from sklearn.datasets import dump_svmlight_file

    with tempfile.TemporaryDirectory() as scratch:
        X, labels = (
            np.loadtxt(_fetch(UCI + file, Path(scratch), partial(_check_rows, _ARCENE_ROWS)))
            for file in ARCENE_FILES[name]
        )
    cache().mkdir(parents=True, exist_ok=True)
    with atomic_path(cache() / name) as temporary:
        dump_svmlight_file(X, labels, str(temporary), zero_based=False)


def _fetch_portfolios() -> None:
    """Fetch the portfolio instances from the first archive that their web page links to."""
    with tempfile.TemporaryDirectory() as scratch:
        page = _fetch(PORTFOLIOS, Path(scratch)).read_text("utf-8", "replace")
        if not (link := re.search(r"""href=["']([^"']+\.(?:tgz|tar\.gz))["']""", page)):
            raise ValueError("its page links to no archive")
        with (
            tarfile.open(_fetch(urljoin(PORTFOLIOS, link[1]), Path(scratch))) as archive,
            staging(cache() / "portfolios") as folder,
        ):
            for member in (member for member in archive if member.isfile()):
                content = archive.extractfile(member)
                assert content is not None
                (folder / Path(member.name).name).write_bytes(content.read())
            publish(folder, cache() / "portfolios")
