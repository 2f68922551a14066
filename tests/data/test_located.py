"""Events with places: the record, its readers, and the one scale that all their fits share."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from scipy import integrate, stats

import ppmodels as pp
from ppmodels.terms import Factor, Field, Linear, Offset, Smooth

from formulas import ELL, NEARBY
from twins import assert_same_fit, reloaded

BOX = ((0, 4), (0, 2))
POINTS = [[1, 1], [3, 0.5], [9, 1], [2, 2]]


@pytest.fixture(scope="module")
def events():
    return pp.Hawkes(space="gaussian").simulate(NEARBY, (0, 10), region=ELL)


def test_places_follow_their_events():
    made = pp.Events([3, 1, 2], (0, 5), locations=[[3, 0], [1, 0], [2, 0]], region=BOX, gaps=[(4, 5)])
    assert made.locations[:, 0].tolist() == [1, 2, 3] and made.domain.measure == 32
    assert made.between(1.5, 5).locations[:, 0].tolist() == [2, 3]
    assert made.within(((0, 2.5), (0, 2))).times.tolist() == [1, 2] and made.unlocated().domain.measure == 4


def test_what_lies_outside_is_refused_dropped_or_kept_as_history():
    arguments = {"times": [-1, 1, 2, 6], "window": (0, 5), "locations": POINTS, "region": BOX}
    with pytest.raises(ValueError, match=r"\(9.0, 1.0\) lies outside the region"):
        pp.Events(**arguments)
    with pytest.warns(UserWarning, match="Dropped 3 of 4"):
        assert len(pp.Events(**arguments, outside="drop")) == 1
    with pytest.warns(UserWarning, match="Dropped 1 of 4"):
        kept = pp.Events(**arguments, outside="history")
    assert len(kept) == 1 and "1 earlier, 1 unscored, 1 dropped" in repr(kept)
    with pytest.raises(ValueError, match="never guessed"):
        pp.Events([1], (0, 2), locations=[[0, 0]])
    with pytest.raises(ValueError, match="a row for each of the 2 events"):
        pp.Events([1, 2], (0, 2), locations=[[0, 0]], region=BOX)
    with pytest.raises(ValueError, match="all have locations"):
        pp.fit(pp.Poisson(), [kept, kept.unlocated()])


def test_a_catalogue_in_degrees_is_read_in_kilometres(tmp_path):
    frame = pd.DataFrame(
        {"time": ["2020-01-02", "2020-01-01", "2020-01-03"], "lat": [1, 0, 3], "lon": [179.5, -179.5, 179]}
    )
    frame.to_csv(tmp_path / "quakes.csv", index=False)
    options = {"window": ("2020-01-01", "2020-01-04"), "region": ((179, -179), (-1, 2))}
    with pytest.raises(ValueError, match="project=True"):
        pp.read_events(tmp_path / "quakes.csv", **options)
    with pytest.raises(ValueError, match="line 4.*outside the region"):
        pp.read_events(tmp_path / "quakes.csv", project=True, **options)
    read = pp.read_events(tmp_path / "quakes.csv", project=True, outside="history", **options)
    assert np.linalg.norm(np.diff(read.locations, axis=0)) == pytest.approx(156.9, abs=0.2)
    assert read.area == pytest.approx(6 * 111.32 * 110.58, rel=1e-3) and "1 unscored" in repr(read)
    np.testing.assert_allclose(read.to_plane([[-179.5, 0]]), read.locations[:1])
    framed = pp.Events.from_frame(frame, project=True, outside="history", **options)
    assert np.array_equal(framed.locations, read.locations)


def own_hawkes(events):
    baseline = numpyro.sample("baseline", dist.LogNormal(2, 1))
    numpyro.sample("events", pp.distributions.HawkesProcess(baseline, 0.5, 2.0), obs=events)


@pytest.mark.parametrize(
    "model",
    [
        pp.Hawkes(),
        pytest.param(own_hawkes, marks=pytest.mark.slow),
        pytest.param(pp.GLM(pp.bases.Boxcar([0, 0.5])), marks=pytest.mark.slow),
        pytest.param(pp.PoissonLDS(1, bin_width=0.25), marks=pytest.mark.slow),
    ],
)
def test_a_model_of_time_spreads_events_evenly(model, events):
    past, future = events.split(7.0)
    located, plain = pp.fit(model, past), pp.fit(model, past.unlocated())
    assert located.log_likelihood == pytest.approx(plain.log_likelihood - len(past) * np.log(ELL.area))
    score = pp.diagnostics.predictive_log_likelihood(located, future)
    assert score.spatial == pytest.approx(-len(future) * np.log(ELL.area))
    assert score.temporal == pytest.approx(pp.diagnostics.predictive_log_likelihood(plain, future.unlocated()).total)
    assert located.intensity([[3.0, 1, 1]]).mean == pytest.approx(plain.intensity([3.0]).mean / ELL.area)
    [made] = located.forecast(10, n=1)
    assert made.domain.contains(np.column_stack([made.times, made.locations])).all()
    with pytest.raises(ValueError, match="different data"):
        pp.compare({"located": located, "plain": plain})


def test_a_constant_rate_is_per_time_and_area(events):
    fit = pp.fit(pp.Poisson(), events, "mle")
    assert fit.params["rate"] == pytest.approx(len(events) / 560, rel=1e-4)
    flat = pp.Hawkes().log_likelihood(events, {"baseline": 56 * fit.params["rate"], "branching_ratio": 0, "decay": 1})
    assert fit.log_likelihood == pytest.approx(flat)


SEASON = pp.Signal([0, 2, 7, 10], [0.0, 1.0, -1.0, 0.5])
SOIL = pp.Raster([[0.0, 1.0], [2.0, 0.5]], [1, 3], [0.5, 1.5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params", "log_rate"),
    [
        (
            pp.Additive({"season": Linear(SEASON), "soil": Offset(SOIL)}),
            {"intercept": -1.0, "season": 0.7},
            lambda t, x, y: -1 + 0.7 * SEASON(t) + SOIL(x, y),
        ),
        (
            pp.Poisson(covariates={"wave": lambda x, y, t: np.sin(t - x), "north": lambda x, y: y}),
            {"intercept": 0.0, "coef": [0.5, -0.3]},
            lambda t, x, y: 0.5 * np.sin(t - x) - 0.3 * y,
        ),
        (
            pp.Poisson(lambda t, slope: jnp.exp(slope * t), priors={"slope": dist.Normal()}),
            {"slope": 0.1},
            lambda t, x, y: 0.1 * t,
        ),
        (
            pp.Additive({"east": Factor(lambda x, y: x > 2), "t": Linear("t")}),
            {"intercept": 0.0, "east": 1.0, "t": -0.1},
            lambda t, x, y: (x > 2) - 0.1 * t,
        ),
    ],
)
def test_a_rate_over_time_by_region_has_its_integral(model, params, log_rate):
    made = model.simulate(params, (0, 10), region=BOX, gaps=[(4, 5)])
    sides = (np.arange(n) + 0.5 for n in (1000, 40, 20))
    t, x, y = np.meshgrid(*(side * step for side, step in zip(sides, (0.01, 0.1, 0.1), strict=True)), indexing="ij")
    rates = np.exp(log_rate(t.ravel(), x.ravel(), y.ravel())).reshape(t.shape) * ((t < 4) | (t > 5))
    ground = rates.sum(axis=(1, 2)) * 0.01
    expected = log_rate(made.times, *made.locations.T).sum() - ground.sum() * 0.01
    assert model.log_likelihood(made, params) == pytest.approx(expected, abs=0.01 * np.sqrt(len(made)))
    fit = pp.Fit.from_params(model, made, params)
    assert fit.intensity(t[[150, 820], 0, 0]).mean == pytest.approx(ground[[150, 820]], rel=0.01)
    assert fit.expected_count((1, 7.5)).mean == pytest.approx(ground[100:750].sum() * 0.01, rel=0.003)
    assert fit.rate_map([[3.05, 0.55]]).mean == pytest.approx(rates[:, 30, 5].sum() / 900, rel=0.003)
    places = np.vstack([np.column_stack([each.times, each.locations]) for each in fit.simulate(20)])
    counts = np.histogramdd(places, (5, 4, 2), [(0, 10), *BOX])[0]
    due = 20 * 1e-4 * rates.reshape(5, 200, 4, 10, 2, 10).sum(axis=(1, 3, 5))
    assert stats.chi2.sf(np.sum((counts - due) ** 2 / due), due.size) > 0.001


def test_a_narrow_feature_in_the_plane_is_integrated():
    model = pp.Poisson(lambda x, y: 1 + 500 * np.exp(-((x - 1.234) ** 2 + (y - 0.77) ** 2) / (2 * 0.01**2)))
    seen = pp.Events([1.0], (0, 10), locations=[[1.234, 0.77]], region=BOX)
    assert model.log_likelihood(seen, {}) == pytest.approx(np.log(501) - 10 * (8 + 500 * 2 * np.pi * 1e-4), abs=0.02)


@pytest.mark.slow
def test_a_field_evolves_and_is_forecast_and_saved(tmp_path):
    truth = {"intercept": 1.0, "length_scale": 3.0, "time_scale": 10.0, "field_sd": 1.0}
    made = pp.LGCP(6).simulate(truth, (0, 20), region=BOX)
    fit = pp.fit(pp.LGCP(6), made, num_samples=100)
    same = pp.fit(pp.Additive({"field": Field(n_basis=6)}), made, num_samples=100)
    assert fit.converged and fit.log_likelihood == pytest.approx(same.log_likelihood, abs=0.3)
    assert fit.params["time_scale"] == pytest.approx(same.params["field_time_scale"], rel=0.05)
    near, far = (fit.intensity([[t, 2, 1]]) for t in (10, 60))
    assert far.upper / far.lower > 3 * near.upper / near.lower
    times = np.linspace(0, 20, 41)
    assert integrate.simpson(fit.intensity(times).mean, x=times) == pytest.approx(len(made), rel=0.03)
    assert same.forecast(25, n=2)[0].window == (20, 25) and len(same.plot_effects().axes) == 2
    assert_same_fit(reloaded(fit, tmp_path, None), fit)


@pytest.mark.slow
def test_separable_smooth_terms_are_recovered():
    truth = pp.Poisson(covariates={"season": lambda t: np.sin(t), "east": lambda x, y: x})
    made = truth.simulate({"intercept": 1.5, "coef": [0.8, 0.4]}, (0, 12), region=BOX)
    fit = pp.fit(pp.Additive({"t": Smooth("t", n_basis=12), "map": Field(over=["x", "y"], n_basis=5)}), made)
    times = np.linspace(0.5, 11.5, 12)
    assert np.std(fit.effect("t", times).mean - 0.8 * np.sin(times)) < 0.15
    assert np.diff(fit.effect("map", [[0.5, 1], [3.5, 1]]).mean) == pytest.approx(1.2, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*basis is too coarse")
def test_a_coarse_field_on_a_short_part_of_its_window_does_not_run_away():
    region = shapely.Polygon([(0, 0), (10, 0), (10, 4), (4, 4), (4, 8), (0, 8)])
    events = pp.Poisson().simulate({"rate": 0.4}, (0, 25), region=region)
    whole = pp.fit(pp.LGCP(6), events, num_samples=100, repair=False)
    part = pp.fit(whole.model, events.split(5.0)[0], num_samples=100, repair=False)
    assert part.converged and np.median(part.draws["field_sd"]) < 0.5
