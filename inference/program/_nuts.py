"""One NUTS chain, built on NumPyro's tree and step-size adaptation.

The chain moves in coordinates whitened by a Gaussian. Warm-up corrects the whitening between calls to compiled
code, so the kernel compiles once, whatever the length of the warm-up and the other settings.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import build_tree, dual_averaging, euclidean_kinetic_energy, velocity_verlet

from ppmodels.inference.core._approximation import Gaussian
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._options import DEEPEST
from ppmodels.inference.core._program import Program

BATCH = 25
# The shares of the warm-up at which a window of draws ends. The first window only finds the bulk.
_WINDOWS = (0.15, 0.3, 0.5, 0.8)
# How many draws the present whitening is worth when a window corrects it.
_WHITENING_WEIGHT = 10


@dataclass(frozen=True)
class NutsState:
    chain: int
    iteration: int
    whitening: Gaussian
    position: np.ndarray
    tuning: Any
    window: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True)
class Nuts:
    density: Density
    seed: int
    num_warmup: int
    target_accept_prob: float
    max_tree_depth: int
    adapts_whitening: bool

    def begin(self, chain: int, whitening: Gaussian, position: np.ndarray) -> NutsState:
        return NutsState(chain, 0, whitening, position, _fresh_tuning(-np.log(len(position)) / 4))

    def advance(self, state: NutsState, n: int) -> tuple[NutsState, dict[str, np.ndarray]]:
        """Up to ``BATCH`` transitions, with the point and the statistics of each."""
        whitening, first = state.whitening, state.iteration
        counters = np.array([self.seed, state.chain, first, n, self.num_warmup, self.max_tree_depth])
        arguments = (whitening.mean, whitening.factor), state.position, state.tuning, counters, self.target_accept_prob
        position, tuning, rows = jax.device_get(self.density.call(_transitions, *arguments))
        rows = {name: values[:n] for name, values in rows.items()}
        visited = rows.pop("position")
        state = replace(state, iteration=first + n, position=position, tuning=tuning)
        if self.adapts_whitening and first < self.num_warmup:
            state = self._adapted(replace(state, window=(*state.window, visited)), first)
        return state, rows | {"z": whitening.at(visited)}

    def _adapted(self, state: NutsState, first: int) -> NutsState:
        ended = [share for share in _WINDOWS if first < share * self.num_warmup <= state.iteration]
        if not ended:
            return state
        draws = np.concatenate(state.window)
        if ended[0] == _WINDOWS[0] or self.num_warmup - state.iteration < BATCH:
            return replace(state, window=())
        n, d = draws.shape
        centred = draws - draws.mean(axis=0)
        if 10 * d <= n:
            root = np.linalg.cholesky((centred.T @ centred + _WHITENING_WEIGHT * np.eye(d)) / (n + _WHITENING_WEIGHT))
            factor, position = state.whitening.factor @ root, np.linalg.solve(root, state.position)
        else:
            sd = np.sqrt((np.sum(centred**2, axis=0) + _WHITENING_WEIGHT) / (n + _WHITENING_WEIGHT))
            factor, position = state.whitening.factor * sd, state.position / sd
        whitening, tuning = replace(state.whitening, factor=factor), _fresh_tuning(state.tuning[1])
        return replace(state, whitening=whitening, position=position, tuning=tuning, window=())


def _fresh_tuning(log_step: float) -> tuple[np.ndarray, ...]:
    """The state of ``dual_averaging``: the log step, its average, the mean error, a count and the attractor."""
    return tuple(np.array(part) for part in (log_step, log_step, 0.0, 0, log_step + np.log(2)))


def _transitions(program: Program, whitening: Any, position: Any, tuning: Any, counters: Any, target: Any) -> Any:
    seed, chain, first, n, num_warmup, depth = counters
    mass = jnp.ones(len(position))

    def potential(position: Any) -> Any:
        return -program.log_density(whitening[0] + whitening[1] @ position)

    begin, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)

    def transition(k: Any, carry: Any) -> Any:
        point, tuning, rows = carry
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), chain), first + k))
        warming = first + k < num_warmup
        step = jnp.exp(jnp.where(warming, tuning[0], tuning[1]))
        point = point._replace(r=jax.random.normal(keys[0], mass.shape))
        tree = build_tree(leapfrog, euclidean_kinetic_energy, point, mass, step, keys[1], 1000.0, (depth, DEEPEST))
        point = point._replace(z=tree.z_proposal, potential_energy=tree.z_proposal_pe, z_grad=tree.z_proposal_grad)
        accepted = tree.sum_accept_probs / tree.num_proposals
        tuned = dual_averaging()[1](target - accepted, tuning)
        row = {
            "position": point.z,
            "lp": -point.potential_energy,
            "energy": tree.z_proposal_energy,
            "acceptance_rate": accepted,
            "step_size": step,
            "diverging": tree.diverging,
            "n_steps": tree.num_proposals,
        }
        tuning = jax.tree.map(lambda new, old: jnp.where(warming, new, old), tuned, tuning)
        return point, tuning, {name: values.at[k].set(row[name]) for name, values in rows.items()}

    rows = {name: jnp.zeros(BATCH) for name in ("lp", "energy", "acceptance_rate", "step_size")}
    rows |= {"diverging": jnp.zeros(BATCH, bool), "n_steps": jnp.zeros(BATCH, int)}
    rows["position"] = jnp.zeros((BATCH, len(position)))
    point, tuning, rows = jax.lax.fori_loop(0, n, transition, (begin(position, mass), tuning, rows))
    return point.z, tuning, rows
