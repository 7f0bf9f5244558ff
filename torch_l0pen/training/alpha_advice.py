"""The warnings for an α, or an optimizer, that defeats the paper's method.

Each function returns the text of a warning, or None if all is well.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch.optim import Optimizer

from torch_l0pen.schedules import LARGEST_ALPHA

# The limits were set on an MLP for MNIST, under Adam and SGD. Within them, the objective was at
# most 1.6 times that of the default schedule. Beyond them it was up to 7 times that.

#: No warning is given for a first α of up to `_USUAL_FIRST` times the default schedule's, or for a
#: last α of at least `_USUAL_LAST` times the default schedule's.
_USUAL_FIRST, _USUAL_LAST = 4, 0.7
#: α grows too fast if a step becomes a hard threshold within this share of the growth phase, and
#: within this many steps.
_TOO_SOON = 0.1, 100
#: The share of the weights that may lie on the wrong side of the knee: beyond it at the start, or
#: inside it at the end.
_STRAY = 0.1
#: The share of the weights' squared sum that fixing the support may cut at one stroke.
_CUT = 0.05


class Scale(NamedTuple):
    """The default schedule's first and last α, and the α from which a step is a hard threshold."""

    first: float
    hard: float
    last: float

    @property
    def cure(self) -> str:
        return (
            f"Let α grow from about {self.first:.2g} to about {self.last:.2g} over the run, as it "
            "does if you leave out schedule="
        )


class Sizes(NamedTuple):
    """How many x are above 0, above the least size that can be worth ρ, and beyond the knee."""

    nonzero: int
    worthwhile: int
    beyond_knee: int


def on_growth(scale: Scale, before: float, alpha: float, step: int, steps: int) -> str | None:
    """A warning if α starts too large, grows too fast or would overflow.

    α has changed from `before` at this step of a growth phase of `steps` steps.
    """
    share, most = _TOO_SOON
    if scale.hard <= alpha and step == 0:
        return _too_large(scale, alpha)
    if before < scale.hard <= alpha and step < min(share * steps, most):
        return (
            f"α grows too fast: after {step} steps it is {alpha:.3g}, which settles the support "
            f"before the weights have learnt. Lower beta, or raise every. {scale.cure}"
        )
    if before < LARGEST_ALPHA <= alpha:
        return (
            f"α would overflow, so it stays at {LARGEST_ALPHA:g} from step {step} on. The zeros "
            "are held, but the support was settled long ago: lower beta, or stop there with delta="
        )
    return None


def on_a_priced_start(scale: Scale, alpha: float, beyond_knee: Callable[[], float]) -> str | None:
    """A warning if, under `rho=`, the first α leaves too many weights beyond the knee.

    `beyond_knee` returns the share of the weights that feel no pull after the first step.
    """
    if _USUAL_FIRST * scale.first < alpha < scale.hard and beyond_knee() > _STRAY:
        return _too_large(scale, alpha)
    return None


def _too_large(scale: Scale, alpha: float) -> str:
    return (
        f"α starts at {alpha:.3g}, which is too large: it holds the zeros and leaves large weights "
        f"alone, so the start decides the support, and not the loss. {scale.cure}"
    )


def on_a_priced_support(scale: Scale, alpha: float, sizes: Sizes) -> str | None:
    """A warning if, under `rho=`, α ended too small to decide which weights stay."""
    undecided = sizes.worthwhile - sizes.beyond_knee
    is_open = undecided > _STRAY * sizes.worthwhile or sizes.nonzero and not sizes.worthwhile
    if alpha < scale.hard and is_open:
        return (
            f"α ended at {alpha:.3g}, which is too small to bring xᵀy to 0: the penalty had "
            f"decided on only {sizes.beyond_knee} of the {sizes.nonzero} nonzeros when the support "
            f"was fixed, so their number does not reflect ρ. {scale.cure}"
        )
    return None


def on_a_cut(scale: Scale, alpha: float, cut: Callable[[], float]) -> str | None:
    """A warning if, under a budget, α ended so small that fixing the support cuts much.

    `cut` returns the share of the weights' squared sum that is cut.
    """
    if alpha < _USUAL_LAST * scale.last and (share := cut()) > _CUT:
        return (
            f"α ended at {alpha:.3g}, which is too small to bring xᵀy to 0: meeting the budget cut "
            f"{share:.0%} of the weights' squared sum at one stroke. {scale.cure}"
        )
    return None


def on_unknown_steps(optimizer: Optimizer) -> str:
    return (
        f"the step size of {type(optimizer).__name__} is not known, so ρ is no price in units of "
        "the loss, and the result need not minimise f + ρ‖w‖₀. A larger ρ still gives more zeros. "
        "Use SGD, Adam or one of their kin, or ask for sparsity= or nonzeros="
    )
