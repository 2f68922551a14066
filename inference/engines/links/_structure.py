"""A Hawkes network, or a GLM under the identity link, as rates that are linear in positive links."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.data._replicates import Records, total_exposure
from ppmodels.distributions.excitation._kernels import power_law_kernel
from ppmodels.distributions.excitation._link_prior import PRESENT_SHAPES, LinkPrior, SparseLinkPrior
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.excitation._self_exciting import longest_lag
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.engines.links._link_state import LinkLayout, prior_terms
from ppmodels.inference.engines.links._network import Excitation, Network
from ppmodels.models._baseline import BASELINE
from ppmodels.models._glm import GLM
from ppmodels.models._hawkes import _ALPHA, DECAY, KERNELS, RATIO, Hawkes
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Params
from ppmodels.structures._structure import MissingData

if TYPE_CHECKING:
    from ppmodels.inference.engines.links._network import Network


class Stream:
    """What an ``Excitation`` holds, worked out when it is asked for. Its memory is linear in the events.

    Attributes:
        counts: For a link of 1, the number of events that each source triggers, shape ``(targets, sources)``.
    """

    def __init__(self, network: "Network", decay: float) -> None:
        from ppmodels.inference.engines.links._stream_loops import clock, triggered

        n = len(network.edges) - 1
        exponents, carries = clock(network.gaps, decay)
        self._network = network
        self._decay = decay
        self._steps = network.codes, network.slots, np.exp(exponents, out=exponents), carries
        totals = triggered(network.since, network.until, network.codes, decay, n)
        if network.later is not None:
            totals += decay * network.in_later_stretches(np.ones(len(network.codes)), np.array([decay]))[0]
        self.counts = np.tile(totals, (n, 1))

    def log_rates(self, baselines: np.ndarray, links: np.ndarray) -> np.ndarray:
        """For each target, the sum of its log rate over its events. ``links`` is the whole matrix."""
        from ppmodels.inference.engines.links._stream_loops import summed_logs

        return summed_logs(*self._steps, self._decay, baselines, links)

    def features(self, targets: np.ndarray) -> list[np.ndarray]:
        """For each of some targets, the rate that a link of 1 from each source adds: ``(its events, sources)``."""
        from ppmodels.inference.engines.links._stream_loops import fill_features

        edges = self._network.edges
        ends = np.cumsum(np.diff(edges)[targets])
        rows = np.full(len(edges) - 1, -1)
        rows[targets] = ends - np.diff(edges)[targets]
        features = np.empty((ends[-1], len(rows)))
        fill_features(*self._steps, self._decay, rows, features)
        return np.split(features, ends[:-1])


@dataclass(frozen=True)
class Links(Algebra):
    """Rates ``baseline[target] + links[target] @ excitation``, with positive terms, in NumPy.

    Attributes:
        layout: The events and the free links of each target, and their priors.
        kernel: The free parameters that the excitation depends on.
        per_target: Whether each entry of those belongs to one target, and has a prior of its own.
        excitation: From values of those.
        params: All the model's parameters from baselines, free links and those values, with any leading axes.
        stream: In place of ``excitation``, with no features stored. Only one exponential kernel has it.
        log_likelihood: From all the model's parameters, by way of the stream.
    """

    title = "positive links"
    families = Hawkes, GLM

    layout: LinkLayout
    kernel: tuple[str, ...]
    per_target: bool
    excitation: Callable[[Params], Excitation]
    params: Callable[[np.ndarray, np.ndarray, Params], dict[str, np.ndarray]]
    stream: Callable[[Params], Stream] | None = None
    log_likelihood: Callable[[Params], float] | None = None

    @classmethod
    def suits(cls, model: Model) -> bool:
        return super().suits(model) and MissingData in model.offers and not model._has_places

    @classmethod
    def of(cls, model: Any, records: Records) -> "Links | None":
        return _of_hawkes(model, records) if isinstance(model, Hawkes) else _of_glm(model, records)

    @property
    def n_free(self) -> int:
        """The number of links that are neither fixed nor masked."""
        return len(self.layout.sources)


def _of_hawkes(model: Hawkes, records: Records) -> Links | None:
    """For several channels with constant baselines, under the usual families of priors."""
    n = records[0]._n_channels
    marks = model._constants.get("marks")
    if n == 1 or model._baseline is not None or (marks is not None and model._basis is not None):
        return None
    process: Any = model._blank_process()
    if any(map(process.follows, records)):
        return None
    network = Network([process.sources(each) for each in records], [each._scored_among_all() for each in records], n)
    is_free = np.ones((n, n), dtype=bool) if model._mask is None else np.array(model._mask)
    shape = (n, n) if model._mask is None else (int(is_free.sum()),)
    parts = [FreeLinks(is_free, model._priors[RATIO.name], shape)]
    layout = link_layout(network.edges, total_exposure(records), model._priors[BASELINE.name], parts)
    if layout is None or not is_free.any():
        return None
    fixed = model.fixed()
    possible = KERNELS[model._kernel] + ([] if marks is None else [_ALPHA])
    kernel = tuple(each.name for each in possible if each.name not in fixed)
    per_target = bool(model._decay_per_target and kernel == (DECAY.name,) and not model._priors[DECAY.name].event_shape)
    longest = longest_lag(records)

    def excitation(values: Params) -> Excitation:
        shape = model._shape(fixed | dict(values))
        if isinstance(shape, PowerLaw):
            shape = power_law_kernel(shape, replace(shape, span=longest).nodes())
        found = network.excitation(shape)
        if marks is None:
            return found
        means = marks.mean_amplitudes((fixed | dict(values))["alpha"])
        return Excitation(found.rates / means[:, None], found.counts / means)

    def params(baselines: np.ndarray, free: np.ndarray, values: Params) -> dict[str, np.ndarray]:
        matrix = np.zeros((*free.shape[:-1], n, n))
        matrix[..., is_free] = free
        constant = {name: np.broadcast_to(value, free.shape[:-1] + value.shape) for name, value in fixed.items()}
        found = {BASELINE.name: baselines, RATIO.name: matrix, **constant, **values}
        return {each.name: found[each.name] for each in model.parameters}

    def stream(values: Params) -> Stream:
        return Stream(network, float((fixed | dict(values))[DECAY.name]))

    def log_likelihood(values: Params) -> float:
        found = stream(values)
        baselines = np.array(values[BASELINE.name])
        matrix = np.array(values[RATIO.name])
        integral = baselines @ layout.exposure + np.sum(matrix * found.counts)
        return float(found.log_rates(baselines, matrix).sum() - integral)

    if model._kernel != "exponential" or marks is not None or model._decay_per_target:
        return Links(layout, kernel, per_target, excitation, params)
    return Links(layout, kernel, per_target, excitation, params, stream, log_likelihood)


def _of_glm(model: GLM, records: Records) -> Links | None:
    """For one target under the identity link."""
    if len(model._history.targets) > 1:
        return None
    features, counts, _, (exposure, totals) = model.pack(records).targets[0]
    rates = np.ascontiguousarray(np.repeat(features, counts.astype(int), axis=0).T)
    baseline, *weights = model.parameters
    sizes = [math.prod(each.shape) for each in weights]
    parts = [
        FreeLinks(np.ones((1, size), dtype=bool), model._priors[each.name], each.shape)
        for each, size in zip(weights, sizes, strict=True)
    ]
    layout = link_layout(np.array([0, rates.shape[1]]), exposure, model._priors[baseline.name], parts)
    if layout is None:
        return None

    def params(baselines: np.ndarray, free: np.ndarray, kernel: Params) -> dict[str, np.ndarray]:
        columns = [baselines, *np.split(free, np.cumsum(sizes)[:-1], axis=-1)]
        pairs = zip(model.parameters, columns, strict=True)
        return {each.name: values.reshape(free.shape[:-1] + each.shape) for each, values in pairs}

    return Links(layout, (), False, lambda kernel: Excitation(rates, np.array(totals)[None]), params)


@dataclass(frozen=True)
class FreeLinks:
    """Some columns of the matrix of links, by target, and the prior of those entries that are free."""

    is_free: np.ndarray
    prior: Any
    # The shape that the prior is broadcast to.
    shape: tuple[int, ...]


def link_layout(event_edges: np.ndarray, exposure: Any, baseline: Any, parts: list[FreeLinks]) -> LinkLayout | None:
    """None if some prior is not one that the sampler takes. At most one part may have a ``LinkPrior``."""
    n = len(event_edges) - 1
    baseline_priors = prior_terms(baseline, (n,))
    exposure = np.array(np.broadcast_to(exposure, n), dtype=float)
    if baseline_priors is None or not exposure.all():
        return None
    is_free = np.hstack([part.is_free for part in parts])
    terms, scales = np.zeros((*is_free.shape, 7)), np.zeros(is_free.shape)
    tied = LinkPrior(np.ones(0), np.ones(1), 1.0)
    first = 0
    for part in parts:
        columns = slice(first, first + part.is_free.shape[1])
        first = columns.stop
        if isinstance(part.prior, LinkPrior) and math.prod(part.prior.batch_shape) == 1:
            tied = part.prior
            scales[:, columns][part.is_free] = np.ravel(tied.scales)
        elif (own := prior_terms(part.prior, part.shape)) is not None:
            terms[:, columns][part.is_free] = own
        else:
            return None
    return LinkLayout(
        event_edges=np.array(event_edges, dtype=np.int64),
        exposure=exposure,
        link_edges=np.append(0, np.cumsum(is_free.sum(axis=1))),
        sources=np.ascontiguousarray(np.nonzero(is_free)[1]),
        baseline_priors=baseline_priors,
        link_priors=terms[is_free],
        scales=scales[is_free],
        shapes=PRESENT_SHAPES if isinstance(tied, SparseLinkPrior) else np.array(tied.shapes, dtype=float),
        has_zeros=isinstance(tied, SparseLinkPrior),
        strength_rate=float(tied.strength_rate),
    )
