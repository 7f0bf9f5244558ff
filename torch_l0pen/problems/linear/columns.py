"""X as the linear models see it: centred, scaled and with an intercept, but not copied."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_l0pen.problems.design import DenseDesign, Design, Operator
from torch_l0pen.solver.precision import coarseness

#: A column whose variance is below this share of its mean square is shifted in a copy, since its
#: products would cancel. The others lose at most two digits of float64, or half a digit of float32.
_FAR = {torch.float64: 1e-4, torch.float32: 0.1}


@dataclass
class Columns(Operator):
    """X with standardised columns: column j is (column j of `design` − center) × scale + ones.

    An intercept is the last column, and need not be in `design`.
    """

    design: Design
    center: Tensor
    scale: Tensor
    ones: Tensor

    @classmethod
    def standardised(
        cls, design: Design, weights: Tensor, ridge: float, intercept: bool
    ) -> tuple[Columns, Tensor]:
        """The columns scaled to equal variance + ridge, and the weighted means that they lost."""
        mean, square = design.transposed_times(weights) * intercept, design.diagonal(weights)
        center, eps = mean, coarseness(weights.dtype)
        if (far := square - mean.square() < _FAR[weights.dtype] * square).any():
            design, shift = design.shifted(mean * far)
            center, square = design.transposed_times(weights), design.diagonal(weights)
            if eps:  # What the first mean missed would show in the intercept.
                mean = shift + center
        variance = square - center.square()
        # A column is constant if the sums' rounding, or that of its entries, explains the rest.
        varies = variance > (1e-12 + eps) * square + (1e-24 + eps**2) * mean.square()
        scale = torch.where(varies, ((1 + ridge) / (variance + ridge)).sqrt(), 0.0)
        pad = torch.nn.functional.pad
        center, scale = (pad(part, (0, int(intercept))) for part in (center, scale))
        return cls(design, center, scale, pad(0 * mean, (0, int(intercept)), value=1.0)), mean

    def _padded(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, len(self.scale) - len(values)))

    def times(self, v: Tensor) -> Tensor:
        scaled = v * self.scale
        return (
            self.design.times(scaled[: self.design.shape[1]]) + self.ones @ v - self.center @ scaled
        )

    def transposed_times(self, u: Tensor) -> Tensor:
        plain, total = self._padded(self.design.transposed_times(u)), u.sum()
        return (plain - total * self.center).mul_(self.scale).add_(total * self.ones)

    def diagonal(self, weights: Tensor) -> Tensor:
        first, second = (f(weights) for f in (self.design.transposed_times, self.design.diagonal))
        total, center = weights.sum(), self.center
        central = self._padded(second) - 2 * center * self._padded(first) + total * center.square()
        return central.clamp_(min=0) * self.scale.square() + total * self.ones

    def columns(self, index: Tensor) -> Columns | DenseDesign:
        """The columns at these positions: dense, unless that would take much more memory."""
        design = self.design.columns(index.clamp(max=self.design.shape[1] - 1))
        center, scale, ones = self.center[index], self.scale[index], self.ones[index]
        if (block := design.block()) is None:
            return Columns(design, center, scale, ones)
        return DenseDesign(block.sub_(center).mul_(scale).add_(ones))
