"""The reconstruction of one layer: min ½‖X·Wᵀ − Y‖² + ρ‖W‖₀, from H = XᵀX and B = YᵀX."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_l0pen.model.structures import NM
from torch_l0pen.training.groups.entries import Competing, ranked
from torch_l0pen.training.step import step_

#: The damping towards the old weights, with H scaled to a unit diagonal, is this factor times the
#: number of H's columns over that of X's rows. Few rows would be overfitted, and the more so if the
#: fit also chooses its support.
DENSE_DAMPING, SPARSE_DAMPING = 0.3, 1.0
#: The least damping, which is enough for float32 to factor a singular H.
_LEAST_DAMPING = 1e-4
#: A column with less than this share of the mean variance is scaled as if it had that much.
_LEAST_VARIANCE = 1e-3
#: c = 1/λ in each stage of the sparse fit. A small c lets the support move, and a large one
#: lets it settle.
_STIFFNESS = (0.1, 0.2, 0.4, 0.8, 1.5)
_STEPS_PER_STAGE = 5
#: Conjugate-gradient steps on the support that was found.
_POLISHING_STEPS = 10
#: Conjugate-gradient steps on the support of a weight that was pruned before. These start further
#: from the minimum.
_STEPS_ON_OLD_SUPPORT = 30
#: The stages and polishing steps for N:M, which leaves less to choose. On SmolLM2's layers at 2:4,
#: they take half the time of the settings above, and end with 1% to 4% more error.
_PATTERN_STIFFNESS, _PATTERN_POLISHING_STEPS = (0.2, 0.6, 1.5), 3
#: During the steps, the threshold T is estimated from at most this many scores. The final support
#: is chosen exactly.
_SAMPLE = 1 << 15
#: A weight with this share of zeros or more was pruned before, and keeps them. Rounding to 16 bits
#: leaves far fewer.
_PRUNED = 0.01
_TINY = 1e-30


def is_pruned(weight: Tensor) -> bool:
    return bool(weight.count_nonzero() <= (1 - _PRUNED) * weight.numel())


def unit_diagonal(
    gram: Tensor, rows: int, pull: float = DENSE_DAMPING
) -> tuple[Tensor, Tensor, float]:
    """The damped H of the scaled inputs, their scales, and the damping."""
    variance = gram.diagonal()
    scales = (variance + _LEAST_VARIANCE * variance.mean()).sqrt()
    scales = torch.where(scales > _TINY**0.5, scales, 1)
    damping = max(pull * len(gram) / max(rows, 1), _LEAST_DAMPING)
    scaled = (gram / scales).div_(scales[:, None])
    scaled.diagonal().add_(damping)
    return scaled, scales, damping


def cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor of matrices that are positive definite except for rounding.

    If the factorisation fails, it is repeated with ever more added to the diagonal.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    added = 1e-6
    while failed.any() and added < 1e3:
        damped = matrix.clone()
        diagonal = damped.diagonal(0, -2, -1)
        diagonal += added * diagonal.abs().amax(-1, keepdim=True) + _TINY
        factor, failed = torch.linalg.cholesky_ex(damped)
        added *= 10
    return factor


class Support(Competing):
    """A rule for which entries may be nonzero. `step_` asks it for scores and thresholds."""

    #: How far the budget has fallen, from 0 to 1.
    ramp = 1.0
    stiffness: Sequence[float] = _STIFFNESS
    polishing_steps = _POLISHING_STEPS

    def score(self, z: Tensor) -> Tensor:
        return z.abs()

    @abstractmethod
    def best(self, z: Tensor) -> Tensor:
        """The mask of the entries of z that stay, with the budget met exactly."""


class Scattered(Support):
    """Unstructured sparsity: any `count` entries stay.

    `rows` holds each output's sensitivity d, as a column.
    """

    def __init__(self, count: int, rows: Tensor | None = None) -> None:
        self._count, self._rows = count, rows

    def score(self, z: Tensor) -> Tensor:
        return z.abs() if self._rows is None else z.abs().mul_(self._rows)

    def threshold(self, scores: Tensor) -> Tensor:
        stride = math.ceil(scores.numel() / _SAMPLE)
        while math.gcd(stride, scores.shape[1]) > 1:  # The sample must meet every column.
            stride += 1
        sample = scores.flatten()[::stride]
        zeros = round(len(sample) * (1 - (self._count / scores.numel()) ** self.ramp))
        if not zeros:
            return scores.new_full((), _TINY)
        return sample.kthvalue(zeros).values.clamp(min=_TINY)

    def best(self, z: Tensor) -> Tensor:
        kept = self.score(z).flatten().topk(self._count, sorted=False).indices
        return torch.zeros_like(z, dtype=torch.bool).flatten().index_fill_(0, kept, 1).view_as(z)


class Patterned(Support):
    """N:M sparsity: N of every M consecutive inputs stay, at each of a kernel's `places`."""

    stiffness, polishing_steps = _PATTERN_STIFFNESS, _PATTERN_POLISHING_STEPS

    def __init__(self, pattern: NM, places: int = 1) -> None:
        self._n, self._shape = pattern.n, (-1, pattern.m, places)

    def threshold(self, scores: Tensor) -> Tensor:
        patterns = scores.view(self._shape)
        found = ranked(patterns.transpose(1, 2).flatten(0, 1), self._n + 1).mul(self.ramp)
        found = found.clamp_(min=_TINY).view(len(patterns), 1, -1)
        return found.expand_as(patterns).reshape(scores.shape)

    def best(self, z: Tensor) -> Tensor:
        patterns = self.score(z).view(self._shape)
        kept = patterns.topk(self._n, dim=1, sorted=False).indices
        return torch.zeros_like(patterns, dtype=torch.bool).scatter_(1, kept, True).view_as(z)


