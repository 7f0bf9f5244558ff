"""The wrapper's share of an optimizer's state dict.

Distributed checkpointing keeps only "state" and "param_groups", so everything lives there, under
keys that start with `l0_`. The format is described in docs/formats.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_l0pen.counting.designation import Designation
from torch_l0pen.counting.layout import Layout
from torch_l0pen.counting.shards import is_distributed, local, whole
from torch_l0pen.training.counters import START
from torch_l0pen.training.rule import Rule

VERSION = 2
#: Ends the target of a budget that is reached without memory.
PLAIN = " without memory"
#: The key of the first group that holds the `Plan`: "" before there is one, "null" for none.
UNITS = "l0_units"
_TRANSPOSED = " transposed"
Saved = dict[str, Any]


def save(rule: Rule, target: str, inner: Saved) -> Saved:
    """The inner optimizer's state dict with the wrapper's keys added."""
    groups = rule.optimizer.param_groups
    keys = _keys(inner, groups)
    # Distributed checkpointing wants an entry for every parameter once any has one.
    state = {key: {**inner["state"].get(key, {}), "l0_version": VERSION} for key in keys.values()}
    for tensor, (parameter, name) in _places(rule).items():
        state[keys[parameter]][name] = whole(rule.buffer.parts[tensor], tensor)
    vectors = {f"l0_{name}": vector for name, vector in rule.vectors().items()}
    state[keys[rule.layout.designations[0].parameter]].update(vectors)
    marks = {"l0_version": VERSION, "l0_target": target, "l0_alpha": rule.alpha}
    saved_groups = [
        {**saved, **marks, "l0_layout": _describe(rule.layout, group)}
        for saved, group in zip(inner["param_groups"], groups, strict=True)
    ]
    return {**inner, "state": state, "param_groups": saved_groups}


def load_(rule: Rule, saved: Saved, target: str) -> bool:
    """Load a state dict, or refuse it whole. Return whether it had the wrapper's buffers."""
    optimizer, layout = rule.optimizer, rule.layout
    version = _check(saved, optimizer.param_groups, layout, target)
    keys = _keys(saved, optimizer.param_groups)
    entries = {tensor: saved["state"].get(key, {}) for tensor, key in keys.items()}
    copies = _copies(rule, entries) if version == VERSION else []
    marks = ("l0_version", "l0_target", "l0_layout", UNITS)
    groups = [{k: v for k, v in group.items() if k not in marks} for group in saved["param_groups"]]
    optimizer.load_state_dict({**packed(saved)[0], "param_groups": groups})
    for ours, theirs in copies:
        ours.copy_(theirs.clone())  # Distributed checkpointing hands back our own tensors.
    if version:
        rule.alpha = groups[0]["l0_alpha"]
    return _upgrade_(rule, entries) if version == 1 else bool(version)


def _places(rule: Rule) -> dict[Tensor, tuple[Tensor, str]]:
    """Under which parameter and key each buffer is saved. A companion goes with its weight,
    since it need not be one of this optimizer's parameters."""
    designations = rule.layout.designations
    places = {own.parameter: (own.parameter, "l0_buffer") for own in designations}
    for own in designations:
        for index, tensor in enumerate(own.companions if own.tiled else ()):
            places.setdefault(tensor, (own.parameter, f"l0_buffer_{index}"))
    return places


def _copies(rule: Rule, entries: dict[Tensor, Saved]) -> list[tuple[Tensor, Tensor]]:
    """Pairs of a tensor of the run and what was saved for it."""
    first = entries[rule.layout.designations[0].parameter]
    pairs: list[tuple[Tensor, Any]]
    pairs = [(rule.buffer.parts[t], entries[p].get(name)) for t, (p, name) in _places(rule).items()]
    pairs += [(vector, first.get(f"l0_{name}")) for name, vector in rule.vectors().items()]
    if any(theirs is None or local(theirs).shape != local(ours).shape for ours, theirs in pairs):
        raise ValueError(
            "the checkpoint lacks buffers that fit; build the wrapper with the arguments that "
            "it was saved with, and do not flatten its state dict"
        )
    return [(local(ours), local(theirs)) for ours, theirs in pairs]


def _upgrade_(rule: Rule, entries: dict[Tensor, Saved]) -> bool:
    """Version 1 had one `l0_y` for each x, and one `l0_knee` for each parameter."""
    counters, layout = rule.counters, rule.layout
    counters.ramp, counters.measured, counters.settled = START["ramp"], False, False
    if rule.options.with_memory:
        counters.eta = START["eta"]
    own_entries = {own: entries[own.parameter] for own in layout.designations}
    if not all("l0_y" in entry for entry in own_entries.values()):
        return False

    def converted(stored: Tensor) -> Tensor:
        return stored if counters.fixed else rule.from_version_1(stored)

    for own, entry in own_entries.items():
        if "l0_knee" in entry:
            layout.thresholds.values.copy_(local(entry["l0_knee"]))
        if not own.tiled:
            rule.buffer.parts[own.parameter].copy_(converted(local(entry["l0_y"])))
    for tiling in layout.tilings:
        stored = [own_entries[own]["l0_y"] for own in tiling.designations]
        stored = [y.full_tensor() if is_distributed(y) else y for y in stored]
        joined = converted(torch.cat([y.flatten().to(tiling.entries) for y in stored]))
        if counters.fixed:
            tiling.mask_(joined == 1, rule.buffer)
        else:
            tiling.write_(joined, rule.buffer)
    return True


