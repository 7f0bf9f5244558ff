"""Section 7.5 at scale: one dictionary for many signals, learnt in minibatches with Lightning."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_l0pen.optimizer import L0Optimizer
from torch_l0pen.schedules import Geometric
from torch_l0pen.solver import Iteration
from torch_l0pen.utils.checks import check_count, check_positive
from torch_l0pen.utils.extras import needs_extra

with needs_extra("lightning"):
    from lightning.pytorch import LightningModule


class SharedDictionary(LightningModule):
    """Learn one dictionary D for many signals, in minibatches.

    It minimises the mean over signals z of ½‖z − cD‖² + ρ‖c‖₀, with atoms of length at most 1. For
    each batch, of shape (signals, n), `L0Optimizer` finds the codes from scratch; then the atoms
    take one step. No code is kept, so memory does not grow with the data.

    Args:
        atoms: the first dictionary, (l, n). A few of the signals will do.
        rho: the price of a nonzero code.
        coding_steps: the steps of `L0Optimizer` for each batch.
        lr: Adam's learning rate for the atoms.

    Attributes:
        atoms: the dictionary, (l, n).

    Raises:
        ValueError: if `rho`, `coding_steps` or `lr` is not positive.
    """

    def __init__(
        self, atoms: Tensor, rho: float = 0.1, coding_steps: int = 120, lr: float = 3e-3
    ) -> None:
        super().__init__()
        check_positive(rho=rho, lr=lr)
        check_count(coding_steps=coding_steps)
        self.atoms = nn.Parameter(nn.functional.normalize(atoms, dim=1))
        self.rho, self.coding_steps, self.lr = rho, coding_steps, lr

    @torch.no_grad()
    def encode(self, signals: Tensor, watch: Callable[[Iteration], None] | None = None) -> Tensor:
        """Find the sparse codes of some signals, for the present atoms.

        Args:
            signals: (signals, n).
            watch: called after each step with an `Iteration`, whose figures are sums over the
                signals.

        Returns:
            The codes, (signals, l).
        """
        gram, correlation = self.atoms @ self.atoms.T, signals @ self.atoms.T
        codes = torch.zeros_like(correlation)
        inner = torch.optim.SGD([codes], 1 / float(torch.linalg.eigvalsh(gram)[-1]), momentum=0.8)
        # Atoms have unit length, so Pen(α) turns into a hard threshold at α = 1.
        optimizer = L0Optimizer(
            inner, [codes], rho=self.rho, total_steps=self.coding_steps, schedule=Geometric(0.1, 2)
        )
        with warnings.catch_warnings():  # The wrapper's advice knows nothing of the unit length.
            warnings.filterwarnings("ignore", "α ")
            for _ in range(self.coding_steps):
                codes.grad = torch.addmm(correlation, codes, gram, beta=-1)
                optimizer.step()
                if watch:
                    watch(self._iteration(optimizer, signals, codes))
        return codes

    def _iteration(self, optimizer: L0Optimizer, signals: Tensor, codes: Tensor) -> Iteration:
        objective, gap = self.objective(signals, codes) * len(signals), optimizer.complementarity()
        count = int(codes.count_nonzero())
        return Iteration(optimizer.alpha, math.nan, float(objective), count, float(gap))

    def objective(self, signals: Tensor, codes: Tensor) -> Tensor:
        """The mean over the signals of ½‖z − cD‖² + ρ‖c‖₀, for these codes."""
        error = (signals - codes @ self.atoms).square().sum() / 2
        return (error + self.rho * codes.count_nonzero()) / len(signals)

    def training_step(self, signals: Tensor) -> Tensor:
        objective = self.objective(signals, self.encode(signals))
        self.log("objective", objective, prog_bar=True)
        return objective

    @torch.no_grad()
    def on_train_batch_end(self, *_: object) -> None:
        self.atoms.div_(self.atoms.norm(dim=1, keepdim=True).clamp(min=1))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([self.atoms], self.lr)