class LayerProblem:
    """½·tr(W·H·Wᵀ) − tr(B·Wᵀ), damped towards the old weights, with H scaled to a unit diagonal.

    Old weights that were pruned keep their zeros.
    """

    def __init__(
        self, gram: Tensor, cross: Tensor, old: Tensor, rows: int, pull: float = DENSE_DAMPING
    ) -> None:
        self.gram, self.scales, damping = unit_diagonal(gram, rows, pull)
        self.old = (old * self.scales).contiguous()
        self.cross = (cross / self.scales).add_(self.old, alpha=damping)
        self._free = old != 0 if is_pruned(old) else None

    def dense(self) -> Tensor:
        """The minimiser without new zeros.

        Only the change from the old weights is solved for, which keeps rounding errors small.
        """
        if self._free is not None:
            return self.on_support(self.old, self._free, _STEPS_ON_OLD_SUPPORT) / self.scales
        slope = self.cross - self.old @ self.gram
        return (self.old + torch.cholesky_solve(slope.T, cholesky(self.gram)).T) / self.scales

    def sparse(self, support: Support) -> Tensor:
        """Sparse weights that meet the budget of `support`.

        They come from the library's step with memory, whose inner optimizer is here the exact
        proximal step of the quadratic. The budget falls over the first half of the steps.
        """
        w, r = self.old.clone(), torch.zeros_like(self.old)
        stiffness = support.stiffness
        falling, taken, before = len(stiffness) * _STEPS_PER_STAGE // 2, 0, stiffness[0]
        for c in stiffness:
            shifted = self.gram.clone()
            shifted.diagonal().add_(c)
            inverse = torch.cholesky_inverse(cholesky(shifted))
            r *= before / c  # r = −λ∇f, and the gradient has not changed.
            for _ in range(_STEPS_PER_STAGE):
                taken += 1
                support.ramp = min(1.0, taken / falling)
                w = torch.add(self.cross, w.sub_(r), alpha=c) @ inverse
                step_(support, w if self._free is None else w.mul_(self._free), r, 1.0)
            before = c
        kept = support.best(w + r) if self._free is None else support.best(w + r) & self._free
        return self.on_support(w, kept, support.polishing_steps) / self.scales

    def on_support(self, w: Tensor, kept: Tensor, steps: int = _POLISHING_STEPS) -> Tensor:
        """Minimise over the entries `kept`, by conjugate gradients from w, row by row.

        Both w and the result are in terms of the scaled inputs.
        """
        mask = kept.to(w.dtype)
        w = w * mask
        residual = (self.cross - w @ self.gram).mul_(mask)
        direction, square = residual.clone(), residual.square().sum(1, keepdim=True)
        for _ in range(steps):
            product = (direction @ self.gram).mul_(mask)
            length = square / (direction * product).sum(1, keepdim=True).clamp_(min=_TINY)
            w.addcmul_(direction, length)
            residual.addcmul_(product, length, value=-1)
            before, square = square, residual.square().sum(1, keepdim=True)
            direction = torch.addcmul(residual, direction, square / before.clamp_(min=_TINY))
        return w.masked_fill_(~kept, 0)
