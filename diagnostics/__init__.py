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
from ppmodels.diagnostics._state_scores import (
    ChannelScore,
    DimensionChoice,
    choose_state_dim,
    marginal_log_predictive,
    predict_channels,
)
from ppmodels.diagnostics._waves import WaveSpectrum, wave_spectrum

__all__ = [
    "ChannelScore",
    "CheckResults",
    "CountCheck",
    "DimensionChoice",
    "Envelope",
    "Kernels",
    "Network",
    "PredictiveScore",
    "RadiusProfile",
    "Rescaling",
    "ResidualMap",
    "WaveSpectrum",
    "check",
    "choose_state_dim",
    "co_membership",
    "compare",
    "count_check",
    "envelope",
    "kernels",
    "marginal_log_predictive",
    "network",
    "predict_channels",
    "predictive_log_likelihood",
    "radius_profile",
    "report",
    "residual_map",
    "time_rescaling",
    "wave_spectrum",
]
