"""Exact sampling of a latent Gaussian field and its hyperparameters, in coordinates that remove the funnel.

The field is ``x = mean(theta) + inv(L(theta).T) @ u``, the Gaussian approximation given ``theta`` with the
likelihood's curvature held at the overall mode. Then ``u`` is close to standard normal and independent of ``theta``,
however much or little the data say. Hamiltonian steps on ``u`` alternate with Metropolis steps on ``theta``, and only
the second needs a factorisation, where NUTS would need one for every gradient.

Where the quadratic is poor, such a step is seldom accepted. So an sd of a group of entries also moves with those held
still, and with those in proportion to it (Yu and Meng's interweaving).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppmodels.inference.core._approximation import at_mode
from ppmodels.inference.core._chains import is_walk, propose, split_hmc
from ppmodels.inference.core._options import Mcmc
from ppmodels.inference.gaussian._quadratic import Quadratic, Whitening
from ppmodels.inference.gaussian._search import MarginalMode

_WARMUP = 200
_HYPERPARAMETERS_A_STEP = 3


@dataclass(frozen=True)
class BlockState:
    """The last three are tuned: the Hamiltonian step, the random walk's width, and that of each group's stretch."""

    chain: int
    iteration: int
    theta: np.ndarray
    noise: np.ndarray
    log_step: float
    log_width: float
    log_stretches: np.ndarray


class _Map(NamedTuple):
    whitening: Whitening
    mean: np.ndarray

    def at(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + self.whitening.factor.unwhiten(noise)


class BlockSampler:
    def __init__(self, mode: MarginalMode, seed: int, options: Mcmc) -> None:
        centre = mode.centre
        is_quadratic = isinstance(centre.block, Quadratic)
        self.block = centre.block if is_quadratic else Quadratic(centre.block, centre.mode)
        self.outer = at_mode(mode.optimum)[0]
        self.seed, self.num_warmup = seed, options.warmup(_WARMUP)
        self.target, self.most_steps = options.target_accept_prob or 0.85, 2**options.max_tree_depth
        # So that at the mode of the hyperparameters, the map is centred on the corrected mean.
        self.linear = self.block.linear - centre.skew / 2

    def begin(self, chain: int) -> BlockState:
        """A whole draw of the Gaussian can land where the likelihood is so steep that no step is accepted."""
        rng = np.random.default_rng([self.seed, chain])
        theta = self.outer.at(rng.standard_normal(len(self.outer.mean)))
        return BlockState(chain, 0, theta, 0.3 * rng.standard_normal(self.block.size), -0.5, 0.3, 0 * theta - 1)

    def advance(self, state: BlockState, n: int) -> tuple[BlockState, dict[str, np.ndarray]]:
        rows, mapping = [], self._map(state.theta)
        for iteration in range(state.iteration, state.iteration + n):
            rng = np.random.default_rng([self.seed, state.chain, iteration + 1])
            rate = (iteration < self.num_warmup) / np.sqrt(iteration + 2)
            with np.errstate(all="ignore"):
                density = partial(self._density, mapping)
                noise, value, row = split_hmc(density, state.noise, np.exp(state.log_step), self.most_steps, rng)
                log_step = min(state.log_step + rate * (row["acceptance_rate"] - self.target), 0.5)
                state = replace(state, iteration=iteration + 1, noise=noise, log_step=log_step)
                for _ in range(-(-len(state.theta) // _HYPERPARAMETERS_A_STEP)):
                    mapping, value, state = self._metropolis(mapping, value, state, rate, rng)
                x = mapping.at(noise)
                rows.append(row | {"lp": value, "theta": state.theta, "x": x})
                if len(state.theta) and self.block.field.groups is not None:
                    mapping, state = self._interwoven(x, state, rate, rng)
        return state, {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}

    def _map(self, theta: np.ndarray) -> _Map:
        whitening = self.block.whitening(theta)
        return _Map(whitening, whitening.factor.solve(self.linear))

    def _density(self, mapping: _Map, noise: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, and the gradient of its departure from a standard normal."""
        x, (_, precision, factor, constant) = mapping.at(noise), mapping.whitening
        (value, slope), penalty = self.block.field.likelihood(x), precision @ x
        return value - x @ penalty / 2 + constant, factor.whiten(slope - penalty) + noise

    def _metropolis(
        self, mapping: _Map, value: float, state: BlockState, rate: float, rng: np.random.Generator
    ) -> tuple[_Map, float, BlockState]:
        """On the hyperparameters, with the noise held still."""
        there, correction = propose(self.outer, state.theta, state.iteration, np.exp(state.log_width), rng)
        try:
            proposed = self._map(there)
            new = self._density(proposed, state.noise)[0]
        except np.linalg.LinAlgError:
            proposed, new = mapping, np.nan
        chance = float(np.exp(min(new - value + correction, 0))) if np.isfinite(new) else 0.0
        state = replace(state, log_width=state.log_width + rate * (chance - 0.35) * is_walk(state.iteration))
        return (proposed, new, replace(state, theta=there)) if rng.random() < chance else (mapping, value, state)

    def _interwoven(self, x: np.ndarray, state: BlockState, rate: float, rng: Any) -> tuple[_Map, BlockState]:
        field, theta = self.block.field, state.theta
        assert field.groups is not None
        # Given its entries, and a flat prior on its log, a group's variance is inverse gamma.
        squares = field.groups @ (x / field.scales) ** 2
        trial = np.log(squares / rng.chisquare(field.groups.sum(axis=1))) / 2
        theta = np.where(self._prior_gains(theta, trial) > -rng.standard_exponential(len(theta)), trial, theta)
        moves = np.exp(state.log_stretches) * rng.standard_normal(len(theta))
        needed = -self._prior_gains(theta, theta + moves) - rng.standard_exponential(len(theta))
        value, accepted = field.likelihood(x)[0], np.zeros(len(theta), dtype=bool)
        for group, members in enumerate(field.groups):
            stretched = x * np.exp(moves[group] * members)
            reached = field.likelihood(stretched)[0]
            if reached - value > needed[group]:
                x, value, accepted[group] = stretched, reached, True
        mapping = self._map(theta + moves * accepted)
        step = x - mapping.mean
        noise = mapping.whitening.factor.whiten(mapping.whitening.precision @ step + self.block.curvature @ step)
        stretches = state.log_stretches + rate * (accepted - 0.44)
        return mapping, replace(state, theta=mapping.whitening.theta, noise=noise, log_stretches=stretches)

    def _prior_gains(self, theta: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """From each entry's move alone."""
        values = self.block.hyper.values(np.vstack([theta, np.where(np.eye(len(theta)), trial, theta)]))
        return values[1:] - values[0]
