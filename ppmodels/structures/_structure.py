"""The structures of a NumPyro program, and the routes from structures to backends."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ppmodels.data._replicates import Records


class Structure:
    """Something about a model that a backend can exploit.

    Attributes:
        title: How a printed fit names it.
    """

    title: ClassVar[str]

    @classmethod
    def suits(cls, model: Any) -> bool:
        """Whether a model may have it. By default the model lists it in ``offers``."""
        return cls in model.offers

    @classmethod
    def of(cls, model: Any, records: Records) -> Self | None:
        """That of a frozen model which it suits, or None if these priors or these data rule it out."""
        return model.structure(cls, records)


@dataclass(frozen=True)
class Likelihood(Structure):
    """The program is a density of the parameters alone, so its mode means something."""

    title = "the NumPyro program"


@dataclass(frozen=True)
class GaussianBlock(Structure):
    """Some sample ``sites`` of the program are nearly Gaussian given the others, and so can be integrated out."""

    title = "a Gaussian block of the NumPyro program"

    sites: tuple[str, ...]


@dataclass(frozen=True)
class MissingData(Structure):
    """The observed processes have an E-step: ``PointProcess.expect`` and ``expected_log_prob``."""

    title = "the NumPyro program, with the events' parents or states as missing data"


@dataclass(frozen=True)
class LatentProgram(Structure):
    """The program has latent variables that no backend can integrate out. It has no useful mode, and is sampled."""

    title = "the NumPyro program, with its latent variables"


@dataclass(frozen=True)
class Route:
    """``method`` is served by ``backend(job, **options)`` for a model that has this kind of structure.

    Attributes:
        instead: What the backend runs, if that is not what the method is called.
        when: From the job and its options, whether the route is to be taken. By default it is.
        leaves_repair: Whether a Gaussian that fails its check is to be replaced by the model's ``"mcmc"``.
    """

    method: str
    structure: type[Structure]
    backend: Callable[..., Any]
    instead: str | None = None
    when: Callable[[Any, Mapping[str, Any]], bool] = lambda job, options: True
    leaves_repair: bool = False


# ppmodels.inference fills it. It lies here so that a model can list its own methods.
ROUTES: list[Route] = []
_USUAL_ORDER = ("laplace", "mle", "em", "composite", "mcmc", "svi", "contrast")


def routes_for(model: Any) -> list[Route]:
    kinds = {kind for kind in {route.structure for route in ROUTES} if kind.suits(model)}
    return [route for route in ROUTES if route.structure in kinds]


def methods_for(model: Any) -> tuple[str, ...]:
    """Its first route gives the default method, which comes first."""
    methods = [route.method for route in routes_for(model)]
    usual = [method for method in _USUAL_ORDER if method in methods]
    return tuple(dict.fromkeys([*methods[:1], *usual, *methods]))
