"""Which rows are held out, so that a score is what new rows would get."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.model_selection import GroupShuffleSplit, train_test_split

from torch_l0pen.problems.linear.validation import shuffled_folds
from torch_l0pen.recipes.data._kinds import ASKED, FEWEST_GROUPS
from torch_l0pen.recipes.data.columns import value_key
from torch_l0pen.recipes.data.formats import read_table
from torch_l0pen.recipes.data.samples import Dialect, Samples
from torch_l0pen.recipes.data.text import note

#: The rows to fit on, and those to hold out.
Split = tuple[np.ndarray, np.ndarray]

#: Rows count as alike if their group, or the row before, explains this share of their variance.
_ALIKE = 0.5
#: Likeness is judged on at most this many features, and only if there are at least this many rows.
_JUDGED = 50


@dataclass
class Splitter:
    """Chooses the held-out rows: at random, or by group, by time or by both."""

    seed: int
    #: The columns that give the rows' groups and times, as keys of `Samples.ties`.
    group: str | None = None
    time: str | None = None
    #: Why held-out rows may still be like the training rows.
    doubt: str = ""

    @classmethod
    def of(cls, samples: Samples, classes: list[str], seed: int, shuffle: bool) -> Splitter:
        """Split by the columns that the user names, or else that look like groups or dates."""
        if shuffle:
            return cls(seed)
        first = {}
        for name, (kind, why) in samples.readings.items():
            if kind in ("group", "date") and (why == ASKED or kind not in first):
                first[kind] = name
        asked = {kind: name for kind, name in first.items() if samples.readings[name].why == ASKED}
        group, time = asked.get("group"), asked.get("date")
        if time is not None and np.isnan(samples.ties[time]).any():
            raise ValueError(f"{samples.source}: some rows have no date in '{time}'")
        if not asked and (group := first.get("group")) is None:
            dates = (name for name, (kind, _) in samples.readings.items() if kind == "date")
            time = next((name for name in dates if _in_order(samples.ties[name])), None)
        splitter = cls(seed, group, time)
        if group is None and time is None:
            splitter.doubt = _doubt(samples, classes)
        elif not asked:
            note(f"the scores are on {splitter.rows}; --shuffle holds out random rows instead")
        if group is None and "group" in first:
            note(f"the score is for known groups of '{first['group']}'; --group tests new ones")
        if time is None and "date" in first:
            note(f"if rows near in '{first['date']}' are alike, that flatters scores; see --time")
        return splitter

    @property
    def rows(self) -> str:
        """The held-out rows, in words."""
        later = "held-out rows" if self.time is None else f"later rows by '{self.time}'"
        return later if self.group is None else f"{later} of other groups by '{self.group}'"

    def hold_out(self, samples: Samples, classes: list[str], share: float) -> Split:
        rows = np.arange(samples.X.shape[0])
        if self.time is not None:
            return self._later(samples, 1 - share, 1, share, 0)
        if self.group is not None:
            splitter = GroupShuffleSplit(1, test_size=share, random_state=self.seed)
            return next(splitter.split(rows, groups=samples.ties[self.group]))
        codes = samples.codes(classes) if classes else None
        parts = train_test_split(rows, test_size=share, stratify=codes, random_state=self.seed)
        return np.sort(parts[0]), np.sort(parts[1])

    def folds(self, samples: Samples, classes: list[str], count: int) -> list[Split]:
        """The cross-validation folds, without any whose training rows lack a class.

        With a time column, the held-out parts divide the later half of the rows.
        """
        codes = samples.codes(classes) if classes else None
        if self.time is None:
            groups = None if self.group is None else samples.ties[self.group]
            if groups is not None:
                count = min(count, max(2, len(np.unique(groups))))
            folds = shuffled_folds(samples.X.shape[0], count, codes, groups, self.seed)
        else:
            ends = np.linspace(0.5, 1, count + 1)
            folds = [self._later(samples, ends[k], ends[k + 1], 1 / count, k) for k in range(count)]
        return [
            (fit, held)
            for fit, held in folds
            if len(fit) and len(held)
            if codes is None or np.bincount(codes[fit], minlength=len(classes)).all()
        ]

    def _later(self, samples: Samples, start: float, end: float, share: float, fold: int) -> Split:
        """Hold out the rows between two quantiles of time, and train on the earlier ones.

        Of the groups that have rows in both parts, `share` is held out, and the others only train.
        """
        times = samples.ties[self.time or ""]
        cut, last = np.quantile(times, [start, end], method="lower")
        if cut == times.max():  # Many rows share the latest date.
            cut = times[times < cut].max(initial=-np.inf) if fold == 0 else cut
        early, late = times <= cut, (times > cut) & (times <= last)
        if self.group is not None:
            groups = samples.ties[self.group]
            shared = np.intersect1d(groups[early], groups[late])
            order = np.random.default_rng(self.seed + fold).permutation(shared)
            held, trained = np.split(order, [int(np.ceil(share * len(order)))])
            early, late = early & ~np.isin(groups, held), late & ~np.isin(groups, trained)
        return np.flatnonzero(early), np.flatnonzero(late)


def warn_of_shared_groups(train: Samples, test: Path, dialect: Dialect) -> None:
    """Say so if a test file has rows of the groups that were fitted."""
    for name in [name for name, (kind, _) in train.readings.items() if kind == "group"][:1]:
        tables = (read_table(path, dialect, [name]) for path in (Path(train.source), test))
        fitted, tested = (
            set()
            if (at := table.find(name)) is None
            else set(map(value_key, table.cells(at).texts))
            for table in tables
        )
        if shared := fitted & tested:
            note(
                f"{test} shares {len(shared)} of its {len(tested)} groups by '{name}' with the "
                "training rows. That flatters the score for a new group"
            )


def _in_order(times: np.ndarray) -> bool:
    steps = np.diff(times)
    one_way = bool((steps >= 0).all() or (steps <= 0).all())
    return one_way and int(np.count_nonzero(steps)) >= FEWEST_GROUPS


def _doubt(samples: Samples, classes: list[str]) -> str:
    """A warning if rows are alike within a column's categories, or like their neighbours."""
    if not samples.columns or len(samples.X) < _JUDGED:
        return ""
    labels = samples.codes(classes) if classes else np.asarray(samples.labels)
    amounts = [column.name for column in samples.columns if column.levels is None][:_JUDGED]
    features = np.ma.masked_invalid(samples.select(amounts))
    features = (features - features.mean(0)).filled(0)
    for name, groups in samples.ties.items():
        many = samples.readings[name].kind == "category" and groups.max() + 1 >= FEWEST_GROUPS
        if many and _likeness(labels, groups) > _ALIKE:
            return f"rows of one '{name}' have like labels. That flatters the score for a new group"
    # A file that is sorted by its label has neighbours that are alike in no other way.
    known = np.eye(len(classes))[labels] if classes else np.vander(labels - labels.mean(), 2)
    rest = features - known @ np.linalg.lstsq(known, features)[0]
    if amounts and min(_persistence(labels[:, None] - labels.mean()), _persistence(rest)) > _ALIKE:
        return "neighbouring rows are alike, as in a time series. That flatters the score"
    return ""


def _likeness(values: np.ndarray, groups: np.ndarray) -> float:
    """The share of the variance that lies between the groups, less what chance would put there."""
    sizes = np.bincount(groups)
    residuals = values - (np.bincount(groups, values) / sizes.clip(1))[groups]
    within = residuals @ residuals / max(1, len(values) - np.count_nonzero(sizes))
    return float(1 - within / values.var()) if values.var() else 0.0


def _persistence(centred: np.ndarray) -> float:
    """The columns' median correlation between one row and the next."""
    products = (centred[1:] * centred[:-1]).sum(0)
    return float(np.median(products / (centred**2).sum(0).clip(1e-300)))
