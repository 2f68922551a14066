"""Exact sampling of a latent Gaussian block and its hyperparameters, in the coordinates of a ``Transport``.

Hamiltonian steps on the noise alternate with Metropolis steps on ``theta``. Only the second need a factorisation, and
on a ``Lattice`` most find theirs made. The warm-up moves the quadratic from the mode to the posterior's own mean.

Where the quadratic is poor, a step on ``theta`` is seldom accepted. So an sd of a group of entries also moves with
those held still, and with those in proportion to it (Yu and Meng's interweaving).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ppmodels.inference.core._approximation import Gaussian, at_mode
from ppmodels.inference.core._chains import Rows, advance_chains
from ppmodels.inference.core._options import Mcmc
from ppmodels.inference.core._proposals import is_walk, propose, split_hmc
from ppmodels.inference.core._search import Job
from ppmodels.inference.gaussian._lattice import SPACINGS, Lattice
from ppmodels.inference.gaussian._search import MarginalMode
from ppmodels.inference.gaussian._transport import Position, Transport

BATCH = 10
_WARMUP = 100
# The shares of the warm-up after each of which, but the last, the coordinates are fitted to the draws.
_STAGES = (0.3, 0.5, 0.2)
_ACCEPTANCE = 0.8
_MOST_STEPS = 32
_THETA_STEPS = 3
# Each group is stretched once in so many iterations.
_TURNS = 2
# How many iterations a lattice lasts. A small block is so quick to factorise that it needs none.
_EPOCH = 250
_FEWEST_ON_A_LATTICE = 100
# How many draws the hyperparameters' present Gaussian is worth.
_OUTER_WEIGHT = 15
_WORTH_THREADS = 1000
# Of the log-likelihood, as standard deviations: less than quadrature has, and so much that half the steps are refused.
_NO_ERROR = 0.02
_MOST_STAND_IN_ERROR = 1.0


@dataclass(frozen=True)
class BlockState:
    """On a lattice through ``origin``, ``theta`` is at ``index``.

    The last three are tuned: the Hamiltonian step, the random walk's width, and that of each group's stretch.
    """

    chain: int
    iteration: int
    theta: np.ndarray
    noise: np.ndarray
    origin: np.ndarray
    index: np.ndarray
    log_step: float
    log_width: float
    log_stretches: np.ndarray


@dataclass(frozen=True)
class BlockSampler:
    """``outer`` is near the hyperparameters' posterior. It serves from iteration ``first``."""

    transport: Transport
    outer: Gaussian
    seed: int
    options: Mcmc
    first: int = 0
    is_tuning: bool = True
    tests_stand_in: bool = False

    @classmethod
    def piloted(cls, job: Job, mode: MarginalMode, options: Mcmc) -> tuple[Self, list[BlockState]]:
        """After the warm-up, with the states that it leaves."""
        block = mode.centre.block
        sampler, states = cls._warmed_up(job, mode, options, block.field.stand_in(mode.centre.mean))
        error = 0.0 if sampler.transport.field is block.field else sampler._error_of_stand_in(states)
        if error < _NO_ERROR:
            return sampler, states
        # The moves of groups are not reversible as a whole, which the last test needs.
        if error < _MOST_STAND_IN_ERROR and block.field.groups is None:
            return replace(sampler, tests_stand_in=True), states
        return cls._warmed_up(job, mode, options, block.field)

    @classmethod
    def _warmed_up(cls, job: Job, mode: MarginalMode, options: Mcmc, field: Any) -> tuple[Self, list[BlockState]]:
        x = mode.centre.mode
        transport = Transport.over(mode.centre.block, field, x[None], x, field.likelihood(x)[1])
        sampler = cls(transport, at_mode(mode.optimum)[0], job.seed, options)
        states = [sampler._begin(chain) for chain in range(options.num_chains)]
        lengths = np.diff(np.round(np.cumsum(_STAGES) * options.warmup(_WARMUP)), prepend=0).astype(int)
        for stage, length in enumerate(lengths):
            if length:
                states, rows = advance_chains(sampler.advance, states, 0, length, BATCH, job, sampler.is_dear)
                if stage < len(_STAGES) - 1:
                    sampler, states = sampler._fitted_to(rows, states)
        states = [replace(state, log_step=float(np.mean([each.log_step for each in states]))) for state in states]
        return replace(sampler, is_tuning=False, first=states[0].iteration), states

    def _error_of_stand_in(self, states: list[BlockState]) -> float:
        """The standard deviation of its log-likelihood's error, over some more of its draws."""
        xs = replace(self, is_tuning=True).advance(states[0], 2 * BATCH)[1]["x"]
        return float(np.std([self.transport.block.field.value(x) - self.transport.field.value(x) for x in xs]))

    @property
    def is_dear(self) -> bool:
        """Whether its chains gain from threads."""
        field = self.transport.field
        return field.is_reentrant and (field.size > _WORTH_THREADS or field.groups is not None or not field.is_concave)

    def _begin(self, chain: int) -> BlockState:
        """A whole draw of the Gaussian can land where the likelihood is so steep that no step is accepted."""
        rng = np.random.default_rng([self.seed, chain])
        theta = self.outer.at(0.5 * rng.standard_normal(len(self.outer.mean)))
        noise = 0.3 * rng.standard_normal(self.transport.block.size)
        return self._snapped(BlockState(chain, 0, theta, noise, theta, 0 * theta, -1.0, 0.0, 0 * theta - 1))

    def _snapped(self, state: BlockState) -> BlockState:
        """To the lattice that all chains share in the warm-up, which need not be exact."""
        if not self._has_lattice:
            return state
        lattice = self._lattice_at(self.outer.mean, (0, 0))
        index = lattice.nearest(state.theta)
        return replace(state, theta=lattice.at(index), origin=lattice.origin, index=index)

    def _fitted_to(self, rows: Rows, states: list[BlockState]) -> tuple[Self, list[BlockState]]:
        """With the likelihood's mean gradient and curvature over some draws, and their hyperparameters' moments."""
        block, field = self.transport.block, self.transport.field
        late = {name: np.concatenate(rows[name][:, rows[name].shape[1] // 4 :]) for name in ("theta", "x", "gradient")}
        mean = late["x"].mean(axis=0)
        field = field if field is block.field else block.field.stand_in(mean)
        transport = Transport.over(block, field, late["x"], mean, late["gradient"].mean(axis=0))
        fitted = replace(self, transport=transport, outer=self._outer_from(late["theta"]), first=states[0].iteration)
        return fitted, [
            fitted._snapped(replace(state, noise=transport.noise_of(state.theta, x)))
            for state, x in zip(states, rows["x"][:, -1], strict=True)
        ]

    def _outer_from(self, thetas: np.ndarray) -> Gaussian:
        worth = len(thetas) / 3
        centred = thetas - thetas.mean(axis=0)
        scatter = centred.T @ centred / 3 + _OUTER_WEIGHT * self.outer.factor @ self.outer.factor.T
        return Gaussian(thetas.mean(axis=0), np.linalg.cholesky(scatter / (worth + _OUTER_WEIGHT)))

    def _position(self, state: BlockState) -> Position:
        return self.transport.at(self.transport.given(state.theta), state.noise)

    def advance(self, state: BlockState, n: int) -> tuple[BlockState, Rows]:
        rows, lattice = [], functools.lru_cache(2)(self._lattice_at)
        with np.errstate(all="ignore"):
            position = self._position(state)
            error = self._error(position)
            for iteration in range(state.iteration, state.iteration + n):
                rng = np.random.default_rng([self.seed, state.chain, iteration + 1])
                moved, onward, row = self._step(position, state, lattice, rng)
                if (new_error := self._error(moved)) - error >= -rng.standard_exponential():
                    position, state, error = moved, onward, new_error
                state = replace(state, iteration=iteration + 1)
                row |= {"lp": position.value + error, "theta": position.whitening.theta, "x": position.x}
                rows.append(row | ({"gradient": position.gradient} if self.is_tuning else {}))
        state = replace(state, theta=position.whitening.theta, noise=position.noise)
        return state, {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}

    def _error(self, position: Position) -> float:
        """What the true log-likelihood adds to a stand-in's. A last Metropolis test makes up for it."""
        return self.transport.block.field.value(position.x) - position.log_likelihood if self.tests_stand_in else 0.0

    def _step(
        self, position: Position, state: BlockState, lattice_at: Callable[..., Lattice], rng: np.random.Generator
    ) -> tuple[Position, BlockState, dict[str, Any]]:
        """Its two parts come in a random order, which makes the whole reversible."""
        done = state.iteration - self.first
        rate = self.is_tuning * 1.5 / np.sqrt(done + 2)
        for part in rng.permutation(2):
            if part == 0:
                position, row = self._hamiltonian(position, np.exp(state.log_step), rng)
                excess = row["acceptance_rate"] - (self.options.target_accept_prob or _ACCEPTANCE)
                state = replace(state, log_step=min(state.log_step + rate * excess, 0.5))
            elif self._has_lattice and (self.is_tuning or done % _EPOCH):
                turn = (0, 0) if self.is_tuning else (1 + state.chain, done // _EPOCH)
                position, state = self._on_lattice(position, state, lattice_at(tuple(state.origin), turn), rng)
            elif len(state.theta):
                position, state = self._freely(position, state, rate, rng)
        return position, state, row

    def _hamiltonian(self, start: Position, step: float, rng: np.random.Generator) -> tuple[Position, dict[str, Any]]:
        latest = start

        def density(noise: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal latest
            latest = start if noise is start.noise else self.transport.at(start.whitening, noise)
            return latest.value, latest.force

        noise, _, row = split_hmc(density, start.noise, step, min(_MOST_STEPS, 2**self.options.max_tree_depth), rng)
        return (start if noise is start.noise else latest), row

    @property
    def _has_lattice(self) -> bool:
        field = self.transport.field
        return len(self.outer.mean) in SPACINGS and field.size >= _FEWEST_ON_A_LATTICE and field.groups is None

    def _lattice_at(self, origin: Any, turn: tuple[int, int]) -> Lattice:
        return Lattice.through(np.array(origin), self.outer, np.random.default_rng([self.seed, *turn, 1]))

    def _metropolis(self, here: Position, theta: np.ndarray, correction: float, rng: Any) -> Position:
        """To other hyperparameters, with the noise held still."""
        if correction == -np.inf or np.array_equal(theta, here.whitening.theta):
            return here
        try:
            there = self.transport.at(self.transport.given(theta), here.noise)
        except np.linalg.LinAlgError:
            return here
        return there if there.value - here.value + correction > -rng.standard_exponential() else here

    def _on_lattice(
        self, position: Position, state: BlockState, lattice: Lattice, rng: np.random.Generator
    ) -> tuple[Position, BlockState]:
        index = state.index
        for step in range(_THETA_STEPS):
            there, correction = lattice.propose(index, is_walk(step), rng)
            moved = self._metropolis(position, lattice.at(there), correction, rng)
            position, index = moved, index if moved is position else there
        return position, replace(state, index=index)

    def _freely(self, position: Position, state: BlockState, rate: float, rng: Any) -> tuple[Position, BlockState]:
        log_width = state.log_width
        has_groups = self.transport.field.groups is not None
        for step in (state.iteration, state.iteration + 1) if has_groups else range(_THETA_STEPS):
            theta = position.whitening.theta
            moved = self._metropolis(position, *propose(self.outer, theta, step, np.exp(log_width), rng), rng)
            log_width += rate * ((moved is not position) - 0.3) * is_walk(step)
            position = moved
        if has_groups:
            position, state = self._interwoven(position, state, rate, rng)
        return position, replace(state, origin=position.whitening.theta, index=0 * state.index, log_width=log_width)

    def _interwoven(self, position: Position, state: BlockState, rate: float, rng: Any) -> tuple[Position, BlockState]:
        field, theta, x = self.transport.field, position.whitening.theta, position.x
        assert field.groups is not None
        # Given its entries, and a flat prior on its log, a group's variance is inverse gamma.
        squares = field.groups @ (x / field.scales) ** 2
        trial = np.log(squares / rng.chisquare(field.groups.sum(axis=1))) / 2
        theta = np.where(self._prior_gains(theta, trial) > -rng.standard_exponential(len(theta)), trial, theta)
        moves = np.exp(state.log_stretches) * rng.standard_normal(len(theta))
        needed = -self._prior_gains(theta, theta + moves) - rng.standard_exponential(len(theta))
        value, accepted = position.log_likelihood, np.zeros(len(theta), dtype=bool)
        tried = np.arange(len(theta)) % _TURNS == state.iteration % _TURNS
        for group in np.flatnonzero(tried):
            stretched = x * np.exp(moves[group] * field.groups[group])
            reached = field.value(stretched)
            if reached - value > needed[group]:
                x, value, accepted[group] = stretched, reached, True
        theta = theta + moves * accepted
        position = self.transport.at(self.transport.given(theta), self.transport.noise_of(theta, x))
        return position, replace(state, log_stretches=state.log_stretches + rate * tried * (accepted - 0.44))

    def _prior_gains(self, theta: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """From each entry's move alone."""
        values = self.transport.block.hyper.values(np.vstack([theta, np.where(np.eye(len(theta)), trial, theta)]))
        return values[1:] - values[0]
