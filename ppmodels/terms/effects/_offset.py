"""Terms with no parameters: an offset, and a known intensity."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ppmodels.data._record import Record
from ppmodels.data._replicates import Records, quadrature_over
from ppmodels.domains._narrow import Probe
from ppmodels.parameters._parameter import Params
from ppmodels.terms.core._attributes import Level, resolved
from ppmodels.terms.core._covariates import NO_EXPOSURE, check_covariate, check_not_at_events
from ppmodels.terms.core._term import Context
from ppmodels.terms.core._whole import check_priors, name_of
from ppmodels.terms.effects._effect import Columns
from ppmodels.terms.effects._variable import Variable


class Known(Columns):
    """A term that is its one variable."""

    width = 1
    _may_lower_order = False
    _surveys_events = False

    def features_from(self, values: np.ndarray) -> np.ndarray:
        return values

    def probe(self, params: Params) -> Probe | None:
        return self.variables[0].probe if self.variables[0].is_function else None


class Offset(Known):
    """A known term of the log rate, such as the log of effort or of population.

    Args:
        values: A ``Signal``, a ``Raster``, a function of the place, or an attribute's name. It may be the log of 0
            where there are no events.

    Example:
        >>> survey = pp.Events([1, 2, 3], (0, 10), attributes={"effort": np.log(2.0)})
        >>> fit = pp.fit(pp.Additive({"effort": pp.terms.Offset("effort")}), survey, "mle")
        >>> print(np.exp(fit.params["intercept"]).round(3))
        0.15
    """

    def __init__(self, values: Any) -> None:
        self._set(variables=(Variable("", check_covariate(values, "offset"), title="The offset", is_log=True),))

    def bound(self, records: Records) -> Self:
        return self._replace(variables=(self.variables[0].as_given(records),))

    def adapted(self, context: Context) -> Self:
        return self._knowing(self.survey(context.records))

    def known_level(self, records: Records) -> float:
        """The log of the mean of its exponential. It raises a ValueError if an event has no exposure."""
        at = [record._occupied_places() for record in records]
        is_impossible = np.concatenate(list(map(self._has_no_exposure, records, at)))
        if is_impossible.any():
            raise ValueError(
                f"The offset is the log of 0 at {np.concatenate(at)[np.argmax(is_impossible)]}, but there are events "
                f"in {is_impossible.sum()} such place(s). Correct the exposure, or leave those events out."
            )
        survey = self.survey(records)
        highest = survey.values.max()
        return float(highest + np.log(survey.mean(np.exp(survey.values[:, 0] - highest))))

    def _has_no_exposure(self, record: Record, at: np.ndarray) -> np.ndarray:
        """Whether it is the log of 0 at each place, and all over any bin or cell that the place stands for."""
        term = self.for_record(record)
        is_zero = term.features(at)[:, 0] <= NO_EXPOSURE
        if not (is_zero.any() and record._is_counted):
            return is_zero
        nodes = quadrature_over((record,), term).places
        return ~np.isin(record._bin_of(at), record._bin_of(nodes[term.features(nodes)[:, 0] > NO_EXPOSURE]))

    def at_its_mean(self, records: Records) -> Self:
        return self.moved({self.name: Level(self.known_level(records))})


class KnownIntensity(Known):
    """The whole rate."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._set(variables=(Variable("", function, title="The intensity", seeks_jumps=False),))

    def bound(self, records: Records) -> Self:
        """Its narrow features are sought when it is integrated, but for located events and counts at once."""
        [variable], first = self.variables, records[0]
        check_not_at_events(resolved(variable.given, variable.words, first), variable.words, records)
        if not first._in_space:
            check_priors(variable.given, first.domain.dim, [])
        return self._replace(variables=(variable.as_given(records),)) if first._in_space or first._is_counted else self

    def features(self, at: np.ndarray) -> np.ndarray:
        values = super().features(at)
        if (values < 0).any():
            raise ValueError(f"The intensity is negative at {at[np.argmax(values < 0)]}. It must be 0 or more.")
        return values

    def _arguments(self) -> list[str]:
        return [name_of(self.variables[0].given)]
