"""The summaries in time, with gaps, exposure and clock ticks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp

SUMMARIES = [pp.summaries.interval_distribution, pp.summaries.fano_factor, pp.summaries.autocorrelogram]


@pytest.mark.parametrize("summary", SUMMARIES)
@given(seed=st.integers(0, 99), end=st.integers(20, 49))
def test_a_gap_at_the_end_is_a_shorter_window(summary, seed, end):
    events = pp.Poisson().simulate({"rate": 3.0}, (0, end), seed)
    gapped = pp.Events(events.times, (0, 50), gaps=[(end, 50)])
    for one, other in [(events, gapped), (events.bin(0.5), gapped.bin(0.5))]:
        assert summary(other, [0.5, 1, 3]).values == pytest.approx(summary(one, [0.5, 1, 3]).values)


@pytest.mark.parametrize("summary", SUMMARIES)
def test_poisson_events_between_many_gaps_match_the_null(summary):
    gaps = np.arange(0, 4000, 4.0)[:, None] + [1.5, 3.2]
    events = pp.Poisson().simulate({"rate": 5.0}, (0, 4000), gaps=gaps)
    curve = summary(events, [0.1, 0.5, 2.0])
    assert curve.values == pytest.approx(curve.null, abs=0.12)
    assert np.abs(summary(pp.Events(events.times, (0, 4000)), curve.r).values - curve.null).max() > 0.04


@pytest.mark.parametrize("summary", SUMMARIES[1:])
def test_masks_and_exposure_are_not_taken_for_variation(summary):
    rng = np.random.default_rng(0)
    exposure = np.repeat(rng.choice([0, 0.02, 0.1, 0.5], 400), 20)
    for counts in (
        pp.Counts(rng.poisson(20 * exposure), 0.1, exposure=exposure),
        pp.Counts(rng.poisson(2, 8000), 0.1, mask=exposure > 0),
    ):
        assert summary(counts, [0.1, 0.5, 2]).values == pytest.approx(1, abs=0.2)


@given(seed=st.integers(0, 99), step=st.sampled_from([0.1, 0.001, 1 / 3]), start=st.sampled_from([0.0, 1000.0]))
def test_ticks_fall_as_they_do_in_bins(seed, step, start):
    counts = np.random.default_rng(seed).poisson(0.7, 600)
    ticks = np.repeat(np.arange(600), counts)
    events = pp.Events(start + step * ticks, (start, start + 600 * step))
    whole = pp.Events(ticks, (0, 600))
    for summary in SUMMARIES:
        assert summary(events, step * np.array([1, 3])).values == pytest.approx(summary(whole, [1, 3]).values)
    assert pp.summaries.fano_factor(events, [step]).values == pytest.approx(counts.var(ddof=1) / counts.mean())


def test_distances_refuse_sequences_with_different_gaps():
    whole = pp.Events([1.0, 5.0], (0, 10))
    with pytest.raises(ValueError, match="different gaps"):
        pp.distances.distance(whole, pp.Events([1.0, 5.0], (0, 10), gaps=[(2, 4)]), "filter", tau=1)
