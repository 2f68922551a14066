"""Integration over hyperparameters: nodes at which the latent block is solved, and the mixture of their Gaussians.

One or two have a lattice. For more, the posterior is profiled along each axis of its Gaussian. Quasi-random points then
follow the product of those profiles, which has its skews, and are weighted by the rest.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels.domains._region import mesh
from ppmodels.inference.core._approximation import FEW_COORDINATES, Gaussian, GradientCheck
from ppmodels.inference.core._options import Shape
from ppmodels.inference.core._repair import Approximation, rounds_for
from ppmodels.inference.core._resampling import stratified
from ppmodels.inference.gaussian._conditional import CHECKING_BUDGET, Conditional, side_by_side
from ppmodels.inference.gaussian._second_order import Tilt

# In standard deviations, by dimension. A trapezoid rule as coarse as the second still gets a Gaussian's variance to
# within 1%. A single hyperparameter is usually an sd, whose log is very skewed, and nodes along a line are cheap.
_SPACINGS = {1: 0.6, 2: 1.5}
# The lattice grows from every node whose log density is within this of the top.
_DROP = 3.5
_MOST_NODES = 512
_SUBCELLS = 9
# In standard deviations. A profile goes on until its log density has fallen by _PROFILE_DROP.
_PROBED = (1.3, 3.0, 6.0, 11.0, 20.0)
_PROFILE_DROP = 3.0
# The profiles are flattened a little, since slices are narrower than margins.
_TEMPERING = 0.85
# A block that can afford no more nodes than this cannot afford profiles either, and has the Gaussian's own.
_FEW_NODES = 64
ENOUGH_EFFECTIVE = 24
# In standard deviations. Against long runs of the sampler, the orders beyond the second are under a quarter of it.
_MOST_TRUSTED_SHIFT = 0.9
_WEIGHED = 1000
# Beyond this roughness, under a quarter of the draws would be effective.
_MOST_FOR_WEIGHTS = 0.7
# For a large block, where each draw costs a pass over the grid.
_WEIGHED_IF_LARGE = 200


@dataclass(frozen=True)
class HyperNodes:
    nodes: list[Conditional]
    # For a number of draws: the node of each, and its hyperparameters.
    draw: Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]
    # Of the marginal density, up to a constant that depends only on the sizes.
    log_integral: float
    # What is wrong with them, if anything.
    faults: tuple[str, ...] = ()
    # In standard deviations, how far the marginal likelihood's second order moved the hyperparameters.
    shift: float = 0.0
    # Half the variance of the log of an importance weight, to that order.
    roughness: float = 0.0


# From hyperparameters, a guess at the block's mode, and perhaps a node to borrow the curvature from.
Solve = Callable[..., Conditional]


def hyper_nodes(
    centre: Conditional, gaussian: Gaussian, tick: Callable[[], Any], rng: np.random.Generator
) -> HyperNodes:
    if len(centre.theta) == 0:
        return HyperNodes([centre], lambda n, _: (np.zeros(n, dtype=int), np.zeros((n, 0))), centre.value)
    tilt = Tilt.at(centre, gaussian, tick, rng.spawn(1)[0])

    def solve(*arguments: Any) -> Conditional:
        tick()
        return tilt.corrected(centre.block.given(*arguments))

    found = (
        _on_lattice(centre, gaussian, solve) if len(centre.theta) <= 2 else _by_importance(centre, gaussian, solve, rng)
    )
    is_too_far = tilt.shift > _MOST_TRUSTED_SHIFT
    too_far = (f"its second order moves the hyperparameters by {tilt.shift:.2f} sd",) * is_too_far
    return replace(
        found,
        log_integral=found.log_integral + tilt.level,
        faults=too_far + found.faults,
        shift=tilt.shift,
        roughness=tilt.cubic,
    )


def _on_lattice(centre: Conditional, gaussian: Gaussian, solve: Solve) -> HyperNodes:
    """The lattice spreads wherever the density is, so it follows a skewed or curved posterior."""
    from scipy.interpolate import RBFInterpolator

    d = len(centre.theta)
    spacing = _SPACINGS[d]
    found, queue = {(0,) * d: centre}, [(0,) * d]
    while queue and len(found) < _MOST_NODES:
        guesses: dict[Any, np.ndarray] = {}
        for here, move in itertools.product(queue, itertools.product((-1, 0, 1), repeat=d)):
            there = tuple(np.add(here, move))
            # Diagonal moves only from the centre, where they make sure of a quadratic's worth of nodes.
            if there not in found and (np.count_nonzero(move) == 1 or not any(here)):
                guesses.setdefault(there, found[here].mode)
        ring = side_by_side(
            centre.block, lambda each: solve(gaussian.at(spacing * np.array(each[0])), each[1]), guesses.items()
        )
        found |= dict(zip(guesses, ring, strict=True))
        queue = [there for there in guesses if found[there].value > centre.value - _DROP]
    values = np.array([node.value for node in found.values()]) - centre.value
    lattice, usable = np.array(list(found), dtype=float), np.flatnonzero(np.isfinite(values))
    # Hyperparameters are drawn from a smooth surface through the nodes, so that their quantiles are not steps.
    surface = RBFInterpolator(lattice, np.maximum(values, -25), kernel="cubic", degree=2)
    within = mesh([(np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5] * d)
    fine = (lattice[usable, None] + within).reshape(-1, d)
    heights = np.minimum(surface(fine), values.max() + 0.5)

    def draw(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chosen = _stratified(heights, n, rng)
        points = fine[chosen] + rng.uniform(-0.5, 0.5, (n, d)) / _SUBCELLS
        return usable[chosen // len(within)], gaussian.at(spacing * points)

    faults = ("the hyperparameters are too spread out to integrate over",) * bool(queue)
    total = centre.value + np.logaddexp.reduce(values) + np.linalg.slogdet(spacing * gaussian.factor)[1]
    return HyperNodes(list(found.values()), draw, total, faults)


def _by_importance(centre: Conditional, gaussian: Gaussian, solve: Solve, rng: Any) -> HyperNodes:
    found = weighted_nodes(centre, gaussian, solve, rng)
    faults = (f"the hyperparameters rest on about {found.effective:.0f} nodes",) * (found.effective < ENOUGH_EFFECTIVE)

    def draw(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chosen = _stratified(found.log_weights, n, rng)
        return chosen, gaussian.at(found.jittered(chosen, rng))

    total = np.logaddexp.reduce(found.log_weights) - np.log(len(found.nodes)) + np.linalg.slogdet(gaussian.factor)[1]
    return HyperNodes(found.nodes, draw, total, faults)


def _stratified(log_weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    return stratified(np.exp(log_weights - log_weights.max()), n, rng)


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

    def jittered(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A point within each chosen node's strata, so that the hyperparameters' quantiles are not steps."""
        n = len(self.nodes)
        shares = (np.floor(n * self.shares[chosen]) + rng.random((len(chosen), len(self.profiles)))) / n
        return _placed(self.profiles, shares)


