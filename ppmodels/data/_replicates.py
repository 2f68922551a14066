"""One record or a list of them, as the tuple of replicates that the rest of the library works on."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels.data._located import Located
from ppmodels.data._record import Record, Timed
from ppmodels.domains import AxisPlan, Integrand, Quadrature
from ppmodels.domains._grid import bounds_of
from ppmodels.domains._region import Region, as_region

# All of one kind. Which kind is known only at run time, and each model checks for its own.
Records = tuple[Any, ...]


def as_records(data: Any) -> Records:
    """Checked replicates with one unit and one list of channels."""
    records = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not records:
        raise ValueError("The list of replicates is empty. Give at least one record.")
    for record in records:
        if not isinstance(record, Record):
            raise ValueError(
                f"Data must be a ppmodels data object or a list of them; got {type(record).__name__}. "
                "For event times, use pp.Events(times, window=(start, end))."
            )
        if type(record) is not type(records[0]) or getattr(record, "dim", 0) != getattr(records[0], "dim", 0):
            raise ValueError(f"Replicates must be of one kind; got {records[0]!r} and {record!r}.")
    if len({record._cells is None for record in records}) > 1:
        raise ValueError("Replicates must all be points, or all be counts on a grid. Use pattern.bin.")
    if len({getattr(record, "_region", None) is not None and record._region.is_network for record in records}) > 1:
        raise ValueError("Replicates must all lie on networks, or none.")
    if len({record._plane is None for record in records}) > 1:
        raise ValueError("Replicates must all have locations, or none. Use events.unlocated() for the times alone.")
    units = {record._clock.unit for record in records} - {None}
    if len(units) > 1:
        raise ValueError(f"Replicates must share one unit of time; got {sorted(units)}.")
    names = _all_names(records)
    return tuple(_declared(record, names) for record in records)


def as_given(records: Sequence[Any], data: Any) -> Any:
    """A list if ``data`` was one, else the only element."""
    return list(records) if isinstance(data, list | tuple) else records[0]


def aligned(record: Any, like: Any) -> Any:
    """New data on the clock and the channels of data that were fitted."""
    if type(record) is not type(like) or getattr(record, "dim", 0) != getattr(like, "dim", 0):
        raise ValueError(f"The fit is of {like!r}, but the new data are {record!r}.")
    if hasattr(like, "_region") and record._region.is_network != like._region.is_network:
        raise ValueError(f"A rate on a network is per unit of length. The fit is of {like!r}, and this is {record!r}.")
    if record._names and not like._names:
        raise ValueError("The new data have channels, but the fitted data had none.")
    record = _declared(record, like._names)
    if isinstance(record, Located):
        record = record._on_plane_of(like)
    return record._on_clock(like._clock) if isinstance(record, Timed) else record


def on_clock_of(record: Any, fitted: Records) -> Any:
    """As ``aligned``. But where each fitted record counts from its own start, so does a new one."""
    moved = aligned(record, fitted[0])
    if len({each._clock for each in fitted}) == 1 or record._clock.origin is None:
        return moved
    return moved._on_clock(replace(record._clock, unit=moved._clock.unit))


def by_channel(records: Records) -> tuple[Records, ...]:
    """The replicates of each channel alone, unlabelled and with no history."""
    return tuple(zip(*(record._each_channel() for record in records), strict=True))


def sizes_of(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The number of events and the exposure, by record and channel."""
    sizes = [record._size for record in records]
    counts = [size[0] for size in sizes]
    exposure = [size[1] for size in sizes]
    shape = len(records), -1
    return np.concatenate(counts).reshape(shape), np.concatenate(exposure).reshape(shape)


def total_count(records: Records) -> int:
    return int(sizes_of(records)[0].sum()) if records else 0


def flattened(records: Records, is_flat: bool = True) -> Records:
    """As a model sees them that says nothing about place, or else as one that does."""
    if records[0]._plane is None:
        return records
    return tuple(record._flattened(is_flat) for record in records)


