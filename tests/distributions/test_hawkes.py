from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ppmodels as pp
from ppmodels.distributions import HawkesProcess
from ppmodels.distributions.excitation._exponential import event_sums, pack_chunks

from twins import HAWKES, hawkes_compensator, hawkes_intensity, hawkes_log_likelihood

records = st.lists(st.integers(0, 200), max_size=60).map(lambda ticks: pp.Events(np.array(ticks) / 10, (0, 20)))
params = st.fixed_dictionaries(
    {"baseline": st.floats(0.01, 5), "branching_ratio": st.floats(0, 2), "decay": st.floats(1e-3, 100)}
)


@given(st.lists(records, min_size=1, max_size=3), params)
def test_equals_the_double_sum_with_ties_and_replicates(data, theta):
    expected = sum(hawkes_log_likelihood(record, **theta) for record in data)
    assert pp.Hawkes().log_likelihood(data, theta) == pytest.approx(expected, rel=1e-10, abs=1e-10)


@given(records, params, st.floats(1e-3, 1e5), st.floats(-1e3, 1e3))
def test_unit_and_origin(events, theta, factor, shift):
    moved = pp.Events((events.times + shift) * factor, (shift * factor, (20 + shift) * factor))
    scaled = theta | {"baseline": theta["baseline"] / factor, "decay": theta["decay"] / factor}
    expected = pp.Hawkes().log_likelihood(events, theta) - len(events) * np.log(factor)
    assert pp.Hawkes().log_likelihood(moved, scaled) == pytest.approx(expected, abs=1e-7)


def test_fused_derivatives_equal_those_of_the_double_sum(float64):
    long = pp.Hawkes().simulate(HAWKES, (0, 1100), seed=1)
    data = [pp.Events(long.times.round(1), long.window), pp.Events([], (0, 2)), pp.Events([0, 3, 5], (0, 5))]

    def fast(theta):
        return HawkesProcess(*theta).log_prob(data)

    def slow(theta):
        return sum(hawkes_log_likelihood(record, *theta, xp=jnp) for record in data)

    for transform in (jax.grad, jax.hessian):
        ours, theirs = jax.jit(transform(fast)), jax.jit(transform(slow))
        for theta in ([0.4, 0.6, 1.3], [0.4, 0.6, 0.002]):
            np.testing.assert_allclose(ours(jnp.array(theta)), theirs(jnp.array(theta)), rtol=1e-8)


def test_known_values():
    flat = HAWKES | {"branching_ratio": 0}
    for start in (0, 100):
        events = pp.Events(start + np.array([1, 2, 3]), (start, start + 10))
        assert pp.Hawkes().log_likelihood(events, flat) == pytest.approx(-7.07944, abs=1e-5)
        assert pp.Poisson().log_likelihood(events, {"rate": 0.5}) == pytest.approx(-7.07944, abs=1e-5)
    assert pp.Hawkes().log_likelihood(pp.Events([1, 1, 2], (0, 3)), HAWKES) == pytest.approx(-4.20872, abs=1e-5)


def test_intensity_and_blocks_equal_the_double_sum():
    data = [pp.Events([0, 1, 1, 2.5, 5], (0, 5)), pp.Events([], (0, 2)), pp.Events([-3, 0.5], (-4, 1))]
    fit = pp.Fit.from_params(pp.Hawkes(), data, HAWKES)
    blocks = fit.to_arviz(n_blocks=5).log_likelihood["events"].values.reshape(3, 5)
    for k, events in enumerate(data):
        edges = np.linspace(*events.window, 6)
        expected = hawkes_intensity(edges, events.times, **HAWKES)
        np.testing.assert_allclose(fit.intensity(edges, replicate=k).mean, expected)
        logs = np.log(hawkes_intensity(events.times, events.times, **HAWKES))
        terms = np.histogram(events.times, edges, weights=logs)[0]
        np.testing.assert_allclose(blocks[k], terms - np.diff(hawkes_compensator(edges, events, **HAWKES)))


def test_simulated_gaps_rescale_to_exponentials():
    theta = {"baseline": 0.3, "branching_ratio": 0.8, "decay": 2.0}
    events = pp.Hawkes().simulate(theta, (50, 2000), seed=0)
    gaps = np.diff(hawkes_compensator(events.times, events, **theta), prepend=0)
    assert stats.kstest(gaps, "expon").pvalue > 0.01


def test_mean_score_of_short_simulations_is_zero(float64):
    # Short windows, so that an error at the edges would show.
    rng = np.random.default_rng(0)
    process = HawkesProcess(**HAWKES)
    data = [process.simulate((0, 4), rng) for _ in range(4000)]
    theta = jnp.array(list(HAWKES.values()))

    def log_prob(theta):
        return HawkesProcess(*theta).log_prob(data)

    score, hessian = jax.jit(lambda theta: (jax.grad(log_prob)(theta), jax.hessian(log_prob)(theta)))(theta)
    assert score @ np.linalg.solve(-hessian, score) < stats.chi2.isf(0.001, 3)


def test_forecast_uses_the_history():
    fit = pp.Fit.from_params(pp.Hawkes(), pp.Events([9.5, 9.6, 9.7, 9.8, 9.9], (0, 10)), HAWKES)
    futures = fit.forecast(11, n=10_000)
    counts = [len(future) for future in futures]
    assert futures[0].window == (10, 11)
    assert np.mean(counts) == pytest.approx(2.079, abs=4 * stats.sem(counts))


def test_explosion_stops_at_the_cap():
    with pytest.raises(pp.ExplosionError, match="cap of 20,000,000.*branching ratio of 1.5"):
        pp.Hawkes().simulate(HAWKES | {"branching_ratio": 1.5}, (0, 1000))


def test_branching_equals_the_dense_matrix():
    events = pp.Events(pp.Hawkes().simulate(HAWKES, (0, 300)).times.round(1), (0, 300))
    branching = pp.Fit.from_params(pp.Hawkes(), events, HAWKES).branching()
    lags = np.subtract.outer(events.times, events.times)
    rate = hawkes_intensity(events.times, events.times, **HAWKES)
    np.testing.assert_allclose(branching.background, 0.5 / rate)
    dense = (lags > 0) * 0.5 * np.exp(-np.abs(lags)) / rate[:, None]
    assert np.abs(branching.parents.toarray() - dense).sum(axis=1).max() < 1e-9
    assert branching.parents.nnz < len(events) ** 2 / 8


@pytest.mark.parametrize("decay", [1e-4, 1.0, 1e3])
def test_a_long_record_multiplies_its_rates_to_the_same_result(decay, float64):
    times = np.random.default_rng(0).exponential(size=40_000).cumsum()
    chunks = pack_chunks([times], [(0, times[-1])])
    assert chunks.is_multiplied
    state = 0.0
    expected = 0.0
    for gap in np.diff(times, prepend=0):
        state *= np.exp(-decay * gap)
        expected += np.log(0.01 + 0.5 * decay * state)
        state += 1
    theta = jnp.array([0.01, 0.5, decay])
    found = event_sums(theta, chunks, 2)
    assert found[0] == pytest.approx(expected, rel=1e-11)
    np.testing.assert_allclose(found, event_sums(theta, replace(chunks, is_multiplied=False), 2), rtol=1e-11)
