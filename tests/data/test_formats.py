"""The fields' own files. Each binary one is written by its format's own library."""

import datetime
import json
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import shapely

import ppmodels as pp
from ppmodels.cli import main

YEARS = ("1932-01-01", "2024-01-01")
SHOCKS = np.array(["1992-06-28T11:57:34.130", "2019-07-06T03:19:53.040"], dtype="M8[ms]")
SCEDC = """SCSN Catalog Search Results
<PRE>
#YYY/MM/DD HH:mm:SS.ss ET GT MAG  M    LAT       LON      DEPTH Q  EVID      NPH NGRM
1992/06/28 11:57:34.13 eq  l 7.30 w   34.20000 -116.43700   1.0 C  3031111   24    0
2019/07/06 03:19:53.04 eq  l 7.10 w   35.76950 -117.59933   8.0 A 38457511   77 4060

# Number of events: 2
</PRE>
"""
ISC = """International Seismological Centre
DATA_TYPE EVENT_CATALOGUE
--EVENT--|--------ORIGIN (PRIME HYPOCENTRE)--------|------MAGNITUDES-----...
  EVENTID,TYPE,AUTHOR   ,DATE      ,TIME       ,LAT     ,LON      ,DEPTH,DEPFIX,AUTHOR   ,TYPE  ,MAG
   1,  ke,ISC  ,1992-06-28,11:57:34.13, 34.2000,-116.4370,  1.0,      ,ISC  ,MS    , 7.3,ISC  ,mb    , 6.1
   2,  ke,ISC  ,2019-07-06,03:19:53.04, 35.7695,-117.5993,  8.0,TRUE  ,ISC  ,MS    , 7.1

STOP
Agencies whose data contributed
"""


def written(folder, text, name="data.txt"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def zipped(folder, *paths):
    with zipfile.ZipFile(folder / "download.zip", "w") as archive:
        for path in paths:
            archive.write(path, f"download/{path.name}" if path.name != "occurrence.txt" else path.name)
    return folder / "download.zip"


def assert_shocks(events):
    assert np.abs(events.datetimes - SHOCKS).max() <= np.timedelta64(1, "ms")
    assert events.marks["magnitude"].tolist() == [7.3, 7.1]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (SCEDC, "MAG"),
        (ISC, "MAG"),
        ("-116.4 34.2 1992.4904 6 28 7.3 1 11 57 34.13\n-117.6 35.8 2019.51 7 6 7.1 8 3 19 53.04\n", "magnitude"),
        ("Year,Mo,Da,Ho,Mi,Se,Mw\n1992,6,28,11,57,34.13,7.3\n2019,7,6,3,19,53.04,7.1\n", "Mw"),
        ('time,mag\n28 June 1992 11:57:34.13,7.3\n"Sat, Jul 6, 2019 3:19:53.04 AM",7.1\n', "mag"),
        ("date;time;mag\n28-Jun-1992;11:57:34,13;7,3\n06-JUL-2019;03:19:53,04;7,1\n", "mag"),
        ("time,depth,mag\nUTC,km,\n1992-06-28 11:57:34.13,1,7.3\n2019-07-06 03:19:53.04,8,7.1\n", "mag"),
        ("date time mag\n1992-06-28 11:57:34.13 7.3\n2019-07-06 03:19:53.04 7.1\n", "mag"),
    ],
    ids=["scedc", "isc", "zmap", "parts", "month names", "short months", "units", "spaces"],
)
def test_catalogue_layouts(tmp_path, text, column):
    path = written(tmp_path, text)
    for each in (path, zipped(tmp_path, path, written(tmp_path, "Cite us.", "README.txt"))):
        assert_shocks(pp.read_events(each, window=YEARS, marks={"magnitude": column}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("decimal_year\n1992.5\n2019.0\n", ["1992-07-02", "2019-01-01"]),
        ("date\n19920628\n20190706\n", ["1992-06-28", "2019-07-06"]),
        ("time\n1990-01-01T10:59:60.00\n1990-12-31T24:00:00\n", ["1990-01-01T11:00", "1991-01-01"]),
        ("yr,mo,dy,hr,mi,sec\n1990,1,1,23,60,64.29\n", ["1990-01-02T00:01:04.29"]),
        ("10 45 2000.0000 12 31 3 5 23 59 30\n9 9 2000.5 7 2 3 5 0 0 0\n", ["1999-12-31T23:59:30", "2000-07-02"]),
    ],
)
def test_years_and_overflowing_clocks(tmp_path, text, expected):
    assert (
        pp.read_events(written(tmp_path, text), window=YEARS).datetimes.tolist()
        == np.array(expected, "M8[us]").tolist()
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\n12.5\n43652\n", "not a Unix time or a year"),
        ("time\n1000000000\n4000000000\n", "line 3: The event at 2096"),
        ("year,month,day\n92,6,28\n", "line 2.*a year with its century"),
        ("year,month,day\n1992,6,31\n", "line 2.*a day of its month"),
        ("time\n31 Jun 1992\n", "line 2"),
    ],
)
def test_what_is_no_date_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        pp.read_events(written(tmp_path, text), window=YEARS)


