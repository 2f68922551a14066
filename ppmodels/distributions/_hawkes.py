"""The univariate Hawkes process with an exponential kernel."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from numpyro.distributions import constraints

from ppmodels._core.padding import pad
from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.distributions._branching import Branching
from ppmodels.distributions._exponential import (
    Lanes,
    event_sums,
    excitation_at,
    kernel_mass,
    log_intensity_sum,
    pack_lanes,
)
from ppmodels.distributions._process import PointProcess, check_cap
from ppmodels.distributions._self_exciting import MultivariateHawkesProcess, SelfExciting


class HawkesProcess(PointProcess):
    """Intensity ``baseline + branching_ratio * decay * sum(exp(-decay * (t - s)))`` over events ``s < t``.

    Equal times do not excite each other, and nothing excites across replicates. The value, gradient and
    Hessian of ``log_prob`` take one pass together, O(N) in time and memory.

    Args:
        baseline: The rate with no history, per unit of time.
        branching_ratio: The expected number of events that one event triggers directly.
        decay: The rate at which excitation fades, per unit of time.

    Example:
        >>> len(pp.distributions.HawkesProcess(0.5, 0.5, 1.0).simulate((0, 1000))) > 500
        True
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "baseline": constraints.nonnegative,
        "branching_ratio": constraints.nonnegative,
        "decay": constraints.positive,
    }
    _has_memory = True

    def __init__(self, baseline: Any, branching_ratio: Any, decay: Any, *, validate_args: bool | None = None) -> None:
        self.baseline, self.branching_ratio, self.decay = baseline, branching_ratio, decay
        for name in self.arg_constraints:
            if np.shape(getattr(self, name)):
                raise ValueError(
                    f"{name} must be one number; got shape {np.shape(getattr(self, name))}. For a hierarchy, "
                    "observe each record at a site of its own."
                )
        super().__init__(validate_args=validate_args)

    def _theta(self) -> jax.Array:
        return jnp.array([self.baseline, self.branching_ratio, self.decay], dtype=float)

    def _pack(self, records: Records) -> Lanes:
        return pack_lanes([record.times for record in records], [record.window for record in records])

    def _integral(self, lanes: Lanes) -> jax.Array:
        return self.baseline * lanes.duration + self.branching_ratio * kernel_mass(self._theta()[2:], lanes)

    def _log_prob(self, packed: Lanes) -> jax.Array:
        return log_intensity_sum(self._theta(), packed) - self._integral(packed)

    def _expect(self, packed: Lanes) -> tuple[jax.Array, Any]:
        """Expected numbers of background and of triggered events, and the total lag from parent to child."""
        logs, r, ra, rb = event_sums(self._theta(), packed, 1)
        peak = self.branching_ratio * self.decay
        return logs - self._integral(packed), (self.baseline * r, peak * ra, peak * rb)

    def _expected_log_prob(self, statistics: Any, packed: Lanes) -> jax.Array:
        # The integral keeps its edge term. Taking each kernel's mass as 1 would move the optimum.
        background, triggered, lag = statistics
        peak = jnp.where(triggered > 0, self.branching_ratio * self.decay, 1.0)
        events = xlogy(background, self.baseline) + triggered * jnp.log(peak) - self.decay * lag
        return events - self._integral(packed)

    def _intensity(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        excitation = excitation_at(self.decay, [record.times for record in records], at)
        return (self.baseline + self.branching_ratio * self.decay * excitation)[:, None]

    def _compensator(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        pairs = list(zip(records, at, strict=True))
        elapsed = pad(np.concatenate([times - record.window[0] for record, times in pairs]))
        earlier = pad(np.concatenate([np.searchsorted(record.times, times) for record, times in pairs]))
        excitation = excitation_at(self.decay, [record.times for record in records], at)
        return (self.baseline * elapsed + self.branching_ratio * (earlier - excitation))[:, None]

    def _simulate(self, like: Events, rng: np.random.Generator, cap: int, history: Any = None) -> Events:
        """The cluster representation, a generation at a time."""
        baseline, ratio, decay = float(self.baseline), float(self.branching_ratio), float(self.decay)
        start, end = like.window
        cause = (
            f"with a branching ratio of {ratio:.3g}, 1 or more, the process explodes"
            if ratio >= 1
            else f"about {baseline * like.duration / (1 - ratio):.3g} are expected"
        )
        check_cap(baseline * like.duration, cap, cause, 2)
        parents = rng.uniform(start, end, rng.poisson(baseline * like.duration))
        generations, count, strength = [parents], len(parents), np.ones(len(parents))
        if history is not None:
            # The kernel has no memory, so the whole past acts as one weighted parent at the start.
            parents = np.append(parents, start)
            strength = np.append(strength, np.exp(-decay * (start - history.times)).sum())
        while len(parents):
            inside = -np.expm1(-decay * (end - parents))
            expected = ratio * strength * inside
            check_cap(expected.sum(), cap, cause, 2)
            litters = rng.poisson(expected)
            count += litters.sum()
            check_cap(count, cap, cause)
            lags = -np.log1p(-rng.random(litters.sum()) * np.repeat(inside, litters)) / decay
            parents = np.minimum(np.repeat(parents, litters) + lags, end)
            generations.append(parents)
            strength = np.ones(len(parents))
        return like._like(np.concatenate(generations))

    def _check(self, records: Records) -> None:
        super()._check(records)
        if any(record._history is not None for record in records):
            raise ValueError("HawkesProcess takes no history before the window. Use MultivariateHawkesProcess.")

    def _general(self) -> SelfExciting:
        return MultivariateHawkesProcess(self.baseline, np.reshape(self.branching_ratio, (1, 1)), self.decay)

    def _filters(self) -> tuple[Any, np.ndarray]:
        return self._general()._filters()

    def _branching(self, record: Events, tolerance: float) -> Branching:
        return self._general()._branching(record, tolerance)
