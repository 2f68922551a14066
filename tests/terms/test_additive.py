import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.terms import Detection, Distance, Effect, Factor, Field, Group, History, Linear, Offset, Smooth

from twins import SQUARE, assert_same_fit, reloaded
from zoo import trials

LAGS = pp.bases.Boxcar([0, 0.05, 0.2])
PHASE = pp.Signal([0, 40, 100, 200], ["rest", "run", "rest", "rest"])


class Hinge(Effect):
    def __init__(self, variable, at):
        super().__init__(variable)
        self.at = at

    def columns(self, values):
        return np.column_stack([values, np.maximum(values - self.at, 0)])


def test_it_restates_the_glm():
    events = pp.Poisson().simulate({"rate": [3, 2]}, (0, 50))
    stimulus = pp.Signal(np.linspace(0, 50, 500), np.random.default_rng(0).normal(size=(500, 2)))
    weights = 0.2 * np.random.default_rng(1).normal(size=(2, 4, 2))
    glm = pp.GLM(LAGS, inputs={"pixels": stimulus})
    terms = {"all": History(LAGS, "all", by="channel"), "pixels": History(LAGS, stimulus, by="channel")}
    params = {"intercept": [1.0, 0.5], "all": weights[:, :2], "pixels": weights[:, 2:]}
    for data in (events, events.bin(0.05)):
        expected = glm.log_likelihood(data, {"baseline": np.exp([1.0, 0.5]), "weights": weights})
        assert pp.Additive(terms).log_likelihood(data, params) == pytest.approx(expected, abs=1e-6)
    one = pp.Additive({"first": History(LAGS, channel=0, by="channel"), "own": History(LAGS)})
    weights = np.stack([weights[:, 0], 0 * weights[:, 0]], axis=1) + np.eye(2)[..., None] * [0.3, -0.2]
    expected = pp.GLM(LAGS).log_likelihood(events, {"baseline": 1.0, "weights": weights})
    own = {"intercept": 0.0, "first": weights[:, 0] - [[0.3, -0.2], [0, 0]], "own": [0.3, -0.2]}
    assert one.log_likelihood(events, own) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("width", [None, 0.05])
@pytest.mark.slow
def test_a_simulation_with_a_history_that_changes_gives_back_its_parameters(width):
    model = pp.Additive({"own": History(LAGS, by=PHASE), "phase": Factor(PHASE), "wave": Linear(np.sin)})
    truth = {"intercept": 3.0, "own": [[-2.0, 0.1], [-0.5, -0.4]], "phase": [0.5], "wave": 0.4}
    blank = pp.Events([], (0, 200), gaps=[(60, 70)])
    known = pp.Fit.from_params(model, blank if width is None else blank.bin(width), truth)
    made = known.simulate(8)
    # In bins, a burst that the history feeds can run away.
    data = [each for each, is_exploded in zip(made, made.is_exploded, strict=True) if not is_exploded]
    if width is None:
        assert pp.diagnostics.time_rescaling(pp.Fit.from_params(model, data, truth)).p_value > 1e-3
        assert pp.diagnostics.time_rescaling(
            pp.Fit.from_params(model, data, truth | {"own": np.zeros((2, 2))})
        ).rejected
    fit = pp.fit(model, data, "mle")
    assert all((np.abs(fit.params[name] - truth[name]) < 3.5 * fit.standard_errors[name]).all() for name in truth)


def test_a_forecast_goes_on_from_the_record_that_it_is_given():
    model = pp.Additive({"own": History(pp.bases.Boxcar(1.0))})
    fit = pp.Fit.from_params(model, pp.Events([], (0, 5)), {"intercept": 3.0, "own": [-50.0]})
    firsts = [each.times[0] for each in fit.forecast(12, 50, history=pp.Events([9.7], (0, 10)))]
    assert 10.7 < min(firsts) < 10.72
    assert fit.intensity([1.0, 2.5], data=pp.Events([0.5], (0, 3))).mean == pytest.approx([0, np.exp(3)], abs=1e-9)


@settings(max_examples=4)
@given(st.sampled_from([1e3, 5e5, 6e6]), st.sampled_from([1.0, 300.0]))
@pytest.mark.slow
def test_a_cubic_surface_does_not_depend_on_origin_or_unit(origin, unit):
    model = pp.Additive({"surface": Linear(["x", "y"], degree=3, products=True)})
    pattern = pp.Poisson(lambda x, y: 300 * np.exp(x * y - y)).simulate({}, SQUARE)
    moved = pp.Pattern(origin + unit * pattern.points, origin + unit * np.array(SQUARE))
    here, there = (pp.fit(model, each, repair=False) for each in (pattern, moved))
    assert there.log_likelihood == pytest.approx(here.log_likelihood - 2 * len(pattern) * np.log(unit), abs=1e-4)
    assert there.intensity(moved.points[:5]).upper * unit**2 == pytest.approx(
        here.intensity(pattern.points[:5]).upper, rel=1e-4
    )


