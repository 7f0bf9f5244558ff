"""The sectors of `l0pen portfolio`: their file, and the flags that limit them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from torch_l0pen.recipes.data.formats import read_table
from torch_l0pen.recipes.data.numbers import MISSING, parse_number
from torch_l0pen.recipes.data.tables import Dialect
from torch_l0pen.recipes.data.text import key, listing


def read_sectors(path: Path, assets: Sequence[str], encoding: str | None) -> list[str]:
    """Read each asset's sector. A header row is read as one more asset, and so does no harm."""
    table = read_table(path, Dialect(encoding, ".", header=False))
    columns = [table.cells(column, MISSING).by_row() for column in range(len(table.names))]
    wanted = set(map(key, assets))
    names = max(columns, key=lambda cells: len(wanted.intersection(map(key, cells))))
    others = [cells for cells in columns if cells is not names]
    others = [cells for cells in others if key(cells[0]) == "sector"] or others
    if len(others) != 1:
        raise ValueError(f"{path} needs a column of assets and one other, or one named 'sector'")
    spelling, found = dict[str, str](), dict[str, str]()
    for name, sector in zip(names, others[0], strict=True):
        sector = spelling.setdefault(key(sector), sector)
        if sector and found.setdefault(key(name), sector) != sector:
            raise ValueError(f"{path} gives '{name}' two sectors")
    if absent := [asset for asset in assets if key(asset) not in found]:
        raise ValueError(f"{path} gives no sector for {listing(absent)}")
    return [found[key(asset)] for asset in assets]


def sector_limits(
    flags: Sequence[str | float], sectors: Sequence[str]
) -> dict[str, tuple[float | None, ...]]:
    """The least and the most share of each limited sector.

    A limit that names a sector replaces the limit for all sectors.
    """
    names = {key(sector): sector for sector in sectors}
    limits: dict[str, tuple[float | None, ...]] = {}
    for flag in sorted(map(str, flags), key=lambda flag: "=" in flag):
        name, _, shares = flag.rpartition("=")
        texts = [text.strip() for text in f":{shares}".split(":")[shares.count(":") > 0 :]]
        ends = tuple(parse_number(text, ".") for text in texts)
        if len(ends) != 2 or not any(texts) or ends.count(None) > texts.count(""):
            raise ValueError(
                f"--sector-limit takes the forms 0.3, A=0.3 and A=0.1:0.3; got '{flag}'"
            )
        if name and key(name) not in names:
            known = listing(list(names.values()))
            raise ValueError(f"--sector-limit names '{name}', but the sectors are {known}")
        limits |= dict.fromkeys([names[key(name)]] if name else names.values(), ends)
    return limits
