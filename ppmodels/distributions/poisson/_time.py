"""The Poisson process in continuous time: its integral and its simulation."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.limits import poisson_counts
from ppmodels._core.padding import pad
from ppmodels.data import Events
from ppmodels.data._replicates import Records, time_span, total_count
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import ConstantRate, FunctionRate, Rate
from ppmodels.distributions.poisson._setting import Setting, Terms, thin
from ppmodels.domains._narrow import find_hint
from ppmodels.domains._quadrature import coverage, gauss, nodes_in, panel_breaks, refine, subdivided
from ppmodels.domains._region import as_region
from ppmodels.domains._sweep import lobatto, swept_breaks

_MOST_HALVINGS = 5
# A rate that is so many times higher at an event than on any panel has a peak which two rules can both miss.
_MISSED_PEAK = 10


class InTime(Setting):
    def windows(self) -> np.ndarray:
        """The observed stretches of all the records."""
        return np.concatenate([record._stretches for record in self.records])

    def size(self) -> int:
        panels = 0 if isinstance(self.rate, ConstantRate) else len(self.cuts())
        return self.rate.order * (sum(map(len, self.records)) + panels)

    def pack(self) -> Terms:
        if self.rate.integral is not None:
            exposure = pad(np.ones((len(self.windows()), 1)), 8)
            return Terms(self.events(), exposure, windows=pad(self.windows(), 8, repeat=True))
        left, right, copies = self.panels()
        return Terms(self.events(), pad((copies * (right - left))[:, None], 128), self.node_features(left, right))

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        left, right, copies = self.panels()
        return (copies * (right - left))[:, None], self.node_features(left, right)[: len(left)]

    def cuts(self, *others: np.ndarray) -> np.ndarray:
        if isinstance(self.rate, FunctionRate) and isinstance(self.records[0], Events):
            # Otherwise an optimiser could hide a narrow peak between the nodes, and get its events for free.
            others = (*others, self.some_times(100))
        ends = self.windows().ravel()
        span = (ends.min(), ends.max()) if len(ends) else time_span(self.records)
        cuts = panel_breaks(span, ends, self.rate.breaks(span), self.resolution.breaks)
        if self.rate.is_halved and self.resolution.halvings:
            cuts = subdivided(cuts, 2**self.resolution.halvings)
        return panel_breaks(span, cuts, *others) if others else cuts

    def some_times(self, most: int) -> np.ndarray:
        """Evenly spaced quantiles of the event times, the first and the last among them."""
        times = np.sort(self.places())
        return np.append(times[:: 1 + len(times) // most], times[-1:])

    def panels(self, *others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of the panels inside some window, and the number of windows that share each."""
        cuts = self.cuts(*others)
        copies = coverage(cuts[:-1], self.windows())
        return cuts[:-1][copies > 0], cuts[1:][copies > 0], copies[copies > 0]

    def node_features(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        features = self.rate.features(nodes_in(left, right, gauss(self.rate.order)).ravel())
        return pad(features.reshape(len(left), self.rate.order, features.shape[1]), 128, repeat=True)

    def masses(self, left: np.ndarray, right: np.ndarray) -> jax.Array:
        """The integral over each interval, ``(padded, channels)``. Each must lie within one panel."""
        if self.rate.integral is not None:
            return self.rate.integral(pad(left, 128, repeat=True), pad(right, 128, repeat=True))
        return self.rate.panel_means(self.node_features(left, right)) * pad(right - left, 128)[:, None]

    def mass(self, left: np.ndarray, right: np.ndarray, channel: int | None = None) -> np.ndarray:
        """Concrete, for one channel or else summed over them."""
        return _of_channel(np.asarray(self.masses(left, right))[: len(left)], channel)

    def total(self) -> float:
        left, right, copies = self.panels()
        return float(copies @ self.mass(left, right))

    def probes(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The total rate at the seven Lobatto nodes of each panel."""
        return self.rate(nodes_in(left, right, lobatto()).ravel()).sum(axis=1).reshape(len(left), -1)

    def errors(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The disagreement with a second rule. Time in no window does not count."""
        copies = coverage(left, self.windows())
        out, left, right = np.zeros(len(left)), left[copies > 0], right[copies > 0]
        if len(left):
            values = self.probes(left, right) * (right - left)[:, None]
            beyond_rounding = np.abs(self.mass(left, right) - values @ lobatto()[1]) - 1e-11 * values.max(axis=1)
            out[copies > 0] = np.maximum(beyond_rounding, 0)
        return out * copies

    def narrow_resolution(self) -> Resolution | None:
        probe = self.rate.probe()
        if probe is None or not len(self.windows()):
            return None
        regions = tuple(dict.fromkeys(as_region(window) for window in self.windows()))
        hint = find_hint(probe, regions, self.places()[:, None])
        return None if hint is None else Resolution(swept_breaks(regions, (hint,)))

    def needed_resolution(self) -> Resolution | None:
        tolerance, numeric = self.rate.tolerance(total_count(self.records)), replace(self, rate=copy.copy(self.rate))
        numeric.rate.integral = None
        # A peak too narrow for any node would still hold events, so the reference cuts at those too.
        narrow = self.narrow_resolution() or Resolution()
        finer = Resolution(refine(numeric.errors, self.cuts(self.some_times(400), narrow.breaks), tolerance / 10))
        used, reference = self.total(), replace(numeric, resolution=finer).total()
        if self.rate.integral is None:
            return finer if abs(used - reference) > tolerance else None
        if not abs(used - reference) <= 1e-3 * max(reference, 1):
            raise ValueError(
                f"integral(start, end, ...) gives {used:.6g} over the window, but integrating the intensity "
                f"gives {reference:.6g}. Correct the integral, or leave it out."
            )
        return None

    def _spans(self, at: Sequence[np.ndarray]) -> np.ndarray:
        """For each time, its window's start and itself."""
        starts = np.repeat([record.window[0] for record in self.records], [len(each) for each in at])
        return np.column_stack([starts, np.concatenate(at)])

    def panels_until(self, at: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Panels that are cut at the times; and how many end by each time's window's start, and by the time."""
        left, right, _ = self.panels(np.concatenate(at))
        return left, right, np.searchsorted(right, self._spans(at), side="right")

    def compensator(self, at: Sequence[np.ndarray]) -> jax.Array:
        if self.rate.integral is not None:
            return self.rate.integral(*pad(self._spans(at), repeat=True).T)
        left, right, ends = self.panels_until(at)
        return cumulated(self.masses(left, right), ends)

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        like = self.records[0]
        if isinstance(self.rate, ConstantRate):
            counts = poisson_counts(np.atleast_1d(np.asarray(self.rate.rate)) * like._exposure(), rng, cap)
            return like._like(like.domain.uniform(counts.sum(), rng), np.repeat(np.arange(len(counts)), counts))
        left, right, _ = self.panels()
        if not len(left):
            return like._like(left)

        def scatter(panel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return rng.uniform(left[panel], right[panel]), panel

        # Where panels are many they are short, and their middles and neighbours bound them well enough.
        if len(left) > 2000 and not self.rate.hints() and not len(self.resolution.breaks):
            middle = np.pad(self.rate((left + right) / 2).sum(axis=1), 1)
            highest = np.max([middle[:-2], middle[1:-1], middle[2:]], axis=0)
        else:
            highest = self.probes(left, right).max(axis=1)
        return like._like(*thin(self.rate, 1.25 * highest, right - left, scatter, rng, cap))

    def by_inversion(self, rng: np.random.Generator, cap: int) -> Any:
        """Map a unit-rate process through the inverse of the cumulative intensity."""
        fine = replace(self, resolution=self.needed_resolution() or self.resolution)
        starts, ends, _ = fine.panels()
        total = np.cumsum(fine.mass(starts, ends))[-1:].sum()
        targets = rng.uniform(0, total, poisson_counts(np.array([total]), rng, cap)[0])
        if not len(targets):
            return self.records[0]._like(targets)
        times = fine.times_at(targets, starts, ends)
        levels = np.cumsum(self.rate(times), axis=1)
        codes = np.sum((levels[:, -1] * rng.random(len(times)))[:, None] > levels[:, :-1], axis=1)
        return self.records[0]._like(times, codes)

    def times_at(
        self, targets: np.ndarray, starts: np.ndarray, ends: np.ndarray, channel: int | None = None
    ) -> np.ndarray:
        """When the integral over some panels reaches each target, by guarded Newton steps."""
        if not len(targets):
            return targets
        cumulative = np.append(0, np.cumsum(self.mass(starts, ends, channel)))
        panel = np.minimum(np.searchsorted(cumulative, targets, side="right"), len(starts)) - 1
        left, targets = starts[panel], targets - cumulative[panel]
        low, high = left, ends[panel]
        times, precision = (low + high) / 2, 1e-12 * (high - low) + 2 * np.spacing(np.abs(high))
        for _ in range(100):  # bisection alone would reach the precision in 40
            excess = self.mass(left, times, channel) - targets
            low, high = np.where(excess < 0, times, low), np.where(excess < 0, high, times)
            newton = times - excess / np.maximum(_of_channel(self.rate(times), channel), 1e-300)
            moved = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
            times, settled = moved, (np.abs(moved - times) <= precision).all()
            if settled:
                break
        return times


def _of_channel(values: np.ndarray, channel: int | None) -> np.ndarray:
    return values.sum(axis=1) if channel is None else values[:, channel]


def cumulated(masses: jax.Array, ends: np.ndarray) -> jax.Array:
    """The sum of the masses from each row's first index up to its second, padded."""
    cumulative = jnp.pad(jnp.cumsum(masses, axis=0), ((1, 0), (0, 0)))
    return cumulative[pad(ends[:, 1])] - cumulative[pad(ends[:, 0])]


def needed_halvings(
    rate: Rate, resolution: Resolution, records: Records, setting_at: Callable[[Resolution], Any]
) -> Resolution | None:
    """Until one more would change the integral by less than the rate's tolerance.

    An error that outlasts a few halvings lies in a few panels, and then those alone are refined.
    """

    def total_and_highest(resolution: Resolution) -> tuple[float, float]:
        exposure, nodes = setting_at(resolution).rows()
        means = rate.panel_means(pad(nodes, 128, repeat=True))
        return float(jnp.sum(pad(exposure, 128) * means)), float(np.max(np.asarray(means)))

    tolerance = rate.tolerance(total_count(records))
    needed = resolution
    used, _ = total_and_highest(needed)
    while True:
        finer = replace(needed, halvings=needed.halvings + 1)
        better, highest = total_and_highest(finer)
        is_off = abs(used - better) > tolerance
        if not is_off and not _highest_at_events(rate, records) > _MISSED_PEAK * highest:
            return None if needed is resolution else needed
        if not is_off or needed.halvings >= _MOST_HALVINGS:
            return setting_at(resolution).needed_resolution()
        needed = finer
        used = better


def _highest_at_events(rate: Rate, records: Records) -> float:
    if not total_count(records):
        return 0.0
    features = rate.features_in(records, [record.times for record in records])
    return float(np.max(np.asarray(rate.values(pad(features, repeat=True)))))
