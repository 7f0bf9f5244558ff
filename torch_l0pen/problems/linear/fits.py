"""The fit of a linear model for each target of a path: the penalty method, then a search."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence

import torch

from torch_l0pen.problems.design import BLOCK
from torch_l0pen.problems.linear.model import LinearModel
from torch_l0pen.problems.linear.search import LARGEST, local_search, resized
from torch_l0pen.solver.outer import Settings, exact_penalty
from torch_l0pen.solver.result import Outcome
from torch_l0pen.utils import compiled
from torch_l0pen.utils.checks import check_count, check_positive

#: The neighbourhoods that the search explores for one fit, and the fewest for each fit of a long
#: path, whose fits start from each other.
_ROUNDS, _PATH_ROUNDS = 80, 10
#: The compiled search finds a whole path at once if it has at least this many targets. Fewer do not
#: repay loading the compiled code.
_LONG = 5
#: The compiled search copies X as dense float32, so X may have at most this many cells (128 MB).
_CELLS = 1 << 25
#: The compiled search needs the scale of y in this range, where float32 holds its squares.
_UNITS = 1e-9, 1e12

#: A price and no size, or a price of 0 and a number of features.
Target = tuple[float, int | None]
#: A fit, how it ended, and the objective before the local search.
Fitted = tuple[LinearModel, Outcome, float]


@torch.inference_mode()  # Small problems spend most of their time in torch's dispatch.
def fits(model: LinearModel, targets: Sequence[Target], settings: Settings) -> Iterator[Fitted]:
    """Yield the fit for each target, in order."""
    for rho, size in targets:
        check_positive(rho=rho if size is None else None)
        check_count(0, nonzeros=size)
        if size is not None and not model.fixed <= size <= model.features:
            raise ValueError(
                f"nonzeros must lie between {model.fixed} and {model.features}, got {size}"
            )
    found = _at_once(model, targets, settings) if _suits_compiled(model, targets, settings) else {}
    rounds = max(_PATH_ROUNDS, min(_ROUNDS, 3 * _ROUNDS // (len(targets) or 1)))
    others = _in_turn(model, [each for each in targets if each not in found], settings, rounds)
    for target in targets:
        yield found.get(target) or next(others)


def _suits_compiled(model: LinearModel, targets: Sequence[Target], settings: Settings) -> bool:
    """Whether the compiled search can find this path at once.

    It cannot if any setting but p was given, since those, such as a callback, describe a separate
    run for each target.
    """
    rows = len(model.scores)
    return (
        len(targets) >= _LONG
        and vars(settings) == vars(Settings(settings.p)) | {"penalty": settings.penalty}
        and model.v.is_cpu
        and model.v.dtype == torch.float64
        and _UNITS[0] < model.unit < _UNITS[1]
        and not model.bounded
        and rows * model.features <= _CELLS
        and rows <= BLOCK
        and compiled.is_available()
    )


def _at_once(
    model: LinearModel, targets: Sequence[Target], settings: Settings
) -> dict[Target, Fitted]:
    """The fits from the compiled search, for the targets whose supports are small enough for it."""
    from torch_l0pen.problems.linear.frontier import beams
    from torch_l0pen.problems.linear.frontier.path import Frontier

    prices = [rho for rho, size in targets if size is None]
    sizes = [size - model.fixed for _, size in targets if size is not None]
    if min(sizes, default=0) > beams.LARGEST:
        return {}
    frontier = Frontier(model, prices, sizes, settings)
    if not frontier.is_sound:
        return {}
    found, refits = {}, {}
    for rho, size in targets:
        fit = frontier.at_price(rho) if size is None else frontier.at_size(size - model.fixed)
        if fit is not None:
            if fit.model not in refits:
                refits[fit.model] = fit.model.refitted(fit.model.support(), model.tight)
            final, solved = refits[fit.model]
            unpolished = max(fit.unpolished, final.objective(rho))
            found[rho, size] = final, _ended(fit.outcome, solved), unpolished
    return found


def _in_turn(
    model: LinearModel, targets: Sequence[Target], settings: Settings, rounds: int
) -> Iterator[Fitted]:
    """Yield the fit for each target, each warm-started from the one before."""
    fixed, solved_for = model.fixed, -math.inf
    for rho, size in targets:
        if size is None:
            start, outcome = _solved(model, rho, settings)
            model = start
        else:
            start = model
            # Near the last size that the penalty was run for, the search alone does as well.
            if not (settings.polish and solved_for <= size <= min(2 * solved_for + 2, LARGEST)):
                (start, outcome), solved_for = _near_size(model, size - fixed, settings), size
            model = resized(start, size - fixed)
        unpolished, most = model.objective(rho), math.inf if size is None else size - fixed
        if settings.polish and (found := local_search(start, rho, most, rounds)):
            found = found if size is None else resized(found, size - fixed)
            model = found if found.objective(rho) <= unpolished else model
        solved = True
        if settings.polish or size is not None:
            model, solved = model.refitted(model.support(), settings.tolerance or model.tight)
        yield model, _ended(outcome, solved), unpolished


def _ended(outcome: Outcome, is_refitted: bool) -> Outcome:
    message = "the last refit missed its tolerance; raise max_inner"
    return outcome if is_refitted else Outcome("iteration limit", message, outcome.history)


def _solved(model: LinearModel, rho: float, settings: Settings) -> tuple[LinearModel, Outcome]:
    model = copy.copy(model)
    model.rho = rho
    return model, exact_penalty(model, rho, settings)


def _near_size(model: LinearModel, size: int, settings: Settings) -> tuple[LinearModel, Outcome]:
    """Search for a ρ that keeps about `size` of the optional features."""
    rho = model.steepest**2 / (4 * model.fit.curvature) / max(size, 0.5) ** 1.5
    searched = settings.polish and size <= LARGEST
    runs, sides = [], {}
    for _ in range(3 if searched else 8):
        model, outcome = _solved(model, rho, settings)
        kept = outcome.history[-1].nonzeros if outcome.history else size
        runs.append((abs(kept - size) * (1 + (kept < size)), model, outcome))
        if runs[-1][0] <= searched * min(2 + size // 2, 30):
            break
        sides[kept > size] = rho
        rho = (
            math.sqrt(math.prod(sides.values()))
            if len(sides) == 2
            else rho * 5 ** (2 * (kept > size) - 1)
        )
    return min(runs, key=lambda run: run[0])[1:]
