"""A network's prior with exact zeros."""

import jax
import numpy as np
import pytest

import ppmodels as pp


@pytest.mark.slow
def test_the_sampler_agrees_with_reweighted_draws_of_the_prior():
    truth = {"baseline": np.ones(2), "branching_ratio": np.array([[0, 0.5], [0, 0.15]]), "decay": 3.0}
    events = pp.Hawkes().simulate(truth, (0, 25))
    fit = pp.fit(pp.Hawkes(exact_zeros=True, priors={"decay": 3.0}), events, num_samples=3000)
    with jax.enable_x64(True):
        links = np.array(fit.priors["branching_ratio"].sample(jax.random.key(0), (400_000,)))
    baselines = np.random.default_rng(0).uniform(0, 3, (len(links), 2))
    logs = -np.sum((baselines / fit.priors["baseline"].scale) ** 2, axis=1) / 2 - 25 * baselines.sum(axis=1)
    lags, sources = events.times[:, None] - events.times, np.eye(2)[events.channels]
    features = np.where(lags > 0, 3 * np.exp(-3 * np.abs(lags)), 0) @ sources
    for target in 0, 1:
        logs += np.log(baselines[:, [target]] + links[:, target] @ features[events.channels == target].T).sum(axis=1)
    logs -= links.sum(axis=1) @ (-np.expm1(-3 * (25 - events.times)) @ sources)
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / (weights @ weights) > 1000
    network = pp.diagnostics.network(fit)
    np.testing.assert_allclose(network.probability, np.average(links > 0, 0, weights), atol=0.05)
    np.testing.assert_allclose(network.draws.mean(axis=0), np.average(links, 0, weights), atol=0.02)


@pytest.mark.slow
def test_a_ring_has_its_own_links_and_radius(tmp_path):
    ring = 0.5 * np.roll(np.eye(20), 1, axis=0)
    events = pp.Hawkes().simulate({"baseline": np.full(20, 0.5), "branching_ratio": ring, "decay": 3.0}, (0, 400))
    pp.fit(pp.Hawkes(), events).save(tmp_path / "fit.nc", log_likelihood=False)
    network = pp.diagnostics.network(pp.load(tmp_path / "fit.nc"), level=0.99)
    assert np.array_equal(network.probability > 0.5, ring > 0)
    assert network.spectral_radius.lower < 0.5 < network.spectral_radius.upper
    assert (
        np.mean((network.interval_if_present[0] < ring) & (ring < network.interval_if_present[1]), where=ring > 0) > 0.8
    )


def test_a_prior_with_no_zeros_gives_no_probabilities():
    events = pp.Hawkes().simulate(
        {"baseline": np.ones(2), "branching_ratio": np.full((2, 2), 0.2), "decay": 3}, (0, 50)
    )
    with pytest.raises(ValueError, match="exact_zeros=True"):
        _ = pp.diagnostics.network(pp.Fit.from_prior(pp.Hawkes(), events, num_samples=5)).probability
