"""Ticks that show dates on an axis of plain numbers, so that users can still draw ``events.times`` on it."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker


class _Calendar:
    """Between a clock's numbers and Matplotlib's days, on the wall clock of its zone."""

    def __init__(self, clock: Any) -> None:
        self.clock = clock
        self.wall = clock.by_the_wall()
        self.origin = float(dates.date2num(clock.wall(clock.origin)))
        self.unit = 1 / clock.duration("1D")
        self.locator = dates.AutoDateLocator(tz="UTC", minticks=3, maxticks=7)
        self.formatter = dates.ConciseDateFormatter(self.locator, tz="UTC")

    def days(self, numbers: Any) -> Any:
        return self.origin + self.clock.moved(np.asarray(numbers, dtype=float), self.wall) * self.unit

    def numbers(self, days: Any) -> Any:
        return self.wall.moved((np.asarray(days) - self.origin) / self.unit, self.clock)


class _Locator(ticker.Locator):
    def __init__(self, calendar: _Calendar) -> None:
        self.calendar = calendar

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        calendar = self.calendar
        ends = dates.num2date(calendar.days(sorted([vmin, vmax])), tz="UTC")
        return calendar.numbers(calendar.locator.tick_values(*ends))


class _Formatter(ticker.Formatter):
    def __init__(self, calendar: _Calendar) -> None:
        self.calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return dates.num2date(self.calendar.days(x), tz="UTC").strftime("%Y-%m-%d %H:%M:%S")

    def format_ticks(self, values: Any) -> list[str]:
        return self.calendar.formatter.format_ticks(self.calendar.days(values)) if len(values) else []

    def get_offset(self) -> str:
        return self.calendar.formatter.get_offset()


def show_dates(axis: Any, clock: Any) -> bool:
    """False, with the axis left alone, for years that Matplotlib's calendar does not have."""
    calendar = _Calendar(clock)
    low, high = dates.date2num(np.array(["0002-01-01", "9998-01-01"], dtype="datetime64[D]"))
    ends = calendar.days(axis.get_view_interval())
    if not (low < ends.min() and ends.max() < high):
        return False
    axis.set_major_locator(_Locator(calendar))
    axis.set_major_formatter(_Formatter(calendar))
    return True
