import gzip

import numpy as np
import pytest

import ppmodels as pp

CLEAN = "time,unit,size\n0.5,é,1.25\n2.25,b,3\n"
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title": ("Spikes of one day\n\n" + CLEAN).encode(),
    "comments": ("# made, by, hand\n" + CLEAN + "# end\n").encode(),
    "blank rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "case and padding": CLEAN.replace("time,unit", " Time , UNIT").encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "events.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pp.read_events(path, **{"window": (0, 5)} | options)


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_file(tmp_path, form):
    events = read(tmp_path, SAME[form], channel="unit", marks="size")
    assert events.times.tolist() == [0.5, 2.25]
    assert events.channels.tolist() == ["é", "b"]
    assert events.marks["size"].tolist() == [1.25, 3]


def test_no_header_keeps_the_first_event(tmp_path):
    assert read(tmp_path, "0.5\n2\n").times.tolist() == [0.5, 2]
    assert read(tmp_path, "a,0.5\nb,2\n", time=1, channel=0).times.tolist() == [0.5, 2]


def test_header_alone_is_an_empty_record(tmp_path):
    assert len(read(tmp_path, "time,size\n", marks="size")) == 0


def test_every_digit_is_kept(tmp_path):
    times = np.sort(np.random.default_rng(0).uniform(0, 5, 200))
    assert np.array_equal(read(tmp_path, "t\n" + "\n".join(map(str, times))).times, times)


def test_mixed_iso_stamps_and_zones(tmp_path):
    text = "when\n2020-01-01T01:00:00.5\n2020-01-01 02:00\n2020-01-01T05:00:00+02:00\n"
    events = read(tmp_path, text, window=("2020-01-01", "2020-01-02"), unit="s")
    assert events.times.tolist() == [3600.5, 7200, 10800]


def test_numbered_channels_sort_as_numbers(tmp_path):
    assert read(tmp_path, "t,unit\n1,10\n2,2\n", channel="unit").channel_names == (2, 10)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,m\n1,2\n,3\n", {}, "line 3: column 'time' holds ''"),
        ("time\n1\n\nx\n", {}, "line 4: column 'time' holds 'x'"),
        ("time\noops\n1\n", {}, "lines 1 and 2"),
        ("time,m\n1,2\n2,4\n3,?\n", {"marks": "m"}, r"line 4: column 'm' holds '\?'"),
        ("time,m\n1,2\n2,3,4\n", {}, "line 3: 3 cells"),
        ("start time,end time\n1,2\n", {}, "time="),
        ("time,m\n1,2\n", {"marks": "mm"}, "no column 'mm'"),
        ("time;m\n1,234;2\n", {}, "decimals or thousands"),
        ("time\n01/02/2020\n", {"window": ("2020-01-01", "2021-01-01")}, "line 2.*ISO 8601"),
        ('time,m\n1,"a\n2,b\n', {}, "quotes"),
        (CLEAN.encode("cp1252"), {}, "line 2.*encoding="),
        ("", {}, "empty"),
        ("time,m\n#VALUE!,1\n2,3\n", {}, "line 2: column 'time' holds '#VALUE!'"),
        ("time;m\n1;1,25\n2;1.200,5\n", {"marks": "m"}, "line 2: column 'm'"),
    ],
)
def test_faults_are_named(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "time;m\n1,234;2\n", decimal=",").times.tolist() == [1.234]
    assert read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252", channel="unit").channels[0] == "é"
