"""The chance of seeing something, by its distance from a line that was walked."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._distance import Distance
from ppmodels.data._replicates import Records, grouped, regions_of
from ppmodels.domains import AxisPlan
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import Nodes
from ppmodels.parameters._parameter import Parameter, Params, log_normal, median_of
from ppmodels.terms.core._term import Context
from ppmodels.terms.effects._passes import pass_distances
from ppmodels.terms.effects._reader import Reader
from ppmodels.terms.effects._strips import farthest, transect_nodes
from ppmodels.terms.effects._variable import variables_of

_KEYS = {"half_normal": ("scale",), "hazard_rate": ("scale", "shape")}
# As a share of the half-width, a distance that is as good as 0.
_ON_THE_LINE = 1e-3
_FEWEST_ON_THE_LINE = 5
# Strips that overlap in a smaller share of the window only touch.
_LEAST_OVERLAP = 1e-3
_SCANNED_PLACES = 20_000


class Detection(Reader):
    """The log of the chance that a point is seen, which is 1 on a transect and falls with the distance ``d`` from it.

    The pattern's window is the strips that were searched. ``fit.abundance`` counts all the points, seen or not.

    Where strips overlap, each pass is another chance of a sighting, so the term is the log of the chances' sum. The
    strips' half-width is the farthest that the window lies from the transects.

    Args:
        transects: The lines or points that were searched from, as ``Distance`` takes them. Or the distance itself, as
            any variable, such as the name of an attribute that holds each survey's ``Distance``.
        key: ``"half_normal"``, ``exp(-d^2 / (2 scale^2))``; or ``"hazard_rate"``, ``1 - exp(-(d / scale)^-shape)``.

    Its parameters are ``<name>_scale``, and for the hazard rate ``<name>_shape``, after its name in the model.

    Example:
        >>> import shapely
        >>> model = pp.Additive({"seen": pp.terms.Detection(shapely.LineString([(0, 0), (0, 100)]))})
        >>> seen = model.simulate({"intercept": 1.0, "seen_scale": 2.0}, ((-5, 5), (0, 100)))
        >>> round(float(pp.fit(model, seen, "mle").params["seen_scale"]))
        2
    """

    static_fields = (*Reader.static_fields, "key")
    width = 1
    is_thinning = True
    key: str
    # The half-width of the strips. The features are the distances of so many passes as its ``width``.
    _reach = 0.0

    def __init__(self, transects: Any, key: str = "half_normal") -> None:
        check_choice("key", key, _KEYS)
        is_variable = callable(transects) or isinstance(transects, str)
        distance = transects if is_variable else Distance(transects)
        self._set(variables=variables_of(distance, "Detection"), key=key, _recipe={"transects": distance, "key": key})

    def _named(self, name: str) -> Self:
        parameters = tuple(Parameter(f"{name}_{suffix}", lower=0) for suffix in _KEYS[self.key])
        return super()._named(name)._replace(parameters=parameters)

    def adapted(self, context: Context) -> Self:
        surveys = [(self._with_variables_of(own[0]), own) for _, own in grouped(context.records, self.record_key)]
        reach = max(term._half_width(own) for term, own in surveys)
        seen = np.concatenate([term.values(each._event_places())[:, 0] for term, own in surveys for each in own])
        _check_distances(np.abs(seen), reach)
        n_passes = max(term._most_passes(reach, own) for term, own in surveys)
        term = self._replace(bounds=np.array([[0, reach]]), typical=np.zeros(1), _reach=reach, width=n_passes)
        priors = [log_normal(reach / 2, 1.0), log_normal(2.5, 0.6)]
        defaults = {each.name: prior for each, prior in zip(self.parameters, priors, strict=False)}
        return term._replace(default_priors=defaults)

    @property
    def _lines(self) -> Distance | None:
        given = self.variables[0].given
        return given if isinstance(given, Distance) else None

    def _half_width(self, records: Records) -> float:
        if self._lines is None:
            return float(self.survey(records).bounds[0, 1])
        return farthest(self._lines, tuple(dict.fromkeys(regions_of(records))))

    def _most_passes(self, reach: float, records: Records) -> int:
        return 1 if self._lines is None else _most_passes(self._lines, reach, tuple(dict.fromkeys(regions_of(records))))

    def for_record(self, record: Any) -> Self:
        term = super().for_record(record)
        if term is not self and self._reach and (most := term._most_passes(self._reach, (record,))) > self.width:
            raise ValueError(
                f"The transects of {record!r} pass some places {most} times, and {self.name!r} was fitted to at most "
                f"{self.width}. Give each visit as a replicate of its own."
            )
        return term

    def features(self, at: np.ndarray) -> np.ndarray:
        if self.width == 1 or self._lines is None:
            return super().features(at)
        return self.features_from(pass_distances(self._lines, self._reach, at))

    def features_from(self, values: np.ndarray) -> np.ndarray:
        """A pass that was not made has a distance of -1."""
        features = np.full((len(values), self.width), -1.0)
        own = values[:, : self.width]
        features[:, : own.shape[1]] = np.where(np.isinf(own), -1, np.abs(own))
        return features

    def value(self, params: Params, features: Any) -> jax.Array:
        return _log_chances(self.key, features, *(params[each.name] for each in self.parameters))

    def _start(self) -> dict[str, Any]:
        return {name: median_of(prior) for name, prior in self.default_priors.items()}

    def bound(self, records: Records) -> Self:
        if records[0]._in_space:
            raise ValueError("A Detection term is for a pattern. Fit events.pattern(), or give its log as an Offset.")
        return super().bound(records)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return [AxisPlan()] * len(bounds) if self._lines is not None else super().plans(bounds)

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        if self._lines is None:
            return None
        return transect_nodes(self._lines, regions, plans, halvings, self._reach if self.width > 1 else 0.0)

    def _arguments(self) -> list[str]:
        return [repr(self.key)]

    def settings(self) -> dict[str, str]:
        if self.width == 1:
            return {}
        return {self.name: f"strips of half-width {self._reach:.4g} overlap, and up to {self.width} passes add up"}


@jax.jit(static_argnums=0)
def _log_chances(key: str, distances: Any, scale: Any, shape: Any = None) -> jax.Array:
    """The log of their sum over the passes, which are on the last axis."""
    reach = jnp.abs(distances) / scale
    if key == "half_normal":
        logs = -jnp.square(reach) / 2
    else:
        # On the line the hazard is infinite. Past a log of 5 the chance is 1 to within rounding.
        log_hazard = jnp.minimum(-shape * jnp.log(jnp.maximum(reach, 1e-100)), 5.0)
        logs = jnp.log(-jnp.expm1(-jnp.exp(jnp.maximum(log_hazard, -600.0))))
    if distances.shape[-1] == 1:
        return logs
    # The nearest pass comes first, and has the highest chance.
    others = jnp.exp(jnp.where(distances[..., 1:] < 0, -jnp.inf, logs[..., 1:] - logs[..., :1]))
    return logs[..., :1] + jnp.log1p(others.sum(axis=-1, keepdims=True))


@functools.lru_cache(maxsize=32)
def _most_passes(lines: Distance, reach: float, regions: tuple[Region, ...]) -> int:
    """Over any place in the windows."""
    rng = np.random.default_rng(0)
    places = np.concatenate([region.uniform(_SCANNED_PLACES // len(regions) + 1, rng) for region in regions])
    passes = np.isfinite(pass_distances(lines, reach, places)).sum(axis=1)
    return int(passes.max()) if np.mean(passes > 1) > _LEAST_OVERLAP else 1


def _check_distances(distances: np.ndarray, reach: float) -> None:
    on_the_line = np.sum(distances <= _ON_THE_LINE * reach)
    if on_the_line >= max(_FEWEST_ON_THE_LINE, 0.75 * len(distances)):
        raise ValueError(
            f"{on_the_line} of the {len(distances)} points lie on a transect, at a distance of 0, so they say nothing "
            "of how detection falls with distance. If they are the observer's positions, move each off the line by "
            "the distance that was recorded for it."
        )
