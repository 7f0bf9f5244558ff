"""The SVM's Pen(α): a hinge-loss SVM whose rows have the weights α·y."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.problems.design import Design, SparseDesign
from torch_l0pen.problems.margins.method import LOOSE, Method, Plane, has_few_rows, is_large
from torch_l0pen.problems.margins.newton import Newton
from torch_l0pen.solver.outer import Settings, exact_penalty, objective
from torch_l0pen.solver.precision import coarseness, sum_error
from torch_l0pen.solver.result import Outcome
from torch_l0pen.utils import compiled

#: `try_along` tries this many margins. Each is narrower than the last by a factor of √2.
_MARGINS = 24
#: On the CPU, the rows' weights are found this many at a time, so that no large tensor is made.
_PART = 1 << 16


def method_for(design: Design, labels: Tensor) -> Method:
    """The method for this X: `Sweeps` if it is large, sparse and on the CPU, and else `Newton`."""
    is_slow = is_large(design) and not has_few_rows(design)
    if isinstance(design, SparseDesign) and labels.is_cpu and is_slow and compiled.is_available():
        from torch_l0pen.problems.margins.sweeps import Sweeps

        return Sweeps(design, labels)
    return Newton(design, labels)


class Margins:
    """The SVM's `Subproblem`.

    For fixed y, the method of multipliers solves m times the paper's (30).

    Args:
        counts: how many times each row's violation counts, if not once.
    """

    loose = LOOSE
    tight = 1e-3

    def __init__(
        self,
        method: Method,
        labels: Tensor,
        columns: int,
        slack: float,
        iterations: int,
        rho: float,
        counts: Tensor | None,
    ) -> None:
        self.method, self.labels, self.rows, self.counts = method, labels, len(labels), counts
        self.rho, self.slack, self.iterations, self.beta = rho, slack, iterations, method.beta
        start = labels.new_zeros(columns + 1), torch.ones_like(labels), torch.zeros_like(labels)
        self.plane = Plane(*start)
        self._restart_best()

    def fit(
        self, settings: Settings, is_last: Callable[[int], bool] | None = None
    ) -> tuple[Outcome, float]:
        """Run the penalty method and the polish.

        Returns the outcome and the unpolished objective.
        """
        outcome = exact_penalty(self, self.rho, settings, is_last)
        unpolished = objective(self, self.rho)
        if settings.polish and self.best[0] < 0.999 * unpolished:
            self._return_to_best(settings.tolerance or self.tight)
        return outcome, unpolished

    def hinge_plane(self, counts: Tensor) -> Tensor:
        """The (c, b) of the ordinary hinge-loss SVM, with these weights on the rows."""
        self._hinge(counts, self.loose / 2)
        return self.plane.v

    def _restart_best(self) -> None:
        self.best = objective(self, self.rho), self.plane

    def _keep_if_best(self) -> None:
        if (value := objective(self, self.rho)) < self.best[0]:
            self.best = value, self.plane

    def has_plane(self) -> bool:
        """Whether the objective is below that of always answering the commoner class."""
        signed = self.labels if self.counts is None else self.labels * self.counts
        errors = (signed.abs().sum() - signed.sum().abs()) / 2
        rounding = 1e-3 + self.rows * coarseness(errors.dtype)  # Of the sums over the rows.
        return objective(self, self.rho) < self.rho * (float(errors) - rounding)

    def has_one_answer(self) -> bool:
        """Whether the plane puts every row in the same class."""
        positive = self.labels * (1 - self.plane.shortfall) > 0
        return bool(positive.all() | ~positive.any())

    def try_along(self, v: Tensor) -> None:
        """Move to the best plane that is parallel to that of v, if it is better."""
        scores = self.method.scores(v)
        positives, negatives = (scores[self.labels == side].sort().values for side in (1, -1))
        zeros = torch.zeros_like(scores)
        self._restart_best()
        for step in range(_MARGINS):
            margin = 0.5 ** (step / 2 - 2)
            # The positive margin passes through a positive row, or moving it would cost nothing.
            missed = torch.searchsorted(positives, positives)
            passed = len(negatives) - torch.searchsorted(negatives, positives - 2 * margin)
            middle = positives[(missed + passed).argmin()] - margin
            moved = torch.cat([v[:-1], v[-1:] - middle]) / margin
            self.plane = Plane(moved, 1 - self.labels * (scores - middle) / margin, zeros)
            self._keep_if_best()
        self._return_to_best(self.tight)

    def first_knee(self) -> float:
        return 8.0

    def magnitudes(self) -> Tensor:
        return torch.threshold(self.plane.shortfall, self.slack, 0)

    def loss(self) -> Tensor:
        """‖c‖²/(2m), plus what the weighted violations cost beyond ρ each."""
        ridge = self.plane.v[:-1].square().sum() / (2 * self.rows)
        if self.counts is None:
            return ridge
        return ridge + self.rho * ((self.counts - 1) * (self.plane.shortfall > self.slack)).sum()

    def stationarity(self) -> float:
        gradient = self.method.combination(self.plane.multipliers)
        gradient[:-1] -= self.plane.v[:-1]
        return float(gradient.abs().max()) / self.rows

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        factor = self.rows if self.counts is None else self.rows * self.counts
        weights, size = torch.empty_like(self.labels), _PART if self.labels.is_cpu else self.rows
        for _ in range(1 if tolerance < self.loose else 3):
            parts = weights.split(size), self.plane.shortfall.split(size)
            for part, shortfall in zip(*parts, strict=True):
                part.copy_(term.force(torch.threshold(shortfall, self.slack, 0)))
            solved = self._hinge(weights.mul_(factor), tolerance)
        self._keep_if_best()
        return solved

    def _return_to_best(self, tolerance: float) -> None:
        """Go back to the best iterate, and refit it on the samples that it gets right."""
        value, self.plane = self.best
        is_right = (self.plane.shortfall <= self.slack).to(self.labels)
        self._hinge(1e3 * self.rows * self.rho * is_right, min(tolerance, self.loose / 2))
        if objective(self, self.rho) > value:
            self.plane = self.best[1]

    def _hinge(self, weights: Tensor, tolerance: float) -> bool:
        """Minimise ½‖c‖² + Σ weightsᵢ·uᵢ; loosely, by one update of the multipliers."""
        sigma = self.method.stiffness(weights.max().clamp(min=self.rows * self.rho))
        final, tolerance = tolerance < self.loose, max(tolerance, sum_error(weights.dtype))
        for _ in range(self.iterations if final else 1):
            last = torch.minimum(self.plane.multipliers, weights)
            plane, solved = self.method.minimised(self.plane, last, weights, sigma, tolerance)
            if not solved and (successor := self.method.successor()):
                self.method = successor
                return self._hinge(weights, tolerance)
            self.plane = plane
            if solved and final and (plane.multipliers - last).abs().max() <= tolerance * sigma:
                return True
        return False
