"""Bayesian point processes: data, model, fit, check, compare."""

from ppmodels import bases, datasets, diagnostics, distributions
from ppmodels._core.errors import ApproximationWarning, ConvergenceWarning, ExplosionError
from ppmodels.data import Counts, Events, Signal, read_events
from ppmodels.diagnostics import compare
from ppmodels.inference import Fit, fit
from ppmodels.models import Hawkes, Poisson

__version__ = "0.1.0"

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "Counts",
    "Events",
    "ExplosionError",
    "Fit",
    "Hawkes",
    "Poisson",
    "Signal",
    "bases",
    "compare",
    "datasets",
    "diagnostics",
    "distributions",
    "fit",
    "read_events",
]
