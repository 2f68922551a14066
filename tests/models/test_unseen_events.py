"""Events in gaps, which nobody saw, against averages over what they may have been."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import ppmodels as pp

TIMES = np.array([0.3, 1.2, 1.7, 1.9, 3.6, 3.7, 4.1, 4.2, 5.5])
GAP = 2.0, 3.5
END = 6.0
LAGS = pp.bases.Boxcar([0, 1, 3])
MATRIX = np.array([[0.5, 0.3], [0.1, 0.6]])
# Each kernel's density and its integral.
CASES = {
    "two channels": (
        pp.Hawkes(),
        {"baseline": np.array([0.4, 0.2]), "branching_ratio": MATRIX, "decay": 1.2},
        lambda lag: 1.2 * np.exp(-1.2 * lag),
        lambda lag: -np.expm1(-1.2 * lag),
    ),
    "power law": (
        pp.Hawkes("power_law"),
        {"baseline": 0.5, "branching_ratio": 0.8, "c": 0.5, "p": 1.7},
        lambda lag: 1.4 * (1 + 2 * lag) ** -1.7,
        lambda lag: 1 - (1 + 2 * lag) ** -0.7,
    ),
    "basis": (
        pp.Hawkes(LAGS),
        {"baseline": 0.5, "branching_ratio": 0.8, "shares": [0.6, 0.4]},
        lambda lag: 0.6 * (lag <= 1) + 0.2 * ((lag > 1) & (lag <= 3)),
        lambda lag: np.interp(lag, [0, 1, 3], [0, 0.6, 1]),
    ),
}


def by_simulation(params, density, integral, codes):
    """The likelihood averaged over simulations of the gap in small steps, and that of an empty gap."""
    baseline, ratio = np.atleast_1d(params["baseline"]), np.atleast_2d(params["branching_ratio"])
    rng = np.random.default_rng(0)
    edges = np.linspace(*GAP, 61)
    middles = (edges[1:] + edges[:-1]) / 2
    times = np.append(TIMES, middles)
    counts = np.zeros((len(times), 10_000, len(ratio)))
    counts[np.arange(len(TIMES)), :, codes] = 1

    def excited(weights):
        return np.tensordot(weights, counts, 1) @ ratio.T

    def masses(start, end):
        return baseline * (end - start) + excited(integral((end - times).clip(0)) - integral((start - times).clip(0)))

    for k, middle in enumerate(middles):
        # Offspring within an event's own step are put in the next.
        counts[len(TIMES) + k, 1:] = rng.poisson(masses(middle - (edges[1] - edges[0]), middle))[1:]
    logs = -masses(0, GAP[0]).sum(axis=1) - masses(GAP[1], END).sum(axis=1)
    for time, code in zip(TIMES, codes, strict=True):
        logs += np.log(baseline[code] + excited(density(np.abs(time - times)) * (times < time))[:, code])
    return logsumexp(logs[1:]) - np.log(len(logs) - 1), logs[0]


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_averages_over_the_gap(name):
    model, params, density, integral = CASES[name]
    codes = np.array([0, 1, 0, 0, 1, 0, 1, 1, 0]) * (name == "two channels")
    events = pp.Events(TIMES, (0, END), gaps=[GAP], channels=codes if codes.any() else None)
    expected, if_empty = by_simulation(params, density, integral, codes)
    assert abs(expected - if_empty) > 0.2
    model = model.frozen((events._replace(_gaps=np.zeros((0, 2))),))  # a network would ignore so few
    assert model.log_likelihood(events, params) == pytest.approx(expected, abs=0.05)


SHORT_GAPS = np.arange(0, 300, 3)[:, None] + np.array([2.0, 3.0])
TRUTH = {"baseline": 0.5, "branching_ratio": 0.7, "decay": 1.0}


@settings(max_examples=5, derandomize=True)
@given(seed=st.integers(0, 99), start=st.floats(0, 1.5))
def test_the_intensity_is_the_slope_of_the_compensator(seed, start):
    events = pp.Hawkes().simulate(TRUTH, (0, 300), seed, gaps=SHORT_GAPS)
    fit = pp.Fit.from_params(pp.Hawkes(), events, TRUTH)
    at = 150.001 + start
    slope = fit.expected_count((at, at + 1e-6)).mean / 1e-6
    assert slope == pytest.approx(fit.intensity([at + 5e-7]).mean[0], rel=1e-4)


@pytest.mark.slow
def test_simulations_and_forecasts_hold_the_offspring_of_unseen_events():
    made = [pp.Hawkes().simulate(TRUTH, (0, 300), seed, gaps=SHORT_GAPS) for seed in range(40)]
    # Two thirds of the time at the stationary rate. Were the gaps empty, there would be about 200.
    assert np.mean(list(map(len, made))) == pytest.approx(200 * 0.5 / 0.3, rel=0.08)
    blind = pp.Fit.from_params(pp.Hawkes(), pp.Events([], (0, 50), gaps=[(1, 50)]), TRUTH)
    # It goes on as a stationary process. From rest, it would have 1.58.
    assert np.mean(list(map(len, blind.forecast(52, n=300)))) == pytest.approx(2 * 0.5 / 0.3, rel=0.15)


def test_events_that_a_model_left_out_were_seen():
    events = pp.Hawkes().simulate(TRUTH, (0, 30))
    holes = events._without(SHORT_GAPS[:10])
    parts = [pp.Hawkes().log_likelihood(events.between(*ends, history=True), TRUTH) for ends in holes._stretches]
    assert pp.Hawkes().log_likelihood(holes, TRUTH) == pytest.approx(sum(parts))


@pytest.mark.parametrize("in_bins", [False, True])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_history_is_scored_only_where_it_is_known(in_bins):
    model, params = pp.GLM(pp.bases.Boxcar([0, 0.5])), {"baseline": 3.0, "weights": [[-1.0]]}
    times = pp.Poisson().simulate({"rate": 2.0}, (0, 300)).times
    whole = pp.Events(times, (0, 300))
    gapped = pp.Events(times[times % 3 < 2], (0, 300), gaps=SHORT_GAPS)
    known = whole._without(SHORT_GAPS + np.array([0, 0.5]))
    if in_bins:
        gapped, known = gapped.bin(0.25), known.bin(0.25)
    fit = pp.Fit.from_params(model, gapped, params)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood(known, params))
    assert not fit.notes and "not known" in fit.model._settings()["gaps"]


def test_a_history_that_is_never_known_is_refused_and_one_long_gap_changes_nothing():
    times = pp.Poisson().simulate({"rate": 2.0}, (0, 300)).times
    model = pp.Additive({"own": pp.terms.History(LAGS)})
    with pytest.raises(ValueError, match="history reaches back 3"):
        pp.fit(model, pp.Events(times[times % 3 < 2], (0, 300), gaps=SHORT_GAPS))
    one_gap = pp.Events(times[times // 100 != 1], (0, 300), gaps=[(100, 200)])
    assert model.observed(one_gap).gaps.tolist() == [[100, 200]]


@pytest.mark.parametrize(("gaps", "is_refused"), [(SHORT_GAPS, True), ([(100, 200)], False)])
def test_in_space_many_unseen_parents_are_refused(gaps, is_refused):
    model, params = pp.Hawkes(space="gaussian"), TRUTH | {"scale": 0.02}
    events = model.simulate(params, (0, 300), gaps=gaps, region=((0, 1), (0, 1)))
    model = model.frozen((events,))
    if is_refused:
        with pytest.raises(ValueError, match="have their parent in a gap"):
            model._check_estimate(model._checked(params), (events,))
    else:
        model._check_estimate(model._checked(params), (events,))
