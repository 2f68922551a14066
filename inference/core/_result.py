"""What a backend hands back."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppmodels.data._replicates import Records, even_spread
from ppmodels.models import Model
from ppmodels.structures import Structure

EXACT = "exact sampling"
GAUSSIAN = "Gaussian approximation"
CALIBRATED = "calibrated composite likelihood"
PRIOR = "prior"
NONE = "none"
# Among the diagnostics, the log-likelihood with the random effects integrated out.
MARGINAL = "marginal_log_likelihood"
# Among those of a loaded fit, today's log-likelihood, if the fit was made under one that has been corrected since.
CORRECTED = "corrected_log_likelihood"


@dataclass(frozen=True)
class Result:
    """A fit is not converged if there are ``failures``. ``advice`` is about approximations, and also warned of."""

    model: Model
    params: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
    log_likelihood: float | None
    uncertainty: str
    failures: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    # Columns of the summary, each a value for every entry of every parameter.
    columns: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    objective: tuple[float, ...] = ()
    # Set where the likelihood alone was maximised.
    n_free: int | None = None

    def by(self, structure: Structure | type[Structure], how: str = "") -> "Result":
        """Marked as found through a structure, unless it is marked already. ``how`` is added to the mark."""
        return replace(
            self, diagnostics=self.diagnostics | {"route": self.diagnostics.get("route", structure.title) + how}
        )

    def in_order(self) -> "Result":
        """With any arbitrary labels in the model's own order."""
        relabel = self.model._relabelling(self.params)
        if relabel is None:
            return self
        columns = {name: relabel(column) for name, column in self.columns.items()}
        ordered = replace(self, params=relabel(self.params), draws=relabel(self.draws), columns=columns)
        return ordered if columns or self.n_free is not None else ordered._in_order_of_draws()

    def _in_order_of_draws(self) -> "Result":
        """A summary shows the draws' means, which need not be in the order of the mode. The mode goes with them."""
        stacked = {
            name: np.concatenate([np.asarray(self.params[name])[None], values.reshape(-1, *values.shape[2:])])
            for name, values in self.draws.items()
        }
        ordered = self.model._as_reported(stacked, ())
        draws = {name: values[1:].reshape(self.draws[name].shape) for name, values in ordered.items()}
        return replace(self, params=self.params | {name: values[0] for name, values in ordered.items()}, draws=draws)


def single_draw(params: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.asarray(value)[None, None] for name, value in params.items()}


def posterior_mean(model: Model, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Fixed values are kept to the last digit."""
    return {name: values.mean(axis=(0, 1)) for name, values in draws.items()} | model.fixed()


def log_likelihood_at(model: Model, records: Records, params: dict[str, np.ndarray]) -> float | None:
    """As a backend reports it. The fit adds what any events lose by being spread evenly."""
    return model.log_likelihood(list(records), params) - even_spread(records) if model.traits.has_likelihood else None
