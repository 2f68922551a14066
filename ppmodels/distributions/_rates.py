"""Deterministic intensities, split into features of the place (NumPy) and a function of them (JAX)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._grid import AxisPlan, Grid
from ppmodels.data._narrow import Guide, Probe
from ppmodels.data._sweep import Nodes
from ppmodels.distributions._quadrature import ORDER, gauss

# As many as the default grid in the plane has nodes, so that the same compiled operations serve.
_PLACES_AT_ONCE = 2**14


def statistical_tolerance(count: float) -> float:
    """An error in the integral of a hundredth of the count's own standard deviation."""
    return 0.01 * float(np.sqrt(max(count, 1)))


def smooth_plan(bounds: np.ndarray, axis: int) -> AxisPlan:
    """For a function of which nothing is known: 1,000, 128 or 32 nodes an axis in 1, 2 or 3 dimensions."""
    return AxisPlan(scale=float(bounds[axis, 1] - bounds[axis, 0]) / (250, 32, 8)[len(bounds) - 1])


class Rate:
    """An intensity with one column a channel."""

    n_channels = 1
    order = ORDER
    # Then the events enter the likelihood only through their mean features.
    is_log_linear = False
    has_basis = False
    integral: Callable[[Any, Any], Any] | None = None

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        """Times at which the intensity is known not to be smooth."""
        return np.zeros(0)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        """How to cut each axis of a box in space."""
        return [smooth_plan(bounds, axis) for axis in range(len(bounds))]

    def guides(self) -> tuple[Guide, ...]:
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

    def log_values(self, features: Any, needed: Any) -> jax.Array:
        """The log where it is needed, and something harmless to gradients elsewhere."""
        return jnp.log(jnp.where(needed, self.values(features), 1.0))

    def panel_means(self, features: Any) -> jax.Array:
        """From Gauss nodes, shape ``(panels, order, features)``, to ``(panels, channels)``."""
        return jnp.einsum("pnc,n->pc", self.values(features), gauss(features.shape[1])[1])

    def summary(self, at: np.ndarray, counts: np.ndarray) -> Any:
        """What ``log_sum`` needs of some places, with counts of shape ``(places, channels)``."""
        features = self.features(at)
        if not self.is_log_linear:
            return pad(features, repeat=True), pad(counts.astype(float))
        totals = counts.sum(axis=0).astype(float)
        return counts.T @ features / np.maximum(totals, 1)[:, None], np.diag(totals)

    def log_sum(self, summary: Any) -> jax.Array:
        features, counts = summary
        return jnp.sum(counts * self.log_values(features, counts > 0))

    def cell_features(self, grid: Grid) -> Any:
        return pad(self.features(grid.points), 128, repeat=True)

    def node_features(self, nodes: Nodes) -> np.ndarray:
        """Shape ``(padded nodes, features)``."""
        return pad(self.features(nodes.points), 128, repeat=True)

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
    is_log_linear = True

    def __init__(self, rate: Any) -> None:
        if np.ndim(rate) > 1:
            raise ValueError(f"A constant rate is one number, or one a channel; got shape {np.shape(rate)}.")
        self.rate = rate
        self.n_channels = int(np.size(rate))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.zeros((len(at), 0))

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return [AxisPlan()] * len(bounds)

    def values(self, features: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(self.rate, float), (*features.shape[:-1], self.n_channels))

    def integral(self, start: Any, end: Any) -> jax.Array:  # type: ignore[override]
        return (end - start)[:, None] * jnp.asarray(self.rate, float)


class LinearRate(Rate):
    """``design(at) @ coefficients.T``, or a function of that. Compiled code never calls the design."""

    has_log_link = False

    def __init__(self, design: Any, coefficients: Any) -> None:
        self.design, self.coefficients = design, coefficients
        self.n_channels = coefficients.shape[0]
        self.has_basis = getattr(design, "basis", None) is not None

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return self.design.breaks(span)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return self.design.plans(bounds)

    def cell_features(self, grid: Grid) -> Any:
        return self.design.on_cells(grid)

    def node_features(self, nodes: Nodes) -> np.ndarray:
        return self.design.on_cells(nodes)

    def guides(self) -> tuple[Guide, ...]:
        return self.design.guides

    def probe(self) -> Probe | None:
        return self.design.probe(np.asarray(self.coefficients), self.has_log_link)

    def features(self, at: np.ndarray) -> np.ndarray:
        return self.design(at)

    def predictor(self, features: Any) -> jax.Array:
        return jnp.matmul(features, self.coefficients.T)

    def values(self, features: Any) -> jax.Array:
        return self.predictor(features)


class LogLinearRate(LinearRate):
    has_log_link = True
    is_log_linear = True

    def values(self, features: Any) -> jax.Array:
        return jnp.exp(self.predictor(features))

    def log_values(self, features: Any, needed: Any) -> jax.Array:
        return self.predictor(features)


class RectifiedRate(LinearRate):
    """The identity link: the predictor where it is positive, and zero elsewhere."""

    def values(self, features: Any) -> jax.Array:
        return jnp.maximum(self.predictor(features), 0)

    def panel_means(self, features: Any) -> jax.Array:
        # Rectifying at the nodes would put kinks in the likelihood, where Newton's method stalls. Instead,
        # a panel that crosses zero gets the exact positive part of its linear trend, which is smooth.
        nodes, weights = gauss(features.shape[1])
        rule = np.stack([weights, 3 * nodes * weights])
        mean, slope = jnp.einsum("pnc,kn->kpc", self.predictor(features), rule)
        crosses = jnp.abs(mean) < jnp.abs(slope)
        swing = jnp.where(crosses, jnp.abs(slope), 1.0)
        return jnp.where(crosses, (mean + swing) ** 2 / (4 * swing), jnp.maximum(mean, 0))


class FunctionRate(Rate):
    """A JAX function of the coordinates, which may close over parameters."""

    def __init__(self, function: Callable[..., Any], integral: Callable[..., Any] | None, n: int) -> None:
        self.function, self.n_channels = function, n
        if integral is not None:
            self.integral = lambda start, end: self._columns(integral(start, end), len(start))

    def features(self, at: np.ndarray) -> np.ndarray:
        return at[:, None] if at.ndim == 1 else at

    def probe(self) -> Probe:
        return Probe(self._totals, "The intensity")

    def _totals(self, at: np.ndarray) -> np.ndarray:
        totals = np.empty(len(at))
        for first in range(0, len(at), _PLACES_AT_ONCE):
            own = at[first : first + _PLACES_AT_ONCE]
            # A guide is called from NumPy code, which may be preparing data in the middle of a trace.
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
