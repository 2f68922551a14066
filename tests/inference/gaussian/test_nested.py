import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import differences
from ppmodels.inference.gaussian._conditional import FieldBlock
from ppmodels.inference.gaussian._dense import DenseBlock
from ppmodels.inference.gaussian._structure import LatentBlocks
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian

from twins import ISLANDS

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["time", "polygon"])
def test_the_banded_route_equals_automatic_differentiation(coal, setting, float64):
    if setting == "time":
        model, data = pp.LGCP(8, {"wave": np.sin}, priors={"intercept": 0.2}), coal
    else:
        model = pp.LGCP((16, 5), {"x": lambda x, y: x}, offset=lambda x, y: y, field="pspline", n_cells=20)
        data = pp.Poisson().simulate({"rate": 100}, ISLANDS)
    model = model.frozen((data,))
    fast, slow = (
        FieldBlock(model, (data,), LatentBlocks.of(model, (data,)).blocks[0]),
        DenseBlock(Density(model, (data,)), model._predictor.gaussian_sites),
    )
    (start, guess), slow_guess = fast.start(0), slow.start(0)[1]
    pairs = [
        (fast.given(theta, guess), slow.given(theta, slow_guess))
        for theta in (start.z, start.z + np.array([0.7, -0.4]))
    ]
    assert pairs[0][0].value - pairs[1][0].value == pytest.approx(pairs[0][1].value - pairs[1][1].value, abs=1e-5)
    one, other = pairs[1]
    numeric = differences(lambda theta: fast.given(theta, one.mode).value, one.theta, np.full(2, 1e-2))
    np.testing.assert_allclose(one.gradient, numeric, atol=2e-3)
    ours, theirs = fast.params(one.theta, one.mean), slow.params(other.theta, other.mean)
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5)


@pytest.mark.slow
def test_laplace_em_and_the_exact_samplers_agree_on_coal(coal):
    at = np.linspace(1851, 1963, 15)
    # A prior that is normal in all but name, which sends the fit through plain NUTS on the NumPyro model.
    normal, disguised = dist.Normal(0.5, 2.5), dist.StudentT(1e6, 0.5, 2.5)
    fits = [pp.fit(pp.LGCP(12, priors={"intercept": disguised}), coal, "mcmc", num_chains=2, target_accept_prob=0.99)]
    fits += [pp.fit(pp.LGCP(12, priors={"intercept": normal}), coal, method) for method in ("mcmc", "laplace", "em")]
    design = pp.bases.BSpline(12, domain=coal.window).design(at)

    def quantities(draws):
        logs = draws["intercept"][..., None] + draws["weights"] @ design.T
        return np.dstack([logs, np.log(draws["length_scale"]), np.log(draws["field_sd"])]).reshape(-1, 17)

    exact = quantities(fits[0].draws)
    for fit in fits[1:]:
        assert (np.abs(quantities(fit.draws).mean(axis=0) - exact.mean(axis=0)) < 0.2 * exact.std(axis=0)).all()
        np.testing.assert_allclose(quantities(fit.draws).std(axis=0), exact.std(axis=0), rtol=0.15)
    assert fits[1].diagnostics["divergences"] == 0
    assert fits[3].objective[-1] == pytest.approx(fits[2].objective[-1], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("n_hyper", [1, 3])
def test_a_users_own_hierarchy_against_quadrature(n_hyper):
    counts = np.array([12, 30, 19, 41, 8, 25])
    trials = [pp.Events(np.linspace(0, 1, count), (0, 1)) for count in counts]

    def centred(trials):
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        if n_hyper > 1:
            numpyro.sample("idle", dist.Normal(0, 1).expand([n_hyper - 1]).to_event(1))
        logs = numpyro.sample("logs", dist.Normal(3, spread).expand([6]).to_event(1))
        for k, trial in enumerate(trials):
            numpyro.sample(f"events_{k}", pp.distributions.PoissonProcess(jnp.exp(logs[k])), obs=trial)

    spreads, noise = np.linspace(0.01, 4, 400), np.linspace(-6, 6, 601)
    rates = np.exp(3 + spreads[:, None, None] * noise)
    density = (stats.poisson.pmf(counts[:, None], rates) @ stats.norm.pdf(noise)).prod(axis=1) * stats.norm.pdf(spreads)
    mean = np.average(spreads, weights=density)
    sd = np.sqrt(np.average((spreads - mean) ** 2, weights=density))
    draws = pp.fit(centred, trials, latent=["logs"]).draws["spread"]
    assert draws.mean() == pytest.approx(mean, abs=0.12 * sd) and draws.std() == pytest.approx(sd, rel=0.12)


def test_a_fields_importance_ratios_equal_the_plain_densities(coal, float64):
    model = pp.LGCP(8, {"wave": np.sin}).frozen((coal,))
    field = LatentBlocks.of(model, (coal,)).blocks[0]
    block = FieldBlock(model, (coal,), field)
    start, guess = block.start(0)
    at = block.given(start.z, guess)
    noise = np.random.default_rng(0).normal(size=(5, block.size))
    xs = block.draw(at, noise)
    precision = block.prior(at.theta)[0].matrix
    joint = np.array([field.likelihood(x)[0] - x @ (precision @ x) / 2 for x in (at.mode, *xs)])
    plain = joint[1:] - joint[0] + np.sum(noise**2, axis=1) / 2
    np.testing.assert_allclose(block.log_ratios(at, xs, noise), plain, atol=1e-3)
    general = LatentGaussian.remainders(field, at.mode, xs - at.mode)
    np.testing.assert_allclose(field.remainders(at.mode, xs - at.mode), general, atol=1e-8)
