"""Fitting: ``fit``, the ``Fit`` that it returns, and one module for each backend."""

from ppmodels.inference._band import Band, Estimate
from ppmodels.inference._decode import decode
from ppmodels.inference._dispatch import fit
from ppmodels.inference._fit import Fit, load
from ppmodels.inference._many import FailedFit, fit_many
from ppmodels.inference._predict import Simulations
from ppmodels.inference._states import States

__all__ = ["Band", "Estimate", "FailedFit", "Fit", "Simulations", "States", "decode", "fit", "fit_many", "load"]
