"""Whatever judges a fit: checks over its posterior draws, predictive scores and comparison."""

from ppmodels.diagnostics._check import CheckResults, check
from ppmodels.diagnostics._compare import compare
from ppmodels.diagnostics._count import CountCheck, count_check
from ppmodels.diagnostics._envelope import envelope
from ppmodels.diagnostics._envelope_result import Envelope
from ppmodels.diagnostics._network import Kernels, Network, co_membership, kernels, network
from ppmodels.diagnostics._predictive import PredictiveScore, predictive_log_likelihood
from ppmodels.diagnostics._profile import RadiusProfile, radius_profile
from ppmodels.diagnostics._report import report
from ppmodels.diagnostics._rescaling import Rescaling, time_rescaling
from ppmodels.diagnostics._residuals import ResidualMap, residual_map
from ppmodels.diagnostics._waves import WaveSpectrum, wave_spectrum

__all__ = [
    "CheckResults",
    "CountCheck",
    "Envelope",
    "Kernels",
    "Network",
    "PredictiveScore",
    "RadiusProfile",
    "Rescaling",
    "ResidualMap",
    "WaveSpectrum",
    "check",
    "co_membership",
    "compare",
    "count_check",
    "envelope",
    "kernels",
    "network",
    "predictive_log_likelihood",
    "radius_profile",
    "report",
    "residual_map",
    "time_rescaling",
    "wave_spectrum",
]
