"""How a table's columns become features: amounts, categories, or left out."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torch_l0pen.recipes.data.numbers import CODES, codes_outside, is_date, parse_number
from torch_l0pen.recipes.data.tables import Table
from torch_l0pen.recipes.data.text import key, listing, note
from torch_l0pen.solver.memory import require_memory

#: The most categories of one column that become features.
MAX_LEVELS = 100
_ID = re.compile(r"(?i:(?:.*[\W_])?(?:id|uuid)|id[\W_].*)|.*[a-z](?:Id|ID)")
_ROW_NUMBER = re.compile(
    r"unnamed: ?\d+(\.\d+)?|__index_level_\d+__|level_0|index|row[ ._]?(names?|number)?|#"
)


@dataclass
class Column:
    """All that is needed to read a column again in another file."""

    name: str
    #: Its categories, commonest first; None for amounts.
    levels: list[str] | None = None
    #: What takes the place of a missing cell: an amount, or a category.
    fill: float | str | None = None
    #: Numbers that mean "missing" here.
    codes: list[float] = field(default_factory=list)

    @property
    def marked(self) -> list[str]:
        """The categories with a feature. Of two, the rarer one says it all."""
        levels = self.levels or []
        return levels[len(levels) == 2 :]

    @property
    def features(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name} = {v}" for v in self.marked]

    def read(self, table: Table, column: int) -> np.ndarray:
        """Its features, by row. A missing cell is NaN in all of them."""
        if self.levels is None:
            values = table.numbers(column)
            if self.codes and (coded := np.isin(values, self.codes)).any():
                found = " and ".join(f"{code:g}" for code in np.unique(values[coded]))
                note(f"{table.path}: took {found} in column '{self.name}' for a missing value")
                values[coded] = np.nan
            return values[:, None]
        cells, known = (
            table.cells(column, self.levels),
            {value_key(level): level for level in self.levels},
        )
        exact = set(self.levels)
        levels = [t if t in exact else known.get(value_key(t, table.decimal)) for t in cells.texts]
        if self.fill and (
            new := [t for t, v in zip(cells.texts, levels, strict=True) if t and not v]
        ):
            note(
                f"{table.path}: the model has no weight for {listing(new)} in column "
                f"'{self.name}', so that adds nothing to a score"
            )
        rows = np.equal.outer(np.array(levels, dtype=object), self.marked).astype(float)
        rows[[not text for text in cells.texts]] = np.nan
        return rows[cells.codes]

    def with_fill(self, block: np.ndarray) -> Column:
        """With the median, or the commonest category, of these rows of its features."""
        known = block[~np.isnan(block[:, 0])]
        if self.levels is None:
            return replace(self, fill=float(np.median(known)) if len(known) else 0.0)
        counts = known.sum(0)
        counts = [len(known) - counts[0], counts[0]] if len(self.levels) == 2 else counts
        return replace(self, fill=self.levels[int(np.argmax(counts))])

    def filling(self) -> list[float]:
        if self.levels is None:
            return [float(self.fill or 0)]
        return [float(level == self.fill) for level in self.marked]


def value_key(text: str, decimal: str = ".") -> tuple[bool, float | str]:
    """Equal for two spellings of one label or category. Numbers sort before words."""
    value = parse_number(text, decimal)
    return (True, key(text)) if value is None else (False, value)


def amounts(table: Table, column: int, values: np.ndarray) -> Column:
    """The user's own marks, if any, replace the customary codes."""
    if table.missing or np.isnan(values).all():
        return Column(table.names[column])
    low, high = np.nanmin(values), np.nanmax(values)
    if low in CODES or high in CODES:
        rest = values[~np.isin(values, CODES) & ~np.isnan(values)]
        low, high = (rest.min(), rest.max()) if len(rest) else (0, 0)
    return Column(table.names[column], codes=codes_outside(low, high))


def counts_rows(name: str, values: np.ndarray, first: bool) -> bool:
    """Whether a column of numbers only numbers the rows."""
    if len(values) < 3 or values[0] % 1 or values[1] % 1 or (values % 1).any():
        return False
    if _ROW_NUMBER.fullmatch(key(name)):
        return key(name).startswith(("unnamed", "__")) or 2 * len(np.unique(values)) > len(values)
    return bool(
        first and len(values) >= 10 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    )


def choose_columns(table: Table, candidates: Sequence[int], keep: Sequence[str]) -> list[Column]:
    """Columns in `keep` are not taken for identifiers."""
    kept, chosen, left_out = {table.find(name) for name in keep}, [], dict[str, list[str]]()
    for column in candidates:
        found = _described(table, column, column in kept or len(candidates) == 1)
        if isinstance(found, str):
            left_out.setdefault(found, []).append(table.names[column])
        else:
            chosen.append(found)
    for reason, names in left_out.items():
        note(f"{table.path}: left out {listing(names)}: {reason}")
    if worded := [f"{column.name}" for column in chosen if column.levels]:
        note(f"{table.path}: read as categories: {listing(worded)}")
    return chosen


def _described(table: Table, column: int, wanted: bool) -> Column | str:
    """The column, or why it is left out."""
    name, identifiers = table.names[column], "identifiers, which do not carry over to new rows"
    if table.is_numeric(column):
        values = table.numbers(column)
        if np.isnan(values).all():
            return "empty"
        if not wanted and counts_rows(name, values, column == 0):
            return "row numbers; --keep overrules that"
        if wanted or not _ID.fullmatch(name) or (values % 1 > 0).any():
            return amounts(table, column, values)
        if len(np.unique(values)) > min(MAX_LEVELS, table.rows / 5):
            return identifiers
    cells = table.cells(column)
    counts = Counter({t: n for t, n in zip(cells.texts, cells.counts.tolist(), strict=True) if t})
    sample, total = list(counts)[:200], counts.total()
    if 2 * sum(map(is_date, sample)) > len(sample):
        return "dates or times"
    wordy = sum(text.count(" ") for text in sample) > 4 * len(sample)
    if len(counts) > 2 and len(counts) > total / 2 or wordy and len(counts) > MAX_LEVELS:
        return "free text" if wordy else identifiers
    # Spellings of one category are joined under the commonest, but single letters keep their case.
    spelling, levels = dict[object, str](), Counter[str]()
    for text, count in counts.most_common():
        same = text if len(text) == 1 and text.isalpha() else value_key(text, table.decimal)
        levels[spelling.setdefault(same, text)] += count
    if len(levels) < 2:
        return "one value only"
    if len(levels) > MAX_LEVELS:
        note(f"{table.path}: used the {MAX_LEVELS} commonest of {len(levels)} values of '{name}'")
    return Column(name, sorted(levels, key=lambda level: (-levels[level], key(level)))[:MAX_LEVELS])


def read_features(table: Table, columns: Sequence[Column], positions: Sequence[int]) -> np.ndarray:
    """The columns' features side by side. The table gives up its memory for them."""
    import pyarrow

    ends = np.cumsum([0, *(len(column.features) for column in columns)])
    require_memory(8 * table.rows * ends[-1], f"{table.path}, with {ends[-1]} features,")
    X = np.empty((table.rows, ends[-1]), order="F")
    for column, position, start, end in zip(columns, positions, ends, ends[1:], strict=False):
        X[:, start:end] = column.read(table, position)
        table.columns[position] = None
        if table.rows > 100_000:
            pyarrow.default_memory_pool().release_unused()
    return X
