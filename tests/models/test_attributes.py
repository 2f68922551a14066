"""Each record's own condition, stimulus or raster."""

import numpy as np
import pandas as pd
import pytest

import ppmodels as pp

from twins import SQUARE, assert_same_fit, reloaded
from zoo import CLUSTERS, STATE

pytestmark = pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
GRID = np.linspace(0, 10, 41)
PIXELS = np.arange(0.125, 1, 0.25)
LAGS = pp.bases.Boxcar([0, 0.5, 1])
LINEAR = {"intercept": 0.5, "coef": [0.6]}
FIELD = LINEAR | {"length_scale": 3.0, "field_sd": 1.0}

IN_TIME = {
    "poisson": (lambda own: pp.Poisson(covariates={"x": own}), LINEAR),
    "identity": (lambda own: pp.Poisson(covariates={"x": own}, link="identity"), LINEAR),
    "offset": (lambda own: pp.Poisson(offset=own), {"intercept": 0.5}),
    "lgcp": (lambda own: pp.LGCP(4, {"x": own}), FIELD | {"weights": [0.3, -0.2, 0.5, 0.0]}),
    "hawkes": (
        lambda own: pp.Hawkes(baseline=pp.Poisson(None, {"x": own})),
        LINEAR | {"branching_ratio": 0.3, "decay": 2},
    ),
    "glm": (lambda own: pp.GLM(LAGS, covariates={"x": own}), {"baseline": 2.0, "weights": -0.2, "coef": 0.6}),
    "linear glm": (
        lambda own: pp.GLM(LAGS, "identity", covariates={"x": own}),
        {"baseline": 1, "weights": 0.2, "coef": 1},
    ),
    "lds": (lambda own: pp.PoissonLDS(1, bin_width=0.5, covariates={"x": own}), STATE | {"coef": 0.3}),
    "lds input": (lambda own: pp.PoissonLDS(1, bin_width=0.5, inputs={"x": own}), STATE | {"input_weights": 0.1}),
}


def constant(value):
    return lambda *coordinates: value


def owns(rng):
    """One of each kind."""
    return [pp.Signal(GRID, rng.random(41)), 0.3, lambda t: t / 10, 0.3, pp.Signal(GRID, rng.random(41)), True]


@pytest.mark.parametrize("name", IN_TIME)
@pytest.mark.slow
def test_records_with_attributes_equal_each_with_its_own_model(name):
    make, params = IN_TIME[name]
    values = owns(np.random.default_rng(0))
    alone = [make(each if callable(each) else constant(float(each))) for each in values]
    records = [make("x").simulate(params, (0, 10), k, attributes={"x": each}) for k, each in enumerate(values)]
    expected = [pp.Fit.from_params(model, record, params) for model, record in zip(alone, records, strict=True)]
    assert all(each.simulate(1)[0].attributes["x"] is value for each, value in zip(expected, values, strict=True))
    fit = pp.Fit.from_params(make("x"), records, params)
    tolerance = 5e-3 if name == "glm" else 1e-5
    assert fit.log_likelihood == pytest.approx(sum(each.log_likelihood for each in expected), abs=tolerance)
    with pytest.warns(UserWarning, match="no draws"):
        blocks = fit.to_arviz(n_sim=0).log_likelihood["events"].values.reshape(len(records), -1)
    assert blocks.sum(axis=1) == pytest.approx([each.log_likelihood for each in expected], abs=tolerance)
    for k in (0, 1, 2):
        assert fit.intensity([2.2, 7.1], replicate=k).mean == pytest.approx(expected[k].intensity([2.2, 7.1]).mean)
        assert fit.expected_count(replicate=k).mean == pytest.approx(expected[k].expected_count().mean, rel=1e-3)


