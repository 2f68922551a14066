"""Choosing a table's rows, splitting them among records, and reading their marks and attributes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ppmodels._core.errors import OutsideWindow, warn
from ppmodels.data.core._columns import composed
from ppmodels.data.io._table import Column, Table

Columns = Column | Sequence[Column] | Mapping[str, Column] | None
Limits = Mapping[Column, Any] | None


@contextmanager
def naming_the_row(table: Table, rows: Any) -> Iterator[None]:
    try:
        yield
    except OutsideWindow as error:
        raise ValueError(f"{table.where(np.arange(len(table))[rows][error.position])}: {error}") from None


def named_columns(table: Table, columns: Columns) -> dict[str, int]:
    if not isinstance(columns, Mapping):
        listed = [] if columns is None else [columns] if isinstance(columns, str | int) else columns
        columns = {each if isinstance(each, str) else table.names[table.find(each)]: each for each in listed}
    return {name: table.find(column) for name, column in columns.items()}


def values_of(table: Table, columns: Columns) -> dict[str, np.ndarray]:
    return {name: table.values(column) for name, column in named_columns(table, columns).items()}


def within_limits(table: Table, limits: Limits, marks: Columns) -> np.ndarray:
    """Which rows to keep. A limit is on a mark or a column: ``(low, high)``, or a list of labels.

    Rows that the file disowns are left out, unless a limit chooses among them.
    """
    kept = np.ones(len(table), dtype=bool)
    if not isinstance(limits, Mapping | None):
        raise ValueError("limits must map a column to (low, high), as in limits={'magnitude': (3, None)}.")
    renamed = named_columns(table, marks)
    if table.void is not None and table.void[0] not in (limits or ()):
        kept &= (table.column(table.find(table.void[0])) != table.void[1]).to_numpy(bool, na_value=True)
    for name, limit in (limits or {}).items():
        column = renamed[name] if name in renamed else table.find(name)  # type: ignore[index]
        is_met = _meets(table, column, limit)
        if not is_met[kept].all():
            warn(f"Dropped {np.sum(kept & ~is_met)} of {len(kept)} rows whose {name!r} is missing or not in {limit!r}.")
        kept &= is_met
    return kept


def _meets(table: Table, column: int, limit: Any) -> np.ndarray:
    if isinstance(limit, str | list | set):
        labels = [limit] if isinstance(limit, str) else list(limit)
        if len(labels) != 2 or isinstance(limit, set) or any(isinstance(each, str) for each in labels):
            return composed(pd.Categorical(table.strings(column))).isin(
                [normalize("NFC", str(each)) for each in labels]
            )
    is_range = isinstance(limit, tuple) and len(limit) == 2
    if not is_range or not all(each is None or isinstance(each, int | float | np.number) for each in limit):
        raise ValueError(
            f"The limit on {table.names[column]!r} must be a tuple (low, high) of numbers or None, or a set of labels; "
            f'got {limit!r}. For dates, give the window and outside="drop".'
        )
    is_present = table.is_present(column)
    values = np.full(len(is_present), np.nan)
    values[is_present] = table.rows(is_present).numbers(column)
    low = -np.inf if limit[0] is None else limit[0]
    high = np.inf if limit[1] is None else limit[1]
    # Single precision holds 3.1 as 3.0999999.
    slack = 1e-7 * np.abs(values) if table.column(column).dtype == np.float32 else 0
    return (values + slack >= low) & (values - slack <= high)


def replicate_columns(table: Table, replicate: Any) -> list[int]:
    """Those that together make a record's id."""
    if replicate is None:
        return []
    listed = replicate if isinstance(replicate, list | tuple) else [replicate]
    if not listed:
        raise ValueError("replicate must name a column, or several.")
    return [table.find(each) for each in listed]


def record_rows(table: Table, replicate: Any, windows: Any) -> dict[Any, np.ndarray]:
    """The rows of each record, by its id and in the order of the ids. One that has only a window has none."""
    if replicate is None:
        return {None: np.arange(len(table))}
    labels = [table.labels(column) for column in replicate_columns(table, replicate)]
    ids = pd.Categorical(labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels).to_flat_index())
    order = np.argsort(ids.codes, kind="stable")
    parts = np.split(order, np.searchsorted(ids.codes[order], np.arange(1, len(ids.categories))))
    rows = dict(zip(ids.categories.tolist(), parts, strict=False))
    if not is_by_record(windows):
        if not rows:
            raise ValueError(f"{table.source} has no rows, so no replicates. Give a dict with a window for each.")
        return rows
    lacking = [name for name, own in rows.items() if name not in windows and len(own)]
    if lacking:
        raise ValueError(f"window has no entry for the replicate {lacking[0]!r}. It has {list(windows.keys())[:10]}.")
    names = sorted(windows.keys(), key=lambda name: (isinstance(name, str), name))
    return {name: rows.get(name, np.zeros(0, dtype=int)) for name in names}


def among_kept(records: Mapping[Any, np.ndarray], is_kept: np.ndarray) -> dict[Any, Any]:
    """Where each record's rows lie among those that are kept."""
    if len(records) == 1:
        return dict.fromkeys(records, slice(None))
    position = np.cumsum(is_kept) - 1
    return {name: position[rows[is_kept[rows]]] for name, rows in records.items()}


def is_by_record(value: Any) -> bool:
    """Whether it is a dict by id, and not one of GeoJSON."""
    return isinstance(value, Mapping) and not isinstance(value.get("type"), str)


def record_attributes(
    table: Table, columns: Columns, replicate: Any, records: Mapping[Any, np.ndarray], may_vary: bool = False
) -> dict[Any, dict[str, Any]]:
    """For each record: its id, and the one value that it has in each of the columns.

    If it ``may_vary``, a column that changes within some record gives each an array, with the value in each row.
    """
    found: dict[Any, dict[str, Any]] = {name: {} for name in records}
    if replicate is not None:
        keys = [table.names[column] for column in replicate_columns(table, replicate)]
        found = {name: dict(zip(keys, name if len(keys) > 1 else [name], strict=True)) for name in records}
    for attribute, values in values_of(table, columns).items():
        filled = {name: rows for name, rows in records.items() if len(rows)}
        varies = may_vary and any((values[rows] != values[rows[0]]).any() for rows in filled.values())
        for name, rows in filled.items():
            differs = values[rows] != values[rows[0]]
            if differs.any() and not varies:
                raise ValueError(
                    f"{table.where(rows[np.argmax(differs)])}: the attribute {attribute!r} is "
                    f"{values[rows][differs][0]} here, but {values[rows[0]]} earlier in the same record. What changes "
                    "from row to row is a mark. If it tells records apart, give replicate a list of both columns."
                )
            found[name][attribute] = values[rows] if varies else values[rows[0]]
    return found
