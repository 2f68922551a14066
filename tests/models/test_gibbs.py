import re

import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import ppmodels as pp
from ppmodels.distributions.gibbs._interaction import Interaction

from twins import ISLANDS, SQUARE


# The formulas of spatstat 3.0-3's ppm with border correction, on a finer grid than its own.
@pytest.mark.parametrize(
    ("model", "data", "expected", "tolerance"),
    [
        (pp.Strauss(9.2), "swedishpines", [0.09473154, 0.17255062], 5e-3),
        (pp.Strauss(7.2), "swedishpines", [0.03311775, 0.15915859], 5e-4),
        (pp.Hardcore(0.08), "cells", [274.62756], 5e-4),
        (pp.AreaInteraction(4.8), "swedishpines", [0.05931624, 0.00253920], 5e-3),
    ],
)
def test_reference_pseudo_likelihoods(model, data, expected, tolerance):
    fit = pp.fit(model, getattr(pp.datasets, data)(), "composite")
    np.testing.assert_allclose(list(fit.params.values()), expected, rtol=tolerance)


@given(st.integers(0, 999), st.integers(1, 14), st.sampled_from([1, 9]))
def test_covered_share_equals_a_union_of_polygons(seed, n, digits):
    points = np.random.default_rng(seed).random((n, 2)).round(digits)
    discs = shapely.buffer(shapely.points(points), 0.2, quad_segs=200)
    expected = [(disc & shapely.union_all(np.delete(discs, k))).area / disc.area for k, disc in enumerate(discs)]
    np.testing.assert_allclose(Interaction(0.2, True).at_points(pp.Pattern(points, SQUARE))[:, 0], expected, atol=1e-4)