def _placed(profiles: list[Profile], shares: np.ndarray) -> np.ndarray:
    return np.column_stack([profile.quantiles(own) for profile, own in zip(profiles, shares.T, strict=True)])


def _profile(centre: Conditional, step: np.ndarray, solve: Solve) -> tuple[Profile, np.ndarray]:
    """Along a step of one standard deviation. Also how far the block's mode moves with it."""
    if centre.block.n_nodes[1] <= _FEW_NODES:
        return Profile.through(np.array([-3.0, 0.0, 3.0]), np.array([4.0, 0.0, 4.0])), 0 * centre.mode
    places = [0.0]
    drops = [0.0]
    drift = 0 * centre.mode
    for sign in (-1, 1):
        guess = centre.mode
        for distance in _PROBED:
            node = solve(centre.theta + sign * distance * step, guess, centre)
            places.append(sign * distance)
            drops.append(centre.value - node.value)
            guess = node.mode
            if distance == _PROBED[0]:
                drift += sign * (node.mode - centre.mode) / (2 * distance)
            if drops[-1] > _PROFILE_DROP:
                break
    return Profile.through(np.array(places), np.array(drops)), drift


def weighted_nodes(centre: Conditional, gaussian: Gaussian, solve: Solve, rng: Any) -> WeightedNodes:
    from scipy.stats import qmc

    along = side_by_side(centre.block, lambda step: _profile(centre, step, solve), gaussian.factor.T)
    profiles, drifts = map(list, zip(*along, strict=True))

    def solved(noise: np.ndarray) -> Conditional:
        return solve(gaussian.at(noise), centre.mode + np.clip(noise, -1.5, 1.5) @ drifts, centre)

    sobol = qmc.Sobol(len(profiles), seed=rng)
    shares = np.zeros((0, len(profiles)))
    nodes: list[Conditional] = []
    first, most = centre.block.n_nodes
    while True:
        shares = np.vstack([shares, sobol.random(len(nodes) or first)])
        noise = _placed(profiles, shares)
        nodes += side_by_side(centre.block, solved, noise[len(nodes) :])
        proposed = sum(profile.log_density(own) for profile, own in zip(profiles, noise.T, strict=True))
        found = WeightedNodes(nodes, np.array([node.value for node in nodes]) - proposed, shares, profiles)
        if found.effective >= max(ENOUGH_EFFECTIVE, 6 * len(profiles)) or len(nodes) >= most:
            return found