@pytest.mark.parametrize(
    "cells",
    [("1,234.5", "2,000"), ("1.234,5", "2.000"), ("1 234.5", "2 000"), ("1'234.5", "2'000"), ("1234.5", "2,000")],
)
def test_separators_of_thousands(tmp_path, cells):
    path = written(tmp_path, "time\tm\n" + "".join(f"{each}\t1\n" for each in cells))
    assert pp.read_events(path, window=(0, 3000)).times.tolist() == [1234.5, 2000]


def test_the_files_own_unit_of_time(tmp_path):
    for text in ("time (ms),m\n500,1\n", "time_ms\n500\n", "time,m\nms,mV\n500,1\n"):
        path = written(tmp_path, text)
        assert pp.read_events(path, window=(0, 1000)).unit == "ms"
        assert pp.read_events(path, window=(0, 1000), unit="s").times.tolist() == [0.5]


def test_times_with_too_many_digits_count_from_the_window(tmp_path):
    first = 1709308799123456789
    with pytest.warns(UserWarning, match="count from the window's start"):
        events = pp.read_events(written(tmp_path, f"time\n{first}\n{first + 1}\n"), window=(first - 10, first + 10))
    assert events.times.tolist() == [10, 11] and events.attributes["time_origin"] == str(first - 10)


def test_gbif_has_quotes_as_plain_text(tmp_path):
    rows = [[str(k), "lake", f"{59.1 + k / 1000:.3f}", "15.5", "2020-05-01", "2021-01-01"] for k in range(500)]
    rows[10][1], rows[400][1] = '"Big lake', 'pond 5"'
    header = ["gbifID", "locality", "decimalLatitude", "decimalLongitude", "eventDate", "dateIdentified"]
    path = written(tmp_path, "".join("\t".join(row) + "\n" for row in [header, *rows]), "occurrence.txt")
    archive = zipped(tmp_path, path, written(tmp_path, "a\tb\n1\t2\n", "verbatim.txt"))
    found = pp.read_pattern(archive, window=((15, 16), (59, 60)), project=True, marks="locality")
    assert len(found) == 500 and found.marks["locality"][10] == '"Big lake'
    assert len(pp.read_events(path, window=("2020-01-01", "2020-12-31"))) == 500


def test_stray_quotes_between_commas_are_refused(tmp_path):
    with pytest.raises(ValueError, match="line 2: a quote opens a cell that runs over 3 lines"):
        pp.read_events(written(tmp_path, 'time,place,m\n1,"Big lake,2\n2,sea,3\n3,pond 5",4\n'), window=(0, 9))
    assert len(pp.read_events(written(tmp_path, 'time,place,m\n1,"Big\nlake",2\n'), window=(0, 9))) == 1


