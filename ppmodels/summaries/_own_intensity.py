"""From the ``intensity=`` of a summary to the intensity at each point: that of the types in hand, and of no others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data import Pattern, Raster
from ppmodels.data._attributes import attribute_of
from ppmodels.data._placing import placed
from ppmodels.data._replicates import Records, as_records
from ppmodels.data.core._clock import to_floats
from ppmodels.summaries._kernel import KernelIntensity

# Gives the intensity at each point of a pattern.
AtPoints = Callable[[Pattern], np.ndarray]
# Some types, or None for all that an estimate has.
Types = tuple[Any, ...] | None


@dataclass(frozen=True)
class OwnIntensity:
    """A function for each replicate. An envelope settles these once, on the data, for all its simulations."""

    replicates: tuple[AtPoints, ...]

    def at(self, replicate: int, record: Pattern) -> np.ndarray:
        values = self.replicates[replicate](record) if len(record) else np.ones(0)
        bad = ~((values > 0) & (values < np.inf))
        if bad.any():
            raise ValueError(
                f"intensity must be positive and finite at every point; at {record.points[bad][0]} it is "
                f"{values[bad][0]}."
            )
        return values


def check_between(between: Any, records: Records) -> None:
    if between is None:
        return
    if isinstance(between, str) or np.shape(between) != (2,):
        raise ValueError(f"between must be two types, as in between=('on', 'off'); got {between!r}.")
    for name in between[: 1 if between[1] is None else 2]:
        check_choice("type", name, records[0]._names or ())


def own_intensity(intensity: Any, records: Records, between: Any) -> OwnIntensity:
    """With ``between``, each point gets its own type's intensity. Without, the sum over the pattern's types."""
    if isinstance(intensity, OwnIntensity):
        return intensity
    check_between(between, records)
    each_has_own = isinstance(intensity, list) and len(intensity) == len(records) > 1
    functions = []
    for k, record in enumerate(records):
        given = intensity[k] if each_has_own else intensity
        replicate = k if len(_estimated_from(given)) == len(records) else 0
        if between is None:
            functions.append(_total(given, _types_in(records, given), record, replicate))
        else:
            types = record._names if between[1] is None else tuple(dict.fromkeys(between))
            functions.append(_by_type(given, types, record, replicate))
    return OwnIntensity(tuple(functions))


def _estimated_from(intensity: Any) -> Records:
    """The patterns behind a kernel estimate or a fit."""
    if isinstance(intensity, KernelIntensity):
        return (intensity.pattern,)
    if hasattr(intensity, "intensity") and hasattr(intensity, "_records"):
        records = as_records(intensity.data)
        return records if isinstance(records[0], Pattern) else ()
    return ()


def _types_of(intensity: Any) -> Types:
    if isinstance(intensity, Mapping):
        return tuple(intensity)
    sources = _estimated_from(intensity)
    return sources[0]._names if sources else None


def _types_in(records: Records, intensity: Any) -> Types:
    """Those that the points belong to, even if their labels are gone."""
    first = records[0]
    known = _types_of(intensity)
    sources = _estimated_from(intensity)
    if known is None:
        pooled = sources[0]._former_names if sources else None
        if pooled and first._former_names and set(first._former_names) < set(pooled):
            raise ValueError(
                f"The intensity is that of the types {list(pooled)} together, but the pattern has only "
                f"{list(first._former_names)}. Estimate it from the pattern with its types, or from these points."
            )
        return None
    if first._names:
        totals = np.sum([record._totals() for record in records], axis=0)
        return tuple(name for name, total in zip(first._names, totals, strict=True) if total) or None
    if first._former_names:
        return first._former_names
    if len(known) == 1 or not any(map(len, records)):
        return None
    if sources:
        rows = _rows_in(np.concatenate([each.points for each in sources]), np.concatenate([r.points for r in records]))
        codes = np.concatenate([each._codes for each in sources])
        if (rows >= 0).all():
            return None if len(rows) == len(codes) else tuple(known[code] for code in np.unique(codes[rows]))
    raise ValueError(
        f"The pattern has no types, and the intensity has {list(known)}. For the points of one type, use "
        "pattern.of_type(name), or give that type's intensity alone. For all, estimate it from the pooled pattern."
    )


def _rows_in(points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A row of ``points`` at the place of each wanted one, or -1."""
    places = np.unique(np.concatenate([points, wanted]), axis=0, return_inverse=True)[1].ravel()
    rows = np.full(len(places), -1)
    rows[places[: len(points)]] = np.arange(len(points))
    return rows[places[len(points) :]]


