"""Small real data sets. Each docstring gives the credit and the origin."""

from ppmodels.datasets._temporal import coal, grasshopper, grasshopper_stimulus, ridgecrest

__all__ = ["coal", "grasshopper", "grasshopper_stimulus", "ridgecrest"]
