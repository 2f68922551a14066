import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import ppmodels as pp
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions.excitation._kernels import omori_kernel, power_law_kernel
from ppmodels.distributions.excitation._power_law import TERMS, PowerLaw
from ppmodels.distributions.excitation._self_exciting import SelfExciting


def exact_log_likelihood(events, baseline, ratio, c, p, xp=np):
    """With a kernel of unit mass."""
    lags = np.subtract.outer(events.times, events.times)
    kernels = (lags > 0) * (p - 1) / c * xp.exp(-p * xp.log1p(np.abs(lags) / c))
    masses = -xp.expm1((1 - p) * xp.log1p((events.window[1] - events.times) / c))
    return xp.log(baseline + ratio * kernels.sum(axis=1)).sum() - baseline * events.duration - ratio * masses.sum()


def process(baseline, ratio, c, p, span):
    return SelfExciting(PoissonProcess(baseline), ratio * np.ones((1, 1)), PowerLaw(c, p, span, unit_mass=True))


@given(st.floats(0.9, 3), st.floats(-9, -1), st.floats(-3, 6))
def test_usual_values_keep_a_tighter_bound(p, log_c, log_span):
    span, c = 10**log_span, 10 ** (log_c + log_span)
    kernel, lags = omori_kernel(c, p, span), np.append(0, np.geomspace(1e-10, 0.9, 200)) * span
    error = np.abs(kernel.components.values(lags) @ kernel.weights[0] * (lags + c) ** p - 1).max()
    assert error < (1e-7 if p <= 1.2 else 4e-6) and kernel.weights.size == TERMS


@settings(max_examples=150)
@given(st.floats(-2, 1.3) | st.floats(1, 15), st.floats(-30, 6), st.floats(-6, 12))
def test_the_stated_bound_holds_for_any_c_p_and_span(log_p, log_share, log_span):
    p = 10**log_p
    span = 10**log_span
    c = span * 10**log_share
    law = PowerLaw(c, p, span, unit_mass=p > 1)
    kernel = power_law_kernel(law, law.nodes())
    lags = np.append(0, np.geomspace(min(c / p, span) / 100, span, 600))
    peak = (p - 1) / c if p > 1 else c**-p
    exact = np.exp(-p * np.log1p(lags / c))
    found = kernel.components.values(lags) @ kernel.weights[0] / peak
    assert (np.abs(found - exact) <= 1e-5 * exact + 1e-15).all()
    if p > 1:
        mass = kernel.components.between(np.zeros(1), np.array([span]))[0] @ kernel.weights[0]
        assert mass == pytest.approx(-np.expm1((1 - p) * np.log1p(span / c)), rel=1e-5)
    assert kernel.weights.size == TERMS or log_share < -9


@pytest.mark.slow
def test_derivatives_equal_those_of_the_double_sum(float64):
    events = pp.Events(np.cumsum(np.geomspace(1e-9, 3, 60)), (0, 20))

    def ours(logs):
        return process(0.5, 0.6, *jnp.exp(logs), 20.0).log_prob(events)

    def exact(logs):
        return exact_log_likelihood(events, 0.5, 0.6, *jnp.exp(logs), jnp)

    def derivatives(function):
        return jax.jit(lambda logs: (function(logs), jax.grad(function)(logs), jax.hessian(function)(logs)))

    ours, exact = derivatives(ours), derivatives(exact)
    for values in [(0.1, 1.5), (1e-9, 1.2), (0.5, 8), (30, 100), (1e5, 1e6)]:
        for found, expected in zip(ours(np.log(values)), exact(np.log(values)), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_a_tiny_c_gets_more_terms_in_compiled_code():
    events = pp.Events(np.geomspace(1e-24, 10, 60), (0, 20), marks={"magnitude": np.zeros(60)})
    fixed = {"productivity": 0.6 * 0.1 * 1e-25**0.1, "alpha": 0.0, "c": 1e-25, "p": 1.1}
    fit = pp.fit(pp.ETAS(0, detection=None, priors=fixed), events, "mle", num_samples=1)
    expected = exact_log_likelihood(events, fit.params["baseline"], 0.6, 1e-25, 1.1)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_far_beyond_the_fitted_span():
    params = {"baseline": 1e-12, "productivity": 1e-4, "alpha": 2.0, "c": 0.01, "p": 0.9}
    main_shock = pp.Events([0.0], (0, 1), marks={"magnitude": [6.0]})
    fit = pp.Fit.from_params(pp.ETAS(0, b_value=100), main_shock, params)
    strength = 1e-4 * np.exp(12)
    expected = strength * (1e8**0.1 - 1.01**0.1) / 0.1
    score = pp.diagnostics.predictive_log_likelihood(fit, pp.Events([], (1, 1e8))).total
    assert score == pytest.approx(-expected, rel=1e-5)
    # Aftershocks of aftershocks add under 1%.
    counts = [len(future) for future in fit.forecast(1e8, n=20)]
    assert abs(np.mean(counts) - expected) < 4 * stats.sem(counts) + 0.01 * expected


@pytest.mark.slow
def test_em_reaches_the_maximum_at_a_large_p():
    truth = {"baseline": 0.3, "productivity": 0.7 * 5 * 1.0**5, "alpha": 0.0, "c": 1.0, "p": 6.0}
    model = pp.ETAS(0, priors={"alpha": 0.0})
    events = model.simulate(truth, (0, 600))
    best = optimize.minimize(lambda z: -exact_log_likelihood(events, *np.exp(z)), np.log([0.3, 0.7, 1, 6]))
    fit = pp.fit(model, events, "em", use_priors=False, num_samples=1)
    assert fit.converged and fit.params["p"] > 3 and (np.diff(fit.objective) > -1e-4).all()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize(("c", "p", "message"), [(1.0, 1e16, "exponential kernel"), (0.01, 200.0, "unit of time")])
def test_what_is_out_of_range_is_refused(quakes, c, p, message):
    with pytest.raises(ValueError, match=message):
        pp.ETAS().log_likelihood(quakes, {"baseline": 1, "productivity": 0.1, "alpha": 1, "c": c, "p": p})
