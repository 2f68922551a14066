"""Whether a self-exciting fit is stable: its branching matrix and spectral radius over the draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import time_span
from ppmodels.inference.core._result import PRIOR
from ppmodels.inference.posterior._draws import each_draw

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_DRAWS = 400
_FEWEST_DRAWS = 20
# Each draw costs the cube of the channels.
_EIGENVALUE_BUDGET = 10**9
_LIKELY = 0.5
_NOTABLY_MORE = 1.01
# A fit whose radius is below this at its estimate is not likely to be unstable, so its draws are not looked at.
_CLEARLY_STABLE = 0.7


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Columns beyond the targets are inputs, which nothing feeds back to."""
    return np.abs(np.linalg.eigvals(matrices[..., : matrices.shape[-2]])).max(axis=-1)


def _radius_at(fit: "Fit", params: Mapping[str, Any]) -> float | None:
    """The largest over the fit's linear self-exciting processes, or None if it has none."""
    excitations = [process.excitation for process, _ in fit.model.sites(params, fit._records)]
    linear = [each for each in excitations if each is not None and each.is_linear]
    if not linear:
        return None
    start, end = time_span(fit._records)
    return max(float(spectral_radius(each.branching_matrix(end - start))) for each in linear)


def _radii(fit: "Fit") -> np.ndarray:
    n_draws = min(_DRAWS // len(fit._processes), _EIGENVALUE_BUDGET // fit._records[0]._n_channels ** 3)
    return np.array([_radius_at(fit, params) for params in each_draw(fit, max(n_draws, _FEWEST_DRAWS))])


@in_float64
def instability_advice(fit: "Fit") -> tuple[str, ...]:
    radius = _radius_at(fit, fit.params) if fit._traits.has_memory else None
    if radius is None or radius < _CLEARLY_STABLE:
        return ()
    chance = np.mean(_radii(fit) >= 1)
    if chance < _LIKELY:
        return ()
    how_sure = "" if fit._n_draws == 1 else f" with probability {chance:.2g}"
    return (
        f"The process is unstable{how_sure}: its {_word(fit)} is 1 or more, so long simulations and forecasts "
        "explode. A trend in the background rate, or events that were missed, can look like this.",
    )


@in_float64
def stability_line(fit: "Fit") -> str | None:
    if not fit._traits.has_memory or fit.uncertainty == PRIOR or _radius_at(fit, fit.params) is None:
        return None
    return _in_words(fit, _radii(fit)) + _over_all_time(fit)


def _over_all_time(fit: "Fit") -> str:
    """A power law's offspring are counted within the window's length. Papers mostly count them all."""
    start, end = time_span(fit._records)
    for process in fit._processes:
        excitation = process.excitation
        if excitation is None or excitation.magnitudes is None:
            continue
        within, ever = (excitation.branching_matrix(span).max() for span in (end - start, np.inf))
        if ever > _NOTABLY_MORE * within:
            value = f"{ever:.3g}" if np.isfinite(ever) else "infinite"
            return (
                f"\n  that counts offspring within the window's length; over all time, at the estimate, it is {value}"
            )
    return ""


def _in_words(fit: "Fit", radii: np.ndarray) -> str:
    if len(radii) == 1:
        return f"{_word(fit)} {radii[0]:.3g}, {'unstable' if radii[0] >= 1 else 'stable'}"
    low, middle, high = np.quantile(radii, [0.05, 0.5, 0.95])
    chance = np.mean(radii >= 1)
    verdict = f"unstable with probability {chance:.2g}" if chance else "stable"
    return f"{_word(fit)} {middle:.3g} (90% interval {low:.3g} to {high:.3g}), {verdict}"


def _word(fit: "Fit") -> str:
    return "spectral radius" if fit._records[0]._n_channels > 1 else "branching ratio"
