import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from scipy import stats

import ppmodels as pp

from twins import ISLANDS, L_SHAPE, SQUARE

SLOPE = pp.Poisson(covariates={"x": lambda x, y: x})


def test_log_linear_fit_of_bei_matches_spatstat(bei, reference):
    [entry] = [e for e in reference("spatial")["entries"] if e["statistic"] == "poisson_loglinear"]
    fit = pp.fit(pp.Poisson(covariates=bei[1]), bei[0], "mle")
    np.testing.assert_allclose(fit.summary()["estimate"], entry["value"]["coef"], rtol=entry["tolerance"])
    np.testing.assert_allclose(fit.summary()["se"], entry["value"]["se"], rtol=entry["tolerance"])
    assert fit.log_likelihood == pytest.approx(entry["value"]["loglik"], abs=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_integral_over_a_box_in_closed_form(dim):
    model = pp.Poisson(covariates=[lambda *at: sum(at)], offset=lambda *at: at[0])
    pattern = pp.Pattern(np.full((1, dim), 0.5), [(0, 1)] * dim)
    expected = 1 + dim + 0.5 - np.e * np.expm1(3) / 3 * (np.expm1(2) / 2) ** (dim - 1)
    assert model.log_likelihood(pattern, {"intercept": 1, "coef": [2]}) == pytest.approx(expected, abs=1e-8)


def test_replicates_on_different_windows():
    data = [pp.Pattern([[0.2, 0.2]], L_SHAPE), pp.Pattern([], ((0.7, 2), (0, 3)))]
    integral = 0.5 * np.expm1(1) + 0.5 * np.expm1(0.5) + 3 * (np.exp(2) - np.exp(0.7))
    assert SLOPE.log_likelihood(data, {"intercept": 0, "coef": [1]}) == pytest.approx(0.2 - integral, abs=1e-4)


def test_simulation_in_a_polygon():
    pattern = SLOPE.simulate({"intercept": 7, "coef": [2]}, ISLANDS)
    edges = np.linspace(0, 1.4, 281)
    strips = shapely.area(shapely.box(edges[:-1], 0, edges[1:], 1) & ISLANDS) * np.exp(7 + edges[:-1] + edges[1:])
    expected, observed = strips.reshape(14, -1).sum(axis=1), np.histogram(pattern.points[:, 0], edges[::20])[0]
    assert shapely.intersects_xy(ISLANDS, *pattern.points.T).all()
    assert np.sum((observed - expected) ** 2 / expected) < stats.chi2.isf(0.001, 14)


def test_a_function_of_x_and_y():
    def bump(x, y, peak, width):
        return peak * jnp.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / (2 * width**2))

    model = pp.Poisson(bump, priors={"peak": dist.LogNormal(8, 2), "width": dist.LogNormal(-2, 1)})
    pattern = model.simulate({"peak": 20_000, "width": 0.05}, SQUARE)
    assert pp.fit(model, pattern, "mle").params["width"] == pytest.approx(
        np.sqrt(np.mean((pattern.points - 0.5) ** 2)), rel=1e-4
    )


def test_blocks_and_counts_in_a_polygon():
    pattern = pp.Poisson().simulate({"rate": 300}, ISLANDS)
    fit = pp.Fit.from_params(pp.Poisson(), pattern, {"rate": 300})
    exported = fit.to_arviz()
    blocks, counts = exported.log_likelihood["events"].values[0, 0], exported.observed_data["events"].values
    areas = (counts * np.log(300) - blocks) / 300
    assert counts.sum() == len(pattern) and (areas > 0).all() and areas.sum() == pytest.approx(ISLANDS.area)
    disc = shapely.Point(0.9, 0.5).buffer(0.3)
    assert fit.expected_count(disc, clip=True).mean == pytest.approx(300 * (disc & ISLANDS).area)


def test_a_raster_may_be_missing_outside_the_window_only():
    raster = pp.Raster([[0, 1], [2, np.nan]], [0.25, 0.75], [0.25, 0.75])
    model, params = pp.Poisson(covariates={"soil": raster}), {"intercept": 0, "coef": [1]}
    assert model.log_likelihood(pp.Pattern([], L_SHAPE), params) == pytest.approx(-np.exp([0, 1, 2]).sum() / 4)
    values = np.ones((10, 10))
    values[6, 6] = np.nan
    holed = {"soil": pp.Raster(values, *[np.arange(0.05, 1, 0.1)] * 2)}
    for each in (pp.Poisson(covariates=holed), pp.LGCP(covariates=holed)):
        with pytest.raises(ValueError, match=r"'soil' is missing.*0\.[5-9].*whole window"):
            pp.fit(each, pp.Pattern([[0.1, 0.1]], SQUARE))
    with pytest.raises(ValueError, match="whole window, not only at the events"):
        pp.LGCP(covariates={"soil": np.ones(3)})


def test_what_needs_time_refuses_a_pattern():
    fit = pp.Fit.from_params(pp.Poisson(), pp.datasets.cells(), {"rate": 42})
    for call in (
        lambda: fit.forecast(2),
        lambda: pp.diagnostics.time_rescaling(fit),
        lambda: pp.fit(pp.Hawkes(), fit.data),
    ):
        with pytest.raises(ValueError, match="[Pp]attern"):
            call()
