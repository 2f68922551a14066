import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from numpyro.infer.util import log_density
from scipy import integrate, stats

import ppmodels as pp
from ppmodels.distributions.cluster._kernel_loops import point_index, total_mass
from ppmodels.distributions.cluster._offspring import Stretch
from ppmodels.distributions.cluster._process import ParentGeometry, padded
from ppmodels.inference.engines.cluster._backends import LatentPoints

from twins import ISLANDS, L_SHAPE, SQUARE

TRUTH = {"parent_rate": 30.0, "mean_offspring": 6.0, "scale": 0.03}
MODELS = {
    "thomas": pp.Thomas,
    "matern": pp.MaternCluster,
    "own": lambda *a, **k: pp.NeymanScott(dist.Gamma(3.0, 3.0), *a, **k),
}
LAGS = {"K": 0.2421968 * np.arange(513) / 512, "pair_correlation": 0.2421968 * np.arange(8193) / 8192}


# The formulas of spatstat 3.0-3's kppm, without its binning and pixels: parent rate, mean offspring, scale.
@pytest.mark.parametrize(
    ("name", "statistic", "expected", "tolerance"),
    [
        ("thomas", "K", [23.6137995, 2.6255834, 0.04353340], 1e-5),
        ("thomas", "pair_correlation", [23.3095648, 2.6598523, 0.03600121], 1e-5),
        ("matern", "K", [24.4942283, 2.5312086, 0.08014817], 1e-5),
        ("matern", "pair_correlation", [22.2359875, 2.7882728, 0.07214516], 1e-5),
        ("thomas", "palm", [22.9477331, 2.7017919, 0.03705580], 1e-3),
        ("matern", "palm", [22.6452457, 2.7378815, 0.07441851], 1e-3),
    ],
)
def test_reference_fits_of_redwood(name, statistic, expected, tolerance):
    if statistic == "palm":
        fit = pp.fit(MODELS[name](), pp.datasets.redwood(), "composite", r_max=0.1513)
    else:
        options = {"statistic": statistic, "r": LAGS[statistic], "r_range": (0.0125, 0.24), "half_width": 0.02}
        fit = pp.fit(MODELS[name](), pp.datasets.redwood(), "contrast", **options)
    np.testing.assert_allclose(list(fit.params.values()), expected, rtol=tolerance)


