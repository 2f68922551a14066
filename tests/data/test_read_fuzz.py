"""Whatever a file holds, a reader gives every row of it or a ValueError."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppmodels as pp

pytestmark = pytest.mark.filterwarnings("ignore:.*the file is not UTF-8")
WINDOW = (0, 100)
DAYS = ("2020-01-01", "2020-02-01")
TABLE = pd.DataFrame(
    {
        "time": [1.5, 2.25, 30.0, 41.125, 55.5, 70.0],
        "when": [f"2020-01-{day} 03:20:00" for day in range(11, 17)],
        "x": [1.0, 2.0, 3.5, 4.0, 5.0, 6.5],
        "y": [6.0, 5.5, 4.0, 3.0, 2.5, 1.0],
        "kind": list("abcabc"),
    }
)
READERS = {
    "numbers": lambda path: pp.read_events(path, window=WINDOW, time="time", channel="kind", marks="x"),
    "dates": lambda path: pp.read_events(path, window=DAYS, time="when", marks=["kind"]),
    "zoned": lambda path: pp.read_events(path, window=DAYS, time="when", timezone="Europe/Rome"),
    "points": lambda path: pp.read_pattern(path, window=(WINDOW, WINDOW), type="kind"),
}
ODD_CELLS = ["", " ", "NA", "inf", "-1", "1e999", "1_0", "0x10", "1,5", "1.2.3", "٣", "True", "#", "# 3", "% 3", "//"]
ODD_CELLS += ["#N/A", '"', 'a"b', "a\nb", "a\n# b", "sep=", "9" * 30, "1e 1", "x" * 200_000, "\x1a", "\u2028", "é"]
ODD_CELLS += ["2020-13-01", "31/01/2020", "0001-01-01", "9999-12-31 23:59", "2020-01-12 1:00 PM", "1579000000"]
cells = st.one_of(st.sampled_from(ODD_CELLS), st.text('0123456789.,;-+eE:/T "#ab\t', max_size=8))


def outcome(reader, content, folder):
    (folder / "table").write_bytes(content)
    try:
        return READERS[reader](folder / "table")
    except ValueError:
        return None


def as_text(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


@settings(max_examples=40)
@given(
    times=st.lists(st.floats(0, 100), max_size=8),
    label=st.text('ab ,;"#%\n', max_size=5),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_was_written_is_read(times, label, delimiter, encoding, tmp_path):
    rows = [["time", "kind", "x"], *([repr(time), f"a{label}b", "1"] for time in times)]
    events = outcome("numbers", as_text(rows, delimiter).encode(encoding), tmp_path)
    if events is None and "\n" in label:  # the delimiter of so small a table may then be in doubt
        return
    assert events.times.tolist() == sorted(times)
    assert events.channels.tolist() == [f"a{label}b"] * len(times)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    reader=st.sampled_from(list(READERS)),
    columns=st.permutations(list(TABLE)),
    changes=st.lists(st.tuples(st.integers(1, len(TABLE)), st.integers(0, 4), cells), min_size=1, max_size=2),
    delimiter=st.sampled_from(",;\t"),
)
def test_odd_cells_lose_no_row(reader, columns, changes, delimiter, tmp_path):
    rows = [columns, *TABLE[columns].astype(str).to_numpy().tolist()]
    for row, column, cell in changes:
        rows[row][column] = cell
    found = outcome(reader, as_text(rows, delimiter).encode(), tmp_path)
    assert found is None or len(found) == len(TABLE)
    if found is not None and reader == "numbers":
        assert set(TABLE["time"].drop([row - 1 for row, _, _ in changes])) <= set(found.times)


@pytest.mark.parametrize("label", ["# 3", "% 3", "//"])
def test_a_row_that_starts_like_a_comment_is_not_lost_silently(label, tmp_path):
    (tmp_path / "table").write_text(as_text([["kind", "time", "x"], ["a", 1, 1], [label, 2, 1]], "\t"))
    with pytest.raises(ValueError, match="line 3 could be a comment, or a row"):
        READERS["numbers"](tmp_path / "table")
    assert outcome("numbers", f'kind,time,x\na,1,1\n"{label}",2,1\n'.encode(), tmp_path).channels[1] == label
    assert len(outcome("numbers", b"time,kind,x\n1,a,1\n# 1.5,a,1\n2,a,1\n", tmp_path)) == 2


def test_inputs_that_fuzzing_found(files, tmp_path):
    assert len(outcome("numbers", b'kind,time,x\nsep=,1,1\n"a\n% b",2,1\n', tmp_path)) == 2
    assert outcome("numbers", b"time,kind,x\n1," + b"a" * 200_000 + b",1\n", tmp_path) is None
    assert outcome("dates", files["parquet"].replace(b"2020-01-11", b"2020\x8001-11"), tmp_path) is None


@pytest.fixture(scope="module")
def files():
    workbook = io.BytesIO()
    TABLE.to_excel(workbook, index=False)
    text = TABLE.to_csv(index=False).encode()
    return {"text": text, "gzip": gzip.compress(text), "xlsx": workbook.getvalue(), "parquet": TABLE.to_parquet()}


@settings(max_examples=200)
@given(
    reader=st.sampled_from(list(READERS)),
    kind=st.sampled_from(["text", "gzip", "xlsx", "parquet"]),
    seed=st.integers(0, 2**32),
    new=st.binary(min_size=1, max_size=3),
)
def test_changed_bytes_give_data_or_a_value_error(files, reader, kind, seed, new, tmp_path):
    first = np.random.default_rng(seed).integers(len(files[kind]))
    found = outcome(reader, files[kind][:first] + new + files[kind][first + len(new) :], tmp_path)
    if found is not None and kind in ("gzip", "xlsx"):  # these have checksums
        assert np.array_equal(found._places, outcome(reader, files["text"], tmp_path)._places)
    if found is not None:  # a lost line break can join two rows
        assert len(found) >= len(TABLE) - 1


@settings(max_examples=100)
@given(reader=st.sampled_from(list(READERS)), text=st.text('time,when;kindxy\t|"#\n\r 019.-:sep=', max_size=40))
def test_any_text_gives_data_or_a_value_error(reader, text, tmp_path):
    found = outcome(reader, text.encode(), tmp_path)
    assert found is None or len(found) <= len(text.splitlines())
