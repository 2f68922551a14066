"""The ages at which a semi-Markov hazard may bend."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppmodels.distributions.semi_markov._knots import even_knots, with_extra_knots


def added_for(gaps):
    knots = even_knots(np.log(gaps))
    return np.exp(np.setdiff1d(with_extra_knots(knots, np.log(gaps)), knots))


@settings(max_examples=5, derandomize=True, deadline=None)
@given(unit=st.floats(1e-3, 1e3))
def test_a_time_out_gets_knots_in_any_unit(unit):
    rng = np.random.default_rng(0)
    added = added_for(unit * np.append(rng.lognormal(0, 2, 20_000), rng.uniform(28, 32, 1500))) / unit
    assert np.sum((added > 24) & (added < 37)) >= 3


@pytest.mark.parametrize("tick", [1e-9, 0.01])
def test_smooth_gaps_get_none_even_on_a_clock(tick):
    assert not len(added_for(tick * np.ceil(np.random.default_rng(0).lognormal(0, 1.5, 50_000) / tick)))
