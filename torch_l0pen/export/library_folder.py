"""The folder of a model's own library, transformers or sentence-transformers, and its check."""

from __future__ import annotations

import json
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_l0pen.export import other_readers, pretrained_folder, source, trials
from torch_l0pen.export.contents import Contents, Findings
from torch_l0pen.export.trials import Run, Trial
from torch_l0pen.model.calls import Call, sentence_transformer_kind
from torch_l0pen.model.copying import swapped
from torch_l0pen.units.pretrained import is_pretrained, pretrained_within
from torch_l0pen.utils.capacity import is_out_of_memory
from torch_l0pen.utils.files import disk_error, write_text
from torch_l0pen.utils.text import first_few, first_line, warn

#: Sample texts, which show whether a saved model of sentence-transformers has kept its tokenizer,
#: prompts and scale.
_TEXTS = ["Is My card lost, or 2 days late?", "a b"]


def is_served(model: nn.Module) -> bool:
    """Whether transformers or sentence-transformers can save this model and open it again."""
    inner = [part for _, part in pretrained_within(model)]
    is_whole = is_pretrained(model) or sentence_transformer_kind(model) is not None
    return is_whole and all(map(pretrained_folder.is_portable, inner))


def write(contents: Contents, folder: Path, findings: Findings) -> str:
    """Write the folder, and return the tested line that opens it, with {0} for the folder.

    Raises:
        ValueError: if opening the folder does not give the model back.
    """
    model: Any = contents.model
    with source.quiet(), torch.random.fork_rng(devices=[]):
        if kind := sentence_transformer_kind(model):
            _write_modules(model, folder)
            opener = partial(getattr(sys.modules["sentence_transformers"], kind), device="cpu")
        else:
            pretrained_folder.write(model, folder)
            _write_preprocessors(contents, folder, findings)
            kind = f"{(auto := pretrained_folder.opening_class(model))}.from_pretrained"
            opener = getattr(sys.modules["transformers"], auto).from_pretrained
        other_readers.adapt_(folder, model)
        needs_code = _needs_code(folder)
        try:
            opened = opener(str(folder), trust_remote_code=needs_code)
        except Exception as error:  # Each of its readers has errors of its own.
            if not (disk_error(error) or is_out_of_memory(error)):
                raise ValueError(f"it does not open: {first_line(error)}") from error
            findings.warn(f"the folder could not be opened to check it: {first_line(error)}")
        else:
            _check(contents, opened.eval(), findings)
    return f"{kind}({{0}}{', trust_remote_code=True' if needs_code else ''})"


def _write_modules(model: Any, folder: Path) -> None:
    inner = [part for _, part in pretrained_within(model)]
    with ExitStack() as stack:
        for part in inner:
            writer = partial(pretrained_folder.write, part)
            stack.enter_context(swapped(part, save_pretrained=writer))
        model.save(str(folder), create_model_card=False)
    # transformers looks for code at the top, even if the model lies in a subfolder.
    for path in sorted(folder.glob("*/*.py")):
        write_text(folder / path.name, path.read_text("utf-8"))
    if (path := folder / pretrained_folder.MODEL_FILE).exists():
        write_text(path, pretrained_folder.model_file(inner))


def _write_preprocessors(contents: Contents, folder: Path, findings: Findings) -> None:
    """Save the source's tokenizer or processor. One that was given replaces its own kind."""
    model: Any = contents.model
    given = contents.tokenizer
    parts = [given] if hasattr(given, "save_pretrained") else []
    try:
        if place := model.name_or_path:
            found = source.preprocessor(place, trust=pretrained_folder.has_own_code(model))
            is_replaced = parts and _role(found) == _role(given)
            parts = parts if is_replaced else [found, *parts]
    except ValueError as error:
        if not parts:
            warn(f"no tokenizer was saved; pass tokenizer=. {place}: {error}")
    for part in parts:
        part.save_pretrained(folder)
    if (
        given is None
        and parts
        and _has_other_tokens(contents, getattr(parts[0], "tokenizer", parts[0]))
    ):
        findings.warn(
            "the folder got the source's tokenizer, but the model or its data has other tokens; "
            "pass tokenizer="
        )


