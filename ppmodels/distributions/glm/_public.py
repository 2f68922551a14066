"""The GLM for a user's own models."""

import functools
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.precision import array_module
from ppmodels.distributions.glm._covariates import NO_COVARIATES, NO_INPUTS
from ppmodels.distributions.glm._design import HistoryDesign, check_lag_basis, default_step
from ppmodels.distributions.glm._process import LINKS, HistoryProcess


class GLMProcess(HistoryProcess):
    """A rate that follows the channels' earlier events through a basis of lags, as in ``pp.GLM``.

    For inputs and covariates, call ``pp.GLM`` itself inside your function.

    Args:
        baseline: One rate, or one for each channel.
        weights: Shape ``(target, source, basis)``, or ``(basis,)`` for one channel.
        basis: A ``BSpline``, ``RaisedCosine`` or ``Boxcar`` whose domain is the lags that matter.
        link: ``"exp"``, ``"softplus"`` or ``"identity"``.

    Example:
        >>> refractory = pp.distributions.GLMProcess(20.0, np.array([-50.0]), pp.bases.Boxcar([0, 0.01]))
        >>> bool(np.diff(refractory.simulate((0, 10)).times).min() > 0.01)
        True
    """

    def __init__(self, baseline: Any, weights: Any, basis: Any, link: str = "exp") -> None:
        check_choice("link", link, LINKS)
        n = int(np.size(baseline))
        if np.size(weights) != n * n * check_lag_basis(basis).n_basis:
            raise ValueError(f"weights must have shape ({n}, {n}, {basis.n_basis}); got {np.shape(weights)}.")
        xp = array_module(baseline, weights)
        rows = xp.reshape(weights, (n, -1))
        super().__init__(_design(basis, n), link, False, xp.reshape(baseline, n), rows, tuple(range(n)))


# The caches of features know a design by its identity.
@functools.lru_cache(maxsize=8)
def _design(basis: Any, n_channels: int) -> HistoryDesign:
    return HistoryDesign(basis, "all", n_channels, NO_INPUTS, NO_COVARIATES, default_step(basis))
