"""A state-space model's priors as arrays, its free parameters as one vector, and its canonical frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ppmodels.distributions.state_space._contraction import contracted, freed, slope_in_free
from ppmodels.distributions.state_space._correlated import mixing
from ppmodels.distributions.state_space._system import System

LINEAR = ("transition", "input_weights", "initial_mean", "weights")
_ALL = (*LINEAR, "signal_noise")


class Stable(dist.ImproperUniform):
    """Stands for the default prior of the transition, which adds nothing to that of ``FreeTransition``."""

    def __init__(self) -> None:
        super().__init__(dist.constraints.real, (), ())


class PriorEntries(NamedTuple):
    """One parameter's part of each field of ``Priors``."""

    loc: np.ndarray
    precision: np.ndarray
    free: np.ndarray
    freedom: np.ndarray


def prior_entries(prior: Any, shape: tuple[int, ...], is_variance: bool) -> PriorEntries | None:
    """None for a family that the steps of EM do not take."""
    kind = type(prior)
    entries: tuple[Any, ...]
    if isinstance(prior, np.ndarray):
        entries = prior, 0.0, False, np.inf
    elif kind is Stable:
        entries = 0.0, 0.0, True, np.inf
    elif is_variance and kind is dist.InverseGamma:
        entries = prior.rate, prior.concentration, True, np.inf
    elif kind is dist.Normal:
        entries = prior.loc, prior.scale**-2.0, True, np.inf
    elif kind is dist.StudentT:
        entries = prior.loc, prior.scale**-2.0, True, prior.df
    elif kind is dist.Cauchy:
        entries = prior.loc, prior.scale**-2.0, True, 1.0
    else:
        return None
    return PriorEntries(*(np.broadcast_to(each, shape) for each in entries))


def with_transition(system: System, transition: np.ndarray, **others: Any) -> System:
    if system.is_walk:
        return replace(system, transition=np.eye(system.dim), state_noise=np.eye(system.dim), **others)
    return replace(system, transition=transition, state_noise=np.eye(system.dim) - transition @ transition.T, **others)


def rotated(system: System, rotation: np.ndarray) -> System:
    """The same whitened system, for the state ``rotation.T @ x``."""
    return with_transition(
        system,
        rotation.T @ system.transition @ rotation,
        initial_mean=rotation.T @ system.initial_mean,
        input_weights=rotation.T @ system.input_weights,
        weights=np.hstack([system.loadings @ rotation, system.weights[:, system.dim :]]),
    )


