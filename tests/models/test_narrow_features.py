"""Features far narrower than the default quadrature, against their areas in closed form."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely

import ppmodels as pp

SIDE = 2e4
WINDOW = ((0, SIDE), (0, SIDE))
EMPTY = pp.Pattern([], WINDOW)
SEARCHED = 20 * SIDE * 3 * np.sqrt(2 * np.pi)


def road(x, y):
    return 1.0 * (np.abs(x - 7730) < 10)


def diagonal(x, y):
    return 1.0 * (np.abs(x - y) < 14)


def ring(x, y):
    return 1.0 * (np.abs(np.hypot(x - 9e3, y - 11e3) - 3e3) < 10)


def detection(x, y):
    return -((x % 1000 - 500) ** 2) / 18


def area_of(indicator, pattern):
    """By the likelihood of a rate that is 2 on the feature and 1 off it."""
    value = pp.Poisson(covariates=[indicator]).log_likelihood(pattern, {"intercept": 0, "coef": [np.log(2)]})
    return -value - pattern.area


@pytest.mark.slow
@pytest.mark.parametrize(
    ("indicator", "window", "area"),
    [
        (road, WINDOW, 20 * SIDE),
        (diagonal, WINDOW, SIDE**2 - (SIDE - 14) ** 2),
        (ring, WINDOW, 2 * np.pi * 3e3 * 20),
        (road, shapely.Polygon([(0, 0), (SIDE, 0), (0, SIDE)]), 20 * (SIDE - 7730)),
        (lambda x, y: road(x, y) + road(y, x), WINDOW, 40 * SIDE + 400),
        (lambda x, y: 1.0 * (np.hypot(x - 9e3, y - 11e3) < 40), WINDOW, np.pi * 1600),
        (lambda x: road(x, x), [(0, SIDE)], 20),
        (lambda x, y, z: road(z, x), [(0, 1), (0, 1), (0, SIDE)], 20),
    ],
    ids=["road", "diagonal", "ring", "triangle", "crossing", "spot", "line", "box"],
)
def test_the_area_of_a_narrow_feature(indicator, window, area):
    assert area_of(indicator, pp.Pattern([], window)) == pytest.approx(area, rel=2e-3)


@pytest.mark.slow
def test_a_fit_its_priors_blocks_counts_and_simulations_see_a_diagonal_road():
    model = pp.Poisson(covariates={"near": diagonal})
    area = SIDE**2 - (SIDE - 14) ** 2
    plants = model.simulate({"intercept": np.log(1e-6), "coef": [np.log(1e3)]}, WINDOW)
    near = diagonal(*plants.points.T).sum()
    assert near == pytest.approx(1e-3 * area, abs=4 * np.sqrt(1e-3 * area))
    fit = pp.fit(model, plants, "mle")
    assert fit.params["coef"][0] == pytest.approx(
        np.log(near / area * (SIDE**2 - area) / (len(plants) - near)), abs=2e-3
    )
    share = area / SIDE**2
    frozen = pp.Fit.from_params(model, plants, {"intercept": np.log(1e-6), "coef": [np.log(1e3)]})
    assert frozen.priors["coef"].scale == pytest.approx(2.5 / np.sqrt(share * (1 - share)), rel=2e-3)
    corner = 1e-6 * (5e3**2 + 999 * (5e3**2 - (5e3 - 14) ** 2))
    assert frozen.expected_count(((0, 5e3), (0, 5e3))).mean == pytest.approx(corner, rel=2e-3)
    blocks = pp.diagnostics.predictive_log_likelihood(frozen, EMPTY, n_blocks=16).pointwise
    assert -blocks[0] == pytest.approx(corner, rel=5e-3)


@pytest.fixture(scope="module")
def sightings():
    rng = np.random.default_rng(0)
    across = 500 + 1000 * rng.integers(10, size=300) + rng.normal(0, 3, 300)
    return pp.Pattern(np.column_stack([across, rng.uniform(0, SIDE, 300)]), WINDOW)


@pytest.mark.slow
def test_transects_count_whether_or_not_anything_was_seen_on_them(sightings):
    fit = pp.fit(pp.Poisson(offset=detection), sightings, "mle")
    assert np.exp(fit.params["intercept"]) == pytest.approx(300 / SEARCHED, rel=1e-3)
    slope = np.tile(np.array([0, 1, 2, 3])[:, None] / 3, 4)
    value = pp.LGCP(4, offset=detection).log_likelihood(EMPTY, {"intercept": 0, "weights": slope})
    assert -value == pytest.approx(SEARCHED * np.mean(np.exp((np.arange(20) + 0.5) / 20)), rel=1e-3)


@pytest.mark.slow
def test_a_width_that_is_a_parameter_is_fitted_and_survives_saving(sightings, tmp_path):
    def half_normal(x, y, rate, sigma):
        return rate * jnp.exp(9 * detection(x, y) / sigma**2)

    model = pp.Poisson(half_normal, priors={"rate": dist.LogNormal(-9, 2), "sigma": dist.LogNormal(1.5, 1)})
    fit = pp.fit(model, sightings, "mle")
    sigma = np.sqrt(-18 * detection(*sightings.points.T).mean())
    assert fit.params["sigma"] == pytest.approx(sigma, rel=5e-3)
    assert fit.params["rate"] == pytest.approx(300 / SEARCHED * 3 / sigma, rel=5e-3)
    fit._at_params().save(tmp_path / "fit.nc", log_likelihood=False)
    assert pp.load(tmp_path / "fit.nc", model)._at_params().expected_count().mean == pytest.approx(300, rel=2e-3)


def test_brief_pulses_in_time():
    def pulse(t):
        return 1.0 * ((t + 333.3) % 1000 < 0.5)

    params = {"intercept": -8.0, "coef": [11.0]}
    expected = 25 * np.exp(3) + (5e4 - 25) * np.exp(-8)
    for model, values in [
        (pp.Poisson(covariates=[pulse]), params),
        (pp.Poisson(lambda t: np.exp(11 * pulse(t) - 8)), {}),
    ]:
        fit = pp.Fit.from_params(model, pp.Events([], (0, 5e4)), values)
        assert -fit.log_likelihood == pytest.approx(expected, rel=1e-5)
        assert fit.expected_count((5e4, 1e5)).mean == pytest.approx(expected, rel=1e-5)
        for events in (model.simulate(values, (0, 5e4)), *fit.forecast(1e5, n=1)):
            assert len(events) == pytest.approx(expected, abs=4 * np.sqrt(expected))


def test_smooth_functions_keep_the_plain_grid(sightings):
    covariates = [lambda x, y: np.sin(x / 900) * y, lambda x, y: np.hypot(x - 9e3, y - 11e3), lambda x, y: x > 7730]
    assert not pp.Poisson(covariates=covariates).frozen((sightings,))._predictor.terms[1].hints


def test_a_function_is_not_probed_on_the_edge():
    pattern = pp.Pattern([[0.5, 0.5]], ((0, 1), (0, 1)))
    model = pp.Poisson(covariates=[lambda x, y: np.log(x)])
    assert model.log_likelihood(pattern, {"intercept": 0, "coef": [1]}) == pytest.approx(np.log(0.5) - 0.5)


def test_what_cannot_be_integrated_is_refused(sightings):
    x0, y0 = sightings.points[0]
    with pytest.raises(ValueError, match="'nest' is too rough.*wide"):
        pp.fit(pp.Poisson(covariates={"nest": lambda x, y: np.hypot(x - x0, y - y0) < 0.3}), sightings)
    for method in ("laplace", "mcmc", "svi"):
        with pytest.raises(ValueError, match="coarser than the basis"):
            pp.fit(pp.LGCP(6, n_cells=2), sightings, method)
