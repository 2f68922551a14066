"""What the Poisson likelihoods in time, in bins and in space have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.limits import check_cap
from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.distributions._packed import Packed, Resolution
from ppmodels.distributions.poisson._rates import Rate, weighted_logs
from ppmodels.domains._grid import Grid
from ppmodels.domains._narrow import Hint
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._sweep import Nodes


class Pools(NamedTuple):
    """Counts in bins that have several nodes. Each adds ``count * log(sum(shares * rate))`` to a log-likelihood.

    Attributes:
        bins, shares: For each row of the integral, its bin or -1, and its share of that.
        counts: By bin and channel.
    """

    bins: Any
    shares: Any
    counts: Any

    @classmethod
    def joined(cls, parts: Sequence["Pools | None"], sizes: Sequence[int]) -> "Pools | None":
        """For integrals of so many rows, end to end."""
        counts = [part.counts for part in parts if part is not None]
        if not counts:
            return None
        bins = np.full(sum(sizes), -1)
        shares = np.zeros(len(bins))
        n_bins = 0
        for part, end, size in zip(parts, np.cumsum(sizes), sizes, strict=True):
            if part is not None:
                bins[end - size : end] = np.where(part.bins < 0, -1, n_bins + part.bins)
                shares[end - size : end] = part.shares
                n_bins += len(part.counts)
        return cls(bins, shares, np.concatenate(counts))

    def log_sum(self, rates: jax.Array) -> jax.Array:
        means = jax.ops.segment_sum(self.shares[:, None] * rates, self.bins, len(self.counts))
        return weighted_logs(self.counts, means).sum()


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
    pools: Pools | None = None

    def pooling(self, pools: Pools | None) -> "Terms":
        """With those, padded like its rows."""
        if pools is None:
            return self
        size = len(self.exposure)
        return replace(self, pools=Pools(pad(pools.bins, size), pad(pools.shares, size), pad(pools.counts, 128)))

    def integral(self, rate: Rate) -> jax.Array:
        if self.windows is not None and rate.integral is not None:
            return jnp.sum(self.exposure * rate.integral(*self.windows.T))
        return jnp.sum(self.exposure * self.means(rate))

    def means(self, rate: Rate) -> jax.Array:
        return rate.panel_means(self.nodes) if self.cells is None else rate.cell_values(self.cells)


class Table(NamedTuple):
    """A likelihood as plain rows: ``sum(counts * log rate(observed)) - sum(exposure * rate(features))``.

    ``counts`` and ``exposure`` have a column for each channel. The counts of any ``pools`` are not among those.
    ``rule`` is the one in space whose nodes are the rows, if there is one.
    """

    features: np.ndarray
    exposure: np.ndarray
    observed: np.ndarray
    counts: np.ndarray
    pools: Pools | None = None
    rule: Grid | Nodes | None = None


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

    def hints(self) -> tuple[Hint, ...]:
        """Those of the rate, and those that a fit has added."""
        return self.rate.hints() + self.resolution.hints

    def at_halvings(self, halvings: int) -> Self:
        return replace(self, resolution=replace(self.resolution, halvings=halvings))

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """With no padding: the exposure of each panel, bin or cell, and the features at its nodes."""
        raise NotImplementedError

    def space_rule(self) -> Grid | Nodes | None:
        return None

    def counts(self) -> np.ndarray:
        """At each of the places, in each channel."""
        codes = np.concatenate([record._codes for record in self.records])
        return codes[:, None] == np.arange(self.rate.n_channels)

    def events(self) -> Any:
        return self.rate.summary(self.places(), self.counts())

    def pools(self) -> Pools | None:
        """The events that have no place of their own."""
        return None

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
            self.pools(),
            self.space_rule(),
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
