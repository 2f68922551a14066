"""The univariate Hawkes process, simulated from baseline 0.5, branching ratio 0.5 and decay 1.5."""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import AGAINST, measure, target

Side = Callable[[], dict[str, Any]]
TRUTH = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 1.5}


def sample(n: int) -> tuple[np.ndarray, float]:
    """Exactly ``n`` events, and the end of their window."""
    import ppmodels as pp

    times = pp.Hawkes().simulate(TRUTH, (0, 1.2 * n), seed=0).times
    return times[:n].copy(), float(times[n])


def shortfall(times: np.ndarray, end: float, ours: dict[str, Any], theirs: dict[str, Any]) -> float:
    """How far our log-likelihood lies below a peer's, both scored by one rule."""
    import ppmodels as pp

    scores = [pp.Hawkes().log_likelihood(pp.Events(times, (0, end)), params) for params in (theirs, ours)]
    print("    estimates:", *(f"{ours[name]:.5f}/{theirs[name]:.5f}" for name in TRUTH))
    return scores[0] - scores[1]


def ppmodels_mle(times: np.ndarray, end: float) -> Side:
    import ppmodels as pp

    return lambda: pp.fit(pp.Hawkes(), pp.Events(times, (0, end)), "mle").params


def ppmodels_em(times: np.ndarray, end: float) -> Side:
    import ppmodels as pp

    return lambda: pp.fit(pp.Hawkes(), pp.Events(times, (0, end)), "em", use_priors=False).params


def intensify_mle(times: np.ndarray, end: float) -> Side:
    import intensify

    def run() -> dict[str, Any]:
        found = intensify.Hawkes(0.5, intensify.ExponentialKernel(0.3, 1.0)).fit(times, T=end).params
        return {"baseline": found["mu"], "branching_ratio": found["kernel"].alpha, "decay": found["kernel"].beta}

    return run


def hawkes_rs_mle(times: np.ndarray, end: float) -> Side:
    from hawkes import univariate

    def run() -> dict[str, Any]:
        found = univariate.fit(times, end).parameters
        return {"baseline": found.baseline, "branching_ratio": found._excitation, "decay": found.decay}

    return run


def nstat_em(times: np.ndarray, end: float) -> Side:
    from nstat.extras.spatial.hawkes_em import em_hawkes_exponential

    def run() -> dict[str, Any]:
        found = em_hawkes_exponential(times, end)
        return {"baseline": found.mu_hat, "branching_ratio": found.branching_ratio, "decay": found.beta_hat}

    return run


def ppmodels_mcmc(times: np.ndarray, end: float) -> Side:
    import ppmodels as pp

    return lambda: pp.fit(pp.Hawkes(), pp.Events(times, (0, end)), "mcmc").draws


def plain_nuts(times: np.ndarray, end: float) -> Side:
    """What a user would write: a scan over events, with our default priors and a chain on each core."""
    import numpyro

    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist

    def model(times: Any) -> None:
        rate = len(times) / end
        baseline = numpyro.sample("baseline", dist.LogNormal(np.log(rate / 2), 1.5))
        ratio = numpyro.sample("branching_ratio", dist.HalfNormal(1.0))
        decay = numpyro.sample("decay", dist.LogNormal(np.log(rate), 2.5))

        def step(state: Any, gap: Any) -> Any:
            state = state * jnp.exp(-decay * gap)
            return state + 1, state

        _, excitation = jax.lax.scan(step, 0.0, jnp.diff(times, prepend=0.0))
        integral = baseline * end + ratio * jnp.sum(1 - jnp.exp(-decay * (end - times)))
        numpyro.factor("events", jnp.sum(jnp.log(baseline + ratio * decay * excitation)) - integral)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=500, num_samples=1000, num_chains=2, progress_bar=False
    )

    def run() -> dict[str, Any]:
        sampler.run(jax.random.key(0), jnp.asarray(times))
        return jax.device_get(sampler.get_samples(group_by_chain=True))

    return run


def study_mle() -> None:
    """Maximum likelihood for 1,000,000 events, from a plain array."""
    data = sample(1_000_000)
    ours = measure(ppmodels_mle, *data)
    peers = [measure(side, *data, peer=True, repeats=3) for side in (intensify_mle, hawkes_rs_mle)]
    target("log-likelihood shortfall", max(shortfall(*data, ours.answer, peer.answer) for peer in peers), high=1e-4)
    target("mle, times faster than the faster peer", min(peer.warm for peer in peers) / ours.warm, low=10)


def study_memory() -> None:
    """Maximum likelihood for 10,000,000 events."""
    ours = measure(ppmodels_mle, *sample(10_000_000), repeats=1)
    target("largest relative error", max(abs(ours.answer[name] / TRUTH[name] - 1) for name in TRUTH), high=0.01)
    target("peak memory, MB", ours.megabytes, high=2000)


def study_em() -> None:
    """EM for 5,000 events."""
    data = sample(5000)
    ours, peer = measure(ppmodels_em, *data, repeats=11), measure(nstat_em, *data, peer=True, repeats=1)
    target("log-likelihood shortfall", shortfall(*data, ours.answer, peer.answer), high=1e-4)
    target("em, times faster", peer.warm / ours.warm, low=500)


def study_mcmc() -> None:
    """Effective draws a second for 100,000 events, warm-up included."""
    from ppmodels.inference.core._convergence import chain_diagnostics

    data, rates = sample(100_000), []
    ours = measure(ppmodels_mcmc, *data, repeats=1)
    if AGAINST:
        return
    plain = measure(plain_nuts, *data, repeats=1)
    for timing in (ours, plain):
        effective = min(chain_diagnostics(timing.answer)["ess_bulk"].values())
        rates.append(effective / timing.warm)
        print(f"    {timing.name}: {effective:.0f} effective draws, {rates[-1]:.1f} a second")
    gaps = [abs(ours.answer[name].mean() - plain.answer[name].mean()) / plain.answer[name].std() for name in TRUTH]
    target("largest difference of means, in sd", max(gaps), high=0.25)
    target("mcmc, times the effective draws a second", rates[0] / rates[1], low=10)


def ppmodels_start_up() -> Side:
    def run() -> dict[str, Any]:
        program = "import ppmodels as pp; pp.fit(pp.Hawkes(), pp.datasets.ridgecrest())"
        subprocess.run([sys.executable, "-P", "-c", program], check=True)
        return {}

    return run


def study_start_up() -> None:
    """A new process imports the library and fits Ridgecrest by Laplace."""
    target("start-up, seconds", measure(ppmodels_start_up, repeats=3).warm, high=5)
