"""Filters, smoothers and scores of known state-space models, against slow twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import logsumexp

import ppmodels as pp

BURST = {"transition": 0.95, "state_noise": 0.3, "initial_cov": 1.0, "loadings": 1.0, "bias": 0.0}


def random_system(seed, d, n, scale=0.5):
    rng = np.random.default_rng(seed)
    root, transition = rng.normal(0, 0.3, (d, d)), 0.6 * np.eye(d) + rng.normal(0, 0.1, (d, d))
    dynamics = {"transition": transition, "state_noise": root @ root.T + 0.1 * np.eye(d)}
    start = {"initial_mean": rng.normal(size=d), "initial_cov": np.diag(rng.uniform(0.5, 2, d))}
    return dynamics | start | {"loadings": rng.normal(0, scale, (n, d)), "bias": rng.normal(0, 0.5, n)}


def dense_prior(params, n_bins, drive=0.0):
    d = len(params["transition"])
    solve = np.linalg.inv(np.eye(n_bins * d) - np.kron(np.eye(n_bins, k=-1), params["transition"]))
    steps = np.zeros((n_bins, d)) + drive
    steps[0] = params["initial_mean"]
    noise = block_diag(params["initial_cov"], *[params["state_noise"]] * (n_bins - 1))
    return solve @ steps.ravel(), solve @ noise @ solve.T


def blocks(matrix, d, lag=0):
    cut = matrix.reshape(len(matrix) // d, d, -1, d)
    return np.array([cut[t + lag, :, t] for t in range(len(cut) - lag)])


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 4))
def test_gaussian_outputs_match_the_dense_joint_gaussian(seed, d, m):
    rng, n_bins = np.random.default_rng(seed), 9
    params = random_system(seed, d, m) | {"signal_noise": rng.uniform(0.2, 1, m)}
    params |= {"input_weights": rng.normal(size=(d, 1)), "coef": rng.normal(size=(m, 1))}
    signals = np.where(rng.random((n_bins, m)) < 0.2, np.nan, rng.normal(size=(n_bins, m)))
    data = pp.Counts(None, 0.5, signals=signals)
    fit = pp.Fit.from_params(pp.GaussianLDS(d, inputs=np.sin, covariates=np.cos), data, params)

    mean, cov = dense_prior(params, n_bins, np.outer(np.sin(data.centres), params["input_weights"]))
    seen = ~np.isnan(signals).ravel()
    matrix = np.kron(np.eye(n_bins), params["loadings"])[seen]
    errors = (signals - params["bias"] - np.outer(np.cos(data.centres), params["coef"])).ravel()[seen] - matrix @ mean
    total = matrix @ cov @ matrix.T + np.diag(np.tile(params["signal_noise"], n_bins)[seen])
    gain = cov @ matrix.T @ np.linalg.inv(total)
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(cov=total).logpdf(errors))
    smoothed, posterior = fit.smooth(), cov - gain @ matrix @ cov
    assert smoothed.mean.ravel() == pytest.approx(mean + gain @ errors, abs=1e-9)
    assert smoothed.cov == pytest.approx(blocks(posterior, d), abs=1e-9)
    assert smoothed.lag_one_cov == pytest.approx(blocks(posterior, d, 1), abs=1e-9)
    assert fit.filter().mean[-1] == pytest.approx(smoothed.mean[-1], abs=1e-9)


def test_gaussian_outputs_match_dynamax(float64):
    from dynamax.linear_gaussian_ssm import lgssm_smoother
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    params = random_system(1, 2, 4) | {"signal_noise": np.array([0.2, 0.5, 1, 2])}
    data = pp.GaussianLDS(2).simulate(params, (0, 60))
    fit = pp.Fit.from_params(pp.GaussianLDS(2), data, params)
    names = "initial_mean", "initial_cov", "transition", "state_noise", "loadings"
    theirs = make_lgssm_params(*(jnp.array(params[k]) for k in names), jnp.diag(params["signal_noise"]))
    theirs = lgssm_smoother(theirs, jnp.array(data.signals - params["bias"]))
    assert fit.log_likelihood == pytest.approx(float(theirs.marginal_loglik))
    for method in ("newton", "moments"):
        assert fit.filter(method=method).mean == pytest.approx(np.array(theirs.filtered_means), abs=1e-6)
        assert fit.smooth(method=method).mean == pytest.approx(np.array(theirs.smoothed_means), abs=1e-6)
        assert fit.smooth(method=method).cov == pytest.approx(np.array(theirs.smoothed_covariances), abs=1e-6)


def test_a_burst_does_not_throw_the_filter():
    """Against the exact means. The second is 0.04 off, as a Gaussian has too heavy a tail after the first count."""
    fit = pp.Fit.from_params(pp.PoissonLDS(1), pp.Counts([1, 60, 55, 50], 1), BURST)
    assert fit.filter().mean[:, 0] == pytest.approx([-0.12, 3.95, 3.99, 3.90], abs=0.15)
    assert fit.filter(method="moments").mean[1, 0] == pytest.approx(25, abs=1)


def log_outputs(params, counts, width, states):
    logs = states @ np.transpose(params["loadings"]) + params["bias"]
    return counts * logs - width * np.exp(logs)


@pytest.mark.parametrize(("loading", "bias"), [(0.7, 1.0), (1.5, -2.0)])
def test_one_state_matches_a_grid_filter(loading, bias):
    params = {"transition": 0.9, "loadings": np.array([[loading], [-0.5], [0.3]]), "bias": np.full(3, bias)}
    data = pp.PoissonLDS(1).simulate(params, (0, 150), bin_width=0.5)
    grid = np.linspace(-7, 7, 801)[:, None]
    move, belief, rows = stats.norm.pdf(grid.T, 0.9 * grid, np.sqrt(0.19)), stats.norm.pdf(grid[:, 0]), []
    for counts in data.counts:
        belief, each = belief / belief.sum(), log_outputs(params, counts, 0.5, grid)
        marginals = logsumexp(each, axis=0, b=belief[:, None])
        belief = belief * np.exp(each.sum(axis=1))
        rows.append([np.log(belief.sum()), belief @ grid[:, 0] / belief.sum(), *marginals])
        belief = belief @ move
    rows, fit = np.array(rows), pp.Fit.from_params(pp.PoissonLDS(1), data.split(50)[0], params)
    assert np.abs(fit.filter(data).mean[:, 0] - rows[:, 1]).mean() < 0.015
    score = pp.diagnostics.predictive_log_likelihood(fit, data)
    assert np.abs(score.pointwise - rows[100:, 0]).mean() < 0.01
    assert score.total == pytest.approx(rows[100:, 0].sum(), abs=0.5)
    marginals = pp.diagnostics.marginal_log_predictive(fit, data)
    assert np.abs(marginals.pointwise - rows[100:, 2:]).mean() < 0.005
    if bias > 0:  # enough counts for the channels to say something about each other
        assert np.abs(marginals.pointwise.sum(axis=1) - rows[100:, 0]).mean() > 0.05


@pytest.mark.parametrize("d", [3, 5])
def test_several_states_match_a_particle_filter(d):
    params, rng, n = random_system(2, d, 8, 0.4), np.random.default_rng(0), 100_000
    data = pp.PoissonLDS(d).simulate(params, (0, 40))
    states, scores, means = rng.multivariate_normal(params["initial_mean"], params["initial_cov"], n), [], []
    for counts in data.counts:
        logs = log_outputs(params, counts, 1.0, states).sum(axis=1)
        weights = np.exp(logs - logsumexp(logs))
        scores.append(logsumexp(logs) - np.log(n))
        means.append(weights @ states)
        states = states[np.repeat(np.arange(n), rng.multinomial(n, weights))] @ params["transition"].T
        states += rng.multivariate_normal(np.zeros(d), params["state_noise"], n)
    fit = pp.Fit.from_params(pp.PoissonLDS(d), data.split(1)[0], params)
    assert np.abs(fit.filter(data).mean - means).mean() < 0.02
    assert np.abs(pp.diagnostics.predictive_log_likelihood(fit, data).pointwise - scores[1:]).mean() < 0.02
    assert fit.model.log_likelihood(data, params) == pytest.approx(sum(scores), abs=0.3)


def test_the_smoother_is_the_dense_mode_and_curvature():
    params = random_system(3, 2, 3)
    data = pp.PoissonLDS(2).simulate(params, (0, 12))
    (mean, cov), matrix = dense_prior(params, 12), np.kron(np.eye(12), params["loadings"])

    def loss(x):
        outputs = log_outputs(params, data.counts, 1.0, x.reshape(12, 2))
        return (x - mean) @ np.linalg.solve(cov, x - mean) / 2 - outputs.sum()

    mode = minimize(loss, mean, tol=1e-9).x
    rates = np.exp(matrix @ mode + np.tile(params["bias"], 12))
    posterior = np.linalg.inv(np.linalg.inv(cov) + matrix.T * rates @ matrix)
    smoothed = pp.Fit.from_params(pp.PoissonLDS(2), data, params).smooth()
    assert smoothed.mean.ravel() == pytest.approx(mode, abs=1e-5)
    assert smoothed.cov == pytest.approx(blocks(posterior, 2), abs=1e-5)
    assert smoothed.lag_one_cov == pytest.approx(blocks(posterior, 2, 1), abs=1e-5)


def test_bands_cover_the_states_and_the_rates():
    params, model = random_system(4, 2, 6), pp.PoissonLDS(2)
    data, states = model.simulate(params, (0, 5000), return_states=True)
    fit = pp.Fit.from_params(model, data, params)
    for found in (fit.filter(), fit.smooth(), fit.smooth(method="variational")):
        assert np.mean((found.lower < states) & (states < found.upper)) == pytest.approx(0.9, abs=0.02)
    band, rates = fit.intensity(data.centres), np.exp(states @ params["loadings"].T + params["bias"])
    assert np.mean((band.lower < rates) & (rates < band.upper)) == pytest.approx(0.9, abs=0.02)
    assert fit.expected_count().mean == pytest.approx(data.counts.sum(), rel=0.01)
    assert len(found.plot(truth=states)) == 2


def test_a_forecast_starts_from_the_filtered_state():
    fit = pp.Fit.from_params(pp.PoissonLDS(1), pp.Counts([1, 60, 55, 50], 1), BURST)
    counts = [future.counts[0, 0] for future in fit.forecast(6, n=3000)]
    assert np.mean(counts) == pytest.approx(np.exp(0.95 * 3.90 + (0.3 + 0.9 / 50) / 2), rel=0.04)


def test_the_hybrid_score_splits_into_its_parts():
    params = random_system(5, 2, 4) | {"signal_loadings": [[1.0, 0.5]], "signal_bias": 2.0, "signal_noise": 0.3}
    past, future = pp.HybridLDS(2).simulate(params, (0, 60)).split(30)
    fit = pp.Fit.from_params(pp.HybridLDS(2), past, params)
    score, state = pp.diagnostics.predictive_log_likelihood(fit, future), fit.filter()
    a, loading = params["transition"], np.array([1.0, 0.5])
    variance = loading @ (a @ state.cov[-1] @ a.T + params["state_noise"]) @ loading + 0.3
    first = stats.norm.logpdf(future.signals[0, 0], loading @ a @ state.mean[-1] + 2, np.sqrt(variance))
    assert score.gaussian[0] == pytest.approx(first) and len(score.poisson) == 30
    assert score.total == pytest.approx(
        fit.model.log_likelihood(past._followed_by(future), params) - fit.log_likelihood
    )


def test_held_out_channels_are_predicted_from_the_others():
    params = random_system(6, 2, 12, 0.8)
    past, future = pp.PoissonLDS(2).simulate(params, (0, 900)).split(300)
    fit = pp.Fit.from_params(pp.PoissonLDS(2), past, params)
    score = pp.diagnostics.predict_channels(fit, future, [0, 1])
    assert score.total > pp.diagnostics.marginal_log_predictive(fit, future).pointwise[:, :2].sum()
    changed = pp.Counts(future.counts * (np.arange(12) > 1), 1, start=300)
    assert np.array_equal(pp.diagnostics.predict_channels(fit, changed, [0, 1]).rates, score.rates)


def test_the_numpyro_model_has_the_samplers_density(float64):
    from numpyro.infer.util import potential_energy

    from ppmodels.distributions.state_space._contraction import freed
    from ppmodels.distributions.state_space._smoother import Path, bound

    truth = random_system(7, 2, 3) | {"signal_loadings": [[1.0, 0.5]], "signal_bias": 2.0, "signal_noise": 0.3}
    trials = [pp.HybridLDS(2).simulate(truth, (0, n), n) for n in (5, 7)]
    model = pp.HybridLDS(2, inputs=np.sin, covariates=np.cos, transition_sd=0.4)
    problem, rng, gaps = model.frozen(tuple(trials))._problem(tuple(trials)), np.random.default_rng(0), []
    energy = jax.jit(lambda values: potential_energy(model, (trials,), {}, values))
    for _ in range(3):
        system, states = problem.priors.system(rng.normal(size=len(problem.scale))), rng.normal(size=(12, 2))
        root = np.linalg.cholesky(system.state_noise)
        steps = states - np.roll(states, 1, 0) @ system.transition.T - problem.series.inputs @ system.input_weights.T
        noise = np.where(problem.series.first[:, None], states - system.initial_mean, steps @ np.linalg.inv(root).T)
        values = problem.to_params(system) | {"signal_noise": np.log(system.signal_noise)}
        values = {k: v for k, v in values.items() if k not in ("transition", "state_noise", "initial_cov")}
        theirs = -energy(values | {"free_transition": freed(system.transition), "innovations": noise})
        ours = bound(system, Path(problem.series, states)) + problem.priors.log_density(system)
        gaps.append(float(theirs) - ours - 10 * np.log(np.diag(root)).sum())
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pp.PoissonLDS(0), "state_dim"),
        (lambda: pp.PoissonLDS(1, priors={"state_noise": 1.0}), "follows from the transition"),
        (lambda: pp.fit(pp.PoissonLDS(1), pp.datasets.coal()), "bin_width"),
        (lambda: pp.fit(pp.HybridLDS(1), pp.Counts([1, 2], 1)), "signals="),
        (lambda: pp.fit(pp.PoissonLDS(1), [pp.Counts([1, 2], 1), pp.Counts([1, 2], 2)]), "bins of 1"),
        (lambda: pp.fit(pp.PoissonLDS(1, priors={"transition": 1.0}), pp.Counts([1, 2], 1)), "below 1"),
        (lambda: pp.PoissonLDS(1).simulate(BURST | {"state_noise": -1.0}, (0, 5)), "state_noise.*positive definite"),
        (lambda: pp.PoissonLDS(1).simulate({"transition": 1, "loadings": 1, "bias": 0}, (0, 5)), "initial_cov"),
        (lambda: pp.fit(pp.Poisson(), pp.datasets.coal()).smooth(), "no hidden state"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_bands_and_far_forecasts_of_a_point_estimate_allow_for_its_errors():
    rng, in_band, in_forecast = np.random.default_rng(0), [], []
    for _ in range(24):
        truth = {"transition": 0.9, "loadings": rng.normal(0, 0.6, (30, 1)), "bias": -0.5}
        counts, states = pp.PoissonLDS(1).simulate(truth, (0, 1600), rng, return_states=True)
        past, future = counts.split(400)
        fit = pp.fit(pp.PoissonLDS(1), past)
        band, rates = fit.intensity(past.centres[::40]), np.exp(states[:400:40] @ truth["loadings"].T - 0.5)
        in_band.append((band.lower < rates) & (rates < band.upper))
        low, high = np.quantile([each.counts.sum(axis=0) for each in fit.forecast(1600, 60)], [0.05, 0.95], axis=0)
        in_forecast.append((low < future.counts.sum(axis=0)) & (future.counts.sum(axis=0) < high))
    assert np.mean(in_band) == pytest.approx(0.9, abs=0.05)
    assert np.mean(in_forecast) == pytest.approx(0.9, abs=0.07)
