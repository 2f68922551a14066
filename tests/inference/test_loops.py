"""A user's loop over records, whose like sites are stacked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppmodels as pp
from ppmodels._core.precision import in_float64
from ppmodels.distributions._plate import sum_of_loop

PROCESSES = {
    "constant": lambda rate: pp.distributions.PoissonProcess(rate),
    "trend": lambda rate: pp.distributions.PoissonProcess(lambda t: rate * jnp.exp(-0.1 * t)),
    "hawkes": lambda rate: pp.distributions.HawkesProcess(rate, 0.3, 2 * rate),
    "renewal": lambda rate: pp.distributions.RenewalProcess("weibull", 1 / rate, 1.5),
}


def loop_terms(process, log_rates, records):
    def term(k):
        built = process(jnp.exp(log_rates[k]))
        return lambda: built.log_prob(records[k])

    return [term(k) for k in range(len(records))]


def records_of(counts):
    rng = np.random.default_rng(0)
    return [pp.Events(np.sort(rng.uniform(0, 3.3 + k, n)), (0, 3.3 + k)) for k, n in enumerate(counts)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constant", "trend", "hawkes", "renewal"])
@in_float64
def test_stacked_sites_give_the_plain_sum_and_its_gradient(name):
    records = records_of([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 1500])
    log_rates = jnp.linspace(-1, 1, len(records))

    def stacked(log_rates):
        return sum_of_loop(loop_terms(PROCESSES[name], log_rates, records))

    def plain(log_rates):
        return sum(term() for term in loop_terms(PROCESSES[name], log_rates, records))

    value, gradient = jax.jit(jax.value_and_grad(stacked))(log_rates)
    expected, slopes = jax.value_and_grad(plain)(log_rates)
    np.testing.assert_allclose(value, expected, rtol=1e-11)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-9)


@in_float64
def test_the_likelihood_is_written_out_once_for_like_sites():
    def count_of_sums(n):
        records = records_of([3] * n)
        trace = jax.make_jaxpr(lambda z: sum_of_loop(loop_terms(PROCESSES["constant"], z, records)))(np.zeros(n))
        return str(trace).count("reduce_sum")

    assert 0 < count_of_sums(10) == count_of_sums(30)
