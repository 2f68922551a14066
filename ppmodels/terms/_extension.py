"""Weights that a fit does not have, drawn from their prior given those that it has."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppmodels.parameters._parameter import Params


class Extension(Protocol):
    """For a field beyond its basis, or for new groups."""

    @property
    def size(self) -> int:
        """How many weights a draw then has."""

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        """One draw's parameters with the new weights. With no ``rng`` those are at their conditional mean."""


@dataclass(frozen=True)
class Together:
    """Those of several terms."""

    parts: tuple[Extension, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        for part in self.parts:
            params = part.completed(params, rng)
        return dict(params)


def parts_of(extension: Extension) -> list[Extension]:
    """One for each term that it extends."""
    if isinstance(extension, Together):
        return [part for each in extension.parts for part in parts_of(each)]
    return [extension]
