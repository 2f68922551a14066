"""Questions that a fit to a catalogue cannot answer as they were asked."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.integrate import quad

import ppmodels as pp

DEGREES = ((-119.0, -116.0), (34.5, 37.0))
PARAMS = {"baseline": 5.0, "productivity": 0.01, "alpha": 1.0, "c": 0.01, "p": 1.2}


@pytest.fixture(scope="module")
def located(quakes):
    frame = pd.DataFrame({"time": quakes.times, **quakes.marks})
    with pytest.warns(UserWarning, match="Dropped"):
        return pp.Events.from_frame(
            frame, window=quakes.window, marks="magnitude", region=DEGREES, project=True, outside="drop"
        )


@pytest.fixture(scope="module")
def futures(located):
    return pp.Fit.from_params(pp.ETAS(), located, PARAMS).forecast(14, n=20)


@pytest.fixture
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def test_degrees_are_not_read_silently_as_kilometres(located, futures):
    pattern = located.pattern()
    fit = pp.Fit.from_params(pp.Poisson(), pattern, {"rate": 0.01})
    questions = [
        lambda: located.within(DEGREES),
        lambda: pattern.within(DEGREES),
        lambda: futures.table(region=DEGREES),
        lambda: fit.expected_count(DEGREES),
        lambda: fit.intensity([[-117.6, 35.8]]),
    ]
    for ask in questions:
        with pytest.raises(ValueError, match="like longitude and latitude"):
            ask()


def test_regions_in_kilometres_or_in_declared_degrees_pass(located, futures, no_warnings):
    whole = shapely.set_srid(shapely.box(-119, 34.5, -116, 37), 4326)
    assert len(located.within(whole)) == len(located)
    assert futures.table(region=whole).equals(futures.table())
    assert 0 < len(located.within(((-20, 0), (0, 20)))) < len(located)


def test_a_table_counts_only_where_events_were_simulated(futures):
    with pytest.raises(ValueError, match="does not overlap"):
        futures.table(region=((500, 600), (0, 10)))
    with pytest.raises(ValueError, match="lies outside"):
        futures.table(region=((0, 600), (0, 10)))


@pytest.mark.parametrize(("magnitude", "words"), [(2.0, "No magnitude under 2.5"), (10.5, "No magnitude over 10")])
def test_a_count_beyond_the_simulated_magnitudes_is_refused(futures, magnitude, words):
    with pytest.raises(ValueError, match=words):
        futures.table([magnitude])
    with pytest.raises(ValueError, match=words):
        futures.rate_map(magnitude=magnitude)


def test_a_count_within_them_is_not(futures, no_warnings):
    assert futures.table([2.495, 2.5, 6.0])["mean"].iloc[1] == futures.table()["mean"].iloc[0]
    assert repr(futures).endswith("and 19 more]")


@pytest.mark.parametrize(("threshold", "is_low"), [(4.4, True), (4.45, False), (4.5, False)])
def test_a_threshold_below_the_catalogue_is_named(threshold, is_low):
    rng = np.random.default_rng(0)
    magnitudes = (4.45 + rng.exponential(1 / np.log(10), 300)).round(1)
    events = pp.Events(np.sort(rng.uniform(0, 100, 300)), (0, 100), marks={"magnitude": magnitudes})
    model = pp.Fit.from_params(pp.ETAS(threshold), events, PARAMS).model
    with pytest.raises(ValueError, match="complete only from magnitude 4.5") if is_low else contextlib.nullcontext():
        model._check_recording((events,))


@pytest.mark.parametrize("extra", [{}, {"tau": 50.0}, {"p": 0.9, "tau": 50.0}])
def test_the_branching_ratio_over_all_time_is_printed(quakes, extra):
    params = PARAMS | {"alpha": 0.0} | extra
    fit = pp.Fit.from_params(pp.ETAS(taper="tau" in extra), quakes, params)

    def kernel(log_lag):
        lag = np.exp(log_lag)
        return lag * (lag + params["c"]) ** -params["p"] * np.exp(-lag / params.get("tau", np.inf))

    expected = params["productivity"] * quad(kernel, -30, 100, limit=200)[0]
    assert f"over all time, at the estimate, it is {expected:.3g}" in str(fit)


def test_it_is_infinite_for_a_slow_decay(quakes):
    assert "it is infinite" in str(pp.Fit.from_params(pp.ETAS(), quakes, PARAMS | {"p": 0.9}))
