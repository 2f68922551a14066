"""Multivariate Hawkes processes, ETAS and population GLMs."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, shared_file, target

Side = Callable[[], dict[str, Any]]
DECAY = 1.5
BIN, SUPPORT, N_BASIS, PRIOR_SD = 0.001, 0.1, 4, 1.0


def ppmodels_mle(trains: list[np.ndarray], end: float) -> Side:
    import ppmodels as pp

    return lambda: pp.fit(pp.Hawkes(), as_events(trains, (0, end)), "mle").params


def as_events(trains: list[np.ndarray], window: tuple[float, float]) -> Any:
    import ppmodels as pp

    codes = np.repeat(np.arange(len(trains)), [len(each) for each in trains])
    return pp.Events(np.concatenate(trains), window, channels=codes, channel_names=range(len(trains)))


def hawkes_rs_mle(trains: list[np.ndarray], end: float) -> Side:
    from hawkes import multivariate

    def run() -> dict[str, Any]:
        found = multivariate.fit(trains, end).parameters
        return {"baseline": found.baseline, "branching_ratio": found._excitation, "decay": found.decay}

    return run


def intensify_mle(trains: list[np.ndarray], end: float) -> Side:
    """It estimates a decay for each pair, from the true one, so it reports its own log-likelihood."""
    import intensify

    def run() -> dict[str, Any]:
        model = intensify.MultivariateHawkes(len(trains), 0.05, intensify.ExponentialKernel(0.03, DECAY))
        return {"log_likelihood": model.fit(trains, T=end, fit_decay=True).log_likelihood}

    return run


def study_multivariate() -> None:
    """Maximum likelihood for ten channels and 1,000,000 events, decay estimated."""
    import ppmodels as pp

    ratio = np.random.default_rng(0).uniform(0.01, 0.09, (10, 10))
    truth = {"baseline": np.full(10, 0.05), "branching_ratio": ratio, "decay": DECAY}
    events = pp.Hawkes().simulate(truth, (0, 1.2e6), seed=0)
    end = float(events.times[1_000_000])
    events = events.between(0, end)
    trains = [events.channel(k).times.copy() for k in range(10)]
    ours = measure(ppmodels_mle, trains, end, repeats=3)
    peers = [measure(side, trains, end, peer=True, repeats=0) for side in (hawkes_rs_mle, intensify_mle)]
    best, *theirs = (
        each.answer.get("log_likelihood") or pp.Hawkes().log_likelihood(events, each.answer) for each in (ours, *peers)
    )
    print("    peers' log-likelihoods below ours:", np.round(best - np.array(theirs), 4))
    target("log-likelihood shortfall", max(theirs) - best, high=1e-4)
    target("multivariate, times faster than the fastest peer", min(peer.warm for peer in peers) / ours.warm, low=3)


def ppmodels_etas(times: np.ndarray, magnitudes: np.ndarray, end: float) -> Side:
    import ppmodels as pp

    return lambda: pp.fit(pp.ETAS(0), pp.Events(times, (0, end), marks={"magnitude": magnitudes})).params


def study_etas() -> None:
    """ETAS by Laplace for 100,000 events."""
    import ppmodels as pp

    truth = {"baseline": 1.0, "productivity": 0.025, "alpha": 1.2, "c": 0.01, "p": 1.2}
    events = pp.ETAS(0).simulate(truth, (0, 60_000), seed=0)
    n = 100_000
    ours = measure(ppmodels_etas, events.times[:n], events.marks["magnitude"][:n], float(events.times[n]), repeats=0)
    target("largest relative error", max(abs(ours.answer[name] / truth[name] - 1) for name in truth), high=0.1)
    target("etas, seconds for a first fit", ours.first, high=30)


def lag_basis() -> Any:
    import ppmodels as pp

    return pp.bases.RaisedCosine(N_BASIS, (0, SUPPORT), offset=0.01)


def ppmodels_glm(trains: list[np.ndarray], window: tuple[float, float]) -> Side:
    import numpyro.distributions as dist

    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    model = pp.GLM(lag_basis(), priors={"weights": dist.Normal(0, PRIOR_SD)})
    return lambda: pp.fit(model, as_events(trains, window)).params


def nemos_glm(trains: list[np.ndarray], window: tuple[float, float], filters: np.ndarray) -> Side:
    """In its default single precision, with the ridge penalty that equals our prior. Features are not timed."""
    import nemos

    warnings.simplefilter("ignore")
    edges = np.linspace(*window, round((window[1] - window[0]) / BIN) + 1)
    counts = np.column_stack([np.histogram(each, edges)[0] for each in trains]).astype(np.float32)
    features = np.zeros((len(counts) + len(filters), len(trains), N_BASIS), dtype=np.float32)
    for row, source in zip(*np.nonzero(counts), strict=True):
        features[row + 1 : row + 1 + len(filters), source] += counts[row, source] * filters
    features = features[: len(counts)].reshape(len(counts), -1)

    def run() -> dict[str, Any]:
        strength = 1 / (PRIOR_SD**2 * len(counts))
        model = nemos.glm.PopulationGLM(regularizer="Ridge", regularizer_strength=strength, solver_name="LBFGS")
        model.fit(features, counts)
        weights = np.asarray(model.coef_, float).T.reshape(len(trains), len(trains), N_BASIS)
        return {"baseline": np.exp(np.asarray(model.intercept_, float)) / BIN, "weights": weights}

    return run


def held_out_scores(spikes: Any, params: dict[str, Any], bin_width: float | None) -> np.ndarray:
    """The log density of the spike times in 20 blocks, under the model as it was fitted.

    A model in bins gives each spike a uniform place in its bin, as it does in ``pp.compare``.
    """
    import ppmodels as pp

    parts = spikes.between(5965, 6366).split(5966)
    earlier, later = (each.bin(bin_width) if bin_width else each for each in parts)
    fit = pp.Fit.from_params(pp.GLM(lag_basis()), earlier, params)
    return np.ravel(pp.diagnostics.predictive_log_likelihood(fit, later, n_blocks=20).pointwise)


def study_glm() -> None:
    """A coupled GLM with the exponential link for all linear_track units: fitted to 1,570 s, scored on 400 s more."""
    import ppmodels as pp

    spikes = pp.read_events(shared_file("linear_track_spikes.csv"), window=(4396, 6366), channel="unit")
    past = [spikes.between(4396, 5966).channel(name).times.copy() for name in spikes.channel_names]
    filters = lag_basis().design(np.arange(1, round(SUPPORT / BIN) + 1) * BIN)
    ours = measure(ppmodels_glm, past, (4396, 5966), repeats=0)
    peer = measure(nemos_glm, past, (4396, 5966), filters, peer=True, repeats=0)
    lead = held_out_scores(spikes, ours.answer, None) - held_out_scores(spikes, peer.answer, BIN)
    error = lead.std(ddof=1) * np.sqrt(len(lead))
    print(f"    our lead in held-out log-likelihood: {lead.sum():.1f}, with a standard error of {error:.1f}")
    target("glm, held-out lead in standard errors", lead.sum() / error, low=-2)
    target("glm, times faster", peer.first / ours.first, low=3)
    target("glm, peak memory, MB", ours.megabytes, high=2000)
