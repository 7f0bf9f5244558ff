"""The model card of a saved folder: what l0pen.json says, for people and for the hub."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

from torch_l0pen.utils.text import figure, markdown_table, markdown_text

_LIBRARIES = {"modules.json": "sentence-transformers", "config.json": "transformers"}


def card(manifest: Mapping[str, Any], line: str) -> str:
    """The text of the card. `line` is the line of Python that opens the folder."""
    name = manifest["source"]["name"] or manifest["source"]["class"]
    parts = [
        "\n".join(["---", *_header(manifest), "---"]),
        f"# {markdown_text(name)}{', compressed' if 'settings' in manifest else ''}",
        _origin(manifest["source"], is_compressed="settings" in manifest),
        f"From within this folder, open it with:\n\n```python\n{line}\n```",
        *_measures(manifest),
        *_files(manifest),
    ]
    if notes := manifest["notes"]:
        parts += ["## Limits", "\n".join(f"- {markdown_text(note)}" for note in notes)]
    return "\n\n".join(parts) + "\n"


def _header(manifest: Mapping[str, Any]) -> Iterator[str]:
    source = manifest["source"]
    entries = {key: source.get(key) for key in ("license", "license_name", "license_link")}
    entries["base_model"] = source["name"] if source["on_hub"] else None
    libraries = (library for file, library in _LIBRARIES.items() if file in manifest["files"])
    entries |= {"library_name": next(libraries, None), "tags": ["torch_l0pen"]}
    yield from (f"{key}: {json.dumps(value)}" for key, value in entries.items() if value)


def _origin(source: Mapping[str, Any], *, is_compressed: bool) -> str:
    name = f"{source['name']}, a {source['class']}" if source["name"] else f"a {source['class']}"
    licence = source.get("license_name") or source["license"]
    terms = f"is {markdown_text(licence)}" if licence else "was not stated where it was loaded from"
    origin = f"This model stems from {markdown_text(name)}, whose licence {terms}."
    maker = f"torch_l0pen has {'compressed' if is_compressed else 'saved'} it"
    if source.get("indirect") and is_compressed:
        return f"{origin} {maker}, from an earlier save. Below, the source is that save."
    return f"{origin} {maker}."


def _measures(manifest: Mapping[str, Any]) -> Iterator[str]:
    if settings := manifest.get("settings"):
        listed = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        yield f"## Settings\n\n{markdown_text(listed)}"
    if not (found := manifest.get("result")):
        return
    yield (
        f"## Measures\n\nIt has {found['flops']:.1%} of the source's FLOPs and {found['size']:.1%} "
        f"of its parameters. It ran {found['speedup']:.2f} times as fast in {found['runtime']}, on "
        f"the computer that made it. The table compares its outputs in {found['judged_in']} with "
        f"the source's, on {found['held_out']:,} inputs that had no part in making it."
    )
    rows = []
    for name, each in manifest["measures"].items():
        interval = " to ".join(map(figure, each["interval"]))
        rows.append(
            [markdown_text(name), figure(each["value"]), interval, figure(each["constant"])]
        )
    yield markdown_table(["Measure", "Value", "95% interval", "A constant answer"], rows)
    if found["floor"]:
        yield f"The floor: {markdown_text(found['floor'])}."


def _files(manifest: Mapping[str, Any]) -> Iterator[str]:
    if "pictures" in manifest:
        yield (
            "## Inputs\n\nl0pen.json has the size and scaling of pictures under `pictures`, "
            "as the arguments of `timm.data.create_transform`."
        )
    if checks := list(map(markdown_text, onnx_checks(manifest))):
        yield "## ONNX\n\n" + "\n".join(f"- {check}." for check in checks)


def onnx_checks(manifest: Mapping[str, Any]) -> Iterator[str]:
    for name in manifest["onnx"]:
        if verdict := manifest["agreements"].get(name):
            basis = f"{verdict['measure']}, {verdict['inputs']:,} inputs"
            found = f"agrees with the model by {figure(verdict['agreement'])} ({basis})"
        elif "int8" in name:
            found = f"has a cosine of {manifest['onnx'][name]:.4f} to the model"
        else:
            found = "gives the model's outputs"
        yield f"{name} was run, and {found}"
