"""LIBSVM text that is read in many pieces, and the scores of a fit on sparse rows."""

import bz2
import gzip
import io
import lzma
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score, roc_curve

from torch_l0pen.recipes.data import libsvm, text
from torch_l0pen.recipes.data.samples import Dialect, read_samples
from torch_l0pen.recipes.paper import classification, supervised

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 6)) * (RANDOM.random((200, 6)) < 0.5)
Y = np.where(X[:, 0] > X[:, 1], 1, -1)
NAMES = ["0", "3", "4", "10", "99", "1000"]
LINES = [
    " ".join([f"{y:+}", *(f"{name}:{v!r}" for name, v in zip(NAMES, row, strict=True) if v)])
    for y, row in zip(Y.tolist(), X.tolist(), strict=True)
]
PLAIN = "\n".join(LINES) + "\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Reads pieces that are about as long as a line."""
    monkeypatch.setattr(text, "_CHUNK", 67)
    monkeypatch.setattr(libsvm, "_BLOCK", 50)

    def from_content(content, **options):
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(tmp_path / "f", Dialect(), **options)

    return from_content


CONTENTS = {
    "plain": PLAIN,
    "no last line end": PLAIN[:-1],
    "Windows": "\ufeff" + PLAIN.replace("\n", "\r\n") + "\x1a",
    "carriage returns": PLAIN.replace("\n", "\r"),
    "blanks": PLAIN.replace(" ", " \t").replace("\n", " \n\n "),
    "comments": "\n".join([*LINES[:99], *["# größe 1:2"] * 30, *(f"{r} #" for r in LINES[99:])]),
    "query ids": "\n".join(f"{line[:2]} qid:7{line[2:]}" for line in LINES),
    "unsorted": "\n".join(" ".join([line[:2], *line.split()[:0:-1]]) for line in LINES),
    "UTF-16": PLAIN.encode("utf-16"),
    **{module.__name__: module.compress(PLAIN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("name", CONTENTS)
def test_pieces_join_to_the_values_that_were_written(read, name):
    samples = read(CONTENTS[name])
    assert samples.features == NAMES and samples.labels.tolist() == list(map(str, Y))
    assert np.array_equal(samples.X.toarray(), X) and samples.X.has_canonical_format
    assert samples.X.indices.dtype == samples.X.indptr.dtype == np.int32


def test_plain_rows_need_no_slower_parser(read, monkeypatch):
    monkeypatch.delattr(libsvm, "_checked")
    monkeypatch.setattr(libsvm, "_by_scikit_learn", None)
    assert np.array_equal(read(CONTENTS["blanks"]).X.toarray(), X)


def test_huge_indices_and_rows_without_labels(read):
    samples = read("\n".join(line[3:] for line in LINES).replace("1000:", "2147483646:"))
    assert samples.labels is None and samples.features == [*NAMES[:5], "2147483646"]
    assert np.array_equal(samples.X.toarray(), X[X.any(1)])


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("yes 1:1", ", column 1: the label 'yes' is not a number"),
        ("1 1:1 2:nan", ", column 3: '2:nan' is not index:number"),
        ("1 0x10:1", ", column 2: '0x10:1' is not index:number"),
        ("1 -1:1", ", column 2: '-1:1' is not index:number"),
        ("1 1:1 5", ", column 3: '5' is not index:number"),
        ("1 1:2:3", ", column 2: '1:2:3' is not index:number"),
        ("1 2:1 1:1 2:0", ", column 4: the index 2 appears twice"),
        ("1 2147483647:1", ", column 2: the index 2147483647 is past the limit"),
        ("1 1:\0", ": there is a NUL byte"),
    ],
)
def test_a_late_fault_is_named_by_its_row_in_the_file(read, line, message, end):
    with pytest.raises(ValueError, match=f"row 182{message}"):
        read(end.join([*LINES[:180], "", line, *LINES[180:]]))


def test_a_compressed_file_that_is_cut_short_is_refused(read):
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(CONTENTS["gzip"][:-100])


@pytest.mark.parametrize(
    ("terminal", "slow", "progress", "shown"),
    [
        (True, True, None, True),
        (True, False, None, False),
        (False, True, None, False),
        (True, True, False, False),
        (False, False, True, True),
    ],
)
def test_when_the_bar_is_shown(read, monkeypatch, terminal, slow, progress, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(text, "_BAR_DELAY", 0 if slow else 1e6)
    read(CONTENTS["gzip"], progress=progress)
    assert ("reading f" in screen.getvalue()) == shown


def test_products_and_deviations_of_named_columns(read):
    samples, names = read(PLAIN), ["99", "7", "0"]
    columns, weights = np.c_[X[:, 4], np.zeros(200), X[:, 0]], RANDOM.normal(size=(3, 2))
    np.testing.assert_allclose(samples.times(names, weights), columns @ weights)
    np.testing.assert_allclose(samples.deviations(names), columns.std(0))
    assert read(PLAIN, ignore=["3"]).X.indices.dtype == np.int32


def test_the_roc_area_and_curve_are_those_of_scikit_learn(monkeypatch):
    truth = RANDOM.random(20_000) < 0.1
    scores = (RANDOM.normal(size=20_000) + truth).round(1)  # With many ties.
    scored = supervised.Scored(truth, scores, truth)
    area = classification._area(scored, truth, scores)
    assert area == pytest.approx(roc_auc_score(truth, scores), abs=1e-12)
    monkeypatch.setattr(classification, "_DRAWN", 500)
    drawn, exact = classification._curve(truth, scores), roc_curve(truth, scores)[:2]
    np.testing.assert_allclose(np.interp(drawn[0], *exact), drawn[1], atol=0.02)


def test_a_huge_file_is_fitted_once_unless_rows_are_to_be_held_out(l0pen, monkeypatch):
    Path("rows").write_text(PLAIN)
    monkeypatch.setattr(supervised, "_MOST_REFITTED", 100)
    assert "held_out_accuracy" not in l0pen("logistic --data rows --progress true")
    assert "pass --split or --test" in l0pen.notes and "reading rows" in l0pen.notes
    assert l0pen("logistic --data rows --split 0.25")["test_accuracy"] > 0.8
