"""Section 7.2: sign-constrained basis pursuit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.solver.inputs import Array, as_dense, as_vector, result_dtype
from torch_l0pen.solver.memory import require_memory
from torch_l0pen.solver.outer import Settings, exact_penalty, final_y
from torch_l0pen.solver.qp import QuadraticProgram, SymmetricMatrix
from torch_l0pen.solver.result import Failure, Result
from torch_l0pen.solver.search import quadratic_changes
from torch_l0pen.utils.checks import check_positive


@torch.no_grad()
def basis_pursuit(A: Array, b: Array, epsilon: float, **options: Any) -> Result:
    """Sparse recovery: minimise ‖x‖₀ subject to ‖Ax − b‖² ≤ ε and x ≥ 0, the paper's (27).

    The arithmetic is on the CPU, in float64.

    Args:
        A: (m, n), the measurement matrix. AᵀA is held as a dense matrix.
        b: (m,), the measurements.
        epsilon: the largest squared residual ε.
        **options: the fields of `torch_l0pen.solver.Settings`. `polish` refits the support by least
            squares, and drops entries while the constraint holds.

    Returns:
        A `Result`, whose `objective` is the number of nonzeros. If no x ≥ 0 comes within ε, its
        `status` is "infeasible".

    Raises:
        ValueError: if `epsilon` is not positive, or A or b is empty, not finite or of the wrong
            shape.
        MemoryError: if AᵀA is too large for the free memory.
    """
    check_positive(epsilon=epsilon)
    settings, dtype, A = Settings(**options), result_dtype(A), as_dense(A, "A")
    if A.ndim != 2:
        raise ValueError(f"A must be a matrix, got shape {tuple(A.shape)}")
    b, device = as_vector(b, "b", len(A), A.device).cpu().numpy(), A.device
    require_memory(8 * A.shape[1] ** 2 + 8 * A.numel(), f"AᵀA for {A.shape[1]} columns")
    problem = _Recovery(A := A.cpu().numpy(), b, epsilon)
    outcome = exact_penalty(problem, 1.0, settings)
    unpolished = np.count_nonzero(problem.qp.x)
    polished = outcome.converged and settings.polish
    if polished:
        problem.local_search()
    x = problem.qp.x * problem.scale
    nonzeros = int(np.count_nonzero(x))
    # With f = 0, every feasible point is S-stationary, with multiplier 0.
    return Result(
        **vars(outcome),
        x=torch.from_numpy(x).to(device, dtype),
        y=final_y(problem.magnitudes(), 1.0, settings, outcome, moved=polished).to(device, dtype),
        objective=float(nonzeros),
        nonzeros=nonzeros,
        unpolished_objective=float(unpolished),
        stationarity=0.0,
        violation=max(0.0, float(((A @ x - b) ** 2).sum()) - epsilon),
        multipliers={"ineq": torch.zeros(1, dtype=torch.float64, device=device)},
    )


class _Recovery:
    """A `Subproblem`, with b and the columns of A scaled to unit length.

    For fixed y, the solution of (28) minimises ½‖Ax − b‖² + t·αyᵀx over x ≥ 0 for the t at which
    the residual reaches ε. On a fixed support that t has a closed form.
    """

    beta = 1.3
    loose = 1e-3
    tight = 1e-6

    def __init__(self, A: np.ndarray, b: np.ndarray, epsilon: float) -> None:
        lengths, self.size = np.linalg.norm(A, axis=0), float(np.linalg.norm(b)) or 1.0
        lengths[lengths == 0] = 1
        self.A, self.b, self.scale = A / lengths, b / self.size, self.size / lengths
        self.epsilon = epsilon / self.size**2 * (1 - 1e-7)  # Rounding must not cross the limit.
        self.gram, self.correlation = self.A.T @ self.A, self.b @ self.A
        self.qp, self.t = _nonnegative(self.gram), 1.0

    def first_knee(self) -> float:
        return 4 * float(np.median(self.scale))

    def magnitudes(self) -> Tensor:
        return torch.from_numpy(self.qp.x * self.scale)

    def loss(self) -> float:
        return 0.0

    def _error(self, x: np.ndarray) -> float:
        return float(((self.A @ x - self.b) ** 2).sum())

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        if self._error(0 * self.qp.x) <= self.epsilon:
            return True
        for _ in range(10):
            last = self.qp.x
            cost = term.force(self.magnitudes()).numpy() * self.scale
            self._weighted(cost / (cost.max() or 1.0))
            if np.abs(self.qp.x - last).max() <= tolerance * last.max():
                return True
        return not (cost * self.qp.x).any()

    def _weighted(self, cost: np.ndarray) -> None:
        """Minimise costᵀx over the feasible set."""
        qp, low, high, t = self.qp, 0.0, math.inf, self.t
        for _ in range(100):
            qp.solve(t * cost - self.correlation, exchange=False)
            error, index = self._error(qp.x), np.flatnonzero(qp.free)
            if error <= self.epsilon * (1 + 1e-8):
                if error >= self.epsilon * (1 - 1e-6) or not (cost * qp.x).any():
                    self.t = t
                    return
                low = t
            else:
                high = t
            bend = float(cost[index] @ qp.response(index, cost[index]))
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

    def _refit(self, support: np.ndarray) -> np.ndarray:
        x = np.zeros_like(self.qp.x)
        if len(support):
            qp = _nonnegative(self.qp.H.block(support))
            qp.solve(-self.correlation[support])
            x[support] = qp.x
        return x

    def local_search(self) -> None:
        """Drop an entry where the constraint allows; otherwise swap to lower the residual."""
        x = self._refit(np.flatnonzero(self.qp.x))
        for _ in range(200):
            support, error = np.flatnonzero(x), self._error(x)
            cross, bounds = self.gram[support], (0 * x, 0 * x + math.inf)
            gradient = x[support] @ cross - self.correlation
            model = cross[:, support], cross, self.gram.diagonal(), gradient, x[support]
            table = quadratic_changes(*model, bounds)[:-1]
            table[:, support] = math.inf
            moves = [(np.delete(support, i), self.epsilon) for i in table[:, -1].argsort()[:4]]
            for swap in table[:, :-1].argsort(axis=None)[:4]:
                position, entry = divmod(swap, len(x))
                moves.append((np.union1d(np.delete(support, position), [entry]), 0.999 * error))
            trials = ((self._refit(other), bar) for other, bar in moves)
            if (better := next((t for t, bar in trials if self._error(t) < bar), None)) is None:
                break
            x = better
        if self._error(x) <= self.epsilon * (1 + 1e-7):
            self.qp.x = x


def _nonnegative(gram: np.ndarray) -> QuadraticProgram:
    """Least squares over x ≥ 0, starting from 0."""
    zero = np.zeros(len(gram))
    return QuadraticProgram(
        SymmetricMatrix(gram), gram[:0], zero[:0], zero + math.inf, zero, zero > 0
    )
