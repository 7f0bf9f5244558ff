"""The subproblem of a linear model: projected Newton steps on a working set."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.problems.design import DenseDesign, Design
from torch_l0pen.problems.linear.columns import Columns
from torch_l0pen.problems.linear.losses import Loss
from torch_l0pen.solver.inputs import Bounds, as_bounds, read
from torch_l0pen.solver.precision import sum_error

#: The first subproblem is nearly without a penalty, unless a Newton step would then take more
#: multiplications than this.
_FIRST_STEP = 2e7
#: A mean loss is known to this share of itself. Over many equal terms, rounding does not cancel.
_ROUNDING = 1e-12


class LinearModel:
    """A `Subproblem`. Columns are rescaled to equal curvature, which leaves ‖w‖₀ unchanged.

    `v` holds the rescaled weights, then the intercept if there is one.
    """

    beta = 1.3
    loose = 1e-2
    tight = 1e-8

    def __init__(
        self,
        design: Design,
        fit: Loss,
        l2: float,
        intercept: bool,
        bounds: Bounds | None,
        keep: Tensor,
        iterations: int,
    ) -> None:
        self.fit, self.features, self.iterations, self.rho = fit, design.shape[1], iterations, 1.0
        #: The relative error of a loss or a score in float32; 0 in float64.
        self.rounding = sum_error(fit.weights.dtype)
        #: The most Newton steps for a subproblem that is solved loosely.
        self.loose_iterations = iterations
        standard = Columns.standardised(design, fit.weights, l2 / fit.curvature, intercept)
        self.design: Any = standard[0]
        self.center, scale = standard[1], self.design.scale[: self.features]
        self.scale = torch.where(scale > 0, scale, 1.0)

        def extended(values: Tensor, last: float) -> Tensor:
            return torch.cat([values, values.new_full((int(intercept),), last)])

        lower, upper = as_bounds(bounds, scale)
        self.bounded = bounds is not None
        self.lower = extended(lower / self.scale, -math.inf)
        self.upper = extended(upper / self.scale, math.inf)
        self.ridge = extended(l2 * self.scale.square(), 0)
        #: The variables that may come and go.
        self.optional = extended(~keep & (lower <= 0) & (upper >= 0), False)
        #: How many features always stay.
        self.fixed = int((~self.optional[: self.features]).sum())
        self.v = extended(0 * scale, fit.constant()).clamp(self.lower, self.upper)
        self.scores = self.design.times(self.v)
        self.unit = fit.unit(self.scores)
        self._slopes = (self.gradient() * self.optional).abs()
        self.steepest = max(float(self._slopes.max()), 1e-6 * self.unit)

    def first_knee(self) -> float:
        last = math.sqrt(2 * self.rho * self.fit.curvature)  # The force of a hard threshold.
        force, rows = min(0.04 * last, self.steepest / 10), len(self.scores)
        if min(rows, self.features) > (affordable := int(math.sqrt(_FIRST_STEP / rows))):
            force = max(force, min(float(self._slopes.topk(affordable + 1).values[-1]), last / 3))
        return 2 * self.rho / force

    def magnitudes(self) -> Tensor:
        return self.v.abs() * self.optional

    def support(self) -> Tensor:
        """The positions of the optional variables that are not zero."""
        return self.magnitudes().nonzero()[:, 0]

    def loss(self) -> Tensor:
        return self.fit.value(self.scores) + (self.ridge * self.v) @ self.v / 2

    def objective(self, rho: float) -> float:
        loss, count = read(self.loss(), self.v[: self.features].count_nonzero())
        return loss + rho * count

    def gradient(self) -> Tensor:
        first = self.fit.derivatives(self.scores)[0]
        return self.design.transposed_times(first).addcmul_(self.ridge, self.v)

    def stationarity(self) -> float:
        """The residual of Definition 4.2, in the caller's units."""
        units = torch.cat([self.scale, torch.ones_like(self.v[self.features :])])
        is_free = self.v != 0
        is_free[self.features :] = True
        if not len(free := is_free.nonzero()[:, 0]):
            return 0.0
        v, lower, upper = self.v[free], self.lower[free], self.upper[free]
        first = self.fit.derivatives(self.scores)[0]
        gradient = self.design.columns(free).transposed_times(first).addcmul_(self.ridge[free], v)
        if self.rounding:  # A small gradient would vanish in a sum with v.
            step = (-gradient).clamp(lower - v, upper - v)
        else:
            step = (v - gradient).clamp(lower, upper) - v
        return float((step / units[free]).abs().max())

    def solve(self, term: PenaltyTerm | None, tolerance: float) -> bool:
        """Alternate y at its minimiser with a Newton step on the x± that are free to move."""
        early = term is not None and tolerance >= self.loose
        for _ in range(self.loose_iterations if early else self.iterations):
            first, second = self.fit.derivatives(self.scores)
            v = self.v
            gradient = self.design.transposed_times(first).addcmul_(self.ridge, v)
            force = torch.zeros_like(v) if term is None else term.force(v.abs()) * self.optional
            # The slope along whichever of x⁺ and x⁻ is positive, or would become so.
            at_zero = v == 0
            pull = torch.where(at_zero, (-gradient).clamp(-force, force), force * v.sign())
            slope = gradient + pull
            blocked = at_zero & (slope == 0)
            if self.bounded:
                blocked |= (v <= self.lower) & (slope > 0) | (v >= self.upper) & (slope < 0)
            steepness, moving = slope.abs().masked_fill_(blocked, 0), ~(at_zero | blocked)
            residual, strongest, held, free = read(
                steepness.max(), force.max(), moving.sum(), (~blocked).sum()
            )
            if residual <= tolerance * min(self.steepest, max(strongest, 1e-3 * self.unit)):
                return True
            # The nonzero weights, and the steepest few of those that want to leave zero.
            count = int(min(free, held + max(20, held // 2)))
            index = steepness.masked_fill_(moving, math.inf).topk(count, sorted=False).indices
            moved, exhausted = self._step(index, slope[index], force[index], second, residual)
            if exhausted:
                return True
            if not moved:
                return residual <= 1e-6 * self.steepest
        return False

    def _step(
        self, free: Tensor, slope: Tensor, force: Tensor, second: Tensor, residual: float
    ) -> tuple[bool, bool]:
        """One Newton step with a line search, projected so that no weight crosses zero.

        Returns whether it moved, and whether the whole step promised less than the rounding of
        float32 hides. No later step could then gain anything, however small the tolerance.
        """
        design, v, ridge = self.design.columns(free), self.v[free], self.ridge[free]
        side = torch.where(v == 0, -slope, v).sign() * (force > 0)
        lower, upper = self.lower[free], self.upper[free]
        lower = torch.where(side > 0, lower.clamp(min=0), lower)
        upper = torch.where(side < 0, upper.clamp(max=0), upper)
        system = design.system(second, ridge + (1e-2 * residual / self.unit + 1e-13))
        move = direction = system.solve(-slope)
        # Weights that would cross go to their limit, and the rest are solved for again.
        pinned = torch.zeros_like(v, dtype=torch.bool)
        for attempt in range(4):
            inside = (v + move).clamp(lower, upper) - v
            crossing = (inside - move).abs() > 1e-12 * self.unit + self.rounding * (
                v.abs() + move.abs()
            )
            if attempt % 2 == 0 and not crossing.any():
                break
            pinned |= crossing
            move = inside * pinned
            move = move + system.solve(-slope - system.times(move), ~pinned)
        start = self.fit.value(self.scores)
        hidden, exhausted = _ROUNDING * start, False
        if self.rounding:
            # The loss is rounded, and so are the weights. Near a loss of 0, only they count.
            hidden = self.rounding * start + second.sum() * (self.rounding * v.norm()).square()
            promised = -(slope @ direction)
            exhausted = bool((promised >= 0) & (promised <= hidden))
        for attempt in range(30):
            step = move if attempt == 0 else direction / 2 ** (attempt - 1)
            trial = (v + step).clamp(lower, upper)
            change = trial - v
            scores = self.scores + design.times(change)
            decrease, others = slope @ change, (ridge * (trial + v) / 2 + force * side) @ change
            gain = self.fit.value(scores) - start + others
            if (decrease < 0) & (gain <= 1e-4 * decrease + hidden):
                self.v, self.scores = self.v.index_put((free,), trial), scores
                return True, exhausted
        return False, exhausted

    def moved(self, index: Tensor, values: Tensor) -> LinearModel:
        """A copy with these variables, and all others at zero."""
        moved = copy.copy(self)
        moved.v = torch.zeros_like(self.v).index_put_((index,), values)
        moved.scores = self.design.times(moved.v)
        return moved

    def refitted(self, support: Tensor, tolerance: float) -> tuple[LinearModel, bool]:
        """A copy at the best fit whose optional variables are these, and whether it was reached."""
        index = torch.cat([support, (~self.optional).nonzero()[:, 0]])
        part, whole = copy.copy(self), copy.copy(self)
        part.design, part.v = self.design.columns(index), self.v[index]
        part.lower, part.upper, part.ridge = self.lower[index], self.upper[index], self.ridge[index]
        part.scores = part.design.times(part.v)
        solved = not len(index) or part.solve(None, tolerance)
        whole.v, whole.scores = torch.zeros_like(self.v).index_put_((index,), part.v), part.scores
        return whole, solved

    def promising(self, count: int) -> Tensor:
        """The positions of up to `count` zeros that may join, steepest gradient first."""
        huge = torch.finfo(self.v.dtype).max  # It is finite, so that a bound of 0 stays 0.
        promise = (-self.gradient()).clamp(self.lower.sign() * huge, self.upper.sign() * huge).abs()
        waiting = (self.v == 0) & self.optional & (self.design.scale > 0)
        top = promise.masked_fill_(~waiting, -1).topk(min(count, len(promise)))
        return top.indices[top.values >= 0]

    def substitutes(self, count: int) -> Tensor:
        """For each chosen optional feature, the `count` zeros that could best replace it.

        They are those with the steepest gradients once it has left and the others have adjusted.
        `promising` misses them, since a near copy of a feature has hardly any slope while that
        stays.
        """
        size = len(support := self.support())
        held = torch.cat([support, (~self.optional).nonzero()[:, 0]])
        if not size or (rows := self.block(held)) is None:
            return support[:0]
        second, columns = self.fit.derivatives(self.scores)[1], self.design
        hessian = (rows * second) @ rows.T + torch.diag(self.ridge[held] + 1e-12)
        inverse = torch.linalg.inv_ex(hessian).inverse[:size]
        moves = inverse * (self.v[support] / inverse.diagonal())[:, None]
        after = self.fit.derivatives(self.scores - moves @ rows)[0].T.contiguous()
        feature_part = slice(self.features)
        slopes = columns.design.transposed_times(after) - columns.center[
            feature_part, None
        ] * after.sum(0)
        waiting = (self.v == 0) & self.optional
        slopes = slopes.abs_().mul_((columns.scale * waiting)[feature_part, None]).nan_to_num_(0)
        top = slopes.topk(min(count, self.features), 0)
        return top.indices[top.values > 0]

    def block(self, index: Tensor) -> Tensor | None:
        """These columns as the rows of a dense tensor, or None if they are sparse and too many."""
        found = self.design.columns(index)
        return found.matrix.T if isinstance(found, DenseDesign) else None

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The weights and the intercept, in the caller's units."""
        weights = self.v[: self.features] * self.scale
        return weights, self.v[self.features :].sum() - weights @ self.center
