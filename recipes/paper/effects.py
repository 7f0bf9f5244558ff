"""A linear model's features and their effects: as a table, a file and a plot."""

from __future__ import annotations

import numpy as np

from torch_l0pen.recipes.data.samples import Samples
from torch_l0pen.recipes.data.text import listing
from torch_l0pen.recipes.output import Output, legend
from torch_l0pen.recipes.paper.fitted import FittedModel
from torch_l0pen.utils.text import table

_SHOWN = 30


def report(
    model: FittedModel, train: Samples, output: Output, unshrunk: np.ndarray | None = None
) -> str:
    """Write weights.csv and weights.png, and return a table of the features' effects.

    Features are ordered by the effect of a change of one standard deviation, strongest first.

    Args:
        unshrunk: the effects without the ridge, if there is one; NaN where they are unbounded.
    """
    weights, (slopes, intercepts) = np.array(model.weights), model.in_own_units()
    typical = slopes * train.filled(model.columns or []).deviations(model.features)
    order = np.argsort(-np.abs(typical).max(0), kind="stable")
    outcomes = model.classes[-len(weights) :] or [model.target or "the label"]
    header = [f"{what} for {name}" for what in ("weight", "effect per unit") for name in outcomes]
    values = np.vstack([weights, slopes])
    if unshrunk is not None:
        header += [f"effect without the ridge for {name}" for name in outcomes]
        values = np.vstack([values, unshrunk])
    lines = zip([model.features[i] for i in order], *values[:, order].tolist(), strict=True)
    output.csv("weights.csv", ["feature", *header], lines)

    which = f"'{outcomes[0]}'" if len(outcomes) == 1 else "each class"
    scale = {"logistic": "the log-odds of ", "svm": "the score for "}.get(model.kind, "") + which
    title, top = f"{len(order)} of {len(train.features)} features", order[:_SHOWN]
    drawn = f"the {_SHOWN} strongest of {len(order)} features" if len(order) > _SHOWN else title
    _draw([model.features[i] for i in top], typical[:, top], outcomes, drawn, scale, output)
    header, columns = outcomes, slopes
    if len(outcomes) == 1:
        header, columns = ["per unit", "per standard deviation"], np.vstack([slopes, typical])
    rows = [[model.features[i], *(f"{v:+.4g}" if v else "" for v in columns[:, i])] for i in top]
    rows.append(["(intercept)", *(f"{v:+.4g}" for v in intercepts), *[""] * (len(outcomes) == 1)])
    more = [f"... and {len(order) - _SHOWN} more in weights.csv"] * (len(order) > _SHOWN)
    if unshrunk is not None:
        more.append(f"\n{_shrinkage(model.features, slopes, unshrunk)}")
    elif model.kind == "svm":
        more.append(
            "\nThe margin sets the scale of these weights, so only their ratios have a meaning."
        )
    if model.kind == "svm":  # It chooses no features, though a few weights may happen to be 0.
        title = "The features that have a weight"
    lead = f"{title}, and what one unit more of each adds to {scale}:\n"
    return "\n".join([lead, table(["feature", *header], rows), *more])


def _shrinkage(features: list[str], slopes: np.ndarray, unshrunk: np.ndarray) -> str:
    if (endless := np.isnan(unshrunk).any(0)).any():
        names = listing([features[i] for i in np.flatnonzero(endless)])
        return (
            f"A ridge shrinks these effects. Without it those of {names} would grow without end, "
            "because some rows can be told apart without error."
        )
    lost = 1 - slopes[unshrunk != 0] / unshrunk[unshrunk != 0]
    ends = dict.fromkeys(f"{share:.0%}" for share in (lost.min(), lost.max()))
    return f"A ridge shrinks these effects by {' to '.join(ends)}; weights.csv has them without it."


def _draw(
    features: list[str],
    effects: np.ndarray,
    outcomes: list[str],
    title: str,
    scale: str,
    output: Output,
) -> None:
    effects, outcomes, places = effects[:10], outcomes[:10], np.arange(len(features))
    height = 1.8 + len(features) * (0.2 + 0.06 * len(outcomes))
    with output.figure("weights.png", 7.5, height) as figure:
        axis, step = figure.subplots(), 0.8 / len(outcomes)
        if outcomes[1:]:
            bars = [
                axis.barh(places + step * (i + 0.5) - 0.4, class_effects, step)
                for i, class_effects in enumerate(effects)
            ]
        else:
            bars = [
                axis.barh(places, part, step)
                for part in (effects[0].clip(0), effects[0].clip(max=0))
            ]
        legend(axis, bars, outcomes if outcomes[1:] else ["raises it", "lowers it"])
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_yticks(places, [name[:40] for name in features])
        for place in places[1:] if outcomes[1:] else ():
            axis.axhline(place - 0.5, color="0.85", linewidth=0.6)
        axis.use_sticky_edges = False
        axis.set(ylim=(len(features) - 0.4, -0.6), ylabel="feature", title=f"Effects of {title}")
        axis.set_xlabel(f"change in {scale} per standard deviation", wrap=True)
