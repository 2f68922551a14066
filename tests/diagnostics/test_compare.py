import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import gammaln

import ppmodels as pp
from ppmodels.diagnostics import predictive_log_likelihood
from ppmodels.diagnostics._compare import stacking_weights

from twins import HAWKES, hawkes_log_likelihood

CONJUGATE = pp.Poisson(priors={"rate": dist.Gamma(2.0, 1.0)})


def evidence(events):
    """The log marginal likelihood of a constant rate with that prior."""
    return gammaln(2 + len(events)) - (2 + len(events)) * np.log(1 + events.duration)


def test_predictive_score_equals_the_ratio_of_evidences():
    events = pp.Poisson().simulate({"rate": 2}, (0, 60))
    past, future = events.split(40)
    score = predictive_log_likelihood(pp.fit(CONJUGATE, past, "mcmc"), future)
    assert score.total == pytest.approx(evidence(events) - evidence(past), abs=0.05)
    assert score.pointwise.sum() == pytest.approx(score.total) and 0 < score.monte_carlo_error < 0.05


def test_predictive_score_is_given_the_history():
    events = pp.Events([1, 9.5, 9.9, 10, 10.2, 12], (0, 13))
    for past in (events.split(10)[0], events.between(0, 10)):
        fit = pp.Fit.from_params(pp.Hawkes(), past, HAWKES)
        expected = hawkes_log_likelihood(events, **HAWKES) - hawkes_log_likelihood(past, **HAWKES)
        for data in (events, pp.Events(events.times[len(past) :], (10, 13))):
            assert predictive_log_likelihood(fit, data).total == pytest.approx(expected)
    replicate = pp.Events([2, 3], (0, 5))
    assert predictive_log_likelihood(fit, replicate).total == pytest.approx(hawkes_log_likelihood(replicate, **HAWKES))
    with pytest.raises(ValueError, match="in between"):
        predictive_log_likelihood(fit, events.between(11, 13))


def test_later_datetimes_are_moved_onto_the_fitted_clock(quakes):
    past, future = quakes.split(5.1)
    dated = pp.Events(future.datetimes, ("2019-07-11T05:44", "2019-07-13T03:20"), unit="h")
    fit = pp.fit(pp.Hawkes(), past, "em")
    assert predictive_log_likelihood(fit, dated).total == pytest.approx(predictive_log_likelihood(fit, future).total)


def test_later_counts(coal):
    past, future = coal.bin(1).split(1900)
    score = predictive_log_likelihood(pp.Fit.from_params(pp.Poisson(), past, {"rate": 2}), future)
    assert score.total == pytest.approx(future.counts.sum() * np.log(2) - 2 * 63)


def test_leave_future_out_equals_the_closed_form():
    events = pp.Poisson().simulate({"rate": 2}, (0, 100))
    table = pp.compare({"only": pp.fit(CONJUGATE, events, "mcmc")}, n_blocks=20)
    expected = np.diff([evidence(events.between(0, end)) for end in range(20, 101, 5)])
    np.testing.assert_allclose(table.attrs["pointwise"]["only"], expected, atol=0.05)
    assert table.attrs["refits"]["only"] <= 3


def test_ranking_both_ways(quakes):
    table = pp.compare({"poisson": pp.fit(pp.Poisson(), quakes), "hawkes": pp.fit(pp.Hawkes(), quakes, "em")})
    assert list(table.columns) == ["elpd", "se", "elpd_diff", "dse", "weight"]
    assert list(table.index) == ["hawkes", "poisson"] and table.iloc[1]["elpd_diff"] > 4 * table.iloc[1]["dse"]
    flat = [pp.Poisson().simulate({"rate": 2}, (0, 50), seed) for seed in range(2)]
    table = pp.compare({"flat": pp.fit(pp.Poisson(), flat), "wiggly": pp.fit(pp.Poisson(pp.bases.BSpline(8)), flat)})
    assert table.index[0] == "flat"


def test_stacking_weights_in_closed_form():
    # Each model alone can predict some blocks, so the weights are their shares.
    scores = np.log([[1, 1, 1, 1e-30], [1e-30, 1e-30, 1e-30, 1], [1e-30] * 4])
    np.testing.assert_allclose(stacking_weights(scores), [0.75, 0.25, 0], atol=1e-6)


def test_fits_of_different_data_are_refused(coal):
    def known(data):
        return pp.Fit.from_params(pp.Poisson(), data, {"rate": 1})

    others = {"window": pp.Events(coal.times, (1850, 1963)), "event times": coal.select(coal.times < 1950)}
    for word, other in others.items():
        with pytest.raises(ValueError, match=f"'a' and 'b'.*differ in their {word}"):
            pp.compare({"a": known(coal), "b": known(other)})