SLOPE = {"x": lambda x, y: x}
SAMPLERS = {
    "strauss, exact": (
        pp.Strauss(0.08, SLOPE),
        {"activity": 60, "interaction": 0.3, "coef": [1.0]},
        {"method": "exact"},
    ),
    "strauss, chain": (
        pp.Strauss(0.08, SLOPE),
        {"activity": 60, "interaction": 0.3, "coef": [1.0]},
        {"method": "mcmc"},
    ),
    "hard core, exact": (pp.Hardcore(0.07), {"activity": 100}, {"method": "exact"}),
    "hard core, crowded": (pp.Hardcore(0.1), {"activity": 400}, {}),
    "area, attracting": (pp.AreaInteraction(0.04), {"activity": 25, "interaction": 4.0}, {}),
    "area, repelling": (pp.AreaInteraction(0.06), {"activity": 60, "interaction": 0.1}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_georgii_nguyen_zessin_identity(name):
    # The sum over points of any h(u, the rest) has the mean of the integral of h times the conditional intensity.
    (model, params, options), rng, gaps = SAMPLERS[name], np.random.default_rng(0), []
    for _ in range(150):
        pattern = model.simulate(params, ISLANDS, rng, **options)
        at, points = pattern._region.uniform(1000, rng), pattern.points
        t = (
            model._interaction.at(at, pattern)[:, 0]
            if "area" in name
            else (cdist(at, points) <= model.radius).sum(axis=1)
        )
        rate = params["activity"] * params.get("interaction", 0.0) ** t * np.exp(params.get("coef", [0])[0] * at[:, 0])
        own = [np.ones(len(points)), points[:, 0], (cdist(points, points) <= 0.12).sum(axis=1) - 1]
        others = [np.ones(len(at)), at[:, 0], (cdist(at, points) <= 0.12).sum(axis=1)]
        gaps.append(np.sum(own, axis=1) - ISLANDS.area * np.mean(others * rate, axis=1))
    assert (np.abs(np.mean(gaps, axis=0)) < 3.5 * stats.sem(gaps)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_hard_core_is_not_dart_throwing(method):
    rng = np.random.default_rng(0)
    data = [pp.Hardcore(0.05).simulate({"activity": 100}, SQUARE, rng, method=method) for _ in range(400)]
    counts = [len(each) for each in data]
    assert np.mean(counts) == pytest.approx(59.5, abs=4 * stats.sem(counts))
    assert min(pdist(each.points).min() for each in data) > 0.05


def test_four_times_the_window_holds_four_times_the_points():
    pattern = pp.Strauss(0.05).simulate({"activity": 400, "interaction": 0.3}, SQUARE)
    fit, rng = pp.fit(pp.Strauss(0.05), pattern, "composite"), np.random.default_rng(0)
    small, large = (
        np.mean([len(fit.model.simulate(fit.params, ((0, s), (0, s)), rng)) for _ in range(20)]) for s in (1, 2)
    )
    assert large / small == pytest.approx(4, rel=0.05)


@pytest.mark.long
def test_exchange_matches_a_posterior_with_estimated_normalisers():
    # On a small window the normaliser is a mean over Poisson patterns, so the posterior can be put on a grid.
    rng, radius = np.random.default_rng(0), 0.15
    pattern = pp.Strauss(radius).simulate({"activity": 25, "interaction": 0.4}, SQUARE)
    ns, logs, gammas = np.arange(61), np.linspace(1.5, 5, 120), (np.arange(100) + 0.5) / 100
    mean_power = np.ones((61, 100))
    for n in ns[2:]:
        points = rng.random((3000, n, 2))
        pairs = (np.sum(np.linalg.norm(points[:, None] - points[:, :, None], axis=3) <= radius, axis=(1, 2)) - n) // 2
        mean_power[n] = np.mean(gammas ** pairs[:, None], axis=0)
    normaliser = (stats.poisson.pmf(ns, np.exp(logs)[:, None]) @ mean_power) * np.exp(np.exp(logs))[:, None]
    prior = stats.norm.pdf(logs, 3, 0.4)[:, None] * stats.beta.pdf(gammas, 4, 4)
    weights = (
        prior * np.exp(len(pattern) * logs)[:, None] * gammas ** np.sum(pdist(pattern.points) <= radius) / normaliser
    )
    model = pp.Strauss(radius, priors={"activity": dist.LogNormal(3, 0.4), "interaction": dist.Beta(4, 4)})
    draws = pp.fit(model, pattern, "mcmc").draws
    for values, grid, margin in [
        (np.log(draws["activity"]), logs, weights.sum(1)),
        (draws["interaction"], gammas, weights.sum(0)),
    ]:
        mean = np.average(grid, weights=margin)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=margin))
        assert values.mean() == pytest.approx(mean, abs=0.15 * sd) and values.std() == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
def test_covariates_are_recovered():
    model = pp.Strauss(0.03, SLOPE)
    truth = {"activity": 400, "interaction": 0.4, "coef": [1.0]}
    table = pp.fit(model, model.simulate(truth, SQUARE), n_sim=60).summary()
    assert (np.abs(table["mean"] - [400, 0.4, 1.0]) < 3 * table["sd"]).all()


@pytest.mark.parametrize("family", [pp.Strauss, pp.AreaInteraction])
def test_row_order_and_unit(family):
    pattern = pp.datasets.swedishpines()
    moved = pp.Pattern(np.random.default_rng(0).permutation(pattern.points) * 100, ((0, 9600), (0, 10_000)))
    one, other = pp.fit(family(6.1), pattern, "composite").params, pp.fit(family(610), moved, "composite").params
    assert other == pytest.approx({"activity": one["activity"] / 1e4, "interaction": one["interaction"]}, rel=1e-4)


def test_strauss_on_clustered_data_points_to_thomas():
    with pytest.warns(pp.ApproximationWarning, match="Thomas"), pytest.warns(pp.ConvergenceWarning, match="boundary"):
        assert pp.fit(pp.Strauss(0.05), pp.datasets.redwood(), "composite").params["interaction"] == pytest.approx(1)


def test_a_violated_hard_core_is_an_error():
    with pytest.raises(ValueError, match="hard core of 0.1: two points are 0.0836"):
        pp.fit(pp.Hardcore(0.1), pp.datasets.cells())


def test_the_profile_finds_the_radius():
    pattern = pp.Strauss(0.05).simulate({"activity": 500, "interaction": 0.2}, SQUARE)
    profile = pp.diagnostics.radius_profile(pp.Strauss, pattern, [0.03, 0.04, 0.05, 0.06, 0.07])
    assert profile.best == 0.05 and profile.plot().lines


def test_the_report_of_a_model_with_no_intensity(tmp_path):
    fit = pp.fit(pp.Strauss(7.2), pp.datasets.swedishpines(), "composite")
    pp.diagnostics.report({"strauss": fit}, tmp_path / "page.html")
    assert re.search("Global envelope</th><td[^>]*>passed", (tmp_path / "page.html").read_text())
    with pytest.raises(ValueError, match="no closed form"):
        fit.intensity()


def test_a_radius_with_no_maximum_is_not_the_best():
    with pytest.warns(pp.ConvergenceWarning, match="no maximum"):
        profile = pp.diagnostics.radius_profile(pp.Strauss, pp.datasets.cells(), [0.05, 0.1, 0.133, 0.15])
    assert np.isnan(profile.values[2]) and profile.best == 0.1
