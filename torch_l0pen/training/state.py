"""Saving and loading a run, as the wrapper's share of an optimizer's state dict.

Distributed checkpointing keeps only "state" and "param_groups", so everything lives there, under
keys that start with `l0_`. The format is described in docs/formats.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from torch_l0pen.training import state_checks, state_v1
from torch_l0pen.training.groups.ties import UnitTies
from torch_l0pen.training.roster import Roster
from torch_l0pen.training.rule import Contents, Rule
from torch_l0pen.training.run import Run
from torch_l0pen.training.state_checks import Saved, keys_of
from torch_l0pen.utils.shards import local, whole

#: The key of the first group that holds the `UnitTies`: "" before they are found, "null" for none.
_UNITS = "l0_units"
#: The key of the first group that holds entries which the inner optimizer must not see.
_CARRIED = "l0_carried"


def save(run: Run, inner: Saved) -> Saved:
    """The inner optimizer's state dict with the wrapper's keys added."""
    awaited = run.awaits_weights
    run.take_weights(tell=False)
    run.awaits_weights = awaited and run.target.starts_fixed and not run.counters.step
    rule, groups = run.rule, run.optimizer.param_groups
    keys, version = keys_of(inner, groups), {"l0_version": rule.version}
    # Distributed checkpointing wants an entry for every parameter once any has one.
    state = {key: {**inner["state"].get(key, {}), **version} for key in keys.values()}
    for tensor, part, parameter, name in _places(rule, rule.version):
        state[keys[parameter]][name] = whole(part, tensor)
    vectors = {f"l0_{name}": vector for name, vector in rule.vectors().items()}
    state[keys[rule.layout.designations[0].parameter]].update(vectors)
    marks = {**version, "l0_target": _target(run, rule), "l0_alpha": rule.alpha}
    saved_groups = [
        {**saved, **marks, "l0_layout": state_checks.describe(rule.layout, group)}
        for saved, group in zip(inner["param_groups"], groups, strict=True)
    ]
    if run.tying.wanted:
        found = run.tying.ties.encoded() if run.tying.ties else "null"
        saved_groups[0][_UNITS] = "" if run.tying.pending else found
    saved = {**inner, "state": state, "param_groups": saved_groups}
    # Adam takes any entry for its own, and could not load one for a parameter it has not stepped.
    if inner["state"] or "eps" in run.optimizer.defaults:
        return carried(saved, [key for key in state if not inner["state"].get(key)])
    return saved


def load(run: Run, saved: Saved) -> None:
    """Load a state dict, or refuse it whole."""
    run.follow_parameters()
    groups = run.optimizer.param_groups
    state_checks.check_groups(saved, groups)
    saved, roster, rule = _uncarried(saved), run.roster, run.rule
    candidates = state_checks.as_saved(roster.candidates, saved, groups)
    if candidates != roster.candidates:
        roster = Roster(run.optimizer, candidates)
        rule = run.rule_for(roster)
    version = state_checks.version_of(saved, groups, rule.layout, _target(run, rule))
    entries = {p: saved["state"].get(key, {}) for p, key in keys_of(saved, groups).items()}
    copies = _copies(rule, entries, version) if version > 1 else []
    run.optimizer.load_state_dict(_for_the_inner_optimizer(saved))

    if roster is not run.roster:
        run.tying.reset()
        run.adopt(roster, rule)
    for ours, theirs in copies:
        ours.copy_(theirs.clone())  # Distributed checkpointing hands back our own tensors.
    rule.alpha = run.counters.alpha
    complete = version > 1 or version == 1 and state_v1.upgrade_(rule, entries)
    if not complete:
        run.counters.measured = False
        run.adopt(roster, run.rule_for(roster), Contents(run.counters.alpha, {}, {}, {}))
    elif version < 3 and not run.counters.fixed:
        rule.from_version_2_()
    if not version:
        return run.restart()
    if ties := saved["param_groups"][0].get(_UNITS, "null"):
        run.tie(None if ties == "null" else UnitTies.decoded(ties))
    run.awaits_weights = run.counters.fixed and not complete
    run.set_phases(run.phases)


def _target(run: Run, rule: Rule) -> str:
    """The target in words. From version 3 on it names p, without which a stored α means nothing."""
    aim, p = run.target.describe(rule.layout.thresholds.budgets), type(rule.penalty).__name__
    return aim + state_checks.WITH_P + p.lower() if rule.version > 2 else aim


def _places(rule: Rule, version: int) -> Iterator[tuple[Tensor, Tensor, Tensor, str]]:
    """Yield each tensor, its part of a buffer, and the parameter and key that it is saved under.

    A companion is saved under its weight, since it need not be a parameter of this optimizer.
    """
    designations = rule.layout.designations
    places = {d.parameter: (d.parameter, "l0_buffer") for d in designations}
    for designation in designations:
        for index, tensor in enumerate(designation.companions if designation.tiled else ()):
            places.setdefault(tensor, (designation.parameter, f"l0_buffer_{index}"))
    for tensor, (parameter, name) in places.items():
        yield tensor, rule.buffer.parts[tensor], parameter, name
        if rule.second and version > 2:
            yield tensor, rule.second.parts[tensor], parameter, f"{name}_larger"


def _copies(rule: Rule, entries: dict[Tensor, Saved], version: int) -> list[tuple[Tensor, Tensor]]:
    """Pairs of a tensor of the run and what was saved for it."""
    first = entries[rule.layout.designations[0].parameter]
    pairs: list[tuple[Tensor, Any]]
    pairs = [(part, entries[p].get(name)) for _, part, p, name in _places(rule, version)]
    pairs += [(vector, first.get(f"l0_{name}")) for name, vector in rule.vectors().items()]
    if any(theirs is None or local(theirs).shape != local(ours).shape for ours, theirs in pairs):
        raise ValueError(
            "the checkpoint lacks buffers that fit; build the wrapper with the arguments that "
            "it was saved with, and do not flatten its state dict"
        )
    return [(local(ours), local(theirs)) for ours, theirs in pairs]


def _for_the_inner_optimizer(saved: Saved) -> Saved:
    """The state dict without the wrapper's items, except for the counters in the groups."""
    marks = ("l0_version", "l0_target", "l0_layout", _UNITS)
    groups = [{k: v for k, v in group.items() if k not in marks} for group in saved["param_groups"]]
    state = {key: plain for key, entry in saved["state"].items() if (plain := _split(entry)[0])}
    return {**saved, "state": state, "param_groups": groups}


