"""The subproblem of a linear model, solved loosely by coordinate descent on a working set."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_l0pen.penalties import PenaltyTerm
from torch_l0pen.problems.linear.frontier import loops
from torch_l0pen.problems.linear.frontier.block import Block
from torch_l0pen.problems.linear.model import LinearModel

#: A subproblem gets this many Newton steps, each of at most this many passes. Three steps, or 100
#: passes, led to no better supports.
_STEPS, _PASSES = 2, 30


class Descent:
    """A `Subproblem` with the solutions of the model's own. It starts from the model's weights."""

    beta = LinearModel.beta
    #: The last subproblem is loose too, because every support is refitted afterwards.
    loose = tight = LinearModel.loose

    def __init__(self, model: LinearModel, whole: Block) -> None:
        self.model, self.whole = model, whole
        #: The columns that are not zero or always stay, and their values.
        self.held = np.flatnonzero(((model.v != 0) | ~model.optional).numpy())
        self.values, self._loss = model.v.numpy()[self.held], float(model.loss())
        self._derivatives = torch.stack(model.fit.derivatives(model.scores)).numpy()

    def first_knee(self) -> float:
        return self.model.first_knee()

    def magnitudes(self) -> Tensor:
        return torch.from_numpy(np.abs(self.values) * self.whole.optional[self.held])

    def loss(self) -> float:
        return self._loss

    def solve(self, term: PenaltyTerm, tolerance: float) -> bool:
        """Alternate y at its minimiser with a Newton step."""
        strongest = float(term.force(self.model.v.new_zeros(1)))
        tolerance *= min(self.model.steepest, max(strongest, 1e-3 * self.model.unit))
        for _ in range(_STEPS):
            self._admit(strongest)
            part = self.whole.part(self.held)
            force = term.force(self.magnitudes()).numpy() * part.optional
            self._loss, slope = loops.lasso_step(
                *part.problem, self.values, force, self._derivatives, tolerance, _PASSES
            )
            stays = (self.values != 0) | ~part.optional
            self.held, self.values = self.held[stays], self.values[stays]
            if slope <= tolerance:
                break
        return True

    def _admit(self, force: float) -> None:
        """Add the steepest few of the weights that want to leave zero."""
        slopes = np.abs(self.whole.rows @ self._derivatives[0].astype(np.float32))
        slopes[self.held] = 0
        new, most = np.flatnonzero(slopes > force), max(20, len(self.held) // 2)
        if len(new) > most:
            new = new[slopes[new].argpartition(-most)[-most:]]
        self.held = np.concatenate([self.held, new])
        self.values = np.concatenate([self.values, np.zeros(len(new))])
