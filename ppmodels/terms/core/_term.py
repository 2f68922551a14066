"""The term contract, with the charts and the extensions that a term gives."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.immutable import Immutable
from ppmodels._core.padding import pad
from ppmodels._core.subclasses import check_overrides
from ppmodels.data import Pattern
from ppmodels.data._record import Record
from ppmodels.data._replicates import Records
from ppmodels.data.core._clock import Clock
from ppmodels.distributions.poisson._rates import smooth_plan
from ppmodels.domains import AxisPlan
from ppmodels.domains._axes import is_apart
from ppmodels.domains._quadrature import ORDER
from ppmodels.parameters._parameter import Axis, Parameter, Params


@dataclass(frozen=True)
class Chart:
    """Values of a term's variables, and its features there.

    Attributes:
        at: A row of numbers or of labels, or a column for each of several variables.
        features: One array for each curve, such as each level of ``by``.
        axes: The names of the variables.
        curves: The label of each curve, if there are several.
        are_levels: Whether ``at`` holds labels.
        record: The pattern, if ``at`` holds places in it.
        is_relative: Whether its zero means nothing, so that a plot shows it about its mean.
        clock: The record's, if ``at`` holds times on it.
    """

    at: np.ndarray
    features: list[np.ndarray]
    axes: tuple[str, ...]
    curves: tuple[tuple[Any, ...], ...] = ((),)
    are_levels: bool = False
    record: Pattern | None = None
    is_relative: bool = False
    clock: Clock | None = None

    @classmethod
    def over(cls, record: Any, places: np.ndarray, features: list[np.ndarray]) -> "Chart":
        """For places in a record's own domain."""
        if isinstance(record, Pattern):
            return cls(places, features, tuple("xyz"[: record.dim]), record=record)
        return cls(places, features, (record._clock.label,), clock=record._clock)


@dataclass(frozen=True)
class Context:
    """What a term scales its default priors to.

    Attributes:
        records: The data.
        axes: The axis of the channels, if the parameters have one.
        link: Of the predictor.
        rates: The mean rate, with those axes.
        known_level: What the terms with no parameters add to the log of the mean rate.
        given: The parameters that have a prior of the user's.
        centre, unit: For a predictor that is no log rate: its usual value, and how much it usually varies.
    """

    records: Records
    axes: tuple[Axis, ...]
    link: str | None
    rates: np.ndarray
    known_level: float = 0.0
    given: frozenset[str] = frozenset()
    centre: float | None = None
    unit: float = 1.0

    @property
    def level(self) -> np.ndarray:
        """The predictor's usual value."""
        if self.centre is not None:
            return np.full(self.rates.shape, self.centre - self.known_level)
        return self.rates if self.link == "identity" else np.log(self.rates) - self.known_level

    @property
    def spread(self) -> np.ndarray:
        """A wide prior's standard deviation for the predictor."""
        return 2.5 * self.rates if self.link == "identity" else np.full(self.rates.shape, 2.5 * self.unit)


