"""Hidden Markov and semi-Markov models."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, target

Side = Callable[[], dict[str, Any]]


def ppmodels_hmm(counts: np.ndarray) -> Side:
    import ppmodels as pp

    warnings.simplefilter("ignore")
    model = pp.HiddenMarkov(5, initial="learn")
    return lambda: pp.fit(model, pp.Counts(counts, 1.0), "em", use_priors=False).params


def hmmlearn_hmm(counts: np.ndarray, seed: int) -> Side:
    from hmmlearn.hmm import PoissonHMM

    def run() -> dict[str, Any]:
        found = PoissonHMM(5, n_iter=500, tol=0.01, implementation="scaling", random_state=seed).fit(counts)
        return {"rates": found.lambdas_, "transition": found.transmat_, "initial": found.startprob_}

    return run


def study_hidden_markov() -> None:
    """EM for 5 states, 50 channels and 200,000 bins. Ours includes ten restarts and the standard errors.

    The peer makes one start, with its faster implementation. Its time is that of the first to reach our optimum.
    """
    import ppmodels as pp

    rng = np.random.default_rng(0)
    truth = {"rates": rng.gamma(4, 0.125, (5, 50)), "transition": 0.95 * np.eye(5) + 0.01}
    data = pp.HiddenMarkov(5).simulate(truth, (0, 200_000), max_events=10**8)
    ours = measure(ppmodels_hmm, data.counts, repeats=1)
    best = pp.HiddenMarkov(5).log_likelihood(data, ours.answer)
    for seed in range(5):
        peer = measure(hmmlearn_hmm, data.counts, seed, peer=True, repeats=0)
        gap = best - pp.HiddenMarkov(5).log_likelihood(data, peer.answer)
        print(f"    the peer's log-likelihood is {gap:.3f} below ours")
        if gap < 0.1:
            break
    target("gap between the optima", gap, -0.1, 0.1)
    target("hidden Markov EM, times faster", peer.warm / ours.warm, low=3)


def ppmodels_taxi() -> Side:
    import sequences

    import ppmodels as pp

    records = sequences.splits("taxi")["train"]
    warnings.simplefilter("ignore", pp.ApproximationWarning)
    # New objects each time, so that no call finds the features of the one before.
    return lambda: {"converged": pp.fit(pp.SemiMarkov(), [each.with_attributes() for each in records]).converged}


def study_taxi() -> None:
    """The default semi-Markov fit of Taxi's 1,400 training sequences."""
    import sequences

    sequences.splits("taxi")  # the study is skipped if they are not here
    timing = measure(ppmodels_taxi, repeats=0)
    target("Taxi, seconds for the first call", timing.first, high=10)
