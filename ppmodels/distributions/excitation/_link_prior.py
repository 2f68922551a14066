"""The prior of a network's links, which learns how strong and how sparse they are."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, logsumexp
from scipy import special

from ppmodels.data._replicates import Records, mean_rate, total_count

STRENGTH_SHAPE = 0.5
_SHAPES = 64
_DENSEST = 4.0
_NODES = 64
# A link from a rare source to a busy target may be large, but is not expected to be more than this times the usual.
_MOST_UNEVEN = 10.0
# The rate of the strength's prior, where the baselines' priors do not pull on it.
STRENGTH_RATE = 2.0
# The events that the baselines' priors may add to the total, in its standard deviations.
_MOST_ADDED = 0.25
PRESENCE_SHAPE = 0.5
# Under a smaller shape, a link that is present could pass for an absent one.
PRESENT_SHAPES = np.geomspace(1.0, 6.0, 64)
# With more links than this, some are near zero, where no Gaussian fits.
FEW_LINKS = 9


def link_shapes(fan_in: float) -> np.ndarray:
    """From half a link for each target, to links that are all alike. A large network tells close shapes apart."""
    return np.geomspace(0.5 / fan_in, _DENSEST, max(_SHAPES, round(2 * fan_in)))


def censored_fit(logs: np.ndarray, threshold: float, shapes: np.ndarray) -> np.ndarray:
    """The likeliest log strength and index of the shape, for logs of scaled links that are unseen below a threshold."""
    seen = logs[logs >= threshold]
    n_unseen = len(logs) - len(seen)
    total = np.exp(seen).sum()
    strengths = np.geomspace(total + 1e-3 * np.exp(threshold), total + (n_unseen + 1) * np.exp(threshold), 40)
    strengths = strengths[:, None] / len(logs)
    rates = shapes / strengths
    values = len(seen) * (shapes * np.log(rates) - special.gammaln(shapes)) + shapes * seen.sum() - rates * total
    values += n_unseen * np.log(special.gammainc(shapes, rates * np.exp(threshold)) + 1e-300)
    strength, shape = np.unravel_index(np.argmax(values), values.shape)
    return np.array([np.log(strengths[strength, 0]), shape])


class LinkPrior(dist.Distribution):
    """Gamma links with mean ``strength * scales``, which share their strength and their shape.

    The strength, about the share of events that are triggered, is ``Gamma(1/2, strength_rate)``. The shape is one of
    ``shapes``, all equally likely: a small one makes most links nearly zero and a few large. Both are summed out.
    The first ``batch_ndim`` axes of ``scales`` count separate groups of links, each with its own strength and shape.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"strength_rate": dist.constraints.positive}
    pytree_data_fields = ("scales", "shapes", "strength_rate")

    def __init__(self, scales: Any, shapes: Any, strength_rate: Any, batch_ndim: int = 0) -> None:
        self.scales = scales
        self.shapes = shapes
        self.strength_rate = strength_rate
        super().__init__(np.shape(scales)[:batch_ndim], np.shape(scales)[batch_ndim:], validate_args=False)

    @property
    def description(self) -> str:
        return f"Gamma links of learned sparsity, and a shared strength Gamma(0.5, {float(self.strength_rate):.4g})"

    @property
    def batch_ndim(self) -> int:
        return len(self.batch_shape)

    @dist.constraints.dependent_property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.positive, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        keys = jax.random.split(key, 3)
        shared = sample_shape + self.batch_shape + (1,) * len(self.event_shape)
        shape = jax.random.choice(keys[0], jnp.asarray(self.shapes), shared)
        strength = jax.random.gamma(keys[1], STRENGTH_SHAPE, shared) / self.strength_rate
        units = jax.random.gamma(keys[2], shape, self.shape(sample_shape))
        links = units * strength * self.scales / shape
        return jnp.maximum(links, jnp.finfo(links.dtype).tiny)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        axes = tuple(range(-len(self.event_shape), 0))
        size = int(np.prod(self.event_shape))
        total = jnp.sum(value / self.scales, axes)[..., None]
        logs = jnp.sum(jnp.log(value / self.scales), axes)[..., None]
        shapes = self.shapes
        given_shape = size * (shapes * jnp.log(shapes) - gammaln(shapes)) + (shapes - 1) * logs
        given_shape += _log_integral(size * shapes - STRENGTH_SHAPE, shapes * total, self.strength_rate)
        constant = STRENGTH_SHAPE * jnp.log(self.strength_rate) - gammaln(STRENGTH_SHAPE) - np.log(len(shapes))
        return logsumexp(given_shape, axis=-1) + constant - jnp.sum(jnp.log(self.scales), axes)


