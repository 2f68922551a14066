"""A sum of terms under a link: the one way in which a model states its rate."""

import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpyro

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Immutable
from ppmodels.data._replicates import Records
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.parameters._defaults import channel_axes, channel_rates
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._attributes import version_of
from ppmodels.terms._extension import Extension, Together
from ppmodels.terms._rate import RATES, JoinedColumns
from ppmodels.terms._term import Columns, Context, Term, register_fields
from ppmodels.terms.field._term import SplineField


class Predictor(Immutable):
    """Some terms, whose sum is the rate under a link.

    Args:
        terms: Their parameters come in this order.
        link: ``"log"``; ``"identity"``, under which the rate is zero wherever the sum is negative; or None, for a sum
            that is never negative.
        is_halved: Whether quadrature in time is refined by halving all its panels, and not where the error is. That
            suits records that each have many breaks of their own.

    Attributes:
        is_centred: Whether the level's prior holds where the other terms are at their means. Then the origin of a
            covariate does not matter.
    """

    static_fields = ("link", "n_channels", "is_centred")
    array_fields = ("terms",)

    terms: tuple[Term, ...]
    link: str | None
    n_channels = 1
    is_centred = False
    is_adapted = False
    is_halved = False

    def __init__(self, terms: Sequence[Term] = (), link: str | None = "log", is_halved: bool = False) -> None:
        self._set(terms=tuple(terms), link=link, is_halved=is_halved)

    def _replace(self, **attributes: Any) -> Self:
        changed = super()._replace(**attributes)
        vars(changed).pop("parts", None)
        return changed

    def with_terms(self, change: Callable[[Term], Term]) -> Self:
        """A copy with each term changed, or this one if none is."""
        terms = tuple(map(change, self.terms))
        is_same = all(new is old for new, old in zip(terms, self.terms, strict=True))
        return self if is_same else self._replace(terms=terms)

    def of_terms(self, terms: Sequence[Term]) -> Self:
        """A copy with some of its terms, or other versions of them."""
        return self._replace(terms=tuple(terms))

    @property
    def named_terms(self) -> dict[str, Term]:
        """Those that have a key."""
        return {term.name: term for term in self.terms if term.name}

    def with_covariates(self, covariates: Params, records: Records) -> Self:
        """With other things in place of those that its terms know by these names."""
        known = {name: given for term in self.terms for name, given in term.covariates().items()}
        for name in covariates:
            check_choice("covariate", name, known)
        changes = [(name, known[name], new) for name, new in covariates.items()]
        return self.with_terms(lambda term: term.substituted(changes, records))

    def bound(self, records: Records) -> Self:
        """In the data's coordinates."""
        return self.with_terms(lambda term: term.bound(records))._replace(n_channels=records[0]._n_channels)

    def record_key(self, record: Any) -> Hashable:
        """Records with equal keys have the same features at the same places."""
        return tuple(term.record_key(record) for term in self.terms)

    def for_record(self, record: Any) -> Self:
        """With each term's version for a record."""
        terms = tuple(term.for_record(record) for term in self.terms)
        if all(new is old for new, old in zip(terms, self.terms, strict=True)):
            return self
        if self.has_memory:  # every simulated record would be kept
            return self._replace(terms=terms)
        return version_of(self, self.record_key(record), lambda: self._replace(terms=terms))

    def adapted(self, records: Records, given: Collection[str], scale: tuple[Any, float] = (None, 1.0)) -> Self:
        """On some data, with parameters for each channel. ``given`` names those that have a prior of the user's.

        ``scale`` is the context's ``centre`` and ``unit``.
        """
        if self.is_adapted:
            return self
        bound = self.bound(records)._replace(is_adapted=True)
        known = sum(term.known_level(records) for term in bound.terms)
        context = Context(
            records, channel_axes(records), self.link, channel_rates(records), known, frozenset(given), *scale
        )
        if self.field is not None:  # it is for one channel, named or not
            context = replace(context, axes=(), rates=context.rates.reshape(()))
        adapted = bound.with_terms(lambda term: term.adapted(context))
        level = adapted.level
        # A prior of the user's is for the parameter as they see it, not for its centred version.
        if level is None or level.lower > -np.inf or level.name in given:
            return adapted
        return adapted._replace(is_centred=bool(adapted._centred_terms()))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Of all the terms."""
        return tuple(parameter for term in self.terms for parameter in term.parameters)

    @property
    def default_priors(self) -> dict[str, Any]:
        """Of all the terms."""
        return {name: prior for term in self.terms for name, prior in term.default_priors.items()}

    @property
    def level(self) -> Parameter | None:
        """The parameter that moves the whole predictor."""
        return next((term.parameters[0] for term in self.terms if term.is_level), None)

    @property
    def field(self) -> SplineField | None:
        """Its Gaussian field, if it has one."""
        return next((term for term in self.terms if isinstance(term, SplineField)), None)

    @functools.cached_property
    def parts(self) -> tuple[Term, ...]:
        """The terms, with all that are ``Columns`` joined into the first, so that they take one product."""
        columns = JoinedColumns([term for term in self.terms if isinstance(term, Columns) and term.width])
        return columns, *(term for term in self.terms if not isinstance(term, Columns))

    def _centred_terms(self) -> list[Term]:
        ones = {each.name: np.ones(each.shape) for each in self.parameters}
        return [term for term in self.terms if term.mean_value(ones) is not None]

    def sample(self, priors: Params) -> dict[str, Any]:
        """The NumPyro statements of all the terms. Returns their parameters."""
        level = self.level
        params: dict[str, Any] = {}
        if level is None or not self.is_centred:
            for term in self.terms:
                params |= term.sample(priors)
            return params
        linear = [term for term in self.terms if not term.is_level and not term.gaussian_sites]
        for term in linear:
            params |= term.sample(priors)
        means = [term.mean_value(params) for term in linear]
        shift: Any = sum(mean for mean in means if mean is not None)
        centred = level.sample(priors[level.name], f"centred_{level.name}")
        shift = shift.reshape(shift.shape + (1,) * (centred.ndim - shift.ndim))
        params[level.name] = numpyro.deterministic(level.name, centred - shift)
        for term in self.terms:
            if term.gaussian_sites:
                params |= term.sample(priors)
        return params

    def rate(self, params: Params) -> Rate:
        """At some parameters."""
        own = self.terms[0].as_rate(params) if len(self.terms) == 1 and self.link is None else None
        return own or RATES[self.link](self, params)

    def start(self) -> dict[str, Any] | None:
        """Values of the sample sites to optimise from, if every term has some."""
        values: dict[str, Any] = {}
        for term in self.terms:
            own = term.start()
            if own is None:
                return None
            values |= own
        if self.level is not None:
            values[f"centred_{self.level.name}"] = values[self.level.name]
        return values

    @property
    def gaussian_sites(self) -> tuple[str, ...]:
        """The sample sites of its Gaussian block: those of any field, and with them those of the linear terms."""
        return self.block_sites if any(term.gaussian_sites for term in self.terms) else ()

    @property
    def block_sites(self) -> tuple[str, ...]:
        """Those that it would put in a Gaussian block."""
        own = [site for term in self.terms for site in term.gaussian_sites]
        linear = [site for term in self.terms for site in term.linear_sites]
        return *linear, *(f"centred_{name}" for name in linear), *own

    def completed(self, params: Params, priors: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        """See ``Term.completed``."""
        for term in self.terms:
            params = term.completed(params, priors, rng)
        return dict(params)

    def channel_shape(self, params: Params) -> tuple[int, ...]:
        """Before it is adapted: the leading axis that these parameters have for channels, if any."""
        if self.level is None or self.field is not None:
            return ()
        shape = np.shape(params.get(self.level.name, 0))
        return shape[: max(len(shape) - len(self.level.axes), 0)]

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        """Which of some boxes ``(n, dim, 2)`` reach beyond its splines."""
        return np.any([np.zeros(len(boxes), dtype=bool), *(term.uncovered(boxes) for term in self.terms)], axis=0)

    def continued_size(self, boxes: np.ndarray) -> float:
        """How many weights its field would need, to cover the boxes."""
        return sum(term.continued_size(boxes) for term in self.terms)

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> tuple[Self, Extension] | None:
        """With new weights for the boxes in these records, if it needs any. Splines with no prior to follow refuse."""
        terms = []
        extensions = []
        for term in self.terms:
            found = term.continued(boxes, params, records)
            if found is None and term.uncovered(boxes).any():
                raise ValueError(
                    "This reaches beyond the window that the model's spline was made for, and the spline says nothing "
                    "of the rate there. Fit it with a basis whose domain reaches as far, or use pp.LGCP or a Smooth, "
                    "which follow their priors beyond the data."
                )
            terms.append(term if found is None else found[0])
            if found is not None:
                extensions.append(found[1])
        return (self._replace(terms=tuple(terms)), Together(tuple(extensions))) if extensions else None

    def held(self, records: Records, chosen: Params) -> tuple[Self, dict[str, Any]]:
        """With its covariates held at the chosen values or else at their means, and all those values."""
        pairs = [term.held(records, chosen) for term in self.terms]
        values = {name: value for _, own in pairs for name, value in own.items()}
        for name in chosen:
            check_choice("covariate", name, values)
        return self._replace(terms=tuple(term for term, _ in pairs)), values

    @property
    def has_basis(self) -> bool:
        """Whether the rate varies when its covariates and offset do not."""
        return any(term.has_basis for term in self.terms)

    @property
    def has_memory(self) -> bool:
        """Whether the rate depends on earlier events."""
        return any(term.has_memory for term in self.terms)

    @property
    def has_covariates(self) -> bool:
        """Whether any term is a function of covariates, or of a tracked variable."""
        return bool(self._centred_terms()) or (self.field is not None and self.field.layout.over is not None)

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        """Of all the terms."""
        return tuple(text for term in self.terms for text in term.advice(draws, records))

    def settings(self) -> dict[str, str]:
        """What was frozen, in words."""
        settings = {name: text for term in self.terms for name, text in term.settings().items()}
        if self.is_centred and self.level is not None:
            where = [term.centre_in_words() for term in self._centred_terms()]
            settings[f"{self.level.name} prior holds at"] = ", ".join(where)
        return settings


register_fields(Predictor)
