"""A user's own hierarchy, under a plate."""

import subprocess
import sys
import time

from harness import native_environment, target

PROGRAM = """
import jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist, ppmodels as pp
from ppmodels.distributions import HawkesProcess, PoissonProcess

def process(rate, ratio):
    return {process}

def subjects(records):
    typical = numpyro.sample("typical", dist.Normal(0, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    ratio = {ratio}
    with numpyro.plate("subject", len(records)):
        effect = numpyro.sample("effect", dist.Normal(0, spread))
        numpyro.sample("events", process(jnp.exp(typical + effect), ratio), obs=records)

rng = np.random.default_rng(0)
records = [process(np.exp(0.4 * rng.normal()), 0.4).simulate((0, rng.uniform(10, 30)), rng) for _ in range(200)]
fit = pp.fit(subjects, records)
assert not fit.notes and abs(fit.params["spread"] - 0.4) < 0.1, fit
"""


def seconds_for(process: str, ratio: str) -> float:
    start = time.perf_counter()
    program = PROGRAM.format(process=process, ratio=ratio)
    subprocess.run([sys.executable, "-c", program], check=True, env=native_environment())
    return time.perf_counter() - start


def study_hierarchy() -> None:
    """A new process imports the library and fits 200 subjects, each with a rate of its own."""
    target("Poisson subjects, seconds", seconds_for("PoissonProcess(rate)", "None"), high=30)
    hawkes = seconds_for("HawkesProcess(rate, ratio, 2.0)", "numpyro.sample('ratio', dist.Beta(2, 2))")
    target("Hawkes subjects, seconds", hawkes, high=30)
