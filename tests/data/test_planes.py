"""The same places in any coordinate system, and streets as they are drawn."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import ppmodels as pp

# The Dutch grid, whose datum lies over 100 m from that of GPS.
DUTCH = 28992
BOX = (150_000, 152_000), (450_000, 452_000)
AXES = [low + 25 + 50 * np.arange(-10, 50) for low, _ in BOX]
HABITAT = pp.Raster(np.kron(np.random.default_rng(0).integers(2, size=(30, 30)), np.ones((2, 2))), *AXES, crs=DUTCH)


def nests(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(*np.transpose(BOX), (1000, 2))
    return pp.Pattern(points[rng.random(1000) < np.exp(HABITAT(*points.T) - 1)], BOX, crs=DUTCH)


@settings(max_examples=8)
@given(crs=st.sampled_from([4326, 4289, 3857, 32631, 3035]), seed=st.integers(0, 9))
def test_the_same_places_in_any_system_give_the_same_fit(crs, seed):
    own = nests(seed)
    x, y = pyproj.Transformer.from_crs(DUTCH, crs, always_xy=True).transform(*own.points.T)
    outline = shapely.set_srid(shapely.box(*np.transpose(BOX).ravel()), DUTCH)
    window = own.to_crs(crs).window if crs in (4326, 4289) else outline
    project = True if crs in (4326, 4289, 3857) else None
    moved = pp.Pattern.from_frame(pd.DataFrame({"x": x, "y": y}), window=window, crs=crs, project=project)
    assert moved.to_crs(DUTCH).points == pytest.approx(own.points, abs=0.05)
    fits = [pp.fit(pp.Poisson(covariates=HABITAT), each, "mle") for each in (own, moved)]
    assert fits[1].params["coef"] == pytest.approx(fits[0].params["coef"], abs=0.02)  # a quarter of its error


def test_located_events_read_a_raster_at_their_true_places():
    own = nests(0)
    events = pp.Events(np.linspace(0.1, 0.9, len(own)), (0, 1), locations=own.points, region=BOX, crs=DUTCH).to_crs(
        32631
    )
    fit = pp.Fit.from_params(pp.Poisson(covariates=HABITAT), events, {"intercept": 0.0, "coef": 1.0})
    assert np.log(fit.intensity((0.5, events.locations)).mean) == pytest.approx(HABITAT(*own.points.T))


DEGREES = [[5.1, 52.1], [5.2, 52.3], [5.4, 52.2]]
AROUND = (5, 5.5), (52, 52.5)


@pytest.mark.parametrize(
    "job",
    [
        lambda pattern, events: pp.fit(pp.Thomas(), pattern),
        lambda pattern, events: pp.summaries.k_function(pattern),
        lambda pattern, events: pp.summaries.kernel_intensity(pattern, 0.1),
        lambda pattern, events: pp.fit(pp.Hawkes(space="gaussian"), events),
        lambda pattern, events: pp.summaries.space_time_k(events),
        lambda pattern, events: pp.fit(pp.Poisson(), pattern.projected().to_crs(3857)),
    ],
)
def test_degrees_and_distorting_planes_are_refused_wherever_lengths_count(job):
    events = pp.Events([1, 2, 3], (0, 4), locations=DEGREES, region=AROUND, crs=4326)
    with pytest.raises(ValueError, match=r"are off. Use .projected\(\)"):
        job(pp.Pattern(DEGREES, AROUND, crs=4326), events)


def test_a_question_in_degrees_is_converted_if_it_says_so_and_else_refused():
    degrees = pp.Pattern(DEGREES, AROUND, crs=4326)
    best = pp.fit(pp.Poisson(covariates=lambda x, y: x), degrees.projected(), "mle")
    fit = pp.Fit.from_params(best.model, best.data, best.params)
    assert fit.intensity(degrees).mean == pytest.approx(fit.intensity(fit.data.points).mean)
    assert fit.expected_count(degrees).mean == pytest.approx(3, rel=1e-3)
    for question in lambda: fit.intensity(DEGREES), lambda: fit.data.within(AROUND):
        with pytest.raises(ValueError, match="like longitude and latitude"):
            question()


def streets(*lines, **options):
    return pp.LinearNetwork.from_lines(list(map(shapely.LineString, lines)), **options)


@pytest.mark.parametrize("miss", [-0.3, 0, 0.3])
def test_a_street_that_falls_short_or_overshoots_is_joined(miss):
    road, chunk = [(0, 0), (30, 40)], [(15 + miss, 20), (65, 20)]
    network = streets(road, chunk, join_crossings=True, tolerance=0.5)
    assert network.distances([[0, 0]], [[65, 20]])[0, 0] == pytest.approx(75, abs=0.5) and "parts" not in repr(network)
    assert "2 separate parts" in repr(streets(road, chunk, join_crossings=False))


@pytest.mark.parametrize("join_crossings", [None, False, True])
def test_a_stretch_that_two_routes_share_counts_once(join_crossings):
    network = streets([(0, 0), (0.6, 1.8)], [(0.1, 0.3), (0.3, 0.9), (1, 3)], join_crossings=join_crossings)
    assert network.length == pytest.approx(np.sqrt(10)) and len(network.edges) == 4


def test_points_in_another_plane_go_to_that_of_the_streets():
    network = streets([(150_000, 450_000), (151_000, 450_000)], crs=DUTCH)
    x, y = pyproj.Transformer.from_crs(DUTCH, 32631, always_xy=True).transform(150_400, 450_003)
    pattern = pp.Pattern.from_frame(pd.DataFrame({"x": [x], "y": [y]}), window=network, crs=32631, snap=5)
    assert pattern.points[0] == pytest.approx([150_400, 450_000], abs=0.05)
