"""Distributions of a mark, given a linear predictor ``x`` and perhaps one more parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist


@dataclass(frozen=True)
class Family:
    """Each function takes ``x`` and that parameter.

    Attributes:
        extra: The suffix of that parameter's name.
        values: What a mark may be, in words.
        allows: Whether each of some marks is that.
        linked: From marks to the scale of ``x``.
        numpyro, scipy: The distribution, for each library.
    """

    extra: str | None
    values: str
    allows: Callable[[np.ndarray], np.ndarray]
    linked: Callable[[np.ndarray], np.ndarray]
    numpyro: Callable[[Any, Any], dist.Distribution]
    scipy: Callable[[Any, Any, Any], Any]
    is_discrete: bool = False


FAMILIES = {
    "normal": Family(
        "sd",
        "finite numbers",
        np.isfinite,
        lambda marks: marks,
        dist.Normal,
        lambda stats, x, sd: stats.norm(x, sd),
    ),
    "lognormal": Family(
        "sd",
        "above 0",
        lambda marks: marks > 0,
        np.log,
        dist.LogNormal,
        lambda stats, x, sd: stats.lognorm(sd, scale=np.exp(x)),
    ),
    "gamma": Family(
        "shape",
        "above 0",
        lambda marks: marks > 0,
        np.log,
        lambda x, shape: dist.Gamma(shape, shape * jnp.exp(-x)),
        lambda stats, x, shape: stats.gamma(shape, scale=np.exp(x) / shape),
    ),
    "poisson": Family(
        None,
        "whole numbers from 0",
        lambda marks: (marks >= 0) & (marks % 1 == 0),
        lambda marks: np.full(len(marks), np.log((marks.sum() + 0.5) / len(marks))),
        lambda x, _: dist.Poisson(jnp.exp(x)),
        lambda stats, x, _: stats.poisson(np.exp(x)),
        is_discrete=True,
    ),
    "bernoulli": Family(
        None,
        "0 or 1",
        lambda marks: (marks == 0) | (marks == 1),
        lambda marks: np.full(len(marks), np.log((marks.sum() + 0.5) / (len(marks) - marks.sum() + 0.5))),
        lambda x, _: dist.BernoulliLogits(x),
        lambda stats, x, _: stats.bernoulli((1 + np.tanh(x / 2)) / 2),
        is_discrete=True,
    ),
}