def even_spread(records: Records) -> float:
    """The log density of the places of events that their model spreads evenly."""
    return -sum(record._log_area * float(record._totals().sum()) for record in records if record._log_area)


def total_exposure(records: Records) -> np.ndarray:
    """For each channel."""
    return sizes_of(records)[1].sum(axis=0)


def mean_rate(records: Records) -> np.ndarray:
    """Events per unit of exposure in each channel, kept above zero: the scale of default priors."""
    counts, exposure = (each.sum(axis=0) for each in sizes_of(records))
    if not np.any(exposure):
        raise ValueError(
            "Every count is masked, or all time is in gaps, so there is nothing to fit. mask=True means observed."
        )
    rates = (counts + 0.5) / np.where(exposure, exposure, 1)
    return np.where(exposure, rates, rates[exposure > 0].mean())  # a channel that was never observed is not silent


def time_span(records: Records) -> tuple[float, float]:
    return min(record.window[0] for record in records), max(record.window[1] for record in records)


def extent(records: Records) -> np.ndarray:
    """The box around all the windows, in time or in space: ``(dim, 2)``."""
    return bounds_of(regions_of(records))


def regions_of(records: Records) -> tuple[Region, ...]:
    return tuple(record.domain.region for record in records)


def observed_regions(records: Records) -> tuple[Region, ...]:
    """In time, one for each stretch between gaps."""
    if not isinstance(records[0], Timed):
        return regions_of(records)
    return tuple(as_region(stretch) for record in records for stretch in record._stretches)


def grouped(records: Records, key: Callable[[Any], Hashable]) -> list[tuple[list[int], Records]]:
    """The records that share a key, and their positions."""
    positions: dict[Hashable, list[int]] = {}
    for position, record in enumerate(records):
        positions.setdefault(key(record), []).append(position)
    return [(own, tuple(records[k] for k in own)) for own in positions.values()]


def window_boxes(records: Records) -> np.ndarray:
    """The box around each window, shape ``(records, dim, 2)``."""
    return np.array([record.domain.bounds for record in records])


def point_boxes(places: np.ndarray) -> np.ndarray:
    """Times or points as boxes with no extent."""
    return np.repeat(places.reshape(len(places), -1, 1), 2, axis=2)


def is_pointwise(record: Any) -> bool:
    """Whether a model takes its knots from the centres of the record's bins or cells."""
    cells = record._cells
    return getattr(record, "_is_pointwise", False) if cells is None else cells.is_pointwise


def quadrature_over(records: Records, integrand: Integrand) -> Quadrature:
    if is_pointwise(records[0]):
        integrand = _Flat()
    domains = [record.domain for record in records]
    return domains[0].quadrature(domains, integrand)


def difference(first: Records, second: Records) -> str | None:
    """What tells two data sets apart, or None if they are the same."""
    if type(first[0]) is not type(second[0]):
        return f"kind ({type(first[0]).__name__} and {type(second[0]).__name__})"
    if len(first) != len(second):
        return f"number of replicates ({len(first)} and {len(second)})"
    for one, other in zip(first, second, strict=True):
        if one is other:
            continue
        theirs = other._contents()
        for word, values in one._contents().items():
            if not np.array_equal(values, theirs[word]):
                return f"{word} ({one!r} and {other!r})"
    return None


class _Flat:
    """An integrand that needs one node in each bin or cell."""

    hints = ()
    _is_stepped = True

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return np.zeros(0)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return [AxisPlan()] * len(bounds)


def _all_names(records: Records) -> tuple[Any, ...] | None:
    declared = [record._names for record in records if record._names]
    if not declared:
        return None
    names = tuple(dict.fromkeys(name for each in declared for name in each))
    complete = [each for each in declared if len(each) == len(names)]
    if complete:
        return complete[0]
    return tuple(sorted(names, key=lambda name: (isinstance(name, str), name)))


def _declared(record: Any, names: tuple[Any, ...] | None) -> Any:
    return record if names is None or record._names == names else record._with_names(names)
