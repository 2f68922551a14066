"""Checks of a fit on its own data."""

import numpy as np
import pytest
from scipy.stats import kstest

import ppmodels as pp


@pytest.mark.slow
def test_with_the_default_seeds_their_p_values_are_uniform():
    fits = (pp.fit(pp.Poisson(), pp.Poisson().simulate({"rate": 2.0}, (0, 50), seed)) for seed in range(300))
    assert kstest([pp.diagnostics.time_rescaling(fit).p_value for fit in fits], "uniform").pvalue > 0.001


def test_the_draw_depends_on_the_seed_but_not_on_the_unit():
    times = np.random.default_rng(0).random(80)
    fits = [pp.fit(pp.Poisson(), pp.Events(5 + unit * times, (5, 5 + unit))) for unit in (1, 3600)]
    first, second = ([pp.diagnostics.time_rescaling(fit, seed=k).p_value for k in range(3)] for fit in fits)
    assert first == pytest.approx(second, abs=1e-4) and len(set(first)) == 3
    assert not pp.diagnostics.time_rescaling(fits[0]).conservative
