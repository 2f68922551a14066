"""The renewal model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.distributions import RenewalProcess
from ppmodels.distributions.renewal._laws import FAMILIES
from ppmodels.distributions.renewal._process import STARTS
from ppmodels.models._model import Kind, Model
from ppmodels.models._unseen import hides_events
from ppmodels.parameters._parameter import (
    Parameter,
    Params,
    channel_axes,
    channel_rates,
    check_mapping,
    log_normal,
    median_of,
    support_bounds,
)
from ppmodels.structures import GaussianBlock
from ppmodels.terms import Term
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._sum import completed_terms, in_words, named_terms, saved_terms

MEAN = Parameter("mean", lower=0)
SHAPE = Parameter("shape", lower=0)
_FEWEST_STARTS = 3
# In log-likelihood. Stationary records pass it less than once in exp(4), or 55, times.
_CLEARLY_LIKELIER = 4.0


class Renewal(Model):
    """Events whose intervals are independent, with one distribution. Each channel is a process of its own.

    The last interval is censored. Events in a gap are integrated over.

    ======================  ===================================================================
    Intervals               ``shape``, beside their ``mean``
    ======================  ===================================================================
    ``"gamma"``             ``1 / CV**2``. It is 1 for a Poisson process, and more if regular.
    ``"inverse_gaussian"``  ``mean / CV**2``, which is a length of time.
    ``"lognormal"``         The standard deviation of their log.
    ``"weibull"``           The hazard grows as the age to the power ``shape - 1``.
    ======================  ===================================================================

    Args:
        intervals: One of those. Or a NumPyro distribution that has a ``cdf`` and a ``mean``: its class, or a function
            that returns one, whose arguments are the keys of ``priors``.
        terms: As for ``Additive``. The process then runs on a clock whose speed is the exponential of their sum, so a
            coefficient is a log ratio of rates. ``mean`` is that where the sum is 0. A ``Group`` is a frailty.
        start: How a record with no history starts: ``"new"`` at a renewal, as with a new part; or ``"stationary"``, at
            an arbitrary time. By default it is stationary, and a fit is refused if the first intervals contradict that.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    Example:
        >>> fit = pp.fit(pp.Renewal("gamma"), pp.datasets.grasshopper())
        >>> print(fit.params["shape"].round(1))
        4.3
    """

    static_fields = ("parameters", "_intervals", "_own", "_centred", "_start")

    _intervals: Any
    _start: str | None
    _own: tuple[Parameter, ...]
    _terms: dict[str, Term]
    # The lengths of time whose default priors hold where the terms are at their means.
    _centred: tuple[str, ...] = ()

    def __init__(
        self,
        intervals: Any = "gamma",
        *,
        terms: Mapping[str, Term] | None = None,
        start: str | None = None,
        priors: Params | None = None,
    ) -> None:
        check_choice("start", start, (None, *STARTS))
        if isinstance(intervals, str):
            check_choice("family of intervals", intervals, FAMILIES)
        own = (MEAN, SHAPE) if isinstance(intervals, str) else _arguments_of(intervals, terms, priors)
        named = named_terms(terms, [each.name for each in own])
        predictor = Predictor(list(completed_terms(named).values()), is_halved=True)
        if predictor.has_memory:
            raise ValueError("A renewal process forgets all but its last event, so it takes no History of its own.")
        super().__init__(priors, [*own, *predictor.parameters])
        self._set(_predictor=predictor, _terms=named, _intervals=intervals, _own=own, _start=start)

    @property
    def _has_user_code(self) -> bool:  # type: ignore[override]
        return not isinstance(self._intervals, str)

    def process(self, params: Params) -> RenewalProcess:
        speed = self._predictor.rate(params) if self._predictor.terms else None
        own = {each.name: params[each.name] for each in self._own}
        start = self._start or "stationary"
        if isinstance(self._intervals, str):
            return RenewalProcess(self._intervals, **own, speed=speed, start=start)
        return RenewalProcess(self._intervals(**own), speed=speed, start=start)

    def _check_estimate(self, params: Params, records: Records) -> None:
        unknown = tuple(record for record in records if record._history is None)  # type: ignore[attr-defined]
        if self._start is not None or len(unknown) * records[0]._n_channels < _FEWEST_STARTS:
            return
        processes = (self._replace(_start=start).process(params)._at_resolution(self._resolution) for start in STARTS)
        stationary, new = (float(process.log_prob(list(unknown))) for process in processes)
        if new - stationary > _CLEARLY_LIKELIER:
            raise ValueError(
                "The waits for the first events look like whole intervals, as if each record began with a new part or "
                f"at an event: that is likelier by {new - stationary:.1f} in log-likelihood. Give pp.Renewal "
                'start="new" if so, or start="stationary" if the records began at arbitrary times.'
            )

    def _settings(self) -> dict[str, str]:
        settings = super()._settings()
        settings["start"] = "at a renewal" if self._start == "new" else "stationary, unless a record has a history"
        return settings | (
            {"gaps": "the events that they hide are integrated over"} if hides_events(self._source) else {}
        )

    def sample_parameters(self) -> dict[str, Any]:
        params = self._predictor.sample(self._priors)
        speed = jnp.exp(self._predictor.mean_value(params))
        for each in self._own:
            if each.name in self._centred:
                centred = each.sample(self._priors[each.name], f"centred_{each.name}")
                params[each.name] = numpyro.deterministic(each.name, centred * speed)
            else:
                params[each.name] = each.sample(self._priors[each.name])
        return params

    def adapted(self, records: Records) -> Self:
        if not isinstance(records[0], Events):
            raise ValueError(f"Renewal describes Events; got {records[0]!r}. For counts, use a GLM with a history.")
        predictor = self._adapted_predictor(records)
        own = tuple(replace(each, axes=channel_axes(records)) for each in self._own)
        defaults = dict(predictor.default_priors)
        centred: tuple[str, ...] = ()
        if isinstance(self._intervals, str):
            family = FAMILIES[self._intervals]
            mean = np.exp(predictor.known_level(records)) / channel_rates(records)
            # A factor of 3 in the coefficient of variation is one standard deviation.
            spread = abs(np.log(family.shape_for(1 / 3, 1.0) / family.shape_for(1.0, 1.0)))
            defaults |= {"mean": log_normal(mean, 2.5), "shape": log_normal(family.shape_for(1.0, mean), spread)}
            if predictor.centred and not self._given.keys() & {"mean", *["shape"] * family.has_timed_shape}:
                centred = ("mean", "shape") if family.has_timed_shape else ("mean",)
        parameters = (*own, *predictor.parameters)
        return self._replace(
            _predictor=predictor, parameters=parameters, _own=own, _defaults=defaults, _centred=centred
        )

    def structure(self, kind: type[Kind], records: Records) -> Any:
        if kind is GaussianBlock:
            return GaussianBlock((*self._predictor.gaussian_sites, "mean", "centred_mean"))
        return super().structure(kind, records)

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        start = self._predictor.start()
        if start is None or not isinstance(self._intervals, str):
            return []
        own = {each.name: median_of(self._defaults[each.name]) for each in self._own}
        return [start | own | {f"centred_{name}": value for name, value in own.items()}]

    def _channel_shape(self, params: Params) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(params.get(each.name, 0.0)) for each in self._own))

    def _saved_arguments(self) -> dict[str, Any]:
        terms = saved_terms(self._terms, self.terms)
        return {"intervals": self._intervals, "terms": terms, "start": self._start, "priors": self._given}

    def _arguments(self) -> list[str]:
        start = [] if self._start is None else [f"start={self._start!r}"]
        return [getattr(self._intervals, "__name__", None) or repr(self._intervals), *in_words(self.terms), *start]


def _arguments_of(intervals: Any, terms: Any, priors: Params | None) -> tuple[Parameter, ...]:
    """The priors that are not of any term are for a user's distribution, and their supports are its ranges."""
    of_terms = {each.name for term in completed_terms(named_terms(terms, ())).values() for each in term.parameters}
    own = {name: prior for name, prior in check_mapping(priors, "priors").items() if name not in of_terms}
    if isinstance(intervals, dist.Distribution) or not callable(intervals) or not own:
        raise ValueError(
            f"intervals must be one of {list(FAMILIES)}, or a NumPyro distribution's class or a function, with a prior "
            "or a value for each of its arguments, as in pp.Renewal(dist.LogNormal, priors={'loc': dist.Normal(0, 5), "
            f"'scale': dist.HalfNormal(2)}}); got {intervals!r}."
        )
    bounds = {name: support_bounds(prior) for name, prior in own.items() if isinstance(prior, dist.Distribution)}
    return tuple(Parameter(name, *bounds.get(name, ())) for name in own)
