"""Local search over supports: which addition, removal or swap a quadratic model favours."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Move(NamedTuple):
    """Take out position `drop` of the support and bring in candidate `add`; None for neither."""

    change: float
    drop: int | None
    add: int | None


def rank_moves(
    hessian: Tensor,
    cross: Tensor,
    curvature: Tensor,
    gradient: Tensor,
    values: Tensor,
    bounds: tuple[Tensor, Tensor],
    rho: float,
    count: int,
) -> list[Move]:
    """The `count` best moves of each kind, ordered by the predicted change in f + ρ‖x‖₀.

    The prediction lets all other variables adjust, through a Schur complement.

    Args:
        hessian: (q, q), over the support, then the variables or multipliers that always stay.
        cross: (q, c), the Hessian between those and the candidates.
        curvature, gradient: (c,), the Hessian's diagonal and the gradient at the candidates.
        values: the variables on the support.
        bounds: of the candidates.
    """
    size = len(values)
    inverse, singular = torch.linalg.inv_ex(hessian)
    if singular:
        inverse = torch.linalg.pinv(hessian)
    response = inverse @ cross
    schur = (curvature - (cross * response).sum(0)).clamp(min=1e-12 * curvature + 1e-300)
    give = inverse.diagonal()[:size, None].clamp(min=1e-14 / float(hessian.abs().max()))

    def gain(slope: Tensor, bend: Tensor) -> Tensor:
        step = (-slope / bend).clamp(*bounds)
        return torch.where(step != 0, step * (slope + bend * step / 2), math.inf)

    drops = values[:, None].square() / (2 * give)
    leverage = response[:size] / give
    swaps = drops + gain(gradient - leverage * values[:, None], schur + leverage * response[:size])

    def best(changes: Tensor) -> list[tuple[float, int]]:
        top = changes.flatten().nan_to_num(math.inf, math.inf)
        change, index = top.topk(min(count, top.numel()), largest=False)
        return [
            pair for pair in zip(change.tolist(), index.tolist(), strict=True) if pair[0] < 1e300
        ]

    moves = [Move(change - rho, i, None) for change, i in best(drops)]
    moves += [Move(change + rho, None, j) for change, j in best(gain(gradient, schur))]
    moves += [Move(change, *divmod(at, len(gradient))) for change, at in best(swaps)]
    return sorted(moves, key=lambda move: move.change)


def apply_move(move: Move, support: Tensor, candidates: Tensor) -> Tensor:
    """The indices of the support after the move."""
    if move.drop is not None:
        support = torch.cat([support[: move.drop], support[move.drop + 1 :]])
    if move.add is not None:
        support = torch.cat([support, candidates[move.add : move.add + 1]])
    return support
