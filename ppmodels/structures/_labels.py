"""Hidden labels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ppmodels.structures._structure import Structure

if TYPE_CHECKING:
    from ppmodels.models import Model


class LabelLikelihood(Protocol):
    """The likelihood as a function of the labels, at fixed parameters, in NumPy."""

    def features(self) -> np.ndarray:
        """A row for each item. Items with similar rows are likely to share a label."""

    def soft_update(self, shares: np.ndarray) -> np.ndarray:
        """Each item's chance of each label, after a sweep of coordinate ascent on the variational bound."""

    def gibbs(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The labels after a Gibbs sweep."""


@dataclass(frozen=True)
class Labels(Structure):
    """Each of ``n_items`` has one of ``n_labels`` equally likely labels, which are the parameter ``name``.

    Attributes:
        given: From each item's chance of each label, the model with only its continuous sites.
        terms: A module-level JAX function of such a model, its parameters and its packed data.
        likelihood: From the parameters and those terms.
    """

    title = "hidden labels"
    name: str
    n_items: int
    n_labels: int
    given: Callable[[np.ndarray], "Model"]
    terms: Callable[["Model", Mapping[str, Any], Any], Any]
    likelihood: Callable[[Mapping[str, Any], Any], LabelLikelihood]