@pytest.mark.long
def test_the_posterior_of_redwood_matches_an_independent_sampler():
    priors = {name: dist.LogNormal(np.log(median), 0.7) for name, median in zip(TRUTH, [20, 3, 0.05], strict=True)}
    fit = pp.fit(pp.Thomas(priors=priors), pp.datasets.redwood())
    mean, sd = np.array([20.88, 3.071, 0.03577]), np.array([7.29, 1.04, 0.00797])
    assert (np.abs(fit.summary()["mean"] - mean) < 0.25 * sd).all()
    np.testing.assert_allclose(fit.summary()["sd"], sd, rtol=0.2)
    assert not pp.diagnostics.envelope(fit, ["L", "G"], n_sim=199).rejected
    assert fit.intensity(fit.data.points).mean.mean() > 3 * 62 and fit.plot()[0].collections
    assert fit.expected_count().mean == pytest.approx(62, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_simulations_have_the_models_count_and_k(name):
    model, r, rng = MODELS[name](), np.array([0.02, 0.05, 0.12]), np.random.default_rng(0)
    data = [model.simulate(TRUTH, L_SHAPE, rng) for _ in range(300)]
    counts = [len(each) for each in data]
    assert np.mean(counts) == pytest.approx(135, abs=4 * stats.sem(counts))
    curves = np.array([pp.summaries.k_function(each, r, intensity=180).values for each in data])
    assert (np.abs(curves.mean(axis=0) - model.k_function(r, TRUTH)) < 4 * stats.sem(curves)).all()
    total = integrate.quad(lambda t: 2 * np.pi * t * model.pair_correlation(t, TRUTH), 0, 0.05, epsrel=1e-4, limit=200)[
        0
    ]
    assert total == pytest.approx(model.k_function(0.05, TRUTH), rel=1e-3)


def test_a_users_normal_kernel_is_thomas():
    r = np.linspace(0.002, 0.15, 30)
    own = pp.NeymanScott(dist.Normal(0, 1).expand([2]).to_event(1))
    np.testing.assert_allclose(own.k_function(r, TRUTH), pp.Thomas().k_function(r, TRUTH), rtol=0.01)
    np.testing.assert_allclose(own.pair_correlation(r, TRUTH), pp.Thomas().pair_correlation(r, TRUTH), rtol=0.01)


def test_parents_on_request_and_covariates():
    model = pp.MaternCluster({"x": lambda x, y: x})
    pattern, parents = model.simulate(TRUTH | {"parent_rate": 2000, "coef": [1.5]}, SQUARE, return_parents=True)
    assert np.linalg.norm(pattern.points - parents[pattern.marks["parent"]], axis=1).max() <= 0.03
    assert parents.min() < -0.02
    assert len(pattern) == pytest.approx(12_000 * np.expm1(1.5) / 1.5, rel=0.08)
    assert pp.fit(model, pattern, "contrast", r=np.linspace(0.002, 0.06, 30)).params["coef"] == pytest.approx(
        1.5, abs=0.25
    )


@pytest.mark.parametrize("aspect", [1, 3])
@pytest.mark.parametrize("name", MODELS)
def test_a_parents_mass_in_a_polygon(name, aspect):
    pattern = pp.Pattern([], ISLANDS)
    model, rng = MODELS[name]().frozen((pattern,)), np.random.default_rng(0)
    arrays = ParentGeometry((pattern,), model._offspring, model._design).arrays()
    stretch = Stretch.of({"scale": 0.1, "aspect": aspect, "angle": 0.6})
    offsets = stretch.applied(model._offspring.displacements(*stats.qmc.Sobol(2, seed=0).random(2**15).T))
    for parent in rng.uniform(-0.1, 1.2, (12, 2)):
        expected = shapely.contains_xy(ISLANDS, *(parent + offsets).T).mean()
        assert total_mass(parent[None], stretch, np.zeros(0), arrays) == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("covariates", [None, {"x": lambda x, y: x}])
def test_the_samplers_likelihood_is_the_numpyro_models(covariates, float64):
    from ppmodels.inference.engines.cluster._loops import log_likelihood

    params = TRUTH | ({"coef": np.array([0.5])} if covariates else {})
    pattern, parents = pp.Thomas(covariates).simulate(params, L_SHAPE, return_parents=True)
    model = pp.Thomas(covariates, priors=params).frozen((pattern,))
    sampler = LatentPoints.of(model, (pattern,)).sampler(params, 0, 0)
    ours = log_likelihood(
        np.pad(parents, ((0, 0), (0, 2))), len(parents), sampler.start, sampler.geometry, sampler.data, sampler.totals
    )
    low, high = padded(pattern._region, 4.5 * 0.03).T
    slots = np.pad(
        (parents - low) / (high - low), ((0, 100 + 2 * len(pattern) - len(parents)), (0, 0)), constant_values=0.5
    )
    joint = log_density(model, (pattern,), {}, {"n_parents": len(parents), "slots": slots})[0]
    assert joint - stats.poisson.logpmf(len(parents), 30 * np.prod(high - low)) == pytest.approx(ours, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("is_stretched", [False, True])
@pytest.mark.parametrize("name", ["thomas", "matern"])
def test_alternating_simulation_and_sampling_keeps_the_prior(name, is_stretched):
    # Geweke's test: a draw from the joint distribution must still be one after some sweeps.
    from ppmodels.inference.engines.cluster._loops import sweeps

    rng = np.random.default_rng(0)
    medians = {"parent_rate": 6.0, "mean_offspring": 2.0, "scale": 0.12} | ({"aspect": 1.5} if is_stretched else {})
    priors = {key: dist.LogNormal(np.log(value), 0.4) for key, value in medians.items()}
    centre = np.log(list(medians.values()))
    if is_stretched:
        priors["angle"] = dist.Normal(1.0, 0.4)
        centre = np.append(centre, 1.0)

    def params_of(theta):
        return {key: value if key == "angle" else np.exp(value) for key, value in zip(priors, theta, strict=True)}

    empty = (pp.Pattern([], L_SHAPE), pp.Pattern([], ((2, 3), (0, 0.5))))
    model = MODELS[name](priors=priors, anisotropic=is_stretched).frozen(empty)
    sampler = LatentPoints.of(model, empty).sampler(params_of(centre), 0, 0)
    settings = sampler.free, np.full(len(centre), 0.2), sampler.priors, sampler.geometry
    moved = []
    for _ in range(1500):
        theta = centre + 0.4 * rng.standard_normal(len(centre))
        families = [model.process(params_of(theta)).draw(like, rng, 10**6, return_parents=True) for like in empty]
        parents = np.vstack([np.pad(f.parents, ((0, 0), (0, 2)), constant_values=k) for k, f in enumerate(families)])
        data = point_index([f.pattern.points for f in families], 0.2, 1.0 if name == "thomas" else 0.7)
        before = theta.copy()
        after = sweeps(rng, 8, 50, parents, theta, *settings, data, np.zeros(0))[0]
        moved.append([*(theta - before), *((theta - centre) ** 2 - (before - centre) ** 2), len(after) - len(parents)])
    assert np.std(moved, axis=0).min() > 0.1
    assert (np.abs(np.mean(moved, axis=0)) < 3.5 * stats.sem(moved)).all()


@pytest.mark.long
def test_poisson_data_give_a_wide_posterior_with_little_clustering():
    pattern = pp.Poisson().simulate({"rate": 50}, SQUARE)
    draws = pp.fit(pp.Thomas(), pattern).draws
    assert np.median(draws["parent_rate"] * draws["mean_offspring"]) == pytest.approx(len(pattern), rel=0.25)
    assert np.log(draws["parent_rate"]).std() > 0.5
    assert np.median(pp.Thomas()._k(0.05, draws)) < 1.25 * np.pi * 0.05**2
    with pytest.warns(pp.ApproximationWarning, match="barely differ"):
        pp.fit(pp.Thomas(), pattern, "laplace")
    assert not pp.fit(pp.Thomas(), pp.datasets.redwood(), "laplace").notes


@pytest.mark.parametrize("method", ["contrast", "composite"])
def test_point_estimates_say_when_there_are_no_clusters(method):
    with pytest.warns(pp.ConvergenceWarning):
        fit = pp.fit(pp.Thomas(), pp.datasets.cells(), method)
    assert np.isfinite(list(fit.params.values())).all()


@pytest.mark.parametrize("method", ["contrast", "composite"])
def test_row_order_and_unit(method):
    pattern = pp.datasets.redwood()
    moved = pp.Pattern(100 * np.random.default_rng(0).permutation(pattern.points), ((0, 100), (-100, 0)))
    one, other = (np.array(list(pp.fit(pp.Thomas(), each, method).params.values())) for each in (pattern, moved))
    np.testing.assert_allclose(other, one * [1e-4, 1, 100], rtol=1e-3)


@pytest.mark.slow
def test_a_fixed_parameter_stays_fixed():
    for method in ("contrast", "mcmc"):
        fit = pp.fit(pp.Thomas(priors={"mean_offspring": 3.0}), pp.datasets.redwood(), method)
        np.testing.assert_allclose(fit.draws["mean_offspring"], 3)
        assert fit.params["parent_rate"] == pytest.approx(62 / 3, rel=0.1)


def test_minimum_contrast_with_a_users_curve():
    r = np.linspace(0.01, 0.3, 40)
    curve = pp.summaries.Curve(r, np.where(r < 0.05, np.nan, np.exp(1.5 * np.exp(-r / 0.1))), np.ones(40), "g")
    found = pp.summaries.minimum_contrast(curve, lambda r, a, b: np.exp(a * np.exp(-r / b)), {"a": 5, "b": 1})
    assert found.params == pytest.approx({"a": 1.5, "b": 0.1}) and found.plot().lines


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.NeymanScott(dist.Normal(0, np.array([1.0, 2.0]))), "isotropic"),
        (lambda: pp.NeymanScott(dist.Normal(0, 1)), "positive distances"),
        (lambda: pp.NeymanScott(dist.HalfCauchy(1.0)), "heavy tail"),
        (lambda: pp.fit(pp.Thomas(), pp.datasets.coal()), "Pattern in the plane"),
        (lambda: pp.fit(pp.Thomas(), pp.datasets.amacrine()), "of_type"),
        (lambda: pp.fit(pp.Thomas(), pp.datasets.redwood(), "mle"), "mcmc, laplace, em, composite, contrast"),
        (lambda: pp.Thomas().log_likelihood(pp.datasets.redwood(), TRUTH), "no tractable likelihood"),
    ],
)
def test_bad_calls_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_fit_with_no_uncertainty_claims_none():
    fit = pp.fit(pp.Thomas(), pp.datasets.redwood(), "contrast")
    assert "interval" not in repr(fit.expected_count()) and len(fit.plot()) == 1
    with pytest.raises(ValueError, match="no uncertainty"):
        fit.exceedance([[0.5, -0.5]], 61.0)
