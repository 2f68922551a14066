import numpy as np
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.diagnostics import check, time_rescaling

from twins import HAWKES, hawkes_compensator


def test_equals_the_slow_transform_and_scipys_test():
    events = pp.Hawkes().simulate(HAWKES, (5, 200))
    result = time_rescaling(pp.Fit.from_params(pp.Hawkes(), events, HAWKES))
    expected = 1 - np.exp(-np.diff(hawkes_compensator(events.times, events, **HAWKES), prepend=0))
    np.testing.assert_allclose(result.uniforms, expected, atol=1e-12)
    assert result.p_value == pytest.approx(stats.kstest(expected, "uniform").pvalue)
    assert not result.conservative and result.plot().lines


def test_an_inhomogeneous_rate_in_closed_form():
    events = pp.Events([1, 2, 2.5], (0, 3))
    result = time_rescaling(pp.Fit.from_params(pp.Poisson(lambda t: t**2), events, {}))
    np.testing.assert_allclose(result.uniforms, 1 - np.exp(-np.diff(events.times**3 / 3, prepend=0)))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["hawkes", "short trials", "channels", "coarse bins"])
def test_p_values_are_uniform_under_the_true_model(layout):
    rng = np.random.default_rng(0)
    model, params = (pp.Hawkes(), HAWKES) if layout == "hawkes" else (pp.Poisson(), {"rate": [0.5, 2.0]})
    template = {
        "hawkes": lambda: model.simulate(params, (0, 100)),
        "short trials": lambda: [model.simulate(params, (0, 1))] * 30,
        "channels": lambda: model.simulate(params, (0, 50)),
        "coarse bins": lambda: model.simulate(params, (0, 50)).bin(5),
    }[layout]()
    known = pp.Fit.from_params(model, template, params)
    p_values = [time_rescaling(known, data, seed=k).p_value for k, data in enumerate(known.simulate(150, rng))]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_wrong_models_are_rejected_with_the_right_hint(quakes):
    clustered = check(pp.fit(pp.Poisson(), quakes))
    assert not clustered.passed and "more clustered" in clustered["time_rescaling"].finding
    assert len(clustered.plot().axes) == len(clustered)
    assert "more regular" in repr(time_rescaling(pp.fit(pp.Poisson(), pp.datasets.grasshopper())))
    too_low = pp.Fit.from_params(pp.Poisson(), pp.Poisson().simulate({"rate": 2}, (0, 100)), {"rate": 1})
    assert "more events than" in repr(time_rescaling(too_low)) and check(too_low)["count_check"].rejected


def test_later_events_are_rescaled_given_the_history():
    events = pp.Hawkes().simulate(HAWKES, (0, 100))
    past, future = events.split(60)
    whole = time_rescaling(pp.Fit.from_params(pp.Hawkes(), events, HAWKES)).uniforms
    later = time_rescaling(pp.Fit.from_params(pp.Hawkes(), past, HAWKES), future).uniforms
    np.testing.assert_allclose(later[1:], whole[len(past) + 1 :])


def test_no_events():
    fit = pp.Fit.from_params(pp.Poisson(), pp.Events([], (0, 1)), {"rate": 0.1})
    assert check(fit).passed and "no events" in repr(check(fit))


def test_too_many_short_intervals_are_not_called_refractory():
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random(2000) < 0.15, 0.001, rng.gamma(4, 0.29, 2000))
    events = pp.Events(np.cumsum(gaps), (0, gaps.sum()))
    assert gaps.std() < gaps.mean()
    assert "more clustered" in time_rescaling(pp.Fit.from_params(pp.Poisson(), events, {"rate": 1.0})).finding
