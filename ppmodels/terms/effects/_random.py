"""Terms whose coefficients are Gaussian, given hyperparameters that are learned."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ppmodels.data._replicates import Records
from ppmodels.parameters._parameter import Parameter, Params, normal
from ppmodels.terms.core._term import Context
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._reader import Survey


class Entries(NamedTuple):
    """A symmetric matrix, with both triangles given. A dense one has all its values, and no rows or columns."""

    rows: Any
    columns: Any
    values: np.ndarray
    log_determinant: float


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

    Its parameters are those hyperparameters, and then its weights. Its own methods know the first by their
    ``suffixes``, whatever a model calls them.
    """

    static_fields = (*Effect.static_fields, "suffixes")
    suffixes: tuple[str, ...] = ("sd",)
    # Whether its last hyperparameter only multiplies all its weights. Its precision is then given for an sd of 1.
    is_scaled_by_sd = False

    # What each kind defines, for one channel's and one level's weights.

    def unwhitened(self, hyper: Params, noise: Any) -> jax.Array:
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

    def finer(self, hyper: Params, most: int) -> Self | None:
        """With a plan for more weights but at most so many, if these are too few for some hyperparameters."""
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

    def hyper(self, params: Params) -> dict[str, Any]:
        """Its hyperparameters among some parameters, by suffix."""
        return {suffix: params[each.name] for suffix, each in zip(self.suffixes, self.hyperparameters, strict=True)}

    def medians(self, draws: Params) -> dict[str, Any]:
        """The same for draws."""
        return {suffix: np.median(values, axis=(0, 1)) for suffix, values in self.hyper(draws).items()}

    @property
    def n_weights(self) -> int:
        return math.prod(self.parameters[-1].shape)

    @property
    def may_grow(self) -> bool:
        """Whether the number of its weights was left to the data."""
        return False

    def _named(self, name: str) -> Self:
        hyper = [Parameter(f"{name}_{suffix}", lower=0) for suffix in self.suffixes]
        return super()._named(name)._replace(parameters=(*hyper, Parameter(name, latent=True)))

    def _with_default(self, survey: Survey, context: Context) -> Self:
        weights = self._parameter.name
        if weights in context.given:
            names = " and ".join(each.name for each in self.hyperparameters)
            raise ValueError(f"The prior of {weights} is set by {names}. Give priors for those.")
        return self._replace(default_priors=self._by_name(self._hyperpriors(survey)) | {weights: normal(0.0, 1.0)})

    def _by_name(self, hyper: Params) -> dict[str, Any]:
        return {each.name: hyper[suffix] for suffix, each in zip(self.suffixes, self.hyperparameters, strict=True)}

    def saved(self) -> Any:
        """The term that a file holds in its place."""
        return self

    @property
    def site(self) -> str:
        return f"whitened_{self._parameter.name}"

    @property
    def gaussian_sites(self) -> tuple[str, ...]:
        return (self.site,)

    def sample(self, priors: Params) -> dict[str, Any]:
        params = {each.name: each.sample(priors[each.name]) for each in self.hyperparameters}
        name = self._parameter.name
        noise = self._parameter.sample(priors[name], self.site)
        return params | {name: numpyro.deterministic(name, self.weights_from(self.hyper(params), noise))}

    def weights_from(self, hyper: Params, noise: Any) -> jax.Array:
        """From standard normal noise of the weights' shape."""
        copies = jnp.reshape(noise, (-1, *self._own_shape))
        return jax.vmap(lambda own: self.unwhitened(hyper, own))(copies).reshape(noise.shape)

    def _start(self) -> dict[str, Any]:
        return self._by_name(self._hyperstart()) | {self.site: 0.0}

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        """With hyperparameters that its value does not need filled in or, given ``rng``, missing weights drawn."""
        names = [each.name for each in self.hyperparameters]
        if self._parameter.name in params:
            return dict.fromkeys(names, 1.0) | dict(params)
        if rng is None or not set(names) <= set(params):
            return dict(params)
        hyper = self.hyper({each.name: each.shaped(params[each.name]) for each in self.hyperparameters})
        noise = rng.standard_normal(self._parameter.shape)
        return {**params, self._parameter.name: np.asarray(self.weights_from(hyper, noise))}

    def widened(self, records: Records) -> Self:
        """With its weights and their prior over these records too, to be fitted."""
        return self

    def _known(self, params: Params, why: str) -> None:
        """Raise a ValueError unless the hyperparameters are among some parameters."""
        missing = [each.name for each in self.hyperparameters if each.name not in params]
        if missing:
            raise ValueError(f"{why}, so params needs {' and '.join(missing)}.")

    def _resized(self) -> Self:
        """After its basis or its levels have changed."""
        axes = self._parameter.axes[: self.by_channel + self.by_label] + self.column_axes()
        return self._replace(parameters=(*self.hyperparameters, replace(self._parameter, axes=axes)))

    def settings(self) -> dict[str, str]:
        return {self._parameter.name: self._prior_in_words()}

    def _prior_in_words(self) -> str:
        raise NotImplementedError
