"""Private. Helpers of earlier releases that the library no longer uses, kept for old imports.

`utils/moved.py` serves them under their old import paths.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torch_l0pen.model.calls import Call
from torch_l0pen.model.structures import Structure, fits
from torch_l0pen.problems.design import Design
from torch_l0pen.problems.linear import search
from torch_l0pen.problems.linear.losses import Logistic
from torch_l0pen.problems.linear.model import LinearModel
from torch_l0pen.problems.linear.paths import kept_mask
from torch_l0pen.problems.linear.search import resized

__all__ = ["LogisticModel", "call", "check_fit", "local_search", "resized"]


def call(model: nn.Module, inputs: Any) -> Any:
    return Call.of(inputs).run(model)


def check_fit(structure: Structure, shape: Sequence[int], name: str) -> None:
    if not fits(structure, shape, (0, 1)):
        raise ValueError(f"{name} has shape {tuple(shape)}, which {structure} does not divide")


class LogisticModel(LinearModel):
    def __init__(
        self,
        design: Design,
        labels: Tensor,
        l2: float,
        intercept: bool,
        bounds: Any,
        iterations: int,
    ) -> None:
        rows, features = design.shape
        loss = Logistic.of(labels, None, rows, design.device)
        keep = kept_mask(None, features).to(design.device)
        super().__init__(design, loss, l2, intercept, bounds, keep, iterations)


def local_search(model: LinearModel, rho: float, *, swaps_only: bool = False) -> LinearModel:
    price, most = (0.0, len(model.support())) if swaps_only else (rho, math.inf)
    return search.local_search(model, price, most, rounds=1) or model
