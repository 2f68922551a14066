"""A table's times, and each record's window and gaps, all in one kind and unit."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import warn
from ppmodels._core.units import SECONDS, rescaled
from ppmodels.data.core._clock import is_datetime
from ppmodels.data.core._zones import check_zone, zone_of
from ppmodels.data.io._rows import is_by_record
from ppmodels.data.io._stamps import read_times, time_columns
from ppmodels.data.io._table import Table
from ppmodels.domains._stretches import NO_GAPS, complement, merged

Span = tuple[Any, Any]


class TimeReader:
    """Reads the times of some of a table's rows. A window's end may be the name of a column of the whole table.

    Attributes:
        unit: Of the events: that which was asked for, or else that which the file gives its times.
        origin: What was taken off every time, if they had too many digits to tell apart.
    """

    def __init__(
        self, table: Table, time: Any, window: Any, unit: str | None, dayfirst: bool | None, timezone: str | None
    ) -> None:
        self.table = table
        self.columns = time_columns(table, time)
        self.window = window
        self.dayfirst = dayfirst
        self.origin: Decimal | None = None
        windows = list(window.values()) if is_by_record(window) else [window]
        ends = [end for each in windows if isinstance(each, tuple | list | np.ndarray) for end in each]
        self.dates = [end for end in ends if not self._is_column(end) and np.ndim(end) == 0 and is_datetime(end)]
        self.timezone = check_zone(timezone) or zone_of(*self.dates)
        self.unit = unit or (None if self.dates else table.unit_of(self.columns[0]))

    def _is_column(self, end: Any) -> bool:
        return isinstance(end, str) and bool(self.table.matching([end]))

    def _read(self, table: Table, columns: list[int]) -> Any:
        times = read_times(table, columns, self.dates, self.dayfirst, self.timezone)
        if isinstance(times, pd.Series) and times.dtype.kind == "M":
            return pd.DatetimeIndex(times)
        times = np.asarray(times)
        own = table.unit_of(columns[0])
        if times.dtype.kind == "m":
            self.unit = self.unit or "s"
        elif own is not None and self.unit in SECONDS:
            return rescaled(times, SECONDS[own], SECONDS[self.unit])
        return times

    def times(self, table: Table) -> Any:
        """Numbers, durations, or datetimes."""
        times = self._read(table, self.columns)
        if times.dtype.kind != "f" or not _would_merge(table, self.columns[0], times):
            return times
        if (
            is_by_record(self.window)
            or any(map(self._is_column, self.window))
            or self.unit != table.unit_of(self.columns[0]) is not None
        ):
            raise ValueError(f"{table.source}: some distinct times are too close to tell apart. Subtract an origin.")
        self.origin = Decimal(str(self.window[0]))
        warn(
            f"{table.source}: the times have too many digits to tell apart, so they count from the window's start, "
            f"{self.origin}. That is the attribute 'time_origin'."
        )
        return np.array(self._shifted(table.strings(self.columns[0])))

    def _shifted(self, values: Any) -> tuple[float, ...]:
        return tuple(float(Decimal(str(value)) - (self.origin or 0)) for value in values)

    @functools.cached_property
    def ends(self) -> dict[str, Any]:
        """The columns that the window names, for the whole table."""
        named = self.window if isinstance(self.window, tuple | list) else ()
        return {end: self._read(self.table, [self.table.find(end)]) for end in named if self._is_column(end)}

    def spans(self, records: Mapping[Any, np.ndarray], gaps: Any, units: Mapping[Any, Any]) -> dict[Any, Span]:
        """For each record, its window and its gaps."""
        if is_by_record(gaps) and (unknown := [name for name in gaps if name not in records]):
            raise ValueError(f"gaps names the replicate {unknown[0]!r}, which is not among {list(records)[:10]}.")
        found = {}
        for name, rows in records.items():
            own_gaps = gaps.get(name) if is_by_record(gaps) else gaps
            window = self.window[name] if is_by_record(self.window) else self.window
            between: list[Span] = []
            if self.ends:
                window, between = self._from_rows(name, {end: values[rows] for end, values in self.ends.items()})
            if self.table.channel_gaps is not None or len(self.table.invalid_times):
                between += map(tuple, self._unwatched(window, units[name]))
            if self.origin is not None:
                window, own_gaps = self._shifted(window), own_gaps and list(map(self._shifted, own_gaps))
            found[name] = window, [*between, *(() if own_gaps is None else own_gaps)] if between else own_gaps
        return found

    def _from_rows(self, name: Any, columns: Mapping[str, Any]) -> tuple[Span, list[Span]]:
        """If both ends are columns, each row is a stretch that was watched, and what lies between them is a gap."""
        start, end = (columns.get(each) if isinstance(each, str) else None for each in self.window)
        if not len(next(iter(columns.values()))):
            raise ValueError(f"The replicate {name!r} has no row to take its window from. Give a dict of windows.")
        window = self.window[0] if start is None else start.min(), self.window[1] if end is None else end.max()
        if start is None or end is None:
            return window, []
        order = np.argsort(start)
        pairs = zip(itertools.accumulate(end[order], max), start[order][1:], strict=False)
        return window, [(low, high) for low, high in pairs if low < high]

    def from_seconds(self, stretches: Any) -> np.ndarray:
        return rescaled(np.reshape(stretches, (-1, 2)), 1.0, SECONDS.get(str(self.unit), 1.0))

    def _unwatched(self, window: Any, units: Iterable[Any]) -> np.ndarray:
        """The times that the file disowns, and those at which none of some units was observed."""
        if not isinstance(window, tuple | list | np.ndarray) or is_datetime(window[0]):
            raise ValueError(f"{self.table.source} is timed in seconds, so its window must be two numbers.")
        ends = float(window[0]), float(window[1])
        watched = [complement(each, ends) for each in self.gaps_of_units(units, ends)]
        gaps = complement(merged(np.concatenate(watched), ends), ends) if watched else NO_GAPS
        return merged(np.concatenate([gaps, self.from_seconds(self.table.invalid_times)]), ends)

    def gaps_of_units(self, units: Iterable[Any], window: Span) -> list[np.ndarray]:
        gaps = self.table.channel_gaps or {}
        return [merged(self.from_seconds(gaps[unit]), window) for unit in units if unit in gaps]


def _would_merge(table: Table, column: int, times: np.ndarray) -> bool:
    if (
        table.column(column).dtype.kind == "f"
        or (times[1:] > times[:-1]).all()
        or not table.strings(column).str.len().max() > 15
    ):
        return False
    is_tied = pd.Series(times).duplicated(keep=False).to_numpy()
    try:
        exact = set(map(Decimal, table.strings(column)[is_tied].unique()))
    except InvalidOperation:
        return False
    return len(exact) > len(np.unique(times[is_tied]))
