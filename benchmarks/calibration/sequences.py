"""Intervals, checks and comparison for renewal, semi-Markov and hidden Markov models."""

import warnings
from typing import Any

import numpy as np
import sequences
from scipy import stats

import ppmodels as pp

from confusion import confusion
from harness import target

CHAIN = np.array([[0.1, 0.6, 0.3], [0.7, 0.1, 0.2], [0.4, 0.4, 0.2]])
SHAPES = np.array([0.8, 2.0, 4.0])
UP_AND_DOWN = {"rates": [[0.3, 0.6], [1.5, 1.2], [1.0, 4.0]], "transition": 0.85 * np.eye(3) + 0.05}
BURSTS = {"rates": [[1.0], [8.0]], "switching_rates": [[0, 0.3], [0.6, 0]]}


def trips(end: float, seed: Any) -> pp.Events:
    """A Markov chain of channels, with gamma waits of mean 1 whose shape depends on the last."""
    rng = np.random.default_rng(seed)
    channels = [0]
    for _ in range(int(2 * end) + 20):
        channels.append(rng.choice(3, p=CHAIN[channels[-1]]))
    times = np.cumsum(rng.gamma(SHAPES[channels[:-1]], 1 / SHAPES[channels[:-1]]))
    return pp.Events(times, (0, times[-1]), channels=channels[1:], channel_names=range(3)).between(0, end)


