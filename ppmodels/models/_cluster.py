"""Cluster models."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels.data._replicates import Records, as_records, total_count
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions.cluster._offspring import (
    DiscOffspring,
    GaussianOffspring,
    Offspring,
    Stretch,
    TabulatedOffspring,
)
from ppmodels.distributions.cluster._process import ClusterProcess, GivenParents, ParentCount, padded
from ppmodels.models._interacting import MomentModel
from ppmodels.parameters._parameter import Parameter, Params

_STRETCH = Parameter("aspect", lower=0), Parameter("angle")
# For curves that are averaged over directions.
_DIRECTIONS = (np.arange(64) + 0.5) * np.pi / 128


class ClusterModel(MomentModel):
    """Hidden Poisson parents, each with a Poisson number of offspring scattered about it. The offspring are seen.

    Parameters are ``parent_rate`` per unit area, ``mean_offspring``, ``scale``, and ``coef`` for covariates, which
    multiply the offspring's intensity by ``exp(coef @ covariates)``. ``terms`` add to that exponent as in ``Additive``:
    ``Linear``, ``Factor``, ``Spline`` and ``Offset``.

    With ``anisotropic=True`` the clusters are ``aspect`` times as long as they are wide, along the direction ``angle``,
    in radians from the x axis. ``scale`` is then the geometric mean of the two axes' scales.

    After ``"mcmc"`` or ``"em"``, ``fit.draws`` also holds ``parents`` and the mask ``live``, and ``fit.intensity``
    shows where the clusters are. ``simulate(..., return_parents=True)`` gives the pattern and its parents.
    """

    _own = Parameter("parent_rate", lower=0), Parameter("mean_offspring", lower=0), Parameter("scale", lower=0)
    _level, _shape = "mean_offspring", ("parent_rate", "scale")
    _offspring: Offspring

    # The records that a fit's parents were sampled for.
    _fitted: Records = ()

    def __init__(
        self, covariates: Any = None, *, terms: Any = None, anisotropic: bool = False, priors: Params | None = None
    ) -> None:
        if anisotropic:
            self._set(_own=(*self._own, *_STRETCH), _shape=(*self._shape, "aspect"))
        super().__init__(covariates, priors, terms)

    @property
    def _is_anisotropic(self) -> bool:
        return "aspect" in self._shape

    def _isotropic(self) -> Self:
        parameters = tuple(each for each in self.parameters if each not in _STRETCH)
        own = {name: getattr(type(self), name) for name in ("_own", "_shape")}
        return self._replace(parameters=parameters, **own)._with_priors(self._given)

    def _arguments(self) -> list[str]:
        return super()._arguments() + (["anisotropic=True"] if self._is_anisotropic else [])

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        widest = side / (5 * float(self._offspring.quantile(np.array(0.5))))
        stretch = {"aspect": dist.Pareto(1.0, 1.5), "angle": dist.Uniform(0.0, np.pi)}
        return (stretch if self._is_anisotropic else {}) | {
            "parent_rate": dist.LogNormal(np.log(rate / 5), 1.5),
            "mean_offspring": dist.LogNormal(np.log(5), 1.5),
            "scale": dist.LogUniform(widest * min(1, rate**-0.5 / side) / 100, widest),
        }

    def program(self, data: Any) -> dict[str, Any]:
        records = as_records(data)
        params = self.sample_parameters()
        capacity = 100 + 2 * total_count(records)
        for k, record in enumerate(records):
            suffix = f"_{k}" if len(records) > 1 else ""
            low, high = padded(record._region, self._offspring.reach * Stretch.of(params, jnp).longest).T
            count = numpyro.sample(f"n_parents{suffix}", ParentCount(params["parent_rate"] * jnp.prod(high - low)))
            # Within the unit square, so that slots which are not live add nothing to the density.
            slots = numpyro.sample(f"slots{suffix}", dist.Uniform().expand([capacity, 2]).to_event(2))
            parents = numpyro.deterministic(f"parents{suffix}", low + (high - low) * slots)
            live = numpyro.deterministic(f"live{suffix}", jnp.arange(len(slots)) < count)
            rate = GivenParents(params, self._offspring, self._design.for_record(record), parents, live)
            numpyro.sample(f"events{suffix}", PoissonProcess(rate), obs=record)
        return params

    def process(self, params: Params) -> ClusterProcess:
        parents = None
        if "parents" in params:
            live = np.atleast_2d(params["live"])
            parents = [own[mask] for own, mask in zip(params["parents"].reshape(*live.shape, 2), live, strict=True)]
        return ClusterProcess(params, self._offspring, self._trend(params), parents, self._fitted)

    def _refitted_to(self, records: Records) -> Self:
        return self._replace(_fitted=records)

    def _k(self, r: np.ndarray, params: Params) -> np.ndarray:
        shares = [self._offspring.sibling_share(r * each / params["scale"]) / each**2 for each in _squeezes(params)]
        return np.pi * r**2 + sum(shares) / len(shares) / params["parent_rate"]

    def _g(self, r: np.ndarray, params: Params) -> np.ndarray:
        densities = [self._offspring.sibling_density(r * each / params["scale"]) for each in _squeezes(params)]
        return 1 + sum(densities) / len(densities) / (params["parent_rate"] * params["scale"] ** 2)

    def _rate(self, params: Params) -> Any:
        return params["parent_rate"] * params["mean_offspring"]

    def _matching(self, rate: float, known: Params) -> dict[str, Any]:
        for one, other in [("parent_rate", "mean_offspring"), ("mean_offspring", "parent_rate")]:
            if one in known:
                return {other: rate / known[one], **known}
        return dict(known)

    def _shape_starts(self, rate: float, reach: float) -> list[dict[str, float]]:
        typical = float(self._offspring.quantile(np.array(0.5)))
        scales = reach / typical * np.geomspace(0.02, 0.7, 24)
        return [{"parent_rate": rate / size, "scale": scale} for scale in scales for size in np.geomspace(0.3, 300, 10)]


def _squeezes(params: Params) -> list[Any]:
    """How long a unit step in each of some directions is, in the frame where the kernel is isotropic."""
    if "aspect" not in params:
        return [1.0]
    return [
        np.sqrt(np.cos(each) ** 2 / params["aspect"] + np.sin(each) ** 2 * params["aspect"]) for each in _DIRECTIONS
    ]


class Thomas(ClusterModel):
    """Clusters of normally scattered offspring; ``scale`` is the standard deviation along each axis.

    The parameters are ``parent_rate``, ``mean_offspring``, ``scale`` and, with covariates, ``coef``.

    Example:
        >>> fit = pp.fit(pp.Thomas(), pp.datasets.redwood(), method="contrast")
        >>> print(fit.params["scale"].round(2))
        0.05
    """

    _offspring = GaussianOffspring()


class MaternCluster(ClusterModel):
    """As ``Thomas``, with offspring uniform in a disc whose radius is ``scale``."""

    _offspring = DiscOffspring()


class NeymanScott(ClusterModel):
    """As ``Thomas``, with your own isotropic offspring distribution.

    Args:
        kernel: A NumPyro distribution at unit scale, either of the distance from the parent or of the displacement
            in the plane. ``scale`` stretches it. It is cut off where it holds 99.9% of its mass.

    Example:
        >>> model = pp.NeymanScott(dist.Gamma(2.0, 1.0))
        >>> len(model.simulate({"parent_rate": 50, "mean_offspring": 8, "scale": 0.01}, ((0, 1), (0, 1)))) > 200
        True
    """

    def __init__(
        self,
        kernel: Any,
        covariates: Any = None,
        *,
        terms: Any = None,
        anisotropic: bool = False,
        priors: Params | None = None,
    ) -> None:
        super().__init__(covariates, terms=terms, anisotropic=anisotropic, priors=priors)
        self._set(_offspring=TabulatedOffspring(kernel))
