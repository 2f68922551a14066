"""The next term of Laplace's approximation, against its closed form and against quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest

import ppmodels as pp
from ppmodels.inference.gaussian._second_order import next_term
from ppmodels.terms import Group, Smooth


def test_for_independent_counts_it_is_the_textbook_term():
    means = np.random.default_rng(0).uniform(0.2, 3, 20_000)
    sds = (1 + means) ** -0.5

    def departures(_, noise):
        return -sds * means * (np.expm1(sds * noise) - sds * noise)

    noise = np.random.default_rng(1).standard_normal((8, len(means)))
    found, cubic = next_term(SimpleNamespace(block=SimpleNamespace(departures=departures)), noise)
    assert cubic == pytest.approx(np.sum(means**2 * sds**6) / 12, rel=0.03)
    assert found == pytest.approx(np.sum(5 * means**2 * sds**6 / 24 - means * sds**4 / 8), abs=0.03 * cubic)


@pytest.mark.slow
def test_a_smooth_does_not_move_the_spread_of_a_frailty():
    """The windows are all equal, so the shape in time says nothing of it."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(-0.9, 1.2, 400))
    records = [pp.Events(rng.random(n), (0, 1), attributes={"id": k}) for k, n in enumerate(counts)]
    exact = pp.fit(pp.Additive({"g": Group("id")}), records).draws["g_sd"]
    fit = pp.fit(pp.Additive({"g": Group("id"), "time": Smooth("t", n_basis=5)}), records)
    assert fit.diagnostics["second_order_shift"] > 0.4 and "which passed its check" in str(fit)
    assert abs(fit.draws["g_sd"].mean() - exact.mean()) < exact.std() / 4
