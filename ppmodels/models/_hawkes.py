"""The self-exciting model."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_integer, check_positive
from ppmodels._core.limits import check_links
from ppmodels.bases import BSpline
from ppmodels.data._replicates import Records, flattened, mean_rate
from ppmodels.data.core._clock import to_floats
from ppmodels.distributions import HawkesProcess, PointProcess
from ppmodels.distributions.excitation._components import Lagged
from ppmodels.distributions.excitation._kernels import Kernel, exponential_kernel
from ppmodels.distributions.excitation._link_prior import (
    FEW_LINKS,
    LinkPrior,
    link_prior,
    network_baseline,
    relative_rates,
)
from ppmodels.distributions.excitation._mark_law import SampledMarks
from ppmodels.distributions.excitation._marked_lags import MarkedLags
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.excitation._self_exciting import longest_lag
from ppmodels.distributions.excitation._start import profile_starts
from ppmodels.distributions.glm._design import check_lag_basis
from ppmodels.models._baseline import BASELINE, Space, WithBaseline
from ppmodels.models._model import Model
from ppmodels.models._unseen import gaps_hardly_matter, hides_events
from ppmodels.parameters._parameter import Parameter, Params, channel_axes, channel_rates
from ppmodels.terms.core._whole import Constant

RATIO = Parameter("branching_ratio", lower=0, closed=True)
DECAY = Parameter("decay", lower=0)
_ALPHA = Parameter("alpha")
_SHARES = Parameter("shares", lower=0, upper=1, closed=True)
KERNELS = {
    "exponential": [DECAY],
    "sum_of_exponentials": [DECAY, _SHARES],
    "power_law": [Parameter("c", lower=0), Parameter("p", lower=1)],
    "spline": [_SHARES],
}


class Hawkes(WithBaseline):
    """Events that trigger more events, in their own channel and in others.

    The intensity of a channel is its ``baseline`` plus ``branching_ratio[target, source] * kernel(t - s)`` over
    events ``s < t``, and the kernel integrates to one. Stability is not assumed. A fit is linear in the events.

    Args:
        kernel: ``"exponential"`` (``decay * exp(-decay * lag)``), ``"sum_of_exponentials"`` (rising ``decay`` values
            mixed by ``shares``), ``"power_law"`` (proportional to ``(lag + c)^-p``), or a ``BSpline`` with a domain
            of lags, whose functions are mixed by ``shares``.
        baseline: A ``Poisson``, ``LGCP`` or ``Additive`` model, whose parameters and priors then replace the constant
            ``baseline``.
        n_exponentials: How many a sum has.
        decay_per_target: Whether each channel has its own decay, for the exponential kernel.
        mask: Booleans by target and source. Where it is false, the branching ratio is exactly zero.
        sparsity: A small branching ratio, such as 0.005. Each entry's prior is then half-Cauchy of this scale. By
            default the prior of several channels learns how strong and how sparse their links are.
        exact_zeros: Whether under that default prior each link may be exactly 0, so that ``pp.diagnostics.network``
            gives its probability. The fit is then sampled. By default they may, where there are more than nine.
        mark: The name of a mark that scales each event's excitation by ``exp(alpha * mark)``. That is divided by its
            mean over the source channel's marks, so ``branching_ratio`` stays the mean number of offspring. The
            likelihood is of the times given the marks. Simulations draw each channel's marks from those in the data.
        mark_sample: Marks to take that mean over and to draw from, in place of the data's.
        space: For located events, how far offspring lie from their parent. ``"gaussian"`` has the standard deviation
            ``scale`` along each axis, and ``"power_law"`` is proportional to ``(1 + (r / scale)^2)^-q``. The baseline
            is then per unit of time and area, and ``branching_ratio`` counts offspring over the whole plane.
        anisotropic: Whether a Gaussian has a ``scale`` for each axis, and a ``correlation``.
        edge_correction: False counts all of an event's offspring as inside the region, as some published fits do.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    Example:
        >>> fit = pp.fit(pp.Hawkes(), pp.datasets.ridgecrest(), method="mle")
        >>> print(fit.params["branching_ratio"].round(3))
        0.789
    """

    static_fields = ("parameters", "_kernel", "_mask", "_is_simple", "_space", "_ignores_unseen")

    _kernel: str
    _mask: tuple[tuple[bool, ...], ...] | None
    _is_simple = False
    _basis: Any = None
    _mark: str | None
    _mark_sample: np.ndarray | None
    _n_exponentials: int
    _decay_per_target: bool
    _sparsity: float | None
    _exact_zeros: bool | None

    def __init__(
        self,
        kernel: str | BSpline = "exponential",
        baseline: Model | None = None,
        *,
        n_exponentials: int = 2,
        decay_per_target: bool = False,
        mask: Any = None,
        sparsity: float | None = None,
        exact_zeros: bool | None = None,
        mark: str | None = None,
        mark_sample: Any = None,
        space: str | None = None,
        anisotropic: bool = False,
        edge_correction: bool = True,
        priors: Params | None = None,
    ) -> None:
        if isinstance(kernel, BSpline):
            self._set(_basis=check_lag_basis(kernel))
        else:
            check_choice("kernel", kernel, list(KERNELS)[:-1])
        name = kernel if isinstance(kernel, str) else "spline"
        if decay_per_target and name != "exponential":
            raise ValueError("decay_per_target is for the exponential kernel.")
        if mask is not None and (np.ndim(mask) != 2 or not np.isin(mask, (0, 1)).all()):
            raise ValueError("mask must be a matrix of booleans, by target and source.")
        if exact_zeros and (baseline is not None or space is not None or sparsity is not None):
            raise ValueError("exact_zeros=True needs constant baselines, no space= and no sparsity=.")
        if mark is None and mark_sample is not None:
            raise ValueError("mark_sample needs the mark's name, as mark=.")
        if space is not None and name == "spline":
            raise ValueError("With space=, the kernel in time is exponential, a sum of exponentials or a power law.")
        self._set(_space=Space.of(space, ("gaussian", "power_law"), anisotropic, edge_correction))
        own = [RATIO, *KERNELS[name], *([] if mark is None else [_ALPHA])]
        own += [] if self._space is None else self._space.parameters
        super().__init__(priors, [BASELINE, *own] if baseline is None else own)
        self._set(
            _kernel=name,
            _n_exponentials=check_integer("n_exponentials", n_exponentials, 2),
            _decay_per_target=decay_per_target,
            _exact_zeros=exact_zeros,
            _sparsity=None if sparsity is None else check_positive("sparsity", sparsity),
            _mask=None if mask is None else tuple(map(tuple, np.asarray(mask, dtype=bool).tolist())),
        )
        self._set(_mark=mark, _mark_sample=None if mark_sample is None else to_floats(mark_sample, "mark_sample"))
        self._take_baseline(baseline, Constant(BASELINE.name, share=0.5, log_sd=1.5), own)

    def sample_parameters(self) -> dict[str, Any]:
        params = self._predictor.sample(self._priors)
        ratio, *kernel = self.parameters[len(params) :]
        prior = self._priors[ratio.name]
        if self._mask is not None and isinstance(prior, dist.Distribution):
            is_free = np.array(self._mask)
            each = prior if prior.event_shape else prior.expand([int(is_free.sum())]).to_event(1)
            matrix = jnp.zeros(ratio.shape).at[np.nonzero(is_free)].set(numpyro.sample(f"free_{ratio.name}", each))
            params[ratio.name] = numpyro.deterministic(ratio.name, matrix)
        else:
            params[ratio.name] = ratio.sample(prior)
        return params | {each.name: each.sample(self._priors[each.name]) for each in kernel}

    def process(self, params: Params) -> PointProcess:
        if self._is_simple:
            return HawkesProcess(params["baseline"], params["branching_ratio"], params["decay"], validate_args=False)
        ratio = params["branching_ratio"]
        if self._mask is not None:
            ratio = ratio * np.array(self._mask)
        n = self._predictor.n_channels
        marks = self._constants.get("marks")
        ratio = ratio.reshape(n, n) if marks is None else ratio.reshape(n, n) / marks.mean_amplitudes(params["alpha"])
        return self._excitation(params, ratio, self._shape(params), marks)

    def _shape(self, params: Params) -> Kernel | PowerLaw:
        slope = params["alpha"] if "marks" in self._constants else None
        if self._kernel == "spline":
            components = Lagged(self._basis) if slope is None else MarkedLags(self._basis, slope)
            return Kernel(components, (params["shares"] / self._constants["areas"])[None])
        if self._kernel == "power_law":
            return PowerLaw(params["c"], params["p"], self._constants["span"], slope, unit_mass=True)
        return exponential_kernel(params["decay"], params.get("shares"), slope)

    def adapted(self, records: Records) -> Self:
        self._check_located(records)
        labels = records[0]._names
        n = records[0]._n_channels
        if self._mask is not None and (np.shape(self._mask) != (n, n) or labels is None):
            raise ValueError(f"mask has shape {np.shape(self._mask)}, but the data have {n} channel(s).")
        if self._mask is not None and getattr(self._given.get(RATIO.name), "batch_shape", False):
            raise ValueError("With a mask, the prior of branching_ratio must be one distribution for all entries.")
        check_links(n)
        predictor = self._adapted_predictor(records)
        ratio = replace(RATIO, axes=(("target", labels), ("source", labels)) if labels else ())
        defaults = predictor.default_priors | {RATIO.name: dist.HalfNormal(1.0)} | self._kernel_defaults(records)
        if n > 1:
            defaults |= self._network_defaults(records)
        if self._sparsity is not None:
            defaults[RATIO.name] = dist.HalfCauchy(self._sparsity)
        constants: dict[str, Any] = {}
        kernel = self._kernel_parameters(records)
        if self._mark is not None:
            constants["marks"] = self._marks_in(records)
            defaults["alpha"] = constants["marks"].slope_prior()
            kernel.append(_ALPHA)
        if self._space is not None:
            defaults |= self._space.default_priors(records)
            kernel += self._space.parameters
        basis = None
        if self._kernel == "power_law":
            constants["span"] = longest_lag(records)
        if self._kernel == "spline":
            basis = self._basis._in_unit(records[0]._clock.unit)
            constants["areas"] = basis.integrals()
        return self._replace(
            _predictor=predictor,
            parameters=(*predictor.parameters, ratio, *kernel),
            _defaults=defaults,
            _constants=constants,
            _basis=basis,
            _is_simple=self._kernel == "exponential" and not (self._baseline or labels or self._mark or self._space),
            _baseline=self._baseline_with(predictor),
            # A network's own fast routes cannot follow unseen events.
            _ignores_unseen=n > 1 and self._space is None and hides_events(records) and gaps_hardly_matter(records),
        )

    def _marks_in(self, records: Records) -> SampledMarks:
        assert self._mark is not None
        if self._mark_sample is None:
            return SampledMarks.in_data(self._mark, records)
        return SampledMarks.of(self._mark, [self._mark_sample.ravel()] * records[0]._n_channels)

    @property
    def _n_components(self) -> int:
        return self._n_exponentials if self._basis is None else self._basis.n_basis

    def _kernel_parameters(self, records: Records) -> list[Parameter]:
        if self._kernel in ("sum_of_exponentials", "spline"):
            axes: Any = (("component", tuple(range(self._n_components))),)
        else:
            axes = channel_axes(records) if self._decay_per_target else ()
        return [replace(each, axes=axes) for each in KERNELS[self._kernel]]

    def _kernel_defaults(self, records: Records) -> dict[str, Any]:
        log_rate = np.log(mean_rate(flattened(records)).sum())
        if self._kernel == "exponential":
            return {"decay": dist.LogNormal(log_rate, 2.5)}
        if self._kernel == "power_law":
            return {"c": dist.LogNormal(-log_rate - 1, 2.5), "p": dist.TruncatedNormal(1.5, 1.0, low=1.0)}
        m = self._n_components
        # Decays are in rising order, so that the components cannot trade places.
        steps = dist.Normal(np.append(log_rate - m, np.full(m - 1, 0.7)), np.append(2.5, np.full(m - 1, 0.6)))
        rising = [dist.transforms.OrderedTransform(), dist.transforms.ExpTransform()]
        return {"shares": dist.Dirichlet(np.ones(m)), "decay": dist.TransformedDistribution(steps.to_event(1), rising)}

    def _network_defaults(self, records: Records) -> dict[str, Any]:
        rates = mean_rate(records)
        reach = relative_rates(rates, rates)
        if self._mask is not None:
            reach = reach[np.array(self._mask)]
        is_default = self._baseline is None and not {BASELINE.name, RATIO.name} & set(self._given)
        baseline, strength_rate = network_baseline(records, is_default and self._sparsity is None)
        is_linear = self._baseline is None and self._space is None and not (self._mark and self._basis is not None)
        has_zeros = is_linear and (reach.size > FEW_LINKS if self._exact_zeros is None else self._exact_zeros)
        links = link_prior(reach, reach.size / len(rates), strength_rate, has_zeros=has_zeros)
        return {BASELINE.name: baseline, RATIO.name: links if reach.size else dist.HalfNormal(1.0)}

    def _with_priors(self, given: dict[str, Any]) -> Self:
        """Under a mask, the default prior is for the free links alone, and so has not the matrix's shape."""
        prior = (self._defaults | given)[RATIO.name]
        if self._mask is None or not isinstance(prior, LinkPrior):
            return super()._with_priors(given)
        model = super()._with_priors(given | {RATIO.name: dist.HalfNormal(1.0)})
        return model._replace(_given=given, _priors=model._priors | {RATIO.name: prior})

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        values = super()._checked(params)
        if self._space is not None and values.get("correlation") == 1:
            raise ValueError("correlation must be below 1.")
        if "shares" in values and abs(values["shares"].sum() - 1) > 1e-6:
            raise ValueError(f"shares must sum to 1; got {values['shares']}.")
        if self._mask is not None and values[RATIO.name][~np.array(self._mask)].any():
            raise ValueError("branching_ratio must be 0 wherever the mask is false.")
        return values

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        """From the peaks for all channels pooled, with each channel's share of the excitation spread evenly."""
        pooled = profile_starts(records) if self._space is None else self._space.starts(records)
        if self._is_simple:
            return pooled
        background = self._predictor.start()
        if background is None:
            return []
        rates = channel_rates(records)
        shapes = {each.name: each.shape for each in self.parameters}
        starts = []
        for peak in pooled[:2]:
            ratio = min(peak["branching_ratio"], 0.9)
            decay = peak["decay"]
            matrix = ratio * (rates / rates.sum())[..., None] * np.ones(rates.size)
            values = {"baseline": rates * (1 - ratio), "branching_ratio": matrix.reshape(shapes[RATIO.name])}
            values |= {
                "free_branching_ratio": ratio / rates.size,
                "decay": decay,
                "c": 0.3 / decay,
                "p": 1.5,
                "alpha": 0.0,
            }
            if "shares" in shapes:
                m = self._n_components
                values |= {"shares": np.full(m, 1 / m), "decay": decay * 6 ** (np.arange(m) - (m - 1) / 2)}
            starts.append(background | peak | values)
        return starts

    def _channel_shape(self, params: Params) -> tuple[int, ...]:
        return np.shape(params.get(RATIO.name, 0))

    def _arguments(self) -> list[str]:
        arguments = [] if self._kernel == "exponential" else [repr(self._basis or self._kernel)]
        options = {
            "baseline": self._baseline,
            "decay_per_target": self._decay_per_target,
            "sparsity": self._sparsity,
            "exact_zeros": self._exact_zeros,
            "mark": self._mark,
        }
        arguments += [f"{name}={value!r}" for name, value in options.items() if value]
        arguments += [] if self._space is None else self._space.arguments()
        if self._mask is not None:
            arguments.append("masked")
        return arguments
