"""Deterministic intensities, split into features of the place (NumPy) and a function of them (JAX)."""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records, grouped
from ppmodels.domains._axes import OnAxes, on_axes, plans_on
from ppmodels.domains._grid import AxisPlan, Grid
from ppmodels.domains._narrow import Hint, Probe
from ppmodels.domains._quadrature import ORDER, gauss
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import Nodes

# As many as the default grid in the plane has nodes, so that the same compiled operations serve.
_PLACES_AT_ONCE = 2**14


def smooth_plan(bounds: np.ndarray, axis: int) -> AxisPlan:
    """For a function of which nothing is known: 1,000, 128 or 32 nodes an axis in 1, 2 or 3 dimensions."""
    return AxisPlan(scale=float(bounds[axis, 1] - bounds[axis, 0]) / (250, 32, 8)[len(bounds) - 1])


def weighted_logs(counts: Any, values: Any) -> jax.Array:
    """``counts * log(values)``, which is harmless to gradients where a count is 0."""
    return counts * jnp.log(jnp.where(counts > 0, values, 1.0))


class Rate:
    """An intensity with one column a channel."""

    n_channels = 1
    order = ORDER
    has_basis = False
    has_gaussian_block = False
    # Whether it is constant between its breaks in time.
    is_stepped = False
    # Whether quadrature in time is refined by halving all its panels.
    is_halved = False
    # How many times the usual error its integral in space may have.
    slack = 1.0
    integral: Callable[[Any, Any], Any] | None = None

    def record_key(self, record: Any) -> Hashable:
        """Records with equal keys have the same features at the same places."""
        return None

    def for_record(self, record: Any) -> "Rate":
        """The version whose features are those of a record."""
        return self

    def record_features(self, records: Records) -> np.ndarray | None:
        """If the features are constant within each record, a row for each."""
        return None

    def features_in(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        """At ``at[k]`` in record ``k``, record after record."""
        constant = self.record_features(records) if len(records) > 1 else None
        if constant is not None:
            return np.repeat(constant, list(map(len, at)), axis=0)
        pairs = [(record, own) for record, own in zip(records, at, strict=True) if len(own)] or [(records[0], at[0])]
        if len(grouped(tuple(record for record, _ in pairs), self.record_key)) == 1:
            return self.for_record(pairs[0][0]).features(np.concatenate(at))
        return np.concatenate([self.for_record(record).features(own) for record, own in pairs])

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        """Times at which the intensity is known not to be smooth."""
        return np.zeros(0)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        """How to cut each axis of a box in space."""
        return [smooth_plan(bounds, axis) for axis in range(len(bounds))]

    def space_time_plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        """How to cut time, and each axis of the region."""
        return self.plans(bounds)

    def is_separable(self, bounds: np.ndarray) -> bool:
        """Over time by region, whether it is a positive function of time, times one of place."""
        return False

    def for_located(self) -> "Rate":
        """The version that takes places ``(t, x, y)``."""
        return self

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        """A rule of its own over some windows in space, in place of a grid."""
        return None

    def hints(self) -> tuple[Hint, ...]:
        """The narrow features that it has at any parameters."""
        return ()

    def probe(self) -> Probe | None:
        """At these parameters, the part of it that is given by functions, and so could have any shape."""
        return None

    def tolerance(self, count: int) -> float:
        """The error allowed in an integral over time, in events."""
        return 1e-5 + 1e-9 * count

    def features(self, at: np.ndarray) -> np.ndarray:
        """Shape ``(len(at), features)``."""
        raise NotImplementedError

    def values(self, features: Any) -> jax.Array:
        """From shape ``(..., features)`` to ``(..., channels)``."""
        raise NotImplementedError

    def times(self, factors: Any) -> "Rate":
        """A copy whose values in each channel are so many times larger, to judge its quadrature by."""
        scaled = copy.copy(self)
        scaled.values = lambda features: self.values(features) * factors  # type: ignore[method-assign]
        scaled.for_record = lambda record: self.for_record(record).times(factors)  # type: ignore[method-assign]
        return scaled

    def panel_means(self, features: Any) -> jax.Array:
        """From Gauss nodes, shape ``(panels, order, features)``, to ``(panels, channels)``."""
        return jnp.einsum("pnc,n->pc", self.values(features), gauss(features.shape[1])[1])

    def summary(self, at: np.ndarray, counts: np.ndarray) -> Any:
        """What ``log_sum`` needs of some places, with counts of shape ``(places, channels)``."""
        return self.summary_of(self.features(at), counts)

    def summary_of(self, features: np.ndarray, counts: np.ndarray) -> Any:
        """The same from the places' features."""
        return pad(features, repeat=True), pad(counts.astype(float))

    def log_sum(self, summary: Any) -> jax.Array:
        """The sum of the log rate over the events."""
        features, counts = summary
        return weighted_logs(counts, self.values(features)).sum()

    def cell_features(self, grid: Grid) -> Any:
        return pad(self.features(grid.points), 128, repeat=True)

    def node_features(self, nodes: Nodes) -> np.ndarray:
        """Shape ``(padded nodes, features)``."""
        return pad(self.features(nodes.points), 128, repeat=True)

    def row_features(self, rule: Grid | Nodes) -> np.ndarray:
        """With no padding, those whose ``values`` are the rate that the likelihood takes on a rule in space."""
        return self.features(rule.points)

    def cell_values(self, cells: Any) -> jax.Array:
        """Shape ``(padded cells, channels)``."""
        return self.values(cells)

    def padded(self, at: np.ndarray) -> jax.Array:
        """Shape ``(padded, channels)``."""
        return self.values(pad(self.features(at), repeat=True))

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """Concrete values, shape ``(len(at), channels)``."""
        return self.check(np.asarray(self.padded(at))[: len(at)], at)

    def check(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        bad = ~(np.isfinite(values) & (values >= 0)).all(axis=1)
        if bad.any():
            raise ValueError(
                f"The intensity is negative or not finite at {at[np.argmax(bad)]}. It must be a "
                "non-negative number over the whole window; check the parameters and their priors."
            )
        return values


class ConstantRate(Rate):
    is_stepped = True

    def __init__(self, rate: Any) -> None:
        if np.ndim(rate) > 2:
            raise ValueError(f"A constant rate is one number, or one a channel; got shape {np.shape(rate)}.")
        self.rate = rate
        self.n_channels = int(np.size(rate))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.zeros((len(at), 0))

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return [AxisPlan()] * len(bounds)

    def values(self, features: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(self.rate, float), (*features.shape[:-1], self.n_channels))

    def summary(self, at: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return counts.sum(axis=0).astype(float)

    def log_sum(self, summary: Any) -> jax.Array:
        return weighted_logs(summary, self.rate).sum()

    def integral(self, start: Any, end: Any) -> jax.Array:  # type: ignore[override]
        return (end - start)[:, None] * jnp.asarray(self.rate, float)


class FunctionRate(Rate):
    """A JAX function of the coordinates, which may close over parameters."""

    def __init__(self, function: Callable[..., Any], integral: Callable[..., Any] | None, n: int) -> None:
        self.function = function
        self.exact_integral = integral
        self.n_channels = n
        if integral is not None:
            self.integral = lambda start, end: self._columns(integral(start, end), len(start))

    def for_located(self) -> "FunctionRate":
        is_ready = isinstance(getattr(self.function, "func", self.function), OnAxes)
        return self if is_ready else FunctionRate(on_axes(self.function), self.exact_integral, self.n_channels)

    def space_time_plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        function: Any = getattr(self.function, "func", self.function)
        return plans_on(function.axes, bounds)

    def features(self, at: np.ndarray) -> np.ndarray:
        return at[:, None] if at.ndim == 1 else at

    def probe(self) -> Probe:
        return Probe(self._totals, "The intensity")

    def _totals(self, at: np.ndarray) -> np.ndarray:
        totals = np.empty(len(at))
        for first in range(0, len(at), _PLACES_AT_ONCE):
            own = at[first : first + _PLACES_AT_ONCE]
            # A hint is called from NumPy code, which may be preparing data in the middle of a trace.
            with jax.ensure_compile_time_eval():
                values = np.asarray(self.values(pad(own, _PLACES_AT_ONCE, repeat=True)))
            totals[first : first + len(own)] = values[: len(own)].sum(axis=1)
        return totals

    def values(self, features: Any) -> jax.Array:
        flat = jnp.reshape(features, (-1, features.shape[-1]))
        values = self._columns(self.function(*flat.T), len(flat))
        # A negative rate between the events would be rewarded by the integral, so it is made invalid.
        return jnp.where(values < 0, jnp.nan, values).reshape(*features.shape[:-1], self.n_channels)

    def _columns(self, values: Any, n: int) -> jax.Array:
        values = jnp.asarray(values, float)
        if values.shape not in ((), (n,), (n, self.n_channels)):
            raise ValueError(
                f"The intensity or its integral gave shape {values.shape} for {n} places. It must give one "
                f"value a place, or shape (places, {self.n_channels}) for the channels."
            )
        return jnp.broadcast_to(values[:, None] if values.ndim == 1 else values, (n, self.n_channels))
