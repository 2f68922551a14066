"""The table of routes, and each fast route's density against the NumPyro program."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density, potential_energy
from scipy import stats

import ppmodels as pp
from ppmodels import structures
from ppmodels.data._replicates import as_records
from ppmodels.distributions.cluster._process import padded
from ppmodels.distributions.gibbs._interaction import conditionals
from ppmodels.distributions.state_space._contraction import freed
from ppmodels.distributions.state_space._given_path import innovations_of
from ppmodels.distributions.state_space._smoother import Path, bound
from ppmodels.inference import Density
from ppmodels.inference.core._program import unconstrained
from ppmodels.inference.engines.cluster._backends import LatentPoints
from ppmodels.inference.engines.groups._backends import RandomIntercepts
from ppmodels.inference.engines.labels._backends import Labels
from ppmodels.inference.engines.links._structure import Links
from ppmodels.inference.engines.patterns._criteria import CompositeLikelihood, Moments, pseudo_likelihood
from ppmodels.inference.engines.patterns._exchange import ExponentialFamily
from ppmodels.inference.engines.state_space._backends import MarkovPath
from ppmodels.inference.gaussian._structure import AddedField, LatentBlocks

import zoo
from zoo import CLUSTERS, STATE, WITH_LIKELIHOOD, WITHOUT_LIKELIHOOD

pytestmark = pytest.mark.usefixtures("float64")


def traced(model, data, values):
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace(data)


def observed(model, data, values):
    site = traced(model, data, values)["events"]
    return float(site["fn"].log_prob(site["value"]))


def program_gap(model, data, structure, rng):
    density = Density(model, as_records(data))
    positions = density.positions()
    z = density.start(model._starts(density.records)[0]).z + 0.1 * rng.random()
    trace = traced(model, data, {})
    free = {name: z[own].reshape(unconstrained(trace[name])[1]) for name, own in positions.items()}
    return density.at(z).value + float(potential_energy(model, (data,), {}, free))


def blocks_gap(model, data, structure, rng):
    if isinstance(model, pp.SemiMarkov):
        return regressions_gap(model, data, structure.blocks, rng)
    return field_gap(model, data, structure.blocks[0], rng)


def field_gap(model, data, field, rng):
    """The program's weights are linear in their noise, which gives the Jacobian between the two."""
    hyper = {"length_scale": model.fixed().get("length_scale", rng.uniform(20, 60)), "field_sd": rng.uniform(0.5, 1)}
    x = 0.3 * rng.standard_normal(field.size)
    params = field.params(x)
    term = model.terms["field"]
    root = jax.jacfwd(
        lambda noise: term.weights_from(term.hyper(hyper), noise.reshape(params["weights"].shape)).ravel()
    )
    root = np.asarray(root(np.zeros(params["weights"].size)))
    noise = np.linalg.solve(root, params["weights"].ravel()).reshape(params["weights"].shape)
    values = hyper | {"intercept": params["intercept"], "whitened_weights": noise}
    hyper_prior = sum(model.priors[name].log_prob(hyper[name]) for name in hyper.keys() - model.fixed().keys())
    theirs = log_density(model, (data,), {}, values)[0] - np.linalg.slogdet(root)[1] - hyper_prior
    prior = field.prior(hyper)
    return field.likelihood(x)[0] + (prior.log_determinant - x @ (prior.matrix @ x)) / 2 - float(theirs)


def added_gap(model, data, added, rng):
    """The other parameters' prior is in the block's likelihood."""
    [block] = added.blocks
    x = block.start() + 0.1 * rng.standard_normal(block.size)
    prior = Density(block.rest.model, as_records(data), use_data=False).at(x[block.field.size :]).value
    params = {name: value for name, value in block.params(x).items() if name != "baseline"}
    params |= dict.fromkeys(block.hyperparameters, np.array(1.0))
    [(process, _)] = model.sites(params, as_records(data))
    return block.likelihood(x)[0] - prior - float(process.log_prob(data))


