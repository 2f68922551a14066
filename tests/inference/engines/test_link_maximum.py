"""Maximum likelihood for networks, a target at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.links._maximum import line_maximum
from ppmodels.inference.engines.links._positive_rates import maximum
from ppmodels.inference.program._mle import mle

pytestmark = pytest.mark.filterwarnings("ignore:.*on the boundary:ppmodels.ApproximationWarning")
RING = (np.eye(4) + np.roll(np.eye(4), 1, axis=0)) / 4


def simulated(ratio, end=1000):
    return pp.Hawkes().simulate({"baseline": np.ones(len(ratio)), "branching_ratio": ratio, "decay": 5.0}, (0, end))


@given(st.integers(0, 10**6), st.sampled_from([1, 5, 60, 3000]), st.sampled_from([1, 4, 30]), st.integers(-6, 6))
def test_a_target_meets_the_conditions_of_a_maximum(seed, n_events, n_sources, log_unit):
    rng = np.random.default_rng(seed)
    sources = rng.gamma(0.3, size=(n_sources, n_events)) * 10.0**log_unit
    features = np.vstack([np.ones(n_events), sources, sources[:1], np.zeros(n_events)])
    totals = np.append(n_events, n_events * rng.uniform(0.1, 0.5, n_sources + 2) * 10.0**log_unit)
    found = maximum(features, totals, None, 200, 1e-11)
    slopes = features @ (1 / (found.weights @ features)) / totals - 1
    assert found.converged and (found.weights >= 0).all() and found.weights[-1] == 0
    assert (slopes < 1e-4).all() and np.abs(slopes[found.weights > 0]).max() < 1e-4


@given(st.floats(-12, 12), st.floats(0, 5))
def test_a_line_search_finds_a_skewed_peak(peak, log_size):
    def function(z):
        return 10**log_size * (z - peak - np.exp(z - peak))

    best, converged = line_maximum(function, [0.0], 200, 1e-9)
    assert converged and function(peak) - function(best) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "ratio"),
    [
        (pp.Hawkes(), np.full((4, 4), 0.15)),
        (pp.Hawkes(), RING),
        (pp.Hawkes(priors={"decay": 4.0}, mask=~np.eye(4, k=2, dtype=bool)), RING),
    ],
    ids=["dense", "sparse", "masked"],
)
def test_it_equals_the_search_over_all_parameters(model, ratio, float64):
    records = list(simulated(ratio).split(400))
    fit = pp.fit(model, records, "mle")
    twin = mle(Job(fit.model, tuple(records), 0, False))
    assert fit.diagnostics["route"] == "positive links" and fit.converged and fit.uncertainty == twin.uncertainty
    assert not any("overstates" in note for note in fit.notes)
    assert fit.log_likelihood == pytest.approx(twin.log_likelihood, abs=1e-6)
    assert fit.aic == pytest.approx(2 * twin.n_free - 2 * twin.log_likelihood)
    for name, value in twin.params.items():
        assert fit.params[name] == pytest.approx(value, abs=1e-4)
        assert fit.standard_errors[name] == pytest.approx(twin.columns["se"][name], rel=0.01)
        assert fit.draws[name].std(axis=(0, 1)) == pytest.approx(twin.draws[name].std(axis=(0, 1)), rel=0.1)


@pytest.mark.filterwarnings("ignore:.*overstates the excitation")
def test_a_silent_channel_is_named_and_a_short_search_says_so():
    events = simulated(RING, 200)
    silent = pp.Events(events.times, events.window, channels=events.channels, channel_names=range(5))
    model = pp.Hawkes(priors={"decay": 5.0})
    with pytest.warns(pp.ConvergenceWarning, match="branching_ratio is not identified"):
        fit = pp.fit(model, silent, "mle")
    assert fit.log_likelihood == pytest.approx(pp.fit(model, events, "mle").log_likelihood)
    assert fit.params["baseline"][4] == 0 and np.isinf(fit.standard_errors["branching_ratio"][:, 4]).all()
    with pytest.warns(pp.ConvergenceWarning, match="max_iter=1"):
        pp.fit(model, events, "mle", max_iter=1)


@pytest.mark.filterwarnings("ignore:.*unstable")  # with twenty events for 130 links
def test_too_many_links_to_sample_are_fitted_by_mle():
    rng = np.random.default_rng(0)
    events = pp.Events(rng.uniform(0, 20, 2600), (0, 20), channels=rng.integers(130, size=2600))
    model = pp.Hawkes(priors={"decay": 5.0})
    with pytest.raises(ValueError, match='Use method="mle"'):
        pp.fit(pp.Hawkes("power_law"), events)
    with pytest.warns(pp.ApproximationWarning, match="overstates the excitation"):
        fit = pp.fit(model, events, "mle")
    assert fit.converged and fit.log_likelihood == pytest.approx(model.log_likelihood(events, fit.params))
