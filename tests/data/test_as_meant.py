"""Labels, units, and what a file says of its own data."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.data.io import _text
from ppmodels.terms import Factor, Linear

NAMES = ["007", "07", "7", "1-2", "3+", "12345678901234567", "12345678901234568", "Zürich", "_a", "a b", "0", "1"]


@given(names=st.lists(st.sampled_from(NAMES), min_size=3, max_size=3, unique=True), as_attribute=st.booleans())
def test_the_same_labels_under_any_renaming_give_the_same_fit(names, as_attribute, tmp_path):
    groups = np.repeat([0, 1, 2], [4, 9, 6])
    table = pd.DataFrame({"time": np.linspace(0.5, 9.5, 19), "id": groups, "site": np.array(names)[groups]})
    table.to_csv(tmp_path / "visits.csv", index=False)
    named = {"replicate": "id", "attributes": "site"} if as_attribute else {"replicate": "site"}
    records = pp.read_events(tmp_path / "visits.csv", window=(0, 10), **named)
    fit = pp.fit(pp.Additive({"site": Factor("site")}), records, "mle")
    known = pp.Fit.from_params(fit.model, records, fit.params)
    labels = [str(each.attributes["site"]).removesuffix(".0") for each in records]
    rates = [known.intensity([5], replicate=labels.index(name)).mean[0] for name in names]
    assert rates == pytest.approx([0.4, 0.9, 0.6], rel=1e-4)


def test_an_accent_is_one_however_it_is_stored():
    joined, apart = "Mal\u00e9", "Male\u0301"
    assert pp.Pattern([[0, 0], [1, 1]], ((0, 1), (0, 1)), types=[joined, apart]).type_names == (joined,)
    assert pp.Signal([0, 1], [apart, joined]).labels == (joined,)
    assert pp.Events([], (0, 1), attributes={"isle": apart}).attributes["isle"] == joined
    table = pd.DataFrame({"time": [1, 2], apart: [joined, apart]})
    assert len(pp.Events.from_frame(table, window=(0, 3), limits={joined: {apart}})) == 2


def test_digits_in_a_raster_of_text_stay_text_and_never_split_a_level():
    assert pp.Raster([["01", "1"], ["1", "2"]], [0, 1], [0, 1]).labels == ("01", "1", "2")
    records = [pp.Events([0.5], (0, 1), attributes={"grade": each}) for each in (3, "3", "4")]
    with pytest.raises(ValueError, match="the text '3' in some records, and that number in others"):
        pp.fit(pp.Additive({"grade": Factor("grade")}), records)


@pytest.mark.parametrize("is_in_days", [False, True])
def test_a_column_that_changes_between_rows_is_a_covariate_that_varies(is_in_days):
    """Each row ends in an event and may then change the dose, so the estimate is a ratio of events over time."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"id": np.repeat(np.arange(60), 4), "dose": rng.integers(2, size=240), "event": [1, 1, 1, 0] * 60}
    )
    rows["length"] = 1 + rng.exponential(np.where(rows["dose"], 20, 60))
    rows["length"] = rows["length"].round() if is_in_days else rows["length"]
    rows["stop"] = rows.groupby("id")["length"].cumsum()
    rows["start"] = rows.groupby("id")["stop"].shift(fill_value=0)
    people = pp.Events.from_frame(
        rows.sample(frac=1, random_state=0),
        window=("start", "stop"),
        time="stop",
        status="event",
        replicate="id",
        attributes="dose",
    )
    totals = rows.groupby("dose")[["event", "length"]].sum()
    right = np.diff(np.log(totals["event"] / totals["length"]))[0]
    for term in Linear("dose"), Factor("dose"):
        assert pp.fit(pp.Additive({"dose": term}), people, "mle").params["dose"].item() == pytest.approx(
            right, abs=1e-3
        )


def test_sweeps_that_overlap_are_not_merged_but_a_trials_other_columns_are_no_ids():
    table = pd.DataFrame({"time": [1, 2, 3, 4], "trial type": list("abab")})
    assert len(pp.Events.from_frame(table, window=(0, 5))) == 4
    table["SweepNo"] = [1, 2, 1, 2]
    with pytest.raises(ValueError, match="replicate='SweepNo'"):
        pp.Events.from_frame(table, window=(0, 5))
    assert len(pp.Events.from_frame(table, window=(0, 5), marks="SweepNo")) == 4


def test_arrays_keep_their_units_in_distances():
    seconds = np.array([1, 5, 9], "m8[s]")
    others = [seconds.astype("m8[ms]") + 500, pp.Events([1000.0, 5000, 9000], (0, 10_000), unit="ms")]
    found = [pp.distances.distance(seconds, each, "victor_purpura", tau=np.timedelta64(2, "s")) for each in others]
    same = pp.distances.distance([1, 5, 9], [1.5, 5.5, 9.5], "victor_purpura", tau=2)
    assert found == pytest.approx([same, 0])


def test_rows_for_all_trials_together_are_not_read_as_the_first_trials():
    trials = [pp.Counts(np.ones((10, 2)), 1) for _ in range(3)]
    with pytest.raises(ValueError, match="all 3 trials.*attributes="):
        pp.fit(pp.PoissonLDS(1, covariates={"speed": np.arange(30.0)}), trials)


