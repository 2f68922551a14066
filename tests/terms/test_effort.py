"""Transects whose strips overlap, and effort in an abundance. The reference is conventional distance sampling."""

import numpy as np
import pytest
import shapely
from scipy.integrate import quad

import ppmodels as pp
from ppmodels.terms import Detection, Distance, Offset
from ppmodels.terms.effects._passes import pass_distances

HAZARD = {"intercept": 0.0, "seen_scale": 1.0, "seen_shape": 3.0}
EFFECTIVE_WIDTH = 2 * quad(lambda d: -np.expm1(-(d**-3.0)), 0, 2)[0]
ALONG = [(0, 0), (30, 0)]


def strips(lines):
    return shapely.union_all(shapely.buffer(lines, 2, cap_style="flat"))


@pytest.mark.parametrize(
    "corners",
    [
        [ALONG, ALONG, ALONG],
        [ALONG, [(15, -10), (15, 10)]],
        [[(0, 0), (10, 0)], [(10, 0), (20, 0)], [(20.1, 0), (30, 0)], [(5, 1), (25, 1)]],
        [[(0, 0), (900, 500)], [(0, 10), (900, 480), (100, 900)]],
    ],
    ids=["three times", "crossing", "segments in a row", "long and slanting"],
)
def test_the_expected_count_is_the_effort_times_the_effective_width(corners):
    lines = [shapely.LineString(each) for each in corners]
    model = pp.Additive({"seen": Detection(lines, "hazard_rate")})
    found = -model.log_likelihood(pp.Pattern([], strips(lines)), HAZARD)
    assert found == pytest.approx(EFFECTIVE_WIDTH * shapely.length(lines).sum(), rel=3e-3)


def test_a_line_counts_again_where_it_comes_back_and_not_where_it_bends():
    track = Distance(shapely.LineString([(0, 0), (10, 0), (20, 1), (20, 10), (5, 10), (5, -5)]))
    found = pass_distances(track, 2.0, np.array([[10, -1], [10, 1], [5.5, 1], [12, 5]]))
    np.testing.assert_allclose(found, [[1, np.inf], [1, np.inf], [0.5, 1], [4.776, np.inf]], rtol=0.01)


def test_points_that_were_visited_twice_and_their_abundance():
    rng = np.random.default_rng(0)
    stations = np.array([[20.0, 20], [26, 20], [70, 60], [70, 60]])
    animals = rng.uniform(0, 100, (4, 20_000, 2))
    apart = np.linalg.norm(animals - stations[:, None], axis=2)
    seen = animals[(apart < 9.9) & (rng.random(apart.shape) < np.exp(-(apart**2) / 32))]
    circles = shapely.union_all(shapely.buffer(shapely.points(stations), 10))
    fit = pp.fit(pp.Additive({"seen": Detection(stations)}), pp.Pattern(seen, circles), num_samples=50)
    total = fit.abundance(((0, 100), (0, 100)), 0.99)
    assert total.lower < 20_000 < total.upper < 25_000
    assert "2 passes add up" in repr(fit.model._settings())


def test_abundance_and_density_are_at_an_effort_of_one():
    line = shapely.LineString(ALONG)
    visits = pp.Raster(np.log([[2, 2], [5, 5]]), [7.5, 22.5], [-1, 1])
    model = pp.Additive({"seen": Detection(line, "hazard_rate"), "visits": Offset(visits)})
    fit = pp.Fit.from_params(model, pp.Pattern([[1, 1]], strips([line])), HAZARD)
    assert fit.expected_count().mean == pytest.approx(15 * 7 * EFFECTIVE_WIDTH, rel=1e-3)
    assert fit.abundance(((0, 50), (-20, 20))).mean == pytest.approx(2000)
    assert fit.rate_map([[20, 10]]).mean == pytest.approx(1)


def test_a_new_survey_with_more_passes_than_any_fitted_is_refused():
    line = shapely.LineString(ALONG)
    once, twice = (pp.Pattern([[1, 1]], strips([line]), attributes={"lines": Distance([line] * n)}) for n in (1, 2))
    model = pp.Additive({"seen": Detection("lines", "hazard_rate")})
    both = model.log_likelihood([once, twice], HAZARD)
    assert both == pytest.approx(np.log(2 * np.expm1(-1) ** 2) - 90 * EFFECTIVE_WIDTH, rel=1e-3)
    with pytest.raises(ValueError, match="pass some places 2 times"):
        pp.Fit.from_params(model, once, HAZARD).model.log_likelihood(twice, HAZARD)


@pytest.mark.parametrize("distance", [shapely.LineString(ALONG), lambda x, y: np.abs(y)], ids=["line", "function"])
def test_sightings_at_the_observers_position_are_refused(distance):
    logged = pp.Pattern(np.column_stack([np.arange(1, 20), np.full(19, 1e-4)]), ((0, 30), (-2, 2)))
    with pytest.raises(ValueError, match="19 of the 19 points lie on a transect"):
        pp.fit(pp.Additive({"seen": Detection(distance, "hazard_rate")}), logged)
