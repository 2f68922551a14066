"""Fitting state-space models."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.spatial.transform import Rotation

import ppmodels as pp
from ppmodels.inference.engines.state_space._backends import MarkovPath

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
score = pp.diagnostics.predictive_log_likelihood
TURNING = block_diag(0.95 * Rotation.from_euler("z", 0.15).as_matrix()[:2, :2], 0.85)
ONE = {"transition": 0.9, "loadings": np.linspace(-0.8, 0.9, 6)[:, None], "bias": 0.0}


def three_states(n, scale=0.4):
    rng = np.random.default_rng(0)
    return {"transition": TURNING, "loadings": rng.normal(0, scale, (n, 3)), "bias": rng.normal(-0.5, 0.3, n)}


def never_falls(fit):
    return np.diff(fit.objective).min() > -1e-11 * np.abs(fit.objective).max()


def test_em_recovers_three_states():
    truth, model = three_states(30), pp.PoissonLDS(3)
    past, future = model.simulate(truth, (0, 3000)).split(2000)
    fit = pp.fit(model, past)
    found, wanted = (np.sort_complex(np.linalg.eigvals(each["transition"])) for each in (fit.params, truth))
    assert np.abs(found - wanted).max() < 0.03 and never_falls(fit) and fit.uncertainty == "none"
    assert score(fit, future).total == pytest.approx(score(pp.Fit.from_params(model, past, truth), future).total, 0.005)

    loadings = fit.params["loadings"]
    assert solve_discrete_lyapunov(fit.params["transition"], fit.params["state_noise"]) == pytest.approx(np.eye(3))
    assert loadings.T @ loadings == pytest.approx(np.diag(np.sort(np.sum(loadings**2, axis=0))[::-1]), abs=1e-9)
    assert (loadings.max(axis=0) > -loadings.min(axis=0)).all()
    assert pp.fit(model, past, seed=5).params["loadings"] == pytest.approx(loadings, abs=2e-3)


def test_the_frame_leaves_the_rates_alone():
    truth, model = three_states(5), pp.PoissonLDS(3)
    fit = pp.Fit.from_params(model, model.simulate(truth, (0, 50)), truth)
    problem = MarkovPath.of(fit.model, fit._records)
    turned = pp.Fit.from_params(model, fit.data, problem.params(problem.priors.vector(fit.model._system(fit.params))))
    assert np.abs(turned.params["loadings"] - truth["loadings"]).max() > 0.1
    logs = [each.smooth().mean @ each.params["loadings"].T + each.params["bias"] for each in (fit, turned)]
    assert logs[0] == pytest.approx(logs[1], abs=1e-8)


def test_weak_tuning_costs_little():
    past, future = pp.PoissonLDS(3).simulate(three_states(3, 0.1), (0, 3000)).split(2000)
    assert score(pp.fit(pp.PoissonLDS(3), past), future).bits_per_spike > -0.01


@pytest.mark.slow
def test_gaussian_em_is_maximum_likelihood_and_level_with_dynamax(float64):
    import jax
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    truth = three_states(6, 1.0) | {"signal_noise": np.linspace(0.2, 1, 6)}
    past, future = pp.GaussianLDS(3).simulate(truth, (0, 1000)).split(500)
    fit = pp.fit(pp.GaussianLDS(3), past, use_priors=False, tol=1e-6)
    assert never_falls(fit) and fit.objective[-1] == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert fit.log_likelihood > fit.model.log_likelihood(past, truth)
    peer, both = LinearGaussianSSM(3, 6), jax.numpy.vstack([past.signals, future.signals])
    theirs, _ = peer.fit_em(*peer.initialize(jax.random.key(0)), both[:500], num_iters=60, verbose=False)
    later = peer.marginal_log_prob(theirs, both)
    assert score(fit, future).total > float(later - peer.marginal_log_prob(theirs, both[:500]))


def test_the_hybrid_recovers_its_noise_inputs_and_covariates():
    truth = ONE | {"signal_loadings": [[1.0], [30.0]], "signal_bias": [0, 500], "signal_noise": [0.25, 400]}
    truth |= {"input_weights": 0.3, "coef": 0.2, "signal_coef": 0.0}
    model = pp.HybridLDS(1, inputs=lambda t: np.sin(t / 3), covariates=np.cos)
    fit = pp.fit(model, model.simulate(truth, (0, 4000)))
    assert fit.params["signal_noise"] == pytest.approx([0.25, 400], rel=0.1) and never_falls(fit)
    assert fit.params["input_weights"][0, 0] == pytest.approx(0.3, abs=0.04)
    assert fit.params["coef"][:, 0] == pytest.approx(0.2, abs=0.07)


@settings(max_examples=6)
@given(st.integers(0, 100))
def test_the_gradient_is_that_of_the_objective(seed):
    truth = three_states(3) | {"signal_loadings": [[1.0, 0, 1]], "signal_bias": 0, "signal_noise": 0.5}
    trials = tuple(pp.HybridLDS(3).simulate(truth, (0, n), [seed, n]) for n in (20, 30))
    problem = pp.HybridLDS(2, inputs=np.sin, covariates=np.cos, transition_sd=0.3).frozen(trials)._problem(trials)
    z, move = np.random.default_rng(seed).normal(0, 0.3, (2, len(problem.scale)))
    up, down = (problem.at(z + sign * 1e-4 * move, None, 1e-13).value for sign in (1, -1))
    assert problem.gradient(problem.at(z, None, 1e-13)) @ move == pytest.approx((up - down) / 2e-4, abs=1e-3)


def test_units_origin_and_events():
    counts = pp.PoissonLDS(1).simulate(ONE, (0, 300)).counts
    fit = pp.fit(pp.PoissonLDS(1), pp.Counts(counts, 1))
    bins, codes = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 6)
    events = pp.Events(1e6 + 1000 * (bins + 0.5), (1e6, 1.3e6), channels=codes)
    other = pp.fit(pp.PoissonLDS(1, bin_width=1000), events)
    assert other.params["loadings"] == pytest.approx(fit.params["loadings"], abs=1e-4)
    assert other.params["bias"] == pytest.approx(fit.params["bias"] - np.log(1000), abs=1e-4)
    assert isinstance(other.simulate()[0], pp.Events) and other.forecast(1.31e6, n=2)[0].window == (1.3e6, 1.31e6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["em", "laplace"])
def test_awkward_data_give_finite_fits(method):
    data = pp.PoissonLDS(1).simulate(ONE | {"bias": [-40, np.log(50), 0, 0, 0, 0]}, (0, 1000))
    twice = {"one": np.sin, "same": np.sin}
    for model in (pp.PoissonLDS(1, covariates=twice), pp.PoissonLDS(2, inputs=twice), pp.PoissonLDS(5)):
        fit = pp.fit(model, data, method, **({"num_samples": 20, "repair": False} if method == "laplace" else {}))
        assert fit.converged and all(np.isfinite(values).all() for values in fit.draws.values())
        assert np.isfinite(fit.log_likelihood) and never_falls(fit)


def test_masked_values_change_nothing():
    short, long = (pp.PoissonLDS(1).simulate(ONE, (0, n), n) for n in (30, 50))
    mask = np.ones((50, 6), dtype=bool)
    mask[20:30, 2] = False
    fits = [
        pp.fit(pp.PoissonLDS(2), [short, pp.Counts(np.where(mask, long.counts, k), 1, mask=mask)]) for k in (0, 999)
    ]
    assert np.isfinite(fits[0].log_likelihood) and fits[0].log_likelihood == fits[1].log_likelihood
    assert [len(each.times) for each in fits[0].smooth()] == [30, 50]
    assert fits[0].log_likelihood != pp.fit(pp.PoissonLDS(2), [short, long]).log_likelihood


def test_priors_and_fixed_values():
    data = pp.PoissonLDS(1).simulate(ONE | {"transition": 0.5}, (0, 300))
    free, pulled = (pp.fit(pp.PoissonLDS(1, transition_sd=sd), data).params["transition"] for sd in (None, 0.02))
    assert free < 0.7 < 0.85 < pulled
    for name in ("transition", "loadings", "bias"):
        fit = pp.fit(pp.PoissonLDS(1, priors={name: ONE[name]}), data)
        assert np.all(fit.params[name] == ONE[name]) and never_falls(fit)


@pytest.mark.slow
def test_restarts_and_the_dimension_are_chosen_on_the_tail():
    data = pp.PoissonLDS(3).simulate(three_states(20), (0, 1500))
    choice = pp.diagnostics.choose_state_dim(pp.PoissonLDS(1), data, [1, 2, 3, 4], restarts=2)
    assert choice.state_dim == choice.model.state_dim == 3 and choice.scores.shape == (4, 2) and choice.plot().lines
    fit = pp.fit(choice.model, data, restarts=2)
    assert fit.diagnostics["restart_scores"] == pytest.approx(choice.scores.loc[3].to_numpy())


@pytest.mark.slow
def test_mcmc_and_laplace_match_a_grid_posterior():
    """With the loading and the transition free, by the filter's likelihood, which was tested against a grid filter."""
    data = pp.PoissonLDS(1).simulate({"transition": 0.7, "loadings": 0.8, "bias": 1.0}, (0, 150))
    model = pp.PoissonLDS(1, priors={"bias": 1.0})
    fits = [pp.fit(model, data, "mcmc", num_chains=2, num_samples=700), pp.fit(model, data, "laplace")]
    grid = np.array([(a, c) for a in np.linspace(0.2, 0.98, 27) for c in np.linspace(0.4, 1.8, 29)])
    logs = [fits[0].model.log_likelihood(data, {"transition": a, "loadings": c}) for a, c in grid]
    weights = np.exp(logs - np.max(logs)) * stats.norm.pdf(grid[:, 1])
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    for fit, slack in zip(fits, (0.15, 0.35), strict=True):
        draws = np.column_stack([fit.draws[name].ravel() for name in ("transition", "loadings")])
        assert np.abs((draws.mean(axis=0) - mean) / sd).max() < slack
        assert draws.std(axis=0) == pytest.approx(sd, rel=slack)