def _describe(layout: Layout, group: Saved) -> str:
    """A line that tells one group's parameters and structures from any other's."""
    kinds = {own.parameter: _kind(own) for own in layout.designations}
    return "; ".join(f"{list(p.shape)} {kinds.get(p, 'dense')}" for p in group["params"])


def _kind(own: Designation) -> str:
    turned = own.structure is not None and own.axes != (0, 1)
    return f"{own.structure or 'entries'}{_TRANSPOSED * turned}"


def as_saved(candidates: Sequence[Designation], saved: Saved, groups: Sequence[Saved]) -> list[Any]:
    """The designations, where the checkpoint has the last word: on weights that are frozen now,
    and on those that version 1 did not select or did not know to be transposed."""
    kinds: dict[Tensor, str] = {}
    for theirs, group in zip(saved.get("param_groups", ()), groups, strict=False):
        lines = theirs["l0_layout"].split("; ") if "l0_layout" in theirs else []
        kinds |= dict(
            zip(group["params"], (line.partition("] ")[2] for line in lines), strict=False)
        )
    found = []
    for own in candidates:
        kind = kinds.get(own.parameter)
        if own.role.optional and kind == "dense" and not own.waiting:
            continue
        if kind and f"{kind}{_TRANSPOSED}" == _kind(own):
            own = replace(own, role=own.role._replace(axes=(0, 1)), companions=[])
        found.append(replace(own, waiting=False) if own.waiting and kind == _kind(own) else own)
    return found


def packed(saved: Saved) -> tuple[Saved, Saved]:
    """A state dict that the inner optimizer can load, and the entries that it lacks."""
    entries = saved["state"].items()
    plain = {key: own for key, entry in entries if (own := _without_ours(entry))}
    ours = {
        key: {n: v for n, v in entry.items() if n not in plain.get(key, ())}
        for key, entry in entries
    }
    return {**saved, "state": plain}, ours


def unpacked(plain: Saved, ours: Saved) -> Saved:
    return {**plain, "state": {key: plain["state"].get(key, {}) | own for key, own in ours.items()}}


def buffers(saved: Saved) -> dict[Any, dict[str, Tensor]]:
    """A copy of those in a state dict, which fixing the support overwrites."""
    return {
        key: {n: t.to("cpu", copy=True) for n, t in entry.items() if n.startswith("l0_buffer")}
        for key, entry in saved["state"].items()
    }


def reopened(saved: Saved, copies: dict[Any, Any], version: int) -> Saved:
    """The state dict of a fixed run, as it was when its `buffers` were copied."""
    for key, entry in copies.items():
        saved["state"][key].update({"l0_y": entry} if version == 1 else entry)
    for group in saved["param_groups"]:
        group["l0_fixed"] = False
        if version == 1:
            group.update(l0_version=1, l0_target=group["l0_target"].removesuffix(PLAIN))
    return saved


def _check(saved: Saved, groups: Sequence[Saved], layout: Layout, target: str) -> int:
    """The version of a state dict that fits; 0 for that of a plain optimizer."""
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state dict: it lacks state or param_groups")
    sizes = [[len(group["params"]) for group in side] for side in (saved["param_groups"], groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"the checkpoint is of another model: its parameter groups have sizes {sizes[0]}, "
            f"and this optimizer's {sizes[1]}"
        )
    first = saved["param_groups"][0]
    if "l0_version" not in first:
        _check_plain(saved, _keys(saved, groups))
        return 0
    if first["l0_version"] > VERSION:
        raise ValueError(
            f"the checkpoint has format version {first['l0_version']}, and this release reads up "
            f"to {VERSION}; upgrade torch_l0pen"
        )
    for index, (theirs, group) in enumerate(zip(saved["param_groups"], groups, strict=True)):
        ours = _describe(layout, group)
        for position, pair in enumerate(
            zip(theirs.get("l0_layout", ours).split("; "), ours.split("; "), strict=True)
        ):
            if pair[0] != pair[1]:
                raise ValueError(
                    f"the checkpoint is of another model or selection: parameter {position} of "
                    f"group {index} has shape {pair[0]} there, and {pair[1]} here"
                )
    if first["l0_target"] != (target.removesuffix(PLAIN) if first["l0_version"] == 1 else target):
        raise ValueError(
            f"the checkpoint was made for {first['l0_target']}, and this optimizer aims for "
            f"{target}; to change the target, load the model's weights only"
        )
    return first["l0_version"]


def _check_plain(saved: Saved, keys: dict[Tensor, Any]) -> None:
    for parameter, key in keys.items():
        for name in ("exp_avg", "momentum_buffer", "square_avg", "sum"):
            value = saved["state"].get(key, {}).get(name)
            if isinstance(value, Tensor) and value.shape != parameter.shape:
                raise ValueError(
                    f"the checkpoint is of another model: parameter {key} has shape "
                    f"{tuple(value.shape)} there, and {tuple(parameter.shape)} here"
                )


def _keys(saved: Saved, groups: Sequence[Saved]) -> dict[Tensor, Any]:
    return {
        parameter: key
        for packed, group in zip(saved["param_groups"], groups, strict=True)
        for key, parameter in zip(packed["params"], group["params"], strict=True)
    }


def _without_ours(entry: Saved) -> Saved:
    return {key: value for key, value in entry.items() if not str(key).startswith("l0_")}
