"""The likelihood of several channels that share one exponential kernel, with its derivatives."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels.distributions._callbacks import with_derivatives
from ppmodels.distributions.excitation._components import Exponentials

if TYPE_CHECKING:
    from ppmodels.distributions.excitation._self_exciting import Grouped


@with_derivatives
@jax.jit(static_argnums=2)
def one_decay_terms(theta: Any, packed: "Grouped", order: int) -> tuple[jax.Array, ...]:
    """For rows of (baseline, peaks) and then the decay: the log intensities less the kernels' mass.

    Targets share only the decay, so the Hessian is a block for each and a border, and costs one pass.
    """
    n = round(np.sqrt(len(theta) - 0.75) - 0.5)
    rows, decay, targets = theta[:-1].reshape(n, n + 1), theta[-1:], packed.targets

    def features(decay: Any) -> Any:
        components = Exponentials(decay)
        return components.sums(packed.history, n)[:, :, 0], components.totals(packed.history, n)[0]

    def with_slope(decay: Any) -> Any:
        return jax.jvp(features, (decay,), (jnp.ones(1),))

    if order == 2:
        ((sums, mass), (slopes, mass_slope)), (_, (bends, mass_bend)) = jax.jvp(with_slope, (decay,), (jnp.ones(1),))
    else:
        (sums, mass), (slopes, mass_slope) = with_slope(decay)
    peaks, outgoing = rows[targets, None, 1:], rows[:, 1:].sum(axis=0)
    rates = jnp.where(packed.real, rows[targets, :1] + jnp.sum(sums * peaks, axis=2), 1.0)
    value, inverse = jnp.sum(jnp.log(rates)) - outgoing @ mass, (packed.real / rates)[..., None]
    if order == 0:
        return (value,)

    def by_target(values: Any) -> Any:
        return jax.ops.segment_sum(values, targets, n)

    scores = jnp.concatenate(
        [inverse, sums * inverse, jnp.sum(slopes * peaks, axis=2, keepdims=True) * inverse], axis=2
    )
    totals = by_target(scores.sum(axis=1))
    gradient = jnp.append(totals[:, :-1] - jnp.append(0, mass), totals[:, -1].sum() - outgoing @ mass_slope)
    if order == 1:
        return value, gradient
    blocks = -by_target(jnp.einsum("gki,gkj->gij", scores, scores))
    border = (
        blocks[:, -1, :-1] + jnp.pad(by_target(jnp.sum(slopes * inverse, axis=1)) - mass_slope, ((0, 0), (1, 0)))
    ).ravel()
    corner = blocks[:, -1, -1].sum() + jnp.sum(bends * peaks * inverse) - outgoing @ mass_bend
    inner = (jnp.eye(n)[:, None, :, None] * blocks[:, :-1, None, :-1]).reshape(len(border), -1)
    return value, gradient, jnp.block([[inner, border[:, None]], [border, corner]])
