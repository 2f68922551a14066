"""Hamiltonian steps in a model's program, on records that change from one step to the next."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppmodels.data._replicates import Records
from ppmodels.inference.core._approximation import at_mode
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import newton
from ppmodels.inference.core._options import MAX_ITER
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._search import Job, find_mode
from ppmodels.models import Model
from ppmodels.models._life_cycle import refined
from ppmodels.parameters._parameter import Params

# For a Gaussian, a stride of 1 gives an independent draw. A longer one overshoots, and so offsets the pull of true
# times that were drawn for the last parameters.
_LONGEST_STRIDE = 1.6
_MOST_LEAPS = 12
_GAUSSIAN_CHANCE = 0.6


class Hamiltonian:
    """It is preconditioned by the Gaussian at the mode for recent records.

    Attributes:
        density: On the latest records.
        params: The present state, as it is reported.
        centre: Where a Newton step from it leads. For any posterior its mean is the posterior's.
    """

    def __init__(self, job: Job, params: Params, rng: np.random.Generator) -> None:
        self.rng = rng
        self.density, self.optimum = find_mode(replace(job, progress=False), MAX_ITER, 1e-3)
        self.factor = at_mode(self.optimum)[0].factor
        self.z = self.centre = self.optimum.point.z
        self.params = dict(params)
        self.stride = 1.0
        self.chances: list[float] = []

    @property
    def model(self) -> Model:
        return self.density.model

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior given the true times is close to its Gaussian, as long strides that are taken show."""
        return self.stride >= 1 and float(np.mean(self.chances)) >= _GAUSSIAN_CHANCE

    def step(self, records: Records) -> np.ndarray:
        self.density = self.density.with_records(records)
        value, force, params = self._at(self.z)
        # This momentum's scale makes a leap exact for the Gaussian, whatever the stride.
        scale = np.sqrt(self.stride * (2 - self.stride))
        noise = self.rng.standard_normal(len(self.z))
        z, momentum, new = self.z, scale * noise, (value, force, params)
        with np.errstate(all="ignore"):
            for _ in range(self._n_leaps()):
                momentum = momentum + self.stride * new[1]
                z = z + self.factor @ momentum
                new = self._at(z)
                momentum = momentum + self.stride * new[1]
            log_ratio = new[0] - value + (noise @ noise - momentum @ momentum / scale**2) / 2
        self.chances.append(float(np.exp(min(log_ratio, 0))) if np.isfinite(log_ratio) else 0.0)
        if self.rng.random() < self.chances[-1]:
            self.z, (value, force, params) = z, new
        self.params = jax.device_get(params)
        self.centre = self.z + self.factor @ force
        return self.z

    def _n_leaps(self) -> int:
        """One long one; or else short ones that turn the Gaussian through up to a half circle."""
        if self.stride >= 1:
            return 1
        return int(self.rng.integers(1, 1 + min(np.pi / np.arccos(1 - self.stride), _MOST_LEAPS)))

    def adapt(self, may_jump: bool) -> None:
        """To the latest records. Early in the warm-up it goes to their mode, as stochastic EM does."""
        records = self.density.records
        finer = refined(self.model, self.params, records)
        if finer is not None:
            self.density = Density(finer, records)
        optimum = newton(self.density, replace(self.optimum.start, z=self.z), 20, 1e-2, lambda: None)
        if optimum.point.finite:
            self.factor = at_mode(optimum)[0].factor
        if optimum.point.finite and may_jump:
            self.z = optimum.point.z
            self.params = jax.device_get(self._at(self.z)[2])
        accepted = float(np.mean(self.chances))
        self.stride = min(self.stride * float(np.clip(accepted / 0.7, 0.4, 1.3)), _LONGEST_STRIDE)
        self.chances = []

    def _at(self, z: np.ndarray) -> tuple[float, np.ndarray, Any]:
        """The log density, its gradient in the preconditioned coordinates, and the parameters."""
        value, gradient, params = self.density.call(_value_and_gradient, z)
        return float(value), np.asarray(gradient) @ self.factor, params


def _value_and_gradient(program: Program, z: Any) -> Any:
    return *jax.value_and_grad(program.log_density)(z), program.params(z)
