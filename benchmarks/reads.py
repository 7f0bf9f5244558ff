"""How often a tiny solve reads from the device. On a GPU, each read waits for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from benchmarks.harness import Bench, markdown
from torch_l0pen import minimize, problems

_READS = {"item", "tolist", "cpu", "nonzero", "equal", "allclose", "unique"}
_READS |= {f"__{name}__" for name in ("bool", "float", "int", "index")}


class Reads(TorchFunctionMode):
    """Counts conversions to Python or the host, and calls whose shape depends on the values."""

    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        index = args[1] if name == "__getitem__" else ()
        parts = index if isinstance(index, tuple) else (index,)
        self.count += name in _READS or any(getattr(p, "dtype", None) == torch.bool for p in parts)
        return func(*args, **kwargs or {})


def tiny_solves() -> dict[str, Callable[[], Any]]:
    random, a = np.random.default_rng(0), torch.tensor([3, 2, 0.1], dtype=torch.float64)
    X = random.normal(size=(60, 10))
    y = X[:, 3] - X[:, 7] + 0.5 * random.normal(size=60) > 0
    A = random.random((10, 30))
    limits: Any = {"bounds": (0, None), "eq": lambda x: x.sum() - 4}
    return {
        "minimize": partial(minimize, lambda x: ((x - a) ** 2).sum() / 2, 0 * a, 0.1, **limits),
        "logistic": partial(problems.logistic, X, y, nonzeros=3, l2=0.01),
        "svm": partial(problems.svm, X, y),
        "dictionary": partial(problems.dictionary, X[:8], 3, 0.1),
        "portfolio": partial(problems.portfolio, np.cov(X.T), X.mean(0), X.mean(), 1, 0.01),
        "basis_pursuit": partial(problems.basis_pursuit, A, A[:, :2].sum(1), 1e-3),
    }


def reads(bench: Bench) -> Iterator[str]:
    rows = []
    for name, solve in tiny_solves().items():
        with Reads() as counted:
            solve()
        rows.append([name, counted.count])
    yield markdown("Reads from the device", ["Problem", "Reads"], rows)
