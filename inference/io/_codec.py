"""Values as JSON beside named arrays, and back. Nothing in it can run code: it names classes from fixed lists only.

A value that is not plain JSON is an object whose ``"is"`` says what it is. docs/file-format.md lists the kinds.
"""

import datetime
import inspect
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_INLINE = 16
_MOST_TEXT_BYTES = 2**31
FORMAT = 3
RESULT = (
    "params",
    "log_likelihood",
    "uncertainty",
    "failures",
    "advice",
    "diagnostics",
    "sample_stats",
    "columns",
    "objective",
    "n_free",
)
SETTINGS = ("data", "method", "seed", "options", "n_blocks")


class Encoder:
    """``arrays`` collects the numeric arrays that are too large to stand in the JSON."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def __call__(self, value: Any, path: str = "") -> Any:
        """``path`` says where the value is, for errors and for what must be given again."""
        if isinstance(value, pd.Timestamp | datetime.date):
            return {"is": "datetime", "value": pd.Timestamp(value).isoformat()}
        if isinstance(value, datetime.timedelta):
            return self(pd.Timedelta(value).to_timedelta64())
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | tuple | range):
            items = [self(each, f"{path}[{k}]") for k, each in enumerate(value)]
            return items if isinstance(value, list) else {"is": "tuple", "items": items}
        if isinstance(value, Mapping):
            return {"is": "dict", "items": [[self(k), self(v, f"{path}.{k}".lstrip("."))] for k, v in value.items()]}
        return self._array(np.asarray(value), path) if hasattr(value, "__array__") else self._other(value, path)

    def _array(self, array: np.ndarray, path: str) -> Any:
        head = {"is": "array", "dtype": array.dtype.str, "shape": list(array.shape)}
        plain = array.view(np.int64) if array.dtype.kind in "mM" else array
        if plain.dtype.kind not in "biuf" or plain.size <= _INLINE:
            return head | {"items": self(plain.ravel().tolist(), path)}
        self.arrays[name := f"array_{len(self.arrays)}"] = plain.astype(np.uint8) if plain.dtype == bool else plain
        return head | {"name": name}

    def _other(self, value: Any, path: str) -> Any:
        raise ValueError(f"{path} holds a {type(value).__name__}, which cannot be saved. Use numbers or text.")


class Decoder:
    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.arrays = arrays

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(each) for each in node]
        if not isinstance(node, dict):
            return node
        readers: dict[str, Callable[[Any], Any]] = {
            "tuple": lambda node: tuple(self(node["items"])),
            "dict": lambda node: dict(self(node["items"])),
            "datetime": lambda node: pd.Timestamp(node["value"]),
            "array": self._array,
        }
        return readers.get(node["is"], self._other)(node)

    def _array(self, node: dict[str, Any]) -> Any:
        dtype, values = np.dtype(node["dtype"]), self.arrays[node["name"]] if "name" in node else self(node["items"])
        is_huge = dtype.kind == "U" and dtype.itemsize * len(values) > _MOST_TEXT_BYTES
        if dtype.kind not in "biufmMOU" or is_huge:
            raise ValueError(f"An array cannot hold {len(values)} values of type {dtype}.")
        if dtype.kind == "O":
            return np.fromiter(values, dtype=object, count=len(values)).reshape(node["shape"])
        array = np.array(values, dtype=np.int64).view(dtype) if dtype.kind in "mM" else np.array(values, dtype=dtype)
        return array.reshape(node["shape"])[()] if dtype.kind in "mM" else array.reshape(node["shape"])

    def _other(self, node: dict[str, Any]) -> Any:
        raise KeyError(node["is"])


def argument_names(kind: type) -> list[str]:
    parameters = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
    return [each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)][1:]


def checksum(values: np.ndarray) -> int:
    """Of the numbers, whatever their type and byte order."""
    return zlib.crc32(np.ascontiguousarray(values, dtype="<f8").tobytes())


def stored_name(name: Any) -> str:
    return str(name).replace("/", "\N{DIVISION SLASH}")
