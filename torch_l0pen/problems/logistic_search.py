"""Local search over the support of a logistic model."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_l0pen.problems.design import BLOCK
from torch_l0pen.problems.logistic_model import LogisticModel
from torch_l0pen.solver.moves import Move, apply_move, rank_moves
from torch_l0pen.solver.outer import objective

#: Features considered for addition, and moves of each kind that are refitted, per round.
_CANDIDATES = 300
_TRIALS = 8
#: Larger supports are not searched: each round would invert a matrix of that order.
_LARGEST = 500
_ROUGH = 1e-1
#: A move that is predicted to lose this share of ρ is not tried.
_HOPELESS = 0.5


def local_search(model: LogisticModel, rho: float, *, swaps_only: bool = False) -> LogisticModel:
    """Add, drop or swap one feature at a time while the refitted objective falls."""
    for _ in range(200):
        moves, support, candidates = _ranked(model, rho)
        if swaps_only:
            moves = [move for move in moves if None not in (move.add, move.drop)]
        else:
            moves = [move for move in moves if move.change < _HOPELESS * rho]
        bar = objective(model, rho) - 1e-7
        trials = (model.refitted(apply_move(m, support, candidates), _ROUGH) for m in moves)
        better = next((trial for trial in trials if objective(trial, rho) < bar), None)
        if better is None:
            break
        model = better.refitted(better.support(), 1e-4)
    return model


def resized(model: LogisticModel, size: int) -> LogisticModel:
    """Add or drop features until `size` are left, or no feature can leave zero."""
    while excess := len(model.support()) - size:
        moves, support, candidates = _ranked(model, 0.0)
        moves = [m for m in moves if (m.add if excess > 0 else m.drop) is None]
        if moves:
            options = [apply_move(move, support, candidates) for move in moves[:3]]
        elif excess > 0:
            keep = model.magnitudes().masked_fill(_forced(model), torch.inf)
            options = [keep.topk(size).indices]
        else:
            options = [torch.cat([support, _candidates(model, -excess)])]
        best = min((model.refitted(option, 1e-4) for option in options), key=LogisticModel.loss)
        if len(best.support()) == len(support):
            break
        model = best
    return model


def _forced(model: LogisticModel) -> Tensor:
    """The features whose bounds exclude zero."""
    return ((model.lower > 0) | (model.upper < 0))[: model.features]


def _candidates(model: LogisticModel, count: int) -> Tensor:
    promise = (-model.gradient()).clamp(model.lower, model.upper).abs() * (model.v == 0)
    top = promise[: model.features].topk(min(count, model.features))
    return top.indices[top.values > 0]


def _ranked(model: LogisticModel, rho: float) -> tuple[list[Move], Tensor, Tensor]:
    support, rows = model.support(), len(model.labels)
    candidates = _candidates(model, min(_CANDIDATES, max(1, BLOCK // rows)))
    intercept = torch.arange(model.features, len(model.v), device=support.device)
    kept = torch.cat([support, intercept])
    inside, outside = (model.design.columns(index).block() for index in (kept, candidates))
    if inside is None or outside is None or not 0 < len(kept) <= _LARGEST:
        return [], support, candidates
    first, second = model.derivatives()
    weighted = inside.T * second
    moves = rank_moves(
        hessian=weighted @ inside + torch.diag(model.ridge[kept] + 1e-12),
        cross=weighted @ outside,
        curvature=second @ outside.square() + model.ridge[candidates],
        gradient=first @ outside,
        values=model.v[support],
        bounds=(model.lower[candidates], model.upper[candidates]),
        rho=rho,
        count=_TRIALS,
    )
    forced = _forced(model)[support].tolist()
    return [m for m in moves if m.drop is None or not forced[m.drop]], support, candidates
