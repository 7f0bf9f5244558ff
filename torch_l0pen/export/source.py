"""Where a model came from: its name, its licence, and what prepares its inputs."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

from torch import nn

from torch_l0pen.model.calls import Call
from torch_l0pen.model.resizing import shapes_of
from torch_l0pen.units.pretrained import pretrained_within
from torch_l0pen.utils.text import first_line

#: The card, which states the licence, and the files that a licence may ask to be handed on.
_CARD, _LEGAL = "README.md", re.compile(r"(LICEN[CS]E|NOTICE)(\.txt|\.md)?")


@contextmanager
def quiet() -> Iterator[None]:
    """A context without the log messages and progress bars of the transformers library."""
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def place_of(model: nn.Module) -> str:
    """The folder or the hub name that the model was loaded from, or "" if there is none."""
    named = (inner.name_or_path for _, inner in pretrained_within(model))
    timm = _timm_settings(model)
    return str(next(named, None) or timm.get("hf_hub_id") or timm.get("file") or "")


def _timm_settings(model: nn.Module) -> dict[str, Any]:
    return getattr(model, "pretrained_cfg", {}) if "timm" in sys.modules else {}


def _is_on_hub(place: str) -> bool:
    return bool(re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", place)) and not Path(place).exists()


def legal_files(model: nn.Module) -> dict[str, Path]:
    """By name, the source's card and licence files, as far as they can be found.

    A timm model gets none, since its settings state the licence.
    """
    place, found = "" if _timm_settings(model) else place_of(model), {}
    if not _is_on_hub(place):
        paths = Path(place).glob("*") if place else ()
        return {p.name: p for p in paths if p.name == _CARD or _LEGAL.fullmatch(p.name)}
    from huggingface_hub import hf_hub_download, list_repo_files

    with suppress(Exception):  # The hub may be out of reach in many ways.
        found[_CARD] = Path(hf_hub_download(place, _CARD))
        for name in filter(_LEGAL.fullmatch, list_repo_files(place)):
            found[name] = Path(hf_hub_download(place, name))
    return found


def described(model: nn.Module, card: Path | None) -> dict[str, Any]:
    """The source's name, class and licence, for l0pen.json. A folder gets only its last name."""
    place, stated = place_of(model), {}
    with suppress(OSError, ValueError, LookupError, TypeError):  # It was saved by this library.
        earlier = json.loads(Path(place or os.devnull, "l0pen.json").read_bytes())["source"]
        known = {key: earlier[key] for key in ("name", "on_hub", "class", "license")}
        return dict(earlier) | known | {"indirect": True}
    cached = re.search(r"models--([^/\\]+)[/\\]snapshots", place)
    on_hub = cached[1].replace("--", "/") if cached else place if _is_on_hub(place) else None
    if card:
        with suppress(Exception):  # Its header may be broken in many ways.
            from huggingface_hub import metadata_load

            stated = metadata_load(card) or {}
    licence = stated.get("license") or _timm_settings(model).get("license")
    return {
        "name": on_hub or (PurePath(Path(place).resolve()).name if place else None),
        "on_hub": bool(on_hub),
        "class": type(model).__name__,
        "license": ", ".join(map(str, licence)) if isinstance(licence, list) else _text(licence),
        **{key: str(stated[key]) for key in ("license_name", "license_link") if stated.get(key)},
    }


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def of_pictures(model: Any, examples: Sequence[Call]) -> dict[str, Any]:
    """A timm model's image preprocessing and class names, for which it has no files of its own."""
    if not (settings := _timm_settings(model)):
        return {}
    found = {"pictures": sys.modules["timm"].data.resolve_model_data_config(model)}
    for shape in (shape for call in examples for shape in shapes_of(call)[:1] if len(shape) == 4):
        found["pictures"]["input_size"] = shape[1:]  # The size that it was compressed for.
    names = {"classes": "label_names", "class_descriptions": "label_descriptions"}
    return found | {key: settings[name] for key, name in names.items() if settings.get(name)}


def preprocessor(place: str, *, trust: bool) -> Any:
    """The source's processor, or else its tokenizer, image processor or feature extractor.

    Raises:
        ValueError: if it has none, with the reason.
    """
    import transformers

    reasons = []
    for auto in ("Processor", "Tokenizer", "ImageProcessor", "FeatureExtractor"):
        try:
            opener = getattr(transformers, f"Auto{auto}")
            found = opener.from_pretrained(place, trust_remote_code=trust)
            if hasattr(found, "all_special_tokens") and len(found) <= len(found.all_special_tokens):
                raise ValueError("it has no vocabulary")
            return found
        except Exception as error:  # Each of its readers has errors of its own.
            reasons.append(first_line(error))
    raise ValueError(reasons[0])
