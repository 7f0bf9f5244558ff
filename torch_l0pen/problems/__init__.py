"""The paper's five applications and least squares, each with a subproblem solver that suits it.

`least_squares` and `logistic` do best-subset selection. Every function takes tensors, NumPy arrays
or SciPy sparse matrices, computes in float64, and returns tensors on the input's device. All but
`portfolio` and `basis_pursuit` compute in float32 instead with `dtype=torch.float32`.

Further keyword arguments are the fields of `torch_l0pen.solver.Settings`, such as `beta` and
`polish`. A run that does not converge raises no error: check the result's `converged`.
"""

from torch_l0pen.problems.dictionary_learning import dictionary, sparse_codes
from torch_l0pen.problems.linear.paths import (
    least_squares,
    least_squares_path,
    logistic,
    logistic_path,
)
from torch_l0pen.problems.portfolio_selection import portfolio
from torch_l0pen.problems.signal_recovery import basis_pursuit
from torch_l0pen.problems.support_vectors import svm

__all__ = [
    "basis_pursuit",
    "dictionary",
    "least_squares",
    "least_squares_path",
    "logistic",
    "logistic_path",
    "portfolio",
    "sparse_codes",
    "svm",
]
