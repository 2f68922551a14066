"""Every check that suits a fit, in one call."""

import textwrap
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from ppmodels._core.plotting import ALERT_COLOUR, panels
from ppmodels.data._record import Timed
from ppmodels.data._replicates import as_records, total_count
from ppmodels.diagnostics._marks import mark_residuals
from ppmodels.diagnostics.core._verdict import LEVEL, Verdict, check_fit, is_lenient, simes
from ppmodels.diagnostics.spatial._dispersion import dispersion_check
from ppmodels.diagnostics.spatial._envelope import envelope
from ppmodels.diagnostics.spatial._super_thinning import super_thinning
from ppmodels.diagnostics.temporal._count import count_check
from ppmodels.diagnostics.temporal._population import FEWEST_EVENTS, mark_check, population_check
from ppmodels.diagnostics.temporal._rescaling import time_rescaling
from ppmodels.diagnostics.temporal._residuals import smoothed_residuals
from ppmodels.diagnostics.temporal._serial import (
    FEWEST_INTERVALS,
    innovation_check,
    interval_autocorrelation,
)
from ppmodels.inference import Fit


class CheckResults(Mapping[str, Verdict]):
    """The result of each check, by the name of its function. ``skipped`` says why others did not run."""

    def __init__(self, fit: Fit, results: dict[str, Verdict], skipped: dict[str, str], held_out: bool) -> None:
        self._fit, self._results, self.skipped, self._held_out = fit, results, skipped, held_out

    def __getitem__(self, name: str) -> Any:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def p_value(self) -> float:
        """Of all the checks together, allowing for their number."""
        return simes(result.p_value for result in self.values())

    @property
    def passed(self) -> bool:
        """Whether the fit converged, and the checks together do not reject it at 5%."""
        return self._fit.converged and self.p_value > LEVEL

    def __repr__(self) -> str:
        lines = [
            f"{result.name}: {self._outcome(result)} (p {result._shown_p}). {self._finding(result)}"
            for result in self.values()
        ]
        lines += self._remarks()
        wrapped = (textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="    ") for line in lines)
        return "\n".join([self._heading, *wrapped])

    def _repr_html_(self) -> str:
        left, rows = 'style="text-align: left"', []
        for result in self.values():
            outcome = self._outcome(result)
            colour = f"color: {ALERT_COLOUR}; " if outcome == "REJECTED" else ""
            cells = [
                f"<th {left}>{escape(result.name)}</th>",
                f'<td style="{colour}white-space: nowrap">{outcome}, p {escape(result._shown_p)}</td>',
                f"<td {left}>{escape(self._finding(result))}</td>",
            ]
            rows.append(f"<tr>{''.join(cells)}</tr>")
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self._remarks())
        return f"<p><strong>{escape(self._heading)}</strong></p><table>{''.join(rows)}</table>{remarks}"

    def plot(self) -> Any:
        """A panel for each check. Returns the figure."""
        figure, axes = panels(len(self))
        for result, ax in zip(self.values(), axes, strict=True):
            result.plot(ax)
        return figure

    @property
    def _heading(self) -> str:
        if self.p_value <= LEVEL:
            verdict = "REJECTED"
        elif self._fit.converged:
            verdict = "not rejected"
        else:
            verdict = "no verdict"
        return f"Checks of {self._fit.model!r}: {verdict}"

    def _may_be_chance(self, result: Verdict) -> bool:
        """Whether a check that would reject alone does not among this many."""
        return result.rejected and self.p_value > LEVEL

    def _outcome(self, result: Verdict) -> str:
        return "within chance" if self._may_be_chance(result) else result._outcome

    def _finding(self, result: Verdict) -> str:
        return f"If it is not chance: {result.finding}" if self._may_be_chance(result) else result.finding

    def _remarks(self) -> list[str]:
        remarks = [f"{name} was not run: {reason}." for name, reason in self.skipped.items()]
        if self.p_value > LEVEL and any(result.rejected for result in self.values()):
            remarks.append(f"Among {len(self)} checks, a p-value this low is no surprise.")
        if self.p_value > LEVEL and is_lenient(self._fit) and not self._held_out:
            remarks.append(
                "An estimate from these data makes the checks lenient. Held-out data or bootstrap sharpen them."
            )
        if self.p_value <= LEVEL and self._held_out and self._fit.method is not None and self._fit._n_draws == 1:
            remarks.append("The fit has no draws, so the error of its estimates counts against it. Try laplace.")
        return remarks + ["The fit did not converge, so these checks may mislead."] * (not self._fit.converged)


def check(fit: Fit, data: Any = None, *, seed: int = 0) -> CheckResults:
    """Run every check that suits the model. The fitted data are tested at one posterior draw, which ``seed`` picks.

    In time, ``data`` may be events that follow the fitted window, or new replicates.

    Example:
        >>> pp.diagnostics.check(pp.fit(pp.Poisson(), pp.datasets.ridgecrest())).passed
        False
    """
    results, skipped = dict[str, Verdict](), {}
    check_fit(fit)
    records = fit._records if data is None else as_records(data)
    if isinstance(records[0], Timed):
        suited: list[tuple[Any, int]] = [
            (time_rescaling, 1),
            (interval_autocorrelation, FEWEST_INTERVALS),
            (smoothed_residuals, 0),
        ]
        if records[0]._n_channels > 1:
            suited.append((population_check, FEWEST_EVENTS))
        if fit._magnitudes is not None:
            suited.append((mark_check, FEWEST_EVENTS))
        if fit._records[0]._plane is not None:
            suited.append((super_thinning, FEWEST_EVENTS))
        n = total_count(records)
        for test, least in suited if fit._traits.has_events else ():
            if n >= least:
                results[test.__name__] = test(fit, data, seed=seed)
            else:
                skipped[test.__name__] = f"it needs {least} events" if n else "there are no events"
        if fit._traits.has_signals:
            results["innovation_check"] = innovation_check(fit, data)
    elif data is not None:
        raise ValueError("data= is for fits in time. For a pattern, use envelope(fit, holdout=0.5).")
    elif fit._traits.has_events:
        if records[0].counts is not None:
            results["dispersion_check"] = dispersion_check(fit, seed=seed)
        elif max(map(len, records)) > 1:
            results["envelope"] = envelope(fit, n_sim=199, seed=seed)
        else:
            skipped["envelope"] = "there are no pairs of points"
    if fit._traits.marks is not None and total_count(records):
        results["mark_residuals"] = mark_residuals(fit, data, seed=seed)
    if fit._traits.has_events and data is None:
        results["count_check"] = count_check(fit, seed=seed)
    return CheckResults(fit, results, skipped, data is not None)