@pytest.mark.slow
def test_counts_and_patterns_take_attributes():
    rng = np.random.default_rng(0)
    make, params = IN_TIME["lgcp"]
    counts = [pp.Counts(rng.poisson(2, 20), 0.5, attributes={"x": each}) for each in owns(rng)[:3:2]]
    parts = [make(each.attributes["x"]).log_likelihood(each, params) for each in counts]
    assert make("x").log_likelihood(counts, params) == pytest.approx(sum(parts))
    rasters = [pp.Raster(rng.random((4, 4)), PIXELS, PIXELS) for _ in range(3)]
    patterns = [pp.Pattern(rng.random((30, 2)), SQUARE, attributes={"x": each}) for each in rasters]
    for make, own in [
        (IN_TIME["poisson"][0], LINEAR),
        (lambda x: pp.LGCP(4, {"x": x}), FIELD | {"weights": rng.random((4, 4))}),
    ]:
        parts = [make(raster).log_likelihood(each, own) for raster, each in zip(rasters, patterns, strict=True)]
        fit = pp.Fit.from_params(make("x"), patterns, own)
        assert fit.log_likelihood == pytest.approx(sum(parts), abs=1e-4)
        alone = [pp.Fit.from_params(make(each.attributes["x"]), each, own) for each in patterns]
        with pytest.warns(UserWarning, match="no draws"):
            together, *apart = (each.to_arviz(4, n_sim=0).log_likelihood["events"].values for each in (fit, *alone))
        assert together == pytest.approx(np.concatenate(apart, axis=2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppmodels.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "params", "method", "options"),
    [
        (pp.LGCP(4, ["soil"]), {"intercept": 4.0, "weights": np.zeros((4, 4))}, "laplace", {}),
        (pp.Thomas(["soil"]), CLUSTERS | {"parent_rate": 30, "mean_offspring": 3}, "composite", {}),
        (
            pp.Thomas(["soil"]),
            CLUSTERS | {"parent_rate": 30, "mean_offspring": 3},
            "mcmc",
            {"num_samples": 100, "num_warmup": 150, "num_chains": 1},
        ),
        (pp.Strauss(0.03, ["soil"]), {"activity": 80, "interaction": 0.4}, "composite", {}),
    ],
    ids=["lgcp", "thomas", "thomas by mcmc", "strauss"],
)
def test_each_pattern_has_its_own_raster(model, params, method, options):
    """The rasters are opposite, so that any one of them for all would give no slope."""
    soil = np.add.outer(np.linspace(-1, 1, 4), np.zeros(4))
    rasters = [pp.Raster(sign * soil, PIXELS, PIXELS) for sign in (1, -1, 1, -1)]
    patterns = [
        model.simulate(params | {"coef": 1.0}, SQUARE, k, attributes={"soil": each}) for k, each in enumerate(rasters)
    ]
    assert pp.fit(model, patterns, method, **options).params["coef"] == pytest.approx([1.0], abs=0.4)


@pytest.mark.slow
def test_each_trial_has_its_own_stimulus_of_several_pixels(tmp_path):
    rng = np.random.default_rng(0)
    model = pp.GLM(pp.bases.Boxcar([0, 0.5]), history=None, inputs="film")
    truth = {"baseline": 20.0, "weights": [[1.5], [0.0], [-1.5]]}
    # A simulation centres its own film, and the fit all of them together.
    pixels = [each - each.mean(axis=0) for each in rng.normal(size=(12, 41, 3))]
    films = [pp.Signal(GRID, each, names=["left", "middle", "right"]) for each in pixels]
    trials = [model.simulate(truth, (0, 10), k, attributes={"film": each}) for k, each in enumerate(films)]
    fit = pp.fit(model, trials[:10])
    assert list(fit.summary().index[1:]) == [f"weights[film[{name}], 0]" for name in films[0].names]
    assert (np.abs(fit.params["weights"] - truth["weights"]) < 3 * fit.draws["weights"].std(axis=(0, 1))).all()
    assert fit.draws["weights"].std(axis=(0, 1)).max() < 0.2
    assert pp.diagnostics.predictive_log_likelihood(fit, trials[10:]).bits_per_spike > 0.2
    assert_same_fit(reloaded(fit, tmp_path), fit)


