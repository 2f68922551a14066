"""The cross-correlogram, against the double sum and under independence."""

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.summaries import cross_correlogram


def pair(first, second, window, **about):
    labels = ["a"] * len(first) + ["b"] * len(second)
    return pp.Events(np.append(first, second), window, channels=labels, **about)


def test_against_the_double_sum():
    first, second = np.random.default_rng(0).uniform(0, 10, (2, 40))
    edges = np.array([-2, -0.5, 0, 1.5])
    centres = (edges[1:] + edges[:-1]) / 2
    expected = 1600 * np.diff(edges) * (10 - np.abs(centres)) / 100
    found = cross_correlogram(pair(first, second, (0, 10)), "a", "b", edges)
    assert np.allclose(found.values, np.histogram(np.subtract.outer(second, first), edges)[0] / expected)
    assert np.allclose(found.r, centres) and found.plot().lines


def test_independent_channels_give_one_through_gaps_masks_and_bins():
    gaps = [(start, start + 1) for start in range(1, 200, 3)]
    events = pp.Poisson().simulate({"rate": [40, 60]}, (0, 200), gaps=gaps)
    counts = events.bin(0.1)
    mask = counts.mask & (np.random.default_rng(0).random(counts.mask.shape) < 0.7)
    for data in (events, pp.Counts(counts.counts, 0.1, mask=mask)):
        assert cross_correlogram(data, 0, 1, np.arange(-2.05, 2.1, 0.5)).values == pytest.approx(1, abs=0.05)


def test_the_shift_predictor_tells_a_link_from_a_shared_stimulus():
    rng = np.random.default_rng(0)
    trials = []
    for _ in range(200):
        first, second = rng.normal(0.5, 0.05, (2, 10))
        trials.append(pair(first, np.append(second, first[:3] + 0.01), (0, 1)))
    found = cross_correlogram(trials, "a", "b", [-0.012, -0.008, 0.008, 0.012], shift_predictor=True)
    assert (found.null > 4).all() and found.values[:2] == pytest.approx(found.null[:2], rel=0.15)
    assert found.values[2] > 1.7 * found.null[2]
    with pytest.raises(ValueError, match="two or more trials"):
        cross_correlogram(trials[0], "a", "b", shift_predictor=True)
    with pytest.raises(ValueError, match="two different"):
        cross_correlogram(trials, "a", "a")