def _has_other_tokens(contents: Contents, tokenizer: Any) -> bool:
    """Whether the model has gained or lost tokens since it was loaded."""
    if not hasattr(tokenizer, "all_special_tokens"):
        return False
    config: Any = contents.model.config
    stored = type(config).from_pretrained(contents.model.name_or_path).get_text_config()
    if getattr(stored, "vocab_size", 0) != getattr(config.get_text_config(), "vocab_size", 0):
        return True
    calls = *contents.calls, *contents.held_out
    tokens = [call.kwargs.get("input_ids", *call.args[:1]) for call in calls]
    are_ids = (t for t in tokens if isinstance(t, Tensor) and not t.is_floating_point())
    return any(bool((ids >= len(tokenizer)).any()) for ids in are_ids)


def _role(part: Any) -> str:
    """The name of the base class that says how a preprocessor is saved, such as ProcessorMixin."""
    savers = [kind.__name__ for kind in type(part).__mro__ if "save_pretrained" in vars(kind)]
    return next(name for name in reversed(savers) if name != "PushToHubMixin")


def _needs_code(folder: Path) -> bool:
    path = folder / "modules.json"
    kinds = [module["type"] for module in json.loads(path.read_bytes())] if path.exists() else []
    are_stock = all(kind.startswith("sentence_transformers.") for kind in kinds)
    return any(folder.glob("*.py")) or not are_stock


def _check(contents: Contents, opened: nn.Module, findings: Findings) -> None:
    model, stored = contents.model, opened.state_dict()
    for name, tensor in model.state_dict().items():
        if isinstance(tensor, Tensor) and not _is_stored(tensor, stored.get(name)):
            raise ValueError(f"it opens with another {name}")
    buffers = dict(model.named_buffers())
    finer = {n: b for n, b in opened.named_buffers() if b.dtype != buffers.get(n, b).dtype}
    for name, buffer in finer.items():  # `model.half()` also rounds the unsaved buffers.
        buffer.data = buffer.data.to(buffers[name].dtype)
    if finer:
        findings.warn(
            f"the model has {first_few(list(finer))} rounded to 16 bits, but opens without that "
            "rounding, and so differs a little. Load it with dtype=, instead of casting it"
        )
    for run_of, checks in ((trials.run_of, _of_tensors(contents)), (_from_texts, _of_texts(model))):
        wrong, refused = trials.compared(run_of(opened), checks, trials.rounding_of(model))
        for _, output in wrong:
            raise ValueError(f"it opens as a model that gives another {output}")
        for trial, reason in refused:
            raise ValueError(f"it opens as a model that fails on {trial}: {reason}")


def _is_stored(tensor: Tensor, found: Tensor | None) -> bool:
    if found is None or found.shape != tensor.shape:
        return False
    return torch.equal(found.nan_to_num(), tensor.to(found).nan_to_num())


def _of_tensors(contents: Contents) -> list[Trial]:
    model: Any = contents.model
    if contents.calls:
        return trials.trials(model, trials.run_of(model), contents.calls[0], contents.held_out)
    return trials.tried(trials.run_of(model), [Call.of(getattr(model, "dummy_inputs", {}))])


def _from_texts(model: Any) -> Run:
    def run(call: Call) -> dict[str, Tensor]:
        found = getattr(model, call.path)(
            *call.args, convert_to_tensor=True, show_progress_bar=False
        )
        return {f"result of {call.path}": found.to_dense()}

    return run


def _of_texts(model: nn.Module) -> list[Trial]:
    if not sentence_transformer_kind(model):
        return []
    calls = [Call(name, (_TEXTS,), {}) for name in ("encode", "encode_query", "encode_document")]
    return trials.tried(_from_texts(model), [*calls, Call("predict", ([tuple(_TEXTS)],), {})])
