"""A figure is what its label says, and an argument has one reading."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import optimize

import ppmodels as pp
from ppmodels.inference.core._result import Result
from ppmodels.terms import Detection, Factor, Linear, Smooth

SQUARE = (0, 1), (0, 1)


@pytest.mark.parametrize(("width", "exposure"), [(1.0, None), (0.5, None), (0.5, 3.0)])
def test_a_glms_branching_ratio_on_counts_gives_their_stationary_mean(width, exposure):
    counts = pp.Counts(np.zeros(20_000), width, exposure=exposure and np.full(20_000, exposure))
    model = pp.GLM(pp.bases.Boxcar([0, 1.3 * width, 3.9 * width]), link="identity").frozen((counts,))
    watched = exposure or width
    params = {"baseline": 4.0, "weights": np.reshape([0.3, 0.1], model.parameters[1].shape) / watched}
    fit = pp.Fit.from_params(model, counts, params)
    ratio = pp.diagnostics.network(fit).spectral_radius.mean
    assert fit.simulate(max_events=10**6)[0].counts.mean() == pytest.approx(4 * watched / (1 - ratio), rel=0.03)
    assert f"branching ratio {ratio:.3g}, stable" in repr(fit)


def test_records_with_their_own_ratios_print_the_range():
    def subjects(records):
        with numpyro.plate("subject", len(records)):
            ratio = numpyro.sample("ratio", dist.Beta(2, 2))
            numpyro.sample("events", pp.distributions.HawkesProcess(1.0, ratio, 3.0), obs=records)

    fit = pp.Fit.from_params(subjects, [pp.Events([1.0], (0, 5))] * 3, {"ratio": [0.2, 0.7, 0.4]})
    assert "from 0.2 to 0.7; the largest branching ratio 0.7" in repr(fit)


@pytest.mark.parametrize(
    ("labels", "case", "modelled"),
    [
        (("Cases", "well"), None, "Cases"),
        (("asthma", "control"), None, "asthma"),
        (("larynx", "lung"), None, "lung"),
        (("case", "control"), "control", "control"),
    ],
)
@pytest.mark.parametrize("mark", ["channel", "status"])
def test_a_binary_mark_models_the_level_that_it_names(labels, case, modelled, mark):
    values = np.repeat(labels, [30, 10])
    about = {"channels": values} if mark == "channel" else {"marks": {mark: values}}
    events = pp.Events(np.arange(40.0), (0, 40), **about)
    fit = pp.Fit.from_params(pp.Marked(None, mark, family="bernoulli", case=case), events, {"mark_intercept": 2.0})
    chance, n = 1 / (1 + np.exp(-2)), np.sum(values == modelled)
    assert fit.log_likelihood == pytest.approx(n * np.log(chance) + (40 - n) * np.log1p(-chance))
    assert f"case={modelled!r}" in repr(fit)
    drawn = [each.channels if mark == "channel" else each.marks[mark] for each in fit.simulate(20)]
    assert np.mean(np.array(drawn) == modelled) == pytest.approx(chance, abs=0.04)


@pytest.mark.parametrize("names_a_case", [True, False])
def test_a_saved_fit_keeps_its_case(tmp_path, monkeypatch, names_a_case):
    people = pp.Pattern([[0.1, 0.1], [0.5, 0.5], [0.9, 0.2]], SQUARE, types=["case", "case", "control"])
    model = pp.Marked(None, "type", case=None if names_a_case else "control")
    fit = pp.Fit.from_params(model, people, {"mark_intercept": 1.0})
    with monkeypatch.context() as patch:
        if not names_a_case:
            patch.setattr(pp.Marked, "_saved_arguments", lambda self: {"model": None, "mark": "type", "priors": {}})
        fit.save(tmp_path / "fit.nc", log_likelihood=False)
    assert repr(pp.load(tmp_path / "fit.nc").model) == repr(fit.model)


def test_a_rate_map_between_point_transects_is_the_density():
    posts = [shapely.Point(x, 0) for x in (0, 100)]
    survey = pp.Additive({"heard": Detection(shapely.MultiPoint(posts), "hazard_rate"), "east": Linear("x")})
    circles = pp.Pattern([], shapely.union_all([post.buffer(10) for post in posts]))
    fit = pp.Fit.from_params(survey, circles, {"intercept": -3, "east": 0.01, "heard_scale": 4, "heard_shape": 3})
    band = fit.rate_map([[50, 0], [100, 8]])
    assert band.mean == pytest.approx(np.exp([-2.5, -2])) and "seen or not" in repr(band)
    assert fit.exceedance([[50, 0]], 0.05) == 1 and fit.intensity([[100, 8]]).mean < 0.2 * band.mean[1]


def test_rows_of_values_give_a_curve_on_any_window():
    speed, side = pp.Signal([-50, 500], [0, 11]), pp.Signal([-50, 200, 500], [0, 1, 1], interpolation="previous")
    model = pp.Additive({"speed": Linear(speed), "side": Factor(side)})
    fit = pp.Fit.from_params(model, pp.Events([], (-50, 500)), {"intercept": 0, "speed": 0.1, "side": [2.0]})
    curve = fit.rate_map(covariates={"speed": [1, 2, 3], "side": [0, 1, 0]})
    assert curve.mean == pytest.approx(np.exp([0.1, 2.2, 0.3]))


def test_what_could_mean_two_things_is_refused():
    events = pp.Events([1.0], (0, 10))
    params = {"intercept": 0, "speed_sd": 1.0, "speed": np.zeros(20)}
    with pytest.raises(ValueError, match=r"covariates=\{'speed'"):
        pp.Fit.from_params(pp.Additive({"speed": Smooth(np.sqrt)}), events, params).rate_map([1, 2])
    trend = pp.Fit.from_params(pp.Additive({"trend": Linear("t")}), events, {"intercept": 0, "trend": 1})
    assert trend.rate_map([2]).mean == pytest.approx(np.exp(2))
    with pytest.raises(ValueError, match="2 covariates with no names"):
        pp.fit(pp.GLM(pp.bases.Boxcar([0, 1]), covariates=[np.sin, np.cos]), [events, events])


def test_states_are_in_the_order_of_the_printed_means_and_the_mode_goes_with_them():
    model = pp.HiddenMarkov(2).frozen((pp.Counts([[1, 2]], 1.0),))
    mode = {"rates": np.array([[5.0, 1], [1, 5.1]]), "transition": np.array([[0.9, 0.1], [0.3, 0.7]])}
    draws = {name: np.tile(value, (1, 50, 1, 1)) for name, value in mode.items()}
    draws["rates"][..., 0, 0] += np.linspace(0, 1, 50)
    ordered = Result(model, mode, draws, None, "Gaussian approximation").in_order()
    assert ordered.draws["rates"].mean(axis=(0, 1)) == pytest.approx(np.array([[1, 5.1], [5.5, 1]]))
    assert ordered.params["rates"][0, 1] == 5.1 and ordered.params["transition"][0, 0] == 0.7
    assert (ordered.draws["transition"] == ordered.params["transition"]).all()


def test_a_rate_that_is_barely_told_from_zero_keeps_a_band_that_the_data_allow():
    """A known 10 a unit, beside which 103 events in 10 units leave 0.3, with an error of 1."""
    model = pp.Poisson(lambda t, extra: 10 + extra + 0 * t, priors={"extra": dist.HalfNormal(5)})
    fit = pp.fit(model, pp.Events(np.linspace(0.01, 9.99, 103), (0, 10)), "mle")
    upper = optimize.brentq(lambda n: 103 * np.log(103 / n) + n - 103 - 1.645**2 / 2, 103, 200)
    assert fit.expected_count().upper == pytest.approx(upper, rel=0.02)
