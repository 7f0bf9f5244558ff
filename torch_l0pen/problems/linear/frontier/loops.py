"""The compiled loops of a `Block`.

`rows` holds a column of the model in each row, and `held` the positions of those in the fit.
`samples` holds the targets and the weights. The loss is least squares if `quadratic`, and else
logistic; it includes the ridge.
"""

from __future__ import annotations

import math

import numpy as np

from torch_l0pen.utils.compiled import kernel


@kernel
def _evaluate(
    rows: np.ndarray,
    ridge: np.ndarray,
    samples: np.ndarray,
    quadratic: bool,
    held: np.ndarray,
    values: np.ndarray,
    derivatives: np.ndarray,
) -> float:
    """The loss. Its first and second derivatives in each score go to `derivatives`."""
    targets, weights, first, second = samples[0], samples[1], derivatives[0], derivatives[1]
    total = 0.0
    for i in range(len(first)):
        first[i] = 0.0
    for a in range(len(held)):
        row, value = rows[held[a]], values[a]
        total += ridge[held[a]] * value * value / 2
        for i in range(len(first)):
            first[i] += value * row[i]
    if quadratic:
        for i in range(len(first)):
            error = first[i] - targets[i]
            total += weights[i] * error * error / 2
            first[i], second[i] = weights[i] * error, weights[i]
        return total
    for i in range(len(first)):
        margin = targets[i] * first[i]
        tail = math.exp(-abs(margin))
        larger = 1 / (1 + tail)
        total -= weights[i] * (math.log(larger) + min(margin, 0.0))
        first[i] = -targets[i] * weights[i] * (tail * larger if margin > 0 else larger)
        second[i] = weights[i] * tail * larger * larger
    return total


@kernel
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@kernel
def _factorise(
    rows: np.ndarray, held: np.ndarray, ridge: np.ndarray, second: np.ndarray, factor: np.ndarray
) -> None:
    """Write the Hessian's Cholesky factor, with the inverses of its diagonal entries."""
    size, count = len(held), len(second)
    weighted = np.empty(count)
    for a in range(size):
        row, line = rows[held[a]], factor[a]
        for i in range(count):
            weighted[i] = row[i] * second[i]
        for b in range(0, a + 1, 4):  # Four products share each load.
            one, two = rows[held[b]], rows[held[min(b + 1, a)]]
            three, four = rows[held[min(b + 2, a)]], rows[held[min(b + 3, a)]]
            p = q = r = s = 0.0
            for i in range(count):
                p += weighted[i] * one[i]
                q += weighted[i] * two[i]
                r += weighted[i] * three[i]
                s += weighted[i] * four[i]
            line[b], line[b + 1], line[b + 2], line[b + 3] = p, q, r, s
        for b in range(a):
            line[b] = (line[b] - _dot(line, factor[b], b)) * factor[b, b]
        pivot = line[a] + ridge[held[a]] - _dot(line, line, a)
        line[a] = 1 / math.sqrt(max(pivot, 0.0) + 1e-12)


@kernel
def _solve(factor: np.ndarray, vector: np.ndarray) -> float:
    """Replace v by H⁻¹v, and return vᵀH⁻¹v."""
    for a in range(len(vector)):
        vector[a] = (vector[a] - _dot(factor[a], vector, a)) * factor[a, a]
    square = _dot(vector, vector, len(vector))
    for a in range(len(vector) - 1, -1, -1):
        vector[a] = value = vector[a] * factor[a, a]
        for b in range(a):
            vector[b] -= value * factor[a, b]
    return square


@kernel
def newton(
    rows: np.ndarray,
    ridge: np.ndarray,
    samples: np.ndarray,
    quadratic: bool,
    held: np.ndarray,
    values: np.ndarray,
    bar: float,
    precision: float,
) -> float:
    """Improve the `values` of the columns `held` until they are best, or cannot get the loss below
    the bar. Return the loss. A Hessian is kept while steps are short and converge fast."""
    size, count = len(held), rows.shape[1]
    derivatives, factor = np.empty((2, count)), np.empty((size, size + 3))
    step, trial = np.empty(size), np.empty(size)
    loss, before = _evaluate(rows, ridge, samples, quadratic, held, values, derivatives), 0.0
    is_stale = True
    for _ in range(1 if quadratic else 20):
        if is_stale:
            _factorise(rows, held, ridge, derivatives[1], factor)
        for a in range(size):
            step[a] = _dot(rows[held[a]], derivatives[0], count) + ridge[held[a]] * values[a]
        left = _solve(factor, step)  # Twice the gain that the quadratic model expects.
        if loss - 1.5 * left > bar or left <= (precision * (not quadratic) + 1e-26) * loss:
            break
        is_stale, before = left > 0.1 * before > 0 or left > 0.01 * loss, left
        for attempt in range(8):
            for a in range(size):
                trial[a] = values[a] - step[a] / (1 << 2 * attempt)
            found = _evaluate(rows, ridge, samples, quadratic, held, trial, derivatives)
            if found <= loss * (1 + 1e-13):
                break
            is_stale = True
        else:
            break
        loss = found
        for a in range(size):
            values[a] = trial[a]
    return loss


