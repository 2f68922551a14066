"""Beyond the data a result follows the prior, or is refused."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.models._life_cycle import widened
from ppmodels.terms import Smooth, Spline

SQUARE = (0, 1), (0, 1)


def test_clusters_beyond_the_window_follow_their_prior():
    params = {"parent_rate": 20.0, "mean_offspring": 3.0, "scale": 0.1}
    fit = pp.Fit.from_params(pp.MaternCluster(), pp.Pattern([[0.5, 0.5]], SQUARE), params)
    # Parents from the prior, within reach of the window, so that the mean is the same everywhere.
    rng, n = np.random.default_rng(0), 600
    hidden = {"parents": rng.uniform(-0.1, 1.1, (1, n, 80, 2)), "live": np.arange(80) < rng.poisson(28.8, (1, n, 1))}
    fit = fit._with_draws({name: np.repeat(values, n, axis=1) for name, values in fit.draws.items()} | hidden)
    band = fit.intensity([[0.5, 0.5], [1.05, 0.5], [1.12, -0.1], [40, -7], [40.13, -7.21]])
    assert band.mean == pytest.approx(60, rel=0.2) and (band.lower == 0).all()
    assert fit.expected_count(((0.5, 1.5), (0, 1))).mean == pytest.approx(60, rel=0.04)
    far = fit.expected_count(((5, 7), (5, 7)))
    assert far.mean == pytest.approx(240, rel=0.02) and far.draws.std() == pytest.approx(3 * np.sqrt(80), rel=0.15)


def test_a_forecast_keeps_a_constant_exposure_and_asks_for_one_that_varies():
    params = {"rates": [[2.0, 1.0]], "transition": [[1.0]]}
    counts = pp.Counts(np.ones((4, 2)), 1.0, exposure=np.tile([50, 0.5], (4, 1)))
    fit = pp.Fit.from_params(pp.HiddenMarkov(1), counts, params)
    assert np.mean([each.counts for each in fit.forecast(8, n=200)], axis=(0, 1)) == pytest.approx([100, 0.5], rel=0.15)
    uneven = pp.Counts(np.ones((4, 2)), 1.0, exposure=[0.2, 0.5, 1, 0.7])
    for ask in (lambda: fit.forecast(6, history=uneven), lambda: fit.next_event(uneven)):
        with pytest.raises(ValueError, match="exposure="):
            ask()
    futures = fit.forecast(6, n=100, history=uneven, exposure=[10, 300])
    assert np.mean([each.counts[:, 0] for each in futures], axis=0) == pytest.approx([20, 600], rel=0.1)
    with pytest.raises(ValueError, match="exposure must have shape"):
        fit.forecast(6, exposure=[1, 2, 3])


def test_bins_that_a_gap_cut_short_are_forecast_whole():
    counts = pp.Events([1.5], (0, 40), gaps=[(3.5, 7.2)]).bin(1.0)
    [future] = pp.Fit.from_params(pp.Poisson(), counts, {"rate": 1.0}).forecast(43, n=1)
    assert (future.exposure == 1).all()


@given(st.floats(0, 1.9), st.floats(2.1, 4))
def test_an_expected_count_is_at_the_exposure_of_the_bins(start, end):
    fit = pp.Fit.from_params(pp.Poisson(), pp.Counts([1, 0, 1, 1], 1.0, exposure=[30, 0, 10, 5]), {"rate": 2.0})
    watched = np.interp([start, end], range(5), [0, 30, 30, 40, 45])
    assert fit.expected_count((start, end)).mean == pytest.approx(2 * np.ptp(watched))


def smooth_of(variable, records, **params):
    weights = np.linspace(0, 1, 8) ** 2
    model = pp.Additive({"curve": Smooth(variable, n_basis=8)})
    return pp.Fit.from_params(model, records, {"intercept": 0.0, "curve": weights, "curve_sd": 0.4} | params)


def test_a_smooth_goes_on_by_the_prior_that_a_wider_fit_would_have():
    fit = smooth_of("age", [pp.Events([], (0, 1), attributes={"age": age}) for age in (20, 35, 60)])
    far = tuple(pp.Events([], (0, 1), attributes={"age": age}) for age in (5, 90))
    wider = widened(fit.model, far).terms["curve"]
    entries, size = wider.own_precision(wider.hyper(fit.params)), wider.basis.n_basis
    precision = entries.values.reshape(size, size)
    is_old = np.isin(wider.basis.factors[0].numbers, range(8))
    covariance = np.linalg.inv(precision[~is_old][:, ~is_old])
    weights = np.zeros(size)
    weights[is_old] = fit.params["curve"]
    weights[~is_old] = -covariance @ precision[~is_old] @ weights
    design = wider.basis.design([[5], [90]])
    sds = np.sqrt(np.diag(design[:, ~is_old] @ covariance @ design[:, ~is_old].T))
    band = fit.effect("curve", [5, 90])
    assert (np.abs(band.mean - design @ weights) < 0.12 * sds).all()
    assert band.upper - band.lower == pytest.approx(2 * 1.645 * sds, rel=0.1)
    rate = fit.intensity([0.5], data=far[1])
    assert np.log(rate.upper / rate.lower) == pytest.approx(2 * 1.645 * sds[1], rel=0.1)


@given(st.floats(-30, -0.5), st.floats(10.5, 200))
def test_a_smooth_that_cannot_bend_goes_on_at_its_last_slope(before, after):
    fit = smooth_of("t", pp.Events([], (0, 10)), curve_sd=1e-12)
    term, step = fit.model.terms["curve"], 1e-6
    first, second, last_but_one, last = term.basis.design([[0], [step], [10 - step], [10]]) @ fit.params["curve"]
    expected = [first + before * (second - first) / step, last + (after - 10) * (last - last_but_one) / step]
    wider, extension = term.continued(np.array([[[before, after]]]), fit.params, fit._records)
    weights = extension.completed(fit.params, np.random.default_rng(0))["curve"]
    assert wider.basis.design([[before], [after]]) @ weights == pytest.approx(expected, rel=1e-4)


def test_a_spline_with_no_prior_is_refused_beyond_its_basis():
    model = pp.Renewal(terms={"curve": Spline("t", pp.bases.BSpline(4))})
    fit = pp.Fit.from_params(model, pp.Events([3.0], (0, 10)), {"mean": 1.0, "shape": 2.0, "curve": [0, 0, 1.0]})
    for ask in (lambda: fit.forecast(10.1, n=1), lambda: fit.effect("curve", [12])):
        with pytest.raises(ValueError, match="domain reaches as far"):
            ask()


def test_an_intensity_with_no_value_beyond_the_window_is_refused():
    def model(events):
        rate = numpyro.sample("rate", dist.LogNormal())
        numpyro.sample("events", pp.distributions.PoissonProcess(lambda t: rate * jnp.sqrt(10 - t)), obs=events)

    fit = pp.Fit.from_params(model, pp.Events([3.0], (0, 9.9)), {"rate": 1.0})
    for ask in (lambda: fit.intensity([5, 11]), fit.next_event):
        with pytest.raises(ValueError, match="intensity is NaN"):
            ask()


@pytest.mark.parametrize("model", [pp.LGCP(8), pp.Poisson(pp.bases.BSpline(4)), pp.Additive({"time": Smooth("t")})])
def test_a_frozen_model_is_not_fitted_beyond_its_basis(model):
    events = pp.Events(np.arange(1.0, 20), (0, 20))
    with pytest.raises(ValueError, match="beyond"):
        pp.fit(model.frozen((events.between(0, 10),)), events)


def test_each_spline_inside_a_function_covers_its_own_record():
    def model(records):
        for name, record in zip("ab", records, strict=True):
            numpyro.handlers.scope(pp.Poisson(pp.bases.Piecewise(2)), name)(record)

    records = [pp.Events([1.0], (0, 10)), pp.Events([1.0], (0, 20))]
    fit = pp.Fit.from_params(model, records, {"a/weights": [0.0, 0.0], "b/weights": [0.0, 1.0]})
    assert fit.intensity([15], replicate=1).mean == pytest.approx(np.e)
    with pytest.raises(ValueError, match="no value beyond the fitted window"):
        fit.intensity([15], replicate=0)
