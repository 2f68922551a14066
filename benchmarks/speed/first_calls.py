"""What a user waits for in a new process, against the first release."""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import RELEASE, ROOT, first_calls, native_environment, shared_file, target

Side = Callable[[], dict[str, Any]]


def ppmodels_readme() -> Side:
    def run() -> dict[str, Any]:
        import ppmodels as pp

        quakes = pp.datasets.ridgecrest()
        fits = {"poisson": pp.fit(pp.Poisson(), quakes), "hawkes": pp.fit(pp.Hawkes(), quakes)}
        return {"text": [str(fits["hawkes"]), str(pp.diagnostics.check(fits["hawkes"])), str(pp.compare(fits))]}

    return run


def study_readme() -> None:
    """The import, Poisson and Hawkes fits of Ridgecrest, a check and a comparison."""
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

    classical = {"detection": None} if hasattr(pp, "Renewal") else {}  # the commit that it is timed against has neither
    models = {"etas": pp.ETAS(**classical), "poisson": pp.Poisson(), "hawkes": pp.Hawkes()}
    return lambda: fitted_and_compared(models, pp.datasets.ridgecrest())


def study_ridgecrest() -> None:
    """Classical ETAS, Poisson and Hawkes fits of Ridgecrest, and their comparison."""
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


def ppmodels_taxi_glm() -> Side:
    from sequences import splits

    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    records = splits("taxi")["train"]

    def run() -> dict[str, Any]:
        start = time.process_time()
        pp.fit(pp.GLM(pp.bases.RaisedCosine(6, domain=(0, 2))), records)
        return {"cpu": time.process_time() - start}

    return run


def ppmodels_taxi_score() -> Side:
    from sequences import splits

    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    taxi = splits("taxi")

    def run() -> dict[str, Any]:
        start = time.perf_counter()
        fit = pp.fit(pp.Hawkes(), taxi["train"])
        middle = time.perf_counter()
        pp.diagnostics.predictive_log_likelihood(fit, taxi["test"])
        seconds = {"fit": middle - start, "score": time.perf_counter() - middle}
        print(f"    fit {seconds['fit']:.2f} s, score {seconds['score']:.2f} s", flush=True)
        return seconds

    return run


def study_taxi() -> None:
    """A GLM on Taxi's 1,400 short sequences, and a Hawkes fit's score on its 400 test sequences."""
    from sequences import splits

    splits("taxi")
    for timing in first_calls(ppmodels_taxi_glm)[:2]:
        target(f"Taxi GLM, CPU seconds, {timing.name}", timing.answer["cpu"], high=15)
    for timing in first_calls(ppmodels_taxi_score)[:2]:
        target(f"Taxi score over the fit, {timing.name}", timing.answer["score"] / timing.answer["fit"], high=1)


def study_demo() -> None:
    """`make demo` in a fresh clone, with pip's downloads at hand."""
    seconds = {}
    for commit in ("HEAD", RELEASE):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
            subprocess.run(["git", "checkout", "--quiet", commit], cwd=folder, check=True)
            start = time.perf_counter()
            subprocess.run(["make", "demo"], cwd=folder, check=True, capture_output=True, env=native_environment())
            seconds[commit] = time.perf_counter() - start
        print(f"  {commit}: {seconds[commit]:.0f} s", flush=True)
    target("make demo, over the release", seconds["HEAD"] / seconds[RELEASE], high=1)
