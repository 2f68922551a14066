"""Data as compiled code takes them, and how finely they were laid out."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np

from ppmodels.domains._narrow import Hint
from ppmodels.domains._sweep import TooRough


class Packed:
    """Replicates as padded arrays: a pytree that compiled code takes as an argument."""

    shape: ClassVar[tuple[int, ...]] = ()
    ndim: ClassVar[int] = 0


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Concrete(Packed):
    """Data that stay as they are, for code of a user's that may do anything with them while it is traced."""

    data: Any
    resolution: "Resolution"


@dataclass(frozen=True, eq=False)
class Resolution:
    """How far quadrature has been refined: extra breaks in time, halvings of its steps, and hints in space.

    Hints hold functions, so they are not saved. A loaded fit finds them again. ``reference`` holds the
    parameters for which a sum over pairs of events was laid out, if it needs any. A GLM's panels ``may_widen`` with
    its basis, except in a fit from a file that was written with even ones.
    """

    breaks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    halvings: int = 0
    hints: tuple[Hint, ...] = ()
    reference: tuple[float, ...] = ()
    may_widen: bool = True

    def __or__(self, other: "Resolution") -> "Resolution":
        hints = tuple(dict.fromkeys(self.hints + other.hints))
        breaks = np.union1d(self.breaks, other.breaks)
        halvings = max(self.halvings, other.halvings)
        reference = other.reference or self.reference
        return Resolution(breaks, halvings, hints, reference, self.may_widen and other.may_widen)


def statistical_tolerance(count: float) -> float:
    """An error in the integral of a hundredth of the count's own standard deviation."""
    return 0.01 * float(np.sqrt(max(count, 1)))


def check_is_close(error: float, count: float, what: str, remedy: str) -> None:
    """For the finest rule that is affordable. An error under a tenth of the count's standard deviation is let pass."""
    if error > 10 * statistical_tolerance(count):
        raise TooRough(
            f"The integral of {what} does not settle: the two finest rules are {error:.2g} events apart. {remedy}."
        )
