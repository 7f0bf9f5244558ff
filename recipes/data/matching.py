"""Finding a model's columns in a new table, so that no weight is applied to the wrong column."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch_l0pen.recipes.data.columns import Column, value_key
from torch_l0pen.recipes.data.tables import Table
from torch_l0pen.recipes.data.text import note


@dataclass
class Source:
    """The file that a model was fitted on."""

    #: All its columns in order, and whether they were named by a header or by position.
    names: list[str]
    headed: bool
    #: The columns that were neither a feature nor the label.
    left_out: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)


@dataclass
class Needs:
    """The columns that a model needs from a table. A model of format version 1 has no `source`."""

    columns: list[Column]
    target: str | None = None
    classes: Sequence[str] = ()
    source: Source | None = None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def positions(self, table: Table) -> list[int]:
        """The position of each needed column. A table without a header is given names first."""
        if not table.headed:
            self._name_by_position(table)
        elif (
            self.source
            and not self.source.headed
            and "0" in set(table.names) - set(self.source.names)
        ):
            raise ValueError(f"{table.path} numbers its columns from 0, and the model from 1")
        known = set(self.source.names if self.source else self.names)
        found = [self._position(table, name, known) for name in self.names]
        if len(set(found)) < len(found):
            raise ValueError(f"{table.path} has one column for two names that differ only in case")
        return found

    def _position(self, table: Table, name: str, known: set[str]) -> int:
        if not self.source and table.find(name) is None:  # Version 1 read t and T as t and T (2).
            plain = re.sub(r" \(\d+\)$", "", name)
            if plain in table.names and sum(n.lower() == plain.lower() for n in table.names) > 1:
                return table.index(plain)
        spelt = table.names[column := table.index(name)]
        if spelt != name and spelt in known:
            raise ValueError(
                f"{table.path} has no column '{name}'; '{spelt}' is another, by its case"
            )
        if self.source and f"{spelt} (2)" not in known and table.find(f"{spelt} (2)") is not None:
            raise ValueError(f"{table.path} has the column '{spelt}' twice")
        return column

    def _name_by_position(self, table: Table) -> None:
        source, width, target = self.source, len(table.names), self.target
        refusal = f"{table.path} has no header, so its columns cannot be matched to the model's"
        if source is None:
            last = max((int(name) for name in self.names if name.isdigit()), default=0)
            if target is None:
                doubtful = self._holds_labels(table, 0)
            else:
                early = target.isdigit() and int(target) < last
                doubtful = early and not self._holds_labels(table, int(target) - 1)
            if doubtful:
                raise ValueError(f"{refusal}: the label is not where it was in training")
            return
        if source.headed or not source.names:
            raise ValueError(f"{refusal}; add one, or pass --header if its first row is one")
        names = source.names
        if width == len(names) - 1 and target in names and not source.left_out:
            names = [name for name in names if name != target]
        elif width != len(names):
            raise ValueError(f"{refusal}: it has {width}, and the training file had {len(names)}")
        table.rename(names)
        if target in names and self.classes:
            column = names.index(str(target))
            if any(table.cells(column).texts) and not self._holds_labels(table, column):
                raise ValueError(f"{refusal}: column {column + 1} does not hold the labels")
        note(f"{table.path}: took the columns to be in the order of the training file")

    def _holds_labels(self, table: Table, column: int) -> bool:
        if column >= len(table.names):
            return False
        cells, classes = table.cells(column), set(map(value_key, self.classes))
        known = [value_key(text, table.decimal) in classes for text in cells.texts]
        return bool(
            cells.counts[known].sum() > 0.8 * cells.counts[[bool(t) for t in cells.texts]].sum()
        )
