"""A brief response between long flat stretches."""

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.terms import Smooth


def trials_with(height):
    def rate(t):
        return 10 + height * np.exp(-0.5 * ((t - 6.35) / 0.07) ** 2)

    return [pp.Poisson(rate).simulate({}, (0, 15), seed) for seed in range(5)]


@pytest.mark.parametrize("width", [None, 0.02], ids=["events", "counts"])
def test_a_default_curve_follows_it(width, tmp_path):
    rng = np.random.default_rng(0)
    times = [np.append(rng.uniform(0, 15, rng.poisson(75)), rng.uniform(6, 6.2, rng.poisson(10))) for _ in range(20)]
    trials = [pp.Events(each, (0, 15)) for each in times]
    fit = pp.fit(pp.Additive({"cue": Smooth("t")}), [each.bin(width) for each in trials] if width else trials)
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    band = pp.load(tmp_path / "fit.nc").intensity([3, 5.8, 6.1, 6.4], level=0.99)
    assert (band.lower < [5, 5, 55, 5]).all() and (band.upper > [5, 5, 55, 5]).all()
    assert band.upper[0] < 1.5 * band.lower[0] and "sharp from" in str(fit)


def test_a_curve_of_a_given_size_that_flattens_it_says_so():
    with pytest.warns(pp.ApproximationWarning, match=r"'cue' is too smooth near 6\.[34]"):
        fit = pp.fit(pp.Additive({"cue": Smooth("t", n_basis=40)}), trials_with(70), num_samples=50)
    residuals = pp.diagnostics.smoothed_residuals(fit)
    assert residuals.rejected and residuals.bandwidth == pytest.approx(0.1)
    assert residuals.times[np.argmax(residuals.values - residuals.upper)] == pytest.approx(6.35, abs=0.1)
    assert "in replicate 0" in repr(fit.expected_count())


def test_with_no_response_it_does_not():
    fit = pp.fit(pp.Additive({"cue": Smooth("t")}), trials_with(0), num_samples=50)
    residuals = pp.diagnostics.smoothed_residuals(fit)
    assert not fit.notes and not residuals.rejected and residuals.bandwidth == pytest.approx(0.5)
