"""Default fits of many channels, and what a fit says of its stability."""

import numpy as np
import numpyro.distributions as dist
import pytest

import ppmodels as pp

from twins import HAWKES, assert_same_fit, reloaded

pytestmark = pytest.mark.filterwarnings("error::ppmodels.ApproximationWarning")


@pytest.mark.parametrize(("n", "strength"), [(20, 0.5), (8, 0.0), (20, 0.0)])
@pytest.mark.slow
def test_a_ring_and_independent_channels(n, strength):
    truth = {"baseline": np.full(n, 0.5), "branching_ratio": strength * np.roll(np.eye(n), 1, 0), "decay": 2.0}
    events = pp.Hawkes().simulate(truth, (0, 250))
    fit = pp.fit(pp.Hawkes(), events)
    network = pp.diagnostics.network(fit)
    assert network.probability_unstable < 0.05
    assert np.median(network.spectral_radius.draws) == pytest.approx(strength, abs=0.06)
    low, high = np.quantile(fit.draws["baseline"], [0.05, 0.95], axis=(0, 1))
    assert np.mean((low < 0.5) & (high > 0.5)) >= 0.8
    assert "spectral radius" in repr(fit) and "near zero" in repr(fit)
    counts = fit._thinned(100).expected_count().draws
    assert np.quantile(counts, 0.05) < len(events) < np.quantile(counts, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        pp.Hawkes(),
        pp.Hawkes(decay_per_target=True, mask=[[1, 1], [0, 1]], priors={"branching_ratio": dist.Gamma(2.0, 5.0)}),
    ],
    ids=["default", "masked"],
)
def test_the_link_sampler_agrees_with_nuts(model, tmp_path):
    truth = {"baseline": [0.5, 0.3], "branching_ratio": [[0.3, 0.3], [0.0, 0.4]], "decay": 2.0}
    events = pp.Hawkes().simulate(truth, (0, 150))
    fit = pp.fit(model, events, "mcmc", num_chains=2, num_samples=2000)
    nuts = pp.fit(model, events, "mcmc", num_chains=2, num_samples=1500, num_warmup=400, target_accept_prob=0.95)
    assert fit.route == "positive links" != nuts.route
    for name, draws in fit.draws.items():
        # The share of one sampler's draws below each of the other's quantiles.
        for level in (0.1, 0.5, 0.9):
            shares = np.mean(draws <= np.quantile(nuts.draws[name], level, axis=(0, 1)), axis=(0, 1))
            assert np.abs(shares - level)[draws.std(axis=(0, 1)) > 0].max() < 0.07
    assert_same_fit(reloaded(fit, tmp_path), fit)


def test_a_fit_prints_its_branching_ratio_and_warns_if_it_is_unstable():
    fit = pp.fit(pp.Hawkes(), pp.Hawkes().simulate(HAWKES, (0, 300)))
    low, high = np.quantile(fit.draws["branching_ratio"], [0.05, 0.95])
    [line] = [each for each in repr(fit).splitlines() if each.startswith("branching ratio")]
    assert line.endswith(", stable")
    shown = [float(each.strip("),")) for each in line.split()[5:8:2]]
    np.testing.assert_allclose(shown, [low, high], atol=0.03)
    growing = pp.Hawkes().simulate(HAWKES | {"branching_ratio": 1.2}, (0, 25), seed=1)
    with pytest.warns(pp.ApproximationWarning, match="unstable with probability"):
        pp.fit(pp.Hawkes(), growing)


def test_the_radius_of_a_linear_glm_counts_the_area_of_its_basis():
    model = pp.GLM(pp.bases.Boxcar([0, 0.25, 1]), "identity")
    params = {"baseline": 1.0, "weights": [[1.2, 0.4]]}
    assert "branching ratio 0.6, stable" in repr(pp.Fit.from_params(model, pp.Events([1.0], (0, 5)), params))
