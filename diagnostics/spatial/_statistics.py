"""The curves that an envelope can test, by name or as a user's function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._record import Timed
from ppmodels.data._replicates import as_records
from ppmodels.data.core._clock import to_floats
from ppmodels.inference import Fit
from ppmodels.summaries import (
    Curve,
    SpaceTimeK,
    autocorrelogram,
    f_function,
    fano_factor,
    g_function,
    interval_distribution,
    j_function,
    k_function,
    l_function,
    mark_correlation,
    mark_variogram,
    pair_correlation,
    space_time_k,
)
from ppmodels.summaries._curve import patterns
from ppmodels.summaries._own_intensity import own_intensity

NAMED: dict[str, Callable[..., Curve]] = {
    "K": k_function,
    "L": l_function,
    "pair_correlation": pair_correlation,
    "F": f_function,
    "G": g_function,
    "J": j_function,
    "mark_correlation": mark_correlation,
    "mark_variogram": mark_variogram,
}
IN_TIME: dict[str, Callable[..., Curve]] = {
    "intervals": interval_distribution,
    "fano": fano_factor,
    "autocorrelogram": autocorrelogram,
}
LOCATED: dict[str, Callable[..., Any]] = {"space_time_k": space_time_k}
# A test needs the same grid for every pattern, not a fine one.
_TEST_GRID = {1: 2003, 2: 101, 3: 23}


@dataclass(frozen=True)
class Statistic:
    """The data's curve, and the function that gives the same for other data."""

    observed: Curve
    compute: Callable[[Any], np.ndarray]
    surface: SpaceTimeK | None = None


def statistics_of(statistic: Any, data: Any, r: Any, options: dict[str, Any]) -> dict[str, Statistic]:
    named = IN_TIME if isinstance(as_records(data)[0], Timed) else NAMED
    if as_records(data)[0]._plane is not None:
        named = IN_TIME | LOCATED
    if named is not NAMED and isinstance(statistic, str) and statistic == "L":  # the default, which is for patterns
        statistic = list(IN_TIME if named is IN_TIME else LOCATED)
    if not isinstance(statistic, Mapping):
        listed = statistic if isinstance(statistic, list | tuple) else [statistic]
        names = [each if isinstance(each, str) else getattr(each, "__name__", "curve") for each in listed]
        statistic = {n if names.count(n) == 1 else f"{n} {k}": listed[k] for k, n in enumerate(names)}
    for each in statistic.values():
        if not callable(each):
            check_choice("statistic", each, named)
    functions = {name: each if callable(each) else named[each] for name, each in statistic.items()}
    accepted = {name: inspect.signature(function).parameters for name, function in functions.items()}
    for option in options:
        check_choice(
            "option for these statistics", option, {key for keys in accepted.values() for key in list(keys)[2:]}
        )
    if not functions:
        raise ValueError("statistic is an empty list. Give at least one.")
    if isinstance(options.get("intensity"), Fit):  # one evaluation for each simulation, not one for each draw too
        options = options | {"intensity": options["intensity"]._at_params()}
    options = {"n_grid": _TEST_GRID[getattr(as_records(data)[0], "dim", 1)]} | options
    statistics = {}
    for name, function in functions.items():
        own = {key: value for key, value in options.items() if key in accepted[name]}
        if own.get("intensity") is not None and function in NAMED.values():
            own["intensity"] = own_intensity(own["intensity"], patterns(data, takes_networks=True), own.get("between"))
            if function in (f_function, g_function, j_function) and own.get("least_intensity") is None:
                # Every simulation must be thinned to the same rate.
                own["least_intensity"] = _least_over_windows(own["intensity"], patterns(data))
        statistics[name] = _bound(name, function, data, r, own)
    return statistics


def _least_over_windows(intensity: Any, records: Any) -> float:
    probes = [each._like(np.vstack([each.points, each.domain.plot_grid()])) for each in records]
    return 0.9 * min(float(intensity.at(k, each).min()) for k, each in enumerate(probes))


def _bound(name: str, function: Callable[..., Any], data: Any, r: Any, options: dict[str, Any]) -> Statistic:
    arguments = list(inspect.signature(function).parameters.values())[1:2]
    takes_lags = any(
        each.name == "r" or (each.default is each.empty and each.kind == each.POSITIONAL_OR_KEYWORD)
        for each in arguments
    )

    def call(data: Any, r: Any) -> Any:
        return function(data, r, **options) if takes_lags else function(data, **options)

    observed = call(data, r)
    if isinstance(observed, SpaceTimeK):
        if function is space_time_k:
            options = options | {"h": observed.h}
        return _on_surface(name, observed, call)
    if not isinstance(observed, Curve):
        values = np.ravel(to_floats(observed, f"The statistic {name!r}"))
        given = r is not None and np.size(r) == len(values)
        at = np.ravel(to_floats(r, "r")) if given else np.arange(len(values), dtype=float)
        observed = Curve(at, values, np.full(len(values), np.nan), name, _axis="r" if given else "index")
    else:
        r = observed.r

    def compute(other: Any) -> np.ndarray:
        found = call(other, r)
        values = found.values if isinstance(found, Curve) else np.ravel(to_floats(found, name))
        if len(values) != len(observed.r) or (isinstance(found, Curve) and not np.array_equal(found.r, observed.r)):
            raise ValueError(f"The statistic {name!r} must use the same lags for all data. Fix them, or take r.")
        return values

    return Statistic(observed, compute)


def _on_surface(name: str, k: SpaceTimeK, call: Callable[[Any, Any], Any]) -> Statistic:
    """One curve, with every lag at each distance in turn."""
    curve = Curve(np.repeat(k.r, len(k.h)), k.values.ravel(), k.null.ravel(), name)
    return Statistic(curve, lambda other: call(other, k.r).values.ravel(), k)
