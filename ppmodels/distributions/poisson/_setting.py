"""What the Poisson likelihoods in time, in bins and in space have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels.data._replicates import Records
from ppmodels.distributions._cap import check_cap
from ppmodels.distributions._packed import Packed, Resolution
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.domains._quadrature import gauss


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms(Packed):
    """A rate's summary of the events, and the exposure of each of some panels, whole windows or grid cells."""

    events: Any
    exposure: Any
    nodes: Any = None
    windows: Any = None
    cells: Any = None
    is_located: bool = field(default=False, metadata={"static": True})

    def integral(self, rate: Rate) -> jax.Array:
        if self.windows is not None and rate.integral is not None:
            return jnp.sum(self.exposure * rate.integral(*self.windows.T))
        return jnp.sum(self.exposure * self.means(rate))

    def means(self, rate: Rate) -> jax.Array:
        return rate.panel_means(self.nodes) if self.cells is None else rate.cell_values(self.cells)


class Table(NamedTuple):
    """A likelihood as plain rows: ``sum(counts * log rate(observed)) - sum(exposure * rate(features))``.

    ``counts`` and ``exposure`` have a column for each channel.
    """

    features: np.ndarray
    exposure: np.ndarray
    observed: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class Setting:
    """A rate on some records of one kind."""

    rate: Rate
    resolution: Resolution
    records: Records

    def places(self) -> np.ndarray:
        return np.concatenate([record._places for record in self.records])

    def narrow_resolution(self) -> Resolution | None:
        """Quadrature for any features that are narrow at these parameters."""
        return None

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """With no padding: the exposure of each panel, bin or cell, and the features at its nodes."""
        raise NotImplementedError

    def counts(self) -> np.ndarray:
        """At each of the places, in each channel."""
        codes = np.concatenate([record._codes for record in self.records])
        return codes[:, None] == np.arange(self.rate.n_channels)

    def events(self) -> Any:
        return self.rate.summary(self.places(), self.counts())

    def table(self) -> Table:
        exposure, nodes = self.rows()
        shares = gauss(nodes.shape[1])[1]
        exposure = (exposure[:, None] * shares[:, None]).reshape(-1, exposure.shape[1])
        counts = self.counts()
        has_events = counts.any(axis=1)
        return Table(
            nodes.reshape(len(exposure), nodes.shape[2]),
            np.broadcast_to(exposure, (len(exposure), self.rate.n_channels)),
            self.rate.features(self.places()[has_events]),
            counts[has_events].astype(float),
        )


def thin(
    rate: Callable[[np.ndarray], np.ndarray],
    ceiling: np.ndarray,
    sizes: np.ndarray,
    scatter: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    rng: np.random.Generator,
    cap: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Places and channels, thinned from candidates whose rate is ``ceiling`` on cells of the given sizes.

    ``scatter(cells)`` puts a uniform candidate in each, and returns those inside the window with their cells. Every
    candidate checks the ceiling. If one finds the rate higher, that cell's is raised and the whole draw made again.
    """
    while True:
        check_cap(ceiling @ sizes, cap, f"up to {ceiling @ sizes:.3g} are expected", 10)
        places, cell = scatter(np.repeat(np.arange(len(sizes)), rng.poisson(ceiling * sizes)))
        levels = np.cumsum(rate(places), axis=1) if len(places) else np.zeros((0, 1))
        over = levels[:, -1] > ceiling[cell]
        if not over.any():
            break
        np.maximum.at(ceiling, cell[over], 2 * levels[over, -1])
    codes = np.sum((ceiling[cell] * rng.random(len(cell)))[:, None] >= levels, axis=1)
    kept = codes < levels.shape[1]
    check_cap(kept.sum(), cap, f"the draw has {kept.sum():,}")
    return places[kept], codes[kept]
