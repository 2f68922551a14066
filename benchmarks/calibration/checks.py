"""The level and the power of each check in time, at 5%."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import ppmodels as pp
from ppmodels import diagnostics as dx

from harness import target

RUNS, POWER_RUNS = 1000, 100
HAWKES = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 3.0}
PAIR = {"baseline": [0.5, 0.3], "branching_ratio": [[0.3, 0.2], [0.4, 0.2]], "decay": 2.0}
STATE = {"transition": 0.8, "loadings": [[1.0], [0.8], [-0.7]], "bias": 0.0}


def level(name: str, rejections: Any) -> None:
    target(f"level, {name}", float(np.mean(rejections)), 0.035, 0.065)


def power(name: str, rejections: Any) -> None:
    target(f"power, {name}", float(np.mean(rejections)), low=0.8)


def both_ways(tests: dict[str, Callable[..., Any]], true: pp.Fit, wrong: pp.Fit, word: str) -> None:
    """On new data from the true model."""
    simulations = true.simulate(RUNS, seed=1)
    for name, test in tests.items():
        level(name, [test(true, data, seed=k).rejected for k, data in enumerate(simulations)])
        power(
            f"{name}, {word}", [test(wrong, data, seed=k).rejected for k, data in enumerate(simulations[:POWER_RUNS])]
        )


def known(model: Any, params: dict[str, Any], end: float) -> pp.Fit:
    return pp.Fit.from_params(model, model.simulate(params, (0, end)), params)


def study_discrete() -> None:
    """Discrete-time rescaling over 1,000 bins."""
    rng, wave = np.random.default_rng(0), 1 + 0.8 * np.sin(np.arange(1000) / 10)
    results = [dx.discrete_rescaling(rng.random(1000) < 0.3, 0.3, seed=k) for k in range(RUNS)]
    level("a spike probability of 0.3", [each.rejected for each in results])
    power("the uncorrected test, of that true model", [each.uncorrected.rejected for each in results])
    results = [dx.discrete_rescaling(rng.poisson(wave), wave, seed=k, family="poisson") for k in range(RUNS)]
    level("Poisson bins, with a varying mean of about 1", [each.rejected for each in results])
    spikes, chances = np.zeros((1001, RUNS), dtype=bool), np.zeros((1001, RUNS))
    for t in range(1, 1001):
        chances[t] = np.where(spikes[t - 1], 0.05, 0.4)
        spikes[t] = rng.random(RUNS) < chances[t]
    level(
        "a refractory train", [dx.discrete_rescaling(spikes[:, k], chances[:, k], seed=k).rejected for k in range(RUNS)]
    )
    power(
        "that train at a constant probability",
        [dx.discrete_rescaling(each, each.mean()).rejected for each in spikes.T[:100]],
    )


def study_state_space() -> None:
    """One state behind three channels over 300 bins, against constant rates; and signals against a faster state."""
    true = known(pp.PoissonLDS(1), STATE, 300)
    wrong = pp.Fit.from_params(pp.Poisson(), true.data, {"rate": np.exp(np.square(STATE["loadings"])[:, 0] / 2)})
    both_ways({"time rescaling": dx.time_rescaling, "population": dx.population_check}, true, wrong, "constant rates")
    params = STATE | {"signal_noise": 0.3}
    true = known(pp.GaussianLDS(1), params, 300)
    wrong = pp.Fit.from_params(pp.GaussianLDS(1), true.data, params | {"transition": 0.4})
    both_ways(
        {"innovations": lambda fit, data, seed: dx.innovation_check(fit, data)}, true, wrong, "a transition of 0.4"
    )


def study_serial() -> None:
    """A Hawkes model with about 300 events, and a wave in the rate, against a constant rate."""
    tests = {"autocorrelation": dx.interval_autocorrelation, "smoothed residuals": dx.smoothed_residuals}
    true = known(pp.Hawkes(), HAWKES, 300)
    simulations = true.simulate(RUNS, seed=1)
    waves = known(pp.Poisson(lambda t: 2 + 1.8 * np.sin(t / 15)), {}, 300).simulate(POWER_RUNS)
    for name, test in tests.items():
        level(name, [test(true, data, seed=k).rejected for k, data in enumerate(simulations)])
        power(f"{name}, a constant rate for a wave", [test(pp.fit(pp.Poisson(), data)).rejected for data in waves])


def study_short_trials() -> None:
    """50 trials of about two Hawkes events each, where most of the time lies in unfinished intervals."""
    true = pp.Fit.from_params(pp.Hawkes(), [pp.Events([], (0, 2))] * 50, HAWKES)
    wrong = pp.Fit.from_params(pp.Poisson(), true.data, {"rate": 0.85})
    both_ways({"time rescaling": dx.time_rescaling}, true, wrong, "a constant rate")


def study_population() -> None:
    """Two exciting channels with about 700 events, over 4,000 runs; and three units that share half their spikes."""
    true = known(pp.Hawkes(), PAIR, 400)
    results = [dx.population_check(true, data, seed=k) for k, data in enumerate(true.simulate(4 * RUNS, seed=1))]
    for part in results[0].parts:
        level(part, [each[part].rejected for each in results])
    level("all four", [each.rejected for each in results])
    rng, results, uneven = np.random.default_rng(0), [], []
    for _ in range(RUNS):
        shared = rng.uniform(0.1, 299.9, rng.poisson(150))
        trains = [
            np.append(shared + rng.normal(0, 0.005, len(shared)), rng.uniform(0, 300, rng.poisson(150))) for _ in "abc"
        ]
        events = pp.Events(
            np.concatenate(trains), (0, 300), channels=np.repeat([0, 1, 2], [len(each) for each in trains])
        )
        results.append(dx.population_check(pp.Fit.from_params(pp.Poisson(), events, {"rate": np.ones(3)})))
        if len(uneven) < POWER_RUNS:
            uneven.append(dx.population_check(pp.Fit.from_params(pp.Poisson(), events, {"rate": [1, 1.3, 0.75]})))
    level("one synchronous channel", [each["channels"][0].rejected for each in results])
    for part in ("superposed", "labels"):
        power(f"{part}, synchronous units as independent", [each[part].rejected for each in results])
    for part in ("channels", "chi_square"):
        power(f"{part}, rates off by 30%", [each[part].rejected for each in uneven])


def study_marks() -> None:
    """ETAS with about 350 events, against a b-value of 1.3; and channels as marks."""
    params = {"baseline": 1.0, "productivity": 0.02, "alpha": 1.0, "c": 0.01, "p": 1.2}
    true = known(pp.ETAS(0, b_value=1, max_magnitude=5), params, 250)
    wrong = pp.Fit.from_params(pp.ETAS(0, b_value=1.3, max_magnitude=5), true.data, params)
    both_ways({"magnitudes": dx.mark_check}, true, wrong, "a b-value of 1.3")
    true = known(pp.Hawkes(), PAIR, 200)
    both_ways(
        {"channels": dx.mark_check},
        true,
        pp.Fit.from_params(pp.Poisson(), true.data, {"rate": [0.6, 1.2]}),
        "wrong shares",
    )


def study_envelope_in_time() -> None:
    """The joint envelope of intervals, Fano factor and autocorrelogram, 39 simulations of about 150 Hawkes events."""
    simulations = known(pp.Hawkes(), HAWKES, 150).simulate(RUNS, seed=1)
    fits = (pp.Fit.from_params(pp.Hawkes(), data, HAWKES) for data in simulations)
    level("envelope", [dx.envelope(fit, n_sim=39, seed=k).rejected for k, fit in enumerate(fits)])
    power(
        "envelope, a constant rate",
        [dx.envelope(pp.fit(pp.Poisson(), data), n_sim=39).rejected for data in simulations[:100]],
    )


def study_bootstrap() -> None:
    """Time rescaling of a fitted constant rate with 19 refits, for about 100 events."""
    warnings.simplefilter("ignore", pp.ApproximationWarning)
    rng = np.random.default_rng(0)

    def run(shape: float, seed: int) -> Any:
        times = np.cumsum(rng.gamma(shape, 1 / shape, 300))
        fit = pp.fit(pp.Poisson(), pp.Events(times[times < 100], (0, 100)), "mle", num_samples=1, num_chains=1)
        return dx.bootstrap(fit, n_sim=19, seed=seed)

    results = [run(1, k) for k in range(RUNS)]
    level("bootstrap", [each.rejected for each in results])
    print(f"    without it: {np.mean([each.result.rejected for each in results]):.3f}")
    results = [run(2, k) for k in range(POWER_RUNS)]
    power("bootstrap, gamma intervals of shape 2", [each.rejected for each in results])
    print(f"    without it: {np.mean([each.result.rejected for each in results]):.3f}")


def study_distances() -> None:
    """Van Rossum tests: 15 trials against 15, and a Hawkes record of about 100 events against 39 simulations."""
    rng = np.random.default_rng(0)

    def differ(sd: float) -> bool:
        first, second = ([rng.normal(0, each, rng.poisson(8)) for _ in range(15)] for each in (1, sd))
        return dx.two_sample_test(first, second, tau=0.5, n_sim=199, seed=rng).rejected

    level("two samples", [differ(1) for _ in range(RUNS)])
    power("two samples, a response twice as wide", [differ(2) for _ in range(POWER_RUNS)])
    simulations = known(pp.Hawkes(), HAWKES, 100).simulate(RUNS, seed=1)
    fits = (pp.Fit.from_params(pp.Hawkes(), data, HAWKES) for data in simulations)
    level("distance check", [dx.distance_check(fit, n_sim=39, seed=k).rejected for k, fit in enumerate(fits)])
    power(
        "distance check, a constant rate",
        [dx.distance_check(pp.fit(pp.Poisson(), data)).rejected for data in simulations[:100]],
    )


def study_fitted_data() -> None:
    """Time rescaling of a fitted constant rate on its own data, with the default seeds."""
    records = (pp.Poisson().simulate({"rate": 2.0}, (0, 100), seed=seed) for seed in range(700))
    rejected = [pp.diagnostics.time_rescaling(pp.fit(pp.Poisson(), each)).rejected for each in records]
    target("level", float(np.mean(rejected)), 0.035, 0.065)
