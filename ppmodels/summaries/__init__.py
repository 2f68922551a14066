"""Summary functions of patterns and of events. Each takes a data object, or a list of replicates to pool."""

from ppmodels.summaries._contrast import Contrast, minimum_contrast
from ppmodels.summaries._curve import Curve
from ppmodels.summaries._kernel import KernelIntensity, TypeProbabilities, kernel_intensity, type_probabilities
from ppmodels.summaries._marks import mark_correlation, mark_k_function, mark_variogram
from ppmodels.summaries._nearest import f_function, g_function, j_function
from ppmodels.summaries._second_order import k_function, l_function, pair_correlation, spectral_density
from ppmodels.summaries._space_time import SpaceTimeK, space_time_k
from ppmodels.summaries._temporal import autocorrelogram, cross_correlogram, fano_factor, interval_distribution

__all__ = [
    "Contrast",
    "Curve",
    "KernelIntensity",
    "SpaceTimeK",
    "TypeProbabilities",
    "autocorrelogram",
    "cross_correlogram",
    "f_function",
    "fano_factor",
    "g_function",
    "interval_distribution",
    "j_function",
    "k_function",
    "kernel_intensity",
    "l_function",
    "mark_correlation",
    "mark_k_function",
    "mark_variogram",
    "minimum_contrast",
    "pair_correlation",
    "space_time_k",
    "spectral_density",
    "type_probabilities",
]
