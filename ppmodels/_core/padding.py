"""A few array sizes, so that data of similar size share compiled code."""

from collections.abc import Sequence

import numpy as np


def padded_size(n: int, least: int = 1024) -> int:
    """One size an octave while compiling costs more than padding does, then two, then four."""
    if n <= least:
        return least
    power = 1 << int(n - 1).bit_length()
    step = power // (1 if power <= 4096 else 4 if power <= 32768 else 8)
    return -(-n // step) * step


def pad(array: np.ndarray, least: int = 1024, *, repeat: bool = False) -> np.ndarray:
    """Pad the first axis with zeros, or with the last row where a zero might be an invalid input."""
    out = np.zeros((padded_size(len(array), least), *array.shape[1:]), dtype=array.dtype)
    out[: len(array)] = array
    if repeat and len(array):
        out[len(array) :] = array[-1]
    return out


def joined_rows(padded: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """Among some padded arrays end to end, the rows that are not padding. They are padded again."""
    firsts = np.cumsum([0, *padded])
    return pad(np.concatenate([first + np.arange(size) for first, size in zip(firsts, sizes, strict=False)]))


def aligned_empty(size: int) -> np.ndarray:
    """An array that starts on a line of the cache, which JAX can use where it lies, with no copy."""
    room = np.empty(size + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + size]
