"""Hawkes networks of 10 to 300 channels, in a ring where each channel excites three."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import first_calls, measure, target

Side = Callable[[], dict[str, Any]]
Trains = list[np.ndarray]
DECAY = 5.0


def ring(n: int, n_events: float) -> tuple[Trains, float]:
    import ppmodels as pp

    ratio = sum(np.roll(np.eye(n), k, axis=0) for k in (0, 1, 3)) / 6
    truth = {"baseline": np.ones(n), "branching_ratio": ratio, "decay": DECAY}
    events = pp.Hawkes().simulate(truth, (0, n_events / 2 / n))
    return [events.channel(k).times.copy() for k in range(n)], events.window[1]


def ppmodels_fit(trains: Trains, end: float, method: str | None, priors: dict[str, float]) -> Side:
    """From the same arrays as the peers."""
    import ppmodels as pp

    warnings.simplefilter("ignore")

    def run() -> dict[str, Any]:
        fit = pp.fit(pp.Hawkes(priors=priors), pp.Events.from_trains(trains, (0, end)), method)
        return fit.params | {"converged": fit.converged}

    return run


def intensify_given(trains: Trains, end: float) -> Side:
    import intensify

    def run() -> dict[str, Any]:
        model = intensify.MultivariateHawkes(len(trains), 1.0, intensify.ExponentialKernel(0.3 / len(trains), DECAY))
        return {"log_likelihood": model.fit(trains, T=end, fit_decay=False).log_likelihood}

    return run


def tick_least_squares(trains: Trains, end: float) -> Side:
    from tick.hawkes import ModelHawkesExpKernLeastSq

    return _by_lbfgs(lambda: ModelHawkesExpKernLeastSq(DECAY, n_threads=2), trains, end)


def tick_likelihood(trains: Trains, end: float) -> Side:
    from tick.hawkes import ModelHawkesExpKernLogLik

    return _by_lbfgs(lambda: ModelHawkesExpKernLogLik(DECAY, n_threads=2), trains, end)


def _by_lbfgs(new_model: Callable[[], Any], trains: Trains, end: float) -> Side:
    from scipy.optimize import minimize

    n = len(trains)

    def run() -> dict[str, Any]:
        model = new_model().fit(trains, end)
        start = np.append(np.ones(n), np.full(n * n, 0.3 / n))
        bounds = [(1e-9, None)] * n + [(0, None)] * n**2
        found = minimize(model.loss, start, jac=model.grad, method="L-BFGS-B", bounds=bounds).x
        return {"baseline": found[:n], "branching_ratio": found[n:].reshape(n, n), "decay": DECAY}

    return run


def log_likelihood(trains: Trains, end: float, answer: dict[str, Any]) -> float:
    import ppmodels as pp

    if "log_likelihood" in answer:
        return answer["log_likelihood"]
    params = {name: answer[name] for name in ("baseline", "branching_ratio", "decay")}
    return pp.Hawkes().log_likelihood(pp.Events.from_trains(trains, (0, end)), params)


def study_peers() -> None:
    """Maximum likelihood for a million events in 10 and in 100 channels. The peers are given the decay."""
    for n in (10, 100):
        print(f"  {n} channels, with the decay given and then learned")
        data = ring(n, 1e6)
        repeats = 5 if n == 10 else 1
        given, learned = (measure(ppmodels_fit, *data, "mle", each, repeats=repeats) for each in ({"decay": DECAY}, {}))
        sides = intensify_given, tick_least_squares, tick_likelihood
        peers = [measure(side, *data, peer=True, repeats=repeats // 2) for side in sides]
        ours, *theirs = (log_likelihood(*data, each.answer) for each in (given, *peers))
        print("    peers' log-likelihoods below ours:", np.round(ours - np.array(theirs), 4))
        fastest = min(peer.warm for peer in peers)
        target(f"{n} channels, log-likelihood shortfall", max(theirs) - ours, high=1e-4)
        target(f"{n} channels, decay given, times faster than the fastest peer", fastest / given.warm, low=2)
        target(f"{n} channels, decay learned, over the fastest peer's time", learned.warm / fastest, high=2)


def study_fifty() -> None:
    """The default fit of 100,000 events in 50 channels."""
    _, second, *_ = first_calls(ppmodels_fit, *ring(50, 1e5), None, {})
    target("50 channels, converged", second.answer["converged"], low=1)
    target("50 channels, seconds", second.first, high=5)


def study_three_hundred() -> None:
    """The default fit, and maximum likelihood, for a million events in 300 channels. The first release refuses them."""
    data = ring(300, 1e6)
    for method in (None, "mle"):
        found = measure(ppmodels_fit, *data, method, {}, repeats=0)
        name = f"300 channels by {method or 'default'}"
        print(f"    decay {found.answer['decay']:.2f}, where the truth is {DECAY:g}")
        target(f"{name}, converged", found.answer["converged"], low=1)
        target(f"{name}, seconds", found.first, high=120)
        target(f"{name}, peak MB", found.megabytes, high=4000)
