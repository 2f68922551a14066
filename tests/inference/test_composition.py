"""Built-in models, fields, scans and plates inside a user's function, and models under plain NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.handlers import scope
from numpyro.infer import MCMC, NUTS, Predictive

import ppmodels as pp
from ppmodels.distributions import HawkesProcess, PoissonProcess

from twins import HAWKES, assert_same_fit, reloaded
from zoo import BLOCKS, STATE, WITH_LIKELIHOOD, WITHOUT_LIKELIHOOD, SelfCorrecting, case

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
BUILT_IN = [name for name in WITH_LIKELIHOOD | WITHOUT_LIKELIHOOD if name != "self-correcting"]


def assert_alike(ours, theirs, share=0.3):
    """Means within a share of the standard deviation."""
    assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < share * theirs.std(axis=(0, 1))).all()


@pytest.mark.parametrize("name", ["hawkes", "lgcp", "poisson lds", "determinantal"])
def test_a_function_that_only_calls_a_model_is_that_model(name):
    model, data = case(name)

    def mine(data):
        model(data)

    assert repr(pp.fit(mine, data)) == repr(pp.fit(model, data))


@pytest.mark.slow
def test_two_models_under_scopes_are_two_fits(quakes, coal, tmp_path):
    records = [quakes, pp.Events(coal.times, coal.window)]

    def both(records):
        scope(pp.Hawkes(), "quakes")(records[0])
        scope(pp.Poisson(pp.bases.Polynomial(1)), "coal")(records[1])

    fit = pp.fit(both, records)
    hawkes, trend = pp.fit(pp.Hawkes(), quakes), pp.fit(pp.Poisson(pp.bases.Polynomial(1)), coal)
    assert fit.log_likelihood == pytest.approx(hawkes.log_likelihood + trend.log_likelihood, abs=0.05)
    assert_alike(fit.draws["quakes/decay"], hawkes.draws["decay"])
    assert_alike(fit.draws["coal/weights"], trend.draws["weights"])
    assert fit.intensity([1900], replicate=1).mean == pytest.approx(trend.intensity([1900]).mean, rel=0.02)
    assert_same_fit(reloaded(fit, tmp_path, both), fit)


@pytest.mark.slow
def test_a_site_can_set_a_models_parameter_or_its_prior():
    records = [pp.Hawkes().simulate(HAWKES, (0, 300), seed) for seed in range(2)]

    def shared_decay(records):
        decay = numpyro.sample("decay", dist.LogNormal(0, 1))
        for k, events in enumerate(records):
            scope(pp.Hawkes(priors={"decay": decay, "baseline": dist.Gamma(2.0, 2 * decay)}), f"cell{k}")(events)

    fit = pp.fit(shared_decay, records)
    assert np.array_equal(fit.draws["cell1/decay"], fit.draws["decay"])
    assert_alike(fit.draws["decay"], pp.fit(pp.Hawkes(), records).draws["decay"], 1.0)


@pytest.mark.slow
def test_a_field_under_a_scope_is_integrated_out_and_refused_beyond_its_window(coal):
    model = pp.LGCP(8, priors={"length_scale": 40.0})
    fit = pp.fit(lambda events: scope(model, "mine")(events), coal)
    assert fit.route == pp.structures.GaussianBlock.title and "weights" not in repr(fit)
    assert_alike(fit.draws["mine/field_sd"], pp.fit(model, coal).draws["field_sd"])
    with pytest.raises(ValueError, match="no value beyond the fitted window"):
        fit.forecast(2000, n=2)


@pytest.mark.long
def test_a_path_under_a_scope_is_sampled():
    data = pp.PoissonLDS(1).simulate(STATE, (0, 80))
    fit = pp.fit(lambda counts: scope(pp.PoissonLDS(1), "mine")(counts), data, num_chains=2)
    alone = pp.fit(pp.PoissonLDS(1), data, "mcmc", num_chains=2)
    assert_alike(fit.draws["mine/bias"], alone.draws["bias"], 0.4)
    ours, theirs = fit.intensity(data.centres), alone.intensity(data.centres)
    assert np.mean(ours.upper - ours.lower) == pytest.approx(np.mean(theirs.upper - theirs.lower), rel=0.15)


def test_what_cannot_share_a_fit_is_named(coal):
    with pytest.raises(ValueError, match="Fit it alone with pp.fit"):
        pp.fit(lambda pattern: scope(pp.Thomas(), "mine")(pattern), pp.datasets.redwood())

    def under_a_plate(events):
        with numpyro.plate("record", 2):
            pp.Hawkes()(events)

    with pytest.raises(ValueError, match="cannot be called under a plate"):
        pp.fit(under_a_plate, coal)


@pytest.mark.parametrize("data", [pp.datasets.coal(), pp.datasets.redwood()], ids=["time", "space"])
@pytest.mark.slow
def test_a_sampled_field_is_the_lgcps(data, float64):
    model = pp.LGCP(6, priors={"length_scale": 0.5 * data.domain.measure, "field_sd": 0.8}).frozen((data,))
    noise = np.random.default_rng(0).standard_normal(model.parameters[-1].shape)
    weights = model.terms["field"].weights_from(model.terms["field"].hyper(model.fixed()), noise)
    with numpyro.handlers.substitute(data={"f_noise": noise}):
        field = pp.terms.sample_field("f", data, 6, length_scale=0.5 * data.domain.measure, sd=0.8)
    at = data.domain.uniform(50, np.random.default_rng(0))
    expected = pp.Fit.from_params(model, data, {"intercept": 0.0, "weights": np.asarray(weights)}).intensity(at).mean
    np.testing.assert_allclose(np.exp(field(*at.reshape(50, -1).T)), expected)
    assert np.isnan(field(*data.domain.bounds[:, 1] + 1))


@pytest.mark.slow
def test_a_scan_is_the_random_walk_that_it_writes(coal):
    def observe(logs, events):
        rate = PoissonProcess(lambda t: jnp.exp(logs[jnp.clip(((t - 1851) / 28).astype(int), 0, 3)]))
        numpyro.sample("events", rate, obs=events)

    def scanned(events):
        def step(x, _):
            x = numpyro.sample("x", dist.LogNormal(jnp.log(x), 0.3))
            return x, x

        observe(jnp.log(scan(step, 1.0, None, length=4)[1]), events)

    def direct(events):
        observe(numpyro.sample("logs", dist.GaussianRandomWalk(0.3, 4)), events)

    ours, theirs = pp.fit(scanned, coal.bin(1)), pp.fit(direct, coal.bin(1))
    np.testing.assert_allclose(np.log(ours.params["x"]), theirs.params["logs"], atol=1e-4)
    assert ours.intensity([1860]).mean == pytest.approx(theirs.intensity([1860]).mean, rel=0.02)


def subjects(n, seed):
    rng = np.random.default_rng(seed)
    ends = rng.uniform(4, 6, n)
    return [pp.Events(rng.uniform(0, end, rng.poisson(end * np.exp(0.5 * rng.normal()))), (0, end)) for end in ends]


def hierarchy(make):
    def model(records):
        mean = numpyro.sample("mean", dist.Normal(np.log(np.mean([len(each) / each.duration for each in records])), 1))
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        with numpyro.plate("subject", len(records)):
            effect = numpyro.sample("effect", dist.Normal(0, spread))
            numpyro.sample("events", make(jnp.exp(mean + effect)), obs=records)

    return model


@pytest.mark.slow
def test_a_plate_of_subjects_has_the_exact_posterior_and_compiles_once(compilations):
    model = hierarchy(PoissonProcess)
    pp.fit(model, subjects(80, 1))
    compilations.clear()
    records = subjects(80, 0)
    fit = pp.fit(model, records)
    assert not compilations

    means, spreads = np.linspace(-0.5, 0.5, 41), np.linspace(0.1, 1, 120)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    log_rates = means[:, None, None] + spreads[:, None] * nodes
    logs = sum(np.log(np.exp(len(each) * log_rates - each.duration * np.exp(log_rates)) @ weights) for each in records)
    logs = logs - (means[:, None] - np.log(np.mean([len(each) / each.duration for each in records]))) ** 2 / 2
    cumulative = np.cumsum(np.exp(logs - spreads**2 / 2 - logs.max()).sum(axis=0))
    exact = np.interp([0.05, 0.5, 0.95], cumulative / cumulative[-1], spreads)
    np.testing.assert_allclose(np.quantile(fit.draws["spread"], [0.05, 0.5, 0.95]), exact, atol=0.03)
    assert len(fit.simulate(1)[0]) == 80
    rate = np.exp(fit.draws["mean"] + fit.draws["effect"][..., 7]).mean()
    assert fit._thinned(500).intensity([1.0], replicate=7).mean == pytest.approx(rate, rel=0.05)


@pytest.mark.parametrize(
    "make",
    [PoissonProcess, lambda rate: HawkesProcess(rate, 0.3, 1.0), lambda rate: SelfCorrecting(rate, 1.0)],
    ids=["poisson", "hawkes", "own"],
)
def test_compiled_code_does_not_grow_with_a_plate(make, float64):
    def operations(n):
        records = subjects(n, 0)
        return len(jax.make_jaxpr(lambda rates: make(rates).expand((n,)).log_prob(records))(np.ones(n)).eqns)

    assert operations(30) == operations(3)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_nuts_can_start_or_an_error_says_what_to_use(name, float64):
    model, data = case(name)
    advice = {"blocks": "LabelsKernel", "determinantal": "pp.fit"}
    advice |= dict.fromkeys(["thomas", "matern", "neyman-scott"], "ParentsKernel")
    advice |= dict.fromkeys(["strauss", "geyer", "two types", "hardcore", "area"], "pp.fit")
    if name in advice:
        with pytest.raises(ValueError, match=advice[name]):
            MCMC(NUTS(model), num_warmup=1, num_samples=1, progress_bar=False).run(jax.random.key(0), data)
    else:
        values = jax.jit(lambda: numpyro.infer.util.log_density(numpyro.handlers.seed(model, 0), (data,), {}, {})[0])()
        assert np.isfinite(values)


@pytest.mark.slow
def test_the_parents_kernel_is_the_fits_sampler():
    model, pattern = case("thomas")
    sampler = MCMC(pp.kernels.ParentsKernel(model), num_warmup=100, num_samples=500, progress_bar=False)
    sampler.run(jax.random.key(0), pattern)
    fit = pp.fit(model, pattern, num_chains=2, num_samples=500)
    for name, draws in sampler.get_samples(group_by_chain=True).items():
        assert_alike(np.asarray(draws), fit.draws[name], 0.5)


@pytest.mark.slow
def test_the_labels_kernel_finds_the_blocks(float64):
    model, events = case("blocks")
    sampler = MCMC(pp.kernels.LabelsKernel(model), num_warmup=150, num_samples=150, progress_bar=False)
    sampler.run(jax.random.key(0), events)
    labels, truth = sampler.get_samples()["blocks"], np.array(BLOCKS["blocks"])
    assert np.mean((labels[:, :, None] == labels[:, None]) == (truth[:, None] == truth)) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hawkes", "binned", "blocks", "thomas", "strauss", "determinantal"])
def test_predictive_gives_parameters_and_no_record(name, float64):
    model, data = case(name)
    with pytest.warns(UserWarning, match="fit.simulate"):
        drawn = Predictive(model, num_samples=2)(jax.random.key(0), data)
    assert drawn and "events" not in drawn


@pytest.mark.slow
def test_predictive_draws_a_state_space_models_outputs(float64):
    model, data = case("hybrid lds")
    drawn = Predictive(model, num_samples=2)(jax.random.key(0), data)
    assert drawn["counts"].shape == (2, *data.counts.shape) and not np.array_equal(drawn["counts"][0], data.counts)
    assert not np.array_equal(*drawn["signals"])
