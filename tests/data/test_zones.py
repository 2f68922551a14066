"""Time zones and calendar periods, against pandas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.data.core._zones import from_wall, to_wall
from ppmodels.terms import Linear, Smooth

from twins import reloaded

ZONES = ["Europe/Berlin", "America/Sao_Paulo", "Australia/Lord_Howe", "Asia/Kathmandu", "+09:00", "UTC"]
YEAR = "2018-01-01", "2019-01-01"
SYDNEY = "Australia/Sydney"


def instants(n, seed=0):
    seconds = np.sort(np.random.default_rng(seed).uniform(86400, 364 * 86400, n))
    return pd.Timestamp(YEAR[0], tz="UTC") + pd.to_timedelta(seconds.round(3), "s")


@pytest.mark.parametrize("zone", ZONES)
def test_the_wall_clock_is_that_of_pandas(zone):
    utc = pd.date_range("2018-01-01", "2019-01-01", freq="15min", tz="UTC")
    wall = utc.tz_convert(zone).tz_localize(None).to_numpy()
    utc = utc.tz_localize(None).to_numpy()
    assert np.array_equal(to_wall(utc, zone), wall)
    assert ((from_wall(wall, zone) == utc) | (from_wall(wall, zone, True) == utc)).all()


@given(zone=st.sampled_from(ZONES), seed=st.integers(0, 99), form=st.sampled_from(["zoned", "offsets", "wall"]))
def test_the_same_instants_in_any_zone_give_the_same_fit(zone, seed, form):
    def fitted(zone, form):
        hours = pd.date_range("2017-12-31", "2019-01-02", freq="12h", tz="UTC").tz_convert(zone)
        heat = pd.Series(np.sin(np.arange(len(hours))), hours)
        times = instants(60, seed).tz_convert(zone)
        is_plain = times.tz_localize(None).tz_localize(zone, ambiguous="NaT").notna()
        with_offsets = times.map(pd.Timestamp.isoformat)
        column = {"zoned": times, "offsets": with_offsets}.get(form)
        column = np.where(is_plain, times.strftime("%Y-%m-%d %H:%M:%S.%f"), with_offsets) if column is None else column
        window = [pd.Timestamp(end, tz="UTC").tz_convert(zone).tz_localize(None) for end in YEAR]
        events = pp.Events.from_frame(pd.DataFrame({"time": column}), window=window, timezone=zone)
        return pp.fit(pp.Poisson(covariates={"heat": heat}), events, "mle")

    ours, plain = fitted(zone, form), fitted("UTC", "zoned")
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert ours.params["coef"] == pytest.approx(plain.params["coef"], abs=1e-6)


@pytest.fixture(scope="module")
def commutes():
    """More of them about 17:30 in Sydney, summer and winter."""
    times = instants(12_000).tz_convert(SYDNEY)
    is_kept = np.random.default_rng(1).random(len(times)) < rush(times.hour + times.minute / 60)
    return pp.Events(times[is_kept], ("2018-01-02", "2019-01-01"), unit="h")


def rush(hour):
    return np.exp(2 * (np.cos(2 * np.pi * (np.asarray(hour) - 17.5) / 24) - 1))


@pytest.mark.slow
def test_a_daily_cycle_and_its_questions_follow_the_local_clock(commutes, tmp_path):
    fit = reloaded(pp.fit(pp.Additive({"day": Smooth("t", period="1D")}), commutes), tmp_path)
    january, july = (fit.intensity([f"2018-{month}-10T{hour}:00" for hour in (13, 22)]).mean for month in ("01", "07"))
    assert january == pytest.approx(july) and january == pytest.approx(12_000 / 363 / 24 * rush([13, 22]), rel=0.12)
    assert fit.intensity(commutes.datetimes[:5]).mean == pytest.approx(fit.intensity(commutes.times[:5]).mean)
    # The day on which the clocks go back has an hour more, from 02:00 to 03:00.
    day, long_day = (fit.expected_count((f"2018-04-0{k}", f"2018-04-0{k + 1}")).mean for k in (2, 1))
    assert long_day - day == pytest.approx(fit.expected_count(("2018-04-02T02:00", "2018-04-02T03:00")).mean, rel=0.01)


def test_a_tide_does_not_follow_the_clocks(commutes):
    for period, follows in ("12h", 1), (12.42, 0):
        model = pp.Additive({"cycle": Smooth("t", period=period, n_basis=6)}).frozen((commutes,))
        [phase] = model.terms["cycle"].for_record(commutes).variables
        assert np.ptp(phase(commutes.times) - commutes.times) == pytest.approx(follows, abs=1e-6)


@pytest.mark.parametrize("period", ["1D", "7D", "MS", "QS"])
def test_bins_are_the_days_and_months_of_the_zone(period):
    times = instants(3000).tz_convert(SYDNEY)
    end = "2018-07-02" if period == "7D" else "2018-07-01"
    times = times[times < pd.Timestamp(end, tz=SYDNEY)]
    days = pd.Series(1, times.tz_localize(None)).resample("D").sum().reindex(pd.date_range(YEAR[0], end)[:-1])
    counts = pp.Events(times, (YEAR[0], end)).bin(period)
    assert counts.counts[:, 0].tolist() == days.fillna(0).resample(period).sum().tolist()
    assert counts.timezone == SYDNEY and counts.split("2018-04-02" if period == "7D" else "2018-04-01")


def test_dates_alone_stay_whole_days_apart():
    log = pd.DataFrame({"date": ["2018-01-05", "2018-07-01", "2018-11-04"]})  # whose midnight was skipped
    events = pp.Events.from_frame(log, window=YEAR, timezone="America/Sao_Paulo")
    assert events.times.tolist() == [4, 181, 307] and events.datetimes[1] == pd.Timestamp("2018-07-01T03:00Z")


@pytest.mark.parametrize("is_zoned", [True, False])
def test_a_daily_series_meets_the_days_of_counts_and_events(is_zoned):
    days = pd.date_range(*YEAR, tz=SYDNEY if is_zoned else None)
    odd = pp.Signal(pd.Series(np.arange(len(days)) % 2.0, days), interpolation="previous")
    events = pp.Events(
        ["2018-01-02T00:10", "2018-07-01T00:10", "2018-07-01T23:50", "2018-07-02T00:10"], YEAR, timezone=SYDNEY
    )
    for data in events, events.bin("1D"):
        fit = pp.fit(pp.Poisson(covariates={"odd": odd}), data, "mle")
        assert fit.params["coef"][0] == pytest.approx(np.log(3 * 183 / 182), abs=2e-3)


def test_data_with_no_zone_are_not_matched_to_a_zoned_series_by_guessing():
    series = pd.Series([0.0, 1.0], pd.DatetimeIndex(YEAR, tz=SYDNEY) + pd.to_timedelta([-1, 1], "D"))
    with pytest.raises(ValueError, match="Australia/Sydney, and others name no zone"):
        pp.fit(pp.Additive({"x": Linear(series)}), pp.Events(["2018-05-05"], YEAR))


@pytest.mark.parametrize("step", [1, -1])
def test_the_order_of_a_log_settles_the_hour_that_repeats(step):
    stamps = [f"2018-10-28 {each}" for each in ("01:30", "02:40", "02:05", "02:45", "03:10")][::step]
    read = {"window": ("2018-10-28", "2018-10-29"), "timezone": "Europe/Berlin", "unit": "min"}
    assert pp.Events.from_frame(pd.DataFrame({"time": stamps}), **read).times.tolist() == [90, 160, 185, 225, 250]
    for unclear in stamps[:2], ["2018-03-25 02:30"]:
        with pytest.raises(ValueError, match="row [01].*occurs once in Europe/Berlin"):
            pp.Events.from_frame(pd.DataFrame({"time": unclear}), **read)


def test_short_names_of_zones_are_checked_against_the_zone(tmp_path):
    (tmp_path / "log").write_text("date;time\n28.10.2018;02:10 CET\n28.10.2018;02:50 CEST\n")
    read = {"window": ("2018-10-28", "2018-10-29"), "unit": "min"}
    assert pp.read_events(tmp_path / "log", **read, timezone="Europe/Berlin").times.tolist() == [170, 190]
    for zone in None, "Europe/London":
        with pytest.raises(ValueError, match="line 2.*timezone="):
            pp.read_events(tmp_path / "log", **read, timezone=zone)


@pytest.mark.parametrize("period", ["W", "W-WED", "2W", "ME", "MS", "QE", "YE"])
def test_periods_start_where_pandas_has_them(period):
    days = pd.date_range("2018-01-01", "2020-12-31")
    series = pd.Series(1, days).resample(period).sum().iloc[1:-1]
    firsts = pd.Series(days, days).resample(period).min().iloc[1:-1]
    counts = pp.Counts(series, period)
    assert counts.origin == firsts.iloc[0] and np.array_equal(np.diff(counts.edges), series)
    if len(series) > 1:
        held = pp.Signal(pd.Series(np.arange(len(series)), series.index), interpolation="previous")
        assert held(firsts).tolist() == list(range(len(series)))


def test_an_index_of_periods_and_a_length_in_months():
    counts = pp.Counts(pd.Series([3, 4], pd.period_range("2020-02", periods=2, freq="M")), "M")
    assert counts.origin == np.datetime64("2020-02-01") and counts.edges.tolist() == [0, 29, 60]
    with pytest.raises(ValueError, match="months, which have no fixed length"):
        pp.Events([], YEAR, resolution="1MS")


def test_nanoseconds_span_centuries():
    years = np.array(["1690-01-01", "2200-01-01"], "M8[ns]")
    days = np.diff(years.astype("M8[D]")).astype(int)[0]
    assert pp.Signal(years, [0, days])(np.array(["2100-01-01"], "M8[ns]")) == pytest.approx(days - 36524)
    assert np.array_equal(pp.Events(years, tuple(years)).datetimes, years)


def test_axes_show_the_local_clock(commutes):
    ax = pp.Fit.from_params(pp.Poisson(), commutes.between("2018-07-01", "2018-07-03"), {"rate": 1}).intensity().plot()
    ax.figure.canvas.draw()
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert ticks["Jul-02"] == pytest.approx(24 * 181 + 1) and ax.get_xlabel() == "date (Australia/Sydney)"
