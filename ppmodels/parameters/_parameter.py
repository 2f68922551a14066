"""Named parameters, the checks on their values and priors, and what default priors are built from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import suggestion
from ppmodels._core.unstable import is_tracer
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.data.core._clock import to_floats

Axis = tuple[str, tuple[Any, ...]]
Params = Mapping[str, Any]


@dataclass(frozen=True)
class Parameter:
    """A parameter's name, its range, and the name and labels of each of its axes.

    Attributes:
        closed: Whether it may equal ``lower``.
        latent: Whether it is one of many values that mean little alone, such as a field's weights. Summaries leave
            these out.
        is_derived: Whether it follows from the others, and may be any array.
    """

    name: str
    lower: float = -np.inf
    upper: float = np.inf
    closed: bool = False
    axes: tuple[Axis, ...] = ()
    latent: bool = False
    is_derived: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for _, labels in self.axes)

    @property
    def range(self) -> str:
        if self.upper < np.inf:
            return f"between {self.lower:g} and {self.upper:g}"
        if self.lower == -np.inf:
            return "finite"
        return f"{self.lower:g} or more" if self.closed else f"above {self.lower:g}"

    def check_value(self, value: Any) -> np.ndarray:
        array = to_floats(value, self.name)
        above = array >= self.lower if self.closed else array > self.lower
        if not np.all(above & (array <= self.upper) & np.isfinite(array)):
            raise ValueError(f"{self.name} must be {self.range}; got {value}.")
        return array

    def shaped(self, value: Any) -> np.ndarray:
        array = self.check_value(value)
        flat = self.latent and array.shape == (np.prod(self.shape),)
        if flat or np.squeeze(array).shape == tuple(size for size in self.shape if size != 1):
            return array.reshape(self.shape)
        self._check_shape(array.shape, "value")
        return np.broadcast_to(array, self.shape).copy()

    def check_prior(self, prior: Any) -> Any:
        """A distribution that stays within the range, or a valid value to fix the parameter at."""
        if is_tracer(prior):  # inside a user's function, a value may come from another site
            return prior
        if not isinstance(prior, dist.Distribution):
            return self.check_value(prior)
        lower, upper = support_bounds(prior)
        if prior.support.is_discrete or lower < self.lower or upper > self.upper:
            raise ValueError(
                f"{self.name} must be continuous and {self.range}, but its prior {describe(prior)} is not. "
                "Use a prior with that support, such as LogNormal, Gamma or Beta, or truncate this one."
            )
        return prior

    def shaped_prior(self, prior: Any) -> Any:
        if is_tracer(prior):
            self._check_shape(prior.shape, "value")
            return jnp.broadcast_to(prior, self.shape)
        if not isinstance(prior, dist.Distribution):
            return self.shaped(prior)
        self._check_shape(prior.shape(), "prior")
        # Whole or single-precision arguments would lower the precision of the density.
        return jax.tree.map(_as_floats, prior)

    def sample(self, prior: Any, name: str | None = None) -> Any:
        """This parameter's NumPyro site."""
        if not isinstance(prior, dist.Distribution):
            return numpyro.deterministic(self.name, prior)
        batch = self.shape[: len(self.shape) - prior.event_dim]
        return numpyro.sample(name or self.name, prior.expand(batch).to_event(len(batch)) if batch else prior)

    def _check_shape(self, shape: tuple[int, ...], what: str) -> None:
        pairs = zip(shape[::-1], self.shape[::-1], strict=False)
        if len(shape) > len(self.shape) or any(size not in (1, needed) for size, needed in pairs):
            axes = " by ".join(name for name, _ in self.axes) or "one number"
            raise ValueError(f"{self.name} has shape {self.shape} ({axes}), but its {what} has {shape}.")


def _as_floats(value: Any) -> Any:
    return value if is_tracer(value) else np.asarray(value, dtype=float)


def support_bounds(prior: dist.Distribution) -> tuple[float, float]:
    support = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if support is dist.constraints.simplex:
        lower, upper = 0.0, 1.0
    elif support is dist.constraints.positive_ordered_vector:
        lower = 0.0
    return float(np.min(np.asarray(lower))), float(np.max(np.asarray(upper)))


def check_known(names: Iterable[str], known: Iterable[str], owner: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{owner} has no parameter {name!r}. {suggestion(name, known)}")


def check_mapping(value: Any, name: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a dict keyed by parameter name; got {value!r}.")
    return dict(value or {})


def describe(prior: Any) -> str:
    """A prior or a fixed value in a few characters."""
    if not isinstance(prior, dist.Distribution):
        return f"fixed at {_short(prior)}"
    if hasattr(prior, "description"):
        return prior.description
    names = [name for name in prior.arg_constraints if getattr(prior, name, None) is not None]
    parts = [f"{name}={_short(getattr(prior, name))}" for name in names]
    inner = getattr(prior, "base_dist", None)
    if inner is not None and not isinstance(prior, dist.TransformedDistribution):
        parts.insert(0, describe(inner))
    return f"{type(prior).__name__}({', '.join(parts)})"


def _short(value: Any) -> str:
    if is_tracer(value):
        return "another site"
    array = np.asarray(value, dtype=float).ravel()
    if array.size and (array == array[0]).all():
        return f"{array[0]:.4g}"
    return "[" + ", ".join([*(f"{each:.4g}" for each in array[:4]), *["..."] * (array.size > 4)]) + "]"


def check_names(names: Iterable[str], axes: Iterable[str] = ()) -> None:
    """In a saved fit and in ArviZ, parameters share their names with the axes, and NetCDF limits both."""
    taken = {"chain", "draw", ".", *axes}
    for name in names:
        if name in taken or "\0" in name:
            raise ValueError(f"No parameter can be named {name!r}, since the fit could not be saved. Rename it.")


def channel_axes(records: Records) -> tuple[Axis, ...]:
    names = records[0]._names
    return (("channel", names),) if names else ()


def channel_rates(records: Records) -> np.ndarray:
    """One number, or one for each channel."""
    return mean_rate(records).reshape([len(labels) for _, labels in channel_axes(records)])


def normal(loc: Any, scale: Any) -> dist.Normal:
    # Equal shapes spare NumPyro a broadcast in JAX, which would be compiled.
    return dist.Normal(*np.broadcast_arrays(loc, scale))


def log_normal(median: Any, scale: float) -> dist.LogNormal:
    return dist.LogNormal(*np.broadcast_arrays(np.log(median), scale))


def median_of(prior: dist.Normal | dist.LogNormal) -> np.ndarray:
    return np.exp(prior.loc) if isinstance(prior, dist.LogNormal) else prior.loc
