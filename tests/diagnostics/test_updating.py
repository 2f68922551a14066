"""Scores of new data that no draw of the posterior suits, against closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import gammaln
from scipy.stats import norm

import ppmodels as pp
from ppmodels.diagnostics.comparison._updating import _between

MODEL = pp.Poisson(priors={"rate": dist.Gamma(1.0, 0.1)})


def exact(n_old, old_size, n_new, new_size):
    a, b = 1 + n_old, 0.1 + old_size
    return a * np.log(b) - gammaln(a) + gammaln(a + n_new) - (a + n_new) * np.log(b + new_size)


@pytest.mark.parametrize("start", [10, 0], ids=["it follows", "a new replicate"])
def test_a_rate_that_has_risen(start):
    fit = pp.fit(MODEL, pp.Events(np.linspace(0.01, 9.99, 100), (0, 10)))
    new = pp.Events(start + np.linspace(0.01, 29.99, 750), (start, start + 30))
    score = pp.diagnostics.predictive_log_likelihood(fit, new)
    assert len(score.pointwise) > 3 and score.monte_carlo_error < 0.2
    assert score.total == pytest.approx(exact(100, 10, 750, 30), abs=0.5)


def test_a_denser_pattern():
    rng, square = np.random.default_rng(0), ((0, 1), (0, 1))
    old, new = (pp.Pattern(rng.random((n, 2)), square) for n in (50, 400))
    score = pp.diagnostics.predictive_log_likelihood(pp.fit(MODEL, old), new)
    assert score.total == pytest.approx(exact(50, 1, 400, 1), abs=0.1)


def test_draws_that_cannot_be_updated_are_refused():
    events = pp.Events(np.linspace(0.01, 99.99, 100_000), (0, 100))
    with pytest.raises(ValueError, match="cannot be updated"):
        pp.diagnostics.predictive_log_likelihood(pp.Fit.from_prior(MODEL, events.split(50)[0]), events)


def test_posteriors_that_do_not_overlap_are_joined_along_the_tempered_path():
    """Each of 500 standard normal means is seen once more, with a variance of 4."""
    rng = np.random.default_rng(0)
    seen = rng.normal(0, np.sqrt(5), 500)
    draws = rng.normal(0, 1, (2000, 500)), rng.normal(seen / 5, np.sqrt(0.8), (2000, 500))
    row, error = _between(*(norm.logpdf(seen, each, 2).sum(axis=1, keepdims=True) for each in draws), 1)
    assert error < 0.6 and row[0] == pytest.approx(norm.logpdf(seen, 0, np.sqrt(5)).sum(), abs=3 * error)
