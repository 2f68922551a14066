"""What default priors are built from."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels.data._replicates import Records, mean_rate
from ppmodels.parameters._parameter import Axis


def channel_axes(records: Records) -> tuple[Axis, ...]:
    names = records[0]._names
    return (("channel", names),) if names else ()


def channel_rates(records: Records) -> np.ndarray:
    """One number, or one for each channel."""
    return mean_rate(records).reshape([len(labels) for _, labels in channel_axes(records)])


def normal(loc: Any, scale: Any) -> dist.Normal:
    # Equal shapes spare NumPyro a broadcast in JAX, which would be compiled.
    return dist.Normal(*np.broadcast_arrays(loc, scale))


def log_normal(median: Any, scale: float) -> dist.LogNormal:
    return dist.LogNormal(*np.broadcast_arrays(np.log(median), scale))


def median_of(prior: dist.Normal | dist.LogNormal) -> np.ndarray:
    return np.exp(prior.loc) if isinstance(prior, dist.LogNormal) else prior.loc
