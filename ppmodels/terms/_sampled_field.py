"""A field in a user's own NumPyro function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ppmodels.bases import BSpline
from ppmodels.data._replicates import as_records
from ppmodels.distributions._process import empty_record
from ppmodels.parameters._parameter import channel_rates
from ppmodels.terms.core._term import Context
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._variable import coordinates_of

_DEFAULT_SPLINES = {1: 20, 2: 8, 3: 5}


def sample_field(
    name: str,
    data: Any,
    n_basis: Any = None,
    *,
    window: Any = None,
    length_scale: Any = None,
    sd: Any = None,
    smoothness: float = 1.5,
) -> Callable[..., jax.Array]:
    """Sample a Gaussian field with mean zero, like ``pp.LGCP``'s, inside a NumPyro function.

    Its sites are ``name_length_scale``, ``name_sd`` and the standard normal ``name_noise``.

    Args:
        name: Before the names of its sites.
        data: Whose window it covers.
        n_basis: The number of cubic splines along each axis. The default is 20 in time, 8 in the plane and 5 in a box.
        window: To cover instead, as for forecasts. Beyond it the field is NaN, and is never extrapolated.
        length_scale, sd: A prior or a value for each. The defaults are those of ``pp.LGCP``.
        smoothness: Of the Matérn correlation: 0.5, 1.5 or 2.5.

    Returns:
        A JAX function of ``t``, or of ``x, y``.

    Example:
        >>> import jax.numpy as jnp, numpyro
        >>> def model(events):
        ...     level = numpyro.sample("level", dist.Normal(0, 2))
        ...     field = pp.terms.sample_field("field", events, 8, length_scale=40.0, sd=1.0)
        ...     process = pp.distributions.PoissonProcess(lambda t: jnp.exp(level + field(t)))
        ...     numpyro.sample("events", process, obs=events)
        >>> rate = pp.fit(model, pp.datasets.coal()).intensity([1860, 1920]).mean
        >>> bool(rate[0] > 2 * rate[1])
        True
    """
    records = as_records(data if window is None else empty_record(window))
    if records[0]._in_space:
        raise ValueError("For events with locations, give events.unlocated() or events.pattern(), or use pp.LGCP.")
    sizes = _DEFAULT_SPLINES[records[0].domain.dim] if n_basis is None else n_basis
    coordinates = {each.name: each.given for each in coordinates_of(records[0])}
    with jax.ensure_compile_time_eval():
        field = Field(coordinates, n_basis=sizes, smoothness=smoothness)._named(name).bound(records)
        field = field.adapted(Context(records, (), "log", channel_rates(records)))
    hyper = {}
    for parameter, given in zip(field.hyperparameters, (length_scale, sd), strict=True):
        prior = field.default_priors[parameter.name] if given is None else parameter.check_prior(given)
        is_random = isinstance(prior, numpyro.distributions.Distribution)
        hyper[parameter.name] = numpyro.sample(parameter.name, prior) if is_random else prior
    noise = field.parameters[-1].sample(field.default_priors[name], f"{name}_noise")
    weights = field.unwhitened(field.hyper(hyper), noise)
    factors = field.basis.factors

    def values(*coordinates: Any) -> jax.Array:
        if len(coordinates) != len(factors):
            raise ValueError(f"The field {name!r} takes {len(factors)} coordinate(s); got {len(coordinates)}.")
        columns = jnp.broadcast_arrays(*map(jnp.asarray, coordinates))
        designs = [_design(factor, column.ravel()) for factor, column in zip(factors, columns, strict=True)]
        total = jnp.tensordot(designs[0], weights, 1)
        for design in designs[1:]:
            total = jnp.einsum("nk,nk...->n...", design, total)
        return total.reshape(columns[0].shape)

    return values


def _design(factor: BSpline, at: jax.Array) -> jax.Array:
    """``factor.design`` in JAX, from the polynomial between each two knots."""
    knots = factor.knots
    widths = np.diff(knots)
    shares = (np.arange(factor.degree + 1) + 0.5) / (factor.degree + 1)
    samples = factor.design((knots[:-1, None] + widths[:, None] * shares).ravel())
    coefficients = np.linalg.solve(np.vander(shares), samples.reshape(len(widths), len(shares), -1))
    piece = jnp.clip(((at - knots[0]) / widths[0]).astype(int), 0, len(widths) - 1)
    share = (at - knots[0]) / widths[0] - piece
    values = jnp.einsum("np,npk->nk", jnp.vander(share, len(shares)), jnp.asarray(coefficients)[piece])
    is_inside = (share > -1e-9) & (share < 1 + 1e-9)
    return jnp.where(is_inside[:, None], values, jnp.nan)
