"""Unobserved time, in every family of models in time."""

import itertools
import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import ppmodels as pp
from ppmodels.inference.engines.links._structure import Links

from twins import HAWKES, hawkes_intensity
from zoo import AFTERSHOCKS, BLOCKS, PAIR, STATE, SelfCorrecting, self_correcting

END = 40
GRID = np.arange(0, END + 0.25, 0.25)
WAVE = 1.2 + np.sin(GRID)
LAGS = pp.bases.Boxcar([0, 0.5, 2])
GAPS = [(5, 8), (20, 21), (30, 36)]
REGRESSION = {"intercept": 0.1, "coef": [0.4]}
GLM = {"baseline": 0.8, "weights": [[0.2, 0.05]], "coef": [0.3]}
FIELD = {"length_scale": 10.0, "field_sd": 1.0}


def ramp(t, slope):
    return 1 + slope * t


def integral(start, end, slope):
    return end - start + slope * (end**2 - start**2) / 2


def families(wave):
    """Each model with a covariate where it takes one, and parameters for it."""
    signal = pp.Signal(GRID, wave)
    background = pp.Poisson(covariates=signal)
    triggering = {"branching_ratio": 0.4, "decay": 1.0}
    return {
        "constant": (pp.Poisson(), {"rate": 2.0}),
        "regression": (background, REGRESSION),
        "exact integral": (pp.Poisson(ramp, integral=integral, priors={"slope": dist.HalfNormal()}), {"slope": 0.05}),
        "spline": (pp.Poisson(pp.bases.BSpline(4)), {"weights": [0.0, 1.0, 0.5, 0.2]}),
        "lgcp": (pp.LGCP(5, signal), REGRESSION | FIELD | {"weights": [0.0, 1.0, 0.5, 0.2, -0.3]}),
        "hawkes": (pp.Hawkes(), HAWKES),
        "two channels": (pp.Hawkes(), PAIR),
        "power law": (pp.Hawkes("power_law"), {"baseline": 1.0, "branching_ratio": 0.4, "c": 0.2, "p": 1.8}),
        "spline kernel": (pp.Hawkes(LAGS), {"baseline": 1.0, "branching_ratio": 0.4, "shares": [0.6, 0.4]}),
        "hawkes baseline": (pp.Hawkes(baseline=background), REGRESSION | triggering),
        "etas": (pp.ETAS(0), AFTERSHOCKS),
        "blocks": (pp.BlockHawkes(2), BLOCKS),
        "glm": (pp.GLM(LAGS, covariates=signal), GLM | {"weights": [[-0.5, 0.05]]}),
        "linear glm": (pp.GLM(LAGS, "identity", covariates=signal), GLM),
        "lds": (pp.PoissonLDS(1, bin_width=1.0, covariates=signal), STATE | {"coef": [[0.2]] * 3}),
    }


FAMILIES = families(WAVE)
WITH_COVARIATE = ["regression", "lgcp", "hawkes baseline", "glm", "linear glm", "lds"]
FOLLOW_UNSEEN = ["hawkes", "two channels", "power law", "spline kernel", "hawkes baseline", "etas"]
IN_BINS = ["constant", "regression", "lgcp", "glm", "linear glm", "lds"]


def sample(name, gaps=None, seed=0):
    model, params = FAMILIES[name]
    data = model.simulate(params, (0, END), seed)
    if isinstance(data, pp.Counts):
        times, codes = data._scattered(np.random.default_rng(seed))
        data = pp.Events(times, (0, END), channels=codes, channel_names=data.channel_names)
    return data if gaps is None else with_gaps(data, gaps)


def with_gaps(events, gaps):
    blank = pp.Events([], events.window, gaps=gaps)
    own = events.select(blank.domain.contains(events.times))
    about = {"channels": own.channels, "channel_names": own.channel_names, "marks": own.marks}
    return pp.Events(own.times, events.window, gaps=gaps, **about)


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=4)
@given(end=st.integers(10, END - 1), seed=st.integers(0, 99))
@pytest.mark.slow
def test_a_gap_at_the_end_is_a_shorter_window(name, end, seed):
    model, params = FAMILIES[name]
    events = sample(name, seed=seed)
    gapped = with_gaps(events, [(end, END)])
    shorter = model.log_likelihood(events.between(0, end), params)
    assert model.log_likelihood(gapped, params) == pytest.approx(shorter, abs=1e-5)


