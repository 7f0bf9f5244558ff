"""Section 7.2: sign-constrained basis pursuit."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.checks import check_positive
from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.solver.inputs import Array, as_dense, as_vector, result_dtype
from torch_l0pen.solver.moves import apply_move, rank_moves
from torch_l0pen.solver.outer import Settings, exact_penalty
from torch_l0pen.solver.qp import QuadraticProgram
from torch_l0pen.solver.result import Failure, Result


@torch.no_grad()
def basis_pursuit(A: Array, b: Array, epsilon: float, **options: Any) -> Result:
    """Minimise ‖x‖₀ subject to ‖Ax − b‖² ≤ ε and x ≥ 0: the paper's (27).

    Args:
        A: (m, n). AᵀA is held as a dense matrix.
        b: (m,).
        epsilon: the largest squared residual.
        **options: see `Settings`. `polish` refits the support by least squares, and drops
            entries while the constraint holds.
    """
    check_positive(epsilon=epsilon)
    settings, dtype, A = Settings(**options), result_dtype(A), as_dense(A, "A")
    if A.ndim != 2:
        raise ValueError(f"A must be a matrix, got shape {tuple(A.shape)}")
    b = as_vector(b, "b", len(A), A.device)
    problem = _Recovery(A, b, epsilon)
    outcome = exact_penalty(problem, 1.0, settings)
    unpolished = int(problem.magnitudes().count_nonzero())
    if outcome.converged and settings.polish:
        problem.local_search()
    x = problem.magnitudes()
    nonzeros = int(x.count_nonzero())
    # With f = 0, every feasible point is S-stationary, with multiplier 0.
    return Result(
        **vars(outcome),
        x=x.to(dtype),
        objective=float(nonzeros),
        nonzeros=nonzeros,
        unpolished_objective=float(unpolished),
        stationarity=0.0,
        violation=max(0.0, float((A @ x - b).square().sum()) - epsilon),
        multipliers={"ineq": x.new_zeros(1)},
    )


class _Recovery:
    """A `Subproblem`, with b and the columns of A scaled to unit length.

    For fixed y, the solution of (28) minimises ½‖Ax − b‖² + t·αyᵀx over x ≥ 0 for the t at which
    the residual reaches ε. On a fixed support that t has a closed form.
    """

    beta = 1.3
    loose = 1e-3
    tight = 1e-6

    def __init__(self, A: Tensor, b: Tensor, epsilon: float) -> None:
        lengths, self.size = A.norm(dim=0), float(b.norm()) or 1.0
        lengths.masked_fill_(lengths == 0, 1)
        self.A, self.b, self.scale = A / lengths, b / self.size, self.size / lengths
        self.epsilon = epsilon / self.size**2 * (1 - 1e-7)  # Rounding must not cross the limit.
        self.gram, self.correlation = self.A.T @ self.A, self.b @ self.A
        self.qp, self.t = _nonnegative(self.gram), 1.0

    def first_knee(self) -> float:
        return 4 * float(self.scale.median())

    def magnitudes(self) -> Tensor:
        return self.qp.x * self.scale

    def loss(self) -> float:
        return 0.0

    def _error(self, x: Tensor) -> float:
        return float((self.A @ x - self.b).square().sum())

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        if self._error(torch.zeros_like(self.qp.x)) <= self.epsilon:
            return True
        for _ in range(10):
            last = self.qp.x
            cost = term.force(self.magnitudes()) * self.scale
            self._weighted(cost / (float(cost.max()) or 1.0))
            if (self.qp.x - last).abs().max() <= tolerance * last.max():
                return True
        return not (cost * self.qp.x).any()

    def _weighted(self, cost: Tensor) -> None:
        """Minimise costᵀx over the feasible set."""
        qp, low, high, t = self.qp, 0.0, math.inf, self.t
        for _ in range(100):
            qp.solve(t * cost - self.correlation, exchange=False)
            error, index = self._error(qp.x), qp.free.nonzero()[:, 0]
            if error <= self.epsilon * (1 + 1e-8):
                if error >= self.epsilon * (1 - 1e-6) or not (cost * qp.x).any():
                    self.t = t
                    return
                low = t
            else:
                high = t
            bend = float(cost[index] @ torch.linalg.solve(qp.kkt_matrix(index), cost[index]))
            square = t**2 + (self.epsilon - error) / bend if bend > 0 else 0.0
            t = math.sqrt(max(square, 0.0))
            if not low < t < high:
                t = 4 * low if high == math.inf else math.sqrt(low * high) or high / 4
            if t < 1e-16:
                break
        qp.solve(low * cost - self.correlation, exchange=False)
        if self._error(qp.x) > self.epsilon * (1 + 1e-7):
            least = self._error(qp.x) * self.size**2
            raise Failure("infeasible", f"epsilon is infeasible: ‖Ax − b‖² is at least {least:.6g}")

    def _refit(self, support: Tensor) -> Tensor:
        qp = _nonnegative(self.gram[support][:, support])
        if len(support):
            qp.solve(-self.correlation[support])
        return torch.zeros_like(self.qp.x).index_put_((support,), qp.x)

    def local_search(self) -> None:
        """Drop an entry where the constraint allows; otherwise swap to lower the residual."""
        x = self._refit(self.qp.x.nonzero()[:, 0])
        for _ in range(200):
            support, others = x.nonzero()[:, 0], (x == 0).nonzero()[:, 0]
            if not len(support):
                break
            cross, zero = self.gram[support][:, others], x[others]
            moves = rank_moves(
                hessian=self.gram[support][:, support],
                cross=cross,
                curvature=self.gram.diagonal()[others],
                gradient=x[support] @ cross - self.correlation[others],
                values=x[support],
                bounds=(zero, zero + math.inf),
                rho=1.0,
                count=4,
            )
            error = self._error(x)
            for move in (move for move in moves if move.drop is not None):
                trial = self._refit(apply_move(move, support, others))
                if self._error(trial) < (self.epsilon if move.add is None else error * 0.999):
                    x = trial
                    break
            else:
                break
        if self._error(x) <= self.epsilon * (1 + 1e-7):
            self.qp.x = x


def _nonnegative(gram: Tensor) -> QuadraticProgram:
    """Least squares over x ≥ 0, starting from 0."""
    zero = gram.new_zeros(len(gram))
    return QuadraticProgram(gram, gram[:0], zero[:0], zero + math.inf, zero, zero > 0)