def test_labels_get_a_coefficient_each_but_the_first():
    doses = {"high": 9, "low": 4, "control": 2}
    records = [pp.Events(np.linspace(0.1, 0.9, n), (0, 1), attributes={"arm": arm}) for arm, n in doses.items()]
    fit = pp.fit(pp.Poisson(covariates="arm"), records, "mle")
    assert list(fit.summary().index) == ["intercept", "coef[arm[high]]", "coef[arm[low]]"]
    assert fit.params["coef"] == pytest.approx(np.log([4.5, 2]), abs=1e-4)
    assert fit.rate_map(covariates={"arm[high]": 1, "arm[low]": 0}).mean == pytest.approx(9, rel=0.1)
    with pytest.raises(ValueError, match="'other', and the model knows"):
        pp.diagnostics.predictive_log_likelihood(fit, records[0].with_attributes(arm="other"))


def test_what_is_missing_or_could_mean_two_things_is_refused(tmp_path):
    trials = [pp.Events([0.5], (0, 1), attributes={"dose": dose}) for dose in (1.0, 2.0, 3.0)]
    with pytest.raises(ValueError, match="3 covariates with no names, and as many records"):
        pp.fit(pp.Poisson(covariates=[pp.Signal([0, 1], [k, k]) for k in range(3)]), trials)
    with pytest.raises(ValueError, match="attributes="):
        pp.Poisson(covariates={"dose": np.array([1.0, 2.0, 3.0])})
    with pytest.raises(ValueError, match=r"needs the attribute 'does'.*has \['dose'\]"):
        pp.fit(pp.Poisson(covariates=["does"]), trials)
    with pytest.raises(ValueError, match=r"'dose' is missing \(NaN\)"):
        pp.fit(pp.Poisson(covariates=["dose"]), [*trials, trials[0].with_attributes(dose=np.nan)])
    with pytest.raises(ValueError, match="must be a number, a label"):
        trials[0].with_attributes(dose=[1, 2])
    with pytest.raises(ValueError, match="is a function, and a file holds no code"):
        pp.fit(pp.Poisson(), trials[0].with_attributes(own=np.sin)).save(tmp_path / "fit.nc")


def test_a_dated_signal_serves_records_that_start_on_different_days():
    days = pd.date_range("2024-01-01", periods=11)
    signal = pd.Series(np.arange(11.0), days)
    records = [pp.Events([days[k + 1]], (days[k], days[k + 4])) for k in (0, 5)]
    fit = pp.Fit.from_params(pp.Poisson(covariates={"day": signal}), records, {"intercept": 0.0, "coef": 0.1})
    assert fit.intensity([1.0], replicate=1).mean == pytest.approx(np.exp(0.6))


def test_new_data_go_on_with_a_stimulus_of_their_own():
    model = pp.Poisson(covariates=["x"])
    whole = model.simulate(LINEAR, (0, 10), attributes={"x": pp.Signal(GRID, np.sin(GRID))})
    parts = whole.split(5)
    own = [pp.Signal(GRID[rows], np.sin(GRID[rows])) for rows in (slice(21), slice(20, None))]
    past, future = (each.with_attributes(x=signal) for each, signal in zip(parts, own, strict=True))
    score = pp.diagnostics.predictive_log_likelihood(pp.Fit.from_params(model, past, LINEAR), future)
    assert score.total == pytest.approx(model.log_likelihood(parts[1], LINEAR))


def test_a_trial_of_a_treatment_from_its_long_table(shared):
    path = shared / "sequences" / "cgd.csv"
    people = pp.read_events(
        path, window=(0, "tstop"), time="tstop", status="status", replicate="id", attributes="treat"
    )
    fit = pp.fit(pp.Poisson(covariates=["treat"]), people, "mle")
    found = [fit.params["intercept"], *fit.params["coef"], *fit.standard_errors["coef"]]
    assert found == pytest.approx([-5.80147, -1.05251, 0.26049], abs=2e-5)


def test_the_direction_of_a_trial(shared):
    trials = pp.read_events(shared / "spikes" / "stn_spikes.csv", window=(-1, 1), replicate="trial")
    right = pd.read_csv(shared / "spikes" / "stn_trials.csv")["right"]
    trials = [trial.with_attributes(right=own) for trial, own in zip(trials, right, strict=True)]
    assert pp.fit(pp.Poisson(covariates=["right"]), trials, "mle").params["coef"] == pytest.approx(-0.509, abs=5e-4)
