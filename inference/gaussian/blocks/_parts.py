"""Each term's share of the block's vector."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.padding import pad
from ppmodels._core.subclasses import overridden
from ppmodels.data._replicates import Records
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.poisson._setting import Table
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._predictor import Predictor
from ppmodels.terms._rate import by_term
from ppmodels.terms.core._term import Term
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._factor import Factor
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._offset import Offset
from ppmodels.terms.effects._random import RandomEffect

# The members of a term that the program runs, and that a block replaces with its own algebra.
_NOT_READ = "sample", "unwhitened", "coefficients"


@dataclass(frozen=True, eq=False)
class Unknown:
    """The entries of a sample site as ``loc + scale * x``, or the exponential of that. A fixed one takes no ``x``."""

    parameter: Parameter
    loc: np.ndarray
    scale: np.ndarray | None
    is_log: bool = False

    @classmethod
    def of(cls, parameter: Parameter, prior: Any) -> "Unknown | None":
        def flat(values: Any) -> np.ndarray:
            return np.broadcast_to(values, parameter.shape).ravel().astype(float)

        if isinstance(prior, np.ndarray):
            return cls(parameter, flat(prior), None)
        if type(prior) not in (dist.Normal, dist.LogNormal):
            return None
        return cls(parameter, flat(prior.loc), flat(prior.scale), type(prior) is dist.LogNormal)

    @property
    def size(self) -> int:
        return 0 if self.scale is None else len(self.scale)

    def value(self, x: np.ndarray) -> np.ndarray:
        shape = x.shape[:-1] + self.parameter.shape
        if self.scale is None:
            return np.broadcast_to(self.loc.reshape(self.parameter.shape), shape)
        values = self.loc + self.scale * x
        return (np.exp(values) if self.is_log else values).reshape(shape)


@dataclass(frozen=True, eq=False)
class Part:
    """A term, its features at the rows of the integral and at the events, and where its entries start in the vector.

    In place of a field's many features it has the field's variables.
    """

    term: Term
    unknowns: tuple[Unknown, ...]
    features: np.ndarray
    observed: np.ndarray
    first: int

    @property
    def size(self) -> int:
        return sum(each.size for each in self.unknowns)

    @property
    def is_linear(self) -> bool:
        return not self.unknowns[0].is_log if isinstance(self.term, Effect) else isinstance(self.term, Offset)

    def design(self, features: np.ndarray, channel: int, is_centred: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a linear term: columns of the vector, their factors, and the term's value where the vector is 0."""
        term = self.term
        if not isinstance(term, Effect):
            return np.zeros((len(features), 0), dtype=int), features[:, :0], features.sum(axis=1)
        features = term.features_from(features) if isinstance(term, Field) else features
        index, factors = term.site_design(features, channel, is_centred)
        [unknown] = self.unknowns
        if isinstance(term, RandomEffect):
            return self.first + index, factors, np.zeros(len(factors))
        base = np.sum(factors * unknown.loc[index], axis=1)
        if unknown.scale is None:
            return index[:, :0], factors[:, :0], base
        return self.first + index, factors * unknown.scale[index], base

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """From the whole vector, with its leading axes."""
        params = {}
        first = self.first
        for each in self.unknowns:
            values = each.value(x[..., first : first + each.size])
            params[each.parameter.name] = self.term.from_site(values) if isinstance(self.term, Effect) else values
            first += each.size
        return params

    def linearised(self, x: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For any term: its value by row and channel, and the slopes of that in its own entries, on a last axis."""
        params = self.params(x)
        values, slopes = jax.device_get(_with_slopes(self.term, params, pad(features, repeat=True)))
        columns = [np.zeros((*values.shape, 0))]
        for each in self.unknowns:
            if each.scale is not None:
                name = each.parameter.name
                stretch = each.scale * (params[name].ravel() if each.is_log else 1)
                columns.append(slopes[name].reshape(*values.shape, -1) * stretch)
        return values[: len(features)], np.concatenate(columns, axis=-1)[: len(features)]


@jax.jit
def _with_slopes(term: Term, params: Params, features: Any) -> Any:
    return term.value(params, features), jax.jacfwd(term.value)(params, features)


def _banded_size(term: Term, priors: Params) -> int:
    if isinstance(term, Factor) and term.is_wide and type(priors[term.name]) is dist.Normal:
        return math.prod(term.parameters[-1].shape)
    return term.n_weights if isinstance(term, RandomEffect) else 0


def has_wide_factor(predictor: Predictor) -> bool:
    return any(term.is_wide for term in predictor.of_kind(Factor))


def for_tables(predictor: Predictor) -> Predictor:
    """With features as a ``Part`` holds them."""
    return predictor.with_terms(Field.as_variables, Field)


def parts_of_rate(model: Model, records: Records) -> tuple[list[Part] | None, Table]:
    """For the Poisson process whose log rate is a model's predictor."""
    rate = for_tables(model._predictor).rate({})
    table = PoissonProcess(rate)._at_resolution(model._resolution).table(records)
    return parts_of(model._predictor, model.priors, table), table


def parts_of(predictor: Predictor, priors: Params, table: Table) -> list[Part] | None:
    """The largest banded term first. None if a prior, or a user's term, keeps something out of a Gaussian block."""
    terms = predictor.terms
    features = [own for _, own in by_term(for_tables(predictor).terms, table.features)]
    observed = [own for _, own in by_term(for_tables(predictor).terms, table.observed)]
    sizes = [_banded_size(term, priors) for term in terms]
    if not any(sizes):
        return None
    parts: list[Part] = []
    for k in np.argsort(np.negative(sizes), kind="stable"):
        term = terms[k]
        if (term.gaussian_sites and not isinstance(term, RandomEffect)) or overridden(type(term), _NOT_READ):
            return None
        own = term.parameters[-1:] if isinstance(term, RandomEffect) else term.parameters
        unknowns: Any = tuple(Unknown.of(each, priors[each.name]) for each in own)
        if None in unknowns:
            return None
        parts.append(Part(term, unknowns, features[k], observed[k], sum(part.size for part in parts)))
        if not parts[-1].is_linear and (term._is_level or term in predictor.centred):
            return None
    return parts


def params_of(predictor: Predictor, parts: list[Part], x: np.ndarray) -> dict[str, np.ndarray]:
    """All but the hyperparameters, with the leading axes of ``x``."""
    params: dict[str, np.ndarray] = {}
    for part in parts:
        params |= part.params(x)
    level = predictor.level
    if level is None or not predictor.is_centred:
        return params
    for term in predictor.centred:
        shift = np.reshape(term.mean_value(params), x.shape[:-1] + (-1,) * len(level.shape))
        params[level.name] = params[level.name] - shift
    return params


@dataclass(frozen=True)
class Rows:
    """The linear parts at some rows of a table, channel after channel.

    Attributes:
        first_width: How many columns the first part has.
        base: The log rate where the vector is 0.
        weights: Each row's exposure or count.
        source, channel: Its row and its column in the table.
    """

    index: np.ndarray
    factors: np.ndarray
    first_width: int
    base: np.ndarray
    weights: np.ndarray
    source: np.ndarray
    channel: np.ndarray

    @classmethod
    def of(cls, parts: list[Part], features: list[np.ndarray], weights: np.ndarray, is_centred: bool) -> "Rows":
        channel, source = np.nonzero(weights.T)
        by_channel = []
        for c in range(weights.shape[1]):
            kept = source[channel == c]
            is_all = len(kept) == len(weights)
            own = [
                part.design(each if is_all else each[kept], c, is_centred)
                for part, each in zip(parts, features, strict=True)
            ]
            index, factors, bases = zip(*own, strict=True)
            by_channel.append((np.hstack(index, dtype=np.int32, casting="unsafe"), np.hstack(factors), sum(bases)))
        joined = [np.concatenate(each) if len(each) > 1 else each[0] for each in zip(*by_channel, strict=True)]
        return cls(joined[0], joined[1], factors[0].shape[1], joined[2], weights[source, channel], source, channel)

    def totals(self, size: int) -> np.ndarray:
        """The weighted sum of the rows."""
        return np.bincount(self.index.ravel(), (self.factors * self.weights[:, None]).ravel(), size)
