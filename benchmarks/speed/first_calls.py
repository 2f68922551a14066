"""What a user waits for in a new process, against the first release."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import first_calls, measure, shared_file, target

Side = Callable[[], dict[str, Any]]


def ppmodels_readme() -> Side:
    def run() -> dict[str, Any]:
        import ppmodels as pp

        quakes = pp.datasets.ridgecrest()
        fits = {"poisson": pp.fit(pp.Poisson(), quakes), "hawkes": pp.fit(pp.Hawkes(), quakes)}
        return {"text": [str(fits["hawkes"]), str(pp.diagnostics.check(fits["hawkes"])), str(pp.compare(fits))]}

    return run


def study_readme() -> None:
    """The README's import, two fits, check and comparison."""
    _, second, released = first_calls(ppmodels_readme)
    target("README, second process over the release", second.first / released.first, high=1 / 3)


def fitted_and_compared(models: dict[str, Any], data: Any) -> dict[str, Any]:
    """The seconds for each fit, and for their comparison."""
    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    fits = {}
    seconds = {}
    for name, model in models.items():
        start = time.perf_counter()
        fits[name] = pp.fit(model, data)
        seconds[name] = time.perf_counter() - start
    start = time.perf_counter()
    pp.compare(fits)
    seconds["compare"] = time.perf_counter() - start
    print("   ", ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items()), flush=True)
    return seconds


def ppmodels_ridgecrest() -> Side:
    import ppmodels as pp

    models = {"etas": pp.ETAS(), "poisson": pp.Poisson(), "hawkes": pp.Hawkes()}
    return lambda: fitted_and_compared(models, pp.datasets.ridgecrest())


def study_ridgecrest() -> None:
    """ETAS, Poisson and Hawkes fits of Ridgecrest, and their comparison."""
    first, second, *released = (each.answer for each in first_calls(ppmodels_ridgecrest))
    for earlier in released:
        target("ETAS, first process over the release", first["etas"] / earlier["etas"], high=0.5)
        target("ETAS, second process over the release", second["etas"] / earlier["etas"], high=0.2)
    fitting = first["etas"] + first["poisson"] + first["hawkes"]
    target("compare, over the three first fits", first["compare"] / fitting, high=1)


def ppmodels_field(points: np.ndarray, outline: np.ndarray) -> Side:
    import shapely

    import ppmodels as pp

    pattern = pp.Pattern(points, shapely.Polygon(outline))
    return lambda: fitted_and_compared({"lgcp": pp.LGCP(), "poisson": pp.Poisson()}, pattern)


def study_field() -> None:
    """Poisson and the default LGCP on the 706 distinct addresses of chorley, in its polygon, and their comparison."""
    import pandas as pd

    points = pd.read_csv(shared_file("chorley.csv"))[["x", "y"]].drop_duplicates().to_numpy()
    outline = pd.read_csv(shared_file("chorley_window.csv"))[["x", "y"]].to_numpy()
    # At the release it takes over five minutes.
    for timing in first_calls(ppmodels_field, points, outline, released=False):
        target(f"compare over the LGCP's fit, {timing.name}", timing.answer["compare"] / timing.answer["lgcp"], high=3)


def ppmodels_network(times: np.ndarray, channels: np.ndarray, end: float, priors: dict[str, float]) -> Side:
    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    events = pp.Events(times, (0, end), channels=channels)
    return lambda: pp.fit(pp.Hawkes(priors=priors), events, "mle").params


def ring(n: int) -> tuple[np.ndarray, np.ndarray, float]:
    """About a million events, in channels that each excite three."""
    import ppmodels as pp

    ratio = sum(np.roll(np.eye(n), k, axis=0) for k in (0, 1, 3)) / 6
    events = pp.Hawkes().simulate({"baseline": np.ones(n), "branching_ratio": ratio, "decay": 5.0}, (0, 5e5 / n))
    return events.times, np.asarray(events.channels), events.window[1]


def study_networks() -> None:
    """Maximum likelihood for a million events in a sparse ring of 10, 100 and 300 channels."""
    for n in (10, 100):
        print(f"  {n} channels, with the decay given and then learned")
        data = ring(n)
        for priors in ({"decay": 5.0}, {}):
            measure(ppmodels_network, *data, priors, repeats=1)
    print("  300 channels, with the decay learned")
    found = measure(ppmodels_network, *ring(300), {}, repeats=0)
    print(f"    decay {found.answer['decay']:.2f}, where the truth is 5")
    target("300 channels by mle, seconds", found.first, high=120)
    target("300 channels by mle, peak MB", found.megabytes, high=4000)
