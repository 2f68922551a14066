"""Kernels for NumPyro's own ``MCMC``, for the models that NUTS alone cannot sample."""

from ppmodels.kernels._labels import LabelsKernel
from ppmodels.kernels._parents import ParentsKernel

__all__ = ["LabelsKernel", "ParentsKernel"]
