"""Terms and marks in the other families, and counts on a grid."""

import numpy as np
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.terms import Factor, Field, History, Linear, Offset, Smooth

from twins import L_SHAPE, SQUARE, assert_same_fit, reloaded
from zoo import AFTERSHOCKS, CLUSTERS, PAIR

BRIEF = pytest.mark.filterwarnings("ignore::ppmodels.ConvergenceWarning")
SOIL = pp.Raster([["clay", "sand"], ["sand", "silt"]], [0.25, 0.75], [0.25, 0.75])
DUMMIES = {name: pp.Raster(SOIL.values == k, SOIL.x, SOIL.y) for k, name in enumerate(SOIL.labels) if k}
KERNELS = {
    "exponential": ({"decay": 2.0}, lambda lags: 2 * np.exp(-2 * lags), lambda lags: 1 - np.exp(-2 * lags)),
    "power_law": ({"c": 0.5, "p": 2.0}, lambda lags: 0.5 / (lags + 0.5) ** 2, lambda lags: lags / (lags + 0.5)),
    pp.bases.BSpline(1, 0, domain=(0, 2)): (
        {"shares": [1.0]},
        lambda lags: (lags <= 2) / 2,
        lambda lags: np.minimum(lags / 2, 1),
    ),
}


def east(x, y):
    return x


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
@pytest.mark.parametrize(
    ("make", "truth", "method"),
    [
        (pp.Thomas, CLUSTERS, "contrast"),
        (pp.Thomas, CLUSTERS, "composite"),
        pytest.param(pp.Thomas, CLUSTERS | {"parent_rate": 30}, "mcmc", marks=[pytest.mark.slow, BRIEF]),
        (
            lambda *args, **options: pp.Strauss(0.04, *args, **options),
            {"activity": 150, "interaction": 0.4},
            "composite",
        ),
    ],
)
def test_a_factor_and_an_offset_equal_covariates(make, truth, method, tmp_path):
    with_terms = make(terms={"soil": Factor(SOIL), "effort": Offset(east)})
    pattern = with_terms.simulate(truth | {"soil": [0.5, -0.5]}, SQUARE)
    options = {"num_chains": 2, "num_samples": 300} if method == "mcmc" else {}
    fit = pp.fit(with_terms, pattern, method, **options)
    # The offset is a covariate with a coefficient of 1, so these two have the same trend.
    twin = pp.Fit.from_params(make(DUMMIES | {"east": east}), pattern, truth | {"coef": [0.5, -0.5, 1.0]})
    assert np.array_equal(
        twin.simulate(1)[0].points,
        pp.Fit.from_params(with_terms, pattern, truth | {"soil": [0.5, -0.5]}).simulate(1)[0].points,
    )
    if method == "mcmc":
        band = fit.effect("soil", ["sand", "silt"], 0.999)
        assert ((band.lower < [0.5, -0.5]) & (band.upper > [0.5, -0.5])).all()
    elif make is pp.Thomas:
        poisson = pp.fit(pp.Additive({"soil": Factor(SOIL), "effort": Offset(east)}), pattern, "mle")
        assert fit.params["soil"] == pytest.approx(poisson.params["soil"], abs=2e-3)
    assert_same_fit(reloaded(fit, tmp_path, with_terms), fit)
    with pytest.raises(ValueError, match="no hyperparameters"):
        make(terms={"field": Field()})


def test_an_additive_baseline():
    events = pp.Hawkes().simulate(PAIR, (0, 100))
    own = {name: PAIR[name] for name in ("branching_ratio", "decay")} | {"intercept": [-1.0, -0.5]}
    ours = pp.Hawkes(baseline=pp.Additive({"wave": Linear(np.sin, by="channel")}))
    theirs = pp.Hawkes(baseline=pp.Poisson(covariates=np.sin))
    assert ours.log_likelihood(events, own | {"wave": [0.3, 0.1]}) == pytest.approx(
        theirs.log_likelihood(events, own | {"coef": [[0.3], [0.1]]})
    )
    quakes = pp.ETAS(0).simulate(AFTERSHOCKS, (0, 100))
    triggering = {name: value for name, value in AFTERSHOCKS.items() if name != "baseline"}
    flat = pp.ETAS(0, baseline=pp.Additive({"trend": Linear("t")})).log_likelihood(
        quakes, triggering | {"intercept": np.log(0.5), "trend": 0}
    )
    assert flat == pytest.approx(pp.ETAS(0).log_likelihood(quakes, AFTERSHOCKS))
    with pytest.raises(ValueError, match="cannot have a History"):
        pp.Hawkes(baseline=pp.Additive({"own": History(pp.bases.Boxcar(1))}))


