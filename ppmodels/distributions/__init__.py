"""Point-process likelihoods as NumPyro distributions, for model functions of your own.

Observe a data object: ``numpyro.sample("events", HawkesProcess(0.5, 0.5, 1.0), obs=events)``.
"""

from ppmodels.distributions._abilities import DiscreteState, Filters, HiddenState, SelfExcitation
from ppmodels.distributions._packed import Packed, Resolution
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.determinantal._process import FiniteDeterminantal
from ppmodels.distributions.excitation._branching import Branching
from ppmodels.distributions.excitation._hawkes import HawkesProcess
from ppmodels.distributions.excitation._variants import ETASProcess, MultivariateHawkesProcess
from ppmodels.distributions.glm._public import GLMProcess
from ppmodels.distributions.hidden_markov._counts import HiddenMarkovProcess
from ppmodels.distributions.hidden_markov._events import MarkovModulatedProcess
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.renewal._process import RenewalProcess
from ppmodels.distributions.state_space._public import StateSpaceProcess

__all__ = [
    "Branching",
    "DiscreteState",
    "ETASProcess",
    "Filters",
    "FiniteDeterminantal",
    "GLMProcess",
    "HawkesProcess",
    "HiddenMarkovProcess",
    "HiddenState",
    "MarkovModulatedProcess",
    "MultivariateHawkesProcess",
    "Packed",
    "PointProcess",
    "PoissonProcess",
    "RenewalProcess",
    "Resolution",
    "SelfExcitation",
    "StateSpaceProcess",
    "Traits",
]
