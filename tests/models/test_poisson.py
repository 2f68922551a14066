import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtr
from scipy import integrate, optimize, stats

import ppmodels as pp
from ppmodels.bases import BSpline, Piecewise, Polynomial

FIELD = {"peak": 40.0, "centre": 3.0, "width": 0.4}
FIELD_PRIORS = {"peak": dist.LogNormal(3, 2), "centre": dist.Uniform(0, 10), "width": dist.LogNormal(0, 2)}


def field(t, peak, centre, width):
    return peak * jnp.exp(-0.5 * ((t - centre) / width) ** 2)


def field_integral(start, end, peak, centre, width):
    return peak * width * np.sqrt(2 * np.pi) * (ndtr((end - centre) / width) - ndtr((start - centre) / width))


# Newton's method with an 80-point Gauss-Legendre integral, confirmed by R's optim and integrate.
@pytest.mark.parametrize(
    ("values", "errors", "log_likelihood"),
    [
        ([0.363419164, -1.028134804], [0.084898, 0.138447], -58.59817599325),
        ([0.365839348, -1.030471007, -0.008435882], [0.113962, 0.156921, 0.26529], -58.59767006133),
    ],
)
def test_log_polynomials_on_coal(coal, values, errors, log_likelihood):
    fit = pp.fit(pp.Poisson(Polynomial(len(values) - 1)), coal, "mle")
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-7)
    np.testing.assert_allclose(fit.summary()["estimate"], values, atol=1e-5)
    np.testing.assert_allclose(fit.summary()["se"], errors, rtol=1e-4)
    assert fit.aic == pytest.approx(2 * len(values) - 2 * log_likelihood)
    assert fit.bic == pytest.approx(np.log(191) * len(values) - 2 * log_likelihood)


def test_coefficients_are_in_the_covariates_own_units(coal):
    model = pp.Poisson(covariates={"years": lambda t: t - 1851, "squared": lambda t: (t - 1851) ** 2})
    fit = pp.fit(model, coal, "mle")
    assert fit.params["intercept"] == pytest.approx(1.38787447, abs=1e-5)
    np.testing.assert_allclose(fit.params["coef"], [-0.0180999865, -2.69001e-06], rtol=1e-3)


def test_default_priors_ignore_a_covariates_unit_and_origin(coal):
    near = pp.fit(pp.Poisson(covariates=[lambda t: (t - 1900) / 50]), coal)
    far = pp.fit(pp.Poisson(covariates=[lambda t: 1.6e9 + 20 * t]), coal)
    np.testing.assert_allclose(far.draws["coef"] * 1000, near.draws["coef"], rtol=1e-5)
    np.testing.assert_allclose(far.intensity([1860, 1950]).upper, near.intensity([1860, 1950]).upper, rtol=1e-5)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_piecewise_rates_are_counts_over_lengths(coal, link):
    edges = [1851, 1890.3, 1940, 1963]
    fit = pp.fit(pp.Poisson(Piecewise(edges), link=link), coal, "mle")
    expected = np.histogram(coal.times, edges)[0] / np.diff(edges)
    rates = fit.params["weights"] if link == "identity" else np.exp(fit.params["weights"])
    np.testing.assert_allclose(rates, expected, rtol=1e-5)


def test_a_jump_in_a_covariate_is_found_by_the_quadrature(coal):
    cut = 1890.2037
    fit = pp.fit(pp.Poisson(covariates={"late": lambda t: t > cut}), coal, "mle")
    counts = np.histogram(coal.times, [1851, cut, 1963])[0]
    assert fit.log_likelihood == pytest.approx(counts @ np.log(counts / [cut - 1851, 1963 - cut]) - 191, abs=2e-5)


def test_spline_and_signal_against_adaptive_quadrature(coal):
    basis, signal = BSpline(6, domain=(1851, 1963)), pp.Signal([1851, 1900.5, 1963], [0, 2, -1])
    params = {"weights": np.array([1, 0.5, 1.2, -0.4, 0.3, -1]), "coef": [0.3]}

    def rate(t):
        return np.exp(basis.design(t) @ params["weights"] + 0.3 * signal(np.atleast_1d(t)) + np.sin(t / 9))

    total = integrate.quad(lambda t: rate(t)[0], 1851, 1963, points=[1900.5, *basis.knots[1:-1]])[0]
    model = pp.Poisson(BSpline(6), [signal], offset=lambda t: np.sin(t / 9))
    assert model.log_likelihood(coal, params) == pytest.approx(np.log(rate(coal.times)).sum() - total, abs=1e-7)


