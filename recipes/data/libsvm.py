"""LIBSVM text, read in pieces, with messages that name the place of a fault.

Arrow parses the pieces that have only plain rows. scikit-learn, which takes three times as long,
parses the others.
"""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from torch_l0pen.recipes.data.text import TextFile

#: The largest feature index. Only the features that occur take up memory.
MAX_INDEX = 2**31 - 2
_ROW = re.compile(rb"^[^\S\n]*(?=[^#\s])", re.MULTILINE)
#: Indices are renumbered this many at a time, since NumPy makes 64-bit copies of them.
_BLOCK = 1 << 20
#: Indices below this are renumbered through a table. Larger ones take a binary search.
_LARGEST_TABLE = 1 << 26

#: The matrix, its columns' names and the labels, if the file has any.
Parsed = tuple[Any, list[str], np.ndarray | None]


def is_libsvm(text: str) -> bool:
    """Whether nearly all that follows each line's first word is index:value."""
    lines = [line.partition("#")[0].split()[:50] for line in text[: 1 << 20].split("\n", 200)[:200]]
    lines = [words for words in lines if words][:20]
    pairs = [[bool(re.fullmatch(r"(?:qid|-?\d+):[^,;:]*", w)) for w in words] for words in lines]
    later = [is_pair for line_pairs in pairs for is_pair in line_pairs[1:]]
    if not any(map(any, pairs)) or not (any(pairs[0]) or _is_finite(lines[0][0])):
        return False
    # In a table with times of day, every line has its other cells.
    return sum(later) > 0.6 * len(later) or not later


def read_libsvm(file: TextFile, progress: bool | None = None) -> Parsed:
    """Read a file of any size into a CSR matrix with 32-bit indices: 12 bytes for each entry.

    A feature's name is its index as written, so zero- and one-based files need no guess, and a
    test file may have other features than the training file.
    """
    with closing(file.pieces(progress)) as pieces:  # The bar goes before an error is printed.
        return _joined(pieces, file.head, file.path)


def parse_libsvm(text: str, path: Path) -> Parsed:
    """Parse LIBSVM text that is in memory, with the same result as `read_libsvm`."""
    return _joined([(1, text.encode())], text, path)


def _joined(pieces: Iterable[tuple[int, bytes]], head: str, path: Path) -> Parsed:
    labelled = not re.match(r"(?:\s*#.*\n)*\s*(?:qid|\d+):", head)
    # A bytearray grows in place, where joining arrays at the end would hold everything twice.
    stores = [bytearray() for _ in range(4)]
    dtypes = np.float64, np.int32, np.int32, np.float64
    for row, piece in pieces:
        X, labels = _parsed(piece if labelled else _ROW.sub(b"0 ", piece), row, path)
        parts = X.data, X.indices, np.diff(X.indptr), labels
        for store, part, dtype in zip(stores, parts, dtypes, strict=True):
            store.extend(np.ascontiguousarray(part, dtype).data)
    values, indices, lengths, labels = map(np.frombuffer, stores, dtypes)
    starts = np.zeros(len(lengths) + 1, np.int32 if len(values) <= MAX_INDEX else np.int64)
    np.cumsum(lengths, dtype=starts.dtype, out=starts[1:])
    used = _renumber_(indices)
    X = csr_array((values, indices, starts), shape=(len(lengths), len(used)))
    return X, list(map(str, used.tolist())), labels if labelled else None


def _renumber_(indices: np.ndarray) -> np.ndarray:
    """Overwrite each index with its rank among those that occur, and return those in order."""
    blocks = np.split(indices, range(_BLOCK, len(indices), _BLOCK))
    if (largest := int(indices.max(initial=0))) >= _LARGEST_TABLE:
        used = np.unique(indices)
        for block in blocks:
            block[:] = np.searchsorted(used, block)
        return used
    occurs = np.zeros(largest + 1, bool)
    for block in blocks:
        occurs[block] = True
    used, ranks = np.flatnonzero(occurs), np.empty(largest + 1, np.int32)
    ranks[used] = np.arange(len(used))
    for block in blocks:
        block[:] = ranks[block]
    return used


def _parsed(piece: bytes, first_row: int, path: Path) -> tuple[Any, np.ndarray]:
    """The rows and the labels of whole lines. Raises on the first fault in them."""
    for parser in (_by_arrow, _by_scikit_learn):
        try:
            X, labels = parser(piece)
        except (ValueError, OverflowError):
            continue
        if np.isfinite(X.data).all() and np.isfinite(labels).all() and X.shape[1] <= MAX_INDEX + 1:
            return X, labels
    lines = enumerate(piece.decode(errors="replace").split("\n"), first_row)
    return _by_scikit_learn("\n".join(_checked(line, n, path) for n, line in lines).encode())


def _by_arrow(piece: bytes) -> tuple[Any, np.ndarray]:
    """Raises a ValueError unless each line is blank, or a label and distinct index:value pairs."""
    if not piece.isascii() or b"#" in piece or b"q" in piece:
        raise ValueError("there are comments, query ids or other text")
    text = pa.array([piece], pa.large_binary()).view(pa.large_string())
    lines = pc.ascii_trim_whitespace(pc.split_pattern(text, "\n").flatten())
    words = pc.ascii_split_whitespace(lines.filter(pc.not_equal(lines, "")))
    entries = pc.list_slice(words, 1)
    pairs = pc.split_pattern(entries.flatten(), ":", max_splits=1)
    indices, values = pc.list_element(pairs, 0), pc.list_element(pairs, 1)
    if not pc.all(pc.ascii_is_decimal(indices), min_count=0).as_py():
        raise ValueError("an index is not a decimal number")
    indices = indices.cast(pa.int32()).to_numpy()
    parts = values.cast(pa.float64()).to_numpy(), indices, entries.offsets.to_numpy()
    X = csr_array(parts, shape=(len(words), int(indices.max(initial=0)) + 1), copy=True)
    X.sum_duplicates()  # This also sorts each row.
    if X.nnz < len(indices):
        raise ValueError("an index appears twice")
    return X, pc.list_element(words, 0).cast(pa.float64()).to_numpy()


def _by_scikit_learn(piece: bytes) -> tuple[Any, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(io.BytesIO(piece), zero_based=True)


def _checked(line: str, number: int, path: Path) -> str:
    """The line with its entries in order. Raises on whatever is wrong with it."""
    label, *items = line.partition("#")[0].split() or [""]
    if label and not _is_finite(label):
        raise ValueError(
            f"{path}, row {number}, column 1: the label '{label[:50]}' is not a number"
        )
    entries: dict[int, str] = {}
    for column, item in enumerate(items, 2):
        index, _, value = item.partition(":")
        place = f"{path}, row {number}, column {column}"
        if index == "qid":
            continue
        if not (index.isascii() and index.isdigit() and _is_finite(value)):
            raise ValueError(f"{place}: '{item[:50]}' is not index:number")
        if len(index) > 18 or int(index) > MAX_INDEX:
            raise ValueError(f"{place}: the index {index[:50]} is past the limit of {MAX_INDEX}")
        if entries.setdefault(int(index), item) is not item:
            raise ValueError(f"{place}: the index {index} appears twice")
    return " ".join([label, *(entries[index] for index in sorted(entries))])


def _is_finite(text: str) -> bool:
    try:
        return text.isascii() and math.isfinite(float(text))
    except ValueError:
        return False
