"""`save_model`, and what it shares with `Result.save`: judging int8 by the task's measure."""

from __future__ import annotations

import inspect
import os
import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from torch_l0pen.compression.inputs.batches import Batch, Unpacker
from torch_l0pen.compression.inputs.ranks import Ranks
from torch_l0pen.compression.measures.classes import TopClass
from torch_l0pen.compression.measures.reference import Reference
from torch_l0pen.compression.measures.task import Head, Task, task_of
from torch_l0pen.compression.passes.runner import Runner
from torch_l0pen.export import onnx_files
from torch_l0pen.export.contents import Contents, Findings, Verdict
from torch_l0pen.export.folder import write_folder
from torch_l0pen.export.trials import Run
from torch_l0pen.model.calls import Call, Pick, evaluating, unwrapped
from torch_l0pen.model.plain import plain
from torch_l0pen.utils.store import Store
from torch_l0pen.utils.tensors import untracked

#: An output of unknown kind may be scores of classes. It is judged as such if its largest entry
#: stays for less than this share of the inputs. The share is low, as an embedding has no classes.
_FEW_CLASSES_STAY = 0.75


def save_model(
    model: nn.Module,
    folder: str | os.PathLike[str],
    example: Any = None,
    *,
    tokenizer: Any = None,
    onnx: bool = False,
    int8: bool = False,
    outputs: Pick | None = None,
    overwrite: bool = False,
) -> str:
    """Save a model from `shrink` or `compress` in a folder that opens without this library.

    A model of transformers or sentence-transformers gets its library's own kind of folder. Any
    other gets the file of `save_shrunk`, and a `torch.export` program. What was written is opened
    and compared with the model, and only then does the folder change.

    Args:
        model: the model to save.
        folder: where to write. It is created if need be, and an earlier save there is replaced.
        example: an input of the model: a tensor, a tuple of arguments, or a mapping of keyword
            arguments. ONNX and the `torch.export` program need one.
        tokenizer: a tokenizer or processor to save too. By default it is that of the model's
            source.
        onnx: add model.onnx, whose batch size and length are free.
        int8: add model.onnx and the quantised model_int8.onnx.
        outputs: a function that picks, from what the model returns, the one tensor that the ONNX
            files return. By default they return all.
        overwrite: allow replacing files that this library did not write.

    Returns:
        The line of Python that opens the saved model. It is printed too.

    Raises:
        TypeError: if `model` is no `nn.Module`, or has state that cannot be stored.
        OSError: if the folder cannot be written, or other files would be replaced without
            `overwrite`. The folder is then as it was.
        ValueError: if ONNX is asked for without `example`, or the folder was saved by a newer
            release. Also if an ONNX file cannot be made, or would be wrong; all else is then saved
            first.
        ModuleNotFoundError: if the `export` extra is missing, or for ONNX the `onnx` extra.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"save_model takes the model itself, not a {type(model).__name__}")
    if (onnx or int8) and example is None:
        raise ValueError("ONNX needs example=, an input of the model")
    calls = [] if example is None else [Call.of(example).mapped(lambda t: t.detach().cpu())]
    judge = partial(_verdict_on_example, unwrapped(model), calls, outputs)
    contents = Contents(model=model, calls=calls, pick=outputs, tokenizer=tokenizer, judge=judge)
    print(saved := write_folder(contents, folder, onnx=onnx, int8=int8, overwrite=overwrite))
    saved.check()
    return saved.line


def verdict(
    model: nn.Module, runner: Runner, batches: Sequence[Batch], file: Run
) -> Verdict | None:
    """How well an ONNX file agrees with the model, or None if the file refuses these batches."""

    def judged(task: Task) -> Verdict:
        reference = Reference(partial(Runner(task, runner.device).rows, model), task, Store())
        with evaluating(model):
            name, found, _ = reference.figures(
                lambda batch: task.rows(file(batch.call), batch), batches, Ranks()
            )
        return Verdict(name, found.value, found.constant, sum(batch.size for batch in batches))

    try:
        found, main = judged(runner.task), runner.task.heads[0]
        if main.is_assumed:
            as_classes = judged(Task(runner.task.pick, [Head(main.name, TopClass(1.0))]))
            return as_classes if as_classes.agreement < _FEW_CLASSES_STAY else found
    except Exception:  # ONNX Runtime's errors share no base class.
        return None
    return found


def _verdict_on_example(
    model: nn.Module, calls: Sequence[Call], pick: Pick | None, file: Run
) -> Verdict | None:
    batch = Batch(0, calls[0], list(inspect.signature(model.forward).parameters))
    try:
        with evaluating(model):
            task = task_of(model, batch.run(model), batch, pick, None, None)
    except (TypeError, ValueError):  # Its outputs are no floats, or are not finite.
        return None
    return verdict(model, Runner(task, None), [batch], file)


def try_export(model: nn.Module, example: Any, tokenizer: Any, *, int8: bool) -> None:
    """Export the dense model to ONNX and discard it, so that errors come before the long work."""
    with untracked(), evaluating(model := plain(model)), tempfile.TemporaryDirectory() as folder:
        contents = Contents(
            model=model, calls=[Unpacker(model, tokenizer, example).example(example).call]
        )
        with warnings.catch_warnings(action="ignore"):
            onnx_files.write(contents, Path(folder), Findings(), int8=int8)
