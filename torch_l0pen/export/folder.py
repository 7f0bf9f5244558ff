"""A folder that the user's own tools open without this library."""

from __future__ import annotations

import json
import os
import shutil
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch_l0pen.export import card, library_folder, onnx_files, program, source
from torch_l0pen.export.contents import Contents, Findings
from torch_l0pen.export.program import PROGRAM, SHRUNK
from torch_l0pen.model.calls import evaluating, unwrapped
from torch_l0pen.model.plain import has_adapter, is_peft_wrapper, plain
from torch_l0pen.utils.checks import check_version
from torch_l0pen.utils.files import disk_error
from torch_l0pen.utils.staging import files_in, publish, staging
from torch_l0pen.utils.tensors import untracked, without_autocast
from torch_l0pen.utils.text import first_line, to_json, warn

FORMAT, VERSION, MANIFEST = "torch_l0pen.folder", 1, "l0pen.json"
#: The card takes the second name if the folder has a README of its own.
_CARDS = "README.md", "MODEL_CARD.md"
#: If a save writes the file in a key, these leftovers of an older model would change what opens.
_MISLEADING = {
    "config.json": (
        *("adapter_config.json", "modules.json", "generation_config.json", "model.safetensors"),
        *("model.onnx", "onnx/model.onnx", "onnx/model_quantized.onnx"),
    ),
    "tokenizer_config.json": (
        *("tokenizer.json", "added_tokens.json", "chat_template.jinja", "chat_template.json"),
    ),
    "preprocessor_config.json": ("processor_config.json",),
}


class Saved(NamedTuple):
    folder: Path
    manifest: dict[str, Any]
    #: The line that opens it, with {0} for the folder, {1} for the program and {2} for the file.
    template: str
    #: Why an ONNX file that was asked for is missing.
    failure: Exception | None

    @property
    def line(self) -> str:
        return _line(self.template, self.folder)

    def __str__(self) -> str:
        where = f"Saved in {self.folder}. Open it with:\n    {self.line}"
        return "\n".join([*card.onnx_checks(self.manifest), where])

    def check(self) -> None:
        """Raise the error that kept an ONNX file from being written, if there was one."""
        if error := self.failure:
            kind = next((k for k in (OSError, ModuleNotFoundError) if isinstance(error, k)), None)
            message = f"{first_line(error)}. All else was saved in {self.folder}"
            raise (kind or ValueError)(message) from error


def _line(template: str, folder: Path) -> str:
    return template.format(*(repr(str(folder / name)) for name in ("", PROGRAM, SHRUNK)))


def write_folder(
    contents: Contents,
    folder: str | os.PathLike[str],
    *,
    onnx: bool = False,
    int8: bool = False,
    overwrite: bool = False,
    reports: Sequence[str] = (),
) -> Saved:
    """Save the contents in the folder, which changes only once the torch model has been checked.

    `reports` names files about this model that the caller will add, and that the next save is to
    remove.
    """
    folder, findings, failure = Path(folder), Findings(), None
    earlier = _written_before(folder)

    def is_free(name: str) -> bool:
        return name in earlier or not (folder / name).exists()

    with staging(folder) as new, untracked(), without_autocast():
        # A `PeftModel` is no model of transformers, and is saved with its adapter, as it is.
        model = unwrapped(contents.model)
        if is_peft_wrapper(model):
            warn("for a folder of transformers, save the result of the model's merge_and_unload()")
        elif has_adapter(model):
            findings.notes.append("the source's adapter was merged into it")
        contents = replace(contents, model=model if is_peft_wrapper(model) else plain(model))
        with evaluating(contents.model):
            template = _write_model(contents, new, findings)
            _in_the_way(folder, files_in(new), earlier, overwrite=overwrite)
            if onnx or int8:
                failure = _write_onnx(contents, new, findings, int8=int8)
        manifest = _describe(contents, new, findings, template, is_free, reports)
        aside = _in_the_way(folder, manifest["files"], earlier, overwrite=overwrite)
        publish(new, folder, index=MANIFEST, removed=earlier, renamed=aside)
    for name, other in aside.items():
        warn(f"{name} in {folder} is of an older model, and was renamed {Path(other).name}")
    return Saved(folder, manifest, template, failure)