@pytest.mark.slow
def test_a_smooth_baseline_is_told_from_excitation(tmp_path):
    truth = pp.Hawkes(baseline=pp.Poisson(lambda t: np.exp(np.sin(t / 40))))
    events = truth.simulate({"branching_ratio": 0.4, "decay": 5.0}, (0, 500))
    fit = pp.fit(pp.Hawkes(baseline=pp.Additive({"time": Smooth("t", n_basis=12)})), events)
    assert abs(fit.draws["branching_ratio"].mean() - 0.4) < 3 * fit.draws["branching_ratio"].std()
    assert np.corrcoef(fit.effect("time").mean, np.sin(fit.effect("time").at / 40))[0, 1] > 0.95
    assert_same_fit(reloaded(fit, tmp_path), fit)


@pytest.mark.parametrize("kernel", KERNELS, ids=["exponential", "power law", "spline"])
def test_marks_scale_excitation_as_in_the_double_sum(kernel):
    shape, density, mass = KERNELS[kernel]
    params = {
        "baseline": np.array([0.5, 0.3]),
        "branching_ratio": np.array(PAIR["branching_ratio"]),
        "alpha": 0.8,
    } | shape
    events = pp.Hawkes(kernel, mark="size", mark_sample=[0, 1, 1, 3]).simulate(params, (0, 60))
    sizes, codes = np.exp(0.8 * events.marks["size"]), events.channels
    sizes = sizes / np.array([sizes[codes == k].mean() for k in (0, 1)])[codes]
    lags = np.subtract.outer(events.times, events.times)
    links = params["branching_ratio"][:, codes] * sizes
    rates = params["baseline"][codes] + np.sum(links[codes] * (lags > 0) * density(np.abs(lags)), axis=1)
    integral = 0.8 * 60 + links.sum(axis=0) @ mass(60 - events.times)
    fit = pp.Fit.from_params(pp.Hawkes(kernel, mark="size"), events, params)
    assert fit.log_likelihood == pytest.approx(np.log(rates).sum() - integral, abs=1e-4)
    assert fit.expected_count().mean == pytest.approx(integral, abs=1e-4)
    assert fit.branching().background == pytest.approx(params["baseline"][codes] / rates, abs=1e-5)
    assert (
        f"spectral radius {np.abs(np.linalg.eigvals(params['branching_ratio'])).max():.3g}" in repr(fit)
        or kernel == "power_law"
    )


@pytest.mark.parametrize("method", ["laplace", "em", "mcmc"])
@pytest.mark.slow
def test_the_slope_of_the_marks_is_found(method, tmp_path):
    sample = np.random.default_rng(0).exponential(0.5, 500)
    events = pp.Hawkes(mark="size", mark_sample=sample).simulate(PAIR | {"alpha": 1.0}, (0, 800))
    fit = pp.fit(pp.Hawkes(mark="size"), events, method)
    assert abs(fit.draws["alpha"].mean() - 1) < 3 * fit.draws["alpha"].std() < 0.4
    assert set(fit.simulate(1)[0].marks["size"]) <= set(np.round(events.marks["size"], 10))
    assert_same_fit(reloaded(fit, tmp_path), fit)


@pytest.mark.parametrize(
    ("family", "extra", "law"),
    [
        ("normal", {"mark_sd": 0.5}, lambda x: stats.norm(x, 0.5).logpdf),
        ("gamma", {"mark_shape": 3.0}, lambda x: stats.gamma(3, scale=np.exp(x) / 3).logpdf),
        ("poisson", {}, lambda x: stats.poisson(np.exp(x)).logpmf),
    ],
)
def test_a_joint_likelihood_and_its_check(family, extra, law):
    ground = {"baseline": 2.0, "branching_ratio": 0.4, "decay": 2.0}
    model = pp.Marked(pp.Hawkes(), "size", {"wave": Linear(np.sin)}, family=family)
    truth = ground | {"mark_intercept": 1.0, "wave": 0.7} | extra
    events = model.simulate(truth, (0, 200))
    marks = law(1 + 0.7 * np.sin(events.times))(events.marks["size"]).sum()
    assert model.log_likelihood(events, truth) == pytest.approx(pp.Hawkes().log_likelihood(events, ground) + marks)
    known = pp.Fit.from_params(model, events, truth)
    assert pp.diagnostics.mark_residuals(known, list(known.simulate(30))).p_value > 1e-3
    assert pp.diagnostics.mark_residuals(pp.Fit.from_params(model, events, truth | {"wave": -0.7})).rejected


