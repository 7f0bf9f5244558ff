import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_l0pen.recipes.data import text
from torch_l0pen.recipes.data.markets import read_returns
from torch_l0pen.recipes.data.samples import Dialect, read_samples

CLEAN = "größe,weight,label\n1.5,1200,yes\n-0.25,3,no\n2,4.125,yes\n"
VALUES = [[1.5, 1200], [-0.25, 3], [2, 4.125]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def from_content(content, target=None, **dialect):
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(tmp_path / "f", Dialect(**dialect), target)

    return from_content


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,,,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", " , ", "|", " ")),
        SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200"),
        "sep=;\n" + SEMICOLONS,
        "Measurements, May 2024\n\n" + CLEAN,
        "Measurements;;\nby site;;\n" + SEMICOLONS,
        CLEAN.replace("1200", '"1,200.0"').replace("-0.25", "−25%"),
        CLEAN.replace("label", " LABEL ").replace("125,yes", "125, Yes "),
        ",größe,weight,label\n0,1.5,1200,yes\n1,-0.25,3,no\n2,2,4.125,yes\n",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_every_form_gives_the_clean_result(read, content):
    samples = read(content, "label")
    assert (samples.features, samples.X.tolist()) == (["größe", "weight"], VALUES)
    assert samples.classes() == ["no", "yes"] and samples.codes(["no", "yes"]).tolist() == [1, 0, 1]


def test_no_header_and_repeated_names(read):
    assert read(CLEAN.partition("\n")[2]).X.tolist() == VALUES
    assert read(CLEAN.replace("größe", "Weight")).features == ["Weight", "weight"]
    assert read(CLEAN.replace("größe", "weight")).features == ["weight", "weight (2)"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("no", '"no'), "row 3: a quote is left open"),
        (CLEAN + CLEAN, r"row 5, column 1 \('größe'\): 'größe' is not a number"),
        ("a;label\n850;x\n1.234;y\n", "row 3: the point in '1.234' could mark"),
        (b"\x89HDF\r\n\x1a\n\x02\x08\xff\xfe\xfd", "binary file"),
        (b"PAR1rest", "Parquet file that is damaged"),
        (CLEAN.replace("1.5", "big"), "row 2, column 1 .*'big' is not a number"),
        (CLEAN.replace("1200", "1e999"), "row 2, column 2 .*not a number"),
        (CLEAN.replace("1200", "1_200"), "not a number"),
        (CLEAN.replace(",3,", ","), "row 3, column 3: the row has 2 cells"),
        (CLEAN.replace("1200,yes", "1200,yes,7"), "row 2, column 4: the row has 4 cells"),
        (CLEAN.replace("no", "YES"), "column 'label': every row has the one class"),
        ('a,label\n"1,234",x\n5,y\n', "row 2: the comma in '1,234' could mark"),
        ("рост,label\n1,x\n".encode("cp1251"), "row 1.*--encoding"),
        ("a,b\n", "no rows of data"),
        ("\n \n", "is empty"),
        (b"PK\x03\x04rest", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ("1 1:2\n# note\n-1 3:x\n", "row 3, column 2: '3:x'"),
        ("1 1:2\n-1 3:nan\n", "row 2, column 2"),
        ("1 1:2 1:3\n", "index 1 appears twice"),
        ("1 1:2\n-1 1000000000000:1\n", "row 2, column 2.*past the limit"),
    ],
)
def test_faults_are_located(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content).classes()


def test_options_settle_what_is_ambiguous(read):
    assert read("рост,label\n1,x\n".encode("cp1251"), encoding="cp1251").features == ["рост"]
    assert read('a,label\n"1,234",x\n', decimal=".").X.tolist() == [[1234]]


def test_a_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        read(gzip.compress(b"1 1:1\n" * 1000))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("labels", [("0", "1"), ("1", "2"), ("-1", "+1")])
def test_libsvm(read, pack, labels):
    lines = f"# head\n{labels[1]} qid:3 2000000000:2 0:1.5 # tail\r\n\n{labels[0]}\n"
    samples = read(pack(lines.encode()))
    assert samples.codes(samples.classes()).tolist() == [1, 0]
    assert samples.select(["2000000000", "7", "0"]).toarray().tolist() == [[2, 0, 1.5], [0, 0, 0]]


@pytest.mark.parametrize("day", ["2024-01-0{}", "0{}.01.2024", "2024010{}", "{} Jan 2024"])
def test_dates_in_a_table_of_returns(tmp_path, day):
    (tmp_path / "f").write_text(f"when;A;B\n{day.format(1)};1,5%;-0,01\n{day.format(2)};0;0,02\n")
    returns = read_returns(tmp_path / "f", Dialect())
    assert (returns.features, returns.X.tolist()) == (["A", "B"], [[0.015, -0.01], [0, 0.02]])
    with (tmp_path / "f").open("a") as file:
        file.write("Total;0,015;(0,01)\n")
    with pytest.raises(ValueError, match="row 4, column 1 .*'Total' is not a date"):
        read_returns(tmp_path / "f", Dialect())


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=2),
    st.sampled_from([",.", ";,", "\t.", ";."]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_reads_back(tmp_path_factory, rows, marks, end, encoding):
    buffer, path = io.StringIO(), tmp_path_factory.getbasetemp() / "table.csv"
    cells = [
        [repr(v).replace(".", marks[1]) for v in row] + ["ab"[i % 2]] for i, row in enumerate(rows)
    ]
    names = ["a, b", 'say "é"', "x;y"]
    csv.writer(buffer, delimiter=marks[0], lineterminator=end).writerows(
        [[*names, "label"], *cells]
    )
    path.write_bytes(buffer.getvalue().encode(encoding))
    samples = read_samples(path, Dialect(), "label", told=dict.fromkeys(names, "amount"))
    assert samples.features == names and np.array_equal(samples.X, rows)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.text('ab01.,;:"#-e \t\n\r', max_size=40) | st.binary(max_size=20))
def test_any_content_reads_or_names_the_file(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    try:
        samples = read_samples(path, Dialect())
    except ValueError as error:
        assert "noise.txt" in str(error)
    else:
        assert samples.X.shape[1] == len(samples.features)