class SparseLinkPrior(LinkPrior):
    """Each link is exactly 0, or with a shared chance is present. The others' means make up for those that are absent.

    That chance is ``Beta(1/2, 1/2)``, and the links that are present have one of ``PRESENT_SHAPES``.

    No gradient leads to an exact zero. So ``log_prob``, which only methods that follow gradients use, is that of its
    continuous relaxation, the ``LinkPrior`` with the same arguments.
    """

    @property
    def description(self) -> str:
        rate = float(self.strength_rate)
        return f"a learned share of exact zeros, Gamma links for the rest, and a shared strength Gamma(0.5, {rate:.4g})"

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        keys = jax.random.split(key, 3)
        shared = sample_shape + self.batch_shape + (1,) * len(self.event_shape)
        presence = jax.random.beta(keys[0], PRESENCE_SHAPE, PRESENCE_SHAPE, shared)
        links = LinkPrior(self.scales, PRESENT_SHAPES, self.strength_rate, self.batch_ndim).sample(
            keys[1], sample_shape
        )
        return jnp.where(jax.random.uniform(keys[2], links.shape) < presence, links / presence, 0.0)


def _log_integral(power: Any, below: Any, above: Any) -> jax.Array:
    """Of ``exp(-power u - below exp(-u) - above exp(u))`` over u, by the trapezoid rule about its peak."""
    root = jnp.sqrt(power**2 + 4 * below * above)
    peak = jnp.log(2 * below / (root + jnp.abs(power)))
    peak = jnp.where(power >= 0, peak, jnp.log((root + jnp.abs(power)) / (2 * above)))
    width = root**-0.5
    # A wide peak is a plateau, which ends where either exponential term passes this.
    wall = 40 + 4 * root
    first = jax.lax.stop_gradient(jnp.maximum(peak - 8 * width, jnp.log(below / wall)))
    last = jax.lax.stop_gradient(jnp.minimum(peak + 8 * width + 12 * width**2, jnp.log(wall / above)))
    step = (last - first) / (_NODES - 1)
    u = first[..., None] + step[..., None] * np.arange(_NODES)
    logs = -power[..., None] * u - below[..., None] * jnp.exp(-u) - above * jnp.exp(u)
    return logsumexp(logs, axis=-1) + jnp.log(step)


def network_baseline(records: Records, may_pull: bool = True) -> tuple[dist.Distribution, float]:
    """The default prior of a network's baselines, and the rate that the prior of its strength should have with it.

    Less baseline and more excitation give nearly the same rate. So a prior that favoured any share of background
    would, once for every channel, drag the whole network along. This one is nearly flat instead.
    But a flat prior adds an event to each channel, which shows if events are few. It is then exponential about the
    observed rate, if it ``may_pull``: the strength's prior takes up that pull.
    """
    rates = mean_rate(records)
    n = len(rates)
    pull = n - _MOST_ADDED * np.sqrt(total_count(records))
    if pull > STRENGTH_RATE and may_pull:
        return dist.Exponential(pull / n / rates), float(pull)
    return dist.HalfNormal(rates * np.sqrt(n / STRENGTH_RATE)), STRENGTH_RATE


def link_prior(
    reach: np.ndarray, fan_in: float, strength_rate: float, batch_ndim: int = 0, has_zeros: bool = False
) -> LinkPrior:
    """For ``fan_in`` links to each target, of which a unit adds ``reach`` to its rate, as a share of that rate."""
    fan_in = max(fan_in, 1.0)
    kind = SparseLinkPrior if has_zeros else LinkPrior
    return kind(1 / (reach * fan_in), link_shapes(fan_in), np.float64(strength_rate), batch_ndim)


def relative_rates(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Each source's rate over each target's, shape ``(targets, sources)``."""
    return np.maximum(sources / targets[:, None], 1 / _MOST_UNEVEN)
