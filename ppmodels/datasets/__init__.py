"""Small real data sets. Each docstring gives the credit and the origin."""

from ppmodels.datasets._bundled import (
    amacrine,
    cells,
    coal,
    grasshopper,
    grasshopper_stimulus,
    longleaf,
    redwood,
    ridgecrest,
    swedishpines,
)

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
