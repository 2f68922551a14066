"""A brief response between long flat stretches."""

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.terms import Smooth


def trials_with(height):
    def rate(t):
        return 10 + height * np.exp(-0.5 * ((t - 6.35) / 0.07) ** 2)

    return [pp.Poisson(rate).simulate({}, (0, 15), seed) for seed in range(5)]


def test_a_curve_that_flattens_it_says_so():
    with pytest.warns(pp.ApproximationWarning, match=r"'cue' is too smooth near 6\.[34]"):
        fit = pp.fit(pp.Additive({"cue": Smooth("t")}), trials_with(70), num_samples=50)
    residuals = pp.diagnostics.smoothed_residuals(fit)
    assert residuals.rejected and residuals.bandwidth == pytest.approx(0.1)
    assert residuals.times[np.argmax(residuals.values - residuals.upper)] == pytest.approx(6.35, abs=0.1)
    assert "in replicate 0" in repr(fit.expected_count())


def test_with_no_response_it_does_not():
    fit = pp.fit(pp.Additive({"cue": Smooth("t")}), trials_with(0), num_samples=50)
    residuals = pp.diagnostics.smoothed_residuals(fit)
    assert not fit.notes and not residuals.rejected and residuals.bandwidth == pytest.approx(0.5)
