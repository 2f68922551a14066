"""Shapes of excitation, as weighted sums of components."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from ppmodels.distributions._components import Exponentials, Lagged

_STEP = 0.5
_RATES = 1e-4 * np.exp(_STEP * np.arange(69))


def array_module(*values: Any) -> Any:
    """NumPy for concrete parameters, which spares a simulation JAX's dispatch, and else JAX."""
    return np if all(isinstance(value, np.ndarray | np.generic | float | int) for value in values) else jnp


@dataclass(frozen=True)
class Kernel:
    """``weights`` has a column for each component, and one row, or a row for each target."""

    components: Exponentials | Lagged
    weights: Any


def exponential_kernel(decay: Any, shares: Any = None) -> Kernel:
    """Of unit mass: one decay, one for each target, or with ``shares`` a mixture of several."""
    xp = array_module(decay, 0.0 if shares is None else shares)
    rates = xp.atleast_1d(xp.asarray(decay, dtype=float))
    return Kernel(Exponentials(rates), xp.diag(rates) if shares is None else (shares * rates)[None])


def omori_kernel(c: Any, p: Any, span: Any, slope: Any = None) -> Kernel:
    """``(lag + c)^-p``, as 70 exponentials.

    It is the integral over s of ``s^p exp(-s (lag + c)) / gamma(p)`` in log s, taken by the trapezoid rule. For
    ``lag + c`` between 1e-9 and 1 times the span, the relative error is under 1e-7 for p from 0.9 to 1.2, and under
    4e-6 up to p = 3. The rule's endless run of slower terms is summed into one, at their mean rate for p = 1.
    """
    xp = array_module(c, p, span)
    log_gamma = (scipy.special if xp is np else jax.scipy.special).gammaln(p)
    rates = _RATES / span
    lumped = rates[0] * np.expm1(_STEP) / np.expm1(2 * _STEP)
    weights = _STEP * xp.exp(p * xp.log(rates) - rates * c - log_gamma)
    first = _STEP * xp.exp(p * xp.log(rates[0]) - lumped * c - log_gamma) / xp.expm1(_STEP * p)
    return Kernel(Exponentials(xp.append(lumped, rates), slope), xp.append(first, weights)[None])


def omori_integral(lag: Any, c: Any, p: Any) -> Any:
    """Of ``(t + c)^-p`` from 0 to a lag, smooth through p = 1."""
    log_ratio = jnp.log1p(lag / c)
    x = (1 - p) * log_ratio
    safe = jnp.where(jnp.abs(x) < 1e-4, 1.0, x)
    return c ** (1 - p) * log_ratio * jnp.where(jnp.abs(x) < 1e-4, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)