def test_identity_link_with_a_line_that_reaches_zero():
    events = pp.Events(4 + 6 * np.sqrt(np.random.default_rng(0).random(80)), (0, 10))
    fit = pp.fit(pp.Poisson(Polynomial(1), link="identity"), events, "mle")

    def loss(root):  # the profile likelihood of a ramp that starts at `root`
        return -np.sum(np.log(160 * (events.times - root) / (10 - root) ** 2)) + 80

    best = optimize.minimize_scalar(loss, bounds=(0, events.times[0]))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.4, 0.003])
def test_place_field_by_quadrature_equals_its_closed_form(width):
    truth = FIELD | {"width": width, "peak": 16 / width}
    exact = pp.Poisson(field, integral=field_integral, priors=FIELD_PRIORS)
    trials = [exact.simulate(truth, (0, 10), seed=k, method="inversion") for k in range(3)]
    times = np.concatenate([trial.times for trial in trials])
    for model in (exact, pp.Poisson(field, priors=FIELD_PRIORS)):
        fit = pp.fit(model, trials, "mle")
        # Far from the window's ends, the optimum is the mean and the spread of the times.
        assert fit.params["centre"] == pytest.approx(times.mean(), abs=1e-4 * width)
        assert fit.params["width"] == pytest.approx(times.std(), rel=1e-4)
        assert fit.log_likelihood == pytest.approx(exact.log_likelihood(trials, fit.params), abs=2e-5)


def test_a_wrong_integral_is_caught():
    model = pp.Poisson(field, integral=lambda *ends, **params: 2 * field_integral(*ends, **params), priors=FIELD_PRIORS)
    with pytest.raises(ValueError, match="Correct the integral"):
        model.log_likelihood(pp.Events([3.0], (0, 10)), FIELD)


@pytest.mark.parametrize("method", ["thinning", "inversion"])
def test_simulation_has_the_right_count_and_shape(method):
    events = pp.Poisson(field, priors=FIELD_PRIORS).simulate(FIELD | {"peak": 5000.0}, (0, 10), method=method)
    expected = 5000 * 0.4 * np.sqrt(2 * np.pi)
    assert abs(len(events) - expected) < 4 * np.sqrt(expected)
    assert stats.kstest(events.times, stats.norm(3, 0.4).cdf).pvalue > 0.001


@pytest.mark.parametrize("method", ["thinning", "inversion"])
def test_simulation_of_channels(method):
    params = {"intercept": np.log([100, 300]), "weights": [[1.0], [-1.0]]}
    events = pp.Poisson(Polynomial(1)).simulate(params, (-1, 1), method=method)
    for name, sign, rate in [(0, 1, 100), (1, -1, 300)]:
        times, expected = events.channel(name).times, rate * 2 * np.sinh(1)
        assert abs(len(times) - expected) < 4 * np.sqrt(expected)
        assert stats.kstest(1 - sign * times, stats.truncexpon(2).cdf).pvalue > 0.001


def test_one_rate_a_channel_with_replicates_that_lack_some():
    data = [pp.Events([1, 2, 3], (0, 5), channels=list("bba")), pp.Events([1], (0, 3), channels=["c"])]
    fit = pp.fit(pp.Poisson(), [*data, pp.Events([], (0, 2))], "mle")
    np.testing.assert_allclose(fit.params["rate"], [0.1, 0.2, 0.1], rtol=1e-4)
    assert list(fit.summary().index) == ["rate[a]", "rate[b]", "rate[c]"]


def test_counts_are_on_the_scale_of_events(coal):
    for model, params in [(pp.Poisson(), {"rate": 2.0}), (pp.Poisson(Piecewise(4)), {"weights": [1, 0, 0.5, -1]})]:
        assert model.log_likelihood(coal.bin(2), params) == pytest.approx(model.log_likelihood(coal, params))


