"""Places that were rounded to a grid, moved to a centre or a junction, or are known only to a distance."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.spatial import KDTree

import ppmodels as pp
from ppmodels.data._candidates import Candidates
from ppmodels.data._possible_places import Centres
from ppmodels.data.core._accuracy import Accuracy, detected_grid
from ppmodels.inference.inexact._true_records import TrueRecords
from ppmodels.terms import Field

from twins import assert_same_fit, reloaded

SQUARE = (0, 1), (0, 1)
BOX = (0, 20), (0, 20)
SPREAD = {"baseline": 0.002, "branching_ratio": 0.5, "decay": 1.0, "scale": 0.4}


def on_grid(points, step):
    return (np.floor(points / step) + 0.5) * step


def candidates_of(pattern, n=400):
    return Candidates((pattern._spread(),), np.random.default_rng(0), n).rows


@pytest.fixture(scope="module")
def streets():
    lines = [shapely.LineString([(0, k), (4, k)]) for k in range(5)]
    return pp.LinearNetwork.from_lines(
        lines + [shapely.LineString([(k, 0), (k, 4)]) for k in range(5)], join_crossings=True
    )


@given(seed=st.integers(0, 99), factor=st.sampled_from([1.0, 1000.0]), origin=st.sampled_from([0.0, 5e5]))
def test_spread_places_depend_on_no_unit_origin_or_order(seed, factor, origin):
    rng = np.random.default_rng(seed)
    points, order = rng.random((12, 2))[rng.integers(12, size=30)], rng.permutation(30)
    one = pp.Poisson().observed(pp.Pattern(points, SQUARE, accuracy=0.2)).points
    window = origin + factor * np.array(SQUARE)
    other = pp.Poisson().observed(pp.Pattern(origin + factor * points[order], window, accuracy=0.2 * factor)).points
    assert np.linalg.norm(one - points, axis=1).max() <= 0.2 and len(np.unique(one, axis=0)) == 30
    assert np.sort((other - origin) / factor, axis=0) == pytest.approx(np.sort(one, axis=0), abs=1e-6)


@given(step=st.sampled_from([0.01, 1 / 60, 100.0]), origin=st.sampled_from([0.0, 4.3e5]), seed=st.integers(0, 99))
def test_a_grid_is_detected_at_any_unit_and_origin(step, origin, seed):
    exact = np.random.default_rng(seed).uniform(0, 30, (60, 2))
    plane = pp.Pattern([], origin + step * np.array([[0, 30]] * 2))
    assert np.ptp(detected_grid(origin + step * on_grid(exact, 1), plane).reach, axis=0) == pytest.approx(
        step, rel=1e-5
    )
    assert detected_grid(origin + step * exact, plane) is None


def test_places_that_were_rounded_down_have_their_cells_above_them():
    points = np.floor(np.random.default_rng(0).uniform(0, 10, (200, 2)))
    assert detected_grid(points, pp.Pattern([], ((0, 10), (0, 10)))).reach == pytest.approx(np.array([[0, 0], [1, 1]]))


def test_a_true_place_is_uniform_in_its_disc_or_else_nearest_to_its_centre():
    disc = candidates_of(pp.Pattern([[0.5, 0.5], [0.6, 0.5]], SQUARE, accuracy=[0.3, 0.1]))
    assert stats.kstest(np.sum((disc[0] - 0.5) ** 2, axis=1) / 0.3**2, "uniform").pvalue > 0.01
    assert 0.09 < np.linalg.norm(disc[1] - [0.6, 0.5], axis=1).max() <= 0.1
    cell = candidates_of(pp.Pattern([[0.5, 0.5], [0.5, 0.5], [0.6, 0.5]], SQUARE, accuracy=5))
    assert stats.kstest(cell[:2, :, 0].ravel() / 0.55, "uniform").pvalue > 0.01 and cell[2, :, 0].min() >= 0.55


def test_centres_that_got_no_point_are_drawn_in_their_number():
    rng = np.random.default_rng(0)
    centres, places = rng.random((1000, 2)), rng.random((700, 2))
    known = Centres(centres[KDTree(centres).query(places)[1]], 0.1)
    trees = [known.with_unknown(places, pp.Pattern([], SQUARE)._region, rng) for _ in range(20)]
    assert len(known.places) < 550 and np.mean([tree.n for tree in trees]) == pytest.approx(1000, rel=0.1)
    assert all(np.array_equal(tree.query(places)[1], known.own) for tree in trees)


def test_on_a_network_a_true_place_is_uniform_along_the_streets(streets):
    near = candidates_of(pp.Pattern([[2, 2.1]], streets, accuracy=0.3))[0]
    # 0.6 of the street that it is on, and a chord of the one that crosses.
    across = 2 * np.sqrt(0.3**2 - 0.1**2)
    assert stats.binomtest(int(np.sum(near[:, 0] != 2)), 400, across / (across + 0.6)).pvalue > 0.01
    both = pp.Pattern([[2, 2], [1, 2.5]], streets)._with_accuracy(Accuracy("junctions", np.zeros(1)))
    at_junction, between = candidates_of(both)
    assert stats.kstest(2 * np.abs(at_junction - 2).sum(axis=1), "uniform").pvalue > 0.01
    assert (between == [1, 2.5]).all() and streets.contains(at_junction).all()


def test_true_places_follow_their_exact_conditional(float64):
    """A parent and a possible child in cells side by side, against the likelihood at many uniform pairs of places."""
    model = pp.Hawkes(space="power_law")
    params = {"baseline": 0.01, "branching_ratio": 0.6, "decay": 1.0, "scale": 0.5, "q": 2.5}
    recorded = np.array([[10.0, 10.0], [11.0, 10.0]])
    events = pp.Events([1, 1.5], (0, 5), locations=recorded, region=BOX)
    events = model.observed(events._with_accuracy(Accuracy("grid", np.array([[-0.5] * 2, [0.5] * 2]))))
    rng = np.random.default_rng(0)
    pairs = recorded + rng.uniform(-0.5, 0.5, (100_000, 2, 2))
    squares = np.sum((pairs[:, 1] - pairs[:, 0]) ** 2, axis=1)
    weights = 0.01 + 0.6 * np.exp(-0.5) * 1.5 / (np.pi * 0.25) * (1 + squares / 0.25) ** -2.5
    chain, frozen = TrueRecords((events,), rng), model.frozen((events,))
    draws = []
    for k in range(800):
        if k % 40 == 0:
            chain.refresh()
        draws.append(chain.redrawn(frozen, frozen._checked(params), 2)[0].locations)
    expected = np.average(pairs, axis=0, weights=weights)
    assert np.mean(draws, axis=0) == pytest.approx(expected, abs=0.035) and expected[0, 0] > 10.12


def test_a_covariate_that_is_finer_than_the_grid_keeps_its_slope(tmp_path):
    """Against the likelihood of the counts in the cells, each with its exact integral."""
    values = np.random.default_rng(0).normal(size=(40, 40)) / 2 + np.sin(np.arange(40) / 3)[:, None] / 2
    centres = (np.arange(40) + 0.5) / 40
    model = pp.Poisson(covariates={"z": pp.Raster(values, centres, centres, interpolation="nearest")})
    exact = model.simulate({"intercept": 6.5, "coef": [1.0]}, SQUARE)
    counts = np.histogram2d(*exact.points.T, bins=10, range=SQUARE)[0]

    def deviance(slope):
        masses = np.exp(slope * values).reshape(10, 4, 10, 4).sum(axis=(1, 3))
        return -np.sum(counts * np.log(masses / masses.sum()))

    best = optimize.minimize_scalar(deviance).x
    sd = ((deviance(best + 0.01) + deviance(best - 0.01) - 2 * deviance(best)) / 1e-4) ** -0.5
    fit = pp.fit(model, pp.Pattern(on_grid(exact.points, 0.1), SQUARE))
    assert "on a grid of 0.1" in repr(fit) and "true places" in fit.route
    assert fit.draws["coef"].mean() == pytest.approx(best, abs=0.35 * sd)
    assert fit.draws["coef"].std() == pytest.approx(sd, rel=0.2)
    rates = np.exp(fit.params["intercept"] + fit.params["coef"] * values).reshape(10, 4, 10, 4).mean(axis=(1, 3))
    assert fit.log_likelihood == pytest.approx(np.sum(counts * np.log(rates)) - rates.mean(), abs=6)
    assert_same_fit(reloaded(fit, tmp_path), fit)
    shuffled = pp.Pattern(np.random.default_rng(0).permutation(fit.data.points), SQUARE)
    assert pp.fit(model, shuffled).draws["coef"] == pytest.approx(fit.draws["coef"])
    assert pp.compare({"flat": pp.fit(pp.Poisson(), pp.Pattern(fit.data.points, SQUARE)), "z": fit}).index[0] == "z"


def test_a_fine_grid_is_left_as_it_is():
    model = pp.Poisson(covariates={"x": lambda x, y: x})
    pattern = pp.Pattern(np.random.default_rng(0).random((200, 2)).round(3), SQUARE)
    assert pp.fit(model, pattern).data is pattern


@pytest.mark.parametrize(
    "model", [pp.LGCP(), pp.Additive({"map": Field()}), pp.Thomas(), pp.Strauss(0.05), pp.Hawkes(space="gaussian")]
)
@pytest.mark.parametrize("digits", [5, 15])
def test_repeats_with_no_known_cause_are_refused(model, digits):
    rng = np.random.default_rng(0)
    points = rng.random((40, 2)).round(digits)[rng.integers(40, size=120)]
    events = pp.Events(rng.random(120), (0, 1), locations=points, region=SQUARE)
    with pytest.raises(ValueError, match="same place.*accuracy=.*distinct"):
        pp.fit(model, events if isinstance(model, pp.Hawkes) else events.pattern())


def test_a_model_that_needs_exact_distances_refuses_a_coarse_grid():
    pattern = pp.Pattern(on_grid(np.random.default_rng(0).random((150, 2)), 0.1), SQUARE)
    for model, method in (pp.Strauss(0.05), None), (pp.Thomas(), "contrast"):
        with pytest.raises(ValueError, match="on a grid of 0.1.*exact distances"):
            pp.fit(model, pattern, method)


def test_readers_take_an_accuracy_or_a_column_of_them():
    table = pd.DataFrame({"time": [3, 1, 2], "lon": [0.1, 0.2, 0.3], "lat": [50.1, 50.2, 50.3], "km": [0.1, 2, 5]})
    region = (0, 0.4), (50, 50.4)
    events = pp.Events.from_frame(table, window=(0, 4), region=region, project=True, accuracy="km")
    pattern = pp.Pattern.from_frame(table, window=region, project=True, accuracy="km")
    assert events._accuracy.radii(events.locations).tolist() == [2, 5, 0.1]
    assert pattern._accuracy.radii(pattern.points).tolist() == [0.1, 2, 5]
    in_metres = events.pattern().to_crs("EPSG:32631")
    assert in_metres._accuracy.radii(in_metres.points) == pytest.approx([2000, 5000, 100], rel=0.01)
    assert "accuracy 3" in repr(pp.Pattern.from_frame(table, window=region, project=True, accuracy=3))
    for bad in 0, -1, np.nan, [1, 2]:
        with pytest.raises(ValueError, match="accuracy must be"):
            pp.Pattern([[0.5, 0.5]], SQUARE, accuracy=bad)


def test_cells_that_hold_uneven_numbers_of_grid_lines_get_even_counts():
    points = on_grid(np.random.default_rng(0).random((20_000, 2)), 1 / 12)
    assert stats.chisquare(pp.Pattern(points, SQUARE).bin(8).counts.ravel()).pvalue > 0.01


@pytest.mark.slow
def test_cases_at_centres_give_the_scale_of_their_true_places():
    model = pp.Hawkes(space="gaussian")
    exact = model.simulate(SPREAD, (0, 200), region=BOX)
    centres = np.random.default_rng(0).uniform(0, 20, (600, 2))
    distances, nearest = KDTree(centres).query(exact.locations)
    fit = pp.fit(
        model, pp.Events(exact.times, (0, 200), locations=centres[nearest], region=BOX, accuracy=distances.max())
    )
    assert all(abs(draws.mean() - SPREAD[name]) < 3 * draws.std() for name, draws in fit.draws.items())
    assert pp.diagnostics.time_rescaling(fit).p_value > 0.01


@pytest.mark.slow
def test_a_cluster_model_draws_the_true_places():
    exact = pp.Thomas().simulate({"parent_rate": 25, "mean_offspring": 8, "scale": 0.02}, SQUARE)
    scale = pp.fit(pp.Thomas(), pp.Pattern(on_grid(exact.points, 0.05), SQUARE), num_samples=400).draws["scale"]
    # Places that were only spread over their cells would give 0.029.
    assert abs(scale.mean() - 0.02) < 3 * scale.std() < 0.006


@pytest.mark.slow
def test_a_field_on_streets_does_not_shrink_onto_the_junctions(streets):
    rng = np.random.default_rng(0)
    exact = streets.uniform(150, rng)
    fit = pp.fit(pp.LGCP(100), pp.Pattern(exact.round(), streets))
    count = fit.expected_count()
    assert "at junctions" in repr(fit) and count.lower < 150 < count.upper
    rates = fit.intensity(streets.vertices)
    assert np.mean((rates.lower < 150 / 40) & (rates.upper > 150 / 40)) >= 0.85
