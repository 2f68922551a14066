"""Default fits of located events."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import quakes
from harness import measure, target

Side = Callable[[], dict[str, Any]]
SPREAD = {"d": 0.5, "gamma": 0.8, "q": 1.6}
AFTERSHOCKS = {"baseline": 1e-4, "productivity": 0.025, "alpha": 1.2, "c": 0.01, "p": 1.0, "tau": 300.0} | SPREAD


def _fitting(model: Any, events: Any) -> Side:
    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)

    def run() -> dict[str, Any]:
        fit = pp.fit(model, events)
        return {"converged": fit.converged, "n": len(events), **fit.params}

    return run


def ppmodels_italy() -> Side:
    import ppmodels as pp

    return _fitting(pp.ETAS(3, space="power_law", taper=True), quakes.italy())


def ppmodels_catalogue(name: str) -> Side:
    import ppmodels as pp

    events, about = quakes.catalogue(name)
    fitted = events.between(about["dates"]["train_start"], about["dates"]["test_start"], history=True)
    return _fitting(pp.ETAS(about["completeness_magnitude"], space="power_law", taper=True), fitted)


def ppmodels_million() -> Side:
    import ppmodels as pp

    model = pp.Hawkes(space="gaussian")
    truth = {"baseline": 0.0505, "branching_ratio": 0.5, "decay": 1.0, "scale": 0.5}
    return _fitting(model, model.simulate(truth, (0, 1000), region=((0, 100), (0, 100))))


def ppmodels_simulated_etas(days: float) -> Side:
    import ppmodels as pp

    model = pp.ETAS(0, space="power_law", taper=True)
    return _fitting(model, model.simulate(AFTERSHOCKS, (0, days), region=((0, 200), (0, 200))))


def study_italy() -> None:
    """ETAS in space with a taper, on 2,045 Italian earthquakes."""
    quakes.published()
    target("Italy, warm seconds", measure(ppmodels_italy, repeats=1).warm, high=5)


def study_catalogues() -> None:
    """The same on SanJac's 15,217 and ComCat's 55,442, in a new process."""
    quakes.published()
    for name, seconds in {"SanJac_10": 60, "ComCat_25": 300}.items():
        timing = measure(ppmodels_catalogue, name, repeats=0)
        target(f"{name}, first call in seconds", timing.first, high=seconds)
        target("  converged", timing.answer["converged"], low=1)


def study_million() -> None:
    """A million simulated Hawkes events with a Gaussian kernel, in a new process."""
    timing = measure(ppmodels_million, repeats=0)
    target(f"{timing.answer['n']:,} events, seconds", timing.first, high=120)
    target("  peak MB", timing.megabytes, high=6000)
    target("  error of the scale", abs(timing.answer["scale"] - 0.5), high=0.005)


def study_growth() -> None:
    """ETAS on simulated catalogues of about 20,000 and 160,000 events, in a new process each."""
    small, large = (measure(ppmodels_simulated_etas, days, repeats=0) for days in (2500.0, 20_000.0))
    power = np.log(large.first / small.first) / np.log(large.answer["n"] / small.answer["n"])
    target(f"power of the events, from {small.answer['n']:,} to {large.answer['n']:,}", power, high=1.3)
