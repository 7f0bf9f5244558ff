"""LIBSVM text. scikit-learn parses it; this adds messages that name the place of a fault."""

from __future__ import annotations

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

#: The largest feature index. Only the features that occur take up memory.
MAX_INDEX = 2**31 - 2
_ROW = re.compile(r"^[^\S\n]*(?=[^#\s])", re.MULTILINE)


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


def parse_libsvm(text: str, path: Path) -> tuple[Any, list[str], np.ndarray | None]:
    """The matrix, its columns' names and the labels, if it has any.

    A feature's name is its index as written, so zero- and one-based files need no guess, and a
    test file may have other features than the training file.
    """
    from sklearn.datasets import load_svmlight_file

    labelled = not re.match(r"(?:\s*#.*\n)*\s*(?:qid|\d+):", text)
    text = text if labelled else _ROW.sub("0 ", text)
    try:
        X, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
        valid = np.isfinite(X.data).all() and np.isfinite(labels).all()
    except (ValueError, OverflowError):
        valid = False
    if not valid or X.shape[1] > MAX_INDEX + 1:
        tidy = "\n".join(_checked(line, n, path) for n, line in enumerate(text.split("\n"), 1))
        X, labels = load_svmlight_file(io.BytesIO(tidy.encode()), zero_based=True)
    used, columns = np.unique(X.indices, return_inverse=True)
    X = csr_array((X.data, columns, X.indptr), shape=(X.shape[0], len(used)))
    return X, [str(index) for index in used.tolist()], labels if labelled else None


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
