"""The structure contract, and the routes from structures to backends."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar


class Structure:
    """Something about a model that a backend can exploit.

    A model lists the kinds that it may have in ``offers``, and ``model.structure(kind, records)`` gives one.

    Attributes:
        title: How a printed fit names it.
        reads_the_program: Whether its backends take the density from the NumPyro program. A subclass that changes a
            family's program keeps only such structures.
    """

    title: ClassVar[str]
    reads_the_program: ClassVar[bool] = False


@dataclass(frozen=True)
class Route:
    """``method`` is served by ``backend(job, **options)`` for a model that has this kind of structure.

    ``instead`` names what the backend runs, if that is not what the method is called.
    """

    method: str
    structure: type[Structure]
    backend: Callable[..., Any]
    instead: str | None = None


# ppmodels.inference fills it. It lies here so that a model can list its own methods.
ROUTES: list[Route] = []
_USUAL_ORDER = ("laplace", "mle", "em", "composite", "mcmc", "svi", "contrast")


def methods_for(kinds: Collection[type[Structure]]) -> tuple[str, ...]:
    """The first route that these kinds allow gives the default method, which comes first."""
    methods = [route.method for route in ROUTES if route.structure in kinds]
    usual = [method for method in _USUAL_ORDER if method in methods]
    return tuple(dict.fromkeys([*methods[:1], *usual, *methods]))
