"""Gibbs and cluster processes."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, measure_r, target

Side = Callable[[], dict[str, Any]]
SQUARE = ((0, 1), (0, 1))

RMH = """
library(spatstat.random)
model <- rmhmodel(cif = "strauss", par = list(beta = 1000, gamma = 0.4, r = 0.03), w = square(1))
counts <- numeric()
run <- function() {
  found <- rmh(model, start = list(n.start = 0), control = list(nrep = 1e6, expand = 1), verbose = FALSE)
  counts <<- c(counts, npoints(found))
  list(counts = counts)
}
"""


def ppmodels_strauss() -> Side:
    import ppmodels as pp

    rng, counts = np.random.default_rng(0), []

    def run() -> dict[str, Any]:
        counts.append(
            len(pp.Strauss(0.03).simulate({"activity": 1000, "interaction": 0.4}, SQUARE, rng, n_steps=10**6))
        )
        return {"counts": counts}

    return run


def ppmodels_thomas() -> Side:
    import ppmodels as pp

    return lambda: pp.fit(pp.Thomas(), pp.datasets.redwood()).diagnostics


def study_strauss() -> None:
    """A million Metropolis-Hastings updates at activity 1000, interaction 0.4 and radius 0.03."""
    ours, peer = measure(ppmodels_strauss, repeats=9), measure_r("spatstat rmh", RMH, {}, repeats=9)
    target("ratio of mean counts", np.mean(ours.answer["counts"]) / np.mean(peer.answer["counts"]), 0.95, 1.05)
    target("Strauss, times faster", peer.warm / ours.warm, low=5)


def study_thomas() -> None:
    """The default fit of Thomas to redwood."""
    ours = measure(ppmodels_thomas, repeats=1)
    target("fewest effective draws", ours.answer["ess"], low=400)
    target("Thomas, seconds", ours.warm, high=10)


def study_sweep() -> None:
    """The cost of a sweep of the Thomas sampler, on windows that hold more and more points."""
    import jax

    import ppmodels as pp
    from ppmodels.inference.engines.cluster._backends import LatentPoints

    params, sizes, seconds = {"parent_rate": 25.0, "mean_offspring": 8.0, "scale": 0.03}, [], []
    for side in (2, 6, 18):
        records = (pp.Thomas().simulate(params, ((0, side), (0, side))),)
        with jax.enable_x64(True):
            sampler = LatentPoints.of(pp.Thomas().frozen(records), records).sampler(params, 0, 0)
        sampler.thin = 10
        state, start = sampler.advance(sampler.begin(0), 5)[0], time.perf_counter()
        sampler.advance(state, 5)
        sizes.append(len(records[0]))
        seconds.append((time.perf_counter() - start) / 50)
        print(f"  {sizes[-1]} points: {1000 * seconds[-1]:.2f} ms a sweep")
    target("exponent of the cost in the points", np.polyfit(np.log(sizes), np.log(seconds), 1)[0], high=1.15)