@pytest.mark.parametrize("name", WITH_COVARIATE)
@settings(max_examples=3)
@given(value=st.sampled_from([np.nan, 1e6, 0.0]), seed=st.integers(0, 99))
def test_values_inside_a_gap_change_nothing(name, value, seed):
    events = sample(name, GAPS, seed)
    is_inside = ~events.domain.contains(GRID)
    model, params = FAMILIES[name]
    changed, _ = families(np.where(is_inside, value, WAVE))[name]
    for data in (events, events.bin(1.0))[: 1 + (name in IN_BINS)]:
        one, other = (pp.Fit.from_params(each, data, params) for each in (model, changed))
        assert other.log_likelihood == pytest.approx(one.log_likelihood, abs=1e-9) and not other.notes
        assert other.model._settings() == one.model._settings()
        assert other.simulate(1)[0]._totals().tolist() == one.simulate(1)[0]._totals().tolist()


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "lds"])
def test_gaps_equal_the_stretches_each_given_its_past(name):
    """Earlier events act across a gap. So do those that were seen while a covariate was missing."""
    model, params = FAMILIES[name]
    whole = sample(name)
    model = model._for_params(params, (whole,)).frozen((whole,))
    for events, gapped in [(with_gaps(whole, GAPS),) * 2, (whole, whole._without(np.array(GAPS, dtype=float)))]:
        plain = events._replace(_gaps=np.zeros((0, 2)))
        parts = [model.log_likelihood(plain.between(*ends, history=True), params) for ends in gapped._stretches]
        fit = pp.Fit.from_params(model, gapped, params)
        if events is whole or name not in FOLLOW_UNSEEN:
            assert fit.log_likelihood == pytest.approx(sum(parts), abs=2e-3 if name == "glm" else 1e-5)
        with pytest.warns(UserWarning, match="no draws"):
            blocks = fit.to_arviz(n_sim=0).log_likelihood["events"].values
        assert blocks.sum() == pytest.approx(fit.log_likelihood, abs=2e-3 if name == "glm" else 1e-5)


def test_hawkes_across_gaps_equals_numerical_integration(float64):
    whole = sample("hawkes")
    events = whole._without(np.array(GAPS, dtype=float))

    def rate(t):
        return hawkes_intensity(t, whole.times, **HAWKES)

    cuts = np.union1d(whole.times, events._stretches)
    pieces = [(a, b) for a, b in itertools.pairwise(cuts) if events.domain.contains((a + b) / 2)]
    integral = sum(integrate.quad(rate, a, b)[0] for a, b in pieces)
    expected = np.log(rate(events.times)).sum() - integral
    assert pp.distributions.HawkesProcess(**HAWKES).log_prob(events) == pytest.approx(expected)
    assert pp.Fit.from_params(pp.Hawkes(), events, HAWKES).expected_count().mean == pytest.approx(integral)


@pytest.mark.parametrize("kernel", ["exponential", LAGS], ids=["exponential", "spline"])
def test_the_link_samplers_counts_leave_out_gaps(kernel, float64):
    events = sample("two channels")._without(np.array(GAPS, dtype=float))
    model = pp.Hawkes(kernel).frozen((events,))
    shape = {"decay": np.array(2.0)} if kernel == "exponential" else {"shares": np.array([0.6, 0.4])}
    found = Links.of(model, (events,)).excitation(shape)
    links = np.array(PAIR["branching_ratio"])
    rates = 0.5 + np.sum(found.rates.T * links[np.sort(events._codes)], axis=1)
    expected = np.log(rates).sum() - 2 * 0.5 * 30 - np.sum(found.counts * links)
    assert model.log_likelihood(events, {"baseline": 0.5, "branching_ratio": links} | shape) == pytest.approx(expected)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_simulations_keep_the_gaps_and_pass_rescaling(name):
    model, params = FAMILIES[name]
    like = sample(name)._without(np.array(GAPS, dtype=float)) if name != "lds" else sample(name, GAPS)
    fit = pp.Fit.from_params(model, like, params)
    made = fit.simulate(40)
    assert all(np.array_equal(each.gaps, GAPS) and each.domain.contains(each.times).all() for each in made)
    assert pp.diagnostics.time_rescaling(pp.Fit.from_params(fit.model, made, params)).p_value > 0.001


def test_a_users_process_honours_gaps(float64):
    class Exact(SelfCorrecting):
        def compensator(self, events, at):
            cuts = np.concatenate([events.window[:1], events.times, [np.inf]])
            spans = np.clip(at[:, None], cuts[:-1], cuts[1:])
            rises = np.exp(self.growth * spans) - np.exp(self.growth * cuts[:-1])
            return np.sum(rises * np.exp(-self.drop * np.arange(len(cuts) - 1)), axis=1) / self.growth

    events = with_gaps(SelfCorrecting(1.0, 0.5).simulate((0, 12)), [(3, 4), (9, 10)])
    plain = events._replace(_gaps=np.zeros((0, 2)))
    parts = sum(Exact(1.0, 0.5).log_prob(plain.between(*ends, history=True)) for ends in events._stretches)
    for process in (Exact(1.0, 0.5), SelfCorrecting(1.0, 0.5)):
        assert process.log_prob(events) == pytest.approx(float(parts), abs=1e-3)
    [made] = pp.Fit.from_params(self_correcting, events, {"growth": 1.0, "drop": 0.5}).simulate(1)
    assert made.domain.contains(made.times).all() and len(made) > 15


