"""The taper, a learned b-value and the blind time."""

import itertools

import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import integrate

import ppmodels as pp

import formulas
from formulas import ELL, IN_TIME, QUAKES

BLIND = {"blind_time": 0.05, "b_value": 1.1}


def true_rate(params, rows, masses, area, time):
    lags = time - rows[:, 0]
    return params["baseline"] * area + np.sum(masses * formulas.in_time(params, np.abs(lags), rows[:, 3]) * (lags > 0))


@pytest.mark.slow
@pytest.mark.parametrize(("space", "step"), [(None, 0), ("power_law", 0.5)])
def test_the_likelihood_is_hainzls(space, step, float64):
    model = pp.ETAS(0, space=space, taper=True, detection="blind_time", magnitude_step=step, max_magnitude=6)
    params = (QUAKES if space else IN_TIME | {"baseline": 2.0}) | BLIND | {"productivity": 0.05}
    events = model.simulate(params, (0, 8), gaps=[(3, 4)], **({"region": ELL} if space else {}))
    events = events._replace(_left_out=events.gaps)  # as under a signal's hole, which hides no events
    sizes = events.marks["magnitude"]
    rows = np.column_stack([events.times, events.locations if space else np.zeros((len(events), 2)), sizes])
    masses = np.array([formulas.mass_in_ell(params, row) for row in rows]) if space else 1.0

    def crowding(time):
        return 0.05 * true_rate(params, rows, masses, ELL.area if space else 1.0, time)

    cuts = np.unique([0, 3, 4, 8, *events.times])
    pieces = [(a, b) for a, b in itertools.pairwise(cuts) if a != 3]
    total = sum(integrate.quad(lambda time: -np.expm1(-crowding(time)) / 0.05, *piece)[0] for piece in pieces)
    counts = np.array(list(map(crowding, events.times)))
    rates = params["baseline"] + formulas.triggered(params, rows, rows).sum(axis=1) if space else counts / 0.05
    expected = np.log(rates * -np.expm1(-counts) / counts).sum() - total
    assert model.log_likelihood(events, params) == pytest.approx(expected, abs=3e-4)
    assert pp.Fit.from_params(model, events, params).expected_count().mean == pytest.approx(total, abs=3e-4)

    rate, top = 1.1 * np.log(10), 6 + step

    def beyond(size):
        return (np.exp(-rate * size) - np.exp(-rate * top)) / -np.expm1(-rate * top)

    if step:
        chances = np.exp(-counts * beyond(sizes + step)) - np.exp(-counts * beyond(sizes))
    else:
        chances = counts * rate * np.exp(-rate * sizes - counts * beyond(sizes)) / -np.expm1(-rate * top)
    fixed = pp.ETAS(
        0, space=space, taper=True, detection="blind_time", magnitude_step=step, max_magnitude=6, priors=params
    )
    joint = log_density(fixed, (events,), {}, {})[0]
    assert joint - expected == pytest.approx(np.log(chances / -np.expm1(-counts)).sum(), abs=3e-4)


def test_the_taper_in_time_alone():
    model = pp.ETAS(0, taper=True)
    params = IN_TIME | {"baseline": 2.0}
    events = model.simulate(params, (0, 10))
    rows = np.column_stack([events.times, np.zeros((len(events), 2)), events.marks["magnitude"]])
    logs = sum(np.log(true_rate(params, rows, 1, 1, time)) for time in events.times)
    offspring = sum(
        integrate.quad(lambda lag, m=m: formulas.in_time(params, lag, m), 0, 10 - t)[0] for t, _, _, m in rows
    )
    assert model.log_likelihood(events, params) == pytest.approx(logs - 20 - offspring, abs=1e-4)


@pytest.mark.slow
def test_a_learned_b_value_has_akis_error(quakes):
    fit, given = (pp.fit(pp.ETAS(b_value=each, detection=None), quakes, "mle") for each in ("learn", None))
    mean = quakes.marks["magnitude"].mean() - 2.5
    assert fit.params["b_value"] == pytest.approx(np.log10(1 + 0.01 / mean) / 0.01, rel=0.03)
    assert fit.standard_errors["b_value"] == pytest.approx(fit.params["b_value"] / np.sqrt(829), rel=0.1)
    assert fit.log_likelihood == pytest.approx(given.log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_simulated_catalogues_pass_their_own_checks_and_fail_those_that_see_all():
    model = pp.ETAS(0, taper=True, detection="blind_time", magnitude_step=0.1, max_magnitude=5)
    params = IN_TIME | BLIND | {"baseline": 8.0, "productivity": 0.05}
    events = model.simulate(params, (0, 600))
    fit = pp.Fit.from_params(model, events, params)
    assert (
        pp.diagnostics.time_rescaling(fit).p_value > 0.001 and pp.diagnostics.mark_check(fit)["marks"].p_value > 0.001
    )
    sees_all = pp.ETAS(0, taper=True, b_value=1.1, magnitude_step=0.1, max_magnitude=5)
    wrong = pp.Fit.from_params(sees_all, events, {name: params[name] for name in IN_TIME})
    assert pp.diagnostics.time_rescaling(wrong).p_value < 1e-6 and pp.diagnostics.mark_check(wrong).p_value < 1e-6


@pytest.mark.long
def test_the_week_after_ridgecrest_is_forecast(shared):
    path = shared / "quakes" / "ridgecrest_2019_m3.csv"
    quakes = pp.read_events(path, window=("2019-07-01", "2020-01-01"), marks="magnitude")
    fit = pp.fit(pp.ETAS(3.0, detection="blind_time"), quakes.between("2019-07-01", "2019-07-07T03:20"))
    row = fit.forecast("2019-07-14T03:20").table().loc["all"]
    assert row["5%"] < len(quakes.between("2019-07-07T03:20", "2019-07-14T03:20")) == 190 < row["95%"] < 1000
