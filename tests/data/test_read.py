import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest

import ppmodels as pp

CLEAN = "time,unit,size\n0.5,é,1.25\n2.25,b,3\n"
YEAR = ("2020-01-01", "2021-01-01")


def written(write, frame=None):
    stream = io.BytesIO()
    write(pd.read_csv(io.StringIO(CLEAN)) if frame is None else frame, stream)
    return stream.getvalue()


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "dated title": ("Exported 2020-01-01\n2020\n" + CLEAN).encode(),
    "NumPy's header": ("#made by hand\n# " + CLEAN).encode(),
    "xlsx": written(lambda frame, to: frame.to_excel(to, index=False, startrow=2, startcol=1)),
    "parquet": written(lambda frame, to: frame.to_parquet(to)),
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
        ("time\n01/02/2020\n", {"window": ("2020-01-01", "2021-01-01")}, "line 2.*day or the month.*dayfirst="),
        ('time,m\n1,"a\n2,b\n', {}, "quotes"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2.*encoding="),
        ("NaN\n2\n3\n", {}, "first row has 'NaN'"),
        ("1.5x,a\n2,b\n", {"time": 0}, "first row has '1.5x'"),
        ("time\n1\n7\n", {}, "line 3: The event at 7 lies outside"),
        ("time\n13/02/2020\n02/13/2020\n", {"window": YEAR}, "dayfirst="),
        ("time\n2020-02-01\n2020-02-30\n", {"window": YEAR}, "line 3.*a datetime"),
        ("date,time\n2020-02-01,01:00\n2020-02-01,\n2020-02-01,02:00\n", {"window": YEAR}, "line 3: column 'time'"),
        ("time\n2020-10-25 02:30\n", {"window": YEAR, "timezone": "Europe/Rome"}, "line 2.*occurs once"),
        ("time\n2020-10-25 02:30\n", {"window": YEAR, "timezone": "Mars"}, "Unknown timezone"),
        ("time\n12.5\n", {"window": YEAR}, "not a Unix time"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged gzip"),
        (b"PK\x03\x04 no", {}, "not an xlsx"),
        (b"PAR1 no", {}, "damaged Parquet"),
        ("", {}, "empty"),
        ("time,m\n#VALUE!,1\n2,3\n", {}, "line 2: column 'time' holds '#VALUE!'"),
        ("time;m\n1;1,25\n2;1.20,5\n", {"marks": "m"}, "line 3: column 'm'"),
    ],
)
def test_faults_are_named(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "time;m\n1,234;2\n", decimal=",").times.tolist() == [1.234]
    assert read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252", channel="unit").channels[0] == "é"
    day = read(tmp_path, "time\n01/02/2020\n", window=YEAR, dayfirst=True).times
    assert day == 31 and read(tmp_path, "time\n01/02/2020\n", window=YEAR, dayfirst=False).times == 1


def test_a_legacy_code_page_is_named_only_where_it_matters(tmp_path, recwarn):
    assert read(tmp_path, CLEAN.encode("cp1252"), marks="size").times.tolist() == [0.5, 2.25] and not recwarn.list
    with pytest.warns(UserWarning, match="line 2.*cp1252.*encoding="):
        assert read(tmp_path, CLEAN.encode("cp1252"), channel="unit").channels[0] == "é"


STAMPS = pd.to_datetime(["2020-03-01 09:05:00.25", "2020-03-14 17:00:00.00"])
DATED = {
    "two columns": "Date,Time\n2020-03-01,9:05:00.25\n2020-03-14,17:00\n",
    "day first": "time;date\n09:05:00,25;01.03.2020\n17:00:00;14.03.2020\n",
    "month first": "date time\n3/1/2020 9:05:00.25 AM\n3/14/2020 5:00 PM\n",
    "zones": "time\n2020-03-01T10:05:00.25+01:00\n2020-03-14 17:00:00 UTC\n",
    "unix seconds": "time\n1583053500.25\n1584205200\n",
    "unix milliseconds": "time\n1583053500250\n1584205200000\n",
    "unix nanoseconds": "time\n1583053500250000000\n1584205200000000000\n",
    "xlsx": written(lambda frame, to: frame.to_excel(to, index=False), pd.DataFrame({"when": STAMPS})),
    "xlsx in two": written(
        lambda frame, to: frame.to_excel(to, index=False), pd.DataFrame({"date": STAMPS.date, "time": STAMPS.time})
    ),
    "parquet": written(
        lambda frame, to: frame.to_parquet(to),
        pd.DataFrame({"m": 1}, STAMPS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    ),
}


@pytest.mark.parametrize("form", DATED)
def test_forms_of_datetimes(tmp_path, form):
    in_utc = tuple(f"{day}T00:00Z" for day in YEAR) if form == "parquet" else YEAR
    assert np.array_equal(read(tmp_path, DATED[form], window=in_utc).times, pp.Events(STAMPS, YEAR).times)


def test_a_time_zone_applies_to_what_names_none(tmp_path):
    text = "time\n2020-07-01 02:00\n2020-07-01T03:00Z\n"
    events = read(tmp_path, text, window=("2020-07-01", "2020-07-02"), unit="h", timezone="Europe/Rome")
    assert events.times.tolist() == [2, 5]


def test_sheets(tmp_path):
    def two(frame, to):
        with pd.ExcelWriter(to) as book:
            frame.to_excel(book, sheet_name="a", index=False)
            frame.assign(time=[1, None]).to_excel(book, sheet_name="b", index=False)

    assert len(read(tmp_path, written(two), sheet="a")) == 2
    for options, message in (({}, "sheet="), ({"sheet": 1}, "line 3: column 'time' holds ''")):
        with pytest.raises(ValueError, match=message):
            read(tmp_path, written(two), **options)


@pytest.mark.parametrize("form", SAME)
def test_patterns_come_from_the_same_forms(tmp_path, form):
    (tmp_path / "points").write_bytes(SAME[form])
    ring = [[0, 0], [9, 0], [0, 9], [0, 0]]
    (tmp_path / "plot.geojson").write_text(
        json.dumps({"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}})
    )
    pattern = pp.read_pattern(tmp_path / "points", window=tmp_path / "plot.geojson", x="time", y="size", type="unit")
    assert pattern.points.tolist() == [[0.5, 1.25], [2.25, 3]] and pattern.types[0] == "é" and pattern.area == 40.5
