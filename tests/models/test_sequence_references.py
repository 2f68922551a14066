"""Renewal and hidden Markov models of real spike trains and infections, against independent implementations."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import ppmodels as pp
from ppmodels.terms import Factor, Group, Linear

pytestmark = pytest.mark.slow
EPOCHS = [(0, 8), (10, 19), (22, 30)]
FAMILIES = ["gamma", "inverse_gaussian", "lognormal", "weibull"]
RENEWALS = [(data, family) for data in ("retina_low", "retina_high") for family in FAMILIES]
RENEWALS += [("retina_high_epochs", "gamma"), ("retina_high_epochs", "inverse_gaussian"), ("stn_trials", "gamma")]


@pytest.fixture(scope="module")
def cases(shared):
    return {each["id"]: each for each in json.loads((shared / "spikes" / "references.json").read_text())}


@pytest.fixture(scope="module")
def data(shared):
    folder = shared / "spikes"
    retina = pp.read_events(folder / "retina.csv", window=(0, 30), channel="light")
    units = pp.read_events(folder / "three_units.csv", window=(0, 1087), channel="unit")
    return {
        "retina_low": [retina.channel("low")],
        "retina_high": [retina.channel("high")],
        "retina_high_epochs": [retina.channel("high").between(*epoch) for epoch in EPOCHS],
        "stn_trials": pp.read_events(folder / "stn_spikes.csv", window=(-1, 1), replicate="trial"),
        "three_units": [units],
        "unit191": [units.channel(191).between(0, 300)],
    }


def assert_meets(case, found):
    for name, value in found.items():
        expected = case["values"][name]
        assert np.allclose(value, expected["value"], rtol=0, atol=expected["abs_tolerance"]), (name, value, expected)


def after_the_first(record, end):
    return record.between(np.nextafter(record.times[0], np.inf), end, history=True)


@pytest.mark.parametrize(("name", "family"), RENEWALS)
def test_renewal(cases, data, name, family):
    records = data[name]
    conventions = {
        "stationary": records,
        "censored_end": [after_the_first(each, each.window[1]) for each in records],
        "intervals_only": [after_the_first(each, each.times[-1]) for each in records],
    }
    case = cases[f"renewal.{name}.{family}"]
    for convention, scored in conventions.items():
        if name == "stn_trials":  # the reference takes whole milliseconds as exact
            scored = [each._on_ticks(1e-10) for each in scored]
        fit = pp.fit(pp.Renewal(family), scored, "mle")
        found = fit.params | {"log_likelihood": fit.log_likelihood}
        assert_meets(case, {f"{convention}.{key}": value for key, value in found.items()})
    distance = pp.diagnostics.time_rescaling(pp.Fit.from_params(fit.model, scored, fit.params)).statistic
    assert_meets(case, {"intervals_only.ks_distance": distance})


def test_gaps_part_a_record_into_epochs(cases, data):
    times = np.concatenate([each.times for each in data["retina_high_epochs"]])
    fit = pp.fit(pp.Renewal(), pp.Events(times, (0, 30), gaps=[(8, 10), (19, 22)]), "mle")
    assert_meets(cases["renewal.retina_high_epochs.gamma"], {"stationary.log_likelihood": fit.log_likelihood})


def test_a_modulated_place_cell(cases, shared):
    track = pd.read_csv(shared / "spikes" / "place_position.csv")
    edges = np.arange(len(track) + 1) / 1000
    x, up = (pp.Signal(edges, np.append(track[name], 0), interpolation="previous") for name in ("x", "up"))
    spikes = pp.read_events(shared / "spikes" / "place_spikes.csv", window=(0, edges[-1]))
    model = pp.Renewal(terms={"x": Linear(x, degree=2), "up": Factor(up)})
    fit = pp.fit(model, after_the_first(spikes, spikes.times[-1]), "mle")
    coefficients = [-np.log(fit.params["mean"]), *fit.params["x"], fit.params["up"]]
    found = dict(zip(["coef.intercept", "coef.x", "coef.x2", "coef.up"], coefficients, strict=True))
    assert_meets(
        cases["renewal.modulated.place"], found | {"shape": fit.params["shape"], "log_likelihood": fit.log_likelihood}
    )


def test_with_exponential_intervals_the_frailty_is_that_of_a_poisson_process(shared):
    columns = {"time": "tstop", "status": "status", "replicate": "id", "attributes": ["treat", "id"]}
    people = pp.read_events(shared / "sequences" / "cgd.csv", window=(0, "tstop"), **columns)
    model = pp.Renewal("weibull", terms={"treat": Factor("treat"), "patient": Group("id")}, priors={"shape": 1.0})
    draws = pp.fit(model, people).draws
    for values, expected in [(-np.log(draws["mean"]), -6.186), (draws["treat"], -1.038), (draws["patient_sd"], 0.851)]:
        assert abs(values.mean() - expected) < 0.3 * values.std()


@pytest.mark.parametrize("name", ["stn_trials", "three_units"])
def test_a_known_chain(cases, data, name):
    case = cases[f"hmm.{name}.known"]
    given = case["given"]
    binned = [each.bin(given["bin_width"]) for each in data[name]]
    fit = pp.Fit.from_params(
        pp.HiddenMarkov(2), binned, {key: given[key] for key in ("initial", "transition", "rates")}
    )
    states = fit.states()[0]
    path = states.path
    joint = np.log(given["initial"])[path[0]] + np.log(given["transition"])[path[:-1], path[1:]].sum()
    joint += poisson.logpmf(binned[0].counts, np.array(given["rates"])[path] * given["bin_width"]).sum()
    found = {
        "log_likelihood": fit.log_likelihood - case["to_event_scale"],
        "smoothed_at_bins": states.probabilities[given["bins"]],
        "mean_smoothed": states.probabilities.mean(axis=0),
        "viterbi_log_joint": joint,
        "viterbi_bins_in_state": np.bincount(path, minlength=2),
    }
    assert_meets(case, found)


@pytest.mark.filterwarnings("ignore::ppmodels.ConvergenceWarning", "ignore::ppmodels.ApproximationWarning")
@pytest.mark.parametrize("options", [{"method": "mle"}, {"method": "em", "use_priors": False}], ids=["mle", "em"])
@pytest.mark.parametrize(("name", "initial"), [("stn_trials", "learn"), ("three_units", "stationary")])
def test_a_chain_by_maximum_likelihood(cases, data, name, initial, options):
    case = cases[f"hmm.{name}.mle"]
    binned = [each.bin(case["given"]["bin_width"]) for each in data[name]]
    fit = pp.fit(pp.HiddenMarkov(2, initial=initial), binned, **options)
    first = fit.params.get(
        "initial", fit.params["transition"][[1, 0], [0, 1]] / (2 - np.trace(fit.params["transition"]))
    )
    assert_meets(case, fit.params | {"initial": first, "log_likelihood": fit.log_likelihood - case["to_event_scale"]})
    assert ("boundary" in " ".join(fit.notes)) == ("note" in case)


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
@pytest.mark.parametrize("name", ["retina_high", "unit191"])
def test_a_modulated_poisson_process(cases, data, name):
    case = cases[f"mmpp.{name}"]
    given = case["given"]
    params = {"rates": [given["rate_low"], given["rate_high"]], "switching_rates": [[0, given["a"]], [given["b"], 0]]}
    fit = pp.fit(pp.HiddenMarkov(2), data[name], "mle")
    found = {
        "known.log_likelihood": pp.HiddenMarkov(2).log_likelihood(data[name], params),
        "mle.log_likelihood": fit.log_likelihood,
        "mle.rate_low": fit.params["rates"][0],
        "mle.rate_high": fit.params["rates"][1],
        "mle.a": fit.params["switching_rates"][0, 1],
        "mle.b": fit.params["switching_rates"][1, 0],
    }
    assert_meets(case, {key: found[key] for key in case["values"]})
    assert ("boundary" in " ".join(fit.notes)) == ("note" in case)
