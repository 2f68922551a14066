"""What the writer and the reader of a saved fit agree on."""

import zlib
from typing import Any

import numpy as np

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


def checksum(values: np.ndarray) -> int:
    """Of the numbers, whatever their type and byte order."""
    return zlib.crc32(np.ascontiguousarray(values, dtype="<f8").tobytes())


def stored_name(name: Any) -> str:
    return str(name).replace("/", "\N{DIVISION SLASH}")
