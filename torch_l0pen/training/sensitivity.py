"""d: how much the loss depends on each x. Budgets rank by the score d·x.

Rescaling x leaves ‖x‖₀ unchanged, so the penalty may measure each x in units of its own. A large
weight of a dead unit then loses its place, and a small weight of a starved layer keeps it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_l0pen.model.designation import Designation
from torch_l0pen.training.groups.bundles import bundled
from torch_l0pen.training.groups.entries import Factors, Groups, Latent, whole_piece
from torch_l0pen.training.groups.tiles import Tiling
from torch_l0pen.utils.shards import Shards, gradient

#: The names under which optimizers keep a mean or sum of squared gradients.
_SQUARES = ("exp_avg_sq", "square_avg", "sum")
#: d is the power `_POWER` of that mean. An optimizer without one gets the lower `_SGD_POWER` of the
#: squared gradient, since SGD's weights already grow with their gradients. d is then a running mean
#: with the weight `_SGD_BLEND` on each new value. Without that mean, a character model's loss rises
#: from 2.22 to 2.28.
_POWER, _SGD_POWER, _SGD_BLEND = 1 / 4, 1 / 8, 0.25
#: A factor of d stays within this multiple of the mean, either way. Capping lowers the mean, so it
#: is done a few times.
_RANGE, _CAPPINGS = 10, 3
#: A column whose squared gradients are this many times the usual has had an overflow.
_SPIKE = 1e10
#: A tile's running mean spans about 50 steps, and its d is at least this share of the mean d.
_TILE_BLEND, _LEAST_TILE_D = 0.02, 1e-6
#: Tiles under a count are weighed every so many steps, which keeps a step below ten operations
#: a tensor. Prices change with every unit that goes, so priced tiles are weighed at each step.
COUNTED_TILE_WAIT = 4
#: Keeps a quotient finite where all gradients are zero.
_TINY = 1e-30


def weigh_entries_(factors: Factors, optimizer: Optimizer, *, first: bool) -> None:
    """d is a power of the mean squared gradient, taken as a row's part times a column's.

    Under batch norms a layer's scale is arbitrary, so d is also divided by ‖layer‖^¼.
    """
    rescaled = any(designation.role.normalised for designation in factors)
    found = {d: _measure(d, *factors[d], optimizer, rescaled) for d in factors}
    if not (measured := {designation: new for designation, new in found.items() if new}):
        return
    rows = [new.rows for new in measured.values()]
    joined = _relative(torch.cat([part.to(rows[0]) for part in rows]))
    parts = joined.split(list(map(len, rows)))
    for (designation, new), part in zip(measured.items(), parts, strict=True):
        for factor, values in zip(factors[designation], (part, new.columns), strict=True):
            factor.view(-1).lerp_(values.to(factor), 1.0 if new.smooth or first else _SGD_BLEND)


class _Measured(NamedTuple):
    #: The rows' factors, up to a scale that all layers share.
    rows: Tensor
    columns: Tensor
    #: Whether they come from a running mean already.
    smooth: bool


def _measure(
    designation: Designation, rows: Tensor, columns: Tensor, optimizer: Optimizer, rescaled: bool
) -> _Measured | None:
    weight, state = designation.parameter, optimizer.state.get(designation.parameter, {})
    kept = next((state[name] for name in _SQUARES if name in state), None)
    smooth = kept is not None and kept.shape == weight.shape
    if (source := kept if smooth else gradient(weight)) is None:
        return None
    sums = rows.new_zeros(rows.numel() + columns.numel() + 1)
    by_row, by_column, norm = sums.split([rows.numel(), columns.numel(), 1])
    for [piece] in bundled([whole_piece(weight, designation)], compiled=False):
        v = piece.of(source).to(sums)
        v = v if smooth else v.square()
        for total in (by_row.view_as(rows), by_column.view_as(columns)):
            across = [axis for axis, length in enumerate(total.shape) if length == 1]
            piece.of_whole(total).add_(v.sum(across, keepdim=True))
        if rescaled:
            norm += torch.linalg.vector_norm(piece.of(weight), dtype=sums.dtype).square()
    Shards.of(weight).sum_(sums)
    by_column = _without_spikes(by_column) if smooth else by_column
    power = _POWER if smooth else _SGD_POWER
    by_row = (by_row * (rows.numel() / weight.numel())) ** power
    by_row = by_row / (norm + 1e-12) ** (1 / 8) if rescaled else by_row
    by_column = _relative(by_column**power)
    # The rows carry the layer's scale. Without this scaling of the columns, a character model's
    # loss rises from 2.22 to 2.26.
    overall = (by_column ** (1 / power)).mean() ** power
    return _Measured(by_row, (by_column / overall).clamp_(min=1 / _RANGE), smooth)


def _without_spikes(sums: Tensor) -> Tensor:
    """Replace huge column sums by a usual one.

    Adam remembers one overflowed gradient for a very long time, and it says nothing about the
    column.
    """
    usual = sums.sort().values[max(0, min(len(sums) - 2, len(sums) * 9 // 10))]
    return torch.where(sums > _SPIKE * usual, usual, sums)


def _relative(values: Tensor) -> Tensor:
    """The values over their mean, within `_RANGE`, so that one huge value sets no other's scale."""
    finite = values.isfinite()
    values = torch.where(finite, values, 0).add_(_TINY)
    for _ in range(_CAPPINGS):
        values = values.div_(values.mean()).clamp_(max=_RANGE)
    return torch.where(finite, values, 1).clamp_(min=1 / _RANGE)


def measure_slopes_(
    tiling: Tiling, latent: Latent, optimizer: Optimizer, step: int, wait: int
) -> None:
    """Update the running mean of the squared slope of the loss along each unit's z. This is done
    every `wait` steps."""
    # Nothing may be clearing the gradient of a companion that this optimizer does not train.
    trained = {p for group in optimizer.param_groups for p in group["params"]}

    def products(tiles: Groups) -> Tensor:
        return latent(tiles) * _gradients(tiles, trained)

    slopes = tiling.by_unit(tiling.sums(products, skip_idle=True))
    squares = tiling.by_unit(tiling.sums(lambda tiles: latent(tiles).square(), skip_idle=True))
    latest = slopes.square_() / squares
    latest = torch.where(latest.isfinite(), latest, tiling.squares)
    tiling.squares.lerp_(latest, max(wait / (step + wait), wait * _TILE_BLEND))


def weigh_tiles_(tiling: Tiling) -> None:
    """Set d so that each score is ‖z‖·√(the mean squared slope / the unit's price).

    The squared score then estimates the loss that removing the unit would add, per unit of cost.
    """
    prices = tiling.thresholds.prices(tiling.alive())
    d = (tiling.squares + _TINY).sqrt_() / (prices.sqrt_() * tiling.per_norm)
    d.masked_fill_(tiling.spared, 0)
    tiling.d.copy_(d.div_(d.sum() / (~tiling.spared).sum()).clamp_(min=_LEAST_TILE_D))


def _gradients(tiles: Groups, trained: set[Tensor]) -> Tensor:
    found = [gradient(piece.tensor) if piece.tensor in trained else None for piece in tiles.pieces]
    zero = tiles.spare[0].new_zeros(())
    parts = [zero if g is None else p.of(g) for p, g in zip(tiles.pieces, found, strict=True)]
    return tiles.join(parts)