def test_masked_counts_give_no_exposure():
    counts = pp.Counts([[1, 4], [3, 99]], 0.5, mask=[[True, True], [True, False]])
    np.testing.assert_allclose(pp.fit(pp.Poisson(), counts, "mle").params["rate"], [4, 8], rtol=1e-4)


def test_silent_and_busy_channels_with_a_duplicated_covariate():
    counts = pp.Counts(np.random.default_rng(0).poisson([0, 50], (1000, 2)), 1.0)
    model = pp.Poisson(covariates=[np.sin, np.sin])
    fit = pp.fit(model, counts)
    assert fit.converged
    assert np.isfinite(fit.summary().to_numpy()).all() and (fit.summary()["sd"] > 0).all()
    with pytest.warns(pp.ConvergenceWarning, match="coef is not identified"):
        busy = pp.fit(model, pp.Counts(counts.counts[:, 1], 1.0), "mle")
    assert busy.standard_errors["intercept"] == pytest.approx(1 / np.sqrt(counts.counts.sum()), rel=0.01)


def test_known_intensities():
    events = pp.Events([1, 2], (0, 4))
    for known in (lambda t: np.asarray(t) / 2, pp.Signal([0, 4], [0, 2])):
        assert pp.fit(pp.Poisson(known), events).log_likelihood == pytest.approx(np.log(0.5) - 4)


def test_a_signal_with_datetimes_meets_the_events_clock(quakes):
    dated = pp.Signal(["2019-07-05T03:20", "2019-07-14T03:20"], [-1, 8])
    params = {"intercept": 5.0, "coef": [-0.3]}
    expected = pp.Poisson(covariates=[lambda t: t]).log_likelihood(quakes, params)
    assert pp.Poisson(covariates=[dated]).log_likelihood(quakes, params) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda coal: pp.Poisson(covariates={"x": coal.times}), "whole window"),
        (lambda coal: pp.Poisson(covariates=[pp.Signal(np.unique(coal.times), np.ones(190))]), "only at the events"),
        (lambda _: pp.Poisson(covariates=[pp.Signal([1851, 1852, 1853], [1, 2, 3])]), "no value at 1854"),
        (lambda _: pp.Poisson(covariates={"x": lambda t: np.where(t > 1950, np.nan, t)}), "'x' is missing.*1950"),
        (lambda _: pp.Poisson(field, priors={"peak": 1.0, "centre": 1.0}), "'width' has no prior"),
        (lambda _: pp.Poisson(field, priors={"center": 1.0}), "Did you mean 'centre'"),
        (lambda _: pp.Poisson(lambda t, a: np.exp(a) + 0 * t, priors={"a": dist.Normal()}), "jax.numpy"),
        (lambda _: pp.Poisson(lambda t, a: a * (t > 1900), priors={"a": dist.LogNormal()}), "positive at every event"),
        (lambda _: pp.Poisson(2.0), "priors="),
        (lambda _: pp.Poisson(priors={"rate": dist.Gamma(np.ones(3), 1)}), "rate has shape"),
    ],
)
def test_bad_models_are_named(coal, build, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(build(coal), coal)


def test_a_basis_must_cover_the_window_and_count_in_numbers():
    events = pp.Events(np.linspace(1, 49, 20), (0, 50))
    with pytest.raises(ValueError, match="does not cover"):
        pp.fit(pp.Poisson(pp.bases.Piecewise([10, 20, 40])), events)
    with pytest.raises(ValueError, match="from the window's start"):
        pp.bases.Piecewise(np.array(["2024-01-01", "2024-01-20"], dtype="datetime64[D]"))


def test_a_function_of_the_wrong_coordinates_is_named():
    events, pattern = pp.Events([1.0], (0, 2)), pp.Pattern([[0.5, 0.5]], ((0, 1), (0, 1)))
    with pytest.raises(ValueError, match=r"must take \(t\)"):
        pp.fit(pp.Poisson(covariates=[lambda x, y: x]), events)
    with pytest.raises(ValueError, match=r"must take \(x, y, a\)"):
        pp.fit(pp.Poisson(lambda t, a: a * t, priors={"a": dist.LogNormal(0, 1)}), pattern)
