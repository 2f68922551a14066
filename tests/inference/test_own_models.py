"""A user's NumPyro function goes wherever a built-in model does."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ppmodels as pp
from ppmodels.distributions import HawkesProcess, PoissonProcess

from twins import HAWKES, hawkes_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")


def hierarchy(subjects):
    typical = numpyro.sample("typical", dist.Normal(0, 1))
    with numpyro.plate("subject", len(subjects)):
        effect = numpyro.sample("effect", dist.Normal(0, 0.5))
    baseline = numpyro.deterministic("baseline", jnp.exp(typical + effect))
    ratio = numpyro.sample("ratio", dist.Beta(2, 2))
    for k in reversed(range(len(subjects))):
        numpyro.sample(f"events_{k}", HawkesProcess(baseline[k], ratio, 1.0), obs=subjects[k])


@pytest.fixture(scope="module")
def subjects():
    return [pp.Hawkes().simulate(HAWKES | {"baseline": rate}, (0, 200), seed=k) for k, rate in enumerate([0.3, 1.5])]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "em", "mcmc"])
def test_a_hierarchy_is_fitted_checked_and_exported(subjects, method):
    fit = pp.fit(hierarchy, subjects, method)
    assert (np.abs(fit.params["baseline"] - [0.3, 1.5]) < 3.5 * fit.draws["baseline"].std(axis=(0, 1))).all()
    assert pp.diagnostics.check(fit).passed
    exported = fit.to_arviz()
    assert "subject" in exported.posterior.dims and len(az.summary(exported)) == 6
    blocks = exported.log_likelihood["events"].values[0, 0].reshape(2, -1).sum(axis=1)
    baselines, ratio = fit.draws["baseline"][0, 0], fit.draws["ratio"][0, 0]
    np.testing.assert_allclose(blocks, [hawkes_log_likelihood(subjects[k], baselines[k], ratio, 1.0) for k in (0, 1)])


@pytest.mark.slow
def test_a_closure_equals_the_built_in_model_in_and_out_of_sample(coal):
    def trend(events):
        start, end = events.window
        a, b = numpyro.sample("a", dist.Normal(0, 3)), numpyro.sample("b", dist.Normal(0, 3))
        process = PoissonProcess(lambda t: jnp.exp(a + b * (2 * (t - start) / (end - start) - 1)))
        numpyro.sample("events", process, obs=events)

    past, future = coal.split(1950)
    priors = {"intercept": dist.Normal(0, 3), "weights": dist.Normal(0, 3)}
    fits = [pp.fit(trend, past), pp.fit(pp.Poisson(pp.bases.Polynomial(1), priors=priors), past)]
    own, built_in = (pp.diagnostics.predictive_log_likelihood(fit, future).total for fit in fits)
    assert own == pytest.approx(built_in, abs=1e-3)
    known = pp.Fit.from_params(trend, past, fits[0].params)
    assert known.log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-4)


@pytest.mark.slow
def test_it_can_be_compared_with_built_in_models(coal):
    def constant(events):
        numpyro.sample("events", PoissonProcess(numpyro.sample("rate", dist.Gamma(2, 1))), obs=events)

    built_in = pp.Poisson(priors={"rate": dist.Gamma(2, 1)})
    table = pp.compare({"own": pp.fit(constant, coal), "built in": pp.fit(built_in, coal)}, n_blocks=4)
    assert table["elpd_diff"].max() < 1e-2


@pytest.mark.slow
def test_a_funnel_has_no_joint_mode_and_is_integrated():
    def centred(trials):
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        rates = jnp.exp(numpyro.sample("logs", dist.Normal(0, spread).expand([3]).to_event(1)))
        for k, trial in enumerate(trials):
            numpyro.sample(f"events_{k}", PoissonProcess(rates[k]), obs=trial)

    trials = [pp.Events([0.5], (0, 1)) for _ in range(3)]
    with pytest.warns(pp.ConvergenceWarning):
        fit = pp.fit(centred, trials, latent=[], repair=False)
    assert np.isfinite(fit.summary().to_numpy()).all()
    spreads, (nodes, weights) = np.linspace(0, 5, 1000), np.polynomial.hermite_e.hermegauss(80)
    logs = np.outer(spreads, nodes)
    density = np.exp(-(spreads**2) / 2) * (np.exp(logs - np.exp(logs)) @ weights) ** 3
    assert pp.fit(centred, trials).draws["spread"].mean() == pytest.approx(
        np.average(spreads, weights=density), abs=0.04
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda events: numpyro.sample("x", dist.Normal()), "does not observe"),
        (lambda events: numpyro.param("x", 1.0), "numpyro.param"),
        (lambda events: numpyro.sample("x", dist.Bernoulli(0.5)), "discrete"),
        (lambda events: numpyro.sample("x", PoissonProcess(1.0), obs=events.split(1900)[0]), "not among the data"),
    ],
)
def test_unsuitable_functions_are_named(coal, function, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(function, coal)
