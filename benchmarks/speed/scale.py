"""Many small fits, and the refusal of huge ones."""

import contextlib
import time
import warnings
from typing import Any

import numpy as np

from harness import target


def study_many_fits() -> None:
    """1,000 Laplace fits of Hawkes records with about 200 events, after a first few have compiled."""
    from distributed import Client, LocalCluster

    import ppmodels as pp

    warnings.simplefilter("ignore", pp.ApproximationWarning)
    truth = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 3.0}
    records = [pp.Hawkes().simulate(truth, (0, 200), seed) for seed in range(1000)]

    def run(name: str, executor: Any) -> list[float]:
        pp.fit_many(pp.Hawkes(), records[:20], executor=executor)
        start = time.perf_counter()
        fits = pp.fit_many(pp.Hawkes(), records, executor=executor)
        print(f"  {name}: {len(fits) / (time.perf_counter() - start):.1f} fits a second")
        return [fit.draws["decay"].mean() for fit in fits]

    here = run("local", None)
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster, Client(cluster) as client:
        target("largest difference", np.abs(np.subtract(here, run("Dask, two workers", client))).max(), high=1e-9)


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
