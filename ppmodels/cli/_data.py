"""The data and the covariates that the command line reads."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import ppmodels as pp
from ppmodels.cli._models import MODELS, SPACE, TIME, flag, kind_of
from ppmodels.data.core._rounding import in_bins
from ppmodels.data.io._files import read_table
from ppmodels.data.io._stamps import read_times, time_columns

_READING = {
    TIME: ("time", "channel", "unit", "dayfirst", "timezone", "gaps", "resolution", "status", "region"),
    SPACE: ("z", "type", "network", "snap"),
}
_PLACES = ("x", "y", "project", "crs", "rasters")
_FOR_BOTH = ("marks", "encoding", "decimal", "sheet", "replicate", "attributes", "outside")


def read(given: argparse.Namespace) -> Any:
    kind = kind_of(given.window)
    own = _READING[kind] + (_PLACES if kind == SPACE or given.region else ())
    for name in (*_READING[TIME], *_READING[SPACE], *_PLACES):
        if name not in own and getattr(given, name) is not None:
            hint = " Give --region if they have places." if name in _PLACES else ""
            raise ValueError(f"{flag(name)} does not apply to {kind}, which this --window is for.{hint}")
    options = {name: getattr(given, name) for name in (*own, *_FOR_BOTH) if name not in ("rasters", "network")}
    options["limits"] = _limits(given)
    if kind == SPACE:
        return pp.read_pattern(given.file, window=_network(given) if given.network else _area(given.window), **options)
    if given.region:
        are_text = [isinstance(each, str) for each in given.region]
        if are_text not in ([True], [False] * 4):
            raise ValueError("--region takes X0 X1 Y0 Y1, or a file of polygons.")
        options["region"] = _area(given.region)
    return pp.read_events(given.file, window=tuple(given.window), **options)


def _area(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else np.reshape(values, (-1, 2))


def _network(given: argparse.Namespace) -> pp.LinearNetwork:
    if len(given.window) != 1:
        raise ValueError("With --network, --window takes a file of lines.")
    join_crossings = {"join": True, "bridge": False}.get(given.network)
    return pp.LinearNetwork.from_lines(given.window[0], join_crossings=join_crossings, project=given.project)


def _limits(given: argparse.Namespace) -> dict[Any, Any] | None:
    limits: dict[Any, Any] = {}
    for column, *ends in given.limits or ():
        try:
            limits[column] = tuple(None if end.casefold() == "none" else float(end) for end in ends)
        except ValueError:
            raise ValueError(
                f"--limit takes a column and two numbers, either of which may be none; got {ends}."
            ) from None
    for column, *labels in given.only or ():
        limits[column] = set(labels)
    return {int(name) if name.isdigit() else name: limit for name, limit in limits.items()} or None


def covariates_of(given: argparse.Namespace) -> dict[str, Any] | None:
    named = [(name, name) for name in given.attributes or ()]
    named += [(path.stem, pp.read_raster(path)) for path in given.rasters or ()]
    named += [each for path in given.tables or () for each in _signals_in(path, given)]
    if len(dict(named)) < len(named):
        raise ValueError(f"Two covariates have one name, among {[name for name, _ in named]}. Rename a file.")
    return dict(named) or None


def _signals_in(path: Path, given: argparse.Namespace) -> list[tuple[str, pp.Signal]]:
    if kind_of(given.window) != TIME:
        raise ValueError("--covariate is for events. For a pattern, use --raster.")
    table = read_table(path, given.encoding, given.decimal)
    columns = time_columns(table, None)
    times = read_times(table, columns, tuple(given.window), given.dayfirst, given.timezone)
    others = [k for k in range(len(table.names)) if k not in columns]
    if not others:
        raise ValueError(f"{table.source} has no column of values beside its times.")
    return [(str(table.names[k]), pp.Signal(times, table.values(k))) for k in others]


def labels_among(covariates: dict[str, Any] | None, data: Any) -> set[str]:
    """The names of those that hold text."""
    attributes = (data[0] if isinstance(data, list) else data).attributes
    values = {name: attributes[each] if isinstance(each, str) else each for name, each in (covariates or {}).items()}
    return {name for name, value in values.items() if isinstance(value, str) or getattr(value, "labels", None)}


def data_for(name: str, data: Any, given: argparse.Namespace) -> Any:
    """For a state-space model the counts, beside the mean of each column of any signals' file in each bin."""
    if "bin_width" not in MODELS[name].needs:
        return data
    if "signals" not in MODELS[name].needs:
        return [each.bin(given.bin_width) for each in data] if isinstance(data, list) else data.bin(given.bin_width)
    if isinstance(data, list):
        raise ValueError("--signals is for one record, so it does not go with --replicate.")
    counts = data.bin(given.bin_width)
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
