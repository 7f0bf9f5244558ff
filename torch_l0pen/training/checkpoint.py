"""The wrapper's share of an optimizer's state dict.

Distributed checkpointing keeps only "state" and "param_groups", so everything lives there, under
keys that start with `l0_`. The format is described in docs/formats.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_l0pen.training.shards import local
from torch_l0pen.training.slots import Slot

VERSION = 1
_PER_PARAMETER = ("l0_version", "l0_y", "l0_knee")


def layout(slots: Sequence[Slot], group: dict[str, Any]) -> str:
    """A line that tells one group's parameters and structures from any other's."""
    kinds = {s.parameter: s.designation.structure or "entries" for s in slots}
    return "; ".join(f"{list(p.shape)} {kinds.get(p, 'dense')}" for p in group["params"])


def merged(
    inner: dict[str, Any], groups: Sequence[dict[str, Any]], slots: Sequence[Slot]
) -> dict[str, Any]:
    """The inner optimizer's state dict with the buffers added. The original is not changed."""
    keys = _keys(inner, groups)
    # Distributed checkpointing wants an entry for every parameter once any has one.
    state = {key: {**inner["state"].get(key, {}), "l0_version": VERSION} for key in keys.values()}
    for slot in slots:
        state[keys[slot.parameter]].update(l0_y=slot.whole(slot.buffer), l0_knee=slot.knee)
    saved_groups = [
        {**saved, "l0_layout": layout(slots, group)}
        for saved, group in zip(inner["param_groups"], groups, strict=True)
    ]
    return {**inner, "state": state, "param_groups": saved_groups}


def split(
    saved: dict[str, Any], groups: Sequence[dict[str, Any]], slots: Sequence[Slot]
) -> tuple[dict[str, Any], list[tuple[Tensor, Tensor]] | None]:
    """Check a state dict. Return the inner optimizer's part, and each slot's buffer and knee
    unless it came from a plain optimizer."""
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state dict: it lacks state or param_groups")
    sizes = [[len(group["params"]) for group in side] for side in (saved["param_groups"], groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"the checkpoint is of another model: its parameter groups have sizes {sizes[0]}, "
            f"and this optimizer's {sizes[1]}"
        )
    keys, first = _keys(saved, groups), saved["param_groups"][0]
    if "l0_version" not in first:
        _check_plain(saved, keys)
        return saved, None
    if first["l0_version"] > VERSION:
        raise ValueError(
            f"the checkpoint has format version {first['l0_version']}, and this release reads up "
            f"to {VERSION}; upgrade torch_l0pen"
        )
    for index, (theirs, group) in enumerate(zip(saved["param_groups"], groups, strict=True)):
        ours = layout(slots, group)
        for position, pair in enumerate(
            zip(theirs.get("l0_layout", ours).split("; "), ours.split("; "), strict=True)
        ):
            if pair[0] != pair[1]:
                raise ValueError(
                    f"the checkpoint is of another model or selection: parameter {position} of "
                    f"group {index} has shape {pair[0]} there, and {pair[1]} here"
                )
    if first["l0_target"] != groups[0]["l0_target"]:
        raise ValueError(
            f"the checkpoint was made for {first['l0_target']}, and this optimizer aims for "
            f"{groups[0]['l0_target']}; to change the target, load the model's weights only"
        )
    buffers = []
    for slot in slots:
        entry = saved["state"].get(keys[slot.parameter], {})
        if "l0_y" not in entry or local(entry["l0_y"]).numel() != slot.buffer.numel():
            raise ValueError(f"the checkpoint has no y buffer that fits {slot.designation.name}")
        buffers.append((local(entry["l0_y"]).reshape(slot.buffer.shape), local(entry["l0_knee"])))
    state = {key: _without(entry, _PER_PARAMETER) for key, entry in saved["state"].items()}
    return {
        **saved,
        "state": {key: entry for key, entry in state.items() if entry},
        "param_groups": [_without(group, ("l0_layout",)) for group in saved["param_groups"]],
    }, buffers


def _check_plain(saved: dict[str, Any], keys: dict[Tensor, Any]) -> None:
    for parameter, key in keys.items():
        for name in ("exp_avg", "momentum_buffer", "square_avg", "sum"):
            value = saved["state"].get(key, {}).get(name)
            if isinstance(value, Tensor) and value.shape != parameter.shape:
                raise ValueError(
                    f"the checkpoint is of another model: parameter {key} has shape "
                    f"{tuple(value.shape)} there, and {tuple(parameter.shape)} here"
                )


def _keys(saved: dict[str, Any], groups: Sequence[dict[str, Any]]) -> dict[Tensor, Any]:
    return {
        parameter: key
        for packed, group in zip(saved["param_groups"], groups, strict=True)
        for key, parameter in zip(packed["params"], group["params"], strict=True)
    }


def _without(entry: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key not in keys}