def holds(draws: np.ndarray, truth: Any) -> np.ndarray:
    """For the entries that vary."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return ((low <= truth) & (truth <= high))[low < high].ravel()


def report(name: str, rows: list[tuple[dict[str, np.ndarray], bool]]) -> None:
    """Every fit counts, converged or not."""
    shares = {key: np.concatenate([row[key] for row, _ in rows]).mean() for key in rows[0][0]}
    listed = ", ".join(f"{key} {share:.3f}" for key, share in shares.items())
    print(f"  {len(rows)} fits, {sum(warned for _, warned in rows)} with a warning: {listed}")
    for key, share in shares.items():
        target(f"{name}, {key}", float(share), 0.85, 0.95)


def coverage(name: str, model: Any, truth: dict[str, Any], end: float, runs: int) -> None:
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(runs):
        fit = pp.fit(model, model.simulate(truth, (0, end), [20, seed]), seed=seed)
        rows.append(({key: holds(fit.draws[key], np.array(value)) for key, value in truth.items()}, bool(fit.notes)))
    report(name, rows)


def study_renewal() -> None:
    """Each family on about 20 events, and a modulated one on about 100."""
    for family, shape in {"gamma": 3.0, "inverse_gaussian": 1.5, "lognormal": 0.8, "weibull": 0.8}.items():
        coverage(family, pp.Renewal(family), {"mean": 1.0, "shape": shape}, 20, 1000)
    model = pp.Renewal(terms={"wave": pp.terms.Linear(np.sin)})
    coverage("modulated gamma", model, {"mean": 0.3, "shape": 3.0, "wave": 0.7}, 30, 100)


def study_hidden_markov() -> None:
    """Three states in 600 bins of two channels; and two states in continuous time, with about 330 events."""
    coverage("hidden Markov", pp.HiddenMarkov(3), UP_AND_DOWN, 600, 100)
    coverage("Markov-modulated Poisson", pp.HiddenMarkov(2), BURSTS, 100, 100)


def study_change_point() -> None:
    """A rate that goes from 1 to 3, at a time that is uniform over the middle of a window of 50."""
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(100):
        rng = np.random.default_rng([21, seed])
        change = rng.uniform(10, 40)
        early = rng.uniform(0, change, rng.poisson(change))
        late = rng.uniform(change, 50, rng.poisson(3 * (50 - change)))
        fit = pp.fit(pp.HiddenMarkov(2, change_points=True), pp.Events(np.append(early, late), (0, 50)), seed=seed)
        found = fit.change_points()
        covered = {
            "rates": holds(fit.draws["rates"], np.array([[1], [3]])),
            "time": (found.lower < change) & (change < found.upper),
        }
        rows.append((covered, bool(fit.notes)))
    report("change point", rows)


def study_semi_markov() -> None:
    """Bands of the intensity at 50 times, on about 600 events whose true hazards are gamma ones."""
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(100):
        events = trips(600, [22, seed])
        fit = pp.fit(pp.SemiMarkov(), events, seed=seed, num_samples=100)
        at = np.linspace(10, 599, 50)
        last = np.searchsorted(events.times, at) - 1
        waits = stats.gamma(SHAPES[events._codes[last]], scale=1 / SHAPES[events._codes[last]])
        ages = at - events.times[last]
        truth = (waits.pdf(ages) / waits.sf(ages))[:, None] * CHAIN[events._codes[last]]
        band = fit.intensity(at)
        rows.append(({"intensity": ((band.lower <= truth) & (truth <= band.upper)).ravel()}, bool(fit.notes)))
    report("semi-Markov bands", rows)


def first_events(model: Any, truth: dict[str, Any], n: int, seed: Any) -> pp.Events:
    """Up to the n-th. A draw of the prior may have any rate, so the window is searched for."""
    short, long = 1e-6, 1e6
    for _ in range(40):
        end = np.sqrt(short * long)
        try:
            events = model.simulate(truth, (0, end), seed, max_events=100 * n)
        except pp.ExplosionError:
            long = end
            continue
        if len(events) >= n:
            break
        short = end
    return events.between(0, events.times[:n][-1])


def study_semi_markov_prior() -> None:
    """The spreads and the weights, with each truth drawn from the prior, on knots from a pilot record."""
    warnings.simplefilter("ignore")
    prior = pp.Fit.from_prior(pp.SemiMarkov(), trips(600, 0), num_samples=100)
    rows = []
    for seed in range(100):
        truth = {name: values[0, seed] for name, values in prior.draws.items()}
        fit = pp.fit(prior.model, first_events(prior.model, truth, 600, [23, seed]), seed=seed, num_samples=100)
        rows.append(({key: holds(fit.draws[key], value) for key, value in truth.items()}, bool(fit.notes)))
    report("semi-Markov parameters", rows)


def study_levels() -> None:
    """Time rescaling on 500 records under their own model, and on 50 under a constant rate."""
    warnings.simplefilter("ignore")
    pilot = pp.fit(pp.SemiMarkov(), trips(200, 0))
    known = {
        "renewal": (pp.Renewal(), {"mean": 1.0, "shape": 3.0}),
        "semi-Markov": (pilot.model, pilot.params),
        "hidden Markov": (pp.HiddenMarkov(3), UP_AND_DOWN),
        "Markov-modulated Poisson": (pp.HiddenMarkov(2), BURSTS),
    }
    for name, (model, params) in known.items():
        records = [model.simulate(params, (0, 200), [24, seed]) for seed in range(500)]
        true = [
            pp.diagnostics.time_rescaling(pp.Fit.from_params(model, each, params), seed=k)
            for k, each in enumerate(records)
        ]
        target(f"{name}, level", np.mean([each.rejected for each in true]), 0.03, 0.07)
        flat = [
            pp.Fit.from_params(pp.Poisson(), each, {"rate": np.squeeze(each._totals() / 200)}) for each in records[:50]
        ]
        target("  power", np.mean([pp.diagnostics.time_rescaling(fit).rejected for fit in flat]), low=0.5)


def study_comparison() -> None:
    """Four records from each of five models, of about 500 events in 15 blocks."""
    models = {
        "poisson": pp.Poisson(),
        "hawkes": pp.Hawkes(),
        "renewal": pp.Renewal(),
        "hidden": pp.HiddenMarkov(2),
        "semi": pp.SemiMarkov(),
    }

    def alternating(seed: int) -> pp.Events:
        """A long gap tends to follow a short one."""
        rng = np.random.default_rng(seed)
        logs = [0.0]
        for _ in range(900):
            logs.append(-0.6 * logs[-1] + 0.6 * rng.standard_normal())
        return pp.Events(np.cumsum(np.exp(logs)) / 4.4, (0, 150), outside="drop")

    truths = {
        "poisson": {"rate": 3.3},
        "hawkes": {"baseline": 1.3, "branching_ratio": 0.6, "decay": 8},
        "renewal": {"mean": 0.3, "shape": 2.5},
        "hidden": BURSTS,
    }
    makers: dict[str, Any] = {
        name: lambda seed, n=name: models[n].simulate(truths[n], (0, 150), seed) for name in truths
    }
    fitters = {name: lambda data, model=model: pp.fit(model, data, num_samples=100) for name, model in models.items()}
    confusion(makers | {"semi": alternating}, fitters, 15, runs=4)


def study_taxi() -> None:
    """EasyTPP's Taxi benchmark, with the defaults. Each test event is predicted from those before it."""
    warnings.simplefilter("ignore", pp.ApproximationWarning)
    data = sequences.splits("taxi")
    fit = pp.fit(pp.SemiMarkov(), data["train"])
    print(f"  dev {sequences.score(fit, data['dev']):.4f}")
    target("Taxi, test log-likelihood for each event", sequences.score(fit, data["test"]), low=0.522)
    pasts = [each.between(each.window[0], time) for each in data["test"] for time in (2e-9, *each.times[:-1])]
    found = fit.next_event(pasts, n=1)
    errors = np.concatenate([each.times for each in data["test"]]) - [each.mean_time for each in found]
    hits = np.concatenate([each.channels for each in data["test"]]) == [each.likeliest_channel for each in found]
    print(
        f"  next time, root mean square error {np.sqrt(np.mean(errors**2)):.4f}; next type, accuracy {hits.mean():.4f}"
    )
