"""What every check gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import ConvergenceWarning, warn
from ppmodels._core.plotting import ALERT_COLOUR, MODEL_COLOUR, panels, plain
from ppmodels.data._replicates import Records, total_count
from ppmodels.inference import Fit
from ppmodels.inference.posterior._draws import flat_draws

LEVEL = 0.05


class Verdict:
    """A test with a p-value, a plot, and its result in words."""

    name: str
    p_value: float

    @property
    def rejected(self) -> bool:
        """At the 5% level."""
        return bool(self.p_value <= LEVEL)

    @property
    def finding(self) -> str:
        """What was seen and, after a rejection, what that suggests."""
        raise NotImplementedError

    def plot(self, ax: Any = None) -> Any:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self.name}: {self._outcome} (p {self._shown_p}). {self.finding}"

    @property
    def _outcome(self) -> str:
        return "REJECTED" if self.rejected else "passed"

    @property
    def _shown_p(self) -> str:
        return "< 0.0001" if self.p_value < 1e-4 else f"= {self.p_value:.2g}"

    @property
    def _unwhiten(self) -> str:
        return ALERT_COLOUR if self.rejected else MODEL_COLOUR

    def _titled(self, ax: Any, legend_columns: int = 0) -> Any:
        ax.set_title(f"{plain(self.name)}: p {self._shown_p}", fontsize="medium")
        if legend_columns:
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + 0.25 * (high - low))
            ax.legend(frameon=False, fontsize="small", ncols=legend_columns, loc="upper center", columnspacing=1)
        return ax


def simes(p_values: Iterable[float]) -> float:
    """One p-value for several. It is exact for independent tests, and safe for those that tend to agree."""
    ordered = np.sort(list(p_values))
    return float(np.min(ordered * len(ordered) / np.arange(1, len(ordered) + 1), initial=1))


@dataclass(frozen=True, repr=False)
class JointTest(Verdict):
    """Several tests as one, by Simes's rule. ``result[name]`` is one of its ``parts``."""

    name: str
    parts: Mapping[Any, Verdict]

    @property
    def p_value(self) -> float:  # type: ignore[override]
        return simes(part.p_value for part in self.parts.values())

    def __getitem__(self, name: Any) -> Any:
        return self.parts[name]

    @property
    def finding(self) -> str:
        if not self.rejected:
            return (
                f"{len(self.parts)} tests together; the lowest is {self._worst[0].name} (p {self._worst[0]._shown_p})."
            )
        failed = [part for part in self._worst if part.rejected]
        others = ", ".join(f"{part.name} (p {part._shown_p})" for part in failed[1:4]) + ", ..." * (len(failed) > 4)
        return f"{failed[0].name}: {failed[0].finding}" + f" Also low: {others}." * bool(others)

    def plot(self, ax: Any = None) -> Any:
        """The parts with the lowest p-values: up to six, or one on given axes. Returns the axes."""
        if ax is not None:
            return self._worst[0].plot(ax)
        shown = [part for part in self.parts.values() if any(part is each for each in self._worst[:6])]
        return [part.plot(target) for part, target in zip(shown, panels(len(shown))[1], strict=True)]

    @property
    def _worst(self) -> list[Verdict]:
        return sorted(self.parts.values(), key=lambda part: part.p_value)


def check_fit(fit: Any, kind: type = object, instead: str = "") -> Fit:
    if not isinstance(fit, Fit):
        raise ValueError(
            f"This needs a Fit; got {type(fit).__name__}. Use pp.fit, or pp.Fit.from_params for a known model."
        )
    if not isinstance(fit._records[0], kind):
        raise ValueError(f"This does not apply to a fit of {type(fit._records[0]).__name__}. {instead}")
    fit._check_own_code()
    return fit


def at_one_draw(fit: Fit, seed: int) -> Fit:
    """For a check on the data that were fitted.

    Given those data, a posterior draw is as good as the truth, so a test at it holds its level (Johnson; Gosselin). A
    mean over the draws would not.
    """
    if fit.method is None:
        return fit
    chosen = np.random.default_rng([seed, *_digest(fit._records)]).integers(fit._n_draws)
    return fit._with_draws({name: values[None, [chosen]] for name, values in flat_draws(fit).items()})


def _digest(records: Records) -> list[int]:
    """Whole numbers that differ between data sets, but not with their units or the order of their rows.

    With the default seeds, every fit's first draw would else lie the same way from its mean.
    """
    places = records[0]._event_places()
    places = np.sort(places if places.ndim == 1 else places[:, 0])[:64]
    return [
        total_count(records),
        *(np.diff(places, 2) > 1e-6 * np.ptp(places) if len(places) > 2 else np.zeros(0)).astype(int),
    ]


def is_lenient(fit: Fit) -> bool:
    """Whether a check on the fitted data must be at the estimate, which suits them better than the truth does."""
    return fit.method is not None and fit._n_draws == 1


def check_scorable(fit: Any) -> Fit:
    if not check_fit(fit).model.traits.has_likelihood:
        raise ValueError(f"{fit.model!r} has no tractable likelihood to score or rank. Use pp.diagnostics.envelope.")
    return fit


def check_stateful(fit: Any) -> Fit:
    if not check_fit(fit)._traits.has_state:
        raise ValueError(f"This is for state-space models; got a fit of {fit.model!r}.")
    return fit


def warn_of_refits(converged: Any, what: str) -> None:
    if not all(converged):
        failures = len(converged) - sum(converged)
        warn(f"{failures} of {len(converged)} refits did not converge, so {what} may be off.", ConvergenceWarning)
