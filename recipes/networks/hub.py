"""Hugging Face models in folders: opening them quietly, and saving those that were shrunk."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from torch_l0pen import load_shrunk
from torch_l0pen.export import pretrained_folder
from torch_l0pen.export.contents import Contents
from torch_l0pen.export.folder import SHRUNK, write_folder
from torch_l0pen.export.source import quiet
from torch_l0pen.utils.text import first_few, first_line


@contextmanager
def opening(source: object) -> Iterator[Any]:
    """Yield the transformers library, with its logging off and its errors as plain ValueErrors."""
    import transformers

    try:
        with quiet():
            yield transformers
    except ModuleNotFoundError:
        raise
    except Exception as error:  # Each of its readers has errors of its own.
        reason = first_line(error)
        raise ValueError(f"{source} cannot be used as a Hugging Face model: {reason}") from None


@contextmanager
def opening_whole(source: object) -> Iterator[Any]:
    """Like `opening`, but a model whose checkpoint lacks some of its weights is refused.

    transformers would draw those at random, and sentence-transformers does not say which they are.
    """
    with opening(source) as library:
        original = library.PreTrainedModel.from_pretrained.__func__

        def checked(kind: Any, *args: Any, **options: Any) -> Any:
            model, report = original(kind, *args, **options, output_loading_info=True)
            missing = sorted(report["missing_keys"])
            if missing and all(name.startswith("pooler.") for name in missing):
                model.pooler = None  # Encoders are often saved without it, and run without it.
            elif missing:
                raise ValueError(
                    f"its checkpoint lacks {first_few(missing)}, which a {kind.__name__} needs"
                )
            return model

        with mock.patch.object(library.PreTrainedModel, "from_pretrained", classmethod(checked)):
            yield library


def check_source(name: str) -> None:
    """Refuse a name that can only be a path and is no folder, so that the hub is not asked."""
    if (Path(name).is_absolute() or name.startswith(".")) and not Path(name).is_dir():
        raise FileNotFoundError(f"{name} does not exist, or is not a folder")


def load_tokenizer(source: object) -> Any:
    with opening(source) as library:
        tokenizer = library.AutoTokenizer.from_pretrained(source, trust_remote_code=False)
        if len(tokenizer) <= len(tokenizer.all_special_tokens):
            raise ValueError("it has no tokenizer")
    return tokenizer


def share_padding_(model: Any, tokenizer: Any) -> None:
    """Give the model and the tokenizer one padding token. GPT-2's tokenizer, for one, has none."""
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    model.config.pad_token_id = tokenizer.pad_token_id


def save_model(small: Any, folder: Path, tokenizer: Any = None) -> str:
    """Save a shrunk model in the folder, and return the line of code that opens it."""
    saved = write_folder(Contents(model=small, tokenizer=tokenizer), folder, overwrite=True)
    if SHRUNK not in saved.manifest["files"]:
        (folder / SHRUNK).unlink(missing_ok=True)
    return saved.line


def load_model(folder: Path, *, filled: bool = True) -> Any:
    """Load the model in a folder. With `filled=False`, build it from its config, untrained."""
    with opening(folder) as library:
        config = library.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        kind = getattr(library, (config.architectures or ["AutoModel"])[0])
        if filled and not (folder / SHRUNK).exists():
            return pretrained_folder.read(kind, folder, config).eval()
        model = kind(config).eval()
    return load_shrunk(model, folder / SHRUNK) if filled else model


def example_for(model: Any) -> tuple[dict[str, torch.Tensor], str]:
    """An input on which to count FLOPs, and its description."""
    config = model.config
    if model.main_input_name == "pixel_values":
        side = getattr(config, "image_size", 224)
        sides = side if isinstance(side, list | tuple) else (side, side)
        image = torch.randn(1, getattr(config, "num_channels", 3), *sides, dtype=model.dtype)
        return {"pixel_values": image}, f"one picture of {sides[0]} × {sides[1]}"
    length = min(128, max(1, getattr(config, "max_position_embeddings", 130) - 2))
    tokens = torch.arange(3, length + 3)[None] % getattr(config, "vocab_size", 2)
    names = ["input_ids", *["decoder_input_ids"] * config.is_encoder_decoder]
    return dict.fromkeys(names, tokens), f"one text of {length} tokens"
