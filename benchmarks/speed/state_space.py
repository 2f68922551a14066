"""Poisson state-space models."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, shared_file, target

Side = Callable[[], dict[str, Any]]


def simulated(n_bins: int, n_channels: int, dim: int, biased: bool = True) -> np.ndarray:
    import ppmodels as pp

    rng, transition = np.random.default_rng(0), np.diag(np.linspace(0.95, 0.85, dim))
    transition[:2, :2] = 0.95 * np.array([[np.cos(0.15), -np.sin(0.15)], [np.sin(0.15), np.cos(0.15)]])
    truth = {"transition": transition, "loadings": rng.normal(0, 0.7 / np.sqrt(dim), (n_channels, dim))}
    truth["bias"] = biased * rng.normal(-0.5, 0.3, n_channels)
    return pp.PoissonLDS(dim).simulate(truth, (0, n_bins), max_events=10**9).counts


def ppmodels_em(counts: np.ndarray, dim: int, steps: int) -> Side:
    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ConvergenceWarning)

    def run() -> dict[str, Any]:
        fit = pp.fit(pp.PoissonLDS(dim), pp.Counts(counts, 1), max_iter=steps, tol=1e-300)
        return fit.params | {"steps": len(fit.objective) - 1}

    return run


def nstat_em(counts: np.ndarray) -> Side:
    from nstat.extras.em.dynamax_bridge import fit_point_process_em

    warnings.simplefilter("ignore")

    def run() -> dict[str, Any]:
        found = fit_point_process_em(counts, 3, n_iter=30)
        theirs = {"transition": "transition_matrix", "state_noise": "transition_covariance"}
        theirs |= {"loadings": "observation_matrix", "initial_cov": "initial_state_covariance"}
        return {name: np.asarray(getattr(found, field), float) for name, field in theirs.items()} | {"bias": 0.0}

    return run


def study_em() -> None:
    """30 EM steps: 3 states, 30 channels, 2,000 bins, scored on 1,000 more by our filter.

    The peer has no bias term. So the second set has none either, and ours is scored with it fixed at zero, and free.
    """
    import ppmodels as pp

    for biased in (True, False):
        past, future = pp.Counts(simulated(3000, 30, 3, biased), 1).split(2000)
        ours, peer = measure(ppmodels_em, past.counts, 3, 30), measure(nstat_em, past.counts, peer=True, repeats=1)
        steps = ours.answer.pop("steps")  # fewer than 30 if the objective stopped changing
        fits = [pp.Fit.from_params(pp.PoissonLDS(3), past, each.answer) for each in (peer, ours)]
        fits += [] if biased else [pp.fit(pp.PoissonLDS(3, priors={"bias": 0.0}), past)]
        scores = np.array([pp.diagnostics.predictive_log_likelihood(fit, future).total for fit in fits])
        print(f"    {steps} steps; held-out log-likelihood of the peer {scores[0]:.1f}, and ours {scores[1:].round(1)}")
        target("held-out gain", scores[-1] - scores[0], low=0)
        target("state-space EM, times faster for each step", peer.warm / 30 / (ours.warm / steps), low=20)


def study_scale() -> None:
    """Ten EM steps and the likelihood with 8 states, up to 100,000 bins by 200 channels."""
    counts = simulated(100_000, 200, 8).astype(np.int16)
    full, short, narrow = (
        measure(ppmodels_em, each, 8, 10, repeats=0) for each in (counts, counts[:25_000], counts[:, :50])
    )
    target("state-space, peak memory, MB", full.megabytes, high=4000)
    target("power of the time in the bins", np.log(full.warm / short.warm) / np.log(4), high=1.15)
    target("power of the time in the channels", np.log(full.warm / narrow.warm) / np.log(4), high=1.15)


def study_linear_track() -> None:
    """Units with 100 or more spikes, in bins of 0.25 s: fitted to 3,000 bins and scored on the other 756."""
    import pandas as pd

    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    spikes = pp.read_events(shared_file("linear_track_spikes.csv"), window=(4396, 6366), channel="unit")
    spikes = spikes.between(4433, 5372)
    units = [name for name in spikes.channel_names if len(spikes.channel(name)) >= 100]
    past, future = pp.Counts(spikes.bin(0.25).counts[:, units], 0.25).split(750)
    for dim in (2, 3, 4, 6):
        fits = [pp.fit(pp.PoissonLDS(dim), past, seed=seed) for seed in range(10)]
        bits = [pp.diagnostics.predictive_log_likelihood(fit, future).bits_per_spike for fit in fits]
        print(f"    {dim} states: {sum(fit.converged for fit in fits)} of 10 converged, best {max(bits):.3f}")
        target(f"{dim} states, least bits a spike", min(bits), low=0.9 if dim > 2 else 0)
    track = pd.read_csv(shared_file("linear_track_position.csv"))[::6]
    position, (before, after) = pp.Signal(track["time"], track[["x", "y"]]), spikes.split(5183)
    fields = {name: pp.fit(pp.LGCP(20, over=position), before.channel(name), num_samples=50) for name in units}
    times = after.bin(0.25).centres
    running = np.linalg.norm(position(np.minimum(times + 0.5, 5372)) - position(times - 0.5), axis=1) > 30
    errors = {
        "the mean position": np.linalg.norm(position(times) - position(np.arange(4433, 5183)).mean(axis=0), axis=1)
    }
    for method in ("grid", "adaptive"):
        for smooth in (False, True):
            errors[f"{method}, smooth={smooth}"] = pp.decode(fields, after, 0.25, method=method, smooth=smooth).error(
                position
            )
    for name, error in errors.items():
        print(
            f"    {name}: median error {np.median(error):.0f} px, and {np.median(error[running]):.0f} px while running"
        )
    print(f"    running, at over 30 px/s, in {running.mean():.0%} of the bins")
