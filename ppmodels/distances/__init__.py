"""Similarities and distances between event sequences, simple or marked."""

from ppmodels.distances._measures import (
    correlation,
    distance,
    distance_to_kernel,
    kernel_to_distance,
    pairwise,
    similarity,
)
from ppmodels.distances._sequences import default_precision
from ppmodels.distances._windows import windows

__all__ = [
    "correlation",
    "default_precision",
    "distance",
    "distance_to_kernel",
    "kernel_to_distance",
    "pairwise",
    "similarity",
    "windows",
]
