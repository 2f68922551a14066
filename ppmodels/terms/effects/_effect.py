"""Terms that are linear in their coefficients."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ppmodels._core.subclasses import built_in_base, overridden
from ppmodels.bases._basis import from_local
from ppmodels.data._replicates import Records
from ppmodels.parameters._parameter import Axis, Parameter, Params, normal
from ppmodels.terms.core._term import Chart, Context, Term
from ppmodels.terms.effects._label import Label
from ppmodels.terms.effects._reader import Reader, Survey
from ppmodels.terms.effects._variable import Variable, variables_of

_CHANNELS = ("channel", "type")
# Of the default prior, on columns that are uncorrelated and have unit variance. A place field is about that steep.
_STANDARD_SD = 5.0
# A column with less than this share of its variance its own is a mix of the earlier ones.
_COLLINEAR = 1e-14


class Columns(Reader):
    """A term that is its features times some coefficients, so that sums over events and blocks never call ``value``."""

    def __init_subclass__(cls) -> None:
        if overridden(cls, ["value"]):
            raise TypeError(
                f"{cls.__name__} defines value, but {built_in_base(cls).__name__} is always its columns times their "
                "coefficients. For any other value, subclass pp.terms.Term."
            )
        super().__init_subclass__()

    def coefficients(self, params: Params) -> Any:
        """A row for each channel, or one for all. With no parameters they are ones."""
        return np.ones((1, self.width))

    def dense(self, features: np.ndarray) -> np.ndarray:
        """A column for each of one channel's coefficients."""
        return features

    def value(self, params: Params, features: Any) -> jax.Array:
        return jnp.matmul(features, self.coefficients(params).T)

    def _event_summary(self, features: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return counts.T @ features

    def _event_sum(self, params: Params, summary: Any) -> jax.Array:
        return jnp.sum(summary * self.coefficients(params))


class Effect(Columns):
    """A term of a ``pp.Additive`` that is some columns times their coefficients. Define ``columns`` to write one.

    Args:
        variables: One, or several in a dict by name. Each is a ``Signal``, a ``Raster``, a ``Distance``, a function of
            the place, an attribute's name, or a coordinate: ``"t"``, ``"x"``, ``"y"`` or ``"z"``.
        by: ``"channel"`` or ``"type"``, a label as ``Factor`` takes it, or a tuple of both. The term then has
            coefficients for each. By default all share them.

    Its parameter has the term's key for a name, and the shape ``(channel, level, column)`` less the axes that it has
    no need of. The default prior is wide, and does not depend on the columns' units or origins.

    With a label as ``by``, the columns are taken about their means, and the model gets a ``Factor`` of the label if it
    has no other term of it. That then holds the differences between the levels at those means.

    Example:
        >>> class Hinge(pp.terms.Effect):
        ...     def columns(self, year):
        ...         return np.maximum(year - 1890, 0)
        >>> fit = pp.fit(pp.Additive({"since 1890": Hinge("t")}), pp.datasets.coal(), "mle")
        >>> print(fit.params["since 1890"].round(3))
        -0.026
    """

    static_fields = (*Reader.static_fields, "by_channel", "by_label", "is_local", "is_standard")
    array_fields: ClassVar[tuple[str, ...]] = ("means", "loadings")

    by_channel = False
    by_label = False
    # Whether its features are the indices of some coefficients and then their factors, and not plain columns.
    is_local = False
    # Whether its sample site holds the coefficients of orthonormal columns, which ``loadings`` takes to its own.
    is_standard = False
    # Whether one panel shows it, however many variables it has.
    is_drawn_whole = False
    means: Any = None
    loadings: Any = None
    _by_words: tuple[str, ...] = ()
    _centre: Any = 0.0
    # How much the predictor usually varies, which scales the default priors.
    _unit = 1.0

    def __init__(self, variables: Any, *, by: Any = None) -> None:
        self._set(variables=variables_of(variables, type(self).__name__))
        self._vary(by)

    def _vary(self, by: Any) -> None:
        listed = [] if by is None else list(by) if isinstance(by, tuple | list) else [by]
        words = [each for each in listed if isinstance(each, str) and each in _CHANNELS]
        labels = [Label.of(each, "by") for each in listed if not (isinstance(each, str) and each in _CHANNELS)]
        if len(words) > 1 or len(labels) > 1:
            raise ValueError("by takes the channels or types, and one label. Join several labels into one.")
        self._set(variables=(*self.variables, *labels), by_channel=bool(words), by_label=bool(labels))
        self._set(_by_words=tuple(words))

    # What a new term defines.

    def columns(self, *values: np.ndarray) -> Any:
        """In NumPy, from each variable's values: shape ``(n,)`` or ``(n, columns)``."""
        raise NotImplementedError(f"{type(self).__name__} must define columns(self, values).")

    def column_axes(self) -> tuple[Axis, ...]:
        """The names and labels of the axes of one set of coefficients, once it is bound."""
        size = self._matrix(self.typical[None]).shape[1]
        return ((f"{self.name}_column", tuple(range(size))),) if size > 1 else ()

    # Meeting the data.

    def _named(self, name: str) -> Self:
        variables = self.variables
        if self.by_label:
            variables = (*variables[:-1], replace(variables[-1], name=variables[-1].name or f"{name}_by"))
        return Reader._named(self._replace(variables=variables, parameters=(Parameter(name),)), name)  # type: ignore[return-value]

    @property
    def _parameter(self) -> Parameter:
        """That of its coefficients."""
        return self.parameters[-1]

    @property
    def charted(self) -> tuple[Variable, ...]:
        """All but the label of ``by``."""
        return self.variables[: len(self.variables) - self.by_label]

    @property
    def _levels(self) -> tuple[Any, ...]:
        """Of ``by``."""
        label = self.variables[-1]
        assert isinstance(label, Label)
        return label.levels

    def implied(self) -> list[tuple[Variable, Term]]:
        from ppmodels.terms.effects._factor import Factor

        return [(self.variables[-1], Factor.of(self.variables[-1], self._by_words))] if self.by_label else []

    def bound(self, records: Records) -> Self:
        for word in self._by_words:
            if any(word in record._attributes for record in records):
                raise ValueError(f"by={word!r} could be the data's {word}s or the attribute. Rename the attribute.")
            if not records[0]._names:
                raise ValueError(f"{self.name!r} varies by {word}, but {records[0]!r} has no {word}s.")
        return super().bound(records)

    def adapted(self, context: Context) -> Self:
        survey = self.survey(context.records)
        term = (
            self._replace(_unit=context.unit)._knowing(survey)._shaped_by(survey, context.records)._with_axes(context)
        )
        term = term._with_default(survey, context)
        return term._replace(width=term.features_from(term.typical[None]).shape[1])

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        """With whatever its columns take from the data, such as knots."""
        return self

    def _with_axes(self, context: Context) -> Self:
        axes = context.axes if self.by_channel else ()
        if self.by_label:
            axes += ((f"{self.name}_by", self._levels),)
        coefficients = replace(self._parameter, axes=axes + self.column_axes())
        return self._replace(parameters=(*self.parameters[:-1], coefficients), is_local=self.is_local or self.by_label)

    def _with_default(self, survey: Survey, context: Context) -> Self:
        columns = self._matrix(survey.values)
        means, sds = survey._replace(values=columns).moments
        term = self._replace(_centre=means) if self.by_label else self._replace(means=means)
        if self.name in context.given:
            return term._replace(
                default_priors={self.name: normal(0.0, _STANDARD_SD * self._unit / sds.reshape(self._own_shape))}
            )
        weighted = (columns - means) * np.sqrt(survey.weights / survey.weights.sum())[:, None]
        loadings = self._unit * _orthonormalising(weighted / sds) / sds[:, None]
        return term._replace(is_standard=True, loadings=loadings, default_priors={self.name: normal(0.0, _STANDARD_SD)})

    # Features.

    @property
    def _own_shape(self) -> tuple[int, ...]:
        """Of one channel's and one level's coefficients."""
        return self._parameter.shape[self.by_channel + self.by_label :]

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        columns = np.asarray(self.columns(*values.T[: len(self.charted)]), dtype=float)
        if columns.ndim not in (1, 2) or len(columns) != len(values) or not np.isfinite(columns).all():
            raise ValueError(
                f"The columns of {self.name!r} must be finite, with a row for each of the {len(values)} places; got "
                f"shape {columns.shape}."
            )
        return columns[:, None] if columns.ndim == 1 else columns

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each place, the indices of some of one level's coefficients, and what multiplies those."""
        columns = self._matrix(values) - self._centre
        return np.broadcast_to(np.arange(columns.shape[1]), columns.shape), columns

    def features_from(self, values: np.ndarray) -> np.ndarray:
        index, factors = self._local(values)
        if not self.is_local:
            return factors
        if self.by_label:
            index = index + values[:, -1:] * self.per_level
        return np.hstack([index, factors])

    @property
    def per_level(self) -> int:
        """The number of one channel's and one level's coefficients."""
        return math.prod(self._own_shape)

    def split(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices among one channel's coefficients, and their factors."""
        if not self.is_local:
            return np.broadcast_to(np.arange(self.width), features.shape), features
        return features[:, : self.width // 2].astype(int), features[:, self.width // 2 :]

    def dense(self, features: np.ndarray) -> np.ndarray:
        size = math.prod(self._parameter.shape[self.by_channel :])
        return from_local(*self.split(features), size, False) if self.is_local else features

    # The mathematics.

    @property
    def site(self) -> str:
        """The sample site of its coefficients."""
        return f"standard_{self.name}" if self.is_standard else self._parameter.name

    def sample(self, priors: Params) -> dict[str, Any]:
        if not self.is_standard:
            return super().sample(priors)
        standard = self._parameter.sample(priors[self.name], self.site)
        return {self.name: numpyro.deterministic(self.name, self.from_site(standard))}

    def from_site(self, values: Any) -> Any:
        """Its coefficients, from the values of that site. Leading axes are kept."""
        if not self.is_standard:
            return values
        return (values.reshape(-1, len(self.loadings)) @ self.loadings.T).reshape(values.shape)

    def site_design(self, features: np.ndarray, channel: int, is_centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """For one channel: indices among all the entries of that site, and their factors."""
        index, factors = self.split(features)
        if is_centred and self.means is not None:
            factors = factors - self.means
        if self.is_standard:
            factors = factors @ self.loadings
        return index + self._first_of(channel), factors

    def _first_of(self, channel: int) -> int:
        return channel * math.prod(self._parameter.shape[1:]) if self.by_channel else 0

    def _start(self) -> dict[str, Any]:
        return {self.site: 0.0}

    def coefficients(self, params: Params) -> Any:
        values = params[self._parameter.name]
        return values.reshape(values.shape[0] if self.by_channel else 1, -1)

    def value(self, params: Params, features: Any) -> jax.Array:
        return _gathered(features, self.coefficients(params)) if self.is_local else super().value(params, features)

    def mean_value(self, params: Params) -> Any:
        """Over the windows, if it has ``means``. The level's default prior holds there, and not where it is 0."""
        values = params[self.name]
        return values.reshape(*values.shape[: values.ndim - len(self._own_shape)], -1) @ self.means

    def _event_summary(self, features: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if not self.is_local:
            return super()._event_summary(features, counts)
        index, factors = self.split(features)
        size = self.per_level * (len(self._levels) if self.by_label else 1)
        return np.array([np.bincount(index.ravel(), (factors * own[:, None]).ravel(), size) for own in counts.T])

    # Reports.

    def _chart(self, at: Any, records: Records) -> Chart:
        chart = replace(super()._chart(at, records), is_relative=self.means is not None)
        if not self.by_label:
            return chart
        _, values, _ = self._chart_values(at, records)
        return replace(chart, features=self._for_each_level(values), curves=tuple((each,) for each in self._levels))

    def _for_each_level(self, values: np.ndarray) -> list[np.ndarray]:
        levels = range(len(self._levels)) if self.by_label else ()
        found = [self.features_from(np.column_stack([values[:, :-1], np.full(len(values), k)])) for k in levels]
        return found or [self.features_from(values)]

    def _views(self) -> list[Any]:
        return (
            [{each.name: None} for each in self.charted]
            if len(self.charted) > 1 and not self.is_drawn_whole
            else [None]
        )

    def centre_in_words(self) -> str:
        """Where it takes its mean value."""
        return f"the mean of {self.name}"

    def _arguments(self) -> list[str]:
        by = [*self._by_words, *(each.name or "label" for each in self.variables[len(self.charted) :])]
        names = [each.name for each in self.charted if each.name != self.name]
        return names + ([f"by={' and '.join(by)}"] if by else [])

    def settings(self) -> dict[str, str]:
        if not self.is_standard:
            return {}
        sd = _STANDARD_SD * self._unit
        return {self.name: f"Normal(0, {sd:.4g}) for each of its columns, centred and made orthonormal"}


def _orthonormalising(columns: np.ndarray) -> np.ndarray:
    """A triangular matrix that makes columns of unit length orthonormal. One that repeats others is left as it is."""
    size = columns.shape[1]
    root = np.linalg.qr(np.vstack([columns, np.zeros((size, size))]), mode="r")
    is_repeat = np.diag(root) ** 2 < _COLLINEAR
    if not is_repeat.any():
        return np.linalg.inv(root * np.sign(np.diag(root))[:, None])
    first = int(np.argmax(is_repeat))
    kept = np.delete(np.arange(size), first)
    loadings = np.eye(size)
    loadings[np.ix_(kept, kept)] = _orthonormalising(columns[:, kept])
    return loadings


@jax.jit
def _gathered(features: Any, coefficients: Any) -> jax.Array:
    half = features.shape[-1] // 2
    index = features[..., :half].astype(int)
    # Term by term, so that a batch of draws never holds every coefficient's share of every place at once.
    total: Any = sum(coefficients.T[index[..., k]] * features[..., half + k, None] for k in range(half))
    return total
