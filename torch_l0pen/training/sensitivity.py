"""d: how much the loss depends on each x. Budgets rank by d·x.

Rescaling x leaves ‖x‖₀ unchanged, so the penalty may measure each x in units of its own. A large
weight of a dead unit then loses its place, and a small weight of a starved layer keeps it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.counting.bundles import bundled
from torch_l0pen.counting.designation import Designation
from torch_l0pen.counting.groups import Factors, Groups, Hidden, whole_piece
from torch_l0pen.counting.shards import Shards, gradient
from torch_l0pen.counting.tiles import Tiling
from torch_l0pen.training.empty_rows import filled_rows

#: A factor of d stays within this multiple of the mean, either way.
_RANGE = 10
#: The names under which optimizers keep a mean or sum of squared gradients.
_SQUARES = ("exp_avg_sq", "square_avg", "sum")


def weigh_entries_(factors: Factors, optimizer: Optimizer, *, first: bool) -> None:
    """d = v^¼, where the mean squared gradient v is taken as a row's part times a column's.

    v is the optimizer's own, if it keeps one. If not, the power is ⅛, as SGD's weights already
    grow with their gradients, and a running mean evens out the batches. Under batch norms a
    layer's scale is arbitrary, so d is also divided by ‖layer‖^¼.
    """
    rescaled = any(own.normalised for own in factors)
    found = {own: _measure(own, *factors[own], optimizer, rescaled) for own in factors}
    if not (measured := {own: new for own, new in found.items() if new is not None}):
        return
    rows = [new.rows for new in measured.values()]
    joined = _relative(torch.cat([part.to(rows[0]) for part in rows]))
    for (own, new), part in zip(measured.items(), joined.split(list(map(len, rows))), strict=True):
        for factor, values in zip(factors[own], (part, new.columns), strict=True):
            factor.view(-1).lerp_(values.to(factor), 1.0 if new.smooth or first else 0.25)


class _Measured(NamedTuple):
    #: Up to a scale that all layers share.
    rows: Tensor
    columns: Tensor
    #: Whether they come from a running mean already.
    smooth: bool


def _measure(
    own: Designation, rows: Tensor, columns: Tensor, optimizer: Optimizer, rescaled: bool
) -> _Measured | None:
    weight, state = own.parameter, optimizer.state.get(own.parameter, {})
    kept = next((state[name] for name in _SQUARES if name in state), None)
    smooth = kept is not None and kept.shape == weight.shape
    if (source := kept if smooth else gradient(weight)) is None:
        return None
    sums = rows.new_zeros(rows.numel() + columns.numel() + 1)
    by_row, by_column, norm = sums.split([rows.numel(), columns.numel(), 1])
    for [piece] in bundled([whole_piece(weight, own)], compiled=False):
        v = piece.of(source).to(sums)
        v = v if smooth else v.square()
        if own.normalised:  # The gradients of its empty rows mean nothing.
            v = v * filled_rows(piece.of(weight)).sign_()
        for total in (by_row.view_as(rows), by_column.view_as(columns)):
            across = [axis for axis, length in enumerate(total.shape) if length == 1]
            piece.of_whole(total).add_(v.sum(across, keepdim=True))
        if rescaled:
            norm += torch.linalg.vector_norm(piece.of(weight), dtype=sums.dtype).square()
    Shards.of(weight).sum_(sums)
    by_column = _without_spikes(by_column) if smooth else by_column
    power = 1 / 4 if smooth else 1 / 8
    by_row = (by_row * (rows.numel() / weight.numel())) ** power
    by_row = by_row / (norm + 1e-12) ** (1 / 8) if rescaled else by_row
    by_column = _relative(by_column**power)
    overall = (by_column ** (1 / power)).mean() ** power
    return _Measured(by_row, (by_column / overall).clamp_(min=1 / _RANGE), smooth)


def _without_spikes(sums: Tensor) -> Tensor:
    """Adam remembers one huge gradient for ever, which says nothing about its column."""
    usual = sums.sort().values[max(0, min(len(sums) - 2, len(sums) * 9 // 10))]
    return torch.where(sums > 1e10 * usual, usual, sums)


def weigh_tiles_(tiling: Tiling, optimizer: Optimizer, step: int) -> None:
    """d = (running mean of the group's squared gradient)^¼ / root mean square of its layer.

    The first part is relative to the layer too: across layers, neither gradients nor norms
    compare, and this way the last groups of a layer are the hardest to take.
    """
    # Nothing may be clearing the gradient of a companion that this optimizer does not train.
    trained = {p for group in optimizer.param_groups for p in group["params"]}
    latest = tiling.sums(lambda tiles: _gradients(tiles, trained).square_())
    latest = torch.where(latest.isfinite(), latest, tiling.squares)
    tiling.squares.lerp_(latest, max(4 / (step + 4), 0.08))
    roots = tiling.squares**0.25
    d = roots / _layer_means(tiling, roots).clamp_(min=1e-30)
    typical = _layer_means(tiling, tiling.magnitudes().square_() / tiling.entries).sqrt_()
    d = d.clamp_(1 / _RANGE, _RANGE) / typical.clamp_(min=1e-12)
    tiling.d.copy_(_relative(d))


def weigh_units_(tiling: Tiling, hidden: Hidden | None, step: int) -> None:
    """d = √(running mean of the squared slope of the loss along the unit / the unit's cost).

    (d·‖z‖)² then estimates the loss that removing the unit would add, for each FLOP it saves.
    """
    blocks: Any = tiling.ties
    if hidden:
        slopes = tiling.sums(lambda tiles: hidden(tiles).mul_(_gradients(tiles)), skip_idle=True)
        squares = tiling.sums(lambda tiles: hidden(tiles).square_(), skip_idle=True)
        latest = blocks.spread(blocks.sums(slopes).square_() / blocks.sums(squares))
        latest = torch.where(latest.isfinite(), latest, tiling.squares)
        tiling.squares.lerp_(latest, max(1 / (step + 1), 0.02))
    prices = blocks.spread(blocks.prices(tiling.sizes > tiling.thresholds.values))
    d = ((tiling.squares + 1e-30).sqrt_() / prices.sqrt_()).masked_fill_(blocks.spared, 0)
    tiling.d.copy_(d.div_(d.sum() / (~blocks.spared).sum()).clamp_(min=1e-6))


def _gradients(tiles: Groups, only: set[Tensor] | None = None) -> Tensor:
    found = [gradient(p.tensor) if not only or p.tensor in only else None for p in tiles.pieces]
    zero = tiles.spare[0].new_zeros(())
    parts = [zero if g is None else p.of(g) for p, g in zip(tiles.pieces, found, strict=True)]
    return tiles.join(parts)


def _layer_means(tiling: Tiling, values: Tensor) -> Tensor:
    means = [part.mean() for part in values.split(tiling.counts)]
    return torch.stack(means).repeat_interleave(tiling.lengths, output_size=len(values))


def _relative(values: Tensor) -> Tensor:
    """Over their mean, and within range. One huge gradient must not set the scale of all."""
    finite = values.isfinite()
    values = torch.where(finite, values, 0).add_(1e-30)
    for _ in range(3):
        values = values.div_(values.mean()).clamp_(max=_RANGE)
    return torch.where(finite, values, 1).clamp_(min=1 / _RANGE)
