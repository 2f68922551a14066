"""Models: priors and one observed site. Each is a NumPyro model."""

from ppmodels.models._additive import Additive
from ppmodels.models._block_hawkes import BlockHawkes
from ppmodels.models._cluster import MaternCluster, NeymanScott, Thomas
from ppmodels.models._determinantal import Determinantal
from ppmodels.models._etas import ETAS
from ppmodels.models._gibbs import AreaInteraction, Geyer, Hardcore, Strauss
from ppmodels.models._glm import GLM
from ppmodels.models._hawkes import Hawkes
from ppmodels.models._hidden_markov import HiddenMarkov
from ppmodels.models._lds import GaussianLDS, HybridLDS, PoissonLDS, StateSpaceModel
from ppmodels.models._lgcp import LGCP
from ppmodels.models._marked import Marked
from ppmodels.models._model import Model
from ppmodels.models._model import Recipe as Recipe
from ppmodels.models._multitype_strauss import MultitypeStrauss
from ppmodels.models._poisson import Poisson
from ppmodels.models._renewal import Renewal
from ppmodels.models._semi_markov import SemiMarkov

__all__ = [
    "ETAS",
    "GLM",
    "LGCP",
    "Additive",
    "AreaInteraction",
    "BlockHawkes",
    "Determinantal",
    "GaussianLDS",
    "Geyer",
    "Hardcore",
    "Hawkes",
    "HiddenMarkov",
    "HybridLDS",
    "Marked",
    "MaternCluster",
    "Model",
    "MultitypeStrauss",
    "NeymanScott",
    "Poisson",
    "PoissonLDS",
    "Renewal",
    "SemiMarkov",
    "StateSpaceModel",
    "Strauss",
    "Thomas",
]