def test_a_formula_with_no_value_is_named_only_where_it_is_needed(tmp_path):
    book = openpyxl.Workbook()
    for row in ["x", "y", "kind"], [1, 2, "oak"], [2, 1, '=LOWER("ASH")']:
        book.active.append(row)
    book.save(tmp_path / "trees.xlsx")
    assert len(pp.read_pattern(tmp_path / "trees.xlsx", window=((0, 3), (0, 3)))) == 2
    with pytest.raises(ValueError, match="line 3.*formula with no stored value"):
        pp.read_pattern(tmp_path / "trees.xlsx", window=((0, 3), (0, 3)), type="kind")


def test_labels_in_a_matlab_struct_of_version_7_3(tmp_path):
    trees = {"x": np.array([1.0, 2]), "y": np.array([2.0, 1]), "kind": np.array(["chêne", "frêne 🌳"], dtype=object)}
    pytest.importorskip("hdf5storage").savemat(
        str(tmp_path / "a.mat"), {"s": trees}, format="7.3", store_python_metadata=False
    )
    pattern = pp.read_pattern(tmp_path / "a.mat", window=((0, 3), (0, 3)), x="s.x", y="s.y", type="s.kind")
    assert pattern.types.tolist() == ["chêne", "frêne 🌳"]


def test_spikes_at_invalid_times_and_noise_are_left_out(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("a test", "one", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    file.add_unit_column("quality", "as sorted")
    file.add_unit(spike_times=[0.5, 2.5, 4.0], quality="good")
    file.add_unit(spike_times=[1.0], quality="noise")
    file.add_invalid_time_interval(start_time=2.0, stop_time=3.0)
    with pynwb.NWBHDF5IO(tmp_path / "units.nwb", "w") as stream:
        stream.write(file)
    events = pp.read_events(tmp_path / "units.nwb", window=(0, 5000), unit="ms")
    assert (events.times.tolist(), events.gaps.tolist(), events.dropped) == ([500, 4000], [[2000, 3000]], 2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_withdrawn_shocks_and_rejected_origins_are_left_out(tmp_path):
    quakes = pytest.importorskip("obspy.core.event")

    def origin(longitude, status=None):
        return quakes.Origin(time="2020-01-01", longitude=longitude, latitude=1, evaluation_status=status)

    events = [quakes.Event(origins=[origin(1, "rejected"), origin(2)]), quakes.Event(event_type="not existing")]
    quakes.Catalog(events).write(tmp_path / "quakes.xml", "QUAKEML")
    pattern = pp.read_pattern(tmp_path / "quakes.xml", window=((0, 3), (0, 3)), project=False)
    assert pattern.points.tolist() == [[2, 1]] and pattern.dropped == 1


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_no_data_is_found_before_scaling(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    stored = np.array([[100, 200], [300, -9999]], "int16")
    grid = {"width": 2, "height": 2, "count": 1, "dtype": "int16", "transform": rasterio.Affine(1, 0, 5, 0, -1, 5)}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", **grid) as file:
        file.write(stored, 1)
        file.scales = [0.01]
    with pytest.raises(ValueError, match="give nodata=-9999"):
        pp.read_raster(tmp_path / "a.tif")
    packed = xr.DataArray(stored, {"y": [1, 0], "x": [0, 1]}, attrs={"scale_factor": 0.011, "_FillValue": -9999})
    unpacked = packed.copy(data=0.011 * stored)
    found = [pp.read_raster(tmp_path / "a.tif", nodata=-9999).values * 1.1]
    found += [pp.Raster.from_xarray(each).values for each in (packed, packed.astype(float), unpacked)]
    np.testing.assert_allclose(found, [[[3.3, 1.1], [np.nan, 2.2]]] * 4)


def test_a_zip_that_would_fill_the_memory_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("a.csv", "w") as file:
        for _ in range(11):
            file.write(b"1\n" * 5_000_000)
    with pytest.raises(ValueError, match="unpack it first"):
        pp.read_events(tmp_path / "a.zip", window=(0, 2))


@given(
    block=st.integers(1, 5),
    notes=st.lists(st.text('ab ,;"#\n', max_size=6), min_size=1, max_size=12),
    delimiter=st.sampled_from(",;"),
)
def test_blocks_of_lines_are_read_as_pandas_reads_the_whole(block, notes, delimiter, tmp_path):
    table = pd.DataFrame({"time": np.arange(len(notes)) + 0.5, "x": 1, "y": 2, "note": [f"<{each}>" for each in notes]})
    text = table.to_csv(index=False, sep=delimiter)
    (tmp_path / "table").write_text(f"sep={delimiter}\n{text}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_text, "_BLOCK", block)
        events = pp.read_events(tmp_path / "table", window=(0, 20), marks=[3])
    assert events.marks["note"].tolist() == pd.read_csv(io.StringIO(text), sep=delimiter)["note"].tolist()


def test_a_fault_far_down_a_file_names_its_line(tmp_path):
    rows = [f"{k},a" for k in range(45_000)]
    rows[30_000:30_002] = '30000,"two\nlines"', "# a note"
    for bad, message in ("7,a,b", "line 44003: 3 cells"), ("x,a", "line 44003: column 'time' holds 'x'"):
        (tmp_path / "long.csv").write_text("\n".join(["time,kind", *rows[:44_000], bad, *rows[44_000:]]))
        with pytest.raises(ValueError, match=message):
            pp.read_events(tmp_path / "long.csv", window=(0, 50_000))
