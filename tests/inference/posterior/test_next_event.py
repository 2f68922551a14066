"""The next event, against closed forms. The contract tests hold it against forecasts, for every model in time."""

import numpy as np
import pytest
from scipy import integrate, stats

import ppmodels as pp

from zoo import PAIR


def test_a_hawkes_process_against_its_survival_function():
    past = pp.Events([1.0, 4.8, 5.0], (0, 5), channels=[0, 0, 1])
    found = pp.Fit.from_params(pp.Hawkes(), past, PAIR).next_event(n=4000)
    pending = np.array(PAIR["branching_ratio"])[:, past._codes] @ np.exp(-2 * (5 - past.times))

    def survival(wait):
        return np.exp(-0.8 * wait + pending.sum() * np.expm1(-2 * wait))

    assert found.mean_time == pytest.approx(5 + integrate.quad(survival, 0, np.inf)[0], abs=2e-3)
    shares = integrate.quad_vec(lambda u: (PAIR["baseline"] + 2 * pending * np.exp(-2 * u)) * survival(u), 0, 60)[0]
    assert found.type_probabilities == pytest.approx(shares, abs=1e-3)
    assert stats.kstest(survival(found.times - 5), "uniform").pvalue > 0.001
    assert np.mean(found.channels == 0) == pytest.approx(shares[0], abs=0.03)
    assert "likeliest channel" in repr(found) and found.plot().patches


def test_a_very_regular_process_and_a_horizon():
    fit = pp.Fit.from_params(pp.Renewal(), pp.Events([3.0], (0, 3)), {"mean": 10.0, "shape": 2500.0})
    found = fit.next_event(n=4000)
    assert found.mean_wait == pytest.approx(10, abs=0.005) and found.times.std() == pytest.approx(0.2, rel=0.05)
    assert fit.next_event(until=13).probability == pytest.approx(stats.gamma(2500, scale=0.004).cdf(10))


def test_an_event_that_may_never_come_is_said_so():
    model = pp.Hawkes(priors={"baseline": 0.0})
    past = pp.Events([0.5], (0, 1)).between(0.6, 1, history=True)
    with pytest.warns(UserWarning, match="no event comes"):
        found = pp.Fit.from_params(model, past, {"branching_ratio": 0.5, "decay": 1.0}).next_event()
    assert found.probability == pytest.approx(-np.expm1(-0.5 * np.exp(-0.5)))


def test_a_covariate_that_ends_asks_for_a_horizon():
    signal = pp.Signal([0, 10.5], [0.0, 1.0])
    fit = pp.Fit.from_params(pp.Poisson(covariates=signal), pp.Events([1.0], (0, 10)), {"intercept": -2.0, "coef": 0.0})
    with pytest.raises(ValueError, match="until="):
        fit.next_event()
    assert fit.next_event(until=10.5).probability == pytest.approx(-np.expm1(-0.5 * np.exp(-2)))
