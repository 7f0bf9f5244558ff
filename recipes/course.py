"""The course of Algorithm 6.1 in a run: α, xᵀy, the objective and the count, by subproblem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torch_l0pen.recipes.output import Output, legend
from torch_l0pen.solver import Iteration

_PANELS = {
    "alpha": "α",
    "complementarity": "xᵀy",
    "objective": "objective f + ρ‖x‖₀",
    "nonzeros": "count ‖x‖₀",
}
#: The plot shows at most this many fits, one for each colour. The table has all fits.
_DRAWN = 10


def save_courses(courses: Mapping[str, Sequence[Iteration]], output: Output) -> None:
    """Write subproblems.csv and subproblems.png, from the history of each named fit."""
    rows = [
        [name, number, *(getattr(iteration, field) for field in _PANELS)]
        for name, history in courses.items()
        for number, iteration in enumerate(history, 1)
    ]
    output.csv("subproblems.csv", ["fit", "subproblem", *_PANELS], rows)
    drawn = dict(list(courses.items())[:_DRAWN])
    with output.figure("subproblems.png", 10, 6) as figure:
        axes = figure.subplots(2, 2, sharex=True).flatten()
        for axis, (field, title) in zip(axes, _PANELS.items(), strict=True):
            for history in drawn.values():
                values = [getattr(iteration, field) for iteration in history]
                axis.plot(range(1, len(values) + 1), values, ".-")
            axis.set(ylabel=title, xlabel="subproblem")
            axis.locator_params("x", integer=True)
        gaps = [i.complementarity for history in drawn.values() for i in history]
        axes[0].set_yscale("log")
        axes[1].set_yscale("symlog", linthresh=min(filter(None, gaps), default=1))
        axes[1].set_ylim(0, 2 * max(gaps, default=0) or 1)
        axes[1].yaxis.get_major_locator().set_params(numticks=7)
        for axis in axes[:2]:  # The usual labels of a log scale are formulas, which are turned off.
            axis.yaxis.set_major_formatter("{x:g}")
        low, high = axes[0].get_ylim()
        axes[0].yaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")
        legend(axes[0], axes[0].lines, list(drawn), fontsize="small")
        which = f", in the first {_DRAWN} of {len(courses)} fits" if len(courses) > _DRAWN else ""
        figure.suptitle(f"α grows until xᵀy ≤ δ{which}")
