"""Many small fits, and the refusal of huge ones."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, target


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
    """A bin width of 1e-9, and 10,000 by 10,000 weights."""
    import ppmodels as pp

    spikes, cells = pp.datasets.grasshopper(), pp.datasets.cells()
    for name, job in {"bins": lambda: spikes.bin(1e-9), "weights": lambda: pp.fit(pp.LGCP(10_000), cells)}.items():
        start, seconds = time.perf_counter(), np.inf
        with contextlib.suppress(MemoryError):
            try:
                job()
            except ValueError:
                seconds = time.perf_counter() - start
        target(f"{name}, seconds to refuse", seconds, high=1)
