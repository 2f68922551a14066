"""Whatever judges a fit: checks over its posterior draws, predictive scores and comparison."""

from ppmodels.diagnostics._calibration import Calibration, simulation_based_calibration
from ppmodels.diagnostics._check import CheckResults, check
from ppmodels.diagnostics._marks import mark_residuals
from ppmodels.diagnostics._report import report
from ppmodels.diagnostics.comparison._compare import compare
from ppmodels.diagnostics.comparison._predictive import PredictiveScore, predictive_log_likelihood
from ppmodels.diagnostics.comparison._ranking import plot_comparison
from ppmodels.diagnostics.comparison._state_scores import (
    ChannelScore,
    DimensionChoice,
    choose_state_dim,
    marginal_log_predictive,
    predict_channels,
)
from ppmodels.diagnostics.core._verdict import JointTest
from ppmodels.diagnostics.spatial._dispersion import dispersion_check
from ppmodels.diagnostics.spatial._envelope import envelope
from ppmodels.diagnostics.spatial._envelope_result import Envelope
from ppmodels.diagnostics.spatial._profile import RadiusProfile, radius_profile
from ppmodels.diagnostics.spatial._residuals import ResidualMap, residual_map
from ppmodels.diagnostics.spatial._super_thinning import SuperThinning, super_thinning
from ppmodels.diagnostics.structure._network import Kernels, Network, co_membership, kernels, network
from ppmodels.diagnostics.structure._waves import WaveSpectrum, wave_spectrum
from ppmodels.diagnostics.temporal._bootstrap import Bootstrap, bootstrap
from ppmodels.diagnostics.temporal._count import CountCheck, count_check, prior_check
from ppmodels.diagnostics.temporal._from_arrays import (
    discrete_autocorrelation,
    discrete_population_check,
    discrete_rescaling,
    discrete_residuals,
)
from ppmodels.diagnostics.temporal._population import Contingency, mark_check, population_check
from ppmodels.diagnostics.temporal._rescaling import Rescaling, Uniformity, time_rescaling
from ppmodels.diagnostics.temporal._residuals import SmoothedResiduals, smoothed_residuals
from ppmodels.diagnostics.temporal._sequence_tests import DistanceTest, distance_check, two_sample_test
from ppmodels.diagnostics.temporal._serial import (
    Autocorrelation,
    innovation_check,
    interval_autocorrelation,
)

__all__ = [
    "Autocorrelation",
    "Bootstrap",
    "Calibration",
    "ChannelScore",
    "CheckResults",
    "Contingency",
    "CountCheck",
    "DimensionChoice",
    "DistanceTest",
    "Envelope",
    "JointTest",
    "Kernels",
    "Network",
    "PredictiveScore",
    "RadiusProfile",
    "Rescaling",
    "ResidualMap",
    "SmoothedResiduals",
    "SuperThinning",
    "Uniformity",
    "WaveSpectrum",
    "bootstrap",
    "check",
    "choose_state_dim",
    "co_membership",
    "compare",
    "count_check",
    "discrete_autocorrelation",
    "discrete_population_check",
    "discrete_rescaling",
    "discrete_residuals",
    "dispersion_check",
    "distance_check",
    "envelope",
    "innovation_check",
    "interval_autocorrelation",
    "kernels",
    "marginal_log_predictive",
    "mark_check",
    "mark_residuals",
    "network",
    "plot_comparison",
    "population_check",
    "predict_channels",
    "predictive_log_likelihood",
    "prior_check",
    "radius_profile",
    "report",
    "residual_map",
    "simulation_based_calibration",
    "smoothed_residuals",
    "super_thinning",
    "time_rescaling",
    "two_sample_test",
    "wave_spectrum",
]
