"""What the trace of a user's function says: its parameters, and which process observes which record."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ppmodels._core.unstable import is_tracer
from ppmodels.data import Counts, Events, Pattern
from ppmodels.data._replicates import Records, as_records, difference
from ppmodels.distributions import Packed, PointProcess, Traits
from ppmodels.distributions._plate import Plate
from ppmodels.models._calls import Call
from ppmodels.models._model import Sites
from ppmodels.parameters._parameter import Parameter, Params, support_bounds
from ppmodels.structures import GaussianBlock, LatentProgram, Likelihood

Site = dict[str, Any]
Trace = dict[str, Site]


class _NoProcess(PointProcess):
    """For a function that observes numbers which it has drawn from the records, and not the records themselves."""

    traits = Traits(kinds=(Events, Counts, Pattern), has_memory=False, has_likelihood=False, has_intensity=False)

    def check(self, records: Records) -> None:
        pass

    def pack(self, records: Records) -> Packed:
        self._refuse()

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        self._refuse()

    compensators = intensities

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        self._refuse()

    def _memory_cost(self, records: Records) -> int:
        return sum(map(len, records))

    def _refuse(self) -> NoReturn:
        raise ValueError(
            "This function observes plain numbers and no record, so it has no intensity to check, compare or simulate. "
            "Subclass pp.distributions.PointProcess with a log_intensity, and observe the record with that."
        )


def observed_sites(owner: str, trace: Trace, calls: list[Call], records: Records, others: Params) -> Sites:
    """``others`` are entries of a draw that are no site, for the processes of built-in models."""
    found: list[tuple[str, PointProcess, Records]] = []
    for name, site in trace.items():
        if site["type"] != "sample":
            continue
        if isinstance(site["fn"], PointProcess):
            found.append((name, site["fn"], as_records(site["value"])))
        elif isinstance(site["fn"], Plate):
            pairs = zip(site["fn"].members(site["value"]), as_records(site["value"]), strict=True)
            found += [(name, process, (record,)) for process, record in pairs]
    for call in calls:
        if not any(name in call.sites for name, _, _ in found):  # its program observes through plain distributions
            params = {name: value if is_tracer(value) else np.asarray(value) for name, value in call.params.items()}
            found.append((repr(call.given), call.frozen.process(dict(others) | params), call.records))
    if not found and any(site["type"] == "sample" and site["is_observed"] for site in trace.values()):
        return [(_NoProcess(), tuple(range(len(records))))]

    sites = []
    unseen = dict(enumerate(records))
    for name, process, observed in found:
        process.check(observed)
        sites.append((process, tuple(_claim(record, unseen, name) for record in observed)))
    for record in unseen.values():
        raise ValueError(
            f"{owner} does not observe {record!r}. It must do so with a distribution from "
            "pp.distributions: numpyro.sample('events', process, obs=data)."
        )
    return sites


def _claim(record: Any, unseen: dict[int, Any], site: str) -> int:
    """Its position among the data, where it is then no longer unseen."""
    position = next((k for k, each in unseen.items() if each is record), None)
    if position is None:
        position = next((k for k, each in unseen.items() if difference((each,), (record,)) is None), None)
    if position is None:
        raise ValueError(
            f"The site {site!r} observes {record!r}, which is not among the data, or is observed twice. "
            "Select or split the data before the fit, and pass the records as a list."
        )
    del unseen[position]
    return position


def is_reported(site: Site) -> bool:
    return site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"])


def check_call(call: Call) -> None:
    if not call.scores_all:
        raise ValueError(
            f"{call.given!r} leaves out time in which a signal is missing, or bins rounded times. To share a fit with "
            "other sites, give pp.fit the data as it scores them: model.observed(data)."
        )
    if not {Likelihood, GaussianBlock, LatentProgram} & set(call.frozen.offers):
        raise ValueError(
            f"{call.given!r} has hidden points or labels, or no likelihood, so it needs a sampler of its own and "
            "cannot share a fit with other sites. Fit it alone with pp.fit, or see pp.kernels for NumPyro's MCMC."
        )


def check_site(site: Site) -> None:
    name = site["name"]
    if site["type"] == "param":
        raise ValueError(f"{name!r} is a numpyro.param. Give it a prior and use numpyro.sample.")
    if site["type"] != "sample":
        return
    if not site["is_observed"] and site["fn"].support.is_discrete:
        raise ValueError(f"The latent site {name!r} is discrete. Sum it out, or run NumPyro's own samplers.")
    if isinstance(getattr(site["fn"], "base_dist", None), PointProcess | Plate):
        raise ValueError(f"The site {name!r} is masked or reshaped. Leave out the records that should not count.")


def parameters_of(trace: Trace, calls: list[Call]) -> tuple[Parameter, ...]:
    """Those of a built-in model keep their labels, and its other sites are latent."""
    parameters = {name: _parameter(site) for name, site in trace.items() if is_reported(site)}
    for call in calls:
        known = {call.prefix + each.name: each for each in call.frozen.parameters}
        for name in parameters.keys() & set(call.sites):
            if name in known:
                axes = tuple((call.prefix + axis, labels) for axis, labels in known[name].axes)
                parameters[name] = replace(parameters[name], axes=axes, latent=known[name].latent)
            else:
                parameters[name] = replace(parameters[name], latent=True)
    return tuple(parameters.values())


def _parameter(site: Site) -> Parameter:
    shape = np.shape(site["value"])
    frames = site["cond_indep_stack"] if site["type"] == "sample" else []
    plates = {len(shape) - site["fn"].event_dim + frame.dim: frame.name for frame in frames}
    axes = tuple((plates.get(k, f"{site['name']}_dim_{k}"), tuple(range(n))) for k, n in enumerate(shape))
    parameter = Parameter(site["name"], closed=True, axes=axes)
    if site["type"] == "deterministic":
        return replace(parameter, is_derived=True)
    lower, upper = support_bounds(site["fn"])
    # A support that depends on other parameters is not the same at other values.
    return replace(parameter, lower=0) if (lower, upper) == (0, np.inf) else parameter