def test_numpy_and_matlab(tmp_path):
    times, units = np.array([0.1, 0.5, 0.7]), np.array([3, 8, 3])
    np.save(tmp_path / "vector.npy", times[:, None])
    np.savez(tmp_path / "named.npz", spike_times=times, unit=units)
    scipy.io.savemat(tmp_path / "struct.mat", {"data": {"times": times, "unit": units}, "rate": 3e4})
    scipy.io.savemat(tmp_path / "two.mat", {"spikes": np.column_stack([times, units]), "lfp": np.zeros(50)})
    for name, options in [
        ("vector.npy", {}),
        ("named.npz", {"channel": "unit"}),
        ("struct.mat", {"channel": "data.unit"}),
        ("two.mat", {"sheet": "spikes", "time": 0, "channel": 1}),
    ]:
        events = pp.read_events(tmp_path / name, window=(0, 1), **options)
        assert events.times.tolist() == times.tolist() and (not options or events.channels.tolist() == [3, 8, 3])
    with pytest.raises(ValueError, match="Name one with sheet="):
        pp.read_events(tmp_path / "two.mat", window=(0, 1))
    np.save(tmp_path / "pickled.npy", np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="NumPy file of numbers"):
        pp.read_events(tmp_path / "pickled.npy", window=(0, 1))


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_cell_array_is_channels_or_trials(tmp_path, version):
    cells = np.empty(3, dtype=object)
    cells[:] = [np.array([0.1, 0.7]), np.zeros(0), np.array([0.5])]
    if version == "5":
        scipy.io.savemat(tmp_path / "cells.mat", {"spikes": cells})
    else:
        pytest.importorskip("hdf5storage").savemat(str(tmp_path / "cells.mat"), {"spikes": cells})
    assert pp.read_events(tmp_path / "cells.mat", window=(0, 1), channel="cell").channel_names == (1, 2, 3)
    assert list(map(len, pp.read_events(tmp_path / "cells.mat", window=(0, 1), replicate="cell"))) == [2, 0, 1]
    with pytest.raises(ValueError, match="Say what its cells are"):
        pp.read_events(tmp_path / "cells.mat", window=(0, 1))


def test_a_phy_folder(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([[3000], [6000], [15000]], "uint64"))
    np.save(tmp_path / "spike_clusters.npy", np.array([191, 6, 40], "int32"))
    written(tmp_path, "dat_path = 'raw.bin'\nsample_rate = 30000.\nraise SystemExit\n", "params.py")
    written(tmp_path, "cluster_id\tgroup\n6\tgood\n40\tnoise\n191\tgood\n", "cluster_group.tsv")
    events = pp.read_events(tmp_path, window=(0, 1000), unit="ms")
    assert events.times == pytest.approx([100, 200]) and events.channel_names == (6, 191) and events.dropped == 1
    assert len(pp.read_events(tmp_path, window=(0, 1), limits={"group": {"good", "noise"}})) == 3
    with pytest.warns(UserWarning, match="Dropped 1 of 3"):
        events = pp.read_events(tmp_path, window=(0, 1), limits={"group": ["good"]})
    assert events.channel_names == (6, 191) and events.times.tolist() == [0.1, 0.2] and events.unit == "s"


