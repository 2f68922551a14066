"""The level of the global envelope test."""

import numpy as np
import shapely

import ppmodels as pp

from harness import target

SQUARE = ((0, 1), (0, 1))


def study_level() -> None:
    """Rejections at 5% over 1,000 Poisson patterns of rate 100, with 199 simulations each."""
    patterns = [pp.Poisson().simulate({"rate": 100}, SQUARE, seed=[1, k]) for k in range(1000)]
    makers = {
        "known rate": lambda pattern: pp.Fit.from_params(pp.Poisson(), pattern, {"rate": 100}),
        "fitted rate": lambda pattern: pp.fit(pp.Poisson(), pattern),
    }
    for name, make in makers.items():
        rejected = [pp.diagnostics.envelope(make(each), n_sim=199, seed=k).rejected for k, each in enumerate(patterns)]
        target(f"L, {name}", float(np.mean(rejected)), 0.035, 0.065)


def study_joint_level() -> None:
    """The same for L and G jointly in an L-shaped window, with 39 simulations each."""
    window, rejected = shapely.box(0, 0, 1, 1) - shapely.box(0.5, 0.5, 1, 1), []
    for k in range(1000):
        pattern = pp.Poisson().simulate({"rate": 100}, window, seed=[2, k])
        rejected.append(pp.diagnostics.envelope(pattern, ["L", "G"], n_sim=39, seed=k).rejected)
    target("L and G", float(np.mean(rejected)), 0.035, 0.065)


def study_power() -> None:
    """p-values for a constant rate on the clustered and the regular bundled patterns."""
    for name in ("redwood", "cells"):
        target(name, pp.diagnostics.envelope(pp.fit(pp.Poisson(), getattr(pp.datasets, name)())).p_value, high=0.05)
