"""The two steps of `step.py` for single weights in float32, each as one compiled pass,
and the pass that counts scores for an exact threshold.

Matrices are contiguous, and d is rows[i] × columns[j]. Every comparison is written so that a NaN
stays one, and adding zero turns −0 into 0. Import this module only if Numba is available.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from torch_l0pen.training.step import FAR
from torch_l0pen.utils.compiled import kernel

#: Python's own numbers would make the arithmetic float64.
_ZERO, _ONE, _NEAR, _FAR = map(np.float32, (0, 1, 1 / FAR, FAR))
#: No operation is reordered or contracted, so ranks on different processors get the same bits.
_exact_kernel = partial(kernel, fastmath=frozenset())


@_exact_kernel
def _allowed(z: np.float32, side: np.float32) -> np.float32:
    return _ZERO if z * side < _ZERO else z


@_exact_kernel
def _relu(x: np.float32) -> np.float32:
    return _ZERO if x < _ZERO else x


@_exact_kernel
def step_(
    w: np.ndarray,
    r: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    side: np.float32,
    threshold: np.float32,
    recall: np.float32,
) -> int:
    """The step with memory. Returns how many weights it has kept."""
    kept = 0
    for i in range(len(rows)):
        weights, memory, row = w[i], r[i], rows[i]
        in_row = np.int32(0)  # A count of 64 bits would halve the width of the vector instructions.
        for j in range(len(columns)):
            z = weights[j] + recall * memory[j]
            allowed = _allowed(z, side)
            ratio = threshold / (allowed * row * columns[j])
            square = ratio * ratio
            rest = _relu(_ONE - square * square)
            shrunk = allowed * np.sqrt(np.sqrt(rest)) + _ZERO
            weights[j], memory[j] = shrunk, z - shrunk
            in_row = np.int32(in_row + (rest > _ZERO))
        kept += int(in_row)
    return kept


@_exact_kernel
def plain_step_(
    w: np.ndarray,
    lead: np.ndarray,
    squares: np.ndarray | None,
    rows: np.ndarray,
    columns: np.ndarray,
    side: np.float32,
    knee: np.float32,
    fall: np.float32,
    rate: np.float32,
    eps: np.float32,
    unseen: np.float32,
) -> None:
    """The paper's step with `y_step=1`, for the profile that is 1 − fall·u below the knee.

    κ is the rate, over √squares + eps if there are squares. `unseen` stands for a root of zero.
    """
    for i in range(len(rows)):
        weights, leads, row = w[i], lead[i], rows[i] / knee
        for j in range(len(columns)):
            z = _allowed(weights[j], side)
            u = abs(z * row * columns[j])
            u = _NEAR if u < _NEAR else _FAR if u > _FAR else u
            sign = _ONE if z > _ZERO else -_ONE if z < _ZERO else _ZERO
            y = _ONE - _relu(leads[j] * sign)
            if squares is not None:
                root = np.sqrt(squares[i, j])
                y /= (unseen if root <= _ZERO else root) + eps
            pulled = _relu(u - rate * y)
            weights[j] = z * (pulled / u) + _ZERO
            y = _ZERO if pulled >= _ONE else _ONE - fall * pulled
            leads[j] = sign - y * sign


@_exact_kernel
def tally_(bins: np.ndarray, bits: np.ndarray, shift: int, lowest: int) -> None:
    """Count each score whose leading bits, less `lowest`, are the number of a bin."""
    for i in range(len(bits)):
        digit = np.uint64((bits[i] >> shift) - lowest)  # A negative one becomes too large.
        if digit < np.uint64(len(bins)):
            bins[digit] += 1
