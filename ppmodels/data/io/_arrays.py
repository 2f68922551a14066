"""The arrays of NumPy and MATLAB files as tables."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice
from ppmodels.data.io._extras import reading
from ppmodels.data.io._table import Table


def numpy_table(raw: bytes, source: str, name: Any) -> Table:
    """Nothing is unpickled."""
    with reading(source, "NumPy file of numbers"):
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = dict(loaded) if isinstance(loaded, Mapping) else {"0": loaded}
    return _table_of(arrays, source, name)


def matlab_table(raw: bytes, source: str, name: Any) -> Table:
    from scipy.io import loadmat

    with reading(source, "MATLAB file"):
        if raw.startswith(b"MATLAB 7.3"):
            variables = _hdf5_variables(raw)
        else:
            variables = loadmat(io.BytesIO(raw), simplify_cells=True)
    return _table_of(dict(_flattened(variables)), source, name)


def _hdf5_variables(raw: bytes) -> dict[str, Any]:
    import h5py

    def value(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            names = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
            return {name: value(node[name]) for name in names if not name.startswith("#")}
        is_text = node.attrs.get("MATLAB_class") == b"char"
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:  # an object's numbers are no data
            return "" if is_text or "MATLAB_object_decode" in node.attrs else np.zeros(0)
        stored = node[()].T  # MATLAB writes columns first
        if is_text:
            rows = [row.tobytes().decode(f"utf-{8 * row.itemsize}") for row in stored.reshape(len(stored), -1)]
            return rows[0] if len(rows) == 1 else np.array(rows)
        if h5py.check_ref_dtype(node.dtype) is None:
            return np.squeeze(stored)
        cells = np.empty(stored.shape, dtype=object)
        for index in np.ndindex(stored.shape):
            cells[index] = value(file[stored[index]])
        return np.squeeze(cells)

    with h5py.File(io.BytesIO(raw)) as file:
        return value(file)


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """A struct's fields are named as in ``data.times``. Those of an array of structs are cell arrays."""
    for name, value in variables.items():
        if isinstance(value, list) and value and all(isinstance(each, Mapping) for each in value):
            value = {field: _cells([each[field] for each in value]) for field in value[0]}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__") and not isinstance(value, str):
            yield prefix + name, _cells(value) if isinstance(value, list) else np.asarray(value)


def _cells(values: list[Any]) -> np.ndarray:
    cells = np.empty(len(values), dtype=object)
    for k, value in enumerate(values):
        cells[k] = value
    return cells


def _table_of(arrays: dict[str, np.ndarray], source: str, name: Any) -> Table:
    """Vectors of one length are columns. Otherwise the table is one array: a vector, a matrix or a cell array."""
    if name is not None:
        check_choice(f"array of {source}", name, arrays)
        return _of_one(arrays[name], name, source)
    arrays = {name: each for name, each in arrays.items() if each.ndim} or arrays
    if len(arrays) == 1:
        [(name, array)] = arrays.items()
        return _of_one(array, name, source)
    vectors = {name: each.ravel() for name, each in arrays.items() if _is_vector(each) and not _holds_trains(each)}
    if not arrays or len(vectors) < len(arrays) or len(set(map(len, vectors.values()))) > 1:
        shapes = {name: each.shape for name, each in arrays.items()}
        raise ValueError(f"{source} holds the arrays {shapes}, which make no one table. Name one with sheet=.")
    return Table.of_frame(pd.DataFrame(vectors), source)


def _is_vector(array: np.ndarray) -> bool:
    return array.ndim < 2 or (array.ndim == 2 and min(array.shape) <= 1)


def _holds_trains(array: np.ndarray) -> bool:
    return array.dtype == object and not all(isinstance(each, str) for each in array.flat)


def _of_one(array: np.ndarray, name: str, source: str) -> Table:
    if array.dtype.names:
        return Table.of_frame(pd.DataFrame(array.ravel()), source)
    if _holds_trains(array):
        return _of_cells(array, name, source)
    if array.ndim > 2:
        raise ValueError(f"{source}: the array {name!r} has shape {array.shape}, and a table needs two axes at most.")
    return Table.of_frame(pd.DataFrame({name: array.ravel()} if _is_vector(array) else array), source)


def _of_cells(cells: np.ndarray, name: str, source: str) -> Table:
    """Nothing says whether the cells are units or trials, so their number must be given a use."""
    with reading(source, f"cell array of times in {name!r}"):
        trains = [np.ravel(np.asarray(each, dtype=float)) for each in cells.flat]
    owners = np.unravel_index(np.repeat(np.arange(cells.size), list(map(len, trains))), cells.shape or (1,))
    axes = ["cell"] if len(owners) == 1 else ["row", "column", "page"][: len(owners)]
    frame = pd.DataFrame({"time": np.concatenate([np.zeros(0), *trains])})
    for axis, own, size in zip(axes, owners, cells.shape or (1,), strict=False):
        frame[axis] = pd.Categorical(own + 1, categories=range(1, size + 1))  # as MATLAB counts
    return replace(Table.of_frame(frame, source), groupings=tuple(axes) if cells.size > 1 else ())