@dataclass(frozen=True, eq=False)
class Priors:
    """Each ``System`` here holds one number for every entry of the parameters.

    For ``signal_noise``, ``loc`` and ``precision`` are the inverse gamma's rate and concentration. Densities are of
    the unconstrained vector, and leave out constants.

    Attributes:
        loc: The prior's centre, or the fixed value.
        freedom: The degrees of freedom of a Student t prior, and infinity for a normal one.
        units: Of each output's predictor.
        weight: 1 for a posterior and 0 for a likelihood.
    """

    loc: System
    precision: System
    free: System
    freedom: System
    units: np.ndarray
    weight: float = 1.0

    @classmethod
    def of(cls, entries: Mapping[str, "PriorEntries"], to_system: Callable[..., System], units: np.ndarray) -> "Priors":
        """From those of each parameter. ``to_system`` lays out a value for each parameter."""
        loc, precision, free, freedom = (
            to_system({name: each[k] for name, each in entries.items()}) for k in range(len(PriorEntries._fields))
        )
        free = replace(free, **{name: getattr(free, name).astype(bool) for name in _ALL})
        # Entries that stand for no parameter are laid out as zeros.
        freedom = replace(freedom, weights=np.where(freedom.weights > 0, freedom.weights, np.inf))
        return cls(loc, precision, free, freedom, units)

    def derivatives(self, system: System, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The log prior's slope in a linear parameter, and the curvature of a parabola that touches it from below."""
        gap = getattr(self.loc, name) - getattr(system, name)
        precision = getattr(self.precision, name)
        heaviness = 1 / getattr(self.freedom, name)
        curvature = self.weight * precision * (1 + heaviness) / (1 + heaviness * precision * gap**2)
        return curvature * gap, curvature

    def _squares(self, system: System, name: str) -> float:
        """Minus twice the log prior of a linear parameter."""
        squares = getattr(self.precision, name) * (getattr(self.loc, name) - getattr(system, name)) ** 2
        freedom = getattr(self.freedom, name)
        is_heavy = np.isfinite(freedom)
        squares[is_heavy] = (freedom[is_heavy] + 1) * np.log1p(squares[is_heavy] / freedom[is_heavy])
        return self.weight * squares.sum()

    @property
    def barrier(self) -> float:
        """The Jacobian of the transition's coordinates is this power of the noise's determinant."""
        return self.weight * (self.loc.dim + 0.5) * self.free.transition.any()

    def log_density(self, system: System) -> float:
        squares = sum(self._squares(system, name) for name in LINEAR)
        noise = self.precision.signal_noise * np.log(system.signal_noise) + self.loc.signal_noise / system.signal_noise
        barrier = self.barrier * np.linalg.slogdet(system.state_noise)[1]
        return float(barrier - squares / 2 - self.weight * noise @ self.free.signal_noise)

    def imposed(self, system: System) -> System:
        """With the fixed values in place."""
        values = {k: np.where(getattr(self.free, k), getattr(system, k), getattr(self.loc, k)) for k in _ALL}
        return with_transition(system, **values)

    def flat(self, **arrays: np.ndarray) -> np.ndarray:
        return np.concatenate([arrays[name][getattr(self.free, name)] for name in _ALL])

    def vector(self, system: System) -> np.ndarray:
        values = {name: getattr(system, name) for name in _ALL}
        if self.free.transition.any():
            values["transition"] = freed(system.transition)
        return self.flat(**values | {"signal_noise": np.log(system.signal_noise)})

    def system(self, z: np.ndarray) -> System:
        values, first = {}, 0
        for name in _ALL:
            free, values[name] = getattr(self.free, name), np.array(getattr(self.loc, name), dtype=float)
            own, first = z[first : first + free.sum()], first + free.sum()
            if name == "transition" and len(own):
                own = contracted(own.reshape(free.shape)).ravel()
            values[name][free] = np.exp(own) if name == "signal_noise" else own
        return with_transition(self.loc, **values)

    def vector_slope(self, system: System, **slopes: np.ndarray) -> np.ndarray:
        """From slopes in the parameters; for the signals' noise, in its log."""
        if self.free.transition.any():
            slopes["transition"] = slope_in_free(freed(system.transition), slopes["transition"])
        return self.flat(**slopes)

    @cached_property
    def scale(self) -> np.ndarray:
        """A natural size for each entry of the vector."""
        precisions = {name: getattr(self.precision, name) for name in _ALL}
        return self.flat(**{k: np.where((p > 0) & (k in LINEAR[1:]), p, 1.0) ** -0.5 for k, p in precisions.items()})

    @cached_property
    def rotates(self) -> bool:
        """Whether the priors and the fixed values are the same in every whitened frame."""
        d, loc, precision = self.loc.dim, self.loc, self.precision
        level = [precision.loadings.T, precision.input_weights, precision.initial_mean, precision.transition.ravel()]
        freedom = self.freedom
        freedoms = freedom.loadings, freedom.input_weights, freedom.initial_mean, freedom.transition
        return bool(
            self.free.loadings.all()
            and all(np.isinf(each).all() for each in freedoms)
            and not any(each.any() for each in (loc.loadings, loc.input_weights, loc.initial_mean))
            and np.array_equal(loc.transition, loc.transition[0, 0] * np.eye(d))
            and all((each == each[:1]).all() for each in level)
        )

    def canonical(self, system: System) -> System:
        """Signals' loadings are orthogonal in their own units, which for a hybrid must be made comparable first."""
        if not self.rotates:
            return system
        loadings = system.loadings.copy()
        if len(system.signal_level):
            loadings[system.n_channels :] = mixing(system.links) @ loadings[system.n_channels :]
        loadings /= self.units[:, None] if system.n_channels else 1
        axes = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
        columns = loadings @ axes
        largest = columns[np.abs(columns).argmax(axis=0), np.arange(system.dim)]
        return rotated(system, axes * np.where(largest < 0, -1, 1))

    def overlap(self, system: System, other: System) -> np.ndarray:
        return (system.loadings / self.units[:, None] ** 2).T @ other.loadings

    def aligned(self, system: System, other: System) -> System:
        """In the frame whose loadings are nearest to another's."""
        left, _, right = np.linalg.svd(self.overlap(system, other))
        return rotated(system, left @ right) if self.rotates else system

    def turns(self, system: System) -> np.ndarray:
        """Rows that are orthogonal to every move of the vector that stays aligned with this system."""
        rows, blank = [], {name: np.zeros(getattr(system, name).shape) for name in _ALL}
        for i, j in zip(*np.triu_indices(system.dim * self.rotates, 1), strict=True):
            weights = 0 * system.weights
            weights[:, i], weights[:, j] = system.loadings[:, j], -system.loadings[:, i]
            rows.append(self.flat(**blank | {"weights": weights / self.units[:, None] ** 2}))
        return np.reshape(rows, (len(rows), len(self.scale)))
