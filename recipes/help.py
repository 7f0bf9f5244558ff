"""`l0pen COMMAND --help`, made from the docstrings of the command's class and its bases."""

from __future__ import annotations

import dataclasses
import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import docstring_parser

#: The flags under each heading, in the order of the help. All others are listed under `_REST`.
_GROUPS = {
    "Input": "model file data target text dataset test_dataset download weights resume",
    "What to aim for": """agreement measure speedup runtime flops size sparsity nonzeros cv rho
        units structure round_to uniform hidden vocabulary keep l2 intercept lower upper min_return
        min_position max_short sectors sector_limit atoms epsilon""",
    "Held-out scores": "test split validation group time shuffle",
    (_REST := "Settings"): "",
    "The penalty method, which grows α in p(y) + α·xᵀy until xᵀy = 0": """penalty alpha0 last_alpha
        beta delta warmup final_phase tolerance inner_tolerance max_inner polish paper""",
    "Reading a file": "ignore amount category missing values header sheet encoding decimal",
    "Where it runs": "device dtype accelerator devices strategy precision seed",
    "Output": "out overwrite onnx int8 json verbose progress",
}
_PLACES = {
    flag: (heading, position)
    for heading, flags in _GROUPS.items()
    for position, flag in enumerate(flags.split())
}
#: The columns that a flag's spelling takes, and the most that a line does.
_INDENT, _WIDEST = 26, 100


def help_text(name: str, kind: type, configs: Sequence[str]) -> str:
    """The usage, what the command does, an example, and the flags by group."""
    width = max(2 * _INDENT, min(_WIDEST, shutil.get_terminal_size().columns))
    described = docstring_parser.parse(kind.__doc__ or "")
    positional = [word.upper() for word in getattr(kind, "POSITIONAL", ())]
    parts = [" ".join(["usage: l0pen", name, *positional, "[flags]"])]
    parts += [textwrap.fill(part, width) for part in (described.description or "").split("\n\n")]
    for example in described.examples:
        parts.append("Example:\n" + textwrap.indent(example.description or "", "  "))
    groups = _grouped_flags(kind)
    shipped = f", or one of {', '.join(configs)}" if configs else ""
    groups["Input"] += [
        ("--config NAME", f"a YAML file of settings{shipped}. Flags override it."),
        ("--print-config", "print all settings as such a file, and stop."),
    ]
    for heading, flags in groups.items():
        if flags:
            parts.append("\n".join([f"{heading}:", *(_entry(*flag, width) for flag in flags)]))
    return "\n\n".join(part.rstrip() for part in parts)


def _grouped_flags(kind: type) -> dict[str, list[tuple[str, str]]]:
    """By heading, each flag's spelling and meaning."""
    meanings = {
        argument.arg_name: " ".join((argument.description or "").split())
        for base in reversed(kind.__mro__)
        for argument in docstring_parser.parse(base.__doc__ or "").params
    }
    hints, rest = get_type_hints(kind), (_REST, 0)
    groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _GROUPS}
    for field in sorted(dataclasses.fields(kind), key=lambda f: _PLACES.get(f.name, rest)[1]):
        meaning, default = meanings[field.name], field.default
        if default is True:
            meaning += " This is the default."
        elif default and default is not dataclasses.MISSING and "by default" not in meaning:
            meaning += f" Default: {default}."
        groups[_PLACES.get(field.name, rest)[0]].append((_spelling(field, hints), meaning))
    return groups


def _spelling(field: dataclasses.Field[Any], hints: dict[str, Any]) -> str:
    flag, kinds = field.name.replace("_", "-"), _alternatives(hints[field.name])
    if kinds[0] is bool:
        return f"--{flag}" if field.default is False else f"--[no-]{flag}"
    if get_origin(kinds[0]) is Literal:
        return f"--{flag} {'|'.join(get_args(kinds[0]))}"
    value = {int: "N", float: "NUMBER", Path: "PATH"}.get(kinds[0], "NAME")
    if value == "NAME" and float in kinds:
        value = "VALUE"
    return f"--{flag} {'MAPPING' if get_origin(kinds[0]) is dict else value}"


def _alternatives(hint: Any) -> list[Any]:
    """The members of a union; for a list, those of its items."""
    if get_origin(hint) in (None, Literal, dict):
        return [hint]
    return [kind for part in get_args(hint) for kind in _alternatives(part)]


def _entry(spelling: str, meaning: str, width: int) -> str:
    head, margin = f"  {spelling}", " " * _INDENT
    text = textwrap.fill(
        meaning, width, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False
    )
    return head + text[len(head) :] if len(head) < _INDENT - 1 else f"{head}\n{text}"