def _write_model(contents: Contents, folder: Path, findings: Findings) -> str:
    if library_folder.is_served(contents.model):
        try:
            return library_folder.write(contents, folder, findings)
        except Exception as error:  # Each library refuses a model in its own way.
            if disk_error(error):
                raise
            findings.warn(
                "the model is saved as a torch program, since the folder of its own library would "
                f"not give it back: {first_line(error)}"
            )
        shutil.rmtree(folder)
        folder.mkdir()
    tokenizer = contents.tokenizer or getattr(contents.model, "tokenizer", None)
    if tokenizer is not None and hasattr(tokenizer, "save_pretrained"):
        tokenizer.save_pretrained(folder)
    return program.write(contents, folder, findings)


def _write_onnx(
    contents: Contents, folder: Path, findings: Findings, *, int8: bool
) -> Exception | None:
    failure = None
    try:
        onnx_files.write(contents, folder, findings, int8=int8)
    except Exception as error:  # A failure of ONNX must not keep the torch model from being saved.
        failure = error
    try:
        if findings.cosines:
            onnx_files.copy_to_subfolder(contents, folder)
    except OSError as error:
        shutil.rmtree(folder / "onnx", ignore_errors=True)
        failure = failure or error
    return failure


def _describe(
    contents: Contents,
    folder: Path,
    findings: Findings,
    template: str,
    is_free: Callable[[str], bool],
    reports: Sequence[str],
) -> dict[str, Any]:
    """Add the licence, the card and the manifest. `is_free` tells which names they may take."""
    legal = source.legal_files(contents.model)
    origin = source.described(contents.model, legal.pop("README.md", None))
    for name in (copied := list(filter(is_free, legal))):
        shutil.copyfile(legal[name], folder / name)
    cards = list(filter(is_free, _CARDS))[:1]
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "files": sorted([*files_in(folder), *cards]),
        "reports": list(reports),
        "onnx": {
            name: value for name, value in findings.cosines.items() if (folder / name).exists()
        },
        "agreements": {name: verdict._asdict() for name, verdict in findings.verdicts.items()},
        "source": origin,
        **source.of_pictures(contents.model, contents.calls[:1]),
        **contents.record,
        "notes": [*contents.record.get("notes", ()), *findings.notes],
    }
    text = card.card(manifest, _line(template, Path())).encode()
    for name in cards:
        (folder / name).write_bytes(text)
    manifest["crc32"] = {name: _checksum(folder / name) for name in (*cards, *copied)}
    (folder / MANIFEST).write_text(to_json(manifest, indent=1), "utf-8")
    for name in manifest["files"]:  # Some writers make a file that only its owner can read.
        shutil.copymode(folder / MANIFEST, folder / name)
    return manifest


def _checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def _written_before(folder: Path) -> list[str]:
    """The files of an earlier save, which a new one replaces. An edited card or licence is
    not among them, since it is the user's own."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        version, names = int(manifest["version"]), [*map(str, manifest["files"]), MANIFEST]
        names += map(str, manifest.get("reports", ()))
        checksums = dict(manifest.get("crc32", {}))
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return []
    check_version(folder, version, VERSION)
    inside = (n for n in names if not Path(n).anchor and ".." not in Path(n).parts)
    return [
        name
        for name in inside
        if (folder / name).is_file()
        if name not in checksums or checksums[name] == _checksum(folder / name)
    ]


def _in_the_way(
    folder: Path, new: Sequence[str], earlier: Sequence[str], *, overwrite: bool
) -> dict[str, str]:
    """The user's files that would change what opens, each with a harmless name to rename it to.

    Raises:
        FileExistsError: without `overwrite`, if there is one, or one that a new file would replace.
    """
    misleading = [name for file in new for name in _MISLEADING.get(file, ()) if name not in new]
    own = [n for n in (*new, *misleading) if n not in earlier and (folder / n).exists()]
    if own and not overwrite:
        harm = "" if own[0] in new else ", which would change what opens"
        raise FileExistsError(
            f"{folder} has a {own[0]} of its own{harm}; choose another folder, or pass "
            "overwrite=True"
        )

    def unused(name: str) -> str:
        return unused(f"{name}.old") if (folder / name).exists() else name

    return {name: unused(name) for name in own if name not in new}
