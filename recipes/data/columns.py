"""How a table's columns become features: as amounts, or as categories."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torch_l0pen.recipes.data.numbers import missing_codes, parse_number
from torch_l0pen.recipes.data.tables import Table
from torch_l0pen.recipes.data.text import key, listing, note
from torch_l0pen.solver.memory import require_memory
from torch_l0pen.utils.moved import forwarding

#: The most categories of one column that become features.
MAX_LEVELS = 100
#: If at least this share of a column's cells is missing, they form a category of their own. Fewer
#: are filled with the commonest category.
_COMMON_GAPS, _NO_CATEGORY = 0.05, "NA"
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
    #: What may follow each amount, such as "km".
    unit: str = ""

    @property
    def marked(self) -> list[str]:
        """The categories that get a one-hot feature: all of them, or of two only the rarer."""
        levels = self.levels or []
        return levels[len(levels) == 2 :]

    @property
    def has_gap_level(self) -> bool:
        return _NO_CATEGORY in (self.levels or ())

    @property
    def features(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name} = {v}" for v in self.marked]

    def read(self, table: Table, column: int) -> np.ndarray:
        """The column's features, with a row for each row. A missing cell is NaN in all of them."""
        if self.levels is None:
            values = table.numbers(column, self.unit)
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
        """A copy whose `fill` is the median, or the commonest category, of these feature rows."""
        known = block[~np.isnan(block[:, 0])]
        if self.levels is None:
            return replace(self, fill=float(np.median(known)) if len(known) else 0.0)
        if self.has_gap_level:
            return replace(self, fill=_NO_CATEGORY)
        counts = known.sum(0)
        counts = [len(known) - counts[0], counts[0]] if len(self.levels) == 2 else counts
        return replace(self, fill=self.levels[int(np.argmax(counts))])

    def filling(self) -> list[float]:
        if self.levels is None:
            return [float(self.fill or 0)]
        return [float(level == self.fill) for level in self.marked]


def value_key(text: str, decimal: str = ".") -> tuple[bool, float | str]:
    """A key that is equal for two spellings of one label or category. Numbers sort before words."""
    value = parse_number(text, decimal)
    return (True, key(text)) if value is None else (False, value)


def amounts(table: Table, column: int, values: np.ndarray, guess_codes: bool = True) -> Column:
    """A column of amounts. Codes for missing values are guessed, unless the user named some."""
    codes = missing_codes(values) if guess_codes and not table.missing else []
    return Column(table.names[column], codes=codes, unit=table.unit(column))


def counts_rows(name: str, values: np.ndarray, first: bool) -> bool:
    """Whether a column of numbers only numbers the rows."""
    if len(values) < 3 or values[0] % 1 or values[1] % 1 or (values % 1).any():
        return False
    if _ROW_NUMBER.fullmatch(key(name)):
        return key(name).startswith(("unnamed", "__")) or 2 * len(np.unique(values)) > len(values)
    return bool(
        first and len(values) >= 10 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    )


def categories(table: Table, column: int) -> Column:
    """A column of categories. Spellings of one value are merged under the commonest.

    Single letters that differ in case stay different categories.
    """
    cells, spelling, levels = table.cells(column), dict[object, str](), Counter[str]()
    counts = Counter(dict(zip(cells.texts, cells.counts.tolist(), strict=True)))
    gaps = counts.pop("", 0)
    for text, count in counts.most_common():
        same = text if len(text) == 1 and text.isalpha() else value_key(text, table.decimal)
        levels[spelling.setdefault(same, text)] += count
    # Among upper-case codes such as EMEA, NA is probably a code too.
    coded = all(level.isupper() and len(level) > 1 for level in levels)
    if levels and gaps >= (1 if coded else max(3, _COMMON_GAPS * table.rows)):
        levels[_NO_CATEGORY] += gaps
    name = table.names[column]
    if len(levels) > MAX_LEVELS:
        note(f"{table.path}: used the {MAX_LEVELS} commonest of {len(levels)} values of '{name}'")
    return Column(name, sorted(levels, key=lambda level: (-levels[level], key(level)))[:MAX_LEVELS])


def read_features(table: Table, columns: Sequence[Column], positions: Sequence[int]) -> np.ndarray:
    """The columns' features side by side. Each column is dropped from the table to free memory."""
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


__getattr__ = forwarding(__name__)
