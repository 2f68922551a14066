"""Shapes of excitation, as weighted sums of components."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ppmodels._core.precision import array_module
from ppmodels.distributions.excitation._components import Exponentials, Lagged
from ppmodels.distributions.excitation._power_law import Nodes, PowerLaw


@dataclass(frozen=True)
class Kernel:
    """``weights`` has a column for each component, and one row, or a row for each target."""

    components: Exponentials | Lagged
    weights: Any


def exponential_kernel(decay: Any, shares: Any = None, slope: Any = None) -> Kernel:
    """Of unit mass: one decay, one for each target, or with ``shares`` a mixture of several."""
    xp = array_module(decay, 0.0 if shares is None else shares)
    rates = xp.atleast_1d(xp.asarray(decay, dtype=float))
    return Kernel(Exponentials(rates, slope), xp.diag(rates) if shares is None else (shares * rates)[None])


def power_law_kernel(law: PowerLaw, nodes: Nodes) -> Kernel:
    rates = array_module(nodes.log_rates).exp(nodes.log_rates)
    if law.taper is not None:
        rates = rates + law.taper
    return Kernel(Exponentials(rates, law.slope), law.weights(nodes)[None])


def omori_kernel(c: Any, p: Any, span: Any, slope: Any = None) -> Kernel:
    """``(lag + c)^-p`` for lags up to ``span``."""
    law = PowerLaw(c, p, span, slope)
    return power_law_kernel(law, law.nodes())


def omori_integral(lag: Any, c: Any, p: Any) -> Any:
    """Of ``(t + c)^-p`` from 0 to a lag, smooth through p = 1."""
    log_ratio = jnp.log1p(lag / c)
    x = (1 - p) * log_ratio
    safe = jnp.where(jnp.abs(x) < 1e-4, 1.0, x)
    return c ** (1 - p) * log_ratio * jnp.where(jnp.abs(x) < 1e-4, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)
