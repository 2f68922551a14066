"""How a record starts, and what a renewal process remembers across a gap."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats

import ppmodels as pp
from ppmodels.models._observed import check_not_opened

TIMES = np.array([0.4, 1.1, 2.3, 3.0, 5.2, 6.6])
GAPS = [(1.5, 2), (3.5, 4), (4.5, 5)]


def by_phases(events, shape, mean, is_new):
    """An Erlang interval is so many exponential phases, and in a gap the last leads back to the first unseen."""
    rate = shape / mean
    silent = rate * (np.eye(shape, k=1) - np.eye(shape))
    firing = rate * np.eye(shape, k=1 - shape)
    chances = np.eye(shape)[0] if is_new else np.full(shape, 1 / shape)
    for start, end in itertools.pairwise(np.unique([*events.window, *events.times, *events.gaps.ravel()])):
        chances = chances @ linalg.expm((silent + firing * (start in events.gaps[:, 0])) * (end - start))
        chances = chances @ firing if end in events.times else chances
    return np.log(chances.sum())


@pytest.mark.parametrize("start", ["new", "stationary"])
@pytest.mark.parametrize("gaps", [[], GAPS, [(0, 0.3), (3.1, 5.1)]])
def test_the_likelihood_integrates_over_gaps(start, gaps):
    model, params = pp.Renewal("gamma", start=start), {"mean": 1.3, "shape": 6.0}
    events = pp.Events(TIMES, (0, 7), gaps=gaps or None)
    expected = by_phases(events, 6, 1.3, start == "new")
    assert model.log_likelihood(events, params) == pytest.approx(expected, abs=0.02 if gaps else 1e-8)
    parts = events.between(0, 5.15), events.between(5.15, 7, history=True)
    assert sum(model.log_likelihood(part, params) for part in parts) == pytest.approx(expected, abs=0.02)


def test_a_faster_clock_is_a_shorter_mean_across_gaps_too():
    events = pp.Events(TIMES, (0, 7), gaps=GAPS)
    plain = pp.Renewal("lognormal").log_likelihood(events, {"mean": 1.3, "shape": 0.4})
    timed = pp.Renewal("lognormal", terms={"level": pp.terms.Offset(lambda t: 0 * t + np.log(2))})
    assert timed.log_likelihood(events, {"mean": 2.6, "shape": 0.4}) == pytest.approx(plain)


def test_simulations_and_forecasts_keep_the_rhythm():
    model, params = pp.Renewal("lognormal", start="new"), {"mean": 1.0, "shape": 0.01}
    made = model.simulate(params, (0, 5.5), gaps=[(0, 0.5), (1.5, 3.7)])
    assert made.times == pytest.approx([1, 4, 5], abs=0.1)
    past = pp.Events([1.0, 2.0], (0, 3.4), gaps=[(2.5, 3.4)])
    futures = pp.Fit.from_params(model, past, params | {"shape": 0.03}).forecast(4.5, n=5)
    assert np.concatenate([each.times for each in futures]) == pytest.approx([4] * 5, abs=0.2)


@pytest.mark.parametrize("skipped", [0, 500])
def test_new_parts_are_not_taken_for_stationary_ones(skipped):
    lives = np.cumsum(stats.lognorm(0.3, scale=10).rvs((60, 80), random_state=0), axis=1) - skipped
    parts = [pp.Events(own[(own > 0) & (own < 25)], (0, 25)) for own in lives]
    if skipped:
        fit = pp.fit(pp.Renewal("lognormal"), parts, "mle")
    else:
        with pytest.raises(ValueError, match='start="new"'):
            pp.fit(pp.Renewal("lognormal"), parts, "mle")
        fit = pp.fit(pp.Renewal("lognormal", start="new"), parts, "mle")
    assert abs(fit.params["mean"] - 10 * np.exp(0.045)) < 3 * fit.standard_errors["mean"]


def sequences(rate, step, opened):
    """The first of 100 records are opened by an event."""
    rng = np.random.default_rng(0)
    times = [np.append([0] * (k < opened), rng.uniform(0, 20, rng.poisson(20 * rate))) for k in range(100)]
    return [pp.Events(step * np.floor(each / step), (0, 20)) for each in times]


@pytest.mark.parametrize("model", [pp.Hawkes(), pp.Renewal(), pp.HiddenMarkov(2)], ids=repr)
@pytest.mark.parametrize(("step", "opened"), [(1e-9, 100), (1e-3, 30)])
def test_windows_that_events_opened_are_refused(model, step, opened):
    with pytest.raises(ValueError, match="very start.*after_first_event"):
        pp.fit(model, sequences(0.3, step, opened))


@pytest.mark.parametrize("rate", [0.3, 1.0, 8.0])
def test_a_coarse_clock_puts_events_on_the_first_tick_by_chance(rate):
    check_not_opened(sequences(rate, 1.0, 0))
    if rate < 2:
        with pytest.raises(ValueError, match="very start"):
            check_not_opened(sequences(rate, 1.0, 100))
