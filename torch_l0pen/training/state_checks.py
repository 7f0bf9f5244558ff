"""Whether a state dict is of this model, this selection and this target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_l0pen.model.designation import Designation
from torch_l0pen.training import state_v1
from torch_l0pen.training.groups.layout import Layout
from torch_l0pen.utils.checks import check_version

#: The newest version. Each rule says which one it saves.
VERSION = 3
#: In a description of the target, this comes before the name of p.
WITH_P = ", with p = "
_TRANSPOSED = " transposed"
Saved = dict[str, Any]


def keys_of(saved: Saved, groups: Sequence[Saved]) -> dict[Tensor, Any]:
    """Each parameter's key in the state dict."""
    return {
        parameter: key
        for packed, group in zip(saved["param_groups"], groups, strict=True)
        for key, parameter in zip(packed["params"], group["params"], strict=True)
    }


def describe(layout: Layout, group: Saved) -> str:
    """A line that tells one group's parameters and structures from any other's."""
    kinds = {designation.parameter: _kind(designation) for designation in layout.designations}
    return "; ".join(f"{list(p.shape)} {kinds.get(p, 'dense')}" for p in group["params"])


def _kind(designation: Designation) -> str:
    if designation.structure is None:
        return "entries"
    return str(designation.structure) + ("" if designation.axes == (0, 1) else _TRANSPOSED)


def as_saved(
    candidates: Sequence[Designation], saved: Saved, groups: Sequence[Saved]
) -> list[Designation]:
    """The designations, changed to agree with the checkpoint.

    The checkpoint decides for weights that are frozen now, and for those that version 1 did not
    select or did not know to be transposed.
    """
    kinds: dict[Tensor, str] = {}
    for theirs, group in zip(saved["param_groups"], groups, strict=True):
        lines = theirs["l0_layout"].split("; ") if "l0_layout" in theirs else []
        for parameter, line in zip(group["params"], lines, strict=False):
            kinds[parameter] = line.partition("] ")[2]
    found = []
    for candidate in candidates:
        kind = kinds.get(candidate.parameter)
        if candidate.role.optional and kind == "dense" and not candidate.waiting:
            continue
        if kind and f"{kind}{_TRANSPOSED}" == _kind(candidate):
            candidate = replace(candidate, role=candidate.role._replace(axes=(0, 1)), companions=[])
        if candidate.waiting and kind == _kind(candidate):
            candidate = replace(candidate, waiting=False)
        found.append(candidate)
    return found


def check_groups(saved: Saved, groups: Sequence[Saved]) -> None:
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state dict: it lacks state or param_groups")
    theirs, ours = ([len(g["params"]) for g in side] for side in (saved["param_groups"], groups))
    if theirs != ours:
        raise ValueError(
            f"the checkpoint is of another model: its parameter groups have sizes {theirs}, "
            f"and this optimizer's {ours}"
        )


def version_of(saved: Saved, groups: Sequence[Saved], layout: Layout, target: str) -> int:
    """Check that a state dict fits this run, and return its version; 0 for a plain optimizer's."""
    first = saved["param_groups"][0]
    if not (version := first.get("l0_version", 0)):
        _check_moments(saved, groups)
        return 0
    check_version("the checkpoint", version, VERSION)
    for index, (packed, group) in enumerate(zip(saved["param_groups"], groups, strict=True)):
        line = describe(layout, group)
        pairs = zip(packed.get("l0_layout", line).split("; "), line.split("; "), strict=True)
        for position, (theirs, ours) in enumerate(pairs):
            if theirs != ours:
                raise ValueError(
                    f"the checkpoint is of another model or selection: parameter {position} of "
                    f"group {index} has shape {theirs} there, and {ours} here"
                )
    aim = first["l0_target"]
    if WITH_P not in aim or first.get("l0_fixed"):  # p was not recorded, or no longer matters.
        aim, target = (text.partition(WITH_P)[0] for text in (aim, target))
    if aim != (state_v1.target(target) if version == 1 else target):
        raise ValueError(
            f"the checkpoint was made for {aim}, and this optimizer aims for "
            f"{target}; to change the target, load the model's weights only"
        )
    return version


def _check_moments(saved: Saved, groups: Sequence[Saved]) -> None:
    for parameter, key in keys_of(saved, groups).items():
        for name in ("exp_avg", "momentum_buffer", "square_avg", "sum"):
            value = saved["state"].get(key, {}).get(name)
            if isinstance(value, Tensor) and value.shape != parameter.shape:
                raise ValueError(
                    f"the checkpoint is of another model: parameter {key} has shape "
                    f"{tuple(value.shape)} there, and {tuple(parameter.shape)} here"
                )
