"""Many small fits, the growth of large ones, and the refusal of huge ones."""

import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import ROOT, measure, target


def ppmodels_many(trains: list[np.ndarray], n_workers: int) -> Callable[[], dict[str, Any]]:
    from distributed import Client, LocalCluster

    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    records = [pp.Events(times, (0, 200)) for times in trains]
    client = (
        Client(LocalCluster(n_workers=n_workers, threads_per_worker=1, dashboard_address=None)) if n_workers else None
    )
    pp.fit_many(pp.Hawkes(), records[:20], executor=client)
    return lambda: {"decay": [fit.draws["decay"].mean() for fit in pp.fit_many(pp.Hawkes(), records, executor=client)]}


def study_many_fits() -> None:
    """1,000 Laplace fits of Hawkes records with about 200 events, once a few have compiled: here, and on Dask."""
    import ppmodels as pp

    truth = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 3.0}
    trains = [pp.Hawkes().simulate(truth, (0, 200), seed).times for seed in range(1000)]
    here, there = (measure(ppmodels_many, trains, n_workers, repeats=0) for n_workers in (0, 2))
    target("largest difference", np.abs(np.subtract(here.answer["decay"], there.answer["decay"])).max(), high=1e-9)


def study_refusals() -> None:
    """A job past each limit, under a 2 GB cap on memory."""
    printed = subprocess.check_output([sys.executable, ROOT / "tests" / "huge_jobs.py"])
    for name, each in json.loads(printed).items():
        target(f"{name}, seconds to refuse", each["seconds"] if each["limit"] in each["error"] else np.inf, high=2)


def ppmodels_of_size(kind: str, n: int) -> Callable[[], dict[str, Any]]:
    import ppmodels as pp

    rng = np.random.default_rng(0)
    if kind == "levels of a Factor":
        model: Any = pp.Additive({"ward": pp.terms.Factor("ward")})
        data: Any = [pp.Events(rng.random(20), (0, 1), attributes={"ward": k}) for k in range(n)]
    else:
        model = pp.GLM(pp.bases.Boxcar([0, 0.5, 2]), history="own") if "GLM" in kind else pp.Poisson()
        data = pp.Events(rng.uniform(0, 100, 100 * n), (0, 100), channels=np.arange(100 * n) % n)
    return lambda: {"converged": pp.fit(model, data).converged}


def study_growth() -> None:
    """Default fits at one size, and at ten times it."""
    for kind, n in {
        "levels of a Factor": 1000,
        "channels of Poisson": 2000,
        "channels of an uncoupled GLM": 100,
    }.items():
        small, large = (measure(ppmodels_of_size, kind, size, repeats=1) for size in (n, 10 * n))
        target(f"{kind}, growth of time", large.warm / small.warm, high=13)
        target(f"{kind}, growth of memory", large.megabytes / small.megabytes, high=13)
