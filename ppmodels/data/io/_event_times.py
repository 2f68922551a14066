"""A table's times, and each record's window and gaps, all in one kind and unit."""

from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import warn
from ppmodels._core.units import SECONDS, rescaled
from ppmodels.data._clock import is_datetime
from ppmodels.data.io._rows import is_by_record
from ppmodels.data.io._stamps import local_window, read_times, time_columns
from ppmodels.data.io._table import Table
from ppmodels.domains._stretches import complement, merged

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
        self.timezone = timezone
        self.origin: Decimal | None = None
        windows = list(window.values()) if is_by_record(window) else [window]
        ends = [end for each in windows if isinstance(each, tuple | list | np.ndarray) for end in each]
        self.dates = [end for end in ends if not self._is_column(end) and np.ndim(end) == 0 and is_datetime(end)]
        self.unit = unit or (None if self.dates else table.unit_of(self.columns[0]))

    def _is_column(self, end: Any) -> bool:
        return isinstance(end, str) and bool(self.table.matching([end]))

    def _read(self, table: Table, columns: list[int]) -> np.ndarray:
        span = local_window(self.dates, self.timezone)
        times = read_times(table, columns, span, self.dayfirst, self.timezone)
        if isinstance(times, pd.Series) and times.dtype.kind == "M":
            return (times.dt.tz_convert(None) if times.dt.tz else times).to_numpy()
        times = np.asarray(times)
        own = table.unit_of(columns[0])
        if times.dtype.kind == "m":
            self.unit = self.unit or "s"
        elif own is not None and self.unit in SECONDS:
            return rescaled(times, SECONDS[own], SECONDS[self.unit])
        return times

    def times(self, table: Table) -> np.ndarray:
        """Numbers, durations, or datetimes in UTC."""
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
        return np.array([self._shifted(text) for text in table.strings(self.columns[0])])

    def _shifted(self, value: Any) -> Any:
        return value if self.origin is None else float(Decimal(str(value)) - self.origin)

    def spans(self, records: Mapping[Any, np.ndarray], gaps: Any, events: Table) -> dict[Any, tuple[Any, list[Span]]]:
        """For each record, its window and its gaps."""
        if is_by_record(gaps) and (unknown := [name for name in gaps if name not in records]):
            raise ValueError(f"gaps names the replicate {unknown[0]!r}, which is not among {list(records)[:10]}.")
        by_column = {}
        if isinstance(self.window, tuple | list):
            by_column = {
                end: self._read(self.table, [self.table.find(end)]) for end in self.window if self._is_column(end)
            }
        found = {}
        for name, rows in records.items():
            own_gaps = gaps.get(name) if is_by_record(gaps) else gaps
            window = self.window[name] if is_by_record(self.window) else self.window
            between: list[Span] = []
            if by_column:
                window, between = self._from_rows(name, {end: values[rows] for end, values in by_column.items()})
            between += _unwatched(events, window, self.unit)
            if isinstance(own_gaps, list | tuple) and all(isinstance(gap, list | tuple) for gap in own_gaps):
                own_gaps = list(map(self._given, own_gaps))
            found[name] = (
                self._given(window),
                [*between, *(() if own_gaps is None else own_gaps)] if between else own_gaps,
            )
        return found

    def _given(self, span: Any) -> Any:
        return local_window(span, self.timezone) if self.origin is None else tuple(map(self._shifted, span))

    def _from_rows(self, name: Any, columns: Mapping[str, np.ndarray]) -> tuple[Span, list[Span]]:
        """If both ends are columns, each row is a stretch that was watched, and what lies between them is a gap."""
        start, end = (columns.get(each) if isinstance(each, str) else None for each in self.window)
        if not len(next(iter(columns.values()))):
            raise ValueError(f"The replicate {name!r} has no row to take its window from. Give a dict of windows.")
        window = (
            self.window[0] if start is None else _utc(start.min()),
            self.window[1] if end is None else _utc(end.max()),
        )
        if start is None or end is None:
            return window, []
        order = np.argsort(start)
        reached = np.maximum.accumulate(end[order])[:-1]
        return window, [
            (_utc(low), _utc(high)) for low, high in zip(reached, start[order][1:], strict=True) if low < high
        ]


def _utc(value: Any) -> Any:
    """So that a time which was read is not put in the local zone again."""
    return pd.Timestamp(value, tz="UTC") if isinstance(value, np.datetime64) else value


def _would_merge(table: Table, column: int, times: np.ndarray) -> bool:
    is_tied = pd.Series(times).duplicated(keep=False).to_numpy()
    if not is_tied.any() or table.cells[column].dtype.kind == "f":
        return False
    try:
        exact = set(map(Decimal, table.strings(column)[is_tied].unique()))
    except InvalidOperation:
        return False
    return len(exact) > len(np.unique(times[is_tied]))


def _unwatched(table: Table, window: Any, unit: str | None) -> list[Span]:
    """The gaps that the file itself gives the units which are read."""
    if table.channel_gaps is None or not len(table.cells):
        return []
    if not isinstance(window, tuple | list | np.ndarray) or is_datetime(window[0]):
        raise ValueError(f"{table.source} is timed in seconds, so its window must be two numbers.")
    ends = float(window[0]), float(window[1])
    seconds = SECONDS.get(str(unit), 1.0)
    names = table.cells[table.channel].unique()
    gaps = [merged(rescaled(table.channel_gaps[name], 1.0, seconds), ends) for name in names]
    for name, own in zip(names, gaps, strict=True):
        if not np.array_equal(own, gaps[0]):
            shared = complement(merged(np.concatenate(gaps), ends), ends).tolist()
            raise ValueError(
                f"{table.source}: the units {names[0]} and {name} were observed at different times. Choose units with "
                f"limits={{'unit': {{...}}}}, or a window inside the times that all share: {shared[:5]}."
            )
    return list(map(tuple, gaps[0]))