class Term(Immutable):
    """One summand of a predictor: features of the place in NumPy, sample statements, and a value in JAX.

    It is a pytree. Compiled code is specialised on the attributes named in ``static_fields``, takes those in
    ``array_fields`` as arguments, and sees no others.

    Attributes:
        name: Its key in a model.
        parameters: What a fit reports of it.
        default_priors: By name.
        width: The number of columns of ``features``.
        gaussian_sites: Its sample sites that are Gaussian given its other parameters, and so need integrating out.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("name", "parameters", "width", "_is_level")
    array_fields: ClassVar[tuple[str, ...]] = ()

    name: str = ""
    parameters: tuple[Parameter, ...] = ()
    default_priors: Mapping[str, Any] = MappingProxyType({})
    width: int = 0
    # Whether its one parameter moves the whole predictor.
    _is_level: bool = False
    # Whether it is a function of a pattern's raw coordinates, so that all must lie on one plane.
    _uses_coordinates: bool = False
    # The number of Gauss nodes in each panel of time.
    _order: int = ORDER
    # Whether it is constant between its breaks in time, so that one node is enough for each part of a bin.
    _is_stepped: bool = False

    def __init_subclass__(cls) -> None:
        check_overrides(cls)
        register_fields(cls)

    def adapted(self, context: Context) -> Self:
        """A copy with whatever it takes from the data, such as its ``default_priors``."""
        return self

    def features(self, at: np.ndarray) -> np.ndarray:
        """Shape ``(len(at), width)``. It is called once for the data, outside compiled code."""
        raise NotImplementedError

    def sample(self, priors: Params) -> dict[str, Any]:
        """Its NumPyro statements. Returns its parameters."""
        return {each.name: each.sample(priors[each.name]) for each in self.parameters}

    def value(self, params: Params, features: Any) -> jax.Array:
        """From shape ``(..., width)`` to ``(..., channels)``, or to ``(..., 1)`` if the channels share it."""
        raise NotImplementedError

    @property
    def gaussian_sites(self) -> tuple[str, ...]:
        return ()

    def record_key(self, record: Record) -> Hashable:
        """Records with equal keys have the same features at the same places."""
        return None

    def for_record(self, record: Record) -> Self:
        """The version whose ``features`` are those of a record. Its parameters and its ``value`` must stay the same."""
        return self

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        """The times at which it is not smooth."""
        return np.zeros(0)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        """How to cut each axis of a box in space."""
        return [smooth_plan(bounds, axis) for axis in range(len(bounds))]

    def _named(self, name: str) -> Self:
        """A copy whose parameters are named after its key in a model."""
        return self._replace(name=name)

    def _start(self) -> dict[str, Any] | None:
        """Values of its sample sites to optimise from, or None to search among draws of the prior."""
        return None if self.parameters else {}

    def _record_features(self, records: Records) -> np.ndarray | None:
        """If its features are constant within each record, a row for each. That is far quicker for many records."""
        return None

    def _is_separable(self, bounds: np.ndarray) -> bool:
        """Over time by region, whether it is a function of time plus one of place."""
        return is_apart(self.plans(bounds))

    def _event_summary(self, features: np.ndarray, counts: np.ndarray) -> Any:
        """What ``_event_sum`` needs of the features of some places, with counts of shape ``(places, channels)``.

        It is an array that adds over places, or a tuple of arrays with a row for each place and the counts last.
        """
        return pad(features, repeat=True), pad(counts.astype(float))

    def _event_sum(self, params: Params, summary: Any) -> jax.Array:
        """The sum of its values over the events."""
        features, counts = summary
        return jnp.sum(counts * self.value(params, features))

    def _chart(self, at: Any, records: Records) -> Chart:
        """What ``fit.effect`` evaluates. By default ``at`` holds places."""
        places = records[0].domain.plot_grid() if at is None else np.asarray(at, dtype=float)
        return Chart.over(records[0], places, [self.for_record(records[0]).features(places)])

    def _views(self) -> list[Any]:
        """The values of ``at`` that ``fit.plot_effects`` draws a panel for."""
        return [None]

    def _arguments(self) -> list[str]:
        """For a model's ``repr``."""
        return []


def register_fields(cls: Any) -> None:
    """As a pytree of its ``array_fields`` and ``static_fields``."""

    def flatten(node: Any) -> tuple[Any, Any]:
        arrays = tuple(getattr(node, name) for name in cls.array_fields)
        return arrays, tuple(getattr(node, name) for name in cls.static_fields)

    def unflatten(static: Any, arrays: Any) -> Any:
        node = object.__new__(cls)
        vars(node).update(zip((*cls.static_fields, *cls.array_fields), (*static, *arrays), strict=True))
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


class Extension(Protocol):
    """For a field beyond its basis, or for new groups."""

    @property
    def size(self) -> int:
        """How many weights a draw then has."""

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        """One draw's parameters with the new weights. With no ``rng`` those are at their conditional mean."""


@dataclass(frozen=True)
class Together:
    """The extensions of all of a model's terms that need one."""

    parts: tuple[Extension, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        for part in self.parts:
            params = part.completed(params, rng)
        return dict(params)
