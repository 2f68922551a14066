"""Random walks, full covariances and starting values, against the dense joint Gaussian."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy.stats import multivariate_normal

import ppmodels as pp

from twins import assert_same_fit, reloaded

NOISE = np.array([[1.0, 0.6, -0.3], [0.6, 0.9, 0.0], [-0.3, 0.0, 0.5]])
FULL = {"transition": 0.9, "loadings": [[1.0], [-0.5], [0.7]], "bias": [5.0, -2.0, 0.0], "signal_noise": NOISE}
WALK = {"loadings": [[0.05], [0.03]], "bias": [1.0, 2.0]}


def dense(signals, state_cov, loadings, bias, noise):
    cov = np.kron(state_cov, np.outer(loadings, loadings)) + np.kron(np.eye(len(signals)), noise)
    seen = ~np.isnan(signals.ravel())
    return multivariate_normal.logpdf((signals - bias).ravel()[seen], cov=cov[np.ix_(seen, seen)])


def test_a_full_covariance_against_the_joint_gaussian():
    model = pp.GaussianLDS(1, signal_covariance="full")
    signals = model.simulate(FULL, (0, 12)).signals.copy()
    signals[3] = signals[7, 1:] = np.nan
    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    expected = dense(signals, 0.9**lags, FULL["loadings"], FULL["bias"], NOISE)
    assert model.log_likelihood(pp.Counts(None, 1.0, signals=signals), FULL) == pytest.approx(expected)
    signals[5, 0] = np.nan
    with pytest.raises(ValueError, match="bin 5"):
        model.log_likelihood(pp.Counts(None, 1.0, signals=signals), FULL)


def test_a_full_covariance_is_recovered_where_a_diagonal_one_misleads(tmp_path):
    model = pp.GaussianLDS(1, signal_covariance="full")
    data = model.simulate(FULL, (0, 2000))
    assert np.allclose(np.cov(data.signals.T), NOISE + np.outer(FULL["loadings"], FULL["loadings"]), atol=0.3)
    fit = pp.fit(model, data, "laplace", num_samples=100)
    for name in FULL:
        assert (np.abs(fit.params[name] - FULL[name]) < 4 * fit.draws[name].std(axis=(0, 1))).all()
    assert fit.log_likelihood > pp.fit(pp.GaussianLDS(1), data).log_likelihood + 100
    assert pp.diagnostics.check(fit).passed
    assert_same_fit(reloaded(fit, tmp_path), fit)


@pytest.mark.slow
def test_a_hybrid_with_a_full_covariance_in_numpyro(float64):
    model = pp.HybridLDS(1, signal_covariance="full")
    truth = {f"signal_{name}": FULL[name] for name in ("loadings", "bias")} | {"signal_noise": NOISE}
    truth |= {"transition": 0.9, "loadings": [[0.5]], "bias": 1.0}
    data = model.simulate(truth, (0, 1500))
    fit = pp.fit(model, data)
    assert np.allclose(fit.params["signal_noise"], NOISE, atol=0.15)
    assert fit.to_arviz(n_sim=2).prior["signal_noise"].shape[-2:] == (3, 3)
    drawn = Predictive(fit.model, num_samples=1)(jax.random.key(0), data)
    errors = drawn["signals"][0] - drawn["states"][0] @ drawn["signal_loadings"][0].T - drawn["signal_bias"][0]
    whitened = np.linalg.solve(np.linalg.cholesky(drawn["signal_noise"][0]), errors.T)
    assert np.allclose(whitened @ whitened.T / 1500, np.eye(3), atol=0.15)


def test_a_random_walk_against_the_joint_gaussian():
    model = pp.GaussianLDS(1, dynamics="random_walk")
    params = {"loadings": [[0.5], [0.2]], "bias": [1.0, 2.0], "signal_noise": [0.3, 0.1]}
    data = model.simulate(params, (0, 12))
    steps = np.minimum.outer(np.arange(1, 13), np.arange(1, 13))
    expected = dense(data.signals, steps, params["loadings"], params["bias"], np.diag([0.3, 0.1]))
    assert model.log_likelihood(data, params) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["em", "laplace", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_a_random_walk_is_recovered(method, tmp_path):
    model = pp.PoissonLDS(1, dynamics="random_walk")
    data, states = model.simulate(WALK, (0, 800), return_states=True)
    fit = pp.fit(model, data, method)
    assert fit.converged and fit.params["loadings"] == pytest.approx(np.array(WALK["loadings"]), rel=0.3)
    assert np.corrcoef(fit.smooth().mean[:, 0], states[:, 0])[0, 1] > 0.9
    last = np.log(
        [
            future.counts[[*range(10), *range(-10, 0)], 0].reshape(2, -1).sum(axis=1) + 1
            for future in fit.forecast(1200, 60)
        ]
    )
    assert last[:, 1].std() > 2 * last[:, 0].std()
    assert_same_fit(reloaded(fit, tmp_path), fit)


def test_em_starts_from_given_values_in_any_frame(tmp_path):
    truth = {"transition": [[0.9, 0.3], [0, 0.5]], "state_noise": 2.0, "bias": 0.0, "signal_noise": 0.5}
    truth["loadings"] = [[1.0, 0], [0.5, 1], [0, -1]]
    model = pp.GaussianLDS(2)
    data = model.simulate(truth, (0, 300))
    fit = pp.fit(model, data, "em", start=truth, use_priors=False)
    assert fit.objective[0] == pytest.approx(model.log_likelihood(data, truth), abs=1e-6)
    assert fit.log_likelihood == pytest.approx(pp.fit(model, data, "em", use_priors=False).log_likelihood, abs=0.1)
    assert pp.fit(model, data, start={"bias": 0.1}).converged
    assert reloaded(fit, tmp_path).options["start"].keys() == truth.keys()
    with pytest.raises(ValueError, match="no parameter 'loading'"):
        pp.fit(model, data, start={"loading": 1.0})
