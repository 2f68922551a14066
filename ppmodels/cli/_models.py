"""The models that the command line knows, and the data that they are fitted to."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import ppmodels as pp
from ppmodels.data._counts import in_bins
from ppmodels.data.io._files import read_table
from ppmodels.data.io._stamps import read_times, time_columns

TIME, SPACE = "events", "patterns"


@dataclass(frozen=True)
class Entry:
    words: str
    kinds: tuple[str, ...]
    make: Callable[[Any], Any]
    needs: tuple[str, ...] = ()


def _lags(given: Any) -> Any:
    return pp.bases.RaisedCosine(5, (0, given.lags))


MODELS = {
    "poisson": Entry("a constant rate", (TIME, SPACE), lambda _: pp.Poisson()),
    "trend": Entry("a rate that rises or falls exponentially", (TIME,), lambda _: pp.Poisson(pp.bases.Polynomial(1))),
    "spline": Entry("a smooth rate, from 8 cubic B-splines", (TIME,), lambda _: pp.Poisson(pp.bases.BSpline(8))),
    "lgcp": Entry("a smooth rate, whose smoothness is learned", (TIME, SPACE), lambda _: pp.LGCP()),
    "hawkes": Entry("events that trigger more events", (TIME,), lambda _: pp.Hawkes()),
    "block-hawkes": Entry(
        "the same, in groups of channels", (TIME,), lambda a: pp.BlockHawkes(a.groups), ("channel", "groups")
    ),
    "etas": Entry("aftershocks, by magnitude", (TIME,), lambda _: pp.ETAS(), ("marks",)),
    "glm": Entry("history and coupling filters", (TIME,), lambda a: pp.GLM(_lags(a)), ("lags",)),
    "poisson-lds": Entry(
        "hidden states behind the counts",
        (TIME,),
        lambda a: pp.PoissonLDS(a.state_dim),
        ("bin_width",),
    ),
    "hybrid-lds": Entry(
        "the same, with signals", (TIME,), lambda a: pp.HybridLDS(a.state_dim), ("bin_width", "signals")
    ),
    "gaussian-lds": Entry(
        "the signals alone", (TIME,), lambda a: pp.GaussianLDS(a.state_dim), ("bin_width", "signals")
    ),
    "thomas": Entry("normal clusters", (SPACE,), lambda _: pp.Thomas()),
    "matern": Entry("clusters in discs", (SPACE,), lambda _: pp.MaternCluster()),
    "strauss": Entry("close pairs are rarer", (SPACE,), lambda a: pp.Strauss(a.radius), ("radius",)),
    "hardcore": Entry("no close pairs", (SPACE,), lambda a: pp.Hardcore(a.radius), ("radius",)),
    "area": Entry("discs that avoid or seek overlap", (SPACE,), lambda a: pp.AreaInteraction(a.radius), ("radius",)),
    "determinantal": Entry("soft repulsion", (SPACE,), lambda _: pp.Determinantal()),
}
_DEFAULTS = {TIME: ["poisson", "hawkes"], SPACE: ["poisson", "lgcp"]}
_READING = {TIME: ("time", "channel", "unit", "dayfirst", "timezone"), SPACE: ("x", "y", "z", "type", "project")}


def flag(name: str) -> str:
    return "--mark" if name == "marks" else f"--{name.replace('_', '-')}"


def kind_of(window: list[Any]) -> str:
    if len(window) == 2:
        return TIME
    if not (len(window) == 1 and isinstance(window[0], str)) and (
        len(window) not in (4, 6) or any(isinstance(each, str) for each in window)
    ):
        raise ValueError("--window takes START END for events; X0 X1 Y0 Y1 or a GeoJSON file for a pattern.")
    return SPACE


def models_of(given: argparse.Namespace) -> dict[str, Any]:
    kind, models = kind_of(given.window), {}
    for name in given.model or _DEFAULTS[kind]:
        entry = MODELS[name]
        if kind not in entry.kinds:
            raise ValueError(f"{name} is for {entry.kinds[0]}, but this --window is for {kind}.")
        for needed in entry.needs:
            if getattr(given, needed) is None:
                raise ValueError(f"{name} needs {flag(needed)}.")
        models[name] = entry.make(given)
        if given.method not in (None, *models[name].methods):
            raise ValueError(f"{name} has no method {given.method}. It has {', '.join(models[name].methods)}.")
    return models


def read(given: argparse.Namespace) -> Any:
    kind, window = kind_of(given.window), given.window
    for name in _READING[SPACE if kind == TIME else TIME]:
        if getattr(given, name) is not None:
            raise ValueError(f"{flag(name)} does not apply to {kind}, which this --window is for.")
    options = {name: getattr(given, name) for name in (*_READING[kind], "marks", "encoding", "decimal", "sheet")}
    if kind == SPACE:
        return pp.read_pattern(
            given.file, window=window[0] if len(window) == 1 else np.reshape(window, (-1, 2)), **options
        )
    return pp.read_events(given.file, window=tuple(window), **options)


def data_for(name: str, data: Any, given: argparse.Namespace) -> Any:
    """For a state-space model the counts, beside the mean of each column of any signals' file in each bin."""
    if "bin_width" not in MODELS[name].needs:
        return data
    counts = data.bin(given.bin_width)
    if "signals" not in MODELS[name].needs:
        return counts
    table = read_table(given.signals, given.encoding, given.decimal)
    columns = time_columns(table, None)
    times = data._clock.numbers(
        read_times(table, columns, tuple(given.window), given.dayfirst, given.timezone), "The signals' time"
    )
    table.require(columns[0], (times >= data.window[0]) & (times <= data.window[1]), "a time inside the window")
    bins = np.minimum(in_bins(times, counts.start, counts.bin_width).astype(int), len(counts) - 1)
    sums = [np.bincount(bins, table.numbers(k), len(counts)) for k in range(len(table.names)) if k not in columns]
    if not sums:
        raise ValueError(f"{table.source} has no column of signals beside its times.")
    sizes = np.bincount(bins, minlength=len(counts))
    return counts._replace(signals=np.transpose(sums / np.where(sizes, sizes, np.nan)))
