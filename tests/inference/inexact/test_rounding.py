"""Times that were rounded to a clock."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import ppmodels as pp
from ppmodels.data._candidates import Candidates
from ppmodels.data.core._ticks import detected_step
from ppmodels.distributions.inexact._choices import rechosen
from ppmodels.inference.inexact._true_records import TrueRecords
from ppmodels.terms import Smooth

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
def drawn_times(model, events, params, n):
    """By draw, in the order of the channels and then of time."""
    records = model._observed_records((events,))
    frozen, chain = model.frozen(records), TrueRecords(records, np.random.default_rng(0))
    draws = []
    for k in range(n):
        if k % 40 == 0:
            chain.refresh()
        [record] = chain.redrawn(frozen, frozen._checked(params), 3)
        draws.append(record.times[np.lexsort((record.times, record._codes))])
    return np.array(draws)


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
    draws = drawn_times(pp.Hawkes(), pp.Events(stamps, (0, 3), channels=codes, resolution=1), params, 600)
    assert np.mean(draws, axis=0) == pytest.approx(np.average(grid, axis=0, weights=weights), abs=0.035)
    assert np.abs(np.average(grid, axis=0, weights=weights) - stamps - 0.5).max() > 0.08


def test_a_score_is_near_that_of_the_times_as_they_were_stamped(float64):
    """Pairs of events on one tick, far from each other. For each, the likelihood is a mean over the lag."""
    params = {"baseline": 0.05, "branching_ratio": 0.5, "decay": 5.0}
    events = pp.Events(np.repeat(np.arange(200) * 20.0, 2), (0, 4000), resolution=1)
    exact = 200 * (np.log(0.05 * (0.05 + 0.5 * 2 * (5 - 1 + np.exp(-5)) / 5)) - 1 - 1)
    fit = pp.Fit.from_params(pp.Hawkes(), events, params)
    score = pp.diagnostics.predictive_log_likelihood(fit, [events, events]).total / 2
    assert fit.log_likelihood < exact - 60 and score == pytest.approx(exact, abs=20)


def test_true_times_of_a_renewal_process_follow_their_exact_conditional(float64):
    stamps = np.array([10.0, 11.0, 14.0])
    grid = stamps + np.random.default_rng(0).random((100_000, 3))
    law = stats.gamma(8, scale=0.25)
    weights = law.sf(grid[:, 0] - 9) * law.pdf(np.diff(grid)).prod(axis=1) * law.sf(16.5 - grid[:, 2])
    expected = np.average(grid, axis=0, weights=weights)
    events = pp.Events(stamps, (9, 16.5), resolution=1)
    draws = drawn_times(pp.Renewal("gamma"), events, {"mean": 2.0, "shape": 8.0}, 300)
    assert draws.mean(axis=0) == pytest.approx(expected, abs=0.04) and expected[1] > 11.65


@pytest.mark.slow
def test_whole_seconds_give_the_truth(exact, tmp_path):
    fine = stamped(exact, 0.001)
    assert pp.fit(pp.Hawkes(), fine).data is fine
    fit = pp.fit(pp.Hawkes(), stamped(exact, 1))
    assert_same_fit(pp.fit(pp.Hawkes(), stamped(exact, 1, resolution=1)), fit)
    best = pp.fit(pp.Hawkes(), exact)
    assert fit.converged and "true times" in fit.route
    for name, draws in fit.draws.items():
        assert abs(draws.mean() - best.draws[name].mean()) < 2 * draws.std()
    # A rate's error grows with the rate, so the loss of precision shows in its log.
    # It is about a tenth, and one fit gives the spread only to about 5%.
    decays = [pp.fit(pp.Hawkes(), fit.data, seed=seed).draws["decay"] for seed in range(6)]
    assert 1.02 < np.log(decays).std() / np.log(best.draws["decay"]).std() < 1.2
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
    unstated = pp.fit(model, pp.Events(times, (0, 60.0004)), "mle")
    fit = pp.fit(model, pp.Events(times, (0, 60.0004), resolution=0.001), "mle")
    assert unstated.params["weights"] == pytest.approx(fit.params["weights"])
    assert np.abs(fit.params["weights"] / fit.standard_errors["weights"]).max() < 3
    [made] = fit.simulate(1)
    assert made.window == (0, 60.0004) and made.resolution == 0.001 and np.allclose(made.times * 1000 % 1, 0.5)


def test_any_process_has_its_true_times_drawn(float64):
    """In a self-correcting process, each time has a density of its own within its step: that of a Gumbel law."""
    stamps = np.arange(0.0, 60, 2)
    growth, drop = 1.5, 3.0
    events = pp.Events(stamps, (0, 60), resolution=1)._spread()
    candidates = Candidates((events,), rng := np.random.default_rng(0))
    chosen, offsets = candidates.first(), []
    for _ in range(25):
        chosen = rechosen(SelfCorrecting(growth, drop), candidates, chosen, rng)
        offsets.append(candidates.rows_at(chosen)[:, 0] - stamps)
    grid = (np.arange(1000) + 0.5) / 1000
    density = np.exp(growth * grid - np.exp(growth * grid) * (1 - np.exp(-drop)) / growth)
    assert np.mean(offsets[5:]) == pytest.approx(np.average(grid, weights=density), abs=0.03)
    assert np.var(offsets[5:]) == pytest.approx(np.cov(grid, aweights=density), rel=0.15)


@pytest.mark.slow
def test_a_process_of_your_own_allows_for_rounding():
    exact = SelfCorrecting(2.0, 1.5).simulate((0, 80))
    fit, best = pp.fit(self_correcting, stamped(exact, 1)), pp.fit(self_correcting, exact)
    assert "true times" in fit.route
    assert all(abs(draws.mean() - best.draws[name].mean()) < 1.5 * draws.std() for name, draws in fit.draws.items())


@pytest.mark.slow
def test_lifetimes_in_whole_years_give_the_shape_of_the_true_ones():
    """Most intervals are first or unfinished ones."""
    model = pp.Renewal("weibull", start="new")
    parts = [model.simulate({"mean": 3.0, "shape": 5.0}, (0, 5), seed) for seed in range(150)]
    best, fit = (pp.fit(model, each).draws["shape"] for each in (parts, [stamped(part, 1) for part in parts]))
    assert abs(fit.mean() - best.mean()) < 1.5 * fit.std()


def test_a_rate_that_changes_within_a_step_is_integrated_over_it():
    """Against the likelihood of the counts on each tick."""
    wave = {"wave": lambda t: np.sin(2 * np.pi * t / 3)}
    events = stamped(pp.Poisson(covariates=wave).simulate({"intercept": 1.0, "coef": [1.0]}, (0, 240)), 1)
    counts = np.bincount(events.times.astype(int) % 3)

    def deviance(slope):
        masses = np.array([integrate.quad(lambda t: np.exp(slope * wave["wave"](t)), k, k + 1)[0] for k in range(3)])
        return -counts @ np.log(masses / masses.sum())

    best = optimize.minimize_scalar(deviance).x
    sd = ((deviance(best + 0.01) + deviance(best - 0.01) - 2 * deviance(best)) / 1e-4) ** -0.5
    draws = pp.fit(pp.Poisson(covariates=wave), events).draws["coef"]
    assert draws.mean() == pytest.approx(best, abs=0.35 * sd) and draws.std() == pytest.approx(sd, rel=0.2)


def test_stamps_at_the_windows_end_belong_to_its_last_step_unless_they_are_many():
    few = pp.Poisson().observed(pp.Events([1, 10, 10], (0, 10), resolution=1)).times
    assert 9 < few[1] < few[2] < 10
    with pytest.raises(ValueError, match="10 are stamped at the window's very end"):
        pp.fit(pp.LGCP(), pp.Events(np.repeat(np.arange(31), 10), (0, 30)))


def test_a_cycle_within_one_step_is_refused():
    days = pp.Events(np.random.default_rng(0).integers(0, 365, 300), (0, 365))
    with pytest.raises(ValueError, match="resolution of 1.*cycle of 1"):
        pp.fit(pp.Additive({"day": Smooth("t", period=1)}), days)


@pytest.mark.slow
def test_a_kernel_that_lies_within_one_step_is_refused():
    quick = pp.Hawkes().simulate(TRUTH | {"decay": 200.0}, (0, 1000))
    with pytest.raises(ValueError, match="within one step"):
        pp.fit(pp.Hawkes(), stamped(quick, 1))
    best, fit = (pp.fit(pp.Hawkes(priors={"decay": 200}), each) for each in (quick, stamped(quick, 1)))
    assert fit.params["branching_ratio"] == pytest.approx(best.params["branching_ratio"], abs=0.03)


def test_a_sequence_keeps_the_order_of_its_rows_on_one_tick():
    events = pp.Events(np.repeat(np.arange(30), 2) + 1, (0, 32), channels=["look", "buy"] * 30, resolution=1)
    observed = pp.SemiMarkov().observed(events)
    assert observed.channels.tolist() == events.channels.tolist() and (np.diff(observed.times) > 0).all()


@pytest.mark.parametrize("resolution", [None, 1])
def test_bins_that_hold_uneven_numbers_of_ticks_get_even_counts(resolution):
    events = pp.Events(np.random.default_rng(0).integers(0, 100, 5000), (0, 100), resolution=resolution)
    assert stats.chisquare(events.bin(2.5).counts[:, 0]).pvalue > 0.01
    assert np.array_equal(events.bin(2).counts[:, 0], np.bincount(events.times.astype(int) // 2))


def test_rescaling_holds_its_level_on_a_coarse_clock():
    rng = np.random.default_rng(0)
    records = [pp.Events(np.repeat(np.arange(100), rng.poisson(2, 100)), (0, 100), resolution=1) for _ in range(60)]
    found = [pp.diagnostics.time_rescaling(pp.Fit.from_params(pp.Poisson(), each, {"rate": 2.0})) for each in records]
    assert stats.kstest([each.p_value for each in found], "uniform").pvalue > 0.01
    unstated = pp.Fit.from_params(pp.Poisson(), pp.Events(records[0].times, (0, 100)), {"rate": 2.0})
    assert pp.diagnostics.time_rescaling(unstated).p_value == pytest.approx(found[0].p_value)


def test_repeated_rows_on_a_fine_clock_are_not_blamed_on_the_clock():
    times = pp.Hawkes().simulate({"baseline": 1.0, "branching_ratio": 0.5, "decay": 2.0}, (0, 200)).times.round(5)
    with pytest.warns(pp.ApproximationWarning, match="rows that are repeated"):
        pp.fit(pp.Hawkes(), pp.Events(np.append(times, times[::10]), (0, 200)), "mle")
