"""Rates that are linear in positive links."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.structures._structure import Structure

if TYPE_CHECKING:
    from ppmodels.distributions.excitation._link_state import Layout
    from ppmodels.distributions.excitation._network import Excitation
    from ppmodels.distributions.excitation._stream import Stream


@dataclass(frozen=True)
class Links(Structure):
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
    layout: "Layout"
    kernel: tuple[str, ...]
    per_target: bool
    excitation: Callable[[Mapping[str, Any]], "Excitation"]
    params: Callable[[np.ndarray, np.ndarray, Mapping[str, Any]], dict[str, np.ndarray]]
    stream: Callable[[Mapping[str, Any]], "Stream"] | None = None
    log_likelihood: Callable[[Mapping[str, Any]], float] | None = None

    @property
    def n_free(self) -> int:
        """The number of links that are neither fixed nor masked."""
        return len(self.layout.sources)
