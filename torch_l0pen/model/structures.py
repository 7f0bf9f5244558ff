"""What counts as one nonzero: an entry, or a group of entries.

Shapes are (outputs, inputs) here, whichever way a layer stores its weight.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from torch_l0pen.utils.checks import check_count


@dataclass(frozen=True)
class Tiles:
    """Groups of `rows` outputs by `columns` inputs. None spans the whole dimension."""

    rows: int | None
    columns: int | None

    def __post_init__(self) -> None:
        check_count(rows=self.rows, columns=self.columns)

    def tile(self, shape: Sequence[int]) -> tuple[int, int]:
        return self.rows or shape[0], self.columns or shape[1]

    def fits(self, shape: Sequence[int]) -> bool:
        rows, columns = self.tile(shape)
        return shape[0] % rows == 0 and shape[1] % columns == 0


@dataclass(frozen=True)
class Heads:
    """The inputs of an attention layer's output projection, in `count` equal groups."""

    count: int

    def __post_init__(self) -> None:
        check_count(count=self.count)

    def tile(self, shape: Sequence[int]) -> tuple[int, int]:
        return shape[0], shape[1] // self.count

    def fits(self, shape: Sequence[int]) -> bool:
        return shape[1] % self.count == 0


@dataclass(frozen=True)
class NM:
    """Keep `n` of every `m` consecutive inputs."""

    n: int
    m: int

    def __post_init__(self) -> None:
        check_count(n=self.n, m=self.m)
        if self.n >= self.m:
            raise ValueError(f"N:M needs N below M, got {self.n}:{self.m}")

    def fits(self, shape: Sequence[int]) -> bool:
        return shape[1] % self.m == 0


ROWS = Tiles(1, None)
COLUMNS = Tiles(None, 1)

#: None stands for single entries.
Structure: TypeAlias = Tiles | Heads | NM | None
StructureLike: TypeAlias = Structure | str | Sequence[int]
#: One structure for all weights, or one for each parameter or name pattern.
Structures: TypeAlias = StructureLike | Mapping[Any, StructureLike]


def as_structure(structure: StructureLike) -> Structure:
    """Read "entries", "rows", "columns", "2:4", "8 heads" or a tile's shape such as (4, 4)."""
    if structure is None or isinstance(structure, Tiles | Heads | NM):
        return structure
    if isinstance(structure, str):
        named: dict[str, Structure] = {"entries": None, "rows": ROWS, "columns": COLUMNS}
        if structure in named:
            return named[structure]
        if match := re.fullmatch(r"(\d+):(\d+)", structure):
            return NM(int(match[1]), int(match[2]))
        if match := re.fullmatch(r"(\d+) heads", structure):
            return Heads(int(match[1]))
    elif isinstance(structure, Sequence) and len(structure) == 2:
        return Tiles(*structure)
    raise ValueError(
        f"unknown structure {structure!r}; use 'entries', 'rows', 'columns', a shape such "
        "as (4, 4), '2:4' (quoted in YAML), '8 heads', or 'heads' with nn.MultiheadAttention "
        "and model="
    )


def fits(structure: Structure, shape: Sequence[int], axes: Sequence[int]) -> bool:
    return structure is None or len(shape) >= 2 and structure.fits([shape[a] for a in axes])
