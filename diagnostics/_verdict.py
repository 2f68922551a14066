"""What every check gives back."""

from typing import Any, ClassVar

from ppmodels.inference import Fit

LEVEL = 0.05


class Verdict:
    """A test with a p-value, a plot, and its result in words."""

    name: ClassVar[str]
    p_value: float

    @property
    def rejected(self) -> bool:
        """At the 5% level."""
        return self.p_value <= LEVEL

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


def check_fit(fit: Any, kind: type = object, instead: str = "") -> Fit:
    if not isinstance(fit, Fit):
        raise ValueError(
            f"This needs a Fit; got {type(fit).__name__}. Use pp.fit, or pp.Fit.from_params for a known model."
        )
    if not isinstance(fit._records[0], kind):
        raise ValueError(f"This does not apply to a fit of {type(fit._records[0]).__name__}. {instead}")
    return fit


def check_scorable(fit: Any) -> Fit:
    if not check_fit(fit).model._has_likelihood:
        raise ValueError(f"{fit.model!r} has no tractable likelihood to score or rank. Use pp.diagnostics.envelope.")
    return fit


def check_stateful(fit: Any) -> Fit:
    if not check_fit(fit)._has_state:
        raise ValueError(f"This is for state-space models; got a fit of {fit.model!r}.")
    return fit
