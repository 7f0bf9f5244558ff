"""Hugging Face models in folders: opening them quietly, and saving those that were shrunk."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torch_l0pen import load_shrunk, save_shrunk
from torch_l0pen.units.pretrained import changes_to_config

#: The weights of a model whose widths its config cannot hold.
SHRUNK = "shrunk.safetensors"


@contextmanager
def opening(source: object) -> Iterator[Any]:
    """The transformers library, without its progress bars and with plain errors."""
    import transformers
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    except Exception as error:  # Each of its readers has errors of its own.
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(f"{source} cannot be used as a Hugging Face model: {reason}") from None
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def save_model(small: Any, folder: Path) -> None:
    """For plain `from_pretrained`, if the config can hold the widths."""
    with opening(folder):
        with torch.device("meta"):
            described = type(small)(small.config)
        plain = (
            changes_to_config(described, {n: p.shape for n, p in small.named_parameters()}) == {}
        )
        if plain:
            small.save_pretrained(folder)
        else:
            small.config.architectures = [type(small).__name__]
            small.config.save_pretrained(folder)
            save_shrunk(small, folder / SHRUNK)
    (folder / (SHRUNK if plain else "model.safetensors")).unlink(missing_ok=True)


def load_model(folder: Path, *, filled: bool = True) -> Any:
    """Unless it is to be `filled`, the model as its config describes it, with random weights."""
    with opening(folder) as library:
        config = library.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        kind = getattr(library, (config.architectures or ["AutoModel"])[0])
        if filled and not (folder / SHRUNK).exists():
            return kind.from_pretrained(folder).eval()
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
