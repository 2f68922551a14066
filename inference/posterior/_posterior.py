"""A model with its records and its draws; and copies with other ones, from which a fit's results are computed."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from ppmodels._core.precision import in_float64
from ppmodels.data import Counts
from ppmodels.data._replicates import Records, as_given, as_records, on_clock_of, window_boxes
from ppmodels.distributions import HiddenState, PointProcess, Traits
from ppmodels.inference.core._result import single_draw
from ppmodels.inference.engines.state_space._backends import MarkovPath
from ppmodels.inference.posterior._draws import CONTINUATION, STATE_DRAWS, count, flat_draws
from ppmodels.models import Model
from ppmodels.models._holding import mapped, with_covariates
from ppmodels.parameters._parameter import check_mapping
from ppmodels.terms.core._term import Together

_PATHS = 400
_CONTINUED_DRAWS = 1000
# A very wide field gets fewer draws.
_FEWEST_CONTINUED = 250
_MOST_CONTINUED_WEIGHTS = 10_000_000


class Posterior:
    """The part of a ``Fit`` that predictions and checks work on."""

    model: Model
    data: Any
    method: str | None
    seed: int
    params: dict[str, Any]
    draws: dict[str, np.ndarray]
    # How to draw the weights that the model needs beyond its basis.
    _continuation: Together | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_processes", "_traits")}

    @cached_property
    def _records(self) -> Records:
        """The data as the model scores them."""
        return self.model._observed_records(as_records(self.data))

    @property
    def _draw_shape(self) -> tuple[int, ...]:
        return next((values.shape[:2] for values in self.draws.values()), (1, 1))

    @property
    def _n_draws(self) -> int:
        return math.prod(self._draw_shape)

    @cached_property
    @in_float64
    def _processes(self) -> list[PointProcess]:
        """At ``params``."""
        return [process for process, _ in self.model.sites(self.params, self._records)]

    @cached_property
    @in_float64
    def _traits(self) -> Traits:
        """Of a draw, which may hold latent variables that ``params`` does not."""
        latent = {name: values[0, 0] for name, values in self.draws.items() if name not in self.params}
        if not latent or self._continuation is not None:
            return Traits.joint([process.traits for process in self._processes])
        return Traits.joint([process.traits for process, _ in self.model.sites(self.params | latent, self._records)])

    @property
    def _hidden_state(self) -> HiddenState:
        """At ``params``, for a fit that has one."""
        state = self._processes[0]._hidden_state
        assert state is not None
        return state

    @property
    def _magnitudes(self) -> Any:
        """The law of the marks that scale its excitation, or None."""
        excitation = self._processes[0]._excitation
        return None if excitation is None else excitation.magnitudes

    # Copies.

    def _at_params(self) -> Self:
        """The same with ``params`` as its only draw."""
        return self._with_draws(single_draw(self.params))

    def _with_draws(self, draws: dict[str, np.ndarray]) -> Self:
        view = copy.copy(self)
        view.draws = draws
        return view

    def _for_data(self, records: Records) -> Self:
        """A model that bins its events itself can also meet new data that come in those bins."""
        if not (self._traits.has_state and isinstance(records[0], Counts)):
            return self
        view = copy.copy(self)
        view._records = tuple(map(self._hidden_state.binned, self._records))
        return view

    def _thinned(self, most: int) -> Self:
        return self._with_draws({name: values[None] for name, values in flat_draws(self, most).items()})

    @property
    def _affordable(self) -> Self:
        """With no more draws than can each be run through the data."""
        return self._thinned(STATE_DRAWS) if self._traits.has_state and self._n_draws > STATE_DRAWS else self

    @property
    def _forecast_view(self) -> Self:
        """With a hidden state, a point estimate stands for draws about it."""
        path = self._estimated_path
        if path is None:
            return self._affordable
        draws = path.plausible(self.params, STATE_DRAWS // 2, np.random.default_rng(self.seed))
        return self._with_draws({name: values[None] for name, values in draws.items()})

    @property
    def _estimated_path(self) -> MarkovPath | None:
        """For a point estimate, whose own errors its draws do not show."""
        if self._n_draws > 1 or self.method is None or not MarkovPath.suits(self.model):
            return None
        return MarkovPath.of(self.model, self._records)

    @property
    def _path_view(self) -> Self:
        """With a hidden state, each draw of the parameters stands for several draws of the path."""
        if not self._traits.has_state:
            return self
        few = flat_draws(self, _PATHS // 20)
        draws = {name: np.repeat(values, _PATHS // len(values), axis=0) for name, values in few.items()}
        n = count(draws)
        draws["path"] = np.arange(n)
        if (path := self._estimated_path) is not None:
            draws |= path.band_errors(self.params, n, np.random.default_rng(self.seed))
        return self._with_draws({name: values[None] for name, values in draws.items()})

    @property
    def _map_view(self) -> Self:
        """Over its tracked variable, if it has one."""
        found = mapped(self.model, self._records)
        return self if found is None else self._with_model(*found)

    def _with_model(self, model: Model, records: Records) -> Self:
        view = copy.copy(self)
        view.model = model
        view._records = records
        vars(view).pop("_processes", None)
        if model._predictor.has_memory != self.model._predictor.has_memory:
            vars(view).pop("_traits", None)
        return view

    def _under(self, data: Any, covariates: Mapping[str, Any] | None) -> Self:
        """For predictions on other data, or with other covariates."""
        if data is None and covariates is None:
            return self
        if self._traits.is_local:
            raise ValueError("Parents were sampled for the fitted pattern only, so this fit predicts for no other.")
        model = self.model
        if covariates is not None:
            model = with_covariates(model, check_mapping(covariates, "covariates"), self._records)
        like = as_records(self.data)
        given = like if data is None else tuple(on_clock_of(each, like) for each in as_records(data))
        view = self._with_model(model, model._observed_records(given))
        view.data = as_given(given, self.data if data is None else data)
        model.check(view._records)
        return view

    def _covering(self, records: Records, boxes: np.ndarray | None = None, repeat: bool = True) -> Self:
        """Ready to be evaluated on records, or on boxes ``(n, dim, 2)`` in them.

        Beyond its basis each draw's field follows its prior, and so does a new group.
        With ``repeat``, a fit with few draws has each continued several times.
        """
        continued = self.model._continued(window_boxes(records) if boxes is None else boxes, self.params, records)
        if continued is None:
            return self
        model, continuation = continued
        most = max(_FEWEST_CONTINUED, _MOST_CONTINUED_WEIGHTS // continuation.size)
        copies = math.ceil(min(most, _CONTINUED_DRAWS) / self._n_draws) if repeat else 1
        draws = {name: np.repeat(values, copies, axis=0)[None] for name, values in flat_draws(self, most).items()}
        view = self._with_draws(draws | {CONTINUATION: np.arange(min(self._n_draws, most) * copies)[None]})
        view.model = model
        view.params = continuation.completed(self.params, None)
        view._continuation = continuation
        return view