def test_records_under_a_plate_have_their_own_gaps(float64):
    records = [sample("hawkes", GAPS), sample("hawkes", seed=1)]
    slopes = np.array([0.1, 0.2])
    ramps = pp.distributions.PoissonProcess(
        lambda t: 1 + slopes * t, integral=lambda a, b: b - a + slopes * (b**2 - a**2) / 2
    )
    each = [
        FAMILIES["exact integral"][0].log_likelihood(own, {"slope": s}) for own, s in zip(records, slopes, strict=True)
    ]
    assert ramps.expand([2]).log_prob(records) == pytest.approx(each)
    each = [pp.Hawkes().log_likelihood(own, HAWKES) for own in records]
    assert pp.distributions.HawkesProcess(np.full(2, 0.5), 0.5, 1.0).expand([2]).log_prob(records) == pytest.approx(
        each
    )


def test_checks_tell_a_gap_from_silence():
    whole = pp.Poisson().simulate({"rate": 5.0}, (0, 200))
    gapped = with_gaps(whole, [(50, 120)])
    fit = pp.fit(pp.Poisson(), gapped)
    assert fit.params["rate"] == pytest.approx(len(gapped) / 130, rel=0.01) and pp.diagnostics.check(fit).passed
    assert not pp.diagnostics.envelope(fit, n_sim=99).rejected
    assert not pp.diagnostics.check(pp.fit(pp.Poisson(), pp.Events(gapped.times, (0, 200)))).passed
    table = pp.compare({"poisson": fit, "binned": pp.fit(pp.Poisson(), gapped.bin(2.5))})
    assert table["elpd_diff"].abs().max() < 0.5
    band = fit.intensity()
    assert np.array_equal(np.isnan(band.mean), (band.at > 50) & (band.at < 120))
    assert "not observed" in band.plot().get_legend_handles_labels()[1]


def test_a_missing_signal_is_left_out_and_the_fit_says_how_much():
    events = sample("regression")
    is_kept = (GRID <= 10) | (GRID >= 20)
    expected = pp.fit(FAMILIES["regression"][0], with_gaps(events, [(10, 20)]), "mle")
    for signal in (pp.Signal(GRID[is_kept], WAVE[is_kept]), pp.Signal(GRID, np.where(is_kept, WAVE, np.nan))):
        with pytest.warns(pp.ApproximationWarning, match=r"no value for 10 of the 40 observed \(25.0%\)"):
            fit = pp.fit(pp.Poisson(covariates=signal), events, "mle")
        assert fit.params["coef"] == pytest.approx(expected.params["coef"]) and "25.0%" in repr(fit)
    with pytest.raises(ValueError, match=r"differ in their gaps.*model.observed"):
        pp.compare({"wave": fit, "flat": pp.fit(pp.Poisson(), events)})
    assert len(pp.compare({"wave": fit, "flat": pp.fit(pp.Poisson(), fit.model.observed(events))})) == 2
    bridged = pp.Signal(GRID[is_kept], WAVE[is_kept], max_gap=np.inf)
    assert not pp.fit(pp.Poisson(covariates=bridged), events, "mle").notes

    def two_parts(data):
        numpyro.sample("other", dist.Normal())
        pp.Poisson(covariates=signal)(data)

    with pytest.raises(ValueError, match=r"model.observed\(data\)"):
        pp.fit(two_parts, events)


def test_a_gap_in_an_input_lasts_as_long_as_its_effect():
    events = sample("glm")
    for source in (pp.Signal(GRID, np.where((GRID > 10) & (GRID < 12), np.nan, WAVE)), with_gaps(events, [(10, 12)])):
        model = pp.GLM(LAGS, inputs={"other": source})
        assert model.observed(events).gaps.tolist() == [[10, 14]]
        fit = pp.Fit.from_params(model, events.between(0, 9), {"baseline": 1.0, "weights": 0.0})
        with pytest.raises(ValueError, match="has a gap"):
            fit.forecast(15)


