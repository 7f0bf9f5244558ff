"""A Hugging Face model's folder, which opens without this library whatever the model's shape.

Where the stock class builds that shape from the config, the folder is a plain one. Otherwise it
gets a model file, for `trust_remote_code=True`, and the config gets the layout that this needs.
"""

from __future__ import annotations

import inspect
import json
import os
import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch_l0pen.export import likeness
from torch_l0pen.model.copying import swapped
from torch_l0pen.units import attention, configs, depth, portable, pretrained
from torch_l0pen.utils.checks import check_version
from torch_l0pen.utils.files import write_text

MODEL_FILE, LAYOUT_KEY, LAYOUT_VERSION = "modeling_compressed.py", "compressed", 2
_CLASSES = '''

def __getattr__(name: str) -> Any:
    """Each Auto class asks this file for the class of its task."""
    import transformers
{own}
    if not name[0].isupper():
        raise AttributeError(name)
    stock = locals().get(name) or getattr(transformers, name)
    return globals().setdefault(name, with_layout(stock, {finish}))
'''


def layout_of(model: Any) -> dict[str, Any] | None:
    """How the model differs from the one that its config builds, for `portable.rebuild_`."""
    if (stock := configs.built(model, {})) is None:
        return None
    skipped, shortened = (depth.structure(model)[key] for key in ("skipped", "kept"))
    for path, form in skipped.items():
        portable.skip_(stock, path, form)
    old, modules = stock.state_dict(), dict(stock.named_modules())
    shapes = {
        name: _changed(tensor, old.get(name))
        for name, tensor in model.state_dict().items()
        if isinstance(tensor, Tensor)
        if (tensor.shape != old[name].shape if name in old else name.endswith(".bias"))
    }
    sizes = {}
    for path, module in model.named_modules():
        if path in modules:
            before = _numbers(modules[path])
            changed = {k: v for k, v in _numbers(module).items() if before.get(k, v) != v}
            sizes[path] = changed | likeness.config_sizes(module)
    sizes = {path: changed for path, changed in sizes.items() if changed}
    kind = {"class": type(stock).__name__, "base": portable.base_prefix(stock)}
    layout = {"version": LAYOUT_VERSION, **kind, "skipped": skipped, "shapes": shapes}
    layout["sizes"] = sizes
    return layout if skipped or shapes or (shortened and sizes) else None


def _changed(tensor: Tensor, old: Tensor | None) -> list[int | None]:
    before = [None] * tensor.ndim if old is None else old.shape
    return [None if new == was else new for new, was in zip(tensor.shape, before, strict=True)]


def _numbers(module: nn.Module) -> dict[str, Any]:
    """The module's sizes and float attributes, except dropout rates.

    Floats count since a scale may depend on a layer's place, which changes when others go.
    """
    floats = {k: v for k, v in vars(module).items() if type(v) is float and "drop" not in k}
    return likeness.sizes(module) | ({} if isinstance(module, nn.Dropout) else floats)


def has_own_code(model: Any) -> bool:
    """Whether the model's class came with its folder, under `trust_remote_code=True`."""
    return pretrained.stock_class(model).__module__.startswith("transformers_modules.")


def is_portable(model: Any) -> bool:
    """Whether another process can import the model's class."""
    is_stock = pretrained.stock_class(model).__module__.startswith("transformers.")
    return is_stock or has_own_code(model)


