"""A user's own NumPyro function, under the model contract."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import init_to_feasible
from numpyro.primitives import Messenger

from ppmodels._core.threads import numpyro_lock
from ppmodels.data._record import Record
from ppmodels.data._replicates import Records, as_given, as_records, difference
from ppmodels.distributions import PointProcess
from ppmodels.distributions._process import Resolution
from ppmodels.models._model import Model, Params, Sites
from ppmodels.models._parameters import Parameter, support_bounds


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Untraced:
    """Data that compiled code holds as constants, since a user's function may do anything with them."""

    data: Any
    resolution: Resolution


class _Refine(Messenger):
    def __init__(self, resolution: Resolution) -> None:
        self.resolution = resolution
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and isinstance(msg["fn"], PointProcess):
            msg["fn"] = msg["fn"]._at_resolution(self.resolution)


@contextmanager
def _alone() -> Iterator[None]:
    """Statements inside are hidden from other threads' handlers, and from any model that this is called within."""
    with numpyro_lock, handlers.block():
        yield


class FunctionModel(Model):
    """``function(data)`` must observe every record once, with a distribution from ``pp.distributions``.

    Its processes are always built from the data that it was frozen on, and then applied to other records. So
    whatever the function derives from its data, such as a standardisation, stays as it was in the fit.
    """

    methods = ("laplace", "mle", "em", "mcmc", "svi")
    _static = ("_parameters", "_function")

    _takes_any_records = False

    _function: Callable[[Any], Any]
    _data: Any
    _derived: frozenset[str]

    def __init__(self, function: Callable[[Any], Any], data: Any) -> None:
        super().__init__(None, [])
        self._set(_function=function, _data=as_given(as_records(data), data))

    def __call__(self, data: Any) -> None:
        self._function(data)

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", "model function")

    def _frozen(self, records: Records) -> Self:
        if self._is_frozen:
            return self
        feasible = handlers.substitute(handlers.seed(self._function, 0), substitute_fn=init_to_feasible)
        with _alone():
            trace = handlers.trace(feasible).get_trace(self._data)
        for site in trace.values():
            _check_site(site)
        self._observed(trace)
        parameters = [_parameter(site) for site in trace.values() if _is_reported(site)]
        derived = frozenset(name for name, site in trace.items() if site["type"] == "deterministic")
        return self._replace(_parameters=tuple(parameters), _derived=derived, _defaults={}, _is_frozen=True)

    @property
    def _has_likelihood(self) -> bool:
        return True

    @property
    def _is_known(self) -> bool:
        return not self._parameters

    def _for_likelihood(self) -> Self:
        return self

    def _settings(self) -> dict[str, str]:
        return {}

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        free = self._replace(_parameters=tuple(p for p in self._parameters if p.name not in self._derived))
        checked = Model._checked(free, {k: v for k, v in params.items() if k not in self._derived})
        with _alone():
            complete = handlers.substitute(self._program, checked)(_Untraced(self._data, self._resolution))
        return {name: np.asarray(value) for name, value in complete.items()}

    def _pack(self, records: Records) -> _Untraced:
        return _Untraced(as_given(records, self._data), self._resolution)

    def _program(self, packed: _Untraced) -> dict[str, Any]:
        with numpyro_lock, handlers.trace() as trace, _Refine(packed.resolution):
            self._function(packed.data)
        return {name: site["value"] for name, site in trace.items() if _is_reported(site)}

    def _prior_program(self, records: Records) -> tuple[Model, Any]:
        return self, self._pack(records)

    def _refitted_to(self, records: Records) -> Self:
        return self._replace(_data=as_given(records, self._data))

    def _sites(self, params: Params, records: Records) -> Sites:
        free = {name: value for name, value in params.items() if name not in self._derived}
        with _alone(), handlers.trace() as trace, handlers.substitute(data=free), _Refine(self._resolution):
            self._function(self._data)
        sites = self._observed(trace)
        if len(sites) == 1:
            return [(sites[0][0], tuple(range(len(records))))]
        if len(records) != len(as_records(self._data)):
            raise ValueError(f"{self!r} has a process for each of its replicates, so it needs as many again.")
        return sites

    def _observed(self, trace: dict[str, Any]) -> Sites:
        records, sites = as_records(self._data), []
        unseen = list(range(len(records)))
        for name, site in trace.items():
            if site["type"] == "sample" and isinstance(site["fn"], PointProcess):
                site["fn"]._check(as_records(site["value"]))
                own = []
                for record in as_records(site["value"]):
                    own.append(_position(record, records, unseen, name))
                    unseen.remove(own[-1])
                sites.append((site["fn"], tuple(own)))
        if unseen:
            raise ValueError(
                f"{self!r} does not observe {records[unseen[0]]!r}. It must do so with a distribution from "
                "pp.distributions: numpyro.sample('events', process, obs=data)."
            )
        return sites


def _position(record: Any, records: Records, unseen: list[int], site: str) -> int:
    same = [k for k in unseen if records[k] is record]
    same = same or [k for k in unseen if difference((records[k],), (record,)) is None]
    if not same:
        raise ValueError(
            f"The site {site!r} observes {record!r}, which is not among the data, or is observed twice. "
            "Select or split the data before the fit, and pass the records as a list."
        )
    return same[0]


def _is_reported(site: dict[str, Any]) -> bool:
    return site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"])


def _check_site(site: dict[str, Any]) -> None:
    name = site["name"]
    if site["type"] == "param":
        raise ValueError(f"{name!r} is a numpyro.param. Give it a prior and use numpyro.sample.")
    if site["type"] != "sample":
        return
    if not site["is_observed"] and site["fn"].support.is_discrete:
        raise ValueError(f"The latent site {name!r} is discrete. Sum it out, or run NumPyro's own samplers.")
    holds_records = isinstance(site["value"], Record | list | tuple)
    if isinstance(getattr(site["fn"], "base_dist", None), PointProcess) and holds_records:
        raise ValueError(f"The site {name!r} is under a plate or a mask. Observe each record in a plain loop.")


def _parameter(site: dict[str, Any]) -> Parameter:
    shape = np.shape(site["value"])
    frames = site["cond_indep_stack"] if site["type"] == "sample" else []
    plates = {len(shape) - site["fn"].event_dim + frame.dim: frame.name for frame in frames}
    axes = tuple((plates.get(k, f"{site['name']}_dim_{k}"), tuple(range(n))) for k, n in enumerate(shape))
    parameter = Parameter(site["name"], closed=True, axes=axes)
    if site["type"] == "deterministic":
        return parameter
    lower, upper = support_bounds(site["fn"])
    # A support that depends on other parameters is not the same at other values.
    return replace(parameter, lower=0) if (lower, upper) == (0, np.inf) else parameter
