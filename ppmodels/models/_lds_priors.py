"""A state-space model's priors as arrays, its free parameters as one vector, and its canonical frame."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels.distributions._contraction import contracted, freed, slope_in_free
from ppmodels.distributions._system import System
from ppmodels.models._parameters import describe

LINEAR = ("transition", "input_weights", "initial_mean", "weights")
_ALL = (*LINEAR, "signal_noise")


class Stable(dist.ImproperUniform):
    """Stands for the default prior of the transition, which adds nothing to that of ``FreeTransition``."""

    def __init__(self) -> None:
        super().__init__(dist.constraints.real, (), ())


def with_transition(system: System, transition: np.ndarray, **others: Any) -> System:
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
        loc: The prior's mean, or the fixed value.
        units: Of each output's predictor.
        weight: 1 for a posterior and 0 for a likelihood.
    """

    loc: System
    precision: System
    free: System
    units: np.ndarray
    weight: float = 1.0

    @classmethod
    def of(cls, model: Any) -> "Priors":
        tables: list[dict[str, Any]] = [{}, {}, {}]
        entries: tuple[Any, Any, bool]
        for parameter in model._parameters:
            name, prior = parameter.name, model._priors.get(parameter.name, np.eye(model.state_dim))
            kind = dist.InverseGamma if name == "signal_noise" else dist.Normal
            if isinstance(prior, np.ndarray):
                entries = prior, 0.0, False
            elif isinstance(prior, Stable):
                entries = np.zeros(()), 0.0, True
            elif type(prior) is not kind:
                raise ValueError(
                    f"{name} needs a {kind.__name__} prior or a fixed value; got {describe(prior)}. With any other, "
                    "run the model under NumPyro's own NUTS."
                )
            else:
                entries = (
                    (prior.loc, prior.scale**-2.0, True)
                    if kind is dist.Normal
                    else (prior.rate, prior.concentration, True)
                )
            for k, table in enumerate(tables):
                table[name] = np.broadcast_to(entries[k], parameter.shape)
        loc, precision, free = map(model._system, tables)
        if not free.transition.any() and np.linalg.norm(loc.transition, 2) >= 1:
            raise ValueError(
                "A fixed transition is of a whitened, stable state, so its singular values must be below 1."
            )
        scales = [model._defaults[f"{prefix}loadings"].scale[:, 0] for prefix in model._prefixes if prefix is not None]
        free = replace(free, **{name: getattr(free, name).astype(bool) for name in _ALL})
        return cls(loc, precision, free, np.concatenate(scales))

    def pull(self, system: System, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The log prior's slope in a linear parameter, and its curvature."""
        precision = self.weight * getattr(self.precision, name)
        return precision * (getattr(self.loc, name) - getattr(system, name)), precision

    @property
    def barrier(self) -> float:
        """The Jacobian of the transition's coordinates is this power of the noise's determinant."""
        return self.weight * (self.loc.dim + 0.5) * self.free.transition.any()

    def log_density(self, system: System) -> float:
        squares = sum(np.vdot(self.pull(system, k)[0], getattr(self.loc, k) - getattr(system, k)) for k in LINEAR)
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
        return self.flat(
            **values | {"transition": freed(system.transition), "signal_noise": np.log(system.signal_noise)}
        )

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
        return self.flat(**slopes | {"transition": slope_in_free(freed(system.transition), slopes["transition"])})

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
        return bool(
            self.free.loadings.all()
            and not any(each.any() for each in (loc.loadings, loc.input_weights, loc.initial_mean))
            and np.array_equal(loc.transition, loc.transition[0, 0] * np.eye(d))
            and all((each == each[:1]).all() for each in level)
        )

    def canonical(self, system: System) -> System:
        """Signals' loadings are orthogonal in their own units, which for a hybrid must be made comparable first."""
        if not self.rotates:
            return system
        loadings = system.loadings / (self.units[:, None] if system.n_channels else 1)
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
