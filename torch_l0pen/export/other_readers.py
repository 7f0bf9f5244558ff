"""A folder's settings in the older forms that text-embeddings-inference, fastembed and earlier
releases of sentence-transformers read, and without the paths of this computer."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from torch_l0pen.model.calls import sentence_transformer_kind
from torch_l0pen.utils.files import write_text

#: The older key of each way of pooling, after "pooling_mode_".
_POOLINGS = {
    "cls": "cls_token",
    "mean": "mean_tokens",
    "max": "max_tokens",
    "mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "weightedmean": "weightedmean_tokens",
    "lasttoken": "lasttoken",
}
_OLDER_MODULES = "Transformer", "Pooling", "Dense", "Normalize"
#: What sentence-transformers assumes if the settings of a module do not say it.
_IMPLIED: dict[str, Any] = {
    "transformer_task": "feature-extraction",
    "modality_config": {"text": {"method": "forward", "method_output_name": "last_hidden_state"}},
    "module_output_name": "token_embeddings",
}
_IMPLIED_BY_DENSE: dict[str, Any] = dict.fromkeys(
    ("module_input_name", "module_output_name"), "sentence_embedding"
)
_KEY_OF_A_PATH = re.compile(r"(path|file|dir|_model)$")


def adapt_(folder: Path, model: Any) -> None:
    if sentence_transformer_kind(model) == "SentenceTransformer":
        _adapt_modules_(folder, model)
    _list_special_tokens(folder)
    for path in folder.rglob("*config*.json"):
        with _edited(path) as settings:
            _drop_paths_(settings)


@contextmanager
def _edited(path: Path) -> Iterator[Any]:
    yield (settings := json.loads(path.read_bytes()))
    if settings != json.loads(path.read_bytes()):
        write_text(path, json.dumps(settings, indent=2))


def _adapt_modules_(folder: Path, model: Any) -> None:
    with _edited(folder / "modules.json") as modules:
        for entry, module in zip(modules, model.children(), strict=True):
            name, place = entry["type"].rpartition(".")[2], folder / entry["path"]
            if entry["type"].startswith("sentence_transformers.") and name in _OLDER_MODULES:
                entry["type"] = f"sentence_transformers.models.{name}"
                file = "sentence_bert_config.json" if name == "Transformer" else "config.json"
                if (place / file).exists():
                    with _edited(place / file) as settings:
                        _adapt_module_(name, module, settings)


def _adapt_module_(name: str, module: Any, settings: dict[str, Any]) -> None:
    implied = {"Transformer": _IMPLIED, "Dense": _IMPLIED_BY_DENSE}.get(name, {})
    if all(settings.get(key) == value for key, value in implied.items()):
        for key in implied:
            del settings[key]
    if name == "Transformer" and isinstance(length := module.max_seq_length, int):
        settings["max_seq_length"] = length
    if name == "Pooling" and isinstance(mode := settings.get("pooling_mode"), str):
        settings["word_embedding_dimension"] = settings.pop("embedding_dimension")
        settings |= {f"pooling_mode_{key}": way == mode for way, key in _POOLINGS.items()}
        del settings["pooling_mode"]


def _list_special_tokens(folder: Path) -> None:
    """Write special_tokens_map.json if it is missing, since fastembed needs it."""
    settings, path = folder / "tokenizer_config.json", folder / "special_tokens_map.json"
    if settings.exists() and not path.exists():
        entries = json.loads(settings.read_bytes()).items()
        tokens = {
            key: text for key, text in entries if key.endswith("_token") and type(text) is str
        }
        write_text(path, json.dumps(tokens, indent=2))


def _drop_paths_(settings: Any) -> None:
    """Shorten each absolute path in these nested settings to its last name."""
    for key, value in settings.items() if isinstance(settings, dict) else ():
        if isinstance(value, str) and _KEY_OF_A_PATH.search(key) and PurePath(value).is_absolute():
            settings[key] = PurePath(value).name
        _drop_paths_(value)
