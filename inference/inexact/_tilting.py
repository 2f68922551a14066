"""The draws of a fit, moved to where they would lie for records that differ a little.

If the log-likelihood changes by ``gradient @ parameters``, the mean of anything changes by its covariance with that, to
first order. The draws themselves give the covariance, so this serves any route. It is good enough to draw true
times and places by, and not to report: a field's hyperparameters change at the second order. For that reason the
gradient in a field's own weights is left out: following it makes the field rougher at every fit.
"""

from typing import Any

import jax
import numpy as np

from ppmodels.data._replicates import Records
from ppmodels.inference.core._compilation import Runner, runner_for
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._result import Result
from ppmodels.parameters._parameter import Parameter

# In standard deviations of the draws. A first-order change says nothing further out.
_LONGEST_SHIFT = 5.0


class Tilting:
    """It moves the parameters on their unconstrained scales, as one vector.

    Attributes:
        result: The fit whose draws are moved.
        n_tilted: How many entries of the gradient count.
        params: One of them, moved for the latest records.
    """

    def __init__(self, result: Result, records: Records, rng: np.random.Generator) -> None:
        model = result.model
        self.result = result
        self.rng = rng
        self.draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in result.draws.items()}
        fixed = model.fixed()
        self.free = [
            each for each in model.parameters if each.name not in fixed and self.draws[each.name].dtype.kind == "f"
        ]
        self.cuts = np.cumsum([int(np.prod(each.shape)) for each in self.free])[:-1]
        self.cloud = self._unconstrained(self.draws)
        self.sd = self.cloud.std(axis=0)
        self.offsets = self.cloud - self.cloud.mean(axis=0)
        self.n_distinct = len(self.cloud) ** 2 / np.sum(np.unique(self.cloud.sum(axis=1), return_counts=True)[1] ** 2)
        values = self._joined(self.draws)
        is_tilted = np.concatenate([np.full(int(np.prod(each.shape)), not each.latent) for each in self.free])
        self.n_tilted = int(is_tilted.sum())
        self.deviations = (values - values.mean(axis=0)) * is_tilted
        self.centre = dict(result.params) | self._apart(values.mean(axis=0))
        self.runner = None
        if not model._is_function:
            self.runner = runner_for(Program(model, model.pack(records), np.float64(1)))
        self.gradient = self._gradient_on(records)
        self.params = self._draw(0 * self.sd, 1.0)

    def step(self, records: Records) -> None:
        tilts = self.deviations @ (self._gradient_on(records) - self.gradient)
        shift = np.clip(tilts @ self.offsets / len(tilts), -_LONGEST_SHIFT * self.sd, _LONGEST_SHIFT * self.sd)
        # The shift's own error adds this share to the variance of the draws, so they are drawn in to make up for it.
        error = min(tilts.var() / self.n_distinct, 1.0)
        self.params = self._draw(shift, np.sqrt(1 - error))

    def _draw(self, shift: np.ndarray, scale: float) -> dict[str, Any]:
        index = self.rng.integers(len(self.cloud), size=1)
        given = {name: values[index] for name, values in self.draws.items()}
        return {
            name: values[0]
            for name, values in (
                given | self._constrained(self.cloud[index] + shift + (scale - 1) * self.offsets[index], given)
            ).items()
        }

    def _gradient_on(self, records: Records) -> np.ndarray:
        """Of the log-likelihood, at the mean of the draws."""
        model = self.result.model
        free = {each.name: self.centre[each.name] for each in self.free}
        rest = {name: value for name, value in self.centre.items() if name not in free}
        if isinstance(self.runner, Runner):
            found = self.runner.with_data(model.pack(records))(_likelihood_gradient, (free, rest), {})
        else:

            def log_likelihood(free: dict[str, Any]) -> Any:
                sites = model.sites(free | rest, records)
                return sum(process.log_prob([records[k] for k in own]) for process, own in sites)

            found = jax.grad(log_likelihood)(free)
        return np.nan_to_num(self._joined({name: np.asarray(value)[None] for name, value in found.items()})[0])

    def _joined(self, values: dict[str, np.ndarray]) -> np.ndarray:
        return np.hstack([values[each.name].reshape(len(values[each.name]), -1) for each in self.free])

    def _apart(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(self.free, np.split(vector, self.cuts, axis=-1), strict=True)
        return {each.name: part.reshape(vector.shape[:-1] + each.shape) for each, part in parts}

    def _unconstrained(self, values: dict[str, np.ndarray]) -> np.ndarray:
        return self._joined({each.name: _to_line(each, values[each.name]) for each in self.free})

    def _constrained(self, rows: np.ndarray, before: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """An entry that was on its lower bound, such as a masked link, stays there. Chances still sum to 1."""
        found = {}
        for each, values in zip(self.free, self._apart(rows).values(), strict=True):
            old = before[each.name]
            new = np.where(old > each.lower, _from_line(each, values), old)
            if each.shape and each.upper == 1 and np.allclose(old.sum(axis=-1), 1):
                new = new / new.sum(axis=-1, keepdims=True)
            found[each.name] = new
        return found


def _to_line(parameter: Parameter, values: np.ndarray) -> np.ndarray:
    if parameter.lower == -np.inf:
        return values
    room = np.maximum(parameter.upper - values, 1e-300) if parameter.upper < np.inf else 1.0
    return np.log(np.maximum(values - parameter.lower, 1e-300)) - np.log(room)


def _from_line(parameter: Parameter, values: np.ndarray) -> np.ndarray:
    from scipy.special import expit

    if parameter.lower == -np.inf:
        return values
    if parameter.upper == np.inf:
        return parameter.lower + np.exp(values)
    return parameter.lower + (parameter.upper - parameter.lower) * expit(values)


def _likelihood_gradient(program: Program, free: dict[str, Any], rest: dict[str, Any]) -> Any:
    return jax.grad(lambda free: program.model.process(free | rest).packed_log_prob(program.packed))(free)
