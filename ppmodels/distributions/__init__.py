"""Point-process likelihoods as NumPyro distributions, for model functions of your own.

Observe a data object: ``numpyro.sample("events", HawkesProcess(0.5, 0.5, 1.0), obs=events)``.
"""

from ppmodels.distributions._branching import Branching
from ppmodels.distributions._determinantal import FiniteDeterminantal
from ppmodels.distributions._hawkes import HawkesProcess
from ppmodels.distributions._poisson import PoissonProcess
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._self_exciting import MultivariateHawkesProcess

__all__ = [
    "Branching",
    "FiniteDeterminantal",
    "HawkesProcess",
    "MultivariateHawkesProcess",
    "PointProcess",
    "PoissonProcess",
]
