"""Train models with exact zeros, by Kanzow and Weiß's exact penalty method for f(x) + ρ‖x‖₀.

`compress` prunes a finished model from unlabelled calibration data. `L0Optimizer` prunes during
training, as do the callbacks in `torch_l0pen.lightning` and `torch_l0pen.transformers`. `shrink`
then cuts the dead units out. `minimize`, `problems` and `torch_l0pen.estimators` solve small
problems, such as best-subset selection.
"""

from torch_l0pen import penalties, problems, schedules
from torch_l0pen.compression.pipeline import compress
from torch_l0pen.compression.saving import save_model
from torch_l0pen.export.inference import SparseLinear, has_pattern, sparse_inference
from torch_l0pen.export.report import sparsity_report
from torch_l0pen.export.shrinking import shrink
from torch_l0pen.export.shrunk_file import load_shrunk, save_shrunk
from torch_l0pen.export.sparse_file import load_sparse, save_sparse
from torch_l0pen.model.averages import apply_support
from torch_l0pen.model.selection import select_parameters
from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.solver import minimize
from torch_l0pen.utils import moved

__version__ = "0.1.0"

moved.install()

__all__ = [
    "L0Optimizer",
    "SparseLinear",
    "apply_support",
    "compress",
    "has_pattern",
    "load_shrunk",
    "load_sparse",
    "minimize",
    "penalties",
    "problems",
    "save_model",
    "save_shrunk",
    "save_sparse",
    "schedules",
    "select_parameters",
    "shrink",
    "sparse_inference",
    "sparsity_report",
]