@pytest.mark.slow
def test_the_effects_add_up_to_the_log_rate(tmp_path):
    terms = {"time": Smooth("t", by="side", n_basis=6), "trial": Group("trial"), "bend": Hinge(np.cos, 0.2)}
    model = pp.Additive(terms)
    fit = pp.fit(model, trials(), num_samples=50)
    assert list(fit.model.terms) == [*terms, "side"] and fit.effect("time").columns == ("left", "right")
    best = pp.Fit.from_params(fit.model, fit.data, fit.params)
    at = np.array([1.0, 7.0])
    parts = best.effect("time", at).mean[:, 1] + best.effect("bend", np.cos(at)).mean
    parts += best.effect("side", "right").mean + best.effect("trial", 4).mean
    assert np.log(best.intensity(at, replicate=4).mean) == pytest.approx(fit.params["intercept"] + parts)
    assert len(fit.plot_effects().axes) == 4 and len(fit.plot_trials("side")[1].get_legend().texts) == 2
    with pytest.raises(ValueError, match="model="):
        reloaded(fit, tmp_path)
    assert_same_fit(reloaded(fit, tmp_path, model), fit)


def test_a_new_group_gets_an_effect_from_the_prior():
    model = pp.Additive({"trial": Group("trial")})
    known = pp.Fit.from_params(model, trials(), {"intercept": 1.0, "trial_sd": 0.5, "trial": np.arange(6) / 10})
    new = pp.Events([1.0], (0, 1), attributes={"trial": "new"})
    band = known.intensity([0.5], data=new)
    assert np.log([band.lower[0], band.upper[0]]) == pytest.approx([1 - 0.82, 1 + 0.82], abs=0.1)
    assert known.intensity([0.5], data=new.with_attributes(trial=3)).mean == pytest.approx(np.exp(1.3))
    rates = np.exp(1 + 0.5 * np.random.default_rng(0).standard_normal(100_000))
    score = pp.diagnostics.predictive_log_likelihood(known, new)
    assert score.total == pytest.approx(np.log(np.mean(rates * np.exp(-rates))), abs=4 * score.monte_carlo_error)
    counts = [len(each) for each in known.simulate(600, data=new)]
    assert np.var(counts) == pytest.approx(rates.mean() + rates.var(), rel=0.25)
    with pytest.raises(ValueError, match="'up', which is not among the model's levels"):
        pp.fit(pp.Additive({"side": Factor("side")}), trials()).intensity(data=new.with_attributes(side="up"))


def test_predictions_under_other_covariates():
    soil = pp.Raster([["clay", "sand"], ["sand", "sand"]], [0.25, 0.75], [0.25, 0.75])
    height = pp.Raster([[0.0, 1.0], [2.0, 3.0]], [0.25, 0.75], [0.25, 0.75])
    model = pp.Additive({"soil": Factor(soil), "height": Linear(height)})
    fit = pp.Fit.from_params(model, pp.Pattern([[0.1, 0.1]], SQUARE), {"intercept": 0, "soil": [1.0], "height": 0.5})
    assert fit.expected_count(covariates={"soil": "clay", "height": lambda x, y: 2 * x}).mean == pytest.approx(np.e - 1)
    held = fit.rate_map(covariates={"height": [0, 2]})
    assert held.mean == pytest.approx(np.exp([1, 2])) and held.covariates["soil"] == "sand" and "sand" in repr(held)
    with pytest.raises(ValueError, match="hight"):
        fit.intensity(covariates={"hight": 1})
    with pytest.raises(ValueError, match="holds labels"):
        pp.fit(pp.Poisson(covariates={"soil": soil}), fit.data)
    plain = pp.Fit.from_params(pp.Poisson(covariates={"h": height}), fit.data, {"intercept": 0, "coef": [1.0]})
    assert plain.intensity([[0.5, 0.5]], covariates={"h": 2}).mean == pytest.approx(np.exp(2))


def test_a_rate_map_runs_along_the_tracked_variable_with_the_rest_held():
    t = np.linspace(0, 60, 601)
    position, way = pp.Signal(t, 50 - 50 * np.cos(t)), pp.Signal(t, np.where(np.sin(t) > 0, "up", "down"))
    spikes = pp.Poisson(lambda t: 1 + 30 * (np.sin(t) > 0) * np.exp(-((position(t) - 60) ** 2) / 200)).simulate(
        {}, (0, 60)
    )
    fit = pp.fit(pp.Additive({"place": Field(over=position, by=way, n_basis=20), "way": Factor(way)}), spikes, "em")
    up, down = (fit.rate_map(covariates={"way": each}) for each in ("up", "down"))
    assert up.at[up.mean.argmax()].item() == pytest.approx(60, abs=5)
    assert up.mean.max() > 5 * down.mean.max()


