"""Kernels for NumPyro's own ``MCMC``, for the models that NUTS alone cannot sample."""

from ppmodels.kernels._kernels import LabelsKernel, ParentsKernel

__all__ = ["LabelsKernel", "ParentsKernel"]
