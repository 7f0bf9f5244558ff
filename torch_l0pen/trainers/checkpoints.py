"""Making Lightning's `ModelCheckpoint` end with models that meet the target."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

from torch_l0pen.utils.tensors import on_host


def _savers(trainer: Any) -> Iterator[Any]:
    """Each `ModelCheckpoint`, under either of Lightning's import names."""
    return (saver for saver in trainer.checkpoint_callbacks if hasattr(saver, "last_model_path"))


def _worst(saver: Any) -> float:
    return math.inf if saver.mode == "min" else -math.inf


def demote(trainer: Any) -> None:
    """Give the checkpoints so far the worst score, since they are denser than the target.

    Any later checkpoint then outranks them. They stay on disk until one does.
    """
    for saver in _savers(trainer):
        if saver.monitor is not None and saver.best_k_models:
            worst = on_host(_worst(saver))
            saver.best_k_models = dict.fromkeys(saver.best_k_models, worst)
            saver.best_model_score = saver.kth_value = worst


def tell_of_a_dense_best(trainer: Any, *, cut: bool) -> None:
    for saver in _savers(trainer):
        ranks = saver.monitor is not None and saver.best_model_score is not None
        if ranks and (cut or float(saver.best_model_score) == _worst(saver)):
            warnings.warn(
                f"the best checkpoint of ModelCheckpoint, {saver.best_model_path}, was scored "
                "before the target was met, and may be denser. Use the last one",
                stacklevel=2,
            )


def save_again(trainer: Any) -> None:
    """Bring the checkpoints that stand for the end of training up to date."""
    for saver in _savers(trainer):
        paths = {saver.last_model_path} - {""}
        if saver.monitor is None and saver.best_model_path:
            paths.add(saver.best_model_path)
        if not paths and saver.save_top_k != 0 and saver.dirpath is not None:
            name = saver.CHECKPOINT_NAME_LAST + saver.FILE_EXTENSION
            saver.last_model_path = os.path.join(saver.dirpath, name)
            paths.add(saver.last_model_path)
        for path in sorted(paths):
            trainer.save_checkpoint(path, weights_only=saver.save_weights_only)
