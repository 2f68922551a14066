"""Fitting: ``fit``, the ``Fit`` that it returns, and what a backend is written with."""

from ppmodels.inference._routes import ROUTES
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.posterior._band import Band, Estimate
from ppmodels.inference.posterior._declustering import Declustering
from ppmodels.inference.posterior._decode import decode
from ppmodels.inference.posterior._discrete_states import ChangePoints, StateProbabilities
from ppmodels.inference.posterior._effects import EffectBand
from ppmodels.inference.posterior._fit import Fit, load
from ppmodels.inference.posterior._fitting import fit
from ppmodels.inference.posterior._futures import Simulations
from ppmodels.inference.posterior._many import FailedFit, fit_many
from ppmodels.inference.posterior._next_event import NextEvent
from ppmodels.inference.posterior._risk import RiskBand
from ppmodels.inference.posterior._states import States

__all__ = [
    "ROUTES",
    "Band",
    "ChangePoints",
    "Declustering",
    "Density",
    "EffectBand",
    "Estimate",
    "FailedFit",
    "Fit",
    "Job",
    "NextEvent",
    "Result",
    "RiskBand",
    "Simulations",
    "StateProbabilities",
    "States",
    "decode",
    "fit",
    "fit_many",
    "load",
]
