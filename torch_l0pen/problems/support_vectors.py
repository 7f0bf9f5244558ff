"""Section 7.4: a support vector machine that counts margin violations."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_l0pen.checks import check_positive
from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.problems.design import DenseDesign, Design, as_design
from torch_l0pen.solver.inputs import Array, as_labels, result_dtype
from torch_l0pen.solver.outer import Settings, exact_penalty, objective
from torch_l0pen.solver.result import LinearResult

_MOST_GRAM_ROWS = 3000


@torch.no_grad()
def svm(
    X: Array, y: Array, rho: float | None = None, *, slack: float = 0.01, **options: Any
) -> LinearResult:
    """Minimise ‖c‖²/(2m) + ρ‖u‖₀ with u = max(0, 1 − yᵢ(Xᵢc + b)): the paper's (29).

    `x` is c, which is dense; `nonzeros` is ‖u‖₀, the number of margin violations.

    Args:
        X: (m, n), dense or sparse. Sparse input stays sparse.
        y: (m,), two classes; the larger label is the positive one.
        rho: the price of a violation; by default 1/m, as in the paper.
        slack: a violation no larger than this counts as none. Support vectors sit on the margin
            only to the solver's accuracy, so it must be positive.
        **options: see `Settings`. `polish` returns the best iterate instead of the last.
    """
    check_positive(rho=rho, slack=slack)
    settings, design = Settings(**options), as_design(X)
    rows = design.shape[0]
    rho = rho or 1 / rows
    labels = as_labels(y, rows, design.device)
    center = labels.new_zeros(design.shape[1])
    if isinstance(design, DenseDesign):
        center = design.matrix.mean(0)
        design = DenseDesign(design.matrix - center)
    problem = _Margins(design, labels, rho, slack, settings.max_inner or 200)
    outcome = exact_penalty(problem, rho, settings)
    unpolished = objective(problem, rho)
    if settings.polish and problem.best[0] < 0.999 * unpolished:
        problem.return_to_best(settings.tolerance or problem.tight)
    c = problem.v[:-1]
    offset = problem.v[-1] - c @ center
    return LinearResult(
        **vars(outcome),
        x=c.to(result_dtype(X)),
        intercept=offset.to(result_dtype(X)),
        objective=objective(problem, rho),
        nonzeros=int(problem.magnitudes().count_nonzero()),
        unpolished_objective=unpolished,
        stationarity=float(problem.gradient(problem.multipliers).abs().max()) / rows,
        violation=float((problem.shortfall - problem.magnitudes()).max().clamp(min=0)),
        multipliers={"ineq": problem.multipliers / rows},
    )


class _Margins:
    """A `Subproblem`. For fixed y, (30) is a hinge-loss SVM with weights α·y.

    It is solved, times m, by the method of multipliers with u eliminated. What is left is
    piecewise quadratic in `v` = (c, b), and takes Newton steps on the samples near the margin.
    """

    beta = 1.5
    loose = 3e-2
    tight = 1e-3

    def __init__(
        self, design: Design, labels: Tensor, rho: float, slack: float, iterations: int
    ) -> None:
        self.rows, columns = design.shape
        self.design = design.scaled(labels.new_ones(columns), ones=True)
        if isinstance(self.design, DenseDesign):
            self.design = DenseDesign(self.design.matrix.contiguous())  # Rows are gathered often.
        self.labels, self.rho, self.slack, self.iterations = labels, rho, slack, iterations
        self.v = labels.new_zeros(columns + 1)
        self.ridge = torch.cat([labels.new_ones(columns), labels.new_zeros(1)])
        self.gram = design.row_gram() if self.rows <= min(columns, _MOST_GRAM_ROWS) else None
        #: Whether a Newton system takes many products with X. They are then solved roughly.
        self.large = self.gram is None and columns >= 1000
        self.design.expect_transposed_products()
        # The length of a c that gives scores of about 1.
        self.unit = (float(design.squared().times(self.ridge[:-1]).mean()) or 1.0) ** -0.5
        self.shortfall = torch.ones_like(labels)
        self.multipliers = torch.zeros_like(labels)
        self.best = objective(self, rho), self.v, self.shortfall, self.multipliers

    def first_knee(self) -> float:
        return 8.0

    def magnitudes(self) -> Tensor:
        return self.shortfall * (self.shortfall > self.slack)

    def loss(self) -> float:
        return float(self.v[:-1].square().sum()) / (2 * self.rows)

    def gradient(self, multipliers: Tensor) -> Tensor:
        return self.ridge * self.v - self.design.transposed_times(self.labels * multipliers)

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        final = tolerance < self.loose
        for _ in range(1 if final else 3):
            weights = self.rows * term.force(self.magnitudes())
            solved = self._hinge(weights, tolerance, self.iterations if final else 1)
        value = objective(self, self.rho)
        if value < self.best[0]:
            self.best = value, self.v, self.shortfall, self.multipliers
        return solved

    def return_to_best(self, tolerance: float) -> None:
        """Go back to the best iterate, and refit it on the samples that it gets right."""
        value, *state = self.best
        self.v, self.shortfall, self.multipliers = state
        weights = 1e3 * self.rows * self.rho * (self.shortfall <= self.slack).double()
        self._hinge(weights, tolerance, self.iterations)
        if objective(self, self.rho) > value:
            self.v, self.shortfall, self.multipliers = state

    def _hinge(self, weights: Tensor, tolerance: float, rounds: int) -> bool:
        """Minimise ½‖c‖² + Σ weightsᵢ·uᵢ, in at most `rounds` updates of the multipliers."""
        sigma = (1 if self.large else 3) * max(float(weights.max()), self.rows * self.rho)
        for _ in range(rounds):
            last = torch.minimum(self.multipliers, weights)
            self.multipliers, solved = self._newton(last, weights, sigma, tolerance)
            if solved and float((self.multipliers - last).abs().max()) <= tolerance * sigma:
                return True
        return False

    def _newton(
        self, multipliers: Tensor, weights: Tensor, sigma: float, tolerance: float
    ) -> tuple[Tensor, bool]:
        zero = torch.zeros_like(weights)
        for _ in range(4 if self.large and tolerance >= self.loose else 30):
            raw = multipliers + sigma * self.shortfall
            updated = raw.clamp(zero, weights)
            gradient = self.gradient(updated)
            near = ((raw > 0) & (raw < weights)).nonzero()[:, 0]
            direction = self._direction(near, sigma, gradient)
            change = -self.labels * self.design.times(direction)
            # With large features a step can be tiny though c is far from its optimum.
            balanced = gradient[:-1].norm() <= 10 * tolerance * (self.v[:-1].norm() + self.unit)
            if float(change.abs().max()) <= tolerance / 3 and balanced:
                return updated, True
            step = self._line_search(raw, weights, sigma, direction, change)
            self.v = self.v + step * direction
            self.shortfall = self.shortfall + step * change
        return (multipliers + sigma * self.shortfall).clamp(zero, weights), False

    def _direction(self, near: Tensor, sigma: float, gradient: Tensor) -> Tensor:
        """Solve the Newton system, which involves only the samples near the margin."""
        ridge = self.ridge + (1 - self.ridge) * sigma / 10
        accuracy = 0.2 if self.large else 1e-2
        if self.large and len(near) > self.rows / 4:  # Gathering so many rows would not pay.
            weights = torch.zeros_like(self.labels).index_fill_(0, near, sigma)
            return self.design.solve(weights, ridge, -gradient, accuracy)
        rows = self.design.rows(near)
        if self.gram is None:
            return rows.solve(gradient.new_full(near.shape, sigma), ridge, -gradient, accuracy)
        # With fewer samples than features, Woodbury's identity gives a smaller system.
        system, plain = self.gram[near][:, near] + 1 / ridge[-1], -gradient / ridge
        system.diagonal().mul_(1 + 1e-13).add_(1 / sigma)
        factor = torch.linalg.cholesky_ex(system).L
        weights = torch.cholesky_solve(rows.times(plain)[:, None], factor)[:, 0]
        return plain - rows.transposed_times(weights) / ridge

    def _line_search(
        self, raw: Tensor, weights: Tensor, sigma: float, direction: Tensor, change: Tensor
    ) -> float:
        """A step just short of the minimum along the line, found from the rising derivative."""
        offset, bend = float(self.v[:-1] @ direction[:-1]), float(direction[:-1].square().sum())

        def slope(step: float) -> float:
            moved = torch.add(raw, change, alpha=step * sigma).clamp_(min=0).clamp_(max=weights)
            return offset + step * bend + float(moved @ change)

        low, high, at_low, at_high = 0.0, 1.0, slope(0.0), slope(1.0)
        if at_low >= 0 or at_high <= -1e-6 * at_low:
            return float(at_low < 0)
        enough = at_low / 10
        for _ in range(60):  # False position, which discounts the end that stays.
            step = low + (high - low) * at_low / (at_low - at_high)
            if (value := slope(step)) > -1e-6 * enough:
                high, at_high, at_low = step, value, at_low / 3
            elif value >= enough:
                return step
            else:
                low, at_low, at_high = step, value, at_high / 3
        return low
