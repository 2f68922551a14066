"""Terms whose coefficients are Gaussian, given hyperparameters that are learned."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ppmodels.parameters._defaults import normal
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._term import Context
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._reader import Survey


class Entries(NamedTuple):
    """A symmetric matrix, with both triangles given."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    log_determinant: float


@functools.lru_cache(maxsize=8)
def all_pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of a dense matrix."""
    return np.divmod(np.arange(size**2), size)


class Banding(NamedTuple):
    """An order of some weights in which they fall into blocks of one size, and whether neighbouring blocks meet.

    Weights that no band suits have a sparse ``pattern`` instead.
    """

    rank: np.ndarray
    size: int
    is_coupled: bool
    pattern: Any = None


class RandomEffect(Effect):
    """The channels and the levels of ``by`` have independent weights, and share the hyperparameters.

    Its parameters are those hyperparameters, whose names end in ``suffixes``, and then its weights.
    """

    suffixes: tuple[str, ...] = ("sd",)

    # What each kind defines, for one channel's and one level's weights.

    def coloured(self, hyper: Params, noise: Any) -> jax.Array:
        """From standard normal noise."""
        raise NotImplementedError

    def own_precision(self, hyper: Params) -> Entries:
        """In NumPy."""
        raise NotImplementedError

    def own_banding(self) -> Banding:
        """For its precision, and for the weights that meet at a place."""
        return Banding(np.arange(self.per_level), self.per_level, False)

    def _hyperpriors(self, survey: Survey) -> dict[str, Any]:
        """By suffix."""
        raise NotImplementedError

    def _hyperstart(self) -> dict[str, Any]:
        """By suffix."""
        return {"sd": 0.5 * self._unit}

    def finer(self, params: Params, most: int) -> Self | None:
        """With a plan for more weights but at most so many, if these are too few at some parameters."""
        return None

    @property
    def planned_size(self) -> int:
        """The number of weights in that plan."""
        return self.per_level

    def sized_as(self, other: Self) -> Self:
        """With another's plan, which takes effect when it is adapted."""
        return self

    # What follows.

    @property
    def hyperparameters(self) -> tuple[Parameter, ...]:
        return self.parameters[:-1]

    @property
    def n_weights(self) -> int:
        return math.prod(self.parameters[-1].shape)

    @property
    def may_grow(self) -> bool:
        """Whether the number of its weights was left to the data."""
        return False

    def named(self, name: str) -> Self:
        hyper = [Parameter(f"{name}_{suffix}", lower=0) for suffix in self.suffixes]
        return super().named(name)._replace(parameters=(*hyper, Parameter(name, latent=True)))

    def _with_default(self, survey: Survey, context: Context) -> Self:
        if self.name in context.given:
            names = " and ".join(each.name for each in self.hyperparameters)
            raise ValueError(f"The prior of {self.name} is set by {names}. Give priors for those.")
        return self._replace(default_priors=self._named(self._hyperpriors(survey)) | {self.name: normal(0.0, 1.0)})

    def _named(self, by_suffix: dict[str, Any]) -> dict[str, Any]:
        return {f"{self.name}_{suffix}": value for suffix, value in by_suffix.items()}

    def saved(self) -> Any:
        """The term that a file holds in its place."""
        return self

    @property
    def site(self) -> str:
        return f"whitened_{self.name}"

    @property
    def gaussian_sites(self) -> tuple[str, ...]:
        return (self.site,)

    @property
    def linear_sites(self) -> tuple[str, ...]:
        return ()

    def sample(self, priors: Params) -> dict[str, Any]:
        params = {each.name: each.sample(priors[each.name]) for each in self.hyperparameters}
        noise = self.parameters[-1].sample(priors[self.name], self.site)
        return params | {self.name: numpyro.deterministic(self.name, self._weights_from(params, noise))}

    def _weights_from(self, hyper: Params, noise: Any) -> jax.Array:
        copies = jnp.reshape(noise, (-1, *self._own_shape))
        return jax.vmap(lambda own: self.coloured(hyper, own))(copies).reshape(noise.shape)

    def start(self) -> dict[str, Any]:
        return self._named(self._hyperstart()) | {self.site: 0.0}

    def completed(self, params: Params, priors: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        names = [each.name for each in self.hyperparameters]
        known = {name: value for name, value in priors.items() if isinstance(value, np.ndarray)} | dict(params)
        if self.name in params:  # its value then does not depend on these
            return {name: known.get(name, 1.0) for name in names} | dict(params)
        if rng is None or not set(names) <= set(known):
            return dict(params)
        hyper = {each.name: each.shaped(known[each.name]) for each in self.hyperparameters}
        noise = rng.standard_normal(self.parameters[-1].shape)
        return {**params, self.name: np.asarray(self._weights_from(hyper, noise))}

    def _known(self, params: Params, why: str) -> None:
        """Raise a ValueError unless the hyperparameters are among some parameters."""
        missing = [each.name for each in self.hyperparameters if each.name not in params]
        if missing:
            raise ValueError(f"{why}, so params needs {' and '.join(missing)}.")

    def _resized(self) -> Self:
        """After its basis or its levels have changed."""
        weights = self.parameters[-1]
        axes = weights.axes[: self.by_channel + self.by_label] + self.column_axes()
        return self._replace(parameters=(*self.hyperparameters, Parameter(self.name, axes=axes, latent=True)))

    def settings(self) -> dict[str, str]:
        return {self.name: self._prior_in_words()}

    def _prior_in_words(self) -> str:
        raise NotImplementedError
