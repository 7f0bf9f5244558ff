"""Returns with gaps, such as those before an asset was listed, completed for a covariance."""

from __future__ import annotations

import numpy as np

#: An asset is regressed on at most `_MOST_GUIDES` others, and on one for every `_ROWS_PER_GUIDE` of
#: its known returns. Noise in the slopes then adds at most a tenth to the variance of what they
#: leave unexplained.
_MOST_GUIDES, _ROWS_PER_GUIDE = 20, 10


def completed(returns: np.ndarray) -> np.ndarray:
    """The returns with each NaN imputed, for estimating their means and covariances.

    From the longest history to the shortest, each asset is regressed on the earlier ones that it
    follows most closely (Stambaugh, 1997). The regression fills its gaps. Its residuals are
    enlarged to make up for the rows that have none, or gaps would make the asset look safe.
    """
    known = ~np.isnan(returns)
    counts, periods = known.sum(0), len(returns)
    if counts.min() == periods:
        return returns
    order = np.argsort(-counts, kind="stable")
    # By asset: the best guess of each return, and the same with enlarged residuals.
    guessed = returns.T[order]
    enlarged = guessed.copy()
    for position in np.flatnonzero(counts[order] < periods):
        rows = known[:, order[position]]
        seen = guessed[position, rows]
        guides = _closest(guessed[:position, rows], seen)
        means = guessed[guides][:, rows].mean(1, keepdims=True)
        slopes = np.linalg.lstsq((guessed[guides][:, rows] - means).T, seen - seen.mean())[0]
        guessed[position], enlarged[position] = (
            seen.mean() + slopes @ (source[guides] - means) for source in (guessed, enlarged)
        )
        residuals = seen - guessed[position, rows]
        guessed[position, rows] = seen
        enlarged[position, rows] += residuals * np.sqrt((periods - 1) / (len(seen) - 1))
    return enlarged[np.argsort(order)].T


def _closest(others: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The rows of `others` that are most correlated with `seen`."""
    likeness = np.abs(others @ (seen - seen.mean())) / (others.std(1) + 1e-300)
    return np.argsort(-likeness)[: min(_MOST_GUIDES, -(-len(seen) // _ROWS_PER_GUIDE))]
