"""Checks from plain arrays hold their level on the true rates, and reject wrong ones."""

import numpy as np
import pytest

import ppmodels as pp

CHECKS = [
    pp.diagnostics.discrete_population_check,
    pp.diagnostics.discrete_autocorrelation,
    pp.diagnostics.discrete_residuals,
]
CHANCES = 0.25 + 0.2 * np.sin(np.arange(1500) / 80)[:, None] * [1, 0.8]


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_both_ways(check, family):
    rng = np.random.default_rng(0)
    rejected = []
    for seed in range(60):
        spikes = rng.poisson(CHANCES) if family == "poisson" else rng.random(CHANCES.shape) < CHANCES
        rejected.append([check(spikes, rates, family=family, seed=seed).rejected for rates in (CHANCES, 0.25)])
    level, power = np.mean(rejected, axis=0)
    assert level < 0.15 and power > 0.8


def test_they_are_the_checks_of_a_fit():
    counts = pp.Counts(np.random.default_rng(0).poisson([0.3, 0.6], (400, 2)), 0.5)
    fit = pp.Fit.from_params(pp.Poisson(), counts, {"rate": [0.6, 1.2]})
    ours = pp.diagnostics.population_check, pp.diagnostics.interval_autocorrelation, pp.diagnostics.smoothed_residuals
    for check, own in zip(CHECKS, ours, strict=True):
        found = check(counts.counts, np.tile([0.3, 0.6], (400, 1)), family="poisson")
        assert found.p_value == pytest.approx(own(fit).p_value)
    with pytest.raises(ValueError, match="40 spikes"):
        CHECKS[0](np.eye(5), 0.2)
