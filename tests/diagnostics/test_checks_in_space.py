"""Summaries, checks and exports of located events."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppmodels as pp
from ppmodels.inference.posterior._futures import Exploded

from formulas import ELL, NEARBY, QUAKES

HAWKES = pp.Hawkes(space="gaussian")


def test_the_uncorrected_k_counts_pairs():
    events = HAWKES.simulate(NEARBY, (0, 5), region=ELL)
    distances = np.linalg.norm(events.locations[:, None] - events.locations, axis=2)
    lags = np.abs(events.times[:, None] - events.times)
    r, h, n = [1.0, 0.3, 2.0], [0.5, 0.1], len(events)
    counts = [[np.sum((distances <= a) & (lags <= b)) - n for b in h] for a in r]
    found = pp.summaries.space_time_k(events, r, h, correction="none")
    np.testing.assert_allclose(found.values, np.multiply(counts, 280 / n / (n - 1)))
    assert found.plot().get_xlabel() == "distance r"


@pytest.mark.parametrize("gaps", [[], [(2, 3), (6, 6.5)]])
def test_the_corrected_k_of_poisson_events_is_unbiased(gaps):
    def rate(t, x, y):
        return 0.2 + 0.03 * t + 0.03 * x

    rng = np.random.default_rng(0)
    ratios = []
    for seed in range(60):
        even = pp.Poisson().simulate({"rate": 0.8}, (0, 10), seed=seed, region=ELL, gaps=gaps)
        uneven = even.select(0.8 * rng.random(len(even)) < rate(even.times, *even.locations.T))
        found = (
            pp.summaries.space_time_k(even, [2.0], [2.5]),
            pp.summaries.space_time_k(uneven, [2.0], [2.5], intensity=rate),
        )
        ratios.append([(each.values / each.null).item() for each in found])
    assert np.all(np.abs(np.mean(ratios, axis=0) - 1) < 3.5 * stats.sem(ratios))


@pytest.mark.slow
def test_checks_pass_the_true_model_and_reject_others():
    events = HAWKES.simulate(NEARBY | {"scale": 0.1}, (0, 30), region=ELL)
    true = pp.Fit.from_params(HAWKES, events, NEARBY | {"scale": 0.1})
    too_wide = pp.Fit.from_params(HAWKES, events, NEARBY | {"scale": 1.0})
    in_time = pp.Fit.from_params(pp.Hawkes(), events, {"baseline": 11.0, "branching_ratio": 0.5, "decay": 2.0})
    checks = pp.diagnostics
    assert checks.check(true).p_value > 0.001 and checks.envelope(true, n_sim=99).p_value > 0.01
    for wrong in (too_wide, in_time):
        assert checks.super_thinning(wrong).rejected and checks.envelope(wrong, n_sim=99).rejected
    assert checks.envelope(events, n_sim=39, relabel=True).rejected
    assert checks.super_thinning(true).plot() and checks.envelope(events, r=[0.5, 1], h=[1, 2], n_sim=39).plot()
    assert checks.residual_map(true).z.std() < 1.2 < 1.5 < checks.residual_map(in_time).z.std()


@pytest.mark.slow
def test_held_out_events_have_a_residual_map():
    def hot(t, x, y):
        return 1 + 5.0 * (t > 10) * np.exp(-((x - 8) ** 2) - (y - 2) ** 2)

    past, future = pp.Poisson(hot).simulate({}, (0, 20), region=ELL).split(10.0)
    fit = pp.fit(pp.Poisson(), past)
    found = pp.diagnostics.residual_map(fit, data=future)
    assert found.z.max() > 6 and np.linalg.norm(found.at[found.z.argmax()] - [8, 2]) < 0.7
    assert pp.diagnostics.super_thinning(fit, future).rejected


def test_forecasts_are_tabulated_and_written_for_pycsep(tmp_path):
    frame = pd.DataFrame({"time": ["2020-01-02"], "lon": [-116.5], "lat": [33.5], "magnitude": [4.0]})
    box = (-117, -116), (33, 34)
    past = pp.Events.from_frame(frame, window=("2020-01-01", "2020-01-03"), marks="magnitude", region=box, project=True)
    model = pp.ETAS(3, space="power_law", taper=True, b_value=1, max_magnitude=8, magnitude_step=0.1)
    futures = pp.Fit.from_params(model, past, QUAKES | {"baseline": 1e-4, "productivity": 0.0}).forecast(
        "2020-01-05", 500
    )
    table = futures.table([3, 4])
    np.testing.assert_allclose(table["chance"], -np.expm1(-2e-4 * past.area * np.array([1, 0.1])), atol=0.055)
    futures.to_csep(tmp_path / "forecast.csv")
    written = pd.read_csv(tmp_path / "forecast.csv")
    assert list(written) == ["lon", "lat", "mag", "time_string", "depth", "catalog_id", "event_id"]
    assert written.groupby("catalog_id")["mag"].count().tolist() == list(map(len, futures))
    events = written.dropna(subset="mag")
    assert (
        events["lon"].between(-117.001, -115.999).all()
        and events["time_string"].between("2020-01-03", "2020-01-05").all()
    )
    futures += [Exploded(10**5, "", False)] * 500
    assert futures.table([7.9]).loc[7.9, ["chance", "95%"]].tolist() == [0.5, np.inf]
