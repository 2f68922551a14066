"""Travelling waves in a linear self-exciting process whose channels have positions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.plotting import ALERT_COLOUR, axes, plain
from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import time_span
from ppmodels.data.core._clock import to_floats
from ppmodels.diagnostics.structure._network import excitations
from ppmodels.distributions import SelfExcitation
from ppmodels.domains._region import mesh
from ppmodels.inference import Fit
from ppmodels.inference.posterior._stability import branching_matrix, transfer


@dataclass(frozen=True, repr=False)
class WaveSpectrum:
    """Power by frequency and wave vector. A wave is ``cos(2 pi frequency t - wave_vector @ x)``.

    Attributes:
        frequencies: In cycles per unit of time.
        wave_vectors: Shape ``(n, d)``, in radians per unit of length.
        draws: Shape ``(draws, frequencies, wave vectors)``; ``power`` is their mean.
        cross_spectrum: If asked for, the mean complex spectrum, shape ``(frequencies, channels, channels)``.
    """

    frequencies: np.ndarray
    wave_vectors: np.ndarray
    draws: np.ndarray
    cross_spectrum: np.ndarray | None
    _time_unit: str = "unit of time"

    @property
    def power(self) -> np.ndarray:
        return self.draws.mean(axis=0)

    def __repr__(self) -> str:
        return "WaveSpectrum({} draws, {} frequencies, {} wave vectors)".format(*self.draws.shape)

    def peaks(self, n: int = 3, *, separation: float | None = None, level: float = 0.9) -> pd.DataFrame:
        """The highest peaks in frequency away from the zero wave vector, with intervals over the draws.

        A peak suppresses lower ones whose wave vector is within ``separation``, by default one and a half steps of
        the grid. ``direction`` is the unit vector of travel; each draw's peak is found among the same neighbours.
        """
        vectors, power, tail = self.wave_vectors, self.power, (1 - check_probability("level", level)) / 2
        apart, sizes = np.linalg.norm(vectors[:, None] - vectors, axis=2), np.linalg.norm(vectors, axis=1)
        near = apart <= (1.5 * apart[apart > 0].min(initial=np.inf) if separation is None else separation)
        # At frequency zero nothing travels, and at the last frequency the peak may lie beyond.
        best = power.argmax(axis=0)
        free = (sizes > 1e-9 * sizes.max()) & (self.frequencies[best] > 0) & (best < len(power) - 1)
        candidates, rows = free.copy(), list[dict[str, Any]]()
        while free.any() and len(rows) < check_integer("n", n):
            k = int(np.argmax(np.where(free, power.max(axis=0), -np.inf)))
            own = np.flatnonzero(near[k] & free)
            free &= ~near[k]
            if power[:, near[k] & candidates].max() > power[best[k], k]:
                continue  # the flank of a higher peak
            where, which = np.unravel_index(
                self.draws[:, :, own].reshape(len(self.draws), -1).argmax(axis=1), (len(power), len(own))
            )
            curves = self.draws[np.arange(len(where)), :, own[which]]
            frequency = np.array([self._vertex(curve) for curve in curves])
            sampled = {
                "frequency": frequency,
                "power": curves[np.arange(len(where)), where],
                "speed": 2 * np.pi * frequency / sizes[own[which]],
            }
            row = {"frequency": self._vertex(power[:, k]), "wave_vector": vectors[k], "power": power[best[k], k]}
            row |= {"speed": 2 * np.pi * row["frequency"] / sizes[k], "direction": vectors[k] / sizes[k]}
            for name, values in sampled.items():
                row[f"{name}_lower"], row[f"{name}_upper"] = np.quantile(values, [tail, 1 - tail])
            rows.append(
                row
                | {
                    "direction_probability": np.mean(
                        vectors[own[which]] @ vectors[k] > 0.9 * sizes[own[which]] * sizes[k]
                    )
                }
            )
        return pd.DataFrame(rows)

    def plot(self, ax: Any = None) -> Any:
        """Log power over frequency and the wave number along the line of the highest peak. Returns the axes."""
        ax, peaks, vectors = axes(ax, (5.6, 4)), self.peaks(1), self.wave_vectors
        line = peaks["direction"][0] if len(peaks) and vectors.shape[1] > 1 else np.eye(vectors.shape[1])[0]
        along = vectors @ line
        own = np.flatnonzero(np.linalg.norm(vectors - np.outer(along, line), axis=1) <= 1e-9 * np.abs(vectors).max())
        own = own[np.argsort(along[own])]
        drawn = ax.pcolormesh(along[own], self.frequencies, self.power[:, own], norm="log", cmap="YlGnBu")
        ax.plot(
            [vector @ line for vector in peaks.get("wave_vector", [])],
            peaks.get("frequency", []),
            "o",
            mfc="none",
            color=ALERT_COLOUR,
        )
        ax.set(xlabel="wave number", ylabel=plain(f"cycles per {self._time_unit}"))
        ax.figure.colorbar(drawn, ax=ax, label="power")
        return ax

    def _vertex(self, curve: np.ndarray) -> float:
        """Near a resonance the reciprocal of the power is a parabola."""
        k = int(np.argmax(curve))
        if not 0 < k < len(curve) - 1:
            return float(self.frequencies[k])
        bend, slope, _ = np.polyfit(self.frequencies[k - 1 : k + 2] - self.frequencies[k], 1 / curve[k - 1 : k + 2], 2)
        return float(self.frequencies[k] - slope / (2 * bend))


@in_float64
def wave_spectrum(
    fit: Fit,
    positions: Any,
    frequencies: Any = None,
    wave_vectors: Any = None,
    *,
    cross_spectrum: bool = False,
    num_samples: int = 200,
) -> WaveSpectrum:
    """The Bartlett spectrum ``(I - G)^-1 diag(rates) (I - G)^-H`` of a fit, projected on plane waves.

    ``G`` is the Fourier transform of the kernels, and ``rates`` are the stationary rates. For given parameters, use
    ``pp.Fit.from_params``. A fit with unstable draws has no spectrum, and is refused.

    Args:
        fit: A linear self-exciting fit with channels.
        positions: Of the channels, shape ``(channels,)`` or ``(channels, d)``.
        frequencies: In cycles per unit of time; by default 200, up to where the kernels pass little.
        wave_vectors: By default the Fourier grid of evenly spaced channels with this extent and spacing.
        cross_spectrum: Whether to keep the complex spectrum between channels.
        num_samples: The most draws to use.
    """
    found, span = (
        list(excitations(fit, check_integer("num_samples", num_samples))),
        float(np.diff(time_span(fit._records))[0]),
    )
    n, places = fit._records[0]._n_channels, to_floats(positions, "positions")
    if (
        places.ndim not in (1, 2)
        or len(places) != n
        or n < 2
        or not np.isfinite(places).all()
        or not found[0].is_linear
    ):
        raise ValueError(
            f"This needs a linear model of two or more channels, and a finite position for each of the {n}."
        )
    places = places.reshape(n, -1)
    vectors = (
        _fourier_grid(places)
        if wave_vectors is None
        else to_floats(wave_vectors, "wave_vectors").reshape(-1, places.shape[1])
    )
    frequencies = (
        _passband(found[0], span) if frequencies is None else np.sort(np.ravel(to_floats(frequencies, "frequencies")))
    )
    waves, draws, cross = np.exp(1j * vectors @ places.T), [], 0.0
    for process in found:
        matrix = branching_matrix(process, fit._records)[:, :n]
        if np.abs(np.linalg.eigvals(matrix)).max() < 1:
            rates = np.linalg.solve(np.eye(n) - matrix, process.mean_baseline(fit._records))
            root = np.linalg.inv(np.eye(n) - transfer(process, fit._records, frequencies)[..., :n]) * np.sqrt(rates)
            draws.append(np.sum(np.abs(waves @ root) ** 2, axis=2) / n)
            cross = cross + (root @ root.conj().mT if cross_spectrum else 0)
    if len(draws) < len(found):
        raise ValueError(
            f"{len(found) - len(draws)} of {len(found)} draws are unstable, so the power is unbounded and the fit has "
            "no spectrum. For that of a stable estimate, give pp.Fit.from_params(fit.model, fit.data, fit.params)."
        )
    mean_cross = np.asarray(cross) / len(draws) if cross_spectrum else None
    return WaveSpectrum(frequencies, vectors, np.array(draws), mean_cross, fit._records[0]._clock.word)


def _passband(process: SelfExcitation, span: float) -> np.ndarray:
    probes = np.geomspace(1e-3, 1e9, 400) / span
    gains = np.abs(process.filters().transfer(probes)).max(axis=(1, 2))
    return np.linspace(0, probes[np.argmax(gains <= gains[0] / 2)], 200)


def _fourier_grid(places: np.ndarray) -> np.ndarray:
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    if not apart.any():
        raise ValueError("The channels all have the same position.")
    spacing = np.median(np.where(apart > 0, apart, np.inf).min(axis=1))
    sizes = np.minimum(np.round(np.ptp(places, axis=0) / spacing).astype(int) + 1, 64)
    return mesh(
        [
            2 * np.pi * np.fft.fftshift(np.fft.fftfreq(size, (extent + spacing) / size))
            for size, extent in zip(sizes, np.ptp(places, axis=0), strict=True)
        ]
    )