def test_nwb_units(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("a test", "one", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    file.add_unit_column("area", "where it lies")
    for name, times, end in [(191, [0.5, 7.0], 10.0), (6, [], 10.0), (40, [1.0], 8.0)]:
        file.add_unit(
            id=name, spike_times=times, obs_intervals=[[0.0, 3.0], [5.0, end]], area="V1" if end > 8 else "M1"
        )
    with pynwb.NWBHDF5IO(tmp_path / "units.nwb", "w") as io:
        io.write(file)
    events = pp.read_events(tmp_path / "units.nwb", window=(0, 8))
    assert (
        events.channel_names == (191, 6, 40)
        and events.gaps.tolist() == [[3, 5]]
        and events.times.tolist() == [0.5, 1, 7]
    )
    with pytest.warns(UserWarning, match="observed at different times, and all together for 75%"):
        assert pp.read_events(tmp_path / "units.nwb", window=(0, 10)).gaps.tolist() == [[3, 5], [8, 10]]
    units = pp.read_events(tmp_path / "units.nwb", window=(0, 10), replicate="unit")
    gaps = {each.attributes["unit"]: each.gaps.tolist() for each in units}
    assert gaps == {191: [[3, 5]], 6: [[3, 5]], 40: [[3, 5], [8, 10]]}
    with pytest.warns(UserWarning, match="Dropped 1 of 3"):
        assert len(pp.read_events(tmp_path / "units.nwb", window=(0, 10), limits={"area": {"V1"}})) == 2


@pytest.mark.slow
def test_a_unit_that_was_not_observed_is_not_taken_as_silent(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("two units", "id", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    params = {"baseline": [1.0, 2.0], "branching_ratio": [[0.0, 0.6], [0.0, 0.2]], "decay": 1.0}
    whole = pp.Hawkes().simulate(params, (0, 400))
    watched = np.arange(0.0, 400, 4)[:, None] + [0, 2]
    is_shared = whole.times % 4 < 2
    file.add_unit(id=0, spike_times=whole.channel(0).times, obs_intervals=[[0.0, 400.0]])
    file.add_unit(id=1, spike_times=whole.select(is_shared).channel(1).times, obs_intervals=watched)
    with pynwb.NWBHDF5IO(tmp_path / "units.nwb", "w") as io:
        io.write(file)
    with pytest.warns(UserWarning, match="spikes are left out"):
        events = pp.read_events(tmp_path / "units.nwb", window=(0, 400))
    stated = pp.Events(whole.times[is_shared], (0, 400), channels=whole.channels[is_shared], gaps=watched + 2)
    assert events.dropped == len(whole.select(~is_shared).channel(0))
    assert pp.Hawkes().log_likelihood(events, params) == pytest.approx(pp.Hawkes().log_likelihood(stated, params))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_quakeml_takes_the_preferred_origin_and_magnitude(tmp_path):
    quakes = pytest.importorskip("obspy.core.event")
    catalogue = quakes.Catalog()
    for time, size in zip(SHOCKS.astype(str), (7.3, 7.1), strict=True):
        origins = [
            quakes.Origin(time=each, longitude=-117, latitude=35, depth=8000) for each in ("2000-01-01", str(time))
        ]
        event = quakes.Event(origins=origins, magnitudes=[quakes.Magnitude(mag=5), quakes.Magnitude(mag=size)])
        event.preferred_origin_id, event.preferred_magnitude_id = (
            origins[1].resource_id,
            event.magnitudes[1].resource_id,
        )
        catalogue.append(event)
    catalogue.write(tmp_path / "quakes.xml", "QUAKEML")
    events = pp.read_events(tmp_path / "quakes.xml", window=YEARS, marks=["magnitude", "depth"])
    assert_shocks(events)
    assert events.marks["depth"].tolist() == [8, 8]
    assert len(pp.read_pattern(tmp_path / "quakes.xml", window=((-118, -116), (34, 36)), project=True)) == 2


def write_raster(path, driver):
    rasterio = pytest.importorskip("rasterio")
    values = np.array([[1, 2, 3], [4, 5, -9999]], dtype="int16")
    grid = rasterio.Affine(100, 0, 500_000, 0, -100, 6_600_200)
    about = {"height": 2, "width": 3, "count": 1, "dtype": "int16", "nodata": -9999, "crs": "EPSG:32633"}
    with rasterio.open(path, "w", driver=driver, transform=grid, **about) as file:
        file.write(values, 1)
    return path


@pytest.mark.parametrize(("name", "driver"), [("height.tif", "GTiff"), ("height.asc", "AAIGrid")])
def test_rasters(tmp_path, name, driver):
    path = write_raster(tmp_path / name, driver)
    for each in (path, zipped(tmp_path, *tmp_path.glob("height.*"))):
        raster = pp.read_raster(each)
        found = raster(500_000 + np.array([50, 250, 50, 250]), 6_600_000 + np.array([150, 150, 50, 50]))
        assert np.array_equal(found, [1, 3, 4, np.nan], equal_nan=True) and raster.crs == "EPSG:32633"
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(ValueError, match="damaged raster"):
        pp.read_raster(path)
    with pytest.raises(ValueError, match="not a GeoTIFF or an ASCII grid"):
        pp.read_raster(written(tmp_path, "<VRTDataset/>"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "zip"])
def test_points_and_windows_from_gis_files(tmp_path, suffix, capsys):
    gpd = pytest.importorskip("geopandas")
    places = [500_000, 6_600_000] + np.random.default_rng(0).random((30, 2)) * [200, 200]
    trees = gpd.GeoDataFrame({"kind": ["oak", "ash"] * 15}, geometry=shapely.points(places), crs=32633)
    plot = gpd.GeoDataFrame(geometry=[shapely.box(500_000, 6_600_000, 500_200, 6_600_200)], crs=32633).to_crs(4326)
    paths = [tmp_path / f"{name}.{suffix.replace('zip', 'shp')}" for name in ("trees", "plot")]
    if suffix == "gpkg":
        paths = [paths[0]] * 2
    trees.to_file(paths[0], layer="trees")
    plot.to_file(paths[1], layer="plot")
    if suffix == "zip":
        paths = [zipped(tmp_path, *list(tmp_path.iterdir()))] * 2
    for window in (paths[1], pp.read_window(paths[1])):
        found = pp.read_pattern(paths[0], window=window, type="kind")
        assert found.points == pytest.approx(places) and found.area == pytest.approx(40_000, rel=1e-4)
        assert found.crs == "EPSG:32633" and found.type_names == ("ash", "oak")
    if suffix == "gpkg":
        raster = write_raster(tmp_path / "height.tif", "GTiff")
        main(["fit", str(paths[0]), "--window", str(paths[1]), "--raster", str(raster), "--model", "poisson", "--json"])
        assert "coef[height]" in json.loads(capsys.readouterr().out)["fits"]["poisson"]["summary"]


@pytest.mark.parametrize(
    ("module", "extra", "head", "read"),
    [
        ("rasterio", "gis", b"II*\x00", pp.read_raster),
        ("pyogrio", "gis", b"SQLite format 3\x00", pp.read_window),
        ("pynwb", "nwb", b"\x89HDF\r\n\x1a\n", lambda path: pp.read_events(path, window=(0, 1))),
        ("obspy", "quakeml", b"<q:quakeml>", lambda path: pp.read_events(path, window=(0, 1))),
    ],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, module, extra, head, read):
    (tmp_path / "file").write_bytes(head)
    pytest.importorskip(module)
    with pytest.raises(ValueError, match="damaged"):
        read(tmp_path / "file")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"ppmodels\[{extra}\]"):
        read(tmp_path / "file")


def test_the_command_line_takes_replicates_gaps_and_limits(tmp_path, capsys):
    rows = [f"{k % 2},{'ab'[k % 2]},{time},{3 + k % 5}" for k, time in enumerate(range(40))]
    path = written(tmp_path, "\n".join(["id,arm,time,mag", *rows]))
    flags = (
        "--window 0 30 --gap 9.5 19.5 --outside drop --limit mag 4 none --replicate id --attribute arm --resolution 1"
    )
    main(["fit", str(path), *flags.split(), "--model", "poisson", "--method", "mle", "--json"])
    printed = capsys.readouterr()
    summary = json.loads(printed.out)["fits"]["poisson"]["summary"]
    assert next(iter(summary["intercept"].values())) == pytest.approx(np.log(8 / 20), abs=1e-3)
    assert "coef[arm[b]]" in summary and "Dropped 8 of 40" in printed.err and "Dropped 16 of 32" in printed.err
