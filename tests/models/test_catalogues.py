"""What ETAS reads from a catalogue: its completeness, missed shocks, and a main shock before its window."""

import numpy as np
import pytest
from scipy import stats

import ppmodels as pp

QUIET = {"baseline": 1.0, "productivity": 1e-9, "alpha": 1.0, "c": 0.01, "p": 1.2}
ACTIVE = {"baseline": 2.0, "productivity": 0.01, "alpha": 2.0, "c": 0.005, "p": 1.2}


def catalogue(magnitudes):
    times = np.random.default_rng(1).uniform(0, 1000, len(magnitudes))
    return pp.Events(times, (0, 1000), marks={"magnitude": magnitudes})


def above(lowest, n):
    return lowest + np.random.default_rng(0).exponential(1 / np.log(10), n)


@pytest.mark.parametrize("threshold", [None, 1.0])
def test_a_network_that_misses_small_shocks_is_refused(threshold):
    magnitudes = above(1.0, 10_000)
    is_seen = np.random.default_rng(2).random(len(magnitudes)) < stats.norm.cdf(magnitudes, 1.7, 0.15)
    with pytest.raises(ValueError, match=r"complete only from magnitude 1\.[89].*select"):
        pp.fit(pp.ETAS(threshold), catalogue(magnitudes[is_seen].round(1)))


def test_a_catalogue_that_was_cut_and_then_rounded_is_complete():
    events = catalogue(above(1.0, 20_000).round(1))
    pp.ETAS().frozen((events,))._check_recording((events,))


def test_simulations_carry_the_error_of_the_b_value_and_pass_the_largest_shock():
    events = catalogue(above(2.0, 100))
    made = [each.marks["magnitude"] for each in pp.Fit.from_params(pp.ETAS(2.0), events, QUIET).simulate(200)]
    # Aki's relative error is 1 / sqrt(n), for the 100 that were seen and for the 1,000 of a simulation.
    assert np.std([np.log(each.mean() - 2) for each in made]) == pytest.approx(np.hypot(0.1, 0.032), rel=0.2)
    assert max(map(max, made)) > events.marks["magnitude"].max() + 1


def chosen(events, **options):
    return {each.name for each in pp.ETAS(**options).frozen((events,)).parameters} - ACTIVE.keys()


def test_missed_shocks_are_modelled_where_they_show():
    complete = pp.ETAS(0).simulate(ACTIVE, (0, 500))
    assert not chosen(complete)
    times, sizes = complete.times, complete.marks["magnitude"]
    is_hidden = [
        sizes[(times < time) & (times > time - 0.02)].max(initial=0) > size
        for time, size in zip(times, sizes, strict=True)
    ]
    thinned = complete.select(~np.array(is_hidden))
    assert chosen(thinned) == {"blind_time", "b_value"} and not chosen(thinned, detection=None)


@pytest.mark.parametrize(("start", "is_missing"), [(0.0, False), (0.01, True)])
def test_a_main_shock_before_the_window_is_allowed_for(start, is_missing):
    times = np.append(0.001, 0.002 * 5000 ** np.random.default_rng(0).random(400))
    events = pp.Events(times, (0, 10), marks={"magnitude": np.append(8.0, above(3.0, 400))})
    assert ("earlier_aftershocks" in chosen(events.between(start, 10))) == is_missing


def test_an_earlier_shock_acts_as_it_would_in_the_history():
    times, sizes = np.array([-0.05, 0.1, 0.2, 0.9]), np.array([4.0, 0.5, 0.1, 1.0])
    with_history = pp.Events(times, (0, 2), marks={"magnitude": sizes}, outside="history")
    alone = pp.Events(times[1:], (0, 2), marks={"magnitude": sizes[1:]})
    count = 0.01 * np.exp(8) * (0.055**-0.2 - 2.055**-0.2) / 0.2
    found = pp.ETAS(0).log_likelihood(alone, ACTIVE | {"earlier_aftershocks": count, "earlier_lag": 0.05})
    assert found == pytest.approx(pp.ETAS(0).log_likelihood(with_history, ACTIVE), abs=1e-3)
