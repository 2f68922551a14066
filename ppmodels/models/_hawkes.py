"""The self-exciting model."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_integer, check_positive
from ppmodels._core.limits import check_parameters
from ppmodels.bases import BSpline
from ppmodels.data._replicates import Records, mean_rate, total_exposure
from ppmodels.distributions import HawkesProcess, PointProcess, PoissonProcess
from ppmodels.distributions._components import Lagged
from ppmodels.distributions._excitation import Excitation, Network
from ppmodels.distributions._kernels import Kernel, exponential_kernel, power_law_kernel
from ppmodels.distributions._link_prior import LinkPrior
from ppmodels.distributions._power_law import PowerLaw
from ppmodels.distributions._self_exciting import SelfExciting, longest_lag
from ppmodels.models._hawkes_start import profile_starts
from ppmodels.models._intensities import channel_axes, channel_rates, log_normal
from ppmodels.models._links import FreeLinks, Links, link_layout, link_prior, network_baseline, relative_rates
from ppmodels.models._model import Model, Params
from ppmodels.models._parameters import Parameter
from ppmodels.models._poisson import FormModel

BASELINE = Parameter("baseline", lower=0, closed=True)
RATIO = Parameter("branching_ratio", lower=0, closed=True)
DECAY = Parameter("decay", lower=0)
_SHARES = Parameter("shares", lower=0, upper=1, closed=True)
_KERNELS = {
    "exponential": [DECAY],
    "sum_of_exponentials": [DECAY, _SHARES],
    "power_law": [Parameter("c", lower=0), Parameter("p", lower=1)],
    "spline": [_SHARES],
}


class Hawkes(Model):
    """Events that trigger more events, in their own channel and in others.

    The intensity of a channel is its ``baseline`` plus ``branching_ratio[target, source] * kernel(t - s)`` over
    events ``s < t``, and the kernel integrates to one. Stability is not assumed. A fit is linear in the events.

    Args:
        kernel: ``"exponential"`` (``decay * exp(-decay * lag)``), ``"sum_of_exponentials"`` (rising ``decay`` values
            mixed by ``shares``), ``"power_law"`` (proportional to ``(lag + c)^-p``), or a ``BSpline`` with a domain
            of lags, whose functions are mixed by ``shares``.
        baseline: A ``Poisson`` or ``LGCP`` model, whose parameters and priors then replace the constant ``baseline``.
        n_exponentials: How many a sum has.
        decay_per_target: Whether each channel has its own decay, for the exponential kernel.
        mask: Booleans by target and source. Where it is false, the branching ratio is exactly zero.
        sparsity: A small branching ratio, such as 0.005. Each entry's prior is then half-Cauchy of this scale. By
            default the prior of several channels learns how strong and how sparse their links are.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    Example:
        >>> fit = pp.fit(pp.Hawkes(), pp.datasets.ridgecrest(), method="mle")
        >>> print(fit.params["branching_ratio"].round(3))
        0.789
    """

    _static = ("_parameters", "_kernel", "_mask", "_is_simple")

    _kernel: str
    _mask: tuple[tuple[bool, ...], ...] | None
    _is_simple = False
    _basis: Any = None
    _options: dict[str, Any]

    def __init__(
        self,
        kernel: str | BSpline = "exponential",
        baseline: Model | None = None,
        *,
        n_exponentials: int = 2,
        decay_per_target: bool = False,
        mask: Any = None,
        sparsity: float | None = None,
        priors: Params | None = None,
    ) -> None:
        if isinstance(kernel, BSpline):
            self._set(_basis=check_lag_basis(kernel))
        else:
            check_choice("kernel", kernel, list(_KERNELS)[:-1])
        name = kernel if isinstance(kernel, str) else "spline"
        if not isinstance(baseline, FormModel | None):
            raise ValueError(
                f"baseline must be a pp.Poisson or a pp.LGCP; got {baseline!r}. Fix a rate through priors."
            )
        if decay_per_target and name != "exponential":
            raise ValueError("decay_per_target is for the exponential kernel.")
        if mask is not None and (np.ndim(mask) != 2 or not np.isin(mask, (0, 1)).all()):
            raise ValueError("mask must be a matrix of booleans, by target and source.")
        super().__init__(priors, [*([BASELINE] if baseline is None else []), RATIO, *_KERNELS[name]])
        sparsity = None if sparsity is None else check_positive("sparsity", sparsity)
        options = {
            "n": check_integer("n_exponentials", n_exponentials, 2),
            "each": decay_per_target,
            "sparsity": sparsity,
        }
        self._set(_kernel=name, _options=options, _constants={} if baseline is None else {"baseline": baseline})
        self._set(_mask=None if mask is None else tuple(map(tuple, np.asarray(mask, dtype=bool).tolist())))

    @property
    def methods(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("laplace", "mcmc", "svi") if self._latent_sites() else ("laplace", "mle", "em", "mcmc", "svi")

    @property
    def _baseline(self) -> Any:
        return self._constants.get("baseline")

    def _sample(self) -> dict[str, Any]:
        params = {} if self._baseline is None else self._baseline._sample()
        for parameter in self._parameters[len(params) :]:
            name, prior = parameter.name, self._priors[parameter.name]
            if name == RATIO.name and self._mask is not None and isinstance(prior, dist.Distribution):
                each = prior if prior.event_shape else prior.expand([int(np.sum(self._mask))]).to_event(1)
                free = numpyro.sample(f"free_{name}", each)
                params[name] = numpyro.deterministic(
                    name, jnp.zeros(parameter.shape).at[np.nonzero(np.array(self._mask))].set(free)
                )
            else:
                params[name] = parameter.sample(prior)
        return params

    def _process(self, params: Params) -> PointProcess:
        if self._is_simple:
            return HawkesProcess(**params, validate_args=False)
        baseline = PoissonProcess(params["baseline"]) if self._baseline is None else self._baseline._process(params)
        ratio = params["branching_ratio"] * (1 if self._mask is None else np.array(self._mask))
        return SelfExciting(baseline, ratio.reshape(2 * (ratio.shape[:1] or (1,))), self._shape(params))

    def _shape(self, params: Params) -> Kernel | PowerLaw:
        if self._kernel == "spline":
            return Kernel(Lagged(self._basis), (params["shares"] / self._constants["areas"])[None])
        if self._kernel == "power_law":
            return PowerLaw(params["c"], params["p"], self._constants["span"], unit_mass=True)
        return exponential_kernel(params["decay"], params.get("shares"))

    def _adapted(self, records: Records) -> Self:
        channels, rate, n = channel_axes(records), mean_rate(records).sum(), records[0]._n_channels
        labels, constants, options = records[0]._names, dict(self._constants), self._options
        if self._mask is not None and (np.shape(self._mask) != (n, n) or labels is None):
            raise ValueError(f"mask has shape {np.shape(self._mask)}, but the data have {n} channel(s).")
        if self._mask is not None and getattr(self._given.get(RATIO.name), "batch_shape", False):
            raise ValueError("With a mask, the prior of branching_ratio must be one distribution for all entries.")
        check_parameters(n * n)
        m = options["n"] if self._basis is None else self._basis.n_basis
        components = (("component", tuple(range(m))),)
        axes = {"baseline": channels, "shares": components}
        axes["branching_ratio"] = (("target", labels), ("source", labels)) if labels else ()
        axes["decay"] = components if self._kernel == "sum_of_exponentials" else channels * options["each"]
        defaults = {
            "baseline": log_normal(channel_rates(records) / 2, 1.5),
            "branching_ratio": dist.HalfNormal(1.0),
            "decay": dist.LogNormal(np.log(rate), 2.5),
        }
        if n > 1:
            defaults |= self._network_defaults(records)
        if options["sparsity"] is not None:
            defaults["branching_ratio"] = dist.HalfCauchy(options["sparsity"])
        if self._kernel != "exponential":
            defaults |= {"shares": dist.Dirichlet(np.ones(m)), "c": dist.LogNormal(-np.log(rate) - 1, 2.5)}
            defaults["p"] = dist.TruncatedNormal(1.5, 1.0, low=1.0)
            constants |= {
                "span": longest_lag(records),
                "areas": None if self._basis is None else self._basis.integrals(),
            }
        if self._kernel == "sum_of_exponentials":
            # In rising order, so that the components cannot trade places.
            steps = dist.Normal(np.append(np.log(rate) - m, np.full(m - 1, 0.7)), np.append(2.5, np.full(m - 1, 0.6)))
            rising = [dist.transforms.OrderedTransform(), dist.transforms.ExpTransform()]
            defaults["decay"] = dist.TransformedDistribution(steps.to_event(1), rising)
        own = [*([BASELINE] if self._baseline is None else []), RATIO, *_KERNELS[self._kernel]]
        parameters = tuple(replace(each, axes=axes.get(each.name, ())) for each in own)
        if self._baseline is not None:
            constants["baseline"] = baseline = self._baseline._frozen(records)
            parameters, defaults = baseline._parameters + parameters, defaults | baseline._priors
        plain = self._kernel == "exponential" and self._baseline is None and labels is None
        simple = plain and all(getattr(record, "_history", None) is None for record in records)
        return self._replace(_parameters=parameters, _defaults=defaults, _constants=constants, _is_simple=simple)

    def _network_defaults(self, records: Records) -> dict[str, Any]:
        rates = mean_rate(records)
        reach = relative_rates(rates, rates)
        if self._mask is not None:
            reach = reach[np.array(self._mask)]
        is_default = self._baseline is None and not {BASELINE.name, RATIO.name} & set(self._given)
        baseline, strength_rate = network_baseline(records, is_default and self._options["sparsity"] is None)
        links = link_prior(reach, reach.size / len(rates), strength_rate)
        return {BASELINE.name: baseline, RATIO.name: links if reach.size else dist.HalfNormal(1.0)}

    def _with_priors(self, given: dict[str, Any]) -> Self:
        """Under a mask, the default prior is for the free links alone, and so has not the matrix's shape."""
        prior = (self._defaults | given)[RATIO.name]
        if self._mask is None or not isinstance(prior, LinkPrior):
            return super()._with_priors(given)
        model = super()._with_priors(given | {RATIO.name: dist.HalfNormal(1.0)})
        return model._replace(_given=given, _priors=model._priors | {RATIO.name: prior})

    def _links(self, records: Records) -> Links | None:
        """Offered for several channels with constant baselines, under the usual families of priors."""
        n = records[0]._n_channels
        if n == 1 or self._baseline is not None:
            return None
        process = self._blank_process()
        network = Network([process._sources(each) for each in records], [len(each) for each in records], n)
        is_free = np.ones((n, n), dtype=bool) if self._mask is None else np.array(self._mask)
        shape = (n, n) if self._mask is None else (int(is_free.sum()),)
        parts = [FreeLinks(is_free, self._priors[RATIO.name], shape)]
        layout = link_layout(network.edges, total_exposure(records), self._priors[BASELINE.name], parts)
        if layout is None or not is_free.any():
            return None
        fixed = self._fixed()
        kernel = tuple(each.name for each in _KERNELS[self._kernel] if each.name not in fixed)
        per_target = bool(self._options["each"] and kernel and not self._priors[DECAY.name].event_shape)
        longest = longest_lag(records)

        def excitation(values: Params) -> Excitation:
            shape = self._shape(fixed | dict(values))
            if isinstance(shape, PowerLaw):
                shape = power_law_kernel(shape, replace(shape, span=longest).nodes())
            return network.excitation(shape)

        def params(baselines: np.ndarray, free: np.ndarray, values: Params) -> dict[str, np.ndarray]:
            matrix = np.zeros((*free.shape[:-1], n, n))
            matrix[..., is_free] = free
            constant = {name: np.broadcast_to(value, free.shape[:-1] + value.shape) for name, value in fixed.items()}
            found = {BASELINE.name: baselines, RATIO.name: matrix, **constant, **values}
            return {each.name: found[each.name] for each in self._parameters}

        return Links(layout, kernel, per_target, excitation, params)

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        values = super()._checked(params)
        if "shares" in values and abs(values["shares"].sum() - 1) > 1e-6:
            raise ValueError(f"shares must sum to 1; got {values['shares']}.")
        if self._mask is not None and values[RATIO.name][~np.array(self._mask)].any():
            raise ValueError("branching_ratio must be 0 wherever the mask is false.")
        return values

    def _for_likelihood(self) -> Self:
        model = super()._for_likelihood()
        baseline = {} if self._baseline is None else {"baseline": self._baseline._for_likelihood()}
        return model._replace(_constants=model._constants | baseline) if baseline else model

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        """From the peaks for all channels pooled, with each channel's share of the excitation spread evenly."""
        pooled = profile_starts(records)
        if self._is_simple:
            return pooled
        inner = [{}] if self._baseline is None else self._baseline._starts(records)
        rates, starts = channel_rates(records), []
        for start in pooled[: len(inner) and 2]:
            ratio, decay, shapes = (
                min(start["branching_ratio"], 0.9),
                start["decay"],
                {p.name: p.shape for p in self._parameters},
            )
            matrix = ratio * (rates / rates.sum())[..., None] * np.ones(rates.size)
            values = {"baseline": rates * (1 - ratio), "branching_ratio": matrix.reshape(shapes[RATIO.name])}
            values |= {"free_branching_ratio": ratio / rates.size, "decay": decay, "c": 0.3 / decay, "p": 1.5}
            if "shares" in shapes:
                m = shapes["shares"][0]
                values |= {"shares": np.full(m, 1 / m), "decay": decay * 6 ** (np.arange(m) - (m - 1) / 2)}
            starts.append(inner[0] | values)
        return starts

    def _latent_sites(self) -> tuple[str, ...]:
        return () if self._baseline is None else self._baseline._latent_sites()

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        shape = np.shape((self._fixed() | dict(params)).get(RATIO.name, 0))
        own = [dict(each.axes).get("target") for each in self._parameters if each.name == RATIO.name]
        return own[0] if own else tuple(range(shape[0])) if shape else None

    def _for_params(self, params: Params, records: Records) -> Self:
        if self._baseline is None or self._is_frozen:
            return self
        return self._replace(_constants={"baseline": self._baseline._for_params(params, records)})

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        return () if self._baseline is None else self._baseline._advice(draws, records)

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {"baseline": self._baseline}

    def _arguments(self) -> list[str]:
        kernel = [] if self._kernel == "exponential" else [repr(self._basis or self._kernel)]
        flags = [
            ("baseline", self._baseline),
            ("decay_per_target", self._options["each"]),
            ("sparsity", self._options["sparsity"]),
        ]
        return kernel + [f"{name}={value!r}" for name, value in flags if value] + ["masked"] * (self._mask is not None)

    def _settings(self) -> dict[str, str]:
        return super()._settings() | ({} if self._baseline is None else self._baseline._settings())


def check_lag_basis(basis: Any) -> Any:
    if not hasattr(basis, "integrals") or basis.dim != 1 or basis.domain is None or basis.domain[0] < 0:
        raise ValueError(
            f"A basis of lags needs a domain from 0 or later, as in BSpline(6, domain=(0, 0.2)); got {basis!r}."
        )
    return basis