@pytest.mark.slow
def test_linear_track(linear_track):
    counts = linear_track[0].bin(0.25).counts
    counts = counts[:, counts.sum(axis=0) >= 100]
    past, future = pp.Counts(counts, 0.25).split(750)
    for seed in range(10):
        assert score(pp.fit(pp.PoissonLDS(3), past, seed=seed), future).bits_per_spike > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_decoding_follows_a_simulated_animal(periodic):
    rng, times = np.random.default_rng(0), np.arange(0, 400, 0.2)
    walk = np.cumsum(rng.normal(0, 0.25, len(times))) % (10 if periodic else 20)
    path = pp.Signal(times + 0.1, np.minimum(walk, 20 - walk))
    away = np.abs(path.values[:, None] - np.linspace(0.5, 9.5, 7))
    away = np.minimum(away, 10 - away) if periodic else away
    counts = rng.poisson(0.2 * (0.2 + 15 * np.exp(-(away**2) / 2)))
    model = pp.LGCP(basis=pp.bases.BSpline(14, domain=(0, 10), periodic=periodic), over=path)
    fields = {k: pp.fit(model, pp.Counts(counts[:1600, k], 0.2), num_samples=25) for k in range(7)}
    later = pp.Counts(counts[1600:-1], 0.2, start=320)
    for method in ("grid", "adaptive"):
        found = [pp.decode(fields, later, method=method, smooth=smooth) for smooth in (False, True)]
        errors = [np.median(each.error(path)) for each in found]
        assert errors[1] < errors[0] < 0.3
        assert (
            np.mean((found[0].lower[:, 0] < path(later.centres)) & (path(later.centres) < found[0].upper[:, 0])) > 0.8
        )


