"""The penalty's step, which follows the inner optimizer's step on the loss f.

`step_` is the default step, with memory, and `plain_step_` is the paper's. Both shrink each group
by a share that depends on its score over a threshold. A group may be a single entry. The default
step remembers what the shrinking took, and gives it back in the next step except for the share δ.
The paper's forgets it. `fused_loops.py` has the same arithmetic for large weights on a CPU.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_l0pen.penalties import Penalty, Quartic
from torch_l0pen.training.groups.entries import Competing, Groups
from torch_l0pen.training.step_size import Scalar, StepSize

#: x/τ stays between this and its inverse, so that float32 never meets 0/0 or 0·∞.
FAR = 1e30


# fmt: off
def step_(
    groups: Competing, w: Tensor, r: Tensor, recall: Scalar,
    kept_share_: Callable[[Tensor], Tensor] = Quartic.kept_share_,
) -> Tensor:
    """The step with memory r, of which the share recall = 1 − δ is given back."""
    z = remembered(w, r, recall, out=r)                     # z = w + (1 − δ)·r
    allowed = groups.allowed(z)                             # Under w ≥ 0, there is no x⁻.
    ratios = groups.ratios(allowed)                         # T/score, with T = λαs
    shares = kept_share_(ratios)                            # (1 − (T/score)⁴)^¼, or 0
    _multiply(allowed, groups.spread(shares), out=w)        # w = z times its group's share
    z.sub_(w)                                               # r = z − w = λα·(y⁺ − y⁻)
    return shares


def plain_step_(
    groups: Groups, w: Tensor, lead: Tensor, larger: Tensor,
    p: Penalty, y_step: float, kappa: StepSize, dither: Scalar,
) -> None:
    """The paper's step. y is in units of s, the threshold is the knee τ, and κ = ηαs/τ.

    y⁺ and y⁻ are stored as their difference `lead`, and the `larger` of the two. See `y_of`.
    """
    z = groups.allowed(w.to(lead.dtype))
    u, side = over_the_knee(groups, z), groups.sides(z)     # x/τ, and whether x is x⁺ or x⁻
    if y_step == 1:
        y = y_of(side, lead, larger, out=lead)              # That part's stored y
        u = _pull_(groups, z, u, y, kappa, dither, out=w)   # x = max(0, x − ηαy)
        y = p.profile_(u)                                   # Each y goes to its minimiser,
        torch.addcmul(side, y, side, value=-1, out=lead)
        return
    side = (side + 0.5).sign_()                             # (A zero counts as x⁺.)
    y, idle = y_of(side, lead, larger), y_of(-side, lead, larger)
    u = _pull_(groups, z, u, y.clone(), kappa, dither, out=w)
    p.descend_(y, u, 1.0, y_step)                           # or takes a step on p(y) + α·xᵀy.
    p.descend_(idle, u.zero_(), 1.0, y_step)
    torch.maximum(y, idle, out=larger)
    torch.mul(idle.sub_(y), side, out=lead)


# fmt: on
def _pull_(
    groups: Groups, z: Tensor, u: Tensor, y: Tensor, kappa: StepSize, dither: Scalar, out: Tensor
) -> Tensor:
    """Write the pulled weights to `out`. Overwrite y with the new x/τ, and return that."""
    pulled = kappa.descend_(u, y).relu_()
    _round(_multiply(z, torch.div(pulled, u, out=u), out=z), dither, out=out)
    return groups.after_a_pull_(pulled)


def y_of(side: Tensor, lead: Tensor, larger: Tensor, out: Tensor | None = None) -> Tensor:
    """y⁺ where `side` is 1, and y⁻ where it is −1, from lead = y⁻ − y⁺ and the larger of the two.

    With `y_step=1` the larger is always s, so that both fit in one number for each weight.
    """
    return torch.addcmul(larger, lead, side, value=-1, out=out).clamp_(max=larger)


def over_the_knee(groups: Groups, z: Tensor) -> Tensor:
    """x/τ for each weight's group. It may be overwritten."""
    score = groups.score(z)
    return score.div_(groups.threshold(score)).clamp_(1 / FAR, FAR)


def remembered(w: Tensor, r: Tensor, recall: Scalar, out: Tensor | None = None) -> Tensor:
    """z = w + recall·r. All code must get z here, since an exact T equals one rounded score."""
    if isinstance(recall, Tensor):
        return torch.addcmul(w, r, recall, out=out)
    return torch.add(w, r, alpha=recall, out=out)


def _multiply(z: Tensor, share: Tensor, out: Tensor) -> Tensor:
    return torch.addcmul(z.new_zeros(()), z, share, out=out)  # A plain product would leave −0.


def _round(values: Tensor, dither: Scalar, out: Tensor) -> None:
    """Copy the values to `out`, with dithered rounding if that has 16 bits.

    Rounding to nearest would undo a small pull, and the paper's step has no memory to carry the
    error. So a value rounds up on the share of the steps that makes it right on average.
    """
    if spare := {torch.bfloat16: 16, torch.float16: 13}.get(out.dtype):
        offset = dither * (1 << spare)
        whole = offset.int() if isinstance(offset, Tensor) else int(offset)
        values = (values.view(torch.int32) + whole & -(1 << spare)).view(torch.float32)
    if values is not out:
        out.copy_(values)
