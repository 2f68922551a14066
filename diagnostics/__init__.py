"""Whatever judges a fit: checks over its posterior draws, predictive scores and comparison."""

from ppmodels.diagnostics._check import CheckResults, check
from ppmodels.diagnostics._compare import compare
from ppmodels.diagnostics._count import CountCheck, count_check
from ppmodels.diagnostics._predictive import PredictiveScore, predictive_log_likelihood
from ppmodels.diagnostics._report import report
from ppmodels.diagnostics._rescaling import Rescaling, time_rescaling

__all__ = [
    "CheckResults",
    "CountCheck",
    "PredictiveScore",
    "Rescaling",
    "check",
    "compare",
    "count_check",
    "predictive_log_likelihood",
    "report",
    "time_rescaling",
]