def test_exposure_and_unequal_bins():
    days = np.array([31, 28, 31, 30.0])
    for counts in (pp.Counts(days, days), pp.Counts(days, 1, exposure=days)):
        assert pp.fit(pp.Poisson(), counts, "mle").params["rate"] == pytest.approx(1, rel=1e-4)
    rng = np.random.default_rng(0)
    exposure = rng.choice([0, 0.3, 1, 4], (60, 3))
    counts = pp.Counts(rng.poisson(2 * exposure), 1.0, exposure=exposure)
    constant = np.sum(stats.poisson.logpmf(counts.counts, 2 * exposure))
    constant -= (
        np.sum(stats.poisson.logpmf(counts.counts, np.where(exposure, exposure, 1))[exposure > 0]) + exposure.sum()
    )
    for model, params in [
        (pp.Poisson(), {"rate": 2.0}),
        (pp.Poisson(covariates=np.sin), {"intercept": np.log(2), "coef": 0.0}),
        (pp.GLM(LAGS), {"baseline": 2.0, "weights": 0.0}),
        (pp.PoissonLDS(1), {"transition": 0.5, "loadings": 0.0, "bias": np.log(2)}),
    ]:
        fit = pp.Fit.from_params(model, counts, params)
        assert fit.log_likelihood == pytest.approx(constant)
        totals = np.sum([each.counts for each in fit.simulate(50)], axis=0)
        assert [totals[exposure == k].mean() / 100 for k in (0, 0.3, 4)] == pytest.approx([0, 0.3, 4], rel=0.1)
    with pytest.raises(ValueError, match="needs equal bins"):
        pp.fit(pp.PoissonLDS(1), pp.Counts(days, days))
    monthly = pp.Counts(rng.poisson(np.tile(days, 6)), np.tile(days, 6))
    fits = {"flat": pp.fit(pp.Poisson(), monthly), "trend": pp.fit(pp.Poisson(pp.bases.Polynomial(1)), monthly)}
    assert len(pp.compare(fits)) == 2 and pp.diagnostics.check(fits["flat"]).passed


def test_an_offset_may_be_the_log_of_zero():
    centres = np.arange(4) + 0.5
    people = np.array([[0, 1, 2, 3.0]] * 4)
    cases = pp.Poisson(pp.Raster(5 * people, centres, centres)).simulate({}, ((0, 4), (0, 4)))
    with np.errstate(divide="ignore"):
        offset = pp.Raster(np.log(people), centres, centres)
    fit = pp.fit(pp.Poisson(offset=offset), cases, "mle")
    assert np.exp(fit.params["intercept"]) == pytest.approx(len(cases) / people.sum())
    assert fit.intensity([[1, 0.5]]).mean == 0
    with pytest.raises(ValueError, match="log of 0 at .*events in 1 such place"):
        pp.fit(pp.Poisson(offset=offset), pp.Pattern([[1, 0.5], [1, 3]], cases.window))


@pytest.mark.filterwarnings("ignore:.*signal has no value")
@pytest.mark.parametrize("case", ["history_reset", "history_kept", "dropouts"])
def test_a_place_cell_in_epochs_matches_the_reference(case, shared):
    cases = json.loads((shared / "spikes" / "references.json").read_text())
    reference = next(each for each in cases if each["id"] == f"epochs.place.{case}")
    x, up = pd.read_csv(shared / "spikes" / "place_position.csv").to_numpy().T
    spikes = pp.read_events(shared / "spikes" / "place_spikes.csv", window=(0, len(x) / 1000))
    centres = (np.arange(len(x)) + 0.5) / 1000
    if case == "history_reset":
        data = [spikes.between(*epoch).bin(0.001) for epoch in reference["epochs"]]
    else:
        data = spikes.bin(0.001)
        is_seen = np.arange(len(x)) % 7000 >= 400
        if case == "history_kept":
            is_seen = np.searchsorted(np.ravel(reference["epochs"]), centres) % 2 == 1
        x = np.where(is_seen, x, np.nan)
    covariates = pp.Signal(centres, np.column_stack([x, x**2, up]), names=["x", "x2", "up"])
    fit = pp.fit(pp.GLM(pp.bases.Boxcar([0, 0.005, 0.02, 0.1]), covariates=covariates), data, "mle")
    names = ["x", "x2", "up", "history_1to5ms", "history_6to20ms", "history_21to100ms"]
    found = {"log_likelihood": fit.log_likelihood, "coef.intercept": np.log(fit.params["baseline"])}
    found["se.intercept"] = fit.standard_errors["baseline"] / fit.params["baseline"]
    for kind, values in (("coef", fit.params), ("se", fit.standard_errors)):
        found |= {
            f"{kind}.{name}": each for name, each in zip(names, [*values["coef"], *values["weights"][0]], strict=True)
        }
    for name, expected in reference["values"].items():
        assert found[name] == pytest.approx(expected["value"], abs=expected["abs_tolerance"]), name