def marginal_gap(model, data, marginal, rng):
    """The likelihood is a product over groups, so each one's effect is integrated on a grid with the others held."""
    x, spread = 0.1 * rng.standard_normal(marginal.size), rng.uniform(0.2, 0.6)
    params = {name: values[0] for name, values in marginal.params(x[None], np.array([spread]), None).items()}
    at_mode = model.log_likelihood(data, params)
    steps = np.linspace(-6, 6, 81) * spread
    theirs = at_mode
    for own in np.eye(len(params["trial"])):
        moved = [model.log_likelihood(data, params | {"trial": params["trial"] + step * own}) for step in steps]
        prior = stats.norm(0, spread).pdf(params["trial"] @ own + steps)
        theirs += np.log(np.trapezoid(np.exp(np.subtract(moved, at_mode)) * prior, steps))
    return marginal.value(x, spread) - theirs


def regressions_gap(model, data, regressions, rng):
    sds = {each.hyperparameters[0]: rng.uniform(0.1, 0.5, len(each.groups)) for each in regressions}
    trace = traced(model, data, sds)
    ours = 0.0
    for each in regressions:
        weights = np.array(trace[each.weights_name]["value"])
        noise = trace[each.weights_name.replace("weights", "noise")]["value"]
        assert np.allclose(weights * (each.prior(sds).matrix @ weights), noise**2)
        ours += each.likelihood(weights)[0]
    return ours - observed(model, data, sds)


