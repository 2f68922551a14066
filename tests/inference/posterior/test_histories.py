"""A record that a prediction goes on from informs its own effects."""

import numpy as np
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.inference.posterior._histories import following
from ppmodels.terms import Group

KNOWN = {"intercept": 0.0, "frailty_sd": 1.0, "frailty": [0.3, -0.3]}
OLD = [pp.Events([1.0], (0, 20), attributes={"id": k}) for k in range(2)]
EFFECTS = np.linspace(-7, 7, 28_001)


def subject(count, name="new"):
    return pp.Events(np.linspace(0, 20, count + 2)[1:-1], (0, 20), attributes={"id": name})


def posterior(log_likelihood):
    """On the grid of effects."""
    logs = log_likelihood + stats.norm.logpdf(EFFECTS)
    return np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()


def poisson_posterior(count, duration=20):
    return posterior(count * EFFECTS - duration * np.exp(EFFECTS))


@pytest.fixture(scope="module")
def frailty():
    return pp.Fit.from_params(pp.Additive({"frailty": Group("id")}), OLD, KNOWN)


def test_the_effects_of_several_new_subjects_have_their_exact_posterior(frailty, float64):
    counts = [0, 3, 80, 4000]
    view = following(frailty, [subject(count, 10 + count) for count in counts], None)
    for count, draws in zip(counts, view.draws["frailty"][0, :, 2:].T, strict=True):
        uniforms = np.interp(draws, EFFECTS, np.cumsum(poisson_posterior(count)))
        assert stats.kstest(uniforms, "uniform").pvalue > 0.002


@pytest.mark.slow
def test_next_events_are_each_given_their_own_record(frailty):
    busy = subject(80)
    waits = [each.mean_wait for each in frailty.next_event([busy, busy.between(0, 2)])]
    exact = [poisson_posterior(80) @ np.exp(-EFFECTS), poisson_posterior(8, 2) @ np.exp(-EFFECTS)]
    assert waits == pytest.approx(exact, rel=0.05)


def test_a_score_is_given_the_history_and_a_likelihood_is_refused(frailty):
    later = subject(80).between(15, 20, history=True)
    exact = np.log(poisson_posterior(80 - len(later), 15) @ np.exp(len(later) * EFFECTS - 5 * np.exp(EFFECTS)))
    assert pp.diagnostics.predictive_log_likelihood(frailty, later).total == pytest.approx(exact, abs=0.05)
    with pytest.raises(ValueError, match="new groups"):
        frailty.model.log_likelihood(later, KNOWN)


@pytest.mark.slow
def test_a_true_model_passes_a_check_on_a_new_subject(frailty):
    new = pp.Poisson().simulate({"rate": 12.0}, (0, 20)).with_attributes(id="new")
    assert not pp.diagnostics.time_rescaling(frailty, new).rejected


@pytest.mark.slow
def test_a_hawkes_forecast_follows_the_new_subjects_baseline():
    model = pp.Hawkes(baseline=pp.Additive({"frailty": Group("id")}))
    fit = pp.Fit.from_params(model, OLD, KNOWN | {"branching_ratio": 0.3, "decay": 20.0})
    new = subject(100)
    lags = new.times[:, None] - new.times
    excited = 6 * np.where(lags > 0, np.exp(-20 * np.abs(lags)), 0).sum(axis=1)
    chances = posterior(np.log(np.exp(EFFECTS)[:, None] + excited).sum(axis=1) - 20 * np.exp(EFFECTS))
    futures = fit.forecast(40, history=new, n=200)
    assert np.mean(list(map(len, futures))) == pytest.approx(20 * chances @ np.exp(EFFECTS) / 0.7, rel=0.04)


@pytest.mark.slow
def test_a_new_subjects_slope_is_learned_with_its_intercept(float64):
    params = {"intercept": 0, "t": 0, "frailty_sd": [1.0, 0.2], "frailty": np.zeros((2, 2))}
    fit = pp.Fit.from_params(pp.Additive({"frailty": Group("id", slopes="t")}), OLD, params)
    new = pp.Events(np.linspace(0.01, 0.99, 60) ** 0.8 * 4, (0, 4), attributes={"id": 7})
    level, slope = np.meshgrid(np.linspace(-3, 7, 300), np.linspace(-0.5, 1, 300))
    logs = 60 * level + slope * np.sum(new.times - 10) - np.exp(level - 10 * slope) * np.expm1(4 * slope) / slope
    weights = np.exp(logs - logs.max() - level**2 / 2 - (slope / 0.2) ** 2 / 2).ravel()
    grid = np.column_stack([level.ravel(), slope.ravel()])
    sds = np.sqrt(np.diag(np.cov(grid.T, aweights=weights, ddof=0)))
    draws = following(fit, new, None).draws["frailty"][0, :, 2]
    assert (np.abs(draws.mean(axis=0) - weights @ grid / weights.sum()) < 0.15 * sds).all()
    assert draws.std(axis=0) == pytest.approx(sds, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("model", [pp.LGCP(20), pp.Additive({"time": pp.terms.Smooth("t")})])
def test_a_longer_history_informs_the_field_where_it_reaches(model):
    def rate(t):
        return 20 * np.exp(np.sin(t / 3))

    whole = pp.Poisson(rate).simulate({}, (0, 42))
    futures = pp.fit(model, whole.between(0, 33)).forecast(42.5, history=whole, n=400)
    ours, direct = (
        np.quantile(list(map(len, each)), [0.1, 0.5, 0.9])
        for each in (futures, pp.fit(model, whole).forecast(42.5, 400))
    )
    assert ours == pytest.approx(direct, rel=0.15)


@pytest.mark.slow
def test_a_fitted_subjects_later_events_inform_its_effect():
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1, 20)
    old = [
        pp.Events(rng.uniform(0, 1, rng.poisson(rate)), (0, 1), attributes={"id": k}) for k, rate in enumerate(rates)
    ]
    fit = pp.fit(pp.Additive({"frailty": Group("id")}), [each.bin(0.5) for each in old])
    longer = pp.Events(np.append(old[0].times, np.linspace(1.1, 20.9, 200)), (0, 21), attributes={"id": 0}).bin(0.5)
    assert np.mean([each.counts.sum() for each in fit.forecast(31, history=longer, n=200)]) == pytest.approx(
        95, rel=0.06
    )


@pytest.mark.slow
def test_a_check_on_later_events_lets_a_smooth_follow_them():
    whole = pp.Poisson(lambda t: 10 * np.exp(np.maximum(t - 10, 0) / 3)).simulate({}, (0, 16))
    fit = pp.fit(pp.Additive({"time": pp.terms.Smooth("t")}), whole.between(0, 10))
    result = pp.diagnostics.time_rescaling(fit, whole)
    assert not result.conservative and not result.rejected
