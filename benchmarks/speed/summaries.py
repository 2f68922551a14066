"""Spatial summaries and envelopes, for uniform points in the unit square."""

from collections.abc import Callable
from typing import Any

import numpy as np

from harness import at_release, measure, measure_r, target

Side = Callable[[], dict[str, Any]]
SQUARE = ((0, 1), (0, 1))

_PATTERN = "library(spatstat.explore)\nX <- ppp(input$points[, 1], input$points[, 2], check = FALSE)\n"
KEST = (
    _PATTERN + "run <- function() list(values = Kest(X, r = input$r, correction = input$correction, nlarge = Inf)[[3]])"
)
ENVELOPE = (
    _PATTERN
    + """run <- function() {
  found <- envelope(X, Lest, r = input$r, nsim = 999, nrank = 25, correction = "isotropic", verbose = FALSE)
  list(observed = found$obs, upper = found$hi)
}"""
)


def uniform(n: int) -> np.ndarray:
    return np.random.default_rng(0).random((n, 2))


def ppmodels_k(points: np.ndarray, r: np.ndarray, correction: str) -> Side:
    import ppmodels as pp

    pattern = pp.Pattern(points, SQUARE)
    return lambda: {"values": pp.summaries.k_function(pattern, r, correction=correction).values}


def ppmodels_envelope(points: np.ndarray, r: np.ndarray) -> Side:
    import ppmodels as pp

    fit = pp.Fit.from_params(pp.Poisson(), pp.Pattern(points, SQUARE), {"rate": len(points)})

    def run() -> dict[str, Any]:
        found = pp.diagnostics.envelope(fit, "L", r=r, n_sim=999)
        return {"observed": found.observed, "upper": found.upper}

    return run


def study_k() -> None:
    """K for 100,000 points, at 513 lags out to 0.05."""
    points, r = uniform(100_000), np.linspace(0, 0.05, 513)
    for correction in ("isotropic", "translation"):
        ours = measure(ppmodels_k, points, r, correction)
        earlier = at_release(ppmodels_k, points, r, correction)
        target(f"K, {correction}, times faster than the release", earlier.warm / ours.warm, low=1.5)
        peer = measure_r("spatstat", KEST, {"points": points, "r": r, "correction": correction})
        # spatstat's last value leaves out the last bin.
        target(
            "largest relative difference",
            np.abs(ours.answer["values"][1:-1] / peer.answer["values"][1:-1] - 1).max(),
            high=1e-8,
        )
        target(f"K, {correction}, times faster", peer.warm / ours.warm, low=10)


def study_envelope() -> None:
    """An L envelope from 999 simulations of 1,000 points, at 513 lags out to 0.25."""
    points, r = uniform(1000), np.linspace(0, 0.25, 513)
    ours = measure(ppmodels_envelope, points, r)
    target(
        "envelope, times faster than the release", at_release(ppmodels_envelope, points, r).warm / ours.warm, low=1.5
    )
    peer = measure_r("spatstat", ENVELOPE, {"points": points, "r": r})
    target("largest difference in L", np.abs(ours.answer["observed"] - peer.answer["observed"])[:-1].max(), high=1e-10)
    target(
        "height of our global band over their pointwise one",
        np.mean(ours.answer["upper"] - r) / np.mean(peer.answer["upper"] - r),
        1.2,
        1.8,
    )
    target("envelope, times faster", peer.warm / ours.warm, low=10)


def study_million() -> None:
    """K for 1,000,000 points out to 0.01."""
    ours = measure(ppmodels_k, uniform(1_000_000), np.linspace(0, 0.01, 513), "isotropic", repeats=1)
    target("K over its Poisson value", ours.answer["values"][-1] / (np.pi * 1e-4), 0.999, 1.001)
    target("peak memory, MB", ours.megabytes, high=1000)
