"""For `l0pen compress`: a finished model by its name, and unlabelled inputs for it from a file."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_l0pen.compression.inputs.texts import reads_only_pairs
from torch_l0pen.export import pretrained_folder
from torch_l0pen.recipes.data.pictures import opened, picture_files, plain
from torch_l0pen.recipes.data.sentences import read_texts
from torch_l0pen.recipes.data.text import note
from torch_l0pen.recipes.networks import hub

#: Batches of the fit have this many pictures, or this many windows of running text.
_PICTURES, _WINDOWS = 16, 2
#: A window of running text has at most this many tokens.
_WINDOW = 256
_KINDS = "SentenceTransformer", "CrossEncoder", "SparseEncoder"
_READER = "ForQuestionAnswering"
_TEXT_HEADS = "ForSequenceClassification", "ForTokenClassification", "ForMaskedLM", _READER
#: Tokenizing takes some 100 bytes a letter, so only a sample of a long text is used. It has a batch
#: for each step of imitation, and `_FIT_BATCHES` more, which is ample for calibration. It is taken
#: in passages of `_PASSAGE` batches.
_FIT_BATCHES, _PASSAGE = 512, 8
#: English has a little over four letters a token, so five gives enough text.
_LETTERS_PER_TOKEN = 5


class Opened(NamedTuple):
    model: Any
    #: Its tokenizer or processor, if that is not part of it.
    tokenizer: Any
    #: Yields batches, or texts.
    data: Any
    #: A typical batch of the size that was asked for.
    example: Any


class Request(NamedTuple):
    name: str
    data: Path
    text: list[str] | str | None
    encoding: str | None
    batch_size: int
    steps: int
    #: Whether a language model's data must stay texts.
    as_texts: bool = False


def open_source(request: Request) -> Opened:
    """Load the model and its data, without running any code that comes with the model."""
    name = request.name
    if not request.data.exists():
        raise FileNotFoundError(f"{request.data} does not exist")
    hub.check_source(name)
    with hub.opening(name) as library:
        kind = _sentence_transformer_kind(library, name)
        config = _config(library, name, is_needed=not kind)
    architecture = (config.get("architectures") or [""])[0]
    if pretrained_folder.LAYOUT_KEY in config:
        raise ValueError(f"{name} is compressed already; start from the model that it came from")
    if kind:
        return _sentence_transformer(request, kind)
    if "architecture" in config and not architecture:
        return _timm(request)
    with hub.opening(name):
        takes = getattr(getattr(library, architecture, None), "main_input_name", None)
    if takes == "pixel_values" and architecture.endswith(("ForImageClassification", "Model")):
        return _of_pictures(request, architecture)
    if architecture.endswith(("ForCausalLM", "LMHeadModel")):
        return _language_model(request, architecture)
    if architecture.endswith(_TEXT_HEADS):
        return _of_texts(request, architecture)
    if architecture.endswith("Model"):
        note(f"{name} names no pooling, so it is taken for an embedder with the mean of its tokens")
        return _sentence_transformer(request, "SentenceTransformer")
    raise ValueError(
        f"{name} is a {architecture or 'model of no known kind'}, but the command serves "
        "embedders, rerankers, taggers, extractive question answering, text and image "
        "classifiers, and language models. For others, call torch_l0pen.compress"
    )


def _json(library: Any, name: str, file: str) -> dict[str, Any]:
    """The content of one of the model's JSON files, or {} if it has no such file."""
    if not library.utils.has_file(name, file):
        return {}
    return dict(json.loads(Path(library.utils.cached_file(name, file)).read_bytes()))


def _config(library: Any, name: str, *, is_needed: bool) -> dict[str, Any]:
    """The model's config.json. For an adapter, it is that of the base model."""
    config = _json(library, name, "config.json")
    if is_needed and not config and (adapter := _json(library, name, "adapter_config.json")):
        if adapter.get("task_type") != "CAUSAL_LM":
            raise ValueError("it is an adapter: save it merged, or call torch_l0pen.compress on it")
        config = _json(library, adapter["base_model_name_or_path"], "config.json")
    if is_needed and not config:
        raise ValueError("it has no config.json")
    return config


def _sentence_transformer_kind(library: Any, name: str) -> str | None:
    """The name of the sentence-transformers class that saved the model, or None if none did."""
    if not library.utils.has_file(name, "modules.json"):
        return None
    settings = _json(library, name, "config_sentence_transformers.json")
    if (kind := settings.get("model_type", _KINDS[0])) not in _KINDS:
        raise ValueError(f"it is a {kind}, which the command does not serve")
    return str(kind)


def _texts(request: Request, *, pairs: bool | None = False) -> list[Any]:
    """Read the texts. `pairs` is True if they must be pairs, False if single, None if either."""
    if request.data.is_dir():
        raise ValueError(f"{request.name} reads text, but {request.data} is a folder")
    texts = read_texts(request.data, request.encoding, request.text, pairs=bool(pairs))
    if pairs is False and not isinstance(texts[0], str):
        raise ValueError(f"{request.name} reads single texts, so --text takes one column")
    return texts


