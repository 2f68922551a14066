"""Coverage where the rate varies within bins and cells, and where transects overlap.

The events are simulated at their exact times and places, and only then counted.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

import ppmodels as pp
from ppmodels.terms import Detection

from harness import target

warnings.filterwarnings("ignore", message=".*too coarse")

DATA_SETS = 100


def report(label: str, truth: float, draws: Callable[[np.random.Generator], Any]) -> None:
    ends = np.array([np.quantile(draws(np.random.default_rng(seed)), [0.05, 0.95]) for seed in range(DATA_SETS)])
    target(f"{label}: coverage, %", 100 * np.mean((ends[:, 0] < truth) & (truth < ends[:, 1])), 85, 95)


def study_daily_counts_of_an_hourly_covariate() -> None:
    """An LGCP on 60 bins, with 24 samples of its covariate in each."""

    def draws(rng: np.random.Generator) -> np.ndarray:
        values = np.repeat(rng.normal(0, 0.4, 60), 24) + rng.normal(0, 0.6, 1440)
        model = pp.LGCP(12, {"x": pp.Signal(np.arange(1440) / 24, values, interpolation="previous")})
        events = model.simulate({"intercept": 2.5, "coef": [1], "length_scale": 15, "field_sd": 0.5}, (0, 60), rng)
        return pp.fit(model, events.bin(1), num_samples=100).draws["coef"]

    report("coef", 1, draws)


def study_cells_under_a_finer_raster() -> None:
    """An LGCP on 10 by 10 cells, with 9 pixels of its covariate in each."""

    def draws(rng: np.random.Generator) -> np.ndarray:
        model = pp.LGCP(7, {"x": pp.Raster(rng.normal(size=(30, 30)), np.arange(30) + 0.5, np.arange(30) + 0.5)})
        truth = {"intercept": 0.5, "coef": [0.7], "length_scale": 10, "field_sd": 0.5}
        return pp.fit(model, model.simulate(truth, ((0, 30), (0, 30)), rng).bin(10), num_samples=100).draws["coef"]

    report("coef", 0.7, draws)


def study_transects_that_overlap() -> None:
    """Four lines, of which two nearly coincide and one crosses the rest. Each is simulated on its own."""
    lines = shapely.linestrings([[(10, 0), (10, 99)], [(12, 0), (12, 99)], [(60, 0), (60, 99)], [(0, 50), (99, 50)]])
    strips = shapely.buffer(lines, 5, cap_style="flat")
    singly = [pp.Additive({"seen": Detection(line)}) for line in lines]
    model = pp.Additive({"seen": Detection(lines)})

    def draws(rng: np.random.Generator) -> np.ndarray:
        truth = {"intercept": np.log(0.1), "seen_scale": 2.5}
        seen = [each.simulate(truth, strip, rng).points for each, strip in zip(singly, strips, strict=True)]
        fit = pp.fit(model, pp.Pattern(np.vstack(seen), shapely.union_all(strips)), num_samples=100)
        return fit.abundance(((0, 100), (0, 100))).draws

    report("abundance", 1000, draws)