@kernel
def linearise(
    rows: np.ndarray,
    ridge: np.ndarray,
    samples: np.ndarray,
    quadratic: bool,
    held: np.ndarray,
    values: np.ndarray,
    weighted: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Write the Hessian's `inverse`. `weighted` gets the columns `held` times the second
    derivatives, then the first derivatives, then the second."""
    size = len(held)
    _evaluate(rows, ridge, samples, quadratic, held, values, weighted[size:])
    factor, second = np.empty((size, size + 3)), weighted[size + 1]
    _factorise(rows, held, ridge, second, factor)
    for a in range(size):
        row, line = rows[held[a]], weighted[a]
        for i in range(len(row)):
            line[i] = row[i] * second[i]
        for b in range(size):
            inverse[a, b] = 1.0 if a == b else 0.0
        _solve(factor, inverse[a])


@kernel
def square_sums(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σᵢ weightsᵢ·rowᵢ² for each row."""
    sums = np.empty(len(rows), rows.dtype)
    for j in range(len(rows)):
        row, total = rows[j], rows.dtype.type(0)
        for i in range(len(row)):
            total += weights[i] * row[i] * row[i]
        sums[j] = total
    return sums


@kernel
def fill_changes(
    cross: np.ndarray,
    response: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    inverse: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
) -> None:
    """The table of `quadratic_changes`. `response` is `inverse @ cross`."""
    size, width = len(table) - 1, len(curvature)
    schur = table[size]
    for j in range(width):
        schur[j] = curvature[j]
    for a in range(len(response)):
        line, reply = cross[a], response[a]
        for j in range(width):
            schur[j] -= line[j] * reply[j]
    for j in range(width):
        schur[j] = max(schur[j], 1e-10 * curvature[j] + 1e-30)
    for a in range(size):
        line, reply, firmness, value = table[a], response[a], 1 / inverse[a, a], values[a]
        line[width] = removal = value * value * firmness / 2
        for j in range(width):
            leverage = reply[j] * firmness
            slope = gradient[j] - leverage * value
            line[j] = removal - 0.5 * slope * slope / (schur[j] + leverage * reply[j])
    for j in range(width):
        schur[j] = -0.5 * gradient[j] * gradient[j] / schur[j]
    schur[width] = math.inf


@kernel
def best_moves(table: np.ndarray, tries: int) -> list[tuple[float, int, int]]:
    """That many swaps, removals and additions, each kind from its best: the change, the position
    that leaves and the column that joins, with −1 for none. It overwrites the table.

    The swaps are spread over the positions, so that a weak feature does not get them all.
    """
    size, width = len(table) - 1, table.shape[1] - 1
    each = -(-tries // max(size, 1))
    swaps, partners = np.empty(size * each), np.empty(size * each, np.int64)
    for at in range(size * each):
        line = table[at // each, :width]
        partners[at] = line.argmin()
        swaps[at], line[partners[at]] = line[partners[at]], math.inf
    moves = [(0.0, 0, 0)][:0]
    for kind, changes in enumerate((swaps, table[:size, width].copy(), table[size, :width].copy())):
        for _ in range(min(tries, len(changes))):
            at = int(changes.argmin())
            leaving = at // each if kind == 0 else at if kind == 1 else -1
            joining = partners[at] if kind == 0 else -1 if kind == 1 else at
            if changes[at] < math.inf:
                moves.append((changes[at], leaving, joining))
            changes[at] = math.inf
    return moves


@kernel
def lasso_step(
    rows: np.ndarray,
    ridge: np.ndarray,
    samples: np.ndarray,
    quadratic: bool,
    values: np.ndarray,
    force: np.ndarray,
    derivatives: np.ndarray,
    tolerance: float,
    passes: int,
) -> tuple[float, float]:
    """One Newton step on loss + Σ force·|value|, by passes of coordinate descent over the rows.

    It returns the new loss, and the steepest slope that it met. `derivatives` gets the loss's.
    """
    size, count = rows.shape
    held, goal, trial, bend = np.arange(size), values.copy(), np.empty(size), np.empty(size)
    before = _evaluate(rows, ridge, samples, quadratic, held, values, derivatives)
    first, second, steepest = derivatives[0], derivatives[1], 0.0
    for a in range(size):
        before += force[a] * abs(values[a])
        row, total = rows[a], ridge[a] + 1e-12
        for i in range(count):
            total += second[i] * row[i] * row[i]
        bend[a] = total
    for _ in range(passes):
        slope = 0.0
        for a in range(size):
            row = rows[a]
            pull = bend[a] * goal[a] - _dot(row, first, count) - ridge[a] * goal[a]
            value = math.copysign(max(abs(pull) - force[a], 0.0), pull) / bend[a]
            change = value - goal[a]
            if change != 0:
                goal[a], slope = value, max(slope, bend[a] * abs(change))
                for i in range(count):
                    first[i] += change * second[i] * row[i]
        steepest = max(steepest, slope)
        if slope <= tolerance:
            break
    for attempt in range(20):
        penalty, kept = 0.0, 1 - 0.25**attempt
        for a in range(size):
            trial[a] = goal[a] + kept * (values[a] - goal[a])
            penalty += force[a] * abs(trial[a])
        loss = _evaluate(rows, ridge, samples, quadratic, held, trial, derivatives)
        if loss + penalty <= before * (1 + 1e-12):
            break
    for a in range(size):
        values[a] = trial[a]
    return loss, steepest