def links_gap(model, data, links, rng):
    n = len(links.layout.exposure)
    kernel = {name: np.array(rng.uniform(1, 3)) for name in links.kernel}
    baselines, matrix = rng.uniform(0.2, 1, n), rng.uniform(0, 0.3, (n, links.n_free // n))
    excitation = links.excitation(kernel)
    targets = np.repeat(np.arange(n), np.diff(links.layout.event_edges))
    rates = baselines[targets] + np.sum(matrix[targets] * excitation.rates.T, axis=1)
    ours = np.log(rates).sum() - baselines @ links.layout.exposure - np.sum(matrix * excitation.counts)
    return ours - observed(model, data, links.params(baselines, matrix.ravel(), kernel))


def labels_gap(model, data, hidden, rng):
    labels = rng.integers(model.n_blocks, size=len(data.channel_names))
    density = Density(hidden.given(np.eye(model.n_blocks)[labels]), as_records(data))
    z = rng.normal(-1, 0.5, sum(map(len, density.positions().values())))
    likelihood, params = hidden.likelihood(density, z), density.constrain(z)
    ours = likelihood.conditional(labels, 0, likelihood.rates(labels))[0]
    theirs = [observed(model, data, params | {hidden.name: np.append(label, labels[1:])}) for label in (0, 1)]
    return (np.diff(ours) - np.diff(theirs)).item()


def path_gap(model, data, path, rng):
    system = path.priors.system(0.5 * rng.standard_normal(len(path.scale)))
    states = rng.standard_normal((len(path.series), system.dim))
    values = path.to_params(system) | {"signal_noise": np.log(system.signal_noise)}
    values = {name: value for name, value in values.items() if name not in ("transition", "state_noise", "initial_cov")}
    values |= {"free_transition": freed(system.transition), "innovations": innovations_of(system, path.series, states)}
    jacobian = (len(states) - 1) * np.linalg.slogdet(system.state_noise)[1] / 2
    ours = bound(system, Path(path.series, states)) + path.priors.log_density(system) + jacobian
    return ours + float(potential_energy(model, (data,), {}, values))


def points_gap(model, data, points, rng):
    from ppmodels.inference.engines.cluster._loops import log_likelihood

    params = CLUSTERS | {"mean_offspring": rng.uniform(4, 8), "scale": 0.05}
    if "coef" in model.priors:
        params["coef"] = np.array([0.3])
    parents = data.points[:: 1 if "Matern" in repr(model) else 2] + 0.01
    sampler = points.sampler(params, 0, 0)
    rows = np.pad(parents, ((0, 0), (0, 2)))
    ours = log_likelihood(rows, len(parents), sampler.start, sampler.geometry, sampler.data, sampler.totals)
    low, high = padded(data.domain.region, sampler.offspring.reach * params["scale"]).T
    values = params | {"n_parents": len(parents), "slots": (parents - low) / (high - low)}
    return (ours - observed(model, data, values)) / (params["mean_offspring"] * len(parents))


def family_gap(model, data, family, rng):
    """The program's density is the pseudo-likelihood. Both are of one conditional intensity, which is compared."""
    record = as_records(data)[0]
    process = model.process({"activity": rng.uniform(0.5, 2), "interaction": rng.uniform(0.2, 0.9)})
    others = record.select(np.arange(len(record)) < len(record) - 1)
    ours = process.natural_parameters() @ (
        process.sufficient_statistics(record) - process.sufficient_statistics(others)
    )
    power = process.interaction.at(record.points[-1:], others)[0]
    return ours - np.log(process.activity) - power * np.log(process.strength)


def composite_gap(model, data, composite, rng):
    params = {"activity": np.float64(rng.uniform(0.01, 0.03)), "interaction": np.float64(rng.uniform(0.2, 0.9))}
    ours = pseudo_likelihood(model, as_records(data), None, None).on(as_records(data), True)(params)
    with pytest.raises(ValueError, match="pseudo-likelihood"):
        observed(model, data, params)
    process = traced(model, data, params)["events"]["fn"]
    whole = conditionals(as_records(data), process.interaction, process.trend.design, process.interaction.reach, 16)
    return ours / whole.log_pseudo_likelihood(process.natural_parameters(), np) - 1


# For each structure, the fast log density less the program's at a random point. Some leave out a constant.
GAPS = {
    structures.Likelihood: program_gap,
    structures.GaussianBlock: program_gap,
    LatentBlocks: blocks_gap,
    AddedField: added_gap,
    RandomIntercepts: marginal_gap,
    Links: links_gap,
    Labels: labels_gap,
    MarkovPath: path_gap,
    LatentPoints: points_gap,
    ExponentialFamily: family_gap,
    CompositeLikelihood: composite_gap,
}
# These are relative. The program takes their integrals on a grid, which is coarse for the edge of a disc.
ON_A_GRID = (points_gap, composite_gap)
# These run the program itself, or have no density: the Palm likelihood and moments are tested against spatstat's.
NO_OTHER_DENSITY = {structures.MissingData, structures.LatentProgram, Moments}


def case(name):
    if name == "cox-hawkes":
        return pp.Hawkes(space="gaussian", baseline=pp.LGCP(4)), zoo.case("located hawkes")[1]
    return zoo.case(name)


def offered():
    yield pytest.param("cox-hawkes", AddedField, id="cox-hawkes-AddedField")
    for name in WITH_LIKELIHOOD | WITHOUT_LIKELIHOOD:
        model = zoo.model_of(name)
        kinds = {kind for kind in GAPS if isinstance(model, pp.models.Model) and kind.suits(model)}
        if CompositeLikelihood in kinds and Moments.suits(model):
            kinds.discard(CompositeLikelihood)
        if name == "hawkes":
            kinds.discard(Links)
        if name == "additive":
            kinds.discard(RandomIntercepts)
        if name in ("additive", "groups"):  # a block of several terms is compared in tests/terms/test_block.py
            kinds.discard(LatentBlocks)
        for kind in sorted(kinds, key=lambda each: each.__name__):
            yield pytest.param(name, kind, id=f"{name}-{kind.__name__}")


def test_every_route_is_tested():
    assert {route.structure for route in pp.inference.ROUTES} == GAPS.keys() | NO_OTHER_DENSITY
    assert {each.values[1] for each in offered()} == GAPS.keys()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), list(offered()))