@pytest.mark.slow
def test_an_implied_factor_varies_by_channel_if_its_term_does():
    rates = {"left": [30, 5], "right": [5, 30]}
    records = [
        pp.Poisson().simulate({"rate": rate}, (0, 10), k).with_attributes(side=side)
        for k, (side, rate) in enumerate(rates.items())
    ]
    fit = pp.fit(pp.Additive({"trend": Linear("t", by=["channel", "side"])}), records, "mle")
    counts = np.array([[len(record.channel(k)) for k in (0, 1)] for record in records])
    assert np.ravel(fit.params["side"]) == pytest.approx(np.log(counts[1] / counts[0]), abs=0.1)


def test_an_angle_goes_the_short_way_round_and_a_day_has_one_phase():
    times = np.linspace(0, 300, 1201)
    heading = pp.Signal(times, 47 * times % 360)
    events = pp.Poisson(lambda t: 5 * np.exp(np.cos(np.radians(47 * t)))).simulate({}, (0, 300))
    band = pp.fit(pp.Additive({"heading": Smooth(heading, period=360)}), events).effect(
        "heading", [0, 90, 180, 360], 0.999
    )
    assert ((band.lower < [1, 0, -1, 1]) & (np.array([1, 0, -1, 1]) < band.upper)).all() and band.mean[
        0
    ] == pytest.approx(band.mean[3])

    days = []
    for k, start in enumerate(pd.to_datetime(["2024-03-01T05:00", "2024-07-09T19:30"])):
        hour = start.hour + start.minute / 60
        hours = (
            pp.Poisson(lambda t, hour=hour: 4 * np.exp(-np.cos((t + hour) * np.pi / 12))).simulate({}, (0, 96), k).times
        )
        days.append(pp.Events(start + pd.to_timedelta(hours, "h"), (start, start + pd.Timedelta("96h")), unit="h"))
    daily = pp.fit(pp.Additive({"day": Smooth("t", period="1D")}), days).effect("day")
    assert daily.at[daily.mean.argmax()] == pytest.approx(12, abs=1.5) and np.ptp(daily.mean) > 1.6


def test_a_smooth_gets_more_splines_or_says_that_it_needs_them():
    events = pp.Poisson(lambda t: 300 * np.exp(np.sin(t**2 / 3))).simulate({}, (0, 10))
    fit = pp.fit(pp.Additive({"time": Smooth("t")}), events)
    at = np.linspace(0, 10, 200)
    assert len(fit.params["time"]) > 20 and np.std(np.log(fit.intensity(at).mean) - np.sin(at**2 / 3)) < 0.15
    with pytest.warns(pp.ApproximationWarning, match="too few"):
        pp.fit(pp.Additive({"time": Smooth("t", n_basis=14)}), events)
    band = fit.effect("time", [10, 11])
    assert np.diff(band.upper - band.lower) > 1


def test_a_field_is_the_lgcps_and_follows_its_prior_beyond_the_window(coal):
    ours, theirs = pp.fit(pp.Additive({"field": Field(n_basis=20)}), coal), pp.fit(pp.LGCP(20), coal)
    assert ours.params["field"] == pytest.approx(theirs.params["weights"], abs=0.01)
    for end in ("lower", "upper"):
        one, other = (getattr(fit.intensity([1900, 2100]), end) for fit in (ours, theirs))
        assert np.log(one) == pytest.approx(np.log(other), abs=0.25)


@pytest.mark.slow
def test_an_anisotropic_field_finds_each_axis_scale():
    model = pp.Additive({"field": Field(anisotropic=True, n_basis=16)})
    pattern = model.simulate({"intercept": 8.0, "field_length_scale": [0.8, 0.12], "field_sd": 1.0}, SQUARE)
    fit = pp.fit(model, pattern)
    low, high = np.quantile(fit.draws["field_length_scale"], [0.005, 0.995], axis=(0, 1))
    assert (low < [0.8, 0.12]).all() and (high > [0.8, 0.12]).all() and low[0] > high[1]
    inside, outside = np.log(fit.intensity([[0.5, 0.5], [0.5, 2]]).upper / fit.intensity([[0.5, 0.5], [0.5, 2]]).lower)
    assert outside > 4 * inside