@pytest.mark.slow
def test_marked_fits_are_ranked_against_each_other_alone(tmp_path):
    model = pp.Marked(pp.Poisson(), "height", {"east": Linear("x")})
    trees = model.simulate({"rate": 200, "mark_intercept": 1000.0, "east": 500.0, "mark_sd": 100.0}, SQUARE)
    fits = {"sloped": pp.fit(model, trees), "flat": pp.fit(pp.Marked(pp.Poisson(), "height"), trees)}
    assert pp.compare(fits).index[0] == "sloped" and "mark_residuals" in pp.diagnostics.check(fits["sloped"])
    assert fits["sloped"].mark_mean([[0, 0], [1, 0]]).mean == pytest.approx([1000, 1500], abs=45)
    for other in (pp.Poisson(), pp.Marked(None, "height")):
        with pytest.raises(ValueError, match="ranked only against"):
            pp.compare(fits | {"other": pp.fit(other, trees)})


@pytest.mark.slow
def test_fields_in_the_places_and_curves_in_the_marks(tmp_path):
    trees = pp.datasets.longleaf()
    model = pp.Marked(pp.LGCP(8), "diameter", {"east": Smooth("x", n_basis=6)})
    with pytest.warns(pp.ApproximationWarning, match="too coarse"):
        fit, alone = pp.fit(model, trees), pp.fit(pp.LGCP(8), trees)
    assert (
        fit.params["weights"] == pytest.approx(alone.params["weights"])
        and np.diff(fit.effect("east", [20, 180]).mean) < 0
    )
    assert fit.log_likelihood == pytest.approx(fit.model.log_likelihood(trees, fit.params))
    assert_same_fit(reloaded(fit, tmp_path), fit)


def test_counts_on_a_grid_are_a_poisson_regression(tmp_path):
    counts = np.array([[[3, 1], [0, 2]], [[5, 0], [np.nan, np.nan]], [[9, 4], [2, 2]]])
    grid = pp.Pattern.from_counts(counts, [0, 1, 2, 4], [0, 1, 2], exposure=[[1, 1], [0.5, 1], [2, 2]], type_names="ab")
    model = pp.Additive({"east": Linear("x")})
    edges = np.array([0, 1, 2, 4])
    means = (np.diff(np.exp(0.3 * edges)) / np.diff(0.3 * edges))[:, None, None] * np.exp([0.2, -0.1])
    exposure = np.array([[1, 1], [0.5, 1], [2, 2]])[..., None]
    expected = np.nansum(counts * np.log(means) - means * exposure)
    assert model.log_likelihood(grid, {"intercept": [0.2, -0.1], "east": 0.3}) == pytest.approx(expected)
    fit = pp.fit(model, grid)
    assert np.array_equal(np.isnan(fit.simulate(1)[0].counts), np.isnan(counts)) and np.array_equal(
        grid.counts, counts, equal_nan=True
    )
    assert_same_fit(reloaded(fit, tmp_path), fit)
    for refused in (lambda: pp.summaries.k_function(grid), lambda: pp.fit(pp.Thomas(), grid.pooled())):
        with pytest.raises(ValueError, match="only their counts"):
            refused()


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
@pytest.mark.slow
def test_a_binned_pattern_is_fitted_checked_and_ranked():
    points = pp.Poisson(lambda x, y: 2000 * np.exp(np.sin(5 * x))).simulate({}, L_SHAPE)
    grid = points.bin(15)
    assert np.nansum(grid.counts) == len(points) and pp.fit(pp.Poisson(), grid, "mle").params["rate"] == pytest.approx(
        len(points) / 0.75
    )
    fits = {"flat": pp.fit(pp.Poisson(), grid), "field": pp.fit(pp.LGCP(8), grid)}
    assert pp.diagnostics.check(fits["field"]).passed and not pp.diagnostics.check(fits["flat"]).passed
    assert pp.compare(fits, n_blocks=16).index[0] == "field"
    with pytest.raises(ValueError, match="different data"):
        pp.compare(fits | {"points": pp.fit(pp.Poisson(), points)})
