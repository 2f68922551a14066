"""The renewal model, against SciPy's distributions and against its own simulator."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import ppmodels as pp
from ppmodels.distributions.renewal._laws import log_upper_gamma
from ppmodels.terms import Group, History, Linear, Smooth

from twins import assert_same_fit, reloaded

FAMILIES = {
    "gamma": lambda mean, shape: stats.gamma(shape, scale=mean / shape),
    "inverse_gaussian": lambda mean, shape: stats.invgauss(mean / shape, scale=shape),
    "lognormal": lambda mean, shape: stats.lognorm(shape, scale=mean * np.exp(-(shape**2) / 2)),
    "weibull": lambda mean, shape: stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape)),
}
TIMES = np.array([0.7, 1.1, 2.9, 3.0, 5.5])


def by_hand(law, times, start, end):
    if not len(times):
        return np.log(integrate.quad(law.sf, end - start, np.inf, epsabs=0)[0] / law.mean())
    ends = law.logsf(times[0] - start) - np.log(law.mean()) + law.logsf(end - times[-1])
    return ends + law.logpdf(np.diff(times)).sum()


def test_the_incomplete_gamma_function_is_accurate_for_any_shape(float64):
    shapes = np.geomspace(0.02, 1e4, 25)[:, None]
    x = np.maximum(special.gammainccinv(shapes, np.array([1 - 1e-9, 0.99, 0.7, 0.5, 0.3, 0.01, 1e-9, 1e-200])), 1e-300)
    assert np.allclose(log_upper_gamma(shapes, x), np.log(special.gammaincc(shapes, x)), rtol=1e-7, atol=1e-7)
    assert log_upper_gamma(2.0, 5000.0) == pytest.approx(np.log(5001) - 5000)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_the_likelihood_with_ends_gaps_and_history(family, shape):
    model = pp.Renewal(family)
    params = {"mean": 1.3, "shape": shape}
    law = FAMILIES[family](**params)
    whole = pp.Events(TIMES, (0, 7))
    assert model.log_likelihood(whole, params) == pytest.approx(by_hand(law, TIMES, 0, 7))
    assert model.log_likelihood(pp.Events([], (0, 3)), params) == pytest.approx(by_hand(law, [], 0, 3))
    # Gaps so long that the process forgets.
    parts = [(TIMES[:2], 0, 1.5), (TIMES[2:4] + 100, 102, 103.5), ([], 204, 204.5), (TIMES[4:] + 300, 305, 307)]
    times = np.concatenate([part[0] for part in parts])
    gapped = pp.Events(times, (0, 307), gaps=[(1.5, 102), (103.5, 204), (204.5, 305)])
    assert model.log_likelihood(gapped, params) == pytest.approx(sum(by_hand(law, *part) for part in parts))
    for cut in (0.5, 2.0):
        later = model.log_likelihood(whole.between(cut, 7, history=True), params)
        assert later == pytest.approx(by_hand(law, TIMES, 0, 7) - by_hand(law, TIMES[cut > TIMES], 0, cut))


def test_terms_rescale_time():
    model = pp.Renewal("gamma", terms={"trend": Linear("t")})
    params = {"mean": 1.3, "shape": 2.5, "trend": 0.2}
    clock = np.expm1(0.2 * np.append(TIMES, 7)) / 0.2
    expected = by_hand(FAMILIES["gamma"](1.3, 2.5), clock[:-1], 0, clock[-1]) + 0.2 * TIMES.sum()
    events = pp.Events(TIMES, (0, 7))
    assert model.log_likelihood(events, params) == pytest.approx(expected)
    parts = events.between(0, 2), events.between(2, 7, history=True)
    assert sum(model.log_likelihood(part, params) for part in parts) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [None, {"trend": Linear("t")}])
def test_intensities_and_blocks_agree_with_the_likelihood(terms):
    model = pp.Renewal("weibull", terms=terms)
    params = {"mean": [1.0, 0.5], "shape": [2.0, 0.8]} | ({"trend": 0.05} if terms else {})
    records = [model.simulate(params, (0, 20), seed, gaps=[(8, 11)]) for seed in range(2)]
    records[1] = records[1].between(3, 20, history=True)
    fit = pp.Fit.from_params(model, records, params)
    with pytest.warns(UserWarning, match="no draws"):
        blocks = fit.to_arviz(n_sim=0).log_likelihood["events"].values
    assert blocks.sum() == pytest.approx(fit.log_likelihood, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_simulations_are_stationary_and_follow_the_density(family):
    model = pp.Renewal(family)
    params = {"mean": 2.0, "shape": 0.8 if family == "lognormal" else 3.0}
    short = pp.Fit.from_params(model, pp.Events([], (0, 1.5)), params).simulate(600)
    counts = np.array(list(map(len, short)))
    assert abs(counts.mean() - 0.75) < 4 * counts.std() / np.sqrt(600)
    long = model.simulate(params, (0, 6000))
    assert stats.kstest(np.diff(long.times), FAMILIES[family](**params).cdf).pvalue > 0.001
    assert pp.diagnostics.time_rescaling(pp.Fit.from_params(model, list(short), params)).p_value > 0.001
    assert pp.diagnostics.time_rescaling(pp.Fit.from_params(model, long, params | {"shape": 1.4})).p_value < 0.001


def test_a_forecast_goes_on_from_the_last_event():
    law = FAMILIES["gamma"](2.0, 6.0)
    fit = pp.Fit.from_params(pp.Renewal(), pp.Events([1.0, 3.5], (0, 5)), {"mean": 2.0, "shape": 6.0})
    firsts = np.array([future.times[0] for future in fit.forecast(20, 400)])
    assert stats.kstest(law.sf(firsts - 3.5) / law.sf(1.5), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_a_modulated_process_is_recovered():
    model = pp.Renewal("gamma", terms={"wave": Linear(np.sin)})
    truth = {"mean": 0.2, "shape": 4.0, "wave": 0.8}
    fit = pp.fit(model, model.simulate(truth, (0, 150)))
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 4 * fit.draws[name].std()
    assert pp.diagnostics.check(fit).passed


@pytest.mark.slow
def test_a_distribution_of_the_users(tmp_path):
    events = pp.Renewal("lognormal").simulate({"mean": 1.0, "shape": 0.5}, (0, 200))
    model = pp.Renewal(dist.LogNormal, priors={"loc": dist.Normal(0, 5), "scale": dist.HalfNormal(2)})
    own = pp.fit(model, events, "mle")
    named = pp.fit(pp.Renewal("lognormal"), events, "mle")
    assert own.log_likelihood == pytest.approx(named.log_likelihood, abs=1e-5)
    assert own.params["scale"] == pytest.approx(named.params["shape"], rel=1e-4)
    assert abs(len(own.simulate(1)[0]) - 200) < 40
    assert_same_fit(reloaded(own, tmp_path, model), own)
    empty = pp.Events([], (0, 8))
    expected = named.model.log_likelihood(empty, named.params)
    assert own.model.log_likelihood(empty, own.params) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_changed_function_is_compiled_again():
    factor = [1.0]
    model = pp.Renewal(lambda rate: dist.Exponential(factor[0] * rate), priors={"rate": dist.LogNormal(0, 3)})
    events = pp.Events(TIMES, (0, 10))
    assert pp.fit(model, events, "mle").params["rate"] == pytest.approx(0.5, rel=1e-3)
    factor[0] = 2.0
    assert pp.fit(model, events, "mle").params["rate"] == pytest.approx(0.25, rel=1e-3)


@pytest.mark.slow
def test_the_process_in_a_function_of_the_users():
    def subjects(records):
        with numpyro.plate("subject", len(records)):
            mean = numpyro.sample("mean", dist.LogNormal(0, 2))
            process = pp.distributions.RenewalProcess("gamma", mean, 9.0, speed=lambda t: 2 + 0 * jnp.sin(t))
            numpyro.sample("events", process, obs=records)

    records = [pp.Renewal().simulate({"mean": mean, "shape": 9.0}, (0, 100)) for mean in (0.5, 2.0)]
    assert pp.fit(subjects, records).params["mean"] == pytest.approx([1.0, 4.0], rel=0.2)


@pytest.mark.slow
def test_rounded_times_do_not_bias_the_shape():
    exact = pp.Renewal().simulate({"mean": 1.0, "shape": 12.0}, (0, 1500))
    rounded = pp.Events(np.floor(exact.times / 0.4) * 0.4, (0, 1500), resolution=0.4)
    shapes = pp.fit(pp.Renewal(), rounded).draws["shape"]
    assert abs(shapes.mean() - pp.fit(pp.Renewal(), exact).params["shape"]) < 3 * shapes.std() < 3


@pytest.mark.long
def test_a_smooth_and_a_frailty():
    model = pp.Renewal("weibull", terms={"trend": Linear("t")})
    effects = np.random.default_rng(0).normal(0, 0.5, 15)
    records = [
        model.simulate({"mean": 0.3 * np.exp(-effect), "shape": 2.0, "trend": 0.1}, (0, 8), k).with_attributes(unit=k)
        for k, effect in enumerate(effects)
    ]
    fit = pp.fit(pp.Renewal("weibull", terms={"time": Smooth("t"), "unit": Group("unit")}), records)
    assert fit.converged and np.corrcoef(fit.params["unit"], effects)[0, 1] > 0.95
    assert np.diff(fit.effect("time", [1, 7]).mean) == pytest.approx(0.6, abs=0.2)
    assert len(fit.simulate(1, data=pp.Events([], (0, 8), attributes={"unit": "new"}))[0])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.sampled_from(list(FAMILIES)))
def test_the_unit_and_the_origin_do_not_matter(unit, origin, family):
    model = pp.Renewal(family)
    moved = pp.Events(origin + unit * TIMES, (origin, origin + 7 * unit))
    shape = 2.0 * unit if family == "inverse_gaussian" else 2.0
    expected = model.log_likelihood(pp.Events(TIMES, (0, 7)), {"mean": 1.3, "shape": 2.0}) - 5 * np.log(unit)
    assert model.log_likelihood(moved, {"mean": 1.3 * unit, "shape": shape}) == pytest.approx(expected, abs=1e-6)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="resolution="):
        pp.fit(pp.Renewal(), pp.Events([1, 1, 2], (0, 3)))
    with pytest.raises(ValueError, match="describes Events"):
        pp.fit(pp.Renewal(), pp.Counts([1, 2], 1.0))
    with pytest.raises(ValueError, match="weibull"):
        pp.Renewal("wiebull")
    with pytest.raises(ValueError, match="a prior or a value for each"):
        pp.Renewal(dist.Gamma)
    with pytest.raises(ValueError, match="positive numbers"):
        pp.fit(pp.Renewal(dist.Normal, priors={"loc": dist.Normal(), "scale": 1.0}), pp.Events([1], (0, 3)))
    with pytest.raises(ValueError, match="no History"):
        pp.Renewal(terms={"own": History(pp.bases.Boxcar([0, 1]))})
