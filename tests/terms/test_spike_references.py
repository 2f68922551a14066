"""Additive models of spike trains and of recurrent infections, against statsmodels and R."""

import json

import numpy as np
import pandas as pd
import pytest

import ppmodels as pp
from ppmodels.bases import Boxcar, BSpline
from ppmodels.terms import Factor, Field, Group, History, Linear, Smooth, Spline

pytestmark = pytest.mark.slow
OWN_LAGS = Boxcar(np.array([0, 1, 2, 3, 5, 8, 15, 30, 70]) / 1000)
TRIAL_TIME = BSpline(knots=np.linspace(-1, 1, 6))


def moving(t):
    return t >= 0


@pytest.fixture(scope="module")
def cases(shared):
    found = json.loads((shared / "spikes" / "references.json").read_text())
    found = found["cases"] if isinstance(found, dict) else found
    return {each["id"]: each["values"] for each in found}


@pytest.fixture(scope="module")
def trials(shared):
    records = pp.read_events(shared / "spikes" / "stn_spikes.csv", window=(-1, 1), replicate="trial")
    right = pd.read_csv(shared / "spikes" / "stn_trials.csv")["right"]
    return [each.with_attributes(right=own, trial=k) for k, (each, own) in enumerate(zip(records, right, strict=True))]


@pytest.fixture(scope="module")
def place_cell(shared):
    """Spikes, and a signal for position, direction and speed."""
    track = pd.read_csv(shared / "spikes" / "place_position.csv")
    rows = np.arange(len(track))
    x = track["x"].to_numpy()
    speed = np.abs(x[np.minimum(rows + 50, len(x) - 1)] - x[np.maximum(rows - 50, 0)]) / 0.1
    spikes = pp.read_events(shared / "spikes" / "place_spikes.csv", window=(0, len(x) / 1000))
    return spikes, *(pp.Signal((rows + 0.5) / 1000, values) for values in (x, track["up"], speed))


def assert_meets(fit, case, found, errors):
    """``found`` are all the coefficients in the case's order, and ``errors`` those of the last few."""
    coefs, sds = ([each for name, each in case.items() if name.startswith(kind)] for kind in ("coef.", "se."))
    pairs = [(fit.log_likelihood, case["log_likelihood"]), *zip(np.hstack(found), coefs, strict=True)]
    for value, expected in [*pairs, *zip(np.hstack(errors)[::-1], sds[::-1], strict=False)]:
        assert value == pytest.approx(expected["value"], abs=expected["abs_tolerance"])


def flat(table, *names):
    return [np.ravel(table[name]) for name in names]


@pytest.mark.parametrize("name", ["published", "history_by_period"])
def test_movement_direction_and_history(cases, trials, name):
    terms = {"move": Factor(moving), "right": Factor("right")}
    if name != "published":
        terms["own"] = History(OWN_LAGS, by=moving)
    fit = pp.fit(pp.Additive(terms), [each.bin(0.001) for each in trials], "mle")
    tables = (flat(table, "intercept", *terms) for table in (fit.params, fit.standard_errors))
    assert_meets(fit, cases[f"trials.stn.{name}"], *tables)


def test_a_curve_in_trial_time(cases, trials):
    binned = [each.bin(0.001) for each in trials]
    terms = {"time": Spline("t", TRIAL_TIME), "right": Factor("right"), "own": History(OWN_LAGS)}
    fit = pp.fit(pp.Additive(terms), binned, "mle")
    found = [fit.params["intercept"] + np.append(0, fit.params["time"]), *flat(fit.params, "right", "own")]
    assert_meets(fit, cases["trials.stn.psth_condition_history"], found, flat(fit.standard_errors, "right", "own"))

    fit = pp.fit(pp.Additive({"time": Spline("t", TRIAL_TIME, by="right")}), binned, "mle")
    best = pp.Fit.from_params(fit.model, binned, fit.params)
    at = TRIAL_TIME.greville
    logs = [np.log(best.intensity(at, data=binned[0].with_attributes(right=side)).mean) for side in (0, 1)]
    weights = [np.linalg.solve(TRIAL_TIME.design(at), own) for own in logs]
    assert_meets(fit, cases["trials.stn.psth_by_condition"], weights, [[]])


def test_an_intercept_for_each_trial(cases, trials):
    fit = pp.fit(pp.Additive({"move": Factor(moving), "trial": Group("trial")}), trials, "em", use_priors=False)
    found = {"sd": fit.params["trial_sd"], "log_likelihood": fit.diagnostics["marginal_log_likelihood"]}
    found |= {"coef.intercept": fit.params["intercept"], "coef.move": fit.params["move"][0]}
    for name, expected in cases["trials.stn.random_intercept"].items():
        assert found[name] == pytest.approx(expected["value"], abs=expected["abs_tolerance"])


def test_the_frailty_of_patients(shared):
    columns = {"time": "tstop", "status": "status", "replicate": "id", "attributes": ["treat", "id"]}
    people = pp.read_events(shared / "sequences" / "cgd.csv", window=(0, "tstop"), **columns)
    model = pp.Additive({"treat": Factor("treat"), "patient": Group("id")})
    fit = pp.fit(model, people, "em", use_priors=False)
    assert np.hstack(flat(fit.params, "intercept", "treat", "patient_sd")) == pytest.approx(
        [-6.186, -1.038, 0.851], abs=1e-3
    )
    table = pp.fit(model, people).summary()
    assert (np.abs(table["mean"] - [-6.186, -1.038, 0.851]) < 0.3 * table["sd"]).all()


@pytest.mark.parametrize("name", ["published", "quadratic_speed_history", "spline_speed_history"])
def test_a_place_cell_by_maximum_likelihood(cases, place_cell, name):
    spikes, position, up, speed = place_cell
    terms = {"x": Linear(position, degree=2), "up": Factor(up)}
    if name != "published":
        terms |= {"speed": Linear(speed), "own": History(Boxcar([0, 0.005, 0.02, 0.1]))}
    if name.startswith("spline"):
        terms["x"] = Spline(pp.Signal(position.times, position.values.clip(30, 90)), BSpline(knots=[30, 50, 70, 90]))
    fit = pp.fit(pp.Additive(terms), spikes.bin(0.001), "mle")
    found, errors = (flat(table, "intercept", *terms) for table in (fit.params, fit.standard_errors))
    if name.startswith("spline"):
        found[1] = found[1] + found[0]
        errors = errors[2:]
    assert_meets(fit, cases[f"additive.place.{name}"], found, errors)


@pytest.mark.filterwarnings("ignore::ppmodels.ApproximationWarning")
def test_a_place_field_in_each_direction(place_cell):
    spikes, position, up, speed = place_cell
    model = pp.Additive(
        {
            "place": Field(over=position, by=up),
            "direction": Factor(up),
            "speed": Smooth(speed),
            "own": History(pp.bases.RaisedCosine(4, (0, 0.1))),
        }
    )
    fit = pp.fit(model, spikes, num_samples=100)
    assert fit.converged
    going_up, going_down = (fit.rate_map(covariates={"direction": way}) for way in (1, 0))
    # The quadratic fit of Kramer and Eden peaks at 63 cm, and is 26 times as high going up.
    assert going_up.at[going_up.mean.argmax()].item() == pytest.approx(63, abs=4)
    assert going_up.mean.max() > 8 * going_down.mean.max()
    assert going_up.covariates["own"] == "no earlier events" and "speed" in going_up.covariates
