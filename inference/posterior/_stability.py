"""Whether a self-exciting fit is stable: its branching matrix and spectral radius over the draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.precision import in_float64
from ppmodels.data import Counts
from ppmodels.data._replicates import Records, time_span
from ppmodels.distributions import SelfExcitation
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


def transfer(excitation: SelfExcitation, records: Records, frequencies: np.ndarray) -> np.ndarray:
    """The kernels' Fourier transform, by frequency, target and source.

    In bins a count acts only at whole lags, and what it adds to the rate is multiplied by the bin's exposure.
    """
    filters, first = excitation.filters(), records[0]
    if not isinstance(first, Counts):
        return filters.transfer(frequencies)
    reach = min(filters.reach, float(np.ptp(time_span(records))))
    lags = first.bin_width * np.arange(1, reach / first.bin_width + 1e-6)
    exposure = np.concatenate([record.exposure for record in records])
    usual = exposure.sum(axis=0) / np.maximum(np.count_nonzero(exposure, axis=0), 1)
    waves = np.exp(-2j * np.pi * np.outer(frequencies, lags))
    # A lag on a knot belongs to the interval that it closes.
    return np.einsum("fl,lcs,c->fcs", waves, filters.values(lags * (1 - 1e-9)), usual)


def branching_matrix(excitation: SelfExcitation, records: Records) -> np.ndarray:
    """Direct offspring by target and source, as these records count them."""
    if isinstance(records[0], Counts):
        return transfer(excitation, records, np.zeros(1))[0].real
    start, end = time_span(records)
    return excitation.branching_matrix(end - start)


def _radii_at(fit: "Fit", params: Mapping[str, Any]) -> list[float]:
    """Of each of the fit's linear self-exciting processes."""
    return [
        float(spectral_radius(branching_matrix(process._excitation, fit._records)))
        for process, _ in fit.model.sites(params, fit._records)
        if process._excitation is not None and process._excitation.is_linear
    ]


def _radii(fit: "Fit") -> np.ndarray:
    """By draw and process."""
    n_draws = min(_DRAWS // len(fit._processes), _EIGENVALUE_BUDGET // fit._records[0]._n_channels ** 3)
    return np.array([_radii_at(fit, params) for params in each_draw(fit, max(n_draws, _FEWEST_DRAWS))])


@in_float64
def instability_advice(fit: "Fit") -> tuple[str, ...]:
    if not fit._traits.has_memory or max(_radii_at(fit, fit.params), default=0) < _CLEARLY_STABLE:
        return ()
    radii = _radii(fit)
    chance = np.mean(radii.max(axis=1) >= 1)
    if chance < _LIKELY:
        return ()
    how_sure = "" if fit._n_draws == 1 else f" with probability {chance:.2g}"
    which = "The process" if np.all(radii == radii[:, :1]) else "The process of some record"
    return (
        f"{which} is unstable{how_sure}: its {_word(fit)} is 1 or more, so long simulations and forecasts "
        "explode. A trend in the background rate, or events that were missed, can look like this.",
    )


@in_float64
def stability_line(fit: "Fit") -> str | None:
    if not fit._traits.has_memory or fit.uncertainty == PRIOR or not _radii_at(fit, fit.params):
        return None
    radii = _radii(fit)
    line = _in_words(fit, radii.max(axis=1)) + _over_all_time(fit)
    if np.all(radii == radii[:, :1]):
        return line
    own = np.median(radii, axis=0)
    return f"each record has its own {_word(fit)}, from {own.min():.3g} to {own.max():.3g}; the largest {line}"


def _over_all_time(fit: "Fit") -> str:
    """A power law's offspring are counted within the window's length. Papers mostly count them all."""
    start, end = time_span(fit._records)
    for process in fit._processes:
        excitation = process._excitation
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
