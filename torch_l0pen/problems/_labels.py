"""Matching a portfolio's inputs by the labels that pandas objects and dicts carry."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from torch_l0pen.solver.inputs import Array


def labels_of(array: Array) -> list[Hashable] | None:
    """A data frame's columns, or the keys of a series or a dict."""
    if hasattr(array, "columns") and array.shape[1] != 1:
        return list(array.columns)
    return list(array.index if hasattr(array, "iloc") else array) if _is_labelled(array) else None


def _is_labelled(array: Array) -> bool:
    return hasattr(array, "iloc") or isinstance(array, Mapping)


def in_order(array: Array, name: str, assets: list[Hashable] | None) -> Any:
    """The array's entries, or a data frame's rows, in the order of these assets.

    An array without labels is returned as it is.
    """
    if assets is None or not _is_labelled(array):
        return array
    keys = list(array if isinstance(array, Mapping) else array.index)
    values = list(array.values() if isinstance(array, Mapping) else array.to_numpy())
    if keys == assets or keys == list(range(len(assets))) and set(keys) != set(assets):
        return values  # Keys 0, 1, 2 and so on are pandas' row numbers, and no labels.
    by_label = dict(zip(keys, values, strict=True))
    if len(by_label) < len(keys) or len(set(assets)) < len(assets):
        raise ValueError(f"{name} cannot be matched to the assets, because a label occurs twice")
    if absent := [asset for asset in assets if asset not in by_label]:
        raise ValueError(f"{name} has no entry with the label {absent[0]!r}")
    return [by_label[asset] for asset in assets]


def asset_labels(*inputs: Array) -> list[Hashable] | None:
    """The labels of the first input that has any.

    Plain row numbers count only if none has others.
    """
    found = [labels for labels in map(labels_of, inputs) if labels]
    named = (labels for labels in found if labels != list(range(len(labels))))
    return next(named, found[0] if found else None)
