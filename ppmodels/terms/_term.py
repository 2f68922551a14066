"""The term contract."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.immutable import Immutable
from ppmodels._core.padding import pad
from ppmodels._core.subclasses import built_in_base, overridden
from ppmodels.data._replicates import Records
from ppmodels.distributions.poisson._rates import Rate, smooth_plan
from ppmodels.domains import AxisPlan
from ppmodels.domains._axes import is_apart
from ppmodels.domains._grid import Grid
from ppmodels.domains._narrow import Guide, Probe
from ppmodels.domains._quadrature import ORDER
from ppmodels.domains._region import Region
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.domains._sweep import Nodes
from ppmodels.parameters._parameter import Axis, Parameter, Params
from ppmodels.structures import Precision
from ppmodels.terms._chart import Chart
from ppmodels.terms._extension import Extension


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

    A term meets the data in two steps. ``bound`` puts it in their coordinates, and ``adapted`` settles its parameters
    and their default priors. If it reads a record's attributes, ``for_record`` gives its version for each.

    It is a pytree. Compiled code is specialised on the attributes named in ``static_fields``, takes those in
    ``array_fields`` as arguments, and sees no others.

    Attributes:
        name: Its key in a model, if it has one.
        parameters: Before it is adapted, they have no axis for the channels.
        default_priors: By name.
        width: The number of columns of ``features``.
        is_level: Whether its one parameter moves the whole predictor.
        uses_coordinates: Whether it is a function of a pattern's raw coordinates, so that all must lie on one plane.
        has_memory: Whether its features depend on a record's earlier events.
        is_thinning: Whether it is the chance of seeing an event, and no part of their own rate.
        is_offset: Whether it is known. Beside a thinning it is the effort of a survey.
        guides: To its features that are too narrow for a grid to see.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("name", "parameters", "width", "is_level")
    array_fields: ClassVar[tuple[str, ...]] = ()

    name: str = ""
    parameters: tuple[Parameter, ...] = ()
    default_priors: Mapping[str, Any] = MappingProxyType({})
    width: int = 0
    is_level: bool = False
    uses_coordinates: bool = False
    has_memory: bool = False
    is_thinning: bool = False
    is_offset: bool = False
    guides: tuple[Guide, ...] = ()
    # Whether it is columns times coefficients, so that sums over events and blocks never call ``value``.
    _is_linear = False

    def __init_subclass__(cls) -> None:
        if cls._is_linear and overridden(cls, ["value"]):
            raise TypeError(
                f"{cls.__name__} defines value, but {built_in_base(cls).__name__} is always its columns times their "
                "coefficients. For any other value, subclass pp.terms.Term."
            )
        register_fields(cls)

    # Meeting the data.

    def named(self, name: str) -> Self:
        """A copy whose parameters are named after its key in a model."""
        return self._replace(name=name)

    def bound(self, records: Records) -> Self:
        """A copy with its bases over the records' windows, and its covariates in their coordinates."""
        return self

    def record_key(self, record: Any) -> Hashable:
        """Records with equal keys have the same features at the same places."""
        return None

    def for_record(self, record: Any) -> Self:
        """The version whose ``features`` are those of a record. Its parameters and its ``value`` must stay the same."""
        return self

    def unobserved(self, record: Any) -> np.ndarray:
        """Intervals of time in which it has no value, as rows. The model leaves them out. It need not be bound yet."""
        return NO_GAPS

    def may_be_missing(self, records: Records) -> bool:
        """False if ``unobserved`` need not be asked of each."""
        return type(self).unobserved is not Term.unobserved

    def check_meaning(self, records: Records) -> None:
        """Raise a ValueError if, on these data, what the user wrote could mean two things."""

    def known_level(self, records: Records) -> float:
        """For a term with no parameters, the log of the mean of its exponential."""
        return 0.0

    def adapted(self, context: Context) -> Self:
        """A copy with its final ``parameters`` and their ``default_priors``."""
        return self

    def for_params(self, params: Params, records: Records) -> Self:
        """A copy that takes from given parameters what it would otherwise take from the data."""
        return self

    # The mathematics.

    def features(self, at: np.ndarray) -> np.ndarray:
        """Shape ``(len(at), width)``. It is called once for the data, outside compiled code."""
        raise NotImplementedError

    def record_features(self, records: Records) -> np.ndarray | None:
        """If its features are constant within each record, a row for each. That is far quicker for many records."""
        return None

    def sample(self, priors: Params) -> dict[str, Any]:
        """Its NumPyro statements. Returns its parameters."""
        return {each.name: each.sample(priors[each.name]) for each in self.parameters}

    def value(self, params: Params, features: Any) -> jax.Array:
        """From shape ``(..., width)`` to ``(..., channels)``, or to ``(..., 1)`` if the channels share it."""
        raise NotImplementedError

    def mean_value(self, params: Params) -> Any:
        """Its mean over the windows, if the level's default prior should hold there and not where it is 0."""
        return None

    def centre_in_words(self) -> str:
        """Where it takes that mean value."""
        return ""

    def start(self) -> dict[str, Any] | None:
        """Values of its sample sites to optimise from, or None to search among draws of the prior."""
        return None if self.parameters else {}

    @property
    def linear_sites(self) -> tuple[str, ...]:
        """Its other sample sites that join a Gaussian block, if another term makes one."""
        return ()

    @property
    def gaussian_sites(self) -> tuple[str, ...]:
        """Its sample sites that are Gaussian given hyperparameters of its own, and so need integrating out."""
        return ()

    def precision(self, hyper: Params, border: int) -> Precision:
        """If it has such sites, that of its weights, followed by ``border`` standard normal entries."""
        raise NotImplementedError

    def completed(self, params: Params, priors: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        """With parameters that its value does not need filled in and, given ``rng``, missing latents drawn."""
        return dict(params)

    # What quadrature needs.

    order: int = ORDER
    # Whether its plans are final, and no other term may refine them.
    sets_the_grid: bool = False
    has_basis: bool = False
    # Whether it is constant between its breaks in time, so that one node is enough for each part of a bin.
    is_stepped: bool = False

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        """The times at which it is not smooth."""
        return np.zeros(0)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        """How to cut each axis of a box in space."""
        return [smooth_plan(bounds, axis) for axis in range(len(bounds))]

    def is_separable(self, bounds: np.ndarray) -> bool:
        """Over time by region, whether it is a function of time plus one of place."""
        return is_apart(self.plans(bounds))

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        """A rule of its own over some windows in space, which also follows the plans of all the terms."""
        return None

    def probe(self, params: Params) -> Probe | None:
        """At these parameters, the part of it that is given by functions, and so could have any shape."""
        return None

    # Shortcuts, which a term may offer.

    def as_rate(self, params: Params) -> Rate | None:
        """If it is the whole intensity and has no link, a rate with an exact integral or the like."""
        return None

    def code_key(self) -> Hashable | None:
        """If its value calls a function of the user's: something that changes whenever what that computes does."""
        return None

    def event_summary(self, features: np.ndarray, counts: np.ndarray) -> Any:
        """What ``event_sum`` needs of the features of some places, with counts of shape ``(places, channels)``.

        It is an array that adds over places, or a tuple of arrays with a row for each place and the counts last.
        """
        return pad(features, repeat=True), pad(counts.astype(float))

    def summary_at(self, at: np.ndarray, counts: np.ndarray) -> Any:
        """``event_summary`` from the places themselves."""
        return self.event_summary(self.features(at), counts)

    def event_sum(self, params: Params, summary: Any) -> jax.Array:
        """The sum of its values over the events."""
        features, counts = summary
        return jnp.sum(counts * self.value(params, features))

    def grid_features(self, grid: Grid) -> Any:
        """What ``grid_value`` needs of the cells of a tensor grid."""
        return pad(self.features(grid.points), 128, repeat=True)

    def grid_value(self, params: Params, features: Any) -> Any:
        """Shape ``(padded cells, channels)``."""
        return self.value(params, features)

    # Beyond the domain of a basis. Boxes are ``(n, dim, 2)``, in the data's coordinates.

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        """Which of the boxes reach beyond its splines."""
        return np.zeros(len(boxes), dtype=bool)

    def continued_size(self, boxes: np.ndarray) -> float:
        """How many weights it would need, to cover the boxes."""
        return 0

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> tuple[Self, Extension] | None:
        """If the boxes in these records need new weights from its prior: a copy that has them, and how to draw them."""
        return None

    def widened(self, records: Records) -> Self:
        """With its splines and their prior over these records too, to be fitted."""
        return self

    # Reports.

    def held(self, records: Records, chosen: Params) -> tuple[Self, dict[str, Any]]:
        """With its covariates held at the chosen values or else at their means, and all those values."""
        return self, {}

    def covariates(self) -> dict[str, Any]:
        """What it reads, by each name that a prediction may replace it under."""
        return {}

    def substituted(self, changes: list[tuple[str, Any, Any]], records: Records) -> Self:
        """With new things in place of some of those. A change is a name, the old thing and the new."""
        return self

    def recipe(self) -> dict[str, Any] | None:
        """Its constructor's arguments, if a file can hold it."""
        return None

    def chart(self, at: Any, records: Records) -> Chart:
        """What ``fit.effect`` evaluates. By default ``at`` holds places."""
        places = records[0].domain.plot_grid() if at is None else np.asarray(at, dtype=float)
        return Chart.over(records[0], places, [self.for_record(records[0]).features(places)])

    def views(self) -> list[Any]:
        """The values of ``at`` that ``fit.plot_effects`` draws a panel for."""
        return [None]

    def continued_for_chart(self, at: Any, params: Params, records: Records) -> "tuple[Self, Extension] | None":
        """As ``continued``, for the values that a chart is asked for."""
        return None

    def subject_of(self, record: Any) -> tuple[Hashable, ...]:
        """What tells a record's random effects from those of other records, if it has any."""
        return ()

    @property
    def cycle(self) -> float:
        """The period with which it repeats in time; infinite if it does not."""
        return np.inf

    @property
    def smooths_time(self) -> bool:
        """Whether it is a curve in time with one smoothness throughout. A fit then looks for what that flattens."""
        return False

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        """What a posterior or its data say against its settings."""
        return ()

    def arguments(self) -> list[str]:
        """For a model's ``repr``."""
        return []

    def settings(self) -> dict[str, str]:
        """What was frozen, in words."""
        return {}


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


class Columns(Term):
    """A term whose value is its features times some coefficients."""

    _is_linear = True

    def coefficients(self, params: Params) -> Any:
        """Shape ``(width,)``, or ``(channels, width)``. It is its one parameter, or ones if it has none."""
        if not self.parameters:
            return np.ones(self.width)
        return params[self.parameters[0].name]

    def value(self, params: Params, features: Any) -> jax.Array:
        return jnp.matmul(features, self.coefficients(params).reshape(-1, self.width).T)

    @property
    def linear_sites(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters)

    def event_summary(self, features: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return counts.T @ features

    def event_sum(self, params: Params, summary: Any) -> jax.Array:
        return jnp.sum(summary * self.coefficients(params))