def test_inputs_as_arrays_and_new_data_in_bins():
    model = pp.PoissonLDS(1, inputs=lambda t: np.sin(np.floor(2 * t) / 2 + 0.25))  # constant in each bin
    counts = model.simulate(ONE | {"input_weights": 0.3}, (10, 110), bin_width=0.5)
    past, future = counts.split(80)
    events = pp.Events([], past.window, channel_names=range(6))._like(*past._scattered(np.random.default_rng(0)))
    fit, other = pp.fit(model, past), pp.fit(pp.PoissonLDS(1, bin_width=0.5, inputs=np.sin(counts.centres)), events)
    assert score(other, future).total == pytest.approx(score(fit, future).total)
    assert other.filter(future).mean == pytest.approx(fit.filter(counts).mean[140:])
    with pytest.raises(ValueError, match="whole number of bins"):
        other.forecast(80.7)


def test_one_artefact_does_not_decide_the_start():
    counts = pp.PoissonLDS(1).simulate(ONE | {"loadings": np.full((4, 1), 0.7)}, (0, 200)).counts.copy()
    counts[100, 0] = 5000
    fits = [pp.fit(pp.PoissonLDS(1), pp.Counts(counts, 1), restarts=k) for k in (1, 4)]
    assert fits[0].objective[-1] > fits[1].objective[-1] - 0.1


def test_a_channel_that_was_never_observed_is_not_silent():
    counts = np.ma.masked_array(pp.PoissonLDS(1).simulate(ONE, (0, 100)).counts, np.tile(np.arange(6) == 3, (100, 1)))
    with pytest.warns(pp.ApproximationWarning, match=r"channels \[3\] are masked throughout"):
        assert abs(pp.fit(pp.PoissonLDS(1), pp.Counts(counts, 1)).params["bias"][3]) < 1