class Mixture(Approximation):
    """Hyperparameters from their marginal, followed by the block from the Gaussian at the nearest node."""

    def __init__(self, centre: Conditional, nodes: HyperNodes) -> None:
        self.centre, self.nodes, self.block = centre, nodes, centre.block
        self.size = self.block.size
        most = _WEIGHED if self.size <= FEW_COORDINATES else _WEIGHED_IF_LARGE
        self.n_weighed = int(min(CHECKING_BUDGET / self.block.cost, most))
        self.rounds = rounds_for(self.block.cost)
        self.has_uneven_weights = nodes.roughness > _MOST_FOR_WEIGHTS

    def draws(self, shape: Shape, seed: int) -> np.ndarray:
        points = self._drawn(math.prod(shape.shape), np.random.default_rng([seed, 2]), weigh=False)[0]
        return points.reshape(*shape.shape, -1)

    def weighed(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self._drawn(n, rng, weigh=True)

    def gradient_check(self, rng: np.random.Generator) -> GradientCheck:
        """Of the Gaussian at the mode of the hyperparameters. Its mean has been corrected already."""
        return replace(self.centre.gradient_check(rng), move=np.zeros(1))

    @property
    def faults(self) -> tuple[str, ...]:
        return self.nodes.faults

    def _drawn(self, n: int, rng: np.random.Generator, weigh: bool) -> tuple[np.ndarray, np.ndarray]:
        assigned, thetas = self.nodes.draw(n, rng)
        points = np.empty((n, thetas.shape[1] + self.size))
        points[:, : thetas.shape[1]] = thetas
        log_ratios = np.zeros(n)
        streams = rng.spawn(len(self.nodes.nodes))

        def fill(k: int) -> None:
            node, rows = self.nodes.nodes[k], np.flatnonzero(assigned == k)
            if node.factor is None:
                node = self.block.given(node.theta, node.mode)
            noise = streams[k].standard_normal((self.size, len(rows))).T  # laid out as the factor reads it
            points[rows, thetas.shape[1] :] = xs = self.block.draw(node, noise)
            node.forget()
            if weigh:
                log_ratios[rows] = self.block.log_ratios(node, xs, noise) - self.nodes.nodes[k].correction

        side_by_side(self.block, fill, np.unique(assigned))
        return points, log_ratios
