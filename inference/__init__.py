"""Fitting: ``fit``, the ``Fit`` that it returns, and one module for each backend."""

from ppmodels.inference._band import Band, Estimate
from ppmodels.inference._decode import decode
from ppmodels.inference._dispatch import fit
from ppmodels.inference._fit import Fit
from ppmodels.inference._predict import Simulations
from ppmodels.inference._states import States

__all__ = ["Band", "Estimate", "Fit", "Simulations", "States", "decode", "fit"]
