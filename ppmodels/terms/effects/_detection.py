"""The chance of seeing something, by its distance from a line that was walked."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._distance import Distance
from ppmodels.data._replicates import Records
from ppmodels.domains import AxisPlan
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import Nodes
from ppmodels.parameters._defaults import log_normal, median_of
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._term import Context
from ppmodels.terms.effects._reader import Reader
from ppmodels.terms.effects._strips import farthest, transect_nodes
from ppmodels.terms.effects._variable import variables_of

_KEYS = {"half_normal": ("scale",), "hazard_rate": ("scale", "shape")}


class Detection(Reader):
    """The log of the chance that a point is seen, which is 1 on a transect and falls with the distance ``d`` from it.

    The pattern's window is the strips that were searched. ``fit.abundance`` counts all the points, seen or not.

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

    def __init__(self, transects: Any, key: str = "half_normal") -> None:
        check_choice("key", key, _KEYS)
        is_variable = callable(transects) or isinstance(transects, str)
        distance = transects if is_variable else Distance(transects)
        self._set(variables=variables_of(distance, "Detection"), key=key, _recipe={"transects": distance, "key": key})

    def named(self, name: str) -> Self:
        parameters = tuple(Parameter(f"{name}_{suffix}", lower=0) for suffix in _KEYS[self.key])
        return super().named(name)._replace(parameters=parameters)

    def adapted(self, context: Context) -> Self:
        reach = self.survey(context.records).bounds[0, 1]
        first = context.records[0]
        distance = self.for_record(first).variables[0].given
        if isinstance(distance, Distance):  # a grid may miss the edges of thin strips
            reach = max(reach, farthest(distance, (first._region,)))
        term = self._replace(bounds=np.array([[0, reach]]), typical=np.zeros(1))
        priors = [log_normal(reach / 2, 1.0), log_normal(2.5, 0.6)]
        defaults = {each.name: prior for each, prior in zip(self.parameters, priors, strict=False)}
        return term._replace(default_priors=defaults)

    def features_from(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values)

    def value(self, params: Params, features: Any) -> jax.Array:
        reach = features / params[f"{self.name}_scale"]
        if self.key == "half_normal":
            return -jnp.square(reach) / 2
        # On the line the hazard is infinite. Past a log of 5 the chance is 1 to within rounding.
        log_hazard = jnp.minimum(-params[f"{self.name}_shape"] * jnp.log(jnp.maximum(reach, 1e-100)), 5.0)
        return jnp.log(-jnp.expm1(-jnp.exp(jnp.maximum(log_hazard, -600.0))))

    def start(self) -> dict[str, Any]:
        return {name: median_of(prior) for name, prior in self.default_priors.items()}

    @property
    def linear_sites(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters)

    def bound(self, records: Records) -> Self:
        if records[0]._in_space:
            raise ValueError("A Detection term is for a pattern. Fit events.pattern(), or give its log as an Offset.")
        return super().bound(records)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return [AxisPlan()] * len(bounds) if isinstance(self.variables[0].given, Distance) else super().plans(bounds)

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        distance = self.variables[0].given
        return transect_nodes(distance, regions, plans, halvings) if isinstance(distance, Distance) else None

    def arguments(self) -> list[str]:
        return [repr(self.key)]
