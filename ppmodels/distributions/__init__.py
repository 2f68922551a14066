"""Point-process likelihoods as NumPyro distributions, for model functions of your own.

Observe a data object: ``numpyro.sample("events", HawkesProcess(0.5, 0.5, 1.0), obs=events)``.
"""

from ppmodels.distributions._abilities import Filters, HiddenState, SelfExcitation
from ppmodels.distributions._packed import Packed, Resolution
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.determinantal._process import FiniteDeterminantal
from ppmodels.distributions.excitation._branching import Branching
from ppmodels.distributions.excitation._hawkes import HawkesProcess
from ppmodels.distributions.excitation._variants import ETASProcess, MultivariateHawkesProcess
from ppmodels.distributions.glm._public import GLMProcess
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.state_space._public import StateSpaceProcess

__all__ = [
    "Branching",
    "ETASProcess",
    "Filters",
    "FiniteDeterminantal",
    "GLMProcess",
    "HawkesProcess",
    "HiddenState",
    "MultivariateHawkesProcess",
    "Packed",
    "PointProcess",
    "PoissonProcess",
    "Resolution",
    "SelfExcitation",
    "StateSpaceProcess",
    "Traits",
]
