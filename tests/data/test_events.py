import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp


def test_sorting_carries_channels_and_marks():
    events = pp.Events([3, 1, 2], (0, 3), channels=["c", "a", "b"], marks={"m": [30, 10, 20]})
    assert events.times.tolist() == [1, 2, 3]
    assert events.channels.tolist() == ["a", "b", "c"]
    assert events.marks["m"].tolist() == [10, 20, 30]


def test_immutable_and_independent_of_the_input():
    times = np.array([1.0, 2.0])
    events = pp.Events(times, (0, 3), marks={"m": times})
    times[0] = 2.5
    assert events.times[0] == events.marks["m"][0] == 1
    with pytest.raises(ValueError, match="read-only"):
        events.times[0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        events.window = (0, 1)
    assert pickle.loads(pickle.dumps(events)).marks["m"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [99, 101], "window": (100, 110)}, "event at 99 lies outside"),
        ({"times": [1, np.nan]}, "nan at position 1"),
        ({"times": [[1, 2]]}, "one-dimensional"),
        ({"times": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"window": (3, 3)}, "start before its end"),
        ({"window": 5}, r"\(start, end\)"),
        ({"window": (0, np.inf)}, "finite"),
        ({"channels": ["a"]}, "one label for each"),
        ({"channels": ["a", None]}, "missing at position 1"),
        ({"channels": ["a", "b"], "channel_names": ["a"]}, "'b'"),
        ({"marks": {"m": [1]}}, "'m'"),
        ({"marks": [1, 2]}, "map a name"),
        ({"times": ["2020-01-01"]}, "window is in numbers"),
        ({"window": ("2020-01-01", "2020-01-02")}, "times holds numbers"),
        ({"times": ["soon"], "window": ("2020-01-01", "2020-01-02")}, "'soon'"),
        ({"times": [], "window": ("2020-01-01", "2020-01-02"), "unit": "month"}, "month"),
        ({"times": [2**60, 2**60 + 1], "window": (0, 2**61)}, "would merge"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        pp.Events(**{"times": [1, 2], "window": (0, 10)} | arguments)


@pytest.mark.parametrize(("unit", "hour"), [("s", 3600), ("h", 1), ("D", 1 / 24), (None, 1 / 24)])
def test_datetimes_in_any_zone_count_from_the_window(unit, hour):
    stamps = pd.to_datetime(["2020-03-29 01:00", "2020-03-29 03:00"]).tz_localize("Europe/Berlin")
    events = pp.Events(stamps, ("2020-03-29", np.datetime64("2020-03-30")), unit=unit, timezone="UTC")
    np.testing.assert_allclose(events.times, [0, hour])
    np.testing.assert_allclose(events.window, [0, 24 * hour])
    assert events.datetimes[1] == np.datetime64("2020-03-29T01:00")
    local = pp.Events(stamps, ("2020-03-29", np.datetime64("2020-03-30")), unit=unit)
    np.testing.assert_allclose([*local.times, local.duration], [hour, 2 * hour, 23 * hour])
    assert local.timezone == "Europe/Berlin" and (local.datetimes == stamps).all()


def test_centuries_of_dates():
    events = pp.Events(["1750-01-01"], ("1500-01-01", "2000-01-01"))
    assert events.times[0] == 91311
    assert events.datetimes[0] == np.datetime64("1750-01-01")


def test_declared_empty_channels():
    by_category = pp.Events([1], (0, 2), channels=pd.Categorical(["b"], ["b", "a"]))
    by_name = pp.Events([1], (0, 2), channels=["b"], channel_names=["b", "a"])
    for events in (by_category, by_name):
        assert events.channel_names == ("b", "a")
        assert events.bin(2).counts.tolist() == [[1, 0]]
        assert len(events.channel("a")) == 0


def test_split_loses_and_repeats_nothing():
    before, after = pp.Events([0, 1, 1, 2], (0, 2)).split(1)
    assert (before.times.tolist(), before.window) == ([0], (0, 1))
    assert (after.times.tolist(), after.window) == ([1, 1, 2], (1, 2))


def test_decimal_times_fall_in_their_decimal_bins():
    counts = pp.Events([0.3, 0.6, 0.7, 1.0], (0, 1)).bin(0.1)
    assert np.flatnonzero(counts.counts).tolist() == [3, 6, 7, 9]


@given(st.lists(st.integers(0, 1000)), st.sampled_from([1, 5, 25, 100]), st.sampled_from([0, -7, 4433, 1_600_000_000]))
def test_binning_equals_exact_arithmetic(ticks, width, origin):
    times = [float(origin + Fraction(tick, 1000)) for tick in ticks]
    counts = pp.Events(times, (origin, origin + 1)).bin(width / 1000)
    expected = np.bincount([min(tick, 999) // width for tick in ticks], minlength=1000 // width)
    assert counts.counts[:, 0].tolist() == expected.tolist()


def test_a_width_that_does_not_divide_the_window_is_refused():
    with pytest.raises(ValueError, match=r"does not divide.*0\.25"):
        pp.Events([0.95], (0, 1)).bin(0.3)


def test_bin_width_as_a_timedelta(quakes):
    assert len(quakes.bin(pd.Timedelta(hours=1))) == 7 * 24


def test_counts_validate_what_is_observed_and_ignore_the_rest():
    assert pp.Counts([1, np.nan], 1, mask=[True, False]).counts.tolist() == [[1], [0]]
    for bad in (-1, 0.5, np.nan):
        with pytest.raises(ValueError, match="bin 1, channel 0"):
            pp.Counts([1, bad], 1)
    with pytest.raises(ValueError, match="bin_width"):
        pp.Counts([1], 0)
    with pytest.raises(ValueError, match="signals has 1 rows"):
        pp.Counts([1, 2], 1, signals=[1.0])


def test_signal():
    assert pp.Signal([1, 0], [5, 3], interpolation="previous")([0.9, 1, 1.9]).tolist() == [3, 5, 5]
    with pytest.raises(ValueError, match="no value at 2.5"):
        pp.Signal([0, 1], [3, 5])([2.5])
    with pytest.raises(ValueError, match="two samples at 1"):
        pp.Signal([0, 1, 1], [1, 2, 3])


def test_bundled_data(quakes, coal):
    assert (len(quakes), quakes.window, quakes.marks["magnitude"].min()) == (829, (0, 7), 2.5)
    assert (len(coal), np.sum(np.diff(coal.times) == 0)) == (191, 1)
    assert (len(pp.datasets.grasshopper()), len(pp.datasets.grasshopper_stimulus())) == (929, 10000)
