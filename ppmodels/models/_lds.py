"""Linear dynamical systems seen through counts, signals, or both."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_integer, check_positive
from ppmodels.data import Counts, Events, Signal
from ppmodels.data._replicates import Records, mean_rate, time_span
from ppmodels.distributions._contraction import FreeTransition, contracted_in_jax
from ppmodels.distributions._smoother import variational
from ppmodels.distributions._state_space import StateDesign, StateSpaceProcess
from ppmodels.distributions._system import Series, System
from ppmodels.models._design import Design, named_covariates
from ppmodels.models._intensities import normal
from ppmodels.models._lds_errors import plausible_systems, weight_errors
from ppmodels.models._lds_priors import Priors, Stable
from ppmodels.models._lds_problem import StateProblem
from ppmodels.models._model import Model, Params
from ppmodels.models._parameters import Parameter, check_mapping, describe

_DERIVED = ("state_noise", "initial_cov")
_NOISE = Parameter("signal_noise", lower=0)


def _per_bin(given: Any) -> Any:
    """An array becomes a signal over the numbers of the bins, until the data say when those are."""
    if isinstance(given, np.ndarray):
        given = list(given.reshape(len(given), -1).T)

    def wrapped(values: Any) -> Any:
        return (
            _PerBin(np.arange(len(values)), values, interpolation="previous")
            if isinstance(values, np.ndarray)
            else values
        )

    if isinstance(given, Mapping):
        return {name: wrapped(each) for name, each in given.items()}
    return list(map(wrapped, given)) if isinstance(given, Sequence) else given


class _PerBin(Signal):
    pass


def _in_time(design: Design, records: Records, width: float) -> Design:
    def placed(each: Any) -> Any:
        return each._replace(times=time_span(records)[0] + width * each.times) if isinstance(each, _PerBin) else each

    return Design(None, {name: placed(each) for name, each in design.on(records).covariates.items()})


class StateSpaceModel(Model):
    """``x[t] = transition @ x[t - 1] + input_weights @ inputs[t] + noise``, one step for each bin.

    Each record starts from ``Normal(initial_mean, initial_cov)``, and the noise has the covariance ``state_noise``.
    Known parameters may be in any frame. Of those, ``initial_mean`` defaults to zero, ``initial_cov`` to the stationary
    covariance, and a number stands for that multiple of the identity. A fit is stable, and is given in one frame: the
    stationary covariance is the identity, and the loadings' columns are orthogonal, in falling order of length, each
    with its largest entry positive. Time and memory are linear in the bins and the channels.

    Args:
        state_dim: The number of states. See ``pp.diagnostics.choose_state_dim``.
        bin_width: For ``Events``, which are then binned.
        inputs: What drives the state: like ``Poisson``'s covariates, or NumPy arrays with a row for each bin from the
            earliest window's start. Trials see the same inputs at the same times, so shift those that differ.
        covariates: Given likewise. They act on each output directly, through ``coef``.
        transition_sd: Pulls the transition toward the identity, by a normal prior of this scale on each entry.
            By default it is uniform over the stable transitions of a whitened state.
        priors: For a linear parameter, a ``Normal`` or a value to fix it. ``signal_noise`` takes an ``InverseGamma``.

    ``simulate`` gives ``Counts``. It takes ``bin_width`` (by default the model's, or 1) and ``return_states``.
    """

    methods = ("em", "laplace", "mcmc")
    _static = ("_parameters", "state_dim")
    # Before the names of the parameters of counts and of signals; None if those are not modelled.
    _prefixes: ClassVar[tuple[str | None, str | None]]
    state_dim: int
    _design: StateDesign

    def __init__(
        self,
        state_dim: int,
        *,
        bin_width: Any = None,
        inputs: Any = None,
        covariates: Any = None,
        transition_sd: float | None = None,
        priors: Params | None = None,
    ) -> None:
        designs = (Design(None, named_covariates(_per_bin(each))) for each in (inputs, covariates))
        design = StateDesign(self._prefixes[0] is not None, self._prefixes[1] is not None, bin_width, *designs)
        self._set(state_dim=check_integer("state_dim", state_dim), _design=design)
        priors = check_mapping(priors, "priors")
        if transition_sd is not None:
            if "transition" in priors:
                raise ValueError("transition_sd is a prior on the transition. Give it or priors, not both.")
            priors["transition"] = normal(np.eye(state_dim), check_positive("transition_sd", transition_sd))
        for name in set(_DERIVED) & set(priors):
            raise ValueError(
                f"In a fit the state is whitened, so {name} follows from the transition and takes no prior. For a "
                "known model, give it to pp.Fit.from_params."
            )
        super().__init__(self._as_matrices(priors), self._possible((), ()))

    def _possible(self, channels: tuple[Any, ...], signals: tuple[Any, ...]) -> list[Parameter]:
        states, inputs = tuple(range(self.state_dim)), tuple(self._design.inputs.covariates)
        state, covariates = ("state", states), tuple(self._design.covariates.covariates)
        parameters = [
            Parameter("transition", axes=(state, ("previous_state", states))),
            Parameter("state_noise", axes=(state, ("other_state", states))),
            Parameter("initial_mean", axes=(state,), latent=True),
            Parameter("initial_cov", axes=(state, ("other_state", states)), latent=True),
            *[Parameter("input_weights", axes=(state, ("input", inputs)))] * bool(inputs),
        ]
        for prefix, axis in zip(self._prefixes, [("channel", channels), ("signal", signals)], strict=True):
            if prefix is not None:
                parameters += [
                    Parameter(f"{prefix}loadings", axes=(axis, state)),
                    Parameter(f"{prefix}bias", axes=(axis,)),
                ]
                parameters += [Parameter(f"{prefix}coef", axes=(axis, ("covariate", covariates)))] * bool(covariates)
        return parameters + [replace(_NOISE, axes=(("signal", signals),))] * self._design.has_signals

    def _sample(self) -> dict[str, Any]:
        eye, prior = jnp.eye(self.state_dim), self._priors["transition"]
        transition = prior
        if isinstance(prior, dist.Distribution):
            transition = contracted_in_jax(numpyro.sample("free_transition", FreeTransition(self.state_dim)))
            if not isinstance(prior, Stable):
                numpyro.factor("transition_prior", jnp.sum(prior.log_prob(transition)))
        derived = {"transition": transition, "state_noise": eye - transition @ transition.T, "initial_cov": eye}
        return {
            p.name: numpyro.deterministic(p.name, derived[p.name])
            if p.name in derived
            else p.sample(self._priors[p.name])
            for p in self._parameters
        }

    def _program(self, packed: Series) -> dict[str, Any]:
        params = self._sample()
        system = self._system(params, jnp)
        noise = numpyro.sample("innovations", dist.Normal().expand([len(packed), self.state_dim]).to_event(2))
        steps = noise @ jnp.linalg.cholesky(system.state_noise).T + packed.inputs @ system.input_weights.T

        def step(x: Any, row: Any) -> Any:
            x = jnp.where(row[0], system.initial_mean + row[1], system.transition @ x + row[2])
            return x, x

        states = numpyro.deterministic("states", jax.lax.scan(step, noise[0], (packed.first, noise, steps))[1])
        logs, means = jnp.split(jnp.hstack([states, packed.covariates]) @ system.weights.T, [system.n_channels], 1)
        if self._design.has_counts:
            counts = dist.Poisson(jnp.exp(logs) * packed.widths[:, None]).mask(packed.mask)
            numpyro.sample("counts", counts.to_event(2), obs=packed.counts)
        if self._design.has_signals:
            signals = dist.Normal(means, jnp.sqrt(system.signal_noise)).mask(~np.isnan(packed.signals))
            numpyro.sample("signals", signals.to_event(2), obs=np.nan_to_num(packed.signals))
        return params

    def _system(self, params: Params, xp: Any = np) -> System:
        rows = [
            xp.column_stack([params[prefix + name] for name in ("loadings", "bias", "coef") if prefix + name in params])
            for prefix in self._prefixes
            if prefix is not None
        ]
        return System(
            **{name: params[name] for name in ("transition", "state_noise", "initial_mean", "initial_cov")},
            input_weights=params.get("input_weights", np.zeros((self.state_dim, 0))),
            weights=xp.vstack(rows),
            signal_noise=params.get(_NOISE.name, np.zeros(0)),
        )

    def _params_of(self, system: System) -> dict[str, np.ndarray]:
        values, d = vars(system).copy(), self.state_dim
        for prefix, rows in zip(self._prefixes, np.split(system.weights, [system.n_channels]), strict=True):
            values |= {f"{prefix}loadings": rows[:, :d], f"{prefix}bias": rows[:, d], f"{prefix}coef": rows[:, d + 1 :]}
        return {each.name: values[each.name] for each in self._parameters}

    def _process(self, params: Params) -> StateSpaceProcess:
        path = int(params.get("path", 0))
        return StateSpaceProcess(self._system(params), self._design, path, params.get("weight_errors", 0.0))

    def _weight_errors(self, params: Params, records: Records, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the error in a point estimate of the outputs' weights, from their curvature given the path."""
        system = self._system(params)
        return weight_errors(system, variational(system, self._pack(records)), Priors.of(self), n, rng)

    def _plausible(self, params: Params, records: Records, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws about a point estimate, for forecasts."""
        system = self._system(params)
        systems = plausible_systems(system, variational(system, self._pack(records)), Priors.of(self), n, rng)
        draws = [self._params_of(each) for each in systems]
        return {name: np.array([each[name] for each in draws]) for name in draws[0]}

    def _adapted(self, records: Records) -> Self:
        design, first = self._design, records[0]
        binned = tuple(map(design.binned, records))
        width = binned[0].bin_width if design.bin_width is None else first._clock.duration(design.bin_width)
        inputs, covariates = (_in_time(each, records, width) for each in (design.inputs, design.covariates))
        design = replace(design, bin_width=width, inputs=inputs, covariates=covariates)
        (mean, sd, _), drive = design.covariates.moments(binned), np.hypot(*design.inputs.moments(binned)[:2])
        defaults: dict[str, Any] = {
            "transition": Stable(),
            # One record says nothing about how records start.
            "initial_mean": normal(0.0, 1.0) if len(records) > 1 else np.zeros(self.state_dim),
            "input_weights": normal(0.0, 0.5 / drive),
        }

        def outputs(prefix: Any, centre: np.ndarray, scale: np.ndarray) -> None:
            defaults[f"{prefix}loadings"] = normal(0.0, scale[:, None])
            # The bias is the level where the covariates are zero.
            defaults[f"{prefix}bias"] = normal(centre, 2.5 * scale * np.hypot(1, np.linalg.norm(mean / sd)))
            defaults[f"{prefix}coef"] = normal(0.0, 2.5 * scale[:, None] / sd)

        shapes = {None if each.signals is None else each.signals.shape[1] for each in binned}
        if design.has_signals and (None in shapes or len(shapes) > 1):
            raise ValueError(f"{self!r} needs Counts that all have the same signals. Give them as signals=.")
        if (
            design.has_signals
            and (empty := np.isnan(np.concatenate([each.signals for each in binned])).all(axis=0)).any()
        ):
            raise ValueError(f"Signal {np.argmax(empty)} is missing in every bin. Leave it out.")
        if design.has_counts:
            outputs(self._prefixes[0], np.log(mean_rate(records)), np.ones(first._n_channels))
        if design.has_signals:
            signals = np.ma.masked_invalid(np.concatenate([each.signals for each in binned]))
            spread = signals.std(axis=0).filled(0)
            spread[spread == 0] = 1
            outputs(self._prefixes[1], signals.mean(axis=0).filled(0), spread)
            defaults[_NOISE.name] = dist.InverseGamma(np.ones(len(spread)), 0.01 * spread**2)
        parameters = self._possible(first._names or (0,), tuple(range(shapes.pop() or 0)))
        defaults = {each.name: defaults[each.name] for each in parameters if each.name in defaults}
        return self._replace(_design=design, _parameters=tuple(parameters), _defaults=defaults)

    def _as_matrices(self, params: Params) -> dict[str, Any]:
        scalars = [k for k in ("transition", *_DERIVED) if isinstance(params.get(k), int | float | np.number)]
        return {**params, **{name: params[name] * np.eye(self.state_dim) for name in scalars}}

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        from scipy.linalg import solve_discrete_lyapunov

        eye, given = np.eye(self.state_dim), self._as_matrices(params)
        values = super()._checked({"initial_mean": 0.0} | self._fixed() | dict.fromkeys(_DERIVED, eye) | given)
        transition = values["transition"]
        if "state_noise" not in given:
            values["state_noise"] = eye - transition @ transition.T
        if "initial_cov" not in given and np.abs(np.linalg.eigvals(transition)).max() >= 1:
            raise ValueError("This transition has no stationary distribution. Give state_noise and initial_cov.")
        if "initial_cov" not in given:
            values["initial_cov"] = solve_discrete_lyapunov(transition, values["state_noise"])
        for name in _DERIVED:
            matrix, values[name] = values[name], (values[name] + values[name].T) / 2
            if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max() or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise ValueError(f"{name} must be given as a symmetric, positive definite matrix; got {matrix}.")
        return values

    def _blank_record(self, params: Params, window: Any, unit: str | None, options: dict[str, Any]) -> Counts:
        known = self._fixed() | dict(params)
        sizes = [len(np.atleast_1d(known.get(f"{prefix}loadings", 0))) for prefix in self._prefixes]
        names = self._channel_names(params) or tuple(range(sizes[0]))
        empty = Events([], window, unit=unit, channel_names=names if len(names) > 1 else None)
        width = options.pop("bin_width", None)
        like: Counts = empty.bin((self._design.bin_width or 1.0) if width is None else width)
        return like._replace(signals=np.zeros((len(like), sizes[1])) if self._design.has_signals else None)

    def _latent_path(self, records: Records) -> StateProblem:
        return StateProblem.of(self, records)

    def _as_reported(self, draws: dict[str, np.ndarray], records: Records) -> dict[str, np.ndarray]:
        try:
            priors = Priors.of(self)
        except ValueError:  # priors that no backend takes have no canonical frame
            return draws
        each = [{name: values[k] for name, values in draws.items()} for k in range(len(draws["transition"]))]
        each = [self._params_of(priors.canonical(self._system(params))) for params in each]
        return {name: np.array([params[name] for params in each]) for name in draws}

    def _with_state_dim(self, state_dim: int) -> Self:
        design, given = self._design, dict(self._given)
        if isinstance(prior := given.get("transition"), dist.Normal) and np.array_equal(
            prior.loc, np.eye(self.state_dim)
        ):
            given["transition"] = normal(np.eye(state_dim), np.max(prior.scale))
        functions = {name: self._recipe.get(name) for name in ("inputs", "covariates")}
        return type(self)(state_dim, bin_width=design.bin_width, priors=given, **functions)

    @property
    def _bin_width(self) -> float:
        return self._design.bin_width

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {"transition_sd": None}  # it is among the priors

    def _arguments(self) -> list[str]:
        inputs = list(self._design.inputs.covariates)
        return [str(self.state_dim), *[f"inputs={inputs}"] * bool(inputs), *self._design.covariates.arguments()]

    def _settings(self) -> dict[str, str]:
        settings = {name: describe(prior) for name, prior in self._priors.items()}
        flat = isinstance(self._priors["transition"], Stable)
        settings["transition"] = f"{'uniform' if flat else settings['transition']}, for a whitened and stable state"
        return settings | {"bin width": f"{self._design.bin_width:g}"}


class PoissonLDS(StateSpaceModel):
    """Counts that are Poisson at the rate ``exp(loadings @ x[t] + bias)``, for a hidden linear Gaussian state.

    See ``StateSpaceModel`` for the dynamics and the arguments.

    Example:
        >>> truth = {"transition": 0.9, "loadings": np.full((10, 1), 0.7), "bias": 0.0}
        >>> fit = pp.fit(pp.PoissonLDS(1), pp.PoissonLDS(1).simulate(truth, (0, 2000)))
        >>> print(fit.params["transition"].round(1))
        [[0.9]]
    """

    _prefixes = ("", None)


class GaussianLDS(StateSpaceModel):
    """Signals that are normal about ``loadings @ x[t] + bias``, with the variances ``signal_noise``.

    The data are ``pp.Counts(None, bin_width, signals=...)``. The filter, the smoother and the likelihood are exact.
    See ``StateSpaceModel`` for the dynamics and the arguments.
    """

    _prefixes = (None, "")


class HybridLDS(StateSpaceModel):
    """Counts as in ``PoissonLDS`` and signals as in ``GaussianLDS``, on one state.

    The signals have ``signal_loadings``, ``signal_bias`` and ``signal_noise``.
    """

    _prefixes = ("", "signal_")
