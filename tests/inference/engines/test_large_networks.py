"""The sampler that stores no features, against the one that does."""

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp
from ppmodels.inference.core import _convergence
from ppmodels.inference.engines.links import _backends, _stream_sampler
from ppmodels.inference.engines.links._structure import Links


@given(
    seed=st.integers(0, 1000),
    decay=st.sampled_from([1e-3, 1.0, 30.0, 1e4]),
    unit=st.sampled_from([1e-6, 1.0, 1e6]),
    density=st.sampled_from([0.1, 1.0]),
)
def test_a_stream_equals_the_stored_features(seed, decay, unit, density):
    rng = np.random.default_rng(seed)
    records = []
    for _ in range(2):
        times = rng.integers(0, 300, 120) / 10
        times = times[(times < 12) | (times > 15)] * unit
        labels = {"channels": rng.integers(4, size=len(times)), "channel_names": range(5)}
        whole = pp.Events(times, (0, 30 * unit), **labels)
        whole = whole._without(np.array([(12 * unit, 15 * unit)]))  # as under a signal's hole, which hides no events
        records.append(whole.between(5 * unit, 30 * unit, history=True))
    links = Links.of(pp.Hawkes().frozen(tuple(records)), tuple(records))
    kernel = {"decay": np.float64(decay / unit)}
    stored = links.excitation(kernel)
    stream = links.stream(kernel)
    np.testing.assert_allclose(stream.counts, stored.counts, rtol=1e-10)
    features = np.concatenate(stream.features(np.arange(5)))
    np.testing.assert_allclose(features * unit, stored.rates.T * unit, rtol=1e-9, atol=1e-40)
    matrix = rng.random((5, 5)) * (rng.random((5, 5)) < density)
    params = kernel | {"baseline": rng.uniform(0.1, 2, 5) / unit, "branching_ratio": matrix}
    assert links.log_likelihood(params) == pytest.approx(pp.Hawkes().log_likelihood(records, params), rel=1e-10)


@pytest.mark.slow
def test_the_compiled_convergence_figures_equal_the_plain_ones():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((3, 101, 6))
    noise[..., 1] = noise[..., 1].cumsum(axis=1)
    noise[..., 2] = noise[..., 2].round()
    noise[..., 3] = 1.0
    noise[..., 4] = np.diff(noise[..., 4], prepend=0)
    noise[0, :, 5] *= 5
    plain = _convergence._figures(_convergence._halves(noise))
    np.testing.assert_allclose(_convergence._compiled_figures(noise), plain, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [pp.Hawkes(), pp.Hawkes(mask=1 - np.eye(4)[::-1], priors={"branching_ratio": dist.HalfNormal(0.5)})],
    ids=["default", "masked"],
)
def test_the_two_samplers_agree(model, monkeypatch):
    matrix = [[0.3, 0.1, 0, 0], [0.05, 0.2, 0, 0.2], [0, 0, 0.1, 0.3], [0, 0.02, 0, 0.3]]
    truth = {"baseline": [1, 1, 0.5, 0.2], "branching_ratio": matrix, "decay": 8.0}
    events = pp.Hawkes().simulate(truth, (0, 150))
    options = {"num_chains": 2, "num_samples": 5000}
    stored = pp.fit(model, events, "mcmc", **options)
    # With so few events the decay wanders, and the plain sampler would take over if it had room.
    monkeypatch.setattr(_backends, "_MOST_PAIRS", 0)
    # The last channel then moves link by link, and the others under their expansions.
    monkeypatch.setattr(_stream_sampler, "_FEWEST_EVENTS", 80)
    monkeypatch.setattr(_backends, "LinkSampler", None)
    streamed = pp.fit(model, events, "mcmc", **options)
    assert streamed.log_likelihood == pytest.approx(model.log_likelihood(events, streamed.params))
    for name, draws in streamed.draws.items():
        for level in (0.1, 0.5, 0.9):
            # A quantile that is an exact zero has more than its level at or below it.
            quantiles = np.quantile(stored.draws[name], level, axis=(0, 1))
            shares = [np.mean(each <= quantiles, axis=(0, 1)) for each in (draws, stored.draws[name])]
            assert np.abs(shares[0] - shares[1]).max() < 0.06


@pytest.mark.slow
def test_with_no_exact_zeros_a_sparse_ring_is_found_and_warns_of_the_links_that_may_be_absent():
    ring = sum(np.roll(np.eye(40), k, axis=0) for k in (0, 1, 3)) / 6
    events = pp.Hawkes().simulate({"baseline": np.ones(40), "branching_ratio": ring, "decay": 5.0}, (0, 1000))
    with pytest.warns(pp.ApproximationWarning, match="cannot tell from zero"):
        fit = pp.fit(pp.Hawkes(exact_zeros=False), events)
    assert fit.converged
    low, high = np.quantile(fit.draws["branching_ratio"], [0.05, 0.95], axis=(0, 1))
    assert 0.8 < np.mean(((low < ring) & (ring < high))[ring > 0]) < 0.98
    assert abs(fit.params["decay"] - 5) < 3 * fit.draws["decay"].std()


@pytest.mark.slow
def test_the_pilot_leaves_out_no_clear_link():
    """All the chains part from it, so they would agree on a link that it had missed."""
    ring = sum(np.roll(np.eye(150), k, axis=0) for k in (0, 1, 3)) / 6
    events = pp.Hawkes().simulate({"baseline": np.ones(150), "branching_ratio": ring, "decay": 5.0}, (0, 1500))
    with pytest.warns(pp.ConvergenceWarning, match="entries fall short"):
        fit = pp.fit(pp.Hawkes(), events, "mcmc", num_chains=1, num_warmup=1, num_samples=8)
    assert fit.draws["branching_ratio"][0, 0][ring > 0].min() > 0.03


@pytest.mark.slow
def test_a_target_that_sticks_under_its_expansion_moves_link_by_link(monkeypatch):
    events = pp.Hawkes().simulate({"baseline": np.ones(8), "branching_ratio": np.eye(8) / 2, "decay": 5.0}, (0, 2000))
    pilot = _stream_sampler.StreamSampler.first_states
    samplers = []

    def spoiled(sampler, num_chains):
        states = pilot(sampler, num_chains)
        sampler.expansion.slopes[:9] += 300 * sampler.expansion.curvatures[:9] ** 0.5
        samplers.append(sampler)
        return states

    monkeypatch.setattr(_stream_sampler.StreamSampler, "first_states", spoiled)
    assert pp.fit(pp.Hawkes(), events).converged
    assert np.flatnonzero(samplers[0].is_direct).tolist() == [0]
