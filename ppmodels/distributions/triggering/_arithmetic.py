"""An exponential and a logarithm that loops can run on whole vectors, which the C library's prevent.

Both are within about 1e-14 of the true value, relatively.
"""

import math

import numpy as np

from ppmodels._core.compiled import inlined

# Smaller results would soon be subnormal numbers, which are many times slower.
_LOWEST = -600.0
_LOG_2 = math.log(2)
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_EXPONENTIAL = np.array([1 / math.factorial(k) for k in range(11, -1, -1)])
_ARCTANH = np.array([2 / k for k in range(17, 0, -2)])


@inlined
def exp(x: float) -> float:
    x = min(max(x, _LOWEST), 700.0)
    twos = np.floor(x * (1 / _LOG_2) + 0.5)
    rest = x - twos * _LOG_2
    total = 0.0
    for k in range(12):  # a constant length, which the compiler unrolls
        total = total * rest + _EXPONENTIAL[k]
    return total * np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)


@inlined
def log(x: float) -> float:
    """For a positive, normal number."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _BITS_OF_ROOT_HALF) >> 52
    near_one = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    total = 0.0
    for k in range(9):
        total = total * (ratio * ratio) + _ARCTANH[k]
    return total * ratio + np.float64(np.int32(twos)) * _LOG_2
