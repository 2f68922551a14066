"""Every model, by every one of its methods, through the whole interface."""

import functools

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import ppmodels as pp

from twins import SQUARE, assert_same_fit, reloaded

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")

PAIR = {"baseline": [0.5, 0.3], "branching_ratio": [[0.3, 0.2], [0.4, 0.2]], "decay": 2.0}
CASES = {
    "poisson": lambda: (pp.Poisson(), pp.datasets.coal()),
    "regression": lambda: (
        pp.Poisson(pp.bases.BSpline(4), {"wave": np.sin}),
        [pp.Poisson().simulate({"rate": [8, 15]}, (0, end), seed=end) for end in (10, 6)],
    ),
    "binned": lambda: (pp.Poisson(pp.bases.Polynomial(1)), pp.datasets.coal().bin(1)),
    "spatial poisson": lambda: (pp.Poisson(covariates={"x": lambda x, y: x}), pp.datasets.amacrine()),
    "lgcp": lambda: (pp.LGCP(10), pp.datasets.coal()),
    "spatial lgcp": lambda: (pp.LGCP(5, priors={"length_scale": 60.0}), pp.datasets.swedishpines()),
    "two channels": lambda: (pp.Hawkes(), pp.Hawkes().simulate(PAIR, (0, 300))),
    "glm": lambda: (pp.GLM(pp.bases.Boxcar([0, 0.25, 0.5]), "identity"), pp.Hawkes().simulate(PAIR, (0, 4000))),
    "hawkes": lambda: (pp.Hawkes(), pp.datasets.ridgecrest()),
}
case = functools.cache(lambda name: CASES[name]())
CLUSTERS = {"parent_rate": 12, "mean_offspring": 6, "scale": 0.03}
INTRACTABLE = {
    "thomas": lambda: (pp.Thomas({"x": lambda x, y: x}), pp.Thomas().simulate(CLUSTERS | {"scale": 0.02}, SQUARE)),
    "matern": lambda: (pp.MaternCluster(), pp.MaternCluster().simulate(CLUSTERS, SQUARE)),
    "strauss": lambda: (pp.Strauss(7.2), pp.datasets.swedishpines()),
    "hardcore": lambda: (pp.Hardcore(0.06), [pp.datasets.cells()] * 2),
    "area": lambda: (pp.AreaInteraction(3.5), pp.datasets.swedishpines()),
    "determinantal": lambda: (pp.Determinantal(), pp.datasets.swedishpines()),
}
PAIRS = [(name, method) for name in CASES for method in case(name)[0].methods]


@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_fit_print_simulate_export_save(name, method, tmp_path):
    model, data = case(name)
    fit = pp.fit(model, data, method, num_samples=300, num_chains=2)
    assert fit.converged and fit.uncertainty in repr(fit)
    assert all(values.shape == (2, 300, *np.shape(fit.params[key])) for key, values in fit.draws.items())
    assert np.isfinite(fit.summary().iloc[:, :4].to_numpy()).all()
    assert fit.log_likelihood == pytest.approx(model.log_likelihood(data, fit.params), abs=1e-6)

    again = pp.fit(model, data, method, num_samples=300, num_chains=2)
    assert all(np.array_equal(values, again.draws[key]) for key, values in fit.draws.items())

    assert_same_fit(reloaded(fit, tmp_path, model), fit)

    simulated = fit.simulate(2)
    assert len(simulated) == 2 and type(simulated[0]) is type(data)
    band = fit.intensity()
    assert (band.lower < band.upper).all() and np.ravel(band.plot())[0].lines

    exported = fit.to_arviz(n_sim=2)
    assert len(az.summary(exported, kind="stats")) == len(fit.summary(latent=True)) - len(fit.model._fixed())
    assert set(exported.prior.data_vars) == set(exported.posterior.data_vars)
    last = {key: values[-1, -1] for key, values in fit.draws.items()}
    blocks = exported.log_likelihood["events"].values[-1, -1]
    # In space, the blocks' edges cut the quadrature's cells, so the two integrals use different nodes.
    tolerance = 1e-3 if isinstance(data, pp.Pattern) else 1e-6
    assert blocks.sum() == pytest.approx(fit.model.log_likelihood(data, last), abs=tolerance)


@pytest.mark.parametrize(("name", "method"), [(n, m) for n, make in INTRACTABLE.items() for m in make()[0].methods])
def test_models_with_no_likelihood(name, method, tmp_path):
    model, data = INTRACTABLE[name]()
    options = {"mcmc": {"num_samples": 500, "num_chains": 2}, "laplace": {"n_sim": 40}}.get(method, {})
    fit = pp.fit(model, data, method, **options)
    assert fit.converged and fit.uncertainty in repr(fit) and fit.log_likelihood is None
    assert (fit.uncertainty == "none") == (method in ("composite", "contrast"))
    assert np.isfinite(fit.summary().to_numpy()).all() and type(fit.simulate(1)[0]) is type(data)
    assert_same_fit(reloaded(fit, tmp_path, model), fit)
    if method != "mcmc":
        again = pp.fit(model, data, method, **options)
        assert all(np.array_equal(values, again.draws[key]) for key, values in fit.draws.items())
        with pytest.warns(pp.ConvergenceWarning, match="max_iter=1"):
            pp.fit(model, data, method, max_iter=1, **options)
    exported = fit.to_arviz(n_sim=2)
    assert len(az.summary(exported, kind="stats")) == len(fit.summary()) and not hasattr(exported, "log_likelihood")
    if name not in ("thomas", "matern"):
        with pytest.raises(ValueError, match="envelope"):
            pp.compare({"one": fit, "other": fit})


