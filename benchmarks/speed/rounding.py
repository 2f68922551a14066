"""What it costs to allow for a clock or a grid, against the fit of the same events at their true times and places."""

from collections.abc import Callable
from typing import Any

import numpy as np

from harness import measure, target

Side = Callable[[], dict[str, Any]]


def prepared(family: str, is_rounded: bool) -> Side:
    import ppmodels as pp

    box = (0, 15), (0, 15)
    rounded = np.floor if is_rounded else np.asarray
    if family == "Hawkes in space":
        model: Any = pp.Hawkes(space="gaussian")
        truth = {"baseline": 0.008, "branching_ratio": 0.5, "decay": 1.0, "scale": 0.4}
        exact = model.simulate(truth, (0, 100), region=box)
        data: Any = pp.Events(exact.times, exact.window, locations=rounded(exact.locations), region=box)
    elif family == "LGCP":
        model = pp.LGCP(20)
        data = pp.Pattern(rounded(model.simulate({"intercept": 1, "length_scale": 3, "field_sd": 1}, box).points), box)
    else:
        model, truth = {
            "Hawkes": (pp.Hawkes(), {"baseline": 0.2, "branching_ratio": 0.6, "decay": 2.0}),
            "Renewal": (pp.Renewal("gamma"), {"mean": 2.0, "shape": 4.0}),
        }[family]
        data = pp.Events(rounded(model.simulate(truth, (0, 4000)).times), (0, 4000))
    return lambda: {"route": pp.fit(model, data).route}


def as_they_were(family: str) -> Side:
    return prepared(family, False)


def in_whole_units(family: str) -> Side:
    return prepared(family, True)


def study_cost() -> None:
    """Default fits of 350 to 2,000 events, exact and rounded down to whole units."""
    for family in "Hawkes", "Renewal", "Hawkes in space", "LGCP":
        exact, rounded = (measure(side, family, repeats=3) for side in (as_they_were, in_whole_units))
        target(f"{family}, first fit over that of exact data", rounded.first / exact.first, high=10)
        target(f"{family}, warm fit over that of exact data", rounded.warm / exact.warm, high=10)