def _typical(texts: Sequence[Any], count: int) -> list[Any]:
    """Texts, or pairs, of about the median length."""
    middle = sorted(texts, key=lambda t: len("".join(t)))[max(0, (len(texts) - count) // 2) :]
    return [middle[index % len(middle)] for index in range(count)]


def _sentence_transformer(request: Request, kind: str) -> Opened:
    texts = _texts(request, pairs=kind == "CrossEncoder")
    with hub.opening_whole(request.name):
        import sentence_transformers

        opener = getattr(sentence_transformers, kind)
        model = opener(request.name, device="cpu", trust_remote_code=False)
    return Opened(model, None, texts, _typical(texts, request.batch_size))


def _pretrained(name: str, architecture: str) -> Any:
    with hub.opening_whole(name) as library:
        return getattr(library, architecture).from_pretrained(name, dtype="auto")


def _of_texts(request: Request, architecture: str) -> Opened:
    model, tokenizer = _pretrained(request.name, architecture), hub.load_tokenizer(request.name)
    try:
        texts = _texts(request, pairs=reads_only_pairs(model) or None)
    except ValueError:  # A model with one score may also rate single texts.
        if architecture.endswith(_READER):
            raise
        texts = _texts(request, pairs=None)
        note("these are single texts. A reranker needs pairs: name two columns with --text")
    hub.share_padding_(model, tokenizer)
    _limit_length_(model, tokenizer)
    return Opened(model, tokenizer, texts, _typical(texts, request.batch_size))


def _limit_length_(model: Any, tokenizer: Any) -> None:
    places = getattr(model.config, "max_position_embeddings", tokenizer.model_max_length)
    if tokenizer.model_max_length > places:
        tokenizer.model_max_length = places - 2  # Some models spend two places on padding.


def _language_model(request: Request, architecture: str) -> Opened:
    text, model = "\n".join(_texts(request)), _pretrained(request.name, architecture)
    # An adapter may have no tokenizer, and then uses its base model's.
    with hub.opening(request.name) as library:
        has_tokenizer = library.utils.has_file(request.name, "tokenizer_config.json")
    tokenizer = hub.load_tokenizer(request.name if has_tokenizer else model.name_or_path)
    length = min(_WINDOW, getattr(model.config, "max_position_embeddings", _WINDOW))
    passages = _passages(text, _LETTERS_PER_TOKEN * length * _WINDOWS, _FIT_BATCHES + request.steps)
    if request.as_texts:  # Texts come in larger batches than windows do, so they are cut shorter.
        hub.share_padding_(model, tokenizer)
        _limit_length_(model, tokenizer)
        wrapped = partial(textwrap.wrap, width=length, replace_whitespace=False)
        texts = [piece for passage in passages for piece in wrapped(passage)]
        return Opened(model, tokenizer, texts, _typical(texts, request.batch_size))
    tokens = [torch.tensor(ids) for ids in tokenizer(passages, verbose=False).input_ids]
    count = sum(map(len, tokens))
    length = max(2, min(length, count // (8 * _WINDOWS), max(map(len, tokens))))
    if count < 2 * _WINDOWS * length:
        raise ValueError(f"{request.data} has only {count} tokens")
    windows = torch.cat([each.unfold(0, length, length) for each in tokens if len(each) >= length])
    example = {"input_ids": windows[torch.arange(request.batch_size) % len(windows)]}
    return Opened(model, tokenizer, [{"input_ids": w} for w in windows.split(_WINDOWS)], example)


def _passages(text: str, batch: int, batches: int) -> list[str]:
    """Passages from all over the text, enough for `batches` batches of `batch` letters each."""
    if len(text) <= batch * batches:
        return [text]
    count, letters = math.ceil(batches / _PASSAGE), batch * _PASSAGE
    starts = (index * len(text) // count for index in range(count))
    return [text[start : start + letters] for start in starts]


class _Pictures(Dataset[Tensor]):
    """The pictures of a folder, each read only when it is asked for."""

    def __init__(self, request: Request, prepare: Callable[[Any], Tensor]) -> None:
        if not request.data.is_dir():
            raise ValueError(f"{request.name} takes pictures, but {request.data} is not a folder")
        files, others = picture_files(request.data)
        if not files:
            raise ValueError(f"{request.data} has no pictures that Pillow can read")
        if others:
            note(f"left out {others:,} files in {request.data} that Pillow cannot read as pictures")
        self._files, self._prepare = files, prepare
        self.example = torch.stack([self[n % len(files)] for n in range(request.batch_size)])
        self.batches = DataLoader(self, max(1, min(_PICTURES, len(files) // 8)))

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> Tensor:
        with opened(self._files[index]) as file:
            return self._prepare(plain(file, "RGB"))


def _of_pictures(request: Request, architecture: str) -> Opened:
    model = _pretrained(request.name, architecture)
    with hub.opening(request.name) as library:
        processor = library.AutoImageProcessor.from_pretrained(
            request.name, trust_remote_code=False
        )
    data = _Pictures(request, lambda x: processor(x, return_tensors="pt").pixel_values[0])
    return Opened(model, processor, data.batches, data.example)


def _timm(request: Request) -> Opened:
    with hub.opening(request.name):
        import timm

        place = "local-dir" if Path(request.name).is_dir() else "hf-hub"
        model = timm.create_model(f"{place}:{request.name}", pretrained=True)
        prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    data = _Pictures(request, prepare)
    return Opened(model, None, data.batches, data.example)
