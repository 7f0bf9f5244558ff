"""Algorithm 6.1, and the general-purpose parts that its subproblems are solved with."""

from torch_l0pen.solver.general import minimize
from torch_l0pen.solver.outer import Settings
from torch_l0pen.solver.result import Iteration, Result

__all__ = ["Iteration", "Result", "Settings", "minimize"]
