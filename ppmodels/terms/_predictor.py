"""A sum of terms under a link: the one way in which a model states its rate."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import numpyro

from ppmodels._core.immutable import Immutable
from ppmodels.data._replicates import Records
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.parameters._parameter import Parameter, Params, channel_axes, channel_rates
from ppmodels.terms._rate import RATES
from ppmodels.terms.core._attributes import version_of
from ppmodels.terms.core._term import Context, Extension, Term, register_fields
from ppmodels.terms.core._whole import Whole
from ppmodels.terms.effects._detection import Detection
from ppmodels.terms.effects._documented import CoxField
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._offset import Offset
from ppmodels.terms.effects._reader import Reader
from ppmodels.terms.effects._sum import finer_terms

Kind = TypeVar("Kind", bound=Term)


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
    # The terms as they were before it was adapted.
    _given: tuple[Term, ...] = ()

    def __init__(self, terms: Sequence[Term] = (), link: str | None = "log", is_halved: bool = False) -> None:
        self._set(terms=tuple(terms), link=link, is_halved=is_halved)

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def readers(self) -> list[Reader]:
        return self.of_kind(Reader)

    @property
    def named_terms(self) -> dict[str, Term]:
        """Those that have a key."""
        return {term.name: term for term in self.terms if term.name}

    def with_terms(self, change: Callable[[Any], Term], kind: type[Term] = Term) -> Self:
        """A copy with each term of a kind changed, or this one if none is."""
        terms = tuple(change(term) if isinstance(term, kind) else term for term in self.terms)
        is_same = all(new is old for new, old in zip(terms, self.terms, strict=True))
        return self if is_same else self._replace(terms=terms)

    # Meeting the data.

    def adapted(self, records: Records, given: Collection[str], scale: tuple[Any, float] = (None, 1.0)) -> Self:
        """On some data, with parameters for each channel. ``given`` names those that have a prior of the user's.

        ``scale`` is the context's ``centre`` and ``unit``.
        """
        if self.is_adapted:
            return self
        bound = self.with_terms(lambda term: term.bound(records), Reader)
        bound = bound._replace(n_channels=records[0]._n_channels, is_adapted=True, _given=self.terms)
        axes, rates = channel_axes(records), channel_rates(records)
        if self.of_kind(CoxField) and rates.size == 1:  # a lone channel has no axis there, named or not
            axes, rates = (), rates.reshape(())
        context = Context(records, axes, self.link, rates, bound.known_level(records), frozenset(given), *scale)
        adapted = bound.with_terms(lambda term: term.adapted(context))
        level = adapted.level
        # A prior of the user's is for the parameter as they see it, not for its centred version.
        if level is None or level.lower > -np.inf or level.name in given:
            return adapted
        return adapted._replace(is_centred=bool(adapted.centred))

    def known_level(self, records: Records) -> float:
        """What its offsets add to the log of the mean rate."""
        return sum(term.known_level(records) for term in self.of_kind(Offset))

    @property
    def as_given(self) -> Self:
        """Before it was adapted."""
        return type(self)(self._given, self.link, self.is_halved)

    def finer(self, params: Params) -> Self | None:
        """Not yet adapted, with more weights for the terms that have too few at some parameters."""
        grown = finer_terms(self.named_terms, params)
        return self.sized_as(grown) if grown else None

    def sized_as(self, grown: Mapping[str, Any]) -> Self:
        """Not yet adapted, with the plans of some terms, by their names."""
        return self.as_given.with_terms(lambda term: term.sized_as(grown[term.name]) if term.name in grown else term)

    def record_key(self, record: Any) -> Hashable:
        """Records with equal keys have the same features at the same places."""
        return tuple(term.record_key(record) for term in self.terms)

    def for_record(self, record: Any) -> Self:
        """With each term's version for a record."""
        own = self.with_terms(lambda term: term.for_record(record))
        if own is self or self.has_memory:  # every simulated record would be kept
            return own
        return version_of(self, self.record_key(record), lambda: own)

    # The mathematics.

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for term in self.terms for parameter in term.parameters)

    @property
    def default_priors(self) -> dict[str, Any]:
        return {name: prior for term in self.terms for name, prior in term.default_priors.items()}

    @property
    def level(self) -> Parameter | None:
        """The parameter that moves the whole predictor."""
        return next((term.parameters[0] for term in self.terms if term._is_level), None)

    @property
    def centred(self) -> list[Effect]:
        """The terms at whose means the level's default prior holds."""
        return [term for term in self.of_kind(Effect) if term.means is not None]

    def mean_value(self, params: Params) -> Any:
        """The sum of those terms there."""
        return sum(term.mean_value(params) for term in self.centred)

    def sample(self, priors: Params) -> dict[str, Any]:
        """The NumPyro statements of all the terms. Returns their parameters."""
        level = self.level
        params: dict[str, Any] = {}
        if level is None or not self.is_centred:
            for term in self.terms:
                params |= term.sample(priors)
            return params
        for term in self.terms:
            if not term._is_level and not term.gaussian_sites:
                params |= term.sample(priors)
        shift = self.mean_value(params)
        centred = level.sample(priors[level.name], f"centred_{level.name}")
        shift = shift.reshape(shift.shape + (1,) * (centred.ndim - shift.ndim))
        params[level.name] = numpyro.deterministic(level.name, centred - shift)
        for term in self.terms:
            if term.gaussian_sites:
                params |= term.sample(priors)
        return params

    def rate(self, params: Params) -> Rate:
        whole = self.of_kind(Whole)
        return whole[0].as_rate(params) if whole else RATES[self.link](self, params)

    def start(self) -> dict[str, Any] | None:
        """Values of the sample sites to optimise from, if every term has some."""
        values: dict[str, Any] = {}
        for term in self.terms:
            own = term._start()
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
        linear = [term.site for term in self.of_kind(Effect) if not term.gaussian_sites]
        linear += [each.name for term in self.of_kind(Detection) for each in term.parameters]
        random = [site for term in self.terms for site in term.gaussian_sites]
        return *linear, *(f"centred_{name}" for name in linear), *random

    def channel_shape(self, params: Params) -> tuple[int, ...]:
        """Before it is adapted: the leading axis that these parameters have for channels, if any."""
        if self.level is None:
            return ()
        shape = np.shape(params.get(self.level.name, 0))
        return shape[: max(len(shape) - len(self.level.axes), 0)]

    # Predictions. Boxes are ``(n, dim, 2)``, in the data's coordinates.

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        """Which of some boxes reach beyond its splines."""
        return np.any([np.zeros(len(boxes), dtype=bool), *(term.uncovered(boxes) for term in self.readers)], axis=0)

    def continued(self, boxes: np.ndarray, params: Params, records: Records, extensions: list[Extension]) -> Self:
        """With any new weights that the boxes in these records need. It adds to ``extensions`` how to draw those."""

        def continued(term: Reader) -> Reader:
            found = term.continued(boxes, params, records)
            if found is None and term.uncovered(boxes).any():
                raise ValueError(
                    "This reaches beyond the window that the model's spline was made for, and the spline says nothing "
                    "of the rate there. Fit it with a basis whose domain reaches as far, or use pp.LGCP or a Smooth, "
                    "which follow their priors beyond the data."
                )
            extensions.extend(found[1:] if found else ())
            return found[0] if found else term

        return self.with_terms(continued, Reader)

    # Reports.

    @property
    def has_basis(self) -> bool:
        """Whether the rate varies when its covariates and offset do not."""
        return any(term.has_basis for term in self.readers)

    @property
    def has_memory(self) -> bool:
        """Whether the rate depends on earlier events."""
        return any(term.has_memory for term in self.readers)

    @property
    def centre_in_words(self) -> str:
        return ", ".join(term.centre_in_words() for term in self.centred)

    def settings(self) -> dict[str, str]:
        """What was frozen, in words."""
        settings = {name: text for term in self.readers for name, text in term.settings().items()}
        if self.is_centred and self.level is not None:
            settings[f"{self.level.name} prior holds at"] = self.centre_in_words
        return settings


register_fields(Predictor)
