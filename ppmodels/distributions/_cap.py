"""The cap on the size of a simulation."""

from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError


def check_cap(count: Any, cap: int, cause: str, margin: int = 0) -> None:
    """An expected count, not yet drawn, is let be ``margin`` times the cap."""
    if not count <= (margin * cap + 100 if margin else cap):
        raise ExplosionError(
            f"The simulation stopped at the cap of {cap:,} events: {cause}. Use a shorter window, or raise "
            "max_events if that many are expected."
        )


def poisson_counts(means: np.ndarray, rng: np.random.Generator, cap: int) -> np.ndarray:
    cause = f"about {np.sum(means):.3g} are expected"
    check_cap(np.sum(means), cap, cause, 2)
    counts = rng.poisson(means)
    check_cap(np.sum(counts), cap, cause)
    return counts
