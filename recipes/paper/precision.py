"""Whether a fit in float32 has reached the support that float64 gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_l0pen.recipes.base import Metrics
from torch_l0pen.recipes.data.text import note

#: Data of up to this many numbers is fitted again. For more, that second fit on the CPU would take
#: far longer than the one on a GPU which it checks.
_MOST_CHECKED = 20_000_000


class Found(NamedTuple):
    support: Tensor
    objective: float


def compared(single: Found, again: Callable[[], Found], numbers: int, what: str) -> Metrics:
    """Say how a float32 fit differs from `again`, which is the same fit in float64 on the CPU.

    Args:
        numbers: how many numbers the data has.
        what: a plural noun for the entries of the support, such as "features".
    """
    if numbers > _MOST_CHECKED:
        note(
            f"this float32 fit is too large to be checked against float64, so its {what} may "
            "differ; run it with --dtype float64 to compare"
        )
        return {"float64_differences": None}
    double = again()
    ours, theirs = single.support.cpu(), double.support
    if differences := int((ours != theirs).sum()):
        note(
            f"float32 did not reach the support of float64: it has {int((ours & ~theirs).sum())} "
            f"{what} that float64 has not, and lacks {int((theirs & ~ours).sum())} of that one's "
            f"{int(theirs.sum())}. The objectives are {single.objective:.6g} and "
            f"{double.objective:.6g}"
        )
    else:
        note(
            f"float32 reached the same {what} as a second fit in float64 on the CPU. The "
            f"objectives are {single.objective:.6g} and {double.objective:.6g}"
        )
    return {"float64_differences": differences, "float64_objective": double.objective}
