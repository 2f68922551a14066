"""The univariate Hawkes process with an exponential kernel."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from numpyro.distributions import constraints

from ppmodels._core.limits import poisson_counts
from ppmodels._core.padding import pad, padded_size
from ppmodels._core.precision import array_module
from ppmodels.data import Events
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._gaps import unwatched
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions.excitation._branching import simulate_generations
from ppmodels.distributions.excitation._exponential import (
    Chunks,
    event_sums,
    excitation_at,
    kernel_mass,
    log_intensity_sum,
    pack_chunks,
)
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.distributions.excitation._variants import MultivariateHawkesProcess


class HawkesProcess(PointProcess):
    """Intensity ``baseline + branching_ratio * decay * sum(exp(-decay * (t - s)))`` over events ``s < t``.

    Equal times do not excite each other, and nothing excites across replicates. The value, gradient and
    Hessian of ``log_prob`` take one pass together, O(N) in time and memory.

    Args:
        baseline: The rate with no history, per unit of time.
        branching_ratio: The expected number of events that one event triggers directly.
        decay: The rate at which excitation fades, per unit of time.

    Under a plate of records, each parameter may have an entry for each.

    Example:
        >>> len(pp.distributions.HawkesProcess(0.5, 0.5, 1.0).simulate((0, 1000))) > 500
        True
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "baseline": constraints.nonnegative,
        "branching_ratio": constraints.nonnegative,
        "decay": constraints.positive,
    }

    def __init__(self, baseline: Any, branching_ratio: Any, decay: Any, *, validate_args: bool | None = None) -> None:
        self.baseline, self.branching_ratio, self.decay = baseline, branching_ratio, decay
        shapes = [np.shape(each) for each in (baseline, branching_ratio, decay)]
        super().__init__(np.broadcast_shapes(*shapes), validate_args=validate_args)

    def _theta(self) -> jax.Array:
        return jnp.array([self.baseline, self.branching_ratio, self.decay], dtype=float)

    def pack(self, records: Records) -> Any:
        if not are_plain(records):
            return self._excitation.pack(records)
        return pack_chunks([record.times for record in records], [record.window for record in records])

    def _integral(self, chunks: Chunks) -> jax.Array:
        return self.baseline * chunks.duration + self.branching_ratio * kernel_mass(self._theta()[2:], chunks)

    def packed_log_prob(self, packed: Any) -> jax.Array:
        if not isinstance(packed, Chunks):
            return self._excitation.packed_log_prob(packed)
        return log_intensity_sum(self._theta(), packed) - self._integral(packed)

    def expect(self, packed: Any) -> tuple[jax.Array, Any]:
        """Expected numbers of background and of triggered events, and the total lag from parent to child."""
        if not isinstance(packed, Chunks):
            return self._excitation.expect(packed)
        logs, r, ra, rb = event_sums(self._theta(), packed, 1)
        peak = self.branching_ratio * self.decay
        return logs - self._integral(packed), (self.baseline * r, peak * ra, peak * rb)

    def expected_log_prob(self, statistics: Any, packed: Any) -> jax.Array:
        if not isinstance(packed, Chunks):
            return self._excitation.expected_log_prob(statistics, packed)
        # The integral keeps its edge term. Taking each kernel's mass as 1 would move the optimum.
        background, triggered, lag = statistics
        peak = jnp.where(triggered > 0, self.branching_ratio * self.decay, 1.0)
        events = xlogy(background, self.baseline) + triggered * jnp.log(peak) - self.decay * lag
        return events - self._integral(packed)

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        if not are_plain(records):
            return self._excitation.intensities(records, at)
        excitation = excitation_at(self.decay, [record.times for record in records], at)
        return (self.baseline + self.branching_ratio * self.decay * excitation)[:, None]

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        if not are_plain(records):
            return self._excitation.compensators(records, at)
        pairs = list(zip(records, at, strict=True))
        elapsed = pad(np.concatenate([times - record.window[0] for record, times in pairs]))
        earlier = pad(np.concatenate([np.searchsorted(record.times, times) for record, times in pairs]))
        excitation = excitation_at(self.decay, [record.times for record in records], at)
        return (self.baseline * elapsed + self.branching_ratio * (earlier - excitation))[:, None]

    def _memory_cost(self, records: Records) -> int:
        return padded_size(total_count(records))

    def draw(self, like: Events, rng: np.random.Generator, cap: int, history: Any = None) -> Events:
        if not are_plain((like,)) or (history is not None and (len(history.gaps) or len(unwatched(history)))):
            return self._excitation.draw(like, rng, cap, history)
        [count] = poisson_counts(np.array([float(self.baseline) * like.duration]), rng, cap)
        immigrants = Sources(like.domain.uniform(count, rng), np.zeros(count, dtype=int), np.ones(count), like.window)
        general = self._excitation
        earlier = None if history is None else general.sources(history)
        return like._like(
            simulate_generations(
                general.filters(), immigrants, earlier, lambda codes: np.ones(len(codes)), rng, cap
            ).times
        )

    def check(self, records: Records) -> None:
        super().check(records)
        if self.batch_shape:
            raise ValueError(
                f"Each parameter must be one number; got shape {self.batch_shape}. For a hierarchy, observe the "
                "records under a numpyro.plate."
            )

    @property
    def _excitation(self) -> MultivariateHawkesProcess:
        return MultivariateHawkesProcess(
            self.baseline, array_module(self.branching_ratio).reshape(self.branching_ratio, (1, 1)), self.decay
        )


def are_plain(records: Records) -> bool:
    """Whether every event that acts is scored, on a window with no gaps. The fused likelihood is for those."""
    return all(record._history is None and not len(record._gaps) for record in records)
