"""Small real data sets. Each docstring gives the credit and the origin."""

from ppmodels.datasets._spatial import amacrine, cells, longleaf, redwood, swedishpines
from ppmodels.datasets._temporal import coal, grasshopper, grasshopper_stimulus, ridgecrest

__all__ = [
    "amacrine",
    "cells",
    "coal",
    "grasshopper",
    "grasshopper_stimulus",
    "longleaf",
    "redwood",
    "ridgecrest",
    "swedishpines",
]
