"""Bayesian point processes: data, model, fit, check, compare."""

from ppmodels import bases, datasets, diagnostics, distances, distributions, summaries
from ppmodels._core.errors import ApproximationWarning, ConvergenceWarning, ExplosionError
from ppmodels._core.limits import limits
from ppmodels.data import Counts, Events, Pattern, Raster, Signal, read_events, read_pattern, read_window
from ppmodels.diagnostics import compare
from ppmodels.inference import Fit, decode, fit, fit_many, load
from ppmodels.models import (
    ETAS,
    GLM,
    LGCP,
    AreaInteraction,
    BlockHawkes,
    Determinantal,
    GaussianLDS,
    Hardcore,
    Hawkes,
    HybridLDS,
    MaternCluster,
    NeymanScott,
    Poisson,
    PoissonLDS,
    Strauss,
    Thomas,
)

__version__ = "0.1.0"

__all__ = [
    "ETAS",
    "GLM",
    "LGCP",
    "ApproximationWarning",
    "AreaInteraction",
    "BlockHawkes",
    "ConvergenceWarning",
    "Counts",
    "Determinantal",
    "Events",
    "ExplosionError",
    "Fit",
    "GaussianLDS",
    "Hardcore",
    "Hawkes",
    "HybridLDS",
    "MaternCluster",
    "NeymanScott",
    "Pattern",
    "Poisson",
    "PoissonLDS",
    "Raster",
    "Signal",
    "Strauss",
    "Thomas",
    "bases",
    "compare",
    "datasets",
    "decode",
    "diagnostics",
    "distances",
    "distributions",
    "fit",
    "fit_many",
    "limits",
    "load",
    "read_events",
    "read_pattern",
    "read_window",
    "summaries",
]
