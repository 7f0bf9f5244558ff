"""The compiled loops of `sweeps`. Importing this module needs Numba.

Positions are made unsigned, which spares the test for a negative index.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import uint64

from torch_l0pen.utils import compiled

#: The starts, the columns and the values of compressed rows.
Matrix = tuple[np.ndarray, np.ndarray, np.ndarray]
#: On rows of a few entries, vector instructions take twice as long as plain ones.
_kernel = partial(compiled.kernel, fastmath=frozenset({"contract"}))
#: With more columns than this, their weights (1 MB) outgrow the cache. Fetching each this many
#: entries ahead then scores a million columns three times as fast.
_CACHED, _AHEAD = 1 << 17, 128


def _prefetch_code(context: Any, array: Any, position: Any) -> Any:
    """Ask the processor for an entry of a contiguous array, and do not wait for it."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = target.make_array(array)(target, builder, arguments[0]).data
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # Data, to be read.
        return target.get_dummy_value()

    return types.none(array, position), generate


_prefetch: Any = intrinsic(_prefetch_code)


@_kernel
def _fetching_ends(index: np.ndarray, v: np.ndarray) -> Any:
    """The position of the first entry that does not prefetch; 0 if the weights fit in the cache."""
    return uint64(max(0, len(index) - _AHEAD) if len(v) > _CACHED else 0)


@_kernel
def score(
    matrix: Matrix, v: np.ndarray, labels: np.ndarray, out: np.ndarray, first: int, end: int
) -> None:
    """Write the scores of these rows or, if there are labels, their shortfalls."""
    starts, index, values = matrix
    fetching = _fetching_ends(index, v)
    for row in range(first, end):
        total = v[-1]
        for entry in range(uint64(starts[row]), uint64(starts[row + 1])):
            if entry < fetching:
                _prefetch(v, uint64(index[entry + uint64(_AHEAD)]))
            total += values[entry] * v[uint64(index[entry])]
        out[row] = 1 - labels[row] * total if len(labels) else total


@_kernel
def combine(matrix: Matrix, factors: np.ndarray, out: np.ndarray) -> None:
    """Add Xᵀ·factors to `out`."""
    starts, index, values = matrix
    for row in range(len(factors)):
        for entry in range(uint64(starts[row]), uint64(starts[row + 1])):
            out[uint64(index[entry])] += factors[row] * values[entry]


@compiled.kernel
def sum_of_squares(values: np.ndarray) -> float:
    total = 0.0
    for entry in range(len(values)):
        total += np.float64(values[entry]) ** 2
    return total


@_kernel
def select(
    vectors: Any, shortfall: np.ndarray, softness: float, reach: float, out: np.ndarray
) -> tuple[int, float]:
    """List the rows whose multipliers may move. Return their number, and the steepest slope along
    which one can."""
    _, last, weights, multipliers = vectors
    count, steepest = 0, 0.0
    for row in range(len(shortfall)):
        now, most = multipliers[row], weights[row]
        slope = shortfall[row] - (now - last[row]) * softness
        may_fall, may_rise = now > 0, now < most
        steepest = max(steepest, slope * may_rise, -slope * may_fall, 1.0 * (now > most))
        out[count] = row
        count += (now > most) | (may_fall & (slope < reach)) | (may_rise & (slope > -reach))
    return count, steepest


@_kernel
def gather(matrix: Matrix, rows: np.ndarray) -> Matrix:
    starts, index, values = matrix
    ends = np.zeros(len(rows) + 1, starts.dtype)
    for place, row in enumerate(rows):
        ends[place + 1] = ends[place] + starts[row + 1] - starts[row]
    columns, entries = np.empty(ends[-1], index.dtype), np.empty(ends[-1], values.dtype)
    written = uint64(0)
    for row in rows:
        for entry in range(uint64(starts[row]), uint64(starts[row + 1])):
            columns[written], entries[written] = index[entry], values[entry]
            written += uint64(1)
    return ends, columns, entries


@_kernel
def sweep(
    matrix: Matrix,
    vectors: Any,
    v: np.ndarray,
    rows: np.ndarray,
    runs: np.ndarray,
    constants: tuple[float, float, float],
    kept: np.ndarray,
) -> tuple[int, float, float, float]:
    """Move each row's multiplier to its best value, and v with it.

    Args:
        runs: `rows` is cut into as many equal runs, which are taken in this order.
        constants: 1/σ, how far the intercept moves with a multiplier, and the reach.
        kept: receives the rows that are within the reach of moving.

    Returns:
        The number of kept rows, the change of Σ multiplierᵢ·yᵢ, and the sum of squares and the
        largest of the steps, each measured by the slope that it removed.
    """
    starts, index, values = matrix
    labels, last, weights, multipliers = vectors
    softness, give, reach = constants
    count, moved, squares, largest = 0, 0.0, 0.0, 0.0
    fetching = _fetching_ends(index, v)
    for run in runs:
        for place in range(run * len(rows) // len(runs), (run + 1) * len(rows) // len(runs)):
            row = uint64(rows[uint64(place)])
            first, end = uint64(starts[row]), uint64(starts[row + uint64(1)])
            total, bend = 0.0, softness + give
            for entry in range(first, end):
                if entry < fetching:
                    _prefetch(v, uint64(index[entry + uint64(_AHEAD)]))
                value = np.float64(values[entry])
                total += value * v[uint64(index[entry])]
                bend += value * value
            now, most, label = multipliers[row], weights[row], labels[row]
            slope = 1 - label * (total + v[-1] + give * moved) - (now - last[row]) * softness
            multipliers[row] = min(max(now + slope * (1 / bend), 0.0), most)
            step = multipliers[row] - now
            if step != 0:
                for entry in range(first, end):
                    v[uint64(index[entry])] += step * label * values[entry]
                moved += step * label
                squares, largest = squares + (step * bend) ** 2, max(largest, abs(step * bend))
            kept[uint64(count)] = row
            now = multipliers[row]
            count += ((now > 0) & (slope < reach)) | ((now < most) & (slope > -reach))
    v[-1] += give * moved
    return count, moved, squares, largest
