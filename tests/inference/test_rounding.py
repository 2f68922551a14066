"""Times that were rounded to a clock."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ppmodels as pp
from ppmodels.data._ticks import detected_step

from twins import assert_same_fit, reloaded
from zoo import PAIR, SelfCorrecting, self_correcting

TRUTH = {"baseline": 0.5, "branching_ratio": 0.6, "decay": 1.5}


def stamped(events, step, **options):
    return pp.Events(np.floor(events.times / step) * step, events.window, channels=events.channels, **options)


@pytest.fixture(scope="module")
def exact():
    return pp.Hawkes().simulate(TRUTH, (0, 1400), seed=3)


@given(
    step=st.sampled_from([1e-3, 1 / 30_000, 0.1, 60.0]),
    origin=st.sampled_from([0, 0.0005, 5e3]),
    seed=st.integers(0, 99),
)
def test_a_clock_is_detected_at_any_unit_and_origin(step, origin, seed):
    rng = np.random.default_rng(seed)
    ticks = np.cumsum(2 + rng.geometric(0.05, 300))
    assert detected_step([origin + step * ticks]) == pytest.approx(step, rel=1e-6)
    assert detected_step([origin + step * (ticks + rng.random(300))]) is None


@given(seed=st.integers(0, 99), factor=st.sampled_from([1.0, 1000.0]), origin=st.sampled_from([0.0, 1e6]))
def test_spread_times_depend_on_no_unit_origin_or_order(seed, factor, origin):
    rng = np.random.default_rng(seed)
    times, channels, order = rng.integers(20, size=40), rng.integers(2, size=40), rng.permutation(40)
    one = pp.Events(times, (0, 20), channels=channels, resolution=1)
    window = origin, origin + 20 * factor
    other = pp.Events(origin + factor * times[order], window, channels=channels[order], resolution=factor)
    one, other = (pp.Poisson().observed(each) for each in (one, other))
    assert np.array_equal(np.floor(one.times), np.sort(times)) and np.array_equal(one.channels, other.channels)
    assert (other.times - origin) / factor == pytest.approx(one.times, abs=1e-8)


def test_a_resolution_in_the_wrong_unit_is_refused():
    with pytest.raises(ValueError, match="resolution=1 says .* steps apart"):
        pp.Events([0.001, 0.402, 0.95], (0, 1), resolution=1)


@pytest.mark.slow
def test_true_times_follow_their_exact_conditional(float64):
    """Three events in two channels, against the likelihood on a grid of their true times."""
    params = {"baseline": [0.3, 0.2], "branching_ratio": [[0.1, 0.2], [0.8, 0.3]], "decay": 2.5}
    stamps, codes = np.array([1.0, 1.0, 2.0]), np.array([0, 1, 1])
    grid = stamps + np.array(list(itertools.product((np.arange(24) + 0.5) / 24, repeat=3))) + [0, 1e-3, 0]
    lags = grid[:, :, None] - grid[:, None]
    ratio = np.array(params["branching_ratio"])
    kernels = (np.clip(lags * 24 + 0.476, 0, 1) * (1 - np.eye(3))) * 2.5 * np.exp(-2.5 * np.abs(lags))
    rates = np.array(params["baseline"])[codes] + np.sum(ratio[codes[:, None], codes] * kernels, axis=2)
    weights = rates.prod(axis=1) * np.exp(np.expm1(-2.5 * (3 - grid)) @ ratio.sum(axis=0)[codes])
    events = pp.Hawkes().observed(pp.Events(stamps, (0, 3), channels=codes, resolution=1))
    process = pp.distributions.MultivariateHawkesProcess(*map(np.array, params.values()))
    rng = np.random.default_rng(0)
    draws = []
    for _ in range(600):
        events = process.redrawn_times(events, 8, rng)
        draws.append(events.times[np.lexsort((events.times, events._codes))])
    assert np.mean(draws, axis=0) == pytest.approx(np.average(grid, axis=0, weights=weights), abs=0.035)
    assert np.abs(np.average(grid, axis=0, weights=weights) - stamps - 0.5).max() > 0.08


@pytest.mark.slow
def test_whole_seconds_warn_and_with_their_resolution_give_the_truth(exact, tmp_path):
    with pytest.warns(pp.ApproximationWarning, match="step of 1,.*resolution=1"):
        assert pp.fit(pp.Hawkes(), stamped(exact, 1)).params["branching_ratio"] < 0.45
    assert not pp.fit(pp.Hawkes(), stamped(exact, 0.001)).notes
    fit = pp.fit(pp.Hawkes(), stamped(exact, 1, resolution=1))
    best = pp.fit(pp.Hawkes(), exact)
    assert fit.converged and "true times" in fit.route
    for name, draws in fit.draws.items():
        assert abs(draws.mean() - best.draws[name].mean()) < 2 * draws.std()
    # A rate's error grows with the rate, so the loss of precision shows in its log.
    assert np.log(fit.draws["decay"]).std() > 1.1 * np.log(best.draws["decay"]).std()
    assert pp.diagnostics.check(fit).passed and not (fit.forecast(1410, 1)[0].times % 1).any()
    assert not pp.diagnostics.check(pp.fit(pp.Poisson(), fit.data)).passed
    assert_same_fit(reloaded(fit, tmp_path), fit)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "em", "mcmc"])
def test_every_method_allows_for_rounding(exact, method):
    options = {"num_chains": 2, "num_samples": 300} if method == "mcmc" else {}
    fit = pp.fit(pp.Hawkes(), stamped(exact.between(0, 700), 1, resolution=1), method, **options)
    assert all(abs(draws.mean() - TRUTH[name]) < 3 * draws.std() for name, draws in fit.draws.items())


@pytest.mark.slow
def test_links_between_channels_survive_rounding():
    truth = PAIR | {"branching_ratio": [[0.0, 0.0], [0.7, 0.0]]}
    fit = pp.fit(pp.Hawkes(), stamped(pp.Hawkes().simulate(truth, (0, 600)), 1, resolution=1))
    assert fit.params["branching_ratio"] == pytest.approx(np.array(truth["branching_ratio"]), abs=0.15)


def test_a_glm_is_fitted_in_the_clocks_own_steps():
    times = (np.flatnonzero(np.random.default_rng(0).random(60_000) < 0.05) + 0.5) / 1000
    model = pp.GLM(pp.bases.Boxcar([0, 0.001, 0.003, 0.01]))
    with pytest.warns(pp.ApproximationWarning, match="resolution=0.001"):
        pp.fit(model, pp.Events(times, (0, 60)), "mle")
    fit = pp.fit(model, pp.Events(times, (0, 60.0004), resolution=0.001), "mle")
    assert np.abs(fit.params["weights"] / fit.standard_errors["weights"]).max() < 3
    [made] = fit.simulate(1)
    assert made.window == (0, 60.0004) and made.resolution == 0.001 and np.allclose(made.times * 1000 % 1, 0.5)


@pytest.mark.filterwarnings("ignore:.*Gaussian approximation")
def test_a_process_that_cannot_draw_true_times_says_so():
    events = stamped(SelfCorrecting(1.0, 0.5).simulate((0, 30)), 0.5, resolution=0.5)
    with pytest.warns(pp.ApproximationWarning, match="cannot draw their true times"):
        pp.fit(self_correcting, events, "mle")


def test_rescaling_holds_its_level_on_a_coarse_clock():
    rng = np.random.default_rng(0)
    records = [pp.Events(np.repeat(np.arange(100), rng.poisson(2, 100)), (0, 100), resolution=1) for _ in range(60)]
    found = [pp.diagnostics.time_rescaling(pp.Fit.from_params(pp.Poisson(), each, {"rate": 2.0})) for each in records]
    assert stats.kstest([each.p_value for each in found], "uniform").pvalue > 0.01
    unstated = pp.Fit.from_params(pp.Poisson(), pp.Events(records[0].times, (0, 100)), {"rate": 2.0})
    with pytest.warns(pp.ApproximationWarning, match="alone can make a check reject"):
        assert pp.diagnostics.time_rescaling(unstated).rejected


def test_repeated_rows_on_a_fine_clock_are_not_blamed_on_the_clock():
    times = pp.Hawkes().simulate({"baseline": 1.0, "branching_ratio": 0.5, "decay": 2.0}, (0, 200)).times.round(5)
    with pytest.warns(pp.ApproximationWarning, match="rows that are repeated"):
        pp.fit(pp.Hawkes(), pp.Events(np.append(times, times[::10]), (0, 200)), "mle")