def _by_type(intensity: Any, names: tuple[Any, ...], record: Pattern, replicate: int) -> AtPoints:
    if np.ndim(intensity) and not hasattr(intensity, "intensity"):
        return partial(_as_given, intensity, own_type=True)
    sources = _estimated_from(intensity)
    shares = dict.fromkeys(names, 1.0)
    if _types_of(intensity) is None:
        of_all_points = bool(sources) and np.array_equal(sources[replicate].points, record.points)
        if of_all_points and isinstance(intensity, KernelIntensity):
            intensity = replace(intensity, pattern=record)
        elif of_all_points:
            shares = {name: len(record.of_type(name)) / max(len(record), 1) for name in names}
        elif len(names) > 1 and not _has_columns(intensity, record):
            raise ValueError(
                f"One intensity was given, which could be that of {names[0]!r} and also of {names[1]!r}, or their sum. "
                "Give a dict with one for each type, or an estimate from the pattern with its types."
            )
        if _types_of(intensity) is None and not sources:
            return partial(_as_given, intensity, own_type=True)
    functions = {name: _total(intensity, (name,), record.of_type(name), replicate) for name in names}

    def at_points(pattern: Pattern) -> np.ndarray:
        values = np.ones(len(pattern))
        for name, function in functions.items():
            own = pattern._codes == (pattern._names or ()).index(name)
            if own.any():
                values[own] = shares[name] * function(pattern.of_type(name))
        return values

    return at_points


def _has_columns(intensity: Any, record: Pattern) -> bool:
    """Whether a function gives a value for each type."""
    return len(record) > 0 and _evaluated(intensity, record).shape == (len(record), record._n_channels)


def _total(intensity: Any, names: Types, record: Pattern, replicate: int) -> AtPoints:
    """The summed intensity of some types, for ``record`` and for patterns like it."""
    known = _types_of(intensity)
    if known is None:
        chosen: tuple[Any, ...] = ()
    else:
        chosen = known if names is None else names
        for name in chosen:
            if name not in known:
                raise ValueError(f"intensity has no entry for the type {name!r}. It has {list(known)}.")
    if isinstance(intensity, Mapping):
        parts = [_total(intensity[name], (name,), record, replicate) for name in chosen]
        return lambda pattern: np.sum([part(pattern) for part in parts], axis=0)
    columns = [known.index(name) for name in chosen] if known else [0]
    if isinstance(intensity, KernelIntensity):
        return _smoothed(intensity, np.isin(intensity.pattern._codes, columns), record)
    sources = _estimated_from(intensity)
    if not sources:
        return partial(_as_given, intensity, own_type=False)

    def fitted(pattern: Pattern) -> np.ndarray:
        band = intensity.intensity(pattern.points, replicate=min(replicate, len(sources) - 1))
        return band.mean.reshape(len(pattern), -1)[:, columns].sum(axis=1)

    return fitted


def _smoothed(estimate: KernelIntensity, kept: np.ndarray, record: Pattern) -> AtPoints:
    """From some of the estimate's points. A point's own kernel is left out: it would hide the clustering about it."""
    if not kept.all():
        estimate = replace(estimate, pattern=estimate.pattern.select(kept))
    source = estimate.pattern
    rows = _rows_in(source.points, record.points)
    is_part = len(record) > 0 and (rows >= 0).all()
    is_whole = is_part and len(record) == len(source) and record._region == source._region

    def at_points(pattern: Pattern) -> np.ndarray:
        if is_part and np.array_equal(pattern.points, record.points):
            return estimate.leave_one_out[rows]
        if is_whole:  # a simulation is smoothed as the data were
            return replace(estimate, pattern=pattern).leave_one_out
        return estimate.intensity(pattern.points)

    return at_points


def _evaluated(intensity: Any, pattern: Pattern) -> np.ndarray:
    if isinstance(intensity, str):
        intensity = attribute_of(pattern, intensity)
    if isinstance(intensity, Raster):
        intensity = placed(intensity, pattern)
    if hasattr(intensity, "intensity"):
        found = intensity.intensity(pattern.points)
        intensity = found if isinstance(found, np.ndarray) else found.mean
    elif callable(intensity):
        intensity = intensity(*pattern.points.T)
    return to_floats(intensity, "intensity")


def _as_given(intensity: Any, pattern: Pattern, own_type: bool) -> np.ndarray:
    """A number, a function or values. Those with a column for each type give a point its own, or their sum."""
    n = len(pattern)
    values = _evaluated(intensity, pattern)
    if own_type and values.shape == (n, pattern._n_channels):
        values = values[np.arange(n), pattern._codes]
    elif not own_type and values.ndim == 2:
        values = values.sum(axis=1)
    if values.shape not in ((), (n,)):
        raise ValueError(f"intensity must have one value for each of the {n} points; got shape {values.shape}.")
    return np.broadcast_to(values, n)
