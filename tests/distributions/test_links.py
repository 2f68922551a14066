"""The prior of a network's links, and the excitation that their sampler reads."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import ppmodels as pp
from ppmodels.distributions.excitation._link_prior import LinkPrior
from ppmodels.inference.engines.links._structure import Links

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.slow
@pytest.mark.parametrize("links", [[0.3, 0.2, 0.01], [1e-9, 1e-4, 1e-12], [4.0, 9.0, 2.0]])
def test_the_density_sums_out_the_strength_and_the_shape(links):
    scales, shapes, rate = np.array([0.5, 0.25, 1.0]), np.array([0.1, 1.0, 4.0]), 2.0

    def joint(log_strength, shape):
        strength = np.exp(log_strength)
        given = stats.gamma(shape, scale=strength * scales / shape).pdf(links).prod()
        return given * stats.gamma(0.5, scale=1 / rate).pdf(strength) * strength

    grid = np.linspace(-40, 6, 1500)
    expected = np.mean([integrate.trapezoid([joint(u, shape) for u in grid], grid) for shape in shapes[:, None]])
    assert LinkPrior(scales, shapes, rate).log_prob(np.array(links)) == pytest.approx(np.log(expected), abs=1e-4)


@pytest.mark.slow
def test_draws_follow_the_density():
    prior = LinkPrior(np.array([0.5]), np.array([0.5, 4.0]), 2.0)
    logs = np.linspace(-45, 6, 4000)
    cumulative = integrate.cumulative_trapezoid(np.exp(prior.log_prob(np.exp(logs)[:, None]) + logs), logs, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=1e-4)
    draws = np.log(prior.sample(jax.random.key(0), (5000,))[:, 0])
    assert stats.kstest(draws, lambda at: np.interp(at, logs, cumulative)).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 40])
def test_the_prior_is_mostly_stable_however_many_channels(n):
    events = pp.Poisson().simulate({"rate": np.geomspace(300, 1500, n)}, (0, 1))
    prior = pp.Fit.from_prior(pp.Hawkes(), events, num_samples=300)
    radii = np.abs(np.linalg.eigvals(prior.draws["branching_ratio"][0])).max(axis=1)
    assert np.mean(radii >= 1) < 0.12
    assert np.mean(radii > 0.4) > 0.08


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kernel"),
    [
        (pp.Hawkes(), {"decay": 2.0}),
        (pp.Hawkes(decay_per_target=True), {"decay": np.array([0.5, 2.0, 7.0])}),
        (pp.Hawkes("sum_of_exponentials"), {"decay": np.array([0.5, 6.0]), "shares": np.array([0.3, 0.7])}),
        (pp.Hawkes("power_law"), {"c": 0.2, "p": 1.8}),
        (pp.Hawkes(pp.bases.BSpline(4, domain=(0, 2))), {"shares": np.array([0.4, 0.3, 0.2, 0.1])}),
    ],
)
def test_the_sampler_sees_the_models_likelihood(model, kernel):
    rng = np.random.default_rng(0)
    baseline, matrix = rng.uniform(0.2, 1, 3), rng.uniform(0, 0.25, (3, 3))
    params = {"baseline": baseline, "branching_ratio": matrix} | kernel
    whole = model.simulate(params, (0, 60))
    records = (whole.split(20)[1], model.simulate(params, (0, 15), seed=1))
    links = Links.of(model.frozen(records), records)
    excitation = links.excitation(kernel)
    targets = np.repeat(np.arange(3), np.diff(links.layout.event_edges))
    rates = baseline[targets] + np.sum(matrix[targets] * excitation.rates.T, axis=1)
    found = np.log(rates).sum() - baseline @ links.layout.exposure - np.sum(matrix * excitation.counts)
    assert found == pytest.approx(model.log_likelihood(list(records), params), abs=1e-3)