def test_thin_slanted_strips_have_their_closed_form(tmp_path):
    lines = [shapely.LineString([(start, 0), (start + 3000, 4000)]) for start in (0, 2000)]
    strips = shapely.union_all([line.buffer(20, cap_style="flat") for line in lines])
    model = pp.Additive({"seen": Detection(lines)})
    truth = {"intercept": np.log(0.004), "seen_scale": 8.0}
    expected = 0.004 * 10_000 * 8 * np.sqrt(2 * np.pi) * 0.987581
    seen = model.simulate(truth, strips)
    assert pp.Fit.from_params(model, seen, truth).expected_count().mean == pytest.approx(expected, rel=2e-4)
    assert len(seen) == pytest.approx(expected, abs=4 * np.sqrt(expected))
    fit = pp.fit(model, seen, num_samples=50)
    found = fit.abundance(((0, 5000), (0, 4000)), 0.999)
    assert found.lower < 80_000 < found.upper
    assert_same_fit(reloaded(fit, tmp_path), fit)


def test_features_are_brought_to_the_patterns_plane():
    trees = pp.Pattern([[500_100, 5_000_000]], ((499_000, 501_000), (4_999_000, 5_001_000)), crs=32633)
    meridian = Distance(shapely.LineString([(15, 45), (15, 45.3)]), crs=4326)
    for model, params in [
        (pp.Additive({"road": Linear(meridian)}), {"road": -0.01}),
        (pp.Poisson(covariates=meridian), {"coef": [-0.01]}),
    ]:
        fit = pp.Fit.from_params(model, trees, {"intercept": 0.0} | params)
        assert fit.intensity(trees.points).mean == pytest.approx(np.exp(-1), rel=1e-4)


def test_an_unusual_prior_takes_the_program():
    priors = {"side": dist.StudentT(5, 0, 2.5)}
    terms = {"side": Factor("side"), "trial": Group("trial")}
    usual, unusual = (pp.fit(pp.Additive(terms, priors=each), trials()) for each in (None, priors))
    assert "NumPyro" in unusual.route and "NumPyro" not in usual.route
    assert unusual.summary()["mean"].to_numpy() == pytest.approx(usual.summary()["mean"].to_numpy(), abs=0.04)


def test_time_in_which_a_variable_is_missing_is_left_out():
    speed = pp.Signal(np.arange(11), [0, 1, 2, 1, np.nan, 1, 0, 2, 1, 0, 1])
    with pytest.warns(pp.ApproximationWarning, match="no value for 2 of the 10"):
        pp.fit(pp.Additive({"speed": Linear(speed), "effort": Offset(np.sin)}), trials()[0])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Linear("t")], "dict by name"),
        ({"a": np.sin}, "must be one of pp.terms"),
        ({"intercept": Linear("t")}, "Two parameters"),
        ({"a": Smooth("t"), "a_sd": Linear("t")}, "Two parameters"),
        ({"a": Linear("side")}, "where a number is needed"),
        ({"a": Linear("dose")}, "needs the attribute 'dose'"),
        ({"a": Linear("t", by="type")}, "has no types"),
        ({"a": Factor(np.sin)}, "no labels"),
        ({"a": Factor("side", reference="up")}, "'up'"),
        ({"a": Factor(lambda t: t > -1)}, "only the level"),
        ({"a": Smooth(lambda t: 0 * t)}, "nothing to follow"),
        ({"a": Smooth(["t", "trial"])}, "one variable"),
    ],
)
def test_mistakes_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        pp.fit(pp.Additive(terms), trials())


def test_what_could_mean_two_things_and_what_has_no_maximum(coal):
    with pytest.raises(ValueError, match="coordinate or the attribute"):
        pp.fit(pp.Additive({"a": Linear("t")}), coal.with_attributes(t=1.0))
    with pytest.raises(ValueError, match="no method 'mle'"):
        pp.fit(pp.Additive({"a": Smooth("t")}), coal, "mle")
    with pytest.raises(ValueError, match="is set by a_sd"):
        pp.fit(pp.Additive({"a": Smooth("t")}, priors={"a": dist.Normal()}), coal)


def test_a_simulation_follows_a_stimulus_between_the_places_where_it_is_evaluated():
    rng = np.random.default_rng(0)
    sound = pp.Signal(np.linspace(-1, 5, 61), rng.standard_normal(61))
    lags = pp.bases.BSpline(5, domain=(0, 0.7))
    model = pp.Additive({"sound": pp.terms.History(lags, sound), "own": pp.terms.History(lags)})
    params = {"intercept": 1.0, "sound": rng.normal(0, 8, 5), "own": np.zeros(5)}
    fit = pp.Fit.from_params(model, pp.Events([], (0, 5)), params)
    cuts, drive = fit._processes[0]._cells(fit.data)
    exact = np.log(fit.intensity((cuts[1:] + cuts[:-1]) / 2).mean)
    assert np.ptp(exact) > 2
    np.testing.assert_allclose(drive[:, 0], exact, atol=0.01)
