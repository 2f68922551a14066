"""Where a record was observed. ``record.domain`` gives it."""

from ppmodels.domains._domain import Domain, Integrand, Quadrature
from ppmodels.domains._grid import AxisPlan
from ppmodels.domains._space import Area, Lines
from ppmodels.domains._space_time import SpaceTime
from ppmodels.domains._time import Bins, Interval

__all__ = [
    "Area",
    "AxisPlan",
    "Bins",
    "Domain",
    "Integrand",
    "Interval",
    "Lines",
    "Quadrature",
    "SpaceTime",
]