def test_a_routes_density_is_the_programs(name, kind):
    model, data = case(name)
    records, rng = as_records(data), np.random.default_rng(0)
    model = model.frozen(records)
    if kind is Links and isinstance(model, pp.GLM):
        model = model._by_channel(records)[1][0]
    gaps = [GAPS[kind](model, data, kind.of(model, records), rng) for _ in range(2)]
    is_up_to_a_constant = kind is MarkovPath or (isinstance(model, pp.LGCP) and kind is LatentBlocks)
    tolerance = 0.01 if GAPS[kind] in ON_A_GRID else 1e-6
    assert gaps == pytest.approx([gaps[0] if is_up_to_a_constant else 0] * 2, abs=tolerance)


def test_a_student_t_prior_keeps_the_path_route_and_its_density():
    data = case("poisson lds")[1]
    model = pp.PoissonLDS(1, priors={"loadings": dist.StudentT(3, 0.0, 0.2), "bias": dist.Cauchy(0.0, 1.0)})
    fit = pp.fit(model, data)
    assert fit.converged and fit.route == MarkovPath.title
    np.testing.assert_allclose(np.abs(fit.params["loadings"]), np.abs(STATE["loadings"]), atol=0.25)
    path, rng = MarkovPath.of(fit.model, (data,)), np.random.default_rng(0)
    assert np.ptp([path_gap(fit.model, data, path, rng) for _ in range(3)]) < 1e-6


@pytest.mark.long
def test_any_other_prior_falls_back_to_the_program():
    data = pp.PoissonLDS(1).simulate(STATE, (0, 80))
    wide = pp.PoissonLDS(1, priors={"bias": dist.Normal(0.0, 10.0)})
    bounded = pp.PoissonLDS(1, priors={"bias": dist.TruncatedNormal(0.0, 10.0, low=-20.0)})
    fit, fast = pp.fit(bounded, data, num_chains=2), pp.fit(wide, data, "mcmc", num_chains=2)
    assert fit.route == f"{structures.LatentProgram.title}, by sampling in place of em"
    assert fit.uncertainty == "exact sampling"
    for name in ("transition", "loadings", "bias"):
        errors = (fit.draws[name].mean(axis=(0, 1)) - fast.draws[name].mean(axis=(0, 1))) / fast.draws[name].std((0, 1))
        assert np.abs(errors).max() < 0.4
    assert fit.smooth().mean.shape == (80, 1)


@pytest.mark.slow
def test_a_field_with_an_unusual_prior_has_every_method(coal):
    model = pp.LGCP(8, priors={"intercept": dist.StudentT(4, 0.0, 2.0), "length_scale": 50.0})
    em, laplace = (pp.fit(model, coal, method) for method in ("em", "laplace"))
    assert em.route == f"{structures.GaussianBlock.title}, by quasi-Newton steps in place of em"
    assert em.params["field_sd"] == pytest.approx(laplace.params["field_sd"], rel=0.05)


def test_a_new_backend_is_one_more_route(coal):
    def prior_mean(job, *, num_samples=100):
        starts = Density(job.model, job.records).prior_starts(num_samples, job.seed)
        draws = Density(job.model, job.records).constrain(np.array([[each.z for each in starts]]))
        params = {name: values.mean(axis=(0, 1)) for name, values in draws.items()}
        return pp.inference.Result(job.model, params, draws, None, "prior")

    pp.inference.ROUTES.append(structures.Route("prior mean", structures.Likelihood, prior_mean))
    try:
        model = pp.Poisson(priors={"rate": dist.Gamma(9.0, 3.0)})
        assert model.methods == ("laplace", "mle", "mcmc", "svi", "prior mean")
        assert (
            stats.kstest(pp.fit(model, coal, "prior mean").draws["rate"][0], stats.gamma(9, scale=1 / 3).cdf)[1] > 0.01
        )
    finally:
        pp.inference.ROUTES.pop()