def write(model: Any, folder: str | os.PathLike[str], *args: Any, **options: Any) -> bool:
    """Call `save_pretrained`, and add what a changed shape needs.

    Returns whether the model differs from the one that its config builds, and so needs a model file
    to open.
    """
    layout, kind = layout_of(model), pretrained.stock_class(model)
    if layout and "save_original_format" in inspect.signature(kind.save_pretrained).parameters:
        options.setdefault("save_original_format", False)  # The layout has the present names.
    settings = getattr(model, "generation_config", None) if model.can_generate() else None
    # transformers refuses to save settings of which one has no effect, though it opens them.
    with swapped(model, **{} if settings is None else {"generation_config": type(settings)()}):
        kind.save_pretrained(model, folder, *args, **options)
    if settings is not None and (path := Path(folder, "generation_config.json")).exists():
        settings.to_json_file(path, use_diff=True, keys_to_pop=["compile_config"])
    path = Path(folder, "config.json")
    if not (is_portable(model) and path.exists()):  # Only the first rank writes.
        return bool(layout)
    config = json.loads(path.read_bytes())
    # Unless the model runs the code of its source, the folder does not get that code.
    classes = config.pop("auto_map", {})
    classes = classes if has_own_code(model) else {}
    if layout:
        named = auto_classes(model)
        named = named if kind.__name__ in named.values() else named | {"AutoModel": kind.__name__}
        classes |= {auto: f"{Path(MODEL_FILE).stem}.{name}" for auto, name in named.items()}
        config |= {LAYOUT_KEY: layout, portable.WEIGHTS_KEY: portable.NEEDS_CODE}
        write_text(Path(folder, MODEL_FILE), model_file([model]))
    write_text(path, json.dumps(config | ({"auto_map": classes} if classes else {}), indent=1))
    return bool(layout)


def model_file(models: Sequence[Any]) -> str:
    """The source of the Python file that opens each of these models."""
    modules = (module for model in models for module in model.modules())
    is_narrow = any(type(m).__name__ == attention.NarrowAttention.__name__ for m in modules)
    kinds = dict.fromkeys(map(pretrained.stock_class, filter(has_own_code, models)))
    own = "".join(f"    from .{k.__module__.split('.')[-1]} import {k.__name__}\n" for k in kinds)
    sources = map(inspect.getsource, [portable, attention] if is_narrow else [portable])
    finish = "NarrowAttention.adopt_narrowed_" if is_narrow else None
    return "\n\n".join(sources) + _CLASSES.format(own=own, finish=finish)


def auto_classes(model: Any) -> dict[str, str]:
    """For each Auto class that takes this model's config, the class that it builds."""
    from transformers.models.auto import modeling_auto

    kind, found = pretrained.stock_class(model).__name__, {}
    if has_own_code(model):
        return {model._auto_class or "AutoModel": kind}
    for name, auto in vars(modeling_auto).items():
        if name.startswith("AutoModel") and hasattr(auto, "_model_mapping"):
            built = auto._model_mapping._model_mapping.get(model.config.model_type) or ()
            if built := [built] if isinstance(built, str) else built:
                found[name] = kind if kind in built else built[0]
    return found


def opening_class(model: Any) -> str:
    """The name of the class whose `from_pretrained` opens the model's folder."""
    kind = pretrained.stock_class(model).__name__
    autos = [auto for auto, built in auto_classes(model).items() if built == kind]
    unusual = "PreTraining|TextEncoding" + "|MaskedLM" * model.can_generate()
    usual = min(autos, key=lambda name: bool(re.search(unusual, name)), default=None)
    return usual or ("AutoModel" if layout_of(model) else kind)


def read(kind: Any, folder: Path, config: Any) -> Any:
    """Open a saved folder as the class `kind`, with this library's code in place of its file."""
    if (layout := getattr(config, LAYOUT_KEY, None)) is None:
        return kind.from_pretrained(folder)
    check_version("its layout", layout["version"], LAYOUT_VERSION)
    compressed = portable.with_layout(kind, attention.NarrowAttention.adopt_narrowed_)
    model = compressed.from_pretrained(folder, config=config)
    model.__class__ = kind
    del model.config.auto_map, model.config.compressed
    finish_(model)
    return model


def finish_(small: nn.Module) -> None:
    """Bring the configs of a cut model up to date. Where one cannot hold the model's shape,
    `save_pretrained` would write a folder that does not open, so it is replaced."""
    configs.update_widths_(small)
    for _, model in pretrained.pretrained_within(small):
        if layout_of(model):
            model.save_pretrained = partial(_save_and_tell, model)
            model._get_static_cache_init_shape = portable.no_cache_shape


def _save_and_tell(model: Any, save_directory: Any, *args: Any, **options: Any) -> None:
    if write(model, save_directory, *args, **options):
        way = (
            f"open it with {opening_class(model)}.from_pretrained(…, trust_remote_code=True)"
            if is_portable(model)
            else "this folder will not open: use save_shrunk"
        )
        warnings.warn(
            f"the config cannot hold this model's shape, so {way}. With uniform=True you get a "
            "model that needs no code",
            stacklevel=2,
        )
