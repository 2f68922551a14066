"""An approximation is checked at any dimension, and repaired where it is off."""

from dataclasses import dataclass

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.inference.core._approximation import Gaussian
from ppmodels.inference.core._at_modes import AtModes
from ppmodels.inference.core._convergence import chain_diagnostics
from ppmodels.inference.core._repair import _checked
from ppmodels.inference.core._resampling import adapt

from twins import HAWKES

pytestmark = pytest.mark.filterwarnings("error::ppmodels.ApproximationWarning")


@dataclass(frozen=True)
class LogGammas:
    """The logs of independent gamma variables, whose skew falls as their shape grows."""

    shapes: np.ndarray

    def values(self, zs):
        return np.sum(self.shapes * zs - np.exp(zs), axis=1)

    def gradients(self, zs):
        return self.shapes - np.exp(zs)

    def laplace(self):
        return Gaussian(np.log(self.shapes), np.diag(self.shapes**-0.5))


def check_gaussian(posterior, gaussian, n, rng):
    return _checked(AtModes(posterior, [gaussian], n, 0), rng)[0]


@pytest.mark.parametrize(("size", "kind"), [(3, "importance sampling"), (600, "gradients")])
def test_the_check_passes_good_margins_and_finds_one_bad_one(size, kind):
    shapes, rng = np.full(size, 30.0), np.random.default_rng(0)
    good = LogGammas(shapes)
    check = check_gaussian(good, good.laplace(), 1000, rng)
    assert check.passed and check.diagnostics()["check"] == kind
    bad = LogGammas(np.append(0.2, shapes[1:]))
    assert not check_gaussian(bad, bad.laplace(), 1000, rng).passed
    wide = Gaussian(good.laplace().mean, good.laplace().factor * np.append(2.0, np.ones(size - 1)))
    assert not check_gaussian(good, wide, 1000, rng).passed


def test_resampling_gives_the_exact_margins():
    posterior, rng = LogGammas(np.array([0.4, 1.0, 5.0])), np.random.default_rng(0)
    weighted = adapt(posterior.values, [posterior.laplace()], 16, rng)
    assert weighted.is_reliable
    levels = stats.gamma(posterior.shapes).cdf(np.exp(weighted.resampled((4000,), rng)))
    for level in (0.05, 0.5, 0.95):
        np.testing.assert_allclose(
            np.mean(levels < level, axis=0), level, atol=3.5 * np.sqrt(level * (1 - level) / 1500)
        )


def test_a_skewed_posterior_is_repaired_unless_that_is_declined():
    model, events = pp.Poisson(priors={"rate": dist.Gamma(0.5, 3.0)}), pp.Events([], (0, 1))
    fit = pp.fit(model, events)
    assert "repaired by importance resampling" in repr(fit)
    levels = stats.gamma(0.5, scale=1 / 4).cdf(np.quantile(fit.draws["rate"], [0.05, 0.5, 0.95]))
    np.testing.assert_allclose(levels, [0.05, 0.5, 0.95], atol=0.03)
    with pytest.warns(pp.ApproximationWarning, match="Gaussian approximation is off"):
        assert "which failed its check\n" in repr(pp.fit(model, events, repair=False))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "em"])
def test_small_hawkes_fits_are_repaired(method):
    for seed in range(5):
        fit = pp.fit(pp.Hawkes(), pp.Hawkes().simulate(HAWKES, (0, 25), seed), method)
        assert fit.diagnostics["check"] != "none"
    sampled = pp.fit(pp.Hawkes(), fit.data, "mcmc")
    for name, draws in fit.draws.items():
        shares = np.mean(draws[..., None] < np.quantile(sampled.draws[name], [0.05, 0.5, 0.95]), axis=(0, 1))
        np.testing.assert_allclose(shares, [0.05, 0.5, 0.95], atol=0.06)


@pytest.mark.slow
def test_a_change_point_has_no_gradient_and_is_still_found():
    rng = np.random.default_rng(0)
    times = np.sort(np.append(rng.uniform(0, 37, 74), rng.uniform(37, 100, 378)))
    priors = {"a": dist.Gamma(2, 0.5), "b": dist.Gamma(2, 0.5), "tau": dist.Uniform(0, 100)}
    model = pp.Poisson(lambda t, a, b, tau: jnp.where(t < tau, a, b), priors=priors)
    fit = pp.fit(model, pp.Events(times, (0, 100)))
    # The gamma priors sum the two rates out in closed form.
    grid = np.linspace(20, 60, 8001)
    before = np.searchsorted(times, grid)
    logs = sum(
        -stats.gamma(2 + count, scale=1 / (0.5 + span)).logpdf(1.0) - (0.5 + span)
        for count, span in [(before, grid), (len(times) - before, 100 - grid)]
    )
    cumulative = np.cumsum(np.exp(logs - logs.max()))
    exact = np.interp([0.05, 0.95], cumulative / cumulative[-1], grid)
    np.testing.assert_allclose(np.quantile(fit.draws["tau"], [0.05, 0.95]), exact, atol=0.3)
    assert exact[0] < fit.params["tau"] < exact[1]


@pytest.mark.slow
def test_a_hierarchy_needs_no_hint():
    rng = np.random.default_rng(0)
    counts = rng.poisson(5 * np.exp(0.3 * rng.standard_normal(50)))
    events = pp.Events(rng.uniform(0, 5, counts.sum()), (0, 5), channels=np.repeat(np.arange(50), counts))
    counts = counts[counts > 0]

    def hierarchy(events):
        mean = numpyro.sample("mean", dist.Normal(0, 1))
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        with numpyro.plate("channel", len(counts)):
            z = numpyro.sample("z", dist.Normal(0, 1))
        numpyro.sample("events", pp.distributions.PoissonProcess(jnp.exp(mean + spread * z)), obs=events)

    fit = pp.fit(hierarchy, events)
    means, spreads = np.linspace(-0.5, 0.5, 41), np.linspace(0.002, 0.9, 150)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    rates = 5 * np.exp(means[:, None, None] + spreads[:, None] * nodes)
    logs = sum(np.log(stats.poisson.pmf(count, rates) @ weights) for count in counts)
    logs = logs - means[:, None] ** 2 / 2 - spreads**2 / 2
    cumulative = np.cumsum(np.exp(logs - logs.max()).sum(axis=0))
    exact = np.interp([0.05, 0.5, 0.95], cumulative / cumulative[-1], spreads)
    np.testing.assert_allclose(np.quantile(fit.draws["spread"], [0.05, 0.5, 0.95]), exact, atol=0.03)


def test_convergence_figures_are_arvizs():
    rng = np.random.default_rng(0)
    chains = np.cumsum(rng.standard_normal((4, 600)), axis=1) * 0.03 + rng.standard_normal((4, 600))
    found = chain_diagnostics({"x": chains})
    assert found["r_hat"]["x"] == pytest.approx(float(az.rhat(chains)), abs=0.005)
    assert found["ess_bulk"]["x"] == pytest.approx(float(az.ess(chains)), rel=0.15)
