"""Nodes for three or more hyperparameters, where a lattice would be too large.

The posterior is profiled along each axis of its Gaussian. Quasi-random points then follow the product of those
profiles, which has its skews, and are weighted by the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.inference.core._gaussian import Gaussian
from ppmodels.inference.structured._conditional import Conditional

# In standard deviations. A profile goes on until its log density has fallen by _DROP.
_PROBED = (1.3, 3.0, 6.0, 11.0, 20.0)
_DROP = 3.0
# The profiles are flattened a little, since slices are narrower than margins.
_TEMPERING = 0.85
_FIRST_NODES = 32
_MOST_NODES = 512
ENOUGH_EFFECTIVE = 24


@dataclass(frozen=True)
class Profile:
    """A density along one axis, on a fine grid."""

    places: np.ndarray
    logs: np.ndarray
    shares: np.ndarray

    @classmethod
    def through(cls, places: np.ndarray, drops: np.ndarray) -> "Profile":
        """The signed root of twice the drop is a straight line for a Gaussian, and so is what is interpolated."""
        from scipy.interpolate import PchipInterpolator

        order = np.argsort(places)
        places = places[order]
        roots = np.maximum.accumulate(np.sign(places) * np.sqrt(2 * np.clip(drops[order], 0, 50)))
        # Straight on from each end, a little further.
        ends = [1.5 * places[0], *places, 1.5 * places[-1]]
        fine = np.linspace(ends[0], ends[-1], 1201)
        logs = -_TEMPERING * PchipInterpolator(ends, [1.5 * roots[0], *roots, 1.5 * roots[-1]])(fine) ** 2 / 2
        masses = np.append(0, np.cumsum(np.exp((logs[1:] + logs[:-1]) / 2)) * (fine[1] - fine[0]))
        return cls(fine, logs - np.log(masses[-1]), masses / masses[-1])

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, self.shares, self.places)

    def log_density(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, self.places, self.logs)


@dataclass(frozen=True)
class WeightedNodes:
    """Along each axis, ``shares`` has one node in each of as many equal strata."""

    nodes: list[Conditional]
    log_weights: np.ndarray
    shares: np.ndarray
    profiles: list[Profile]

    @property
    def effective(self) -> float:
        logs = self.log_weights
        return float(np.exp(2 * np.logaddexp.reduce(logs) - np.logaddexp.reduce(2 * logs)))

    def spread(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A point within each chosen node's strata, so that the hyperparameters' quantiles are not steps."""
        n = len(self.nodes)
        shares = (np.floor(n * self.shares[chosen]) + rng.random((len(chosen), len(self.profiles)))) / n
        return _placed(self.profiles, shares)


def _placed(profiles: list[Profile], shares: np.ndarray) -> np.ndarray:
    return np.column_stack([profile.quantiles(own) for profile, own in zip(profiles, shares.T, strict=True)])


def _profile(centre: Conditional, step: np.ndarray, tick: Callable[[], Any]) -> tuple[Profile, np.ndarray]:
    """Along a step of one standard deviation. Also how far the block's mode moves with it."""
    places = [0.0]
    drops = [0.0]
    drift = 0 * centre.mode
    for sign in (-1, 1):
        guess = centre.mode
        for distance in _PROBED:
            node = centre.block.given(centre.theta + sign * distance * step, guess, centre)
            tick()
            places.append(sign * distance)
            drops.append(centre.value - node.value)
            guess = node.mode
            if distance == _PROBED[0]:
                drift += sign * (node.mode - centre.mode) / (2 * distance)
            if drops[-1] > _DROP:
                break
    return Profile.through(np.array(places), np.array(drops)), drift


def weighted_nodes(centre: Conditional, gaussian: Gaussian, tick: Callable[[], Any], rng: Any) -> WeightedNodes:
    from scipy.stats import qmc

    profiles, drifts = map(list, zip(*(_profile(centre, step, tick) for step in gaussian.factor.T), strict=True))
    sobol = qmc.Sobol(len(profiles), seed=rng)
    shares = np.zeros((0, len(profiles)))
    nodes: list[Conditional] = []
    while True:
        shares = np.vstack([shares, sobol.random(len(nodes) or _FIRST_NODES)])
        noise = _placed(profiles, shares)
        for own in noise[len(nodes) :]:
            nodes.append(centre.block.given(gaussian.at(own), centre.mode + np.clip(own, -1.5, 1.5) @ drifts, centre))
            tick()
        proposed = sum(profile.log_density(own) for profile, own in zip(profiles, noise.T, strict=True))
        found = WeightedNodes(nodes, np.array([node.value for node in nodes]) - proposed, shares, profiles)
        if found.effective >= max(ENOUGH_EFFECTIVE, 6 * len(profiles)) or len(nodes) >= _MOST_NODES:
            return found