@pytest.mark.parametrize("name", CASES)
def test_the_compiled_density_is_numpyros(name):
    model, data = case(name)
    from ppmodels.data._replicates import as_records
    from ppmodels.inference._density import Density

    with jax.enable_x64(True):
        density = Density(model._frozen(as_records(data)), as_records(data))
        z = density.start(density.model._starts(density.records)[0]).z + 0.1
        trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(data)
        free, first = {}, 0
        for key, site in trace.items():
            if site["type"] == "sample" and not site["is_observed"]:
                free[key] = z[first : first + site["value"].size].reshape(site["value"].shape)
                first += site["value"].size
        expected = -numpyro.infer.util.potential_energy(model, (data,), {}, free)
        assert density.at(z).value == pytest.approx(float(expected), abs=1e-8)


@pytest.mark.parametrize(("name", "method"), [pair for pair in PAIRS if pair[1] != "mcmc"])
def test_one_iteration_is_not_convergence(name, method):
    with pytest.warns(pp.ConvergenceWarning, match="max_iter=1"):
        assert not pp.fit(*case(name), method, max_iter=1).converged


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_arviz_takes_the_exports_as_they_are(quakes):
    exports = {"poisson": pp.fit(pp.Poisson(), quakes, "mle").to_arviz()}
    exports["hawkes"] = pp.fit(pp.Hawkes(), quakes, "mcmc", num_samples=300, num_chains=2).to_arviz()
    assert {"diverging", "energy", "lp"} <= set(exports["hawkes"].sample_stats.data_vars)
    assert exports["hawkes"].observed_data["events"].sum() == len(quakes)
    assert az.loo(exports["hawkes"]).n_data_points == 100
    assert list(az.compare(exports).index) == ["hawkes", "poisson"]
    predicted = exports["poisson"].posterior_predictive["events"]
    assert predicted.shape == (4, 50, 100) and predicted.mean() == pytest.approx(len(quakes) / 100, rel=0.02)
    for name in (
        ("plot_ppc", "plot_dist_comparison") if az.__version__ < "1" else ("plot_ppc_dist", "plot_prior_posterior")
    ):
        assert getattr(az, name)(exports["poisson"]) is not None


def test_plain_numpyro_runs_a_model(coal, float64):
    sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(pp.Hawkes()), num_warmup=300, num_samples=600, progress_bar=False)
    sampler.run(jax.random.key(0), coal)
    assert sampler.get_samples()["branching_ratio"].mean() == pytest.approx(0.75, abs=0.06)
    assert "branching_ratio -> events" in numpyro.render_model(pp.Hawkes(), (coal,)).source


def test_float32_warns_and_still_computes(coal):
    model, params = pp.Hawkes(priors={"baseline": 0.85, "branching_ratio": 0.5, "decay": 1.7}), {}
    with pytest.warns(UserWarning, match=r"numpyro.enable_x64\(\)"):
        assert log_density(model, (coal,), {}, params)[0] == pytest.approx(-72.57843, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((pp.Poisson(), "em"), {}, "no method 'em'.*laplace, mle, mcmc, svi"),
        ((pp.Poisson(), None), {"num_sample": 3}, "Did you mean 'num_samples'"),
        ((pp.Poisson(), None), {"num_chains": 0}, "num_chains"),
        ((pp.Poisson(), "mle"), {"max_iter": 0}, "max_iter"),
        ((pp.Poisson(), "mcmc"), {"num_warmup": -1}, "num_warmup"),
        ((pp.Poisson, None), {}, "an instance"),
    ],
)
def test_bad_calls_fail_before_any_compiling(arguments, options, message, compilations):
    with pytest.raises(ValueError, match=message):
        pp.fit(arguments[0], pp.Events([1.0], (0, 2), channels=["uncompiled"]), arguments[1], **options)
    assert not compilations


def test_bad_data(coal):
    with pytest.raises(ValueError, match=r"pp.Events\(times"):
        pp.fit(pp.Poisson(), coal.times)
    with pytest.raises(ValueError, match="describes Events"):
        pp.fit(pp.Hawkes(), coal.bin(1))


@pytest.mark.parametrize(
    ("method", "prior"), [("laplace", dist.Exponential), ("em", dist.Chi2), ("mcmc", dist.HalfCauchy)]
)
def test_similar_data_do_not_compile_again(method, prior, compilations):
    def run(seed, end):
        events = pp.Hawkes().simulate({"baseline": 1, "branching_ratio": 0.6, "decay": 3}, (0, end), seed)
        model = pp.Hawkes(priors={"decay": prior(1 + seed)})
        pp.diagnostics.check(pp.fit(model, events, method, seed=seed))

    run(0, 200)
    assert compilations
    compilations.clear()
    run(1, 300)
    assert not compilations
