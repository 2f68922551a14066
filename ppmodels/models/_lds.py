"""Linear dynamical systems seen through counts, signals, or both."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_integer, check_positive
from ppmodels.data import Counts
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, as_records, mean_rate
from ppmodels.distributions.state_space._contraction import FreeTransition, contracted_in_jax, freed
from ppmodels.distributions.state_space._design import StateDesign
from ppmodels.distributions.state_space._given_path import innovations_of, sample_outputs, sample_states
from ppmodels.distributions.state_space._layout import LINKS, ParameterLayout
from ppmodels.distributions.state_space._priors import PriorEntries, Priors, Stable, prior_entries
from ppmodels.distributions.state_space._problem import StateProblem
from ppmodels.distributions.state_space._process import FilteredProcess
from ppmodels.distributions.state_space._smoother import variational
from ppmodels.distributions.state_space._system import Series, System
from ppmodels.domains._stretches import is_within
from ppmodels.models._model import Model
from ppmodels.models._observed import blank_record
from ppmodels.models._per_bin import in_bins, in_time, per_bin
from ppmodels.parameters._parameter import Parameter, Params, check_mapping, describe, normal
from ppmodels.structures import LatentProgram
from ppmodels.terms.effects._documented import Covariates
from ppmodels.terms.effects._reader import Reader

_DERIVED = ("state_noise", "initial_cov")
_STARTING_STEPS = 30
_NOISE = Parameter("signal_noise", lower=0)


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
            earliest window's start. For each trial to have its own, name an attribute.
        covariates: Given likewise. They act on each output directly, through ``coef``.
        transition_sd: Pulls the transition toward the identity, by a normal prior of this scale on each entry.
            By default it is uniform over the stable transitions of a whitened state.
        dynamics: ``"random_walk"`` makes the transition, ``state_noise`` and ``initial_cov`` the identity. A loading is
            then the standard deviation of one step, and a bias is the level at the start.
        signal_covariance: ``"full"`` makes ``signal_noise`` a covariance matrix. The signals' parameters then keep
            their default priors, and a signal may be missing only where all those after it are.
        priors: A NumPyro distribution for any parameter, or a value to fix it. ``Normal``, ``StudentT`` and ``Cauchy``
            priors, and an ``InverseGamma`` for ``signal_noise``, keep the fast routes. With any other, every method
            samples the NumPyro program, which is far slower.

    ``pp.fit`` takes ``start``, a dict of values of any parameters for EM to start from.
    ``simulate`` gives ``Counts``. It takes ``bin_width`` (by default the model's, or 1) and ``return_states``.
    """

    offers = (LatentProgram,)
    static_fields = ("parameters", "state_dim", "_layout", "_is_full")
    # Before the names of the parameters of counts and of signals; None if those are not modelled.
    _prefixes: ClassVar[tuple[str | None, str | None]]
    state_dim: int
    _design: StateDesign
    _layout: ParameterLayout
    _is_full: bool
    # The prior scale of a loading, over that of its output.
    _step = 1.0

    def __init__(
        self,
        state_dim: int,
        *,
        bin_width: Any = None,
        inputs: Any = None,
        covariates: Any = None,
        transition_sd: float | None = None,
        dynamics: str = "stable",
        signal_covariance: str = "diagonal",
        priors: Params | None = None,
    ) -> None:
        check_choice("dynamics", dynamics, ("stable", "random_walk"))
        check_choice(
            "signal_covariance",
            signal_covariance,
            ("diagonal", "full") if self._prefixes[1] is not None else ("diagonal",),
        )
        self._set(
            _layout=ParameterLayout(self._prefixes, dynamics == "random_walk"), _is_full=signal_covariance == "full"
        )
        designs = Covariates(per_bin(inputs)), Covariates(per_bin(covariates))
        design = StateDesign(self._prefixes[0] is not None, self._prefixes[1] is not None, bin_width, *designs)
        self._set(state_dim=check_integer("state_dim", state_dim), _design=design)
        priors = check_mapping(priors, "priors")
        if transition_sd is not None:
            if "transition" in priors:
                raise ValueError("transition_sd is a prior on the transition. Give it or priors, not both.")
            priors["transition"] = normal(np.eye(state_dim), check_positive("transition_sd", transition_sd))
        if self._layout.is_walk and "transition" in priors:
            raise ValueError("A random walk's transition is the identity, and takes no prior.")
        for name in self._of_signals & set(priors):
            raise ValueError(
                f'With signal_covariance="full", {name} takes no prior. For known values, use pp.Fit.from_params.'
            )
        for name in set(_DERIVED) & set(priors):
            raise ValueError(
                f"In a fit the state is whitened, so {name} follows from the transition and takes no prior. For a "
                "known model, give it to pp.Fit.from_params."
            )
        super().__init__(self._as_matrices(priors), self._possible((), ()))

    @property
    def _of_signals(self) -> set[str]:
        """The parameters whose priors are for their raw versions."""
        names = {f"{self._prefixes[1]}{name}" for name in ("loadings", "bias", "coef")}
        return names | {_NOISE.name} if self._is_full else set()

    @property
    def _raw_parameters(self) -> list[Parameter]:
        if not self._is_full:
            return list(self.parameters)
        *others, noise = self.parameters
        return [*others, replace(_NOISE, axes=noise.axes[:1]), replace(noise, name=LINKS)]

    def _possible(self, channels: tuple[Any, ...], signals: tuple[Any, ...]) -> list[Parameter]:
        states, inputs = tuple(range(self.state_dim)), self._design.inputs.names
        state, covariates = ("state", states), self._design.covariates.names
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
        if self._is_full:
            return [*parameters, Parameter(_NOISE.name, axes=(("signal", signals), ("other_signal", signals)))]
        return parameters + [replace(_NOISE, axes=(("signal", signals),))] * self._design.has_signals

    def sample_parameters(self) -> dict[str, Any]:
        eye, prior = jnp.eye(self.state_dim), self._priors["transition"]
        transition = prior
        if isinstance(prior, dist.Distribution):
            transition = contracted_in_jax(numpyro.sample("free_transition", FreeTransition(self.state_dim)))
            if not isinstance(prior, Stable):
                numpyro.factor("transition_prior", jnp.sum(prior.log_prob(transition)))
        noise = eye if self._layout.is_walk else eye - transition @ transition.T
        derived = {"transition": transition, "state_noise": noise, "initial_cov": eye}
        raw = {}
        for each in self._raw_parameters:
            if each.name in derived:
                raw[each.name] = numpyro.deterministic(each.name, derived[each.name])
            elif each.name == LINKS:
                raw[LINKS] = each.sample(self._links_prior)
            else:
                site = f"raw_{each.name}" if each.name in self._of_signals else None
                raw[each.name] = each.sample(self._priors[each.name], site)
        params = self._layout.reported(raw, jnp)
        return params | {
            name: numpyro.deterministic(name, params[name]) for name in sorted(self._of_signals & set(params))
        }

    @property
    def _links_prior(self) -> dist.Normal:
        """Only its strict lower triangle is used."""
        units = self._priors[f"{self._prefixes[1]}loadings"].scale[:, 0]
        return dist.Normal(0.0, units[:, None] / units)

    def program(self, data: Any) -> dict[str, Any]:
        return self._statements(data if isinstance(data, Series) else self.pack(as_records(data)), are_observed=True)

    def _unobserved_program(self, records: Records) -> dict[str, Any]:
        """Counts and signals have a fixed shape, so NumPyro can draw them."""
        return self._statements(self.pack(records), are_observed=False)

    def _statements(self, series: Series, are_observed: bool) -> dict[str, Any]:
        params = self.sample_parameters()
        system = self._system(params, jnp)
        sample_outputs(system, series, sample_states(system, series), are_observed)
        return params

    def _system(self, params: Params, xp: Any = np) -> System:
        return self._layout.system(params, xp)

    def _params_of(self, system: System) -> dict[str, np.ndarray]:
        values = self._layout.params(system)
        return {each.name: values[each.name] for each in self.parameters}

    def process(self, params: Params) -> FilteredProcess:
        path = int(params.get("path", 0))
        return FilteredProcess(self._system(params), self._design, path, params.get("weight_errors", 0.0))

    def _blank_process(self) -> FilteredProcess:
        raw = {each.name: np.ones(each.shape) for each in self._raw_parameters}
        return FilteredProcess(self._layout.of_raw(raw), self._design)

    @property
    def _data_terms(self) -> list[Reader]:
        return [self._design.covariates, self._design.inputs]

    def _scored(self, records: Records) -> Records:
        """Whole bins are left out where a covariate is missing. An input cannot be, since the state needs it."""
        covariates = self._design.covariates
        if not covariates.width or not isinstance(records[0], Timed):
            return records
        if not self._is_frozen:
            covariates = in_time(covariates, records, self._design.binned(records[0]).bin_width)
        return tuple(record._without(covariates.unobserved(self._design.binned(record))) for record in records)

    def adapted(self, records: Records) -> Self:
        design, first = self._design, records[0]
        binned = tuple(map(design.binned, records))
        width = binned[0].bin_width if design.bin_width is None else first._clock.duration(design.bin_width)
        inputs, covariates = (in_time(each, records, width) for each in (design.inputs, design.covariates))
        design = replace(design, bin_width=width, inputs=inputs, covariates=covariates)
        mean, sd = covariates.survey(
            tuple(in_bins(each, ~is_within(each.gaps, each.centres)) for each in binned)
        ).moments
        drive = np.hypot(*inputs.survey(tuple(in_bins(each, np.ones(len(each), bool)) for each in binned)).moments)
        defaults: dict[str, Any] = {
            "transition": np.eye(self.state_dim) if self._layout.is_walk else Stable(),
            # One record says nothing about how records start.
            "initial_mean": normal(0.0, 1.0) if len(records) > 1 else np.zeros(self.state_dim),
            "input_weights": normal(0.0, 0.5 / drive),
        }

        # A walk may go a few times as far over a record as a stable state does.
        step = min(3 / np.sqrt(np.mean(list(map(len, binned)))), 1.0) if self._layout.is_walk else 1.0
        level: tuple[float, ...] = ()

        def outputs(prefix: Any, centre: np.ndarray, scale: np.ndarray) -> None:
            defaults[f"{prefix}loadings"] = normal(0.0, step * scale[:, None])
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
            if self._is_full:
                level = tuple(signals.mean(axis=0).filled(0).tolist())
        design = replace(design, signal_level=level)
        parameters = self._replace(_design=design)._possible(first._names or (0,), tuple(range(shapes.pop() or 0)))
        defaults = {each.name: defaults[each.name] for each in parameters if each.name in defaults}
        layout = replace(self._layout, level=level)
        return self._replace(
            _design=design, _layout=layout, parameters=tuple(parameters), _defaults=defaults, _step=step
        )

    def _as_matrices(self, params: Params) -> dict[str, Any]:
        scalars = [k for k in ("transition", *_DERIVED) if isinstance(params.get(k), int | float | np.number)]
        return {**params, **{name: params[name] * np.eye(self.state_dim) for name in scalars}}

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        from scipy.linalg import solve_discrete_lyapunov

        eye, given = np.eye(self.state_dim), self._as_matrices(params)
        values = super()._checked({"initial_mean": 0.0} | self.fixed() | dict.fromkeys(_DERIVED, eye) | given)
        transition = values["transition"]
        is_walk = self._layout.is_walk
        if is_walk and not np.array_equal(transition, eye):
            raise ValueError(f"A random walk's transition is the identity; got {transition}.")
        if "state_noise" not in given and not is_walk:
            values["state_noise"] = eye - transition @ transition.T
        if "initial_cov" not in given and not is_walk and np.abs(np.linalg.eigvals(transition)).max() >= 1:
            raise ValueError("This transition has no stationary distribution. Give state_noise and initial_cov.")
        if "initial_cov" not in given and not is_walk:
            values["initial_cov"] = solve_discrete_lyapunov(transition, values["state_noise"])
        for name in (*_DERIVED, *self._of_signals & {_NOISE.name}):
            matrix, values[name] = values[name], (values[name] + values[name].T) / 2
            if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max() or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise ValueError(f"{name} must be given as a symmetric, positive definite matrix; got {matrix}.")
        return values

    def _blank_record(self, params: Params, window: Any, unit: str | None, options: dict[str, Any]) -> Counts:
        known = self.fixed() | dict(params)
        sizes = [len(np.atleast_1d(known.get(f"{prefix}loadings", 0))) for prefix in self._prefixes]
        names = self._channel_names(params) or tuple(range(sizes[0]))
        empty = blank_record(window, unit, options)
        empty = empty._with_names(names) if len(names) > 1 else empty
        width = options.pop("bin_width", None)
        like: Counts = empty.bin((self._design.bin_width or 1.0) if width is None else width)
        return like._replace(signals=np.zeros((len(like), sizes[1])) if self._design.has_signals else None)

    def _entries(self, parameter: Parameter, priors: Params) -> PriorEntries | None:
        if parameter.name == LINKS:
            is_free = np.tri(parameter.shape[0], k=-1, dtype=bool)
            precision = is_free * np.asarray(self._links_prior.scale) ** -2.0
            return PriorEntries(0 * precision, precision, is_free, np.full(parameter.shape, np.inf))
        prior = priors.get(parameter.name, np.eye(self.state_dim))
        return prior_entries(prior, parameter.shape, is_variance=parameter.name == _NOISE.name)

    def _unusual(self) -> list[str]:
        """The parameters whose priors the fast routes do not take."""
        unusual = [each.name for each in self._raw_parameters if self._entries(each, self._priors) is None]
        noise_prior = self._priors.get(_NOISE.name)
        return unusual + ([] if isinstance(noise_prior, dist.InverseGamma | np.ndarray | None) else [_NOISE.name])

    def _usual_priors(self) -> Priors:
        """With the default in place of any that is unusual."""
        defaults = self._defaults | {"initial_mean": normal(0.0, 1.0)}
        priors = self._priors | {name: defaults[name] for name in self._unusual()}
        transition = priors["transition"]
        if isinstance(transition, np.ndarray) and not self._layout.is_walk and np.linalg.norm(transition, 2) >= 1:
            raise ValueError(
                "A fixed transition is of a whitened, stable state, so its singular values must be below 1. For the "
                'identity, give dynamics="random_walk".'
            )
        entries: dict[str, Any] = {each.name: self._entries(each, priors) for each in self._raw_parameters}
        units = [self._defaults[f"{prefix}loadings"].scale[:, 0] for prefix in self._prefixes if prefix is not None]
        return Priors.of(entries, self._layout.of_raw, np.concatenate(units) / self._step)

    def _problem(self, records: Records) -> StateProblem:
        return StateProblem(
            self.pack(records), self._usual_priors(), self._system, self._params_of, self._with_state_dim, self._checked
        )

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        """For the program: where some steps of EM lead under the usual priors."""
        problem = self._problem(records)
        iterate = problem.start(np.random.default_rng(0), 0.1)
        for _ in range(_STARTING_STEPS):
            iterate = problem.at(*problem.maximised(iterate))
        system = problem.priors.canonical(problem.priors.system(iterate.z))
        states = variational(system, problem.series).mean
        raw = self._layout.raw(self._params_of(system))
        start = raw | {f"raw_{name}": value for name, value in raw.items()}
        if not self._layout.is_walk:
            start["free_transition"] = freed(system.transition)
        return [start | {"innovations": innovations_of(system, problem.series, states)}]

    def _as_reported(self, draws: dict[str, np.ndarray], records: Records) -> dict[str, np.ndarray]:
        """In the canonical frame, unless a prior singles out another."""
        if any("state" in dict(each.axes) for each in self.parameters if each.name in self._unusual()):
            return draws
        priors = self._usual_priors()
        each = [{name: values[k] for name, values in draws.items()} for k in range(len(draws["transition"]))]
        each = [self._params_of(priors.canonical(self._system(params))) for params in each]
        return {name: np.array([params[name] for params in each]) for name in draws}

    def _with_state_dim(self, state_dim: int) -> Self:
        design, given = self._design, dict(self._given)
        if isinstance(prior := given.get("transition"), dist.Normal) and np.array_equal(
            prior.loc, np.eye(self.state_dim)
        ):
            given["transition"] = normal(np.eye(state_dim), np.max(prior.scale))
        kept = self._recipe.keys() & {"inputs", "covariates", "dynamics", "signal_covariance"}
        return type(self)(
            state_dim, bin_width=design.bin_width, priors=given, **{name: self._recipe[name] for name in kept}
        )

    def _saved_arguments(self) -> dict[str, Any]:
        return super()._saved_arguments() | {"transition_sd": None}  # it is among the priors

    def _arguments(self) -> list[str]:
        inputs = list(self._design.inputs.names)
        arguments = [str(self.state_dim), *[f"inputs={inputs}"] * bool(inputs), *self._design.covariates._arguments()]
        if self._layout.is_walk:
            arguments.append("dynamics='random_walk'")
        if self._is_full:
            arguments.append("signal_covariance='full'")
        return arguments

    def _settings(self) -> dict[str, str]:
        settings = {name: describe(prior) for name, prior in self._priors.items()}
        flat = isinstance(self._priors["transition"], Stable)
        settings["transition"] = f"{'uniform' if flat else settings['transition']}, for a whitened and stable state"
        if self._layout.is_walk:
            settings["transition"] = "the identity"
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
