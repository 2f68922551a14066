"""Every check that suits a fit, in one call."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from ppmodels._core.plotting import panels
from ppmodels.data._record import Timed
from ppmodels.data._replicates import total_count
from ppmodels.diagnostics._count import count_check
from ppmodels.diagnostics._envelope import envelope
from ppmodels.diagnostics._rescaling import time_rescaling
from ppmodels.diagnostics._verdict import Verdict, check_fit
from ppmodels.inference import Fit


class CheckResults(Mapping[str, Verdict]):
    """The result of each check, by the name of its function. ``skipped`` says why others did not run."""

    def __init__(self, fit: Fit, results: dict[str, Verdict], skipped: dict[str, str]) -> None:
        self._fit, self._results, self.skipped = fit, results, skipped

    def __getitem__(self, name: str) -> Any:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def passed(self) -> bool:
        """Whether the fit converged and no check rejects it at 5%."""
        return self._fit.converged and not any(result.rejected for result in self.values())

    def __repr__(self) -> str:
        lines = [repr(result) for result in self.values()] + self._remarks()
        wrapped = (textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="    ") for line in lines)
        return "\n".join([f"Checks of {self._fit.model!r}", *wrapped])

    def plot(self) -> Any:
        """A panel for each check. Returns the figure."""
        figure, axes = panels(len(self))
        for result, ax in zip(self.values(), axes, strict=True):
            result.plot(ax)
        return figure

    def _remarks(self) -> list[str]:
        remarks = [f"{name} was not run: {reason}." for name, reason in self.skipped.items()]
        return remarks + ["The fit did not converge, so these checks may mislead."] * (not self._fit.converged)


def check(fit: Fit, *, seed: int = 0) -> CheckResults:
    """Run every check that suits the model, over its posterior draws.

    Example:
        >>> pp.diagnostics.check(pp.fit(pp.Poisson(), pp.datasets.ridgecrest())).passed
        False
    """
    results, skipped = dict[str, Verdict](), {}
    records = check_fit(fit)._records
    if isinstance(records[0], Timed) and total_count(records):
        results["time_rescaling"] = time_rescaling(fit, seed=seed)
    elif isinstance(records[0], Timed):
        skipped["time_rescaling"] = "there are no events"
    elif max(map(len, records)) > 1:
        results["envelope"] = envelope(fit, n_sim=199, seed=seed)
    else:
        skipped["envelope"] = "there are no pairs of points"
    results["count_check"] = count_check(fit, seed=seed)
    return CheckResults(fit, results, skipped)