def _split(entry: Saved) -> tuple[Saved, Saved]:
    """The inner optimizer's items, and the wrapper's."""
    ours = {name: value for name, value in entry.items() if str(name).startswith("l0_")}
    return {name: value for name, value in entry.items() if name not in ours}, ours


def _positions(saved: Saved) -> list[Any]:
    return [key for group in saved["param_groups"] for key in group["params"]]


def carried(saved: Saved, keys: Iterable[Any]) -> Saved:
    """The state dict with the wrapper's items for these parameters moved to the first group.

    An optimizer loads that group as it is, but casts or misreads what it finds in its state.
    """
    first, *others = saved["param_groups"]
    state, moved = dict(saved["state"]), dict(first.get(_CARRIED, {}).get("state", {}))
    position_of = {key: position for position, key in enumerate(_positions(saved))}
    for key in keys:
        state[key], ours = _split(state[key])
        if ours.keys() - {"l0_version"}:
            moved[position_of[key]] = ours
    first = {**first, _CARRIED: {"state": moved}} if moved else first
    return {**saved, "state": state, "param_groups": [first, *others]}


def _uncarried(saved: Saved) -> Saved:
    first, *others = saved["param_groups"]
    state, keys = dict(saved["state"]), _positions(saved)
    for position, ours in first.get(_CARRIED, {}).get("state", {}).items():
        state[keys[int(position)]] = state.get(keys[int(position)], {}) | ours
    first = {name: value for name, value in first.items() if name != _CARRIED}
    return {**saved, "state": state, "param_groups": [first, *others]}


def is_carried(first_group: Saved) -> bool:
    return _CARRIED in first_group


def buffers(saved: Saved) -> dict[Any, dict[str, Tensor]]:
    """A copy of the buffers in a state dict, which fixing the support would overwrite."""
    return {
        key: {n: t.to("cpu", copy=True) for n, t in entry.items() if n.startswith("l0_buffer")}
        for key, entry in _uncarried(saved)["state"].items()
    }


def reopened(saved: Saved, copies: dict[Any, Any], version: int) -> Saved:
    """The state dict of a fixed run, as it was when its `buffers` were copied."""
    saved = _uncarried(saved)
    for key, entry in copies.items():
        saved["state"][key].update({"l0_y": entry} if version == 1 else entry)
    for group in saved["param_groups"]:
        group["l0_fixed"] = False
        group["l0_version"] = min(group["l0_version"], version)
        if version == 1:
            group["l0_target"] = state_v1.target(group["l0_target"])
    return saved
