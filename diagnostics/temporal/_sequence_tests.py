"""Tests built on a distance between event sequences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels._core.plotting import DATA_COLOUR, axes
from ppmodels._core.precision import in_float64
from ppmodels.data import Counts, Events
from ppmodels.data._record import Timed
from ppmodels.data._replicates import as_records, mean_rate
from ppmodels.diagnostics.core._verdict import LEVEL, Verdict, at_one_draw, check_fit
from ppmodels.distances import pairwise
from ppmodels.distances._sequences import listed
from ppmodels.inference import Fit


@dataclass(frozen=True, repr=False)
class DistanceTest(Verdict):
    """A ``statistic`` among its ``simulated`` values under the null hypothesis."""

    name: str
    p_value: float
    statistic: float
    simulated: np.ndarray
    _word: str
    _hint: str

    @property
    def finding(self) -> str:
        low, high = np.quantile(self.simulated, [0.025, 0.975])
        text = f"The {self._word} is {self.statistic:.3g}; under the null, 95% are from {low:.3g} to {high:.3g}."
        return text + f" {self._hint}" * self.rejected

    def plot(self, ax: Any = None) -> Any:
        ax = axes(ax, (4.6, 3.8))
        ax.hist(self.simulated, 25, color=self._unwhiten, alpha=0.5, label="under the null")
        ax.axvline(self.statistic, color=DATA_COLOUR, ymax=0.8, label="observed")
        ax.set(xlabel=self._word, ylabel="simulations")
        return self._titled(ax, 2)


def _over_channels(sequences: list[Any], method: str, options: dict[str, Any]) -> np.ndarray:
    """Distances, summed over the channels."""
    if not all(isinstance(each, Events) for each in sequences):
        return pairwise(sequences, method, **options)
    records = as_records(sequences)
    parts = [[each.channel(name) for each in records] for name in records[0]._names or ()] or [sequences]
    return np.sum([pairwise(part, method, **options) for part in parts], axis=0)


def two_sample_test(
    first: Sequence[Any],
    second: Sequence[Any],
    method: str = "van_rossum",
    *,
    n_sim: int = 999,
    seed: int = 0,
    **options: Any,
) -> DistanceTest:
    """Test whether two sets of trials come from one process, by permuting the trials between them.

    The statistic is the energy distance: twice the mean distance between the sets, less the mean within each.
    ``method`` and the ``options``, such as ``tau``, are as for ``pp.distances.distance``. Channels' distances add up.
    """
    first, second, rng = listed(first, "first"), listed(second, "second"), np.random.default_rng(seed)
    splits = math.comb(len(first) + len(second), len(first)) / (2 if len(first) == len(second) else 1)
    if splits < 1 / LEVEL:
        raise ValueError(
            f"{len(first)} and {len(second)} trials are too few for the test ever to reject. Give four of each."
        )
    distances = _over_channels(first + second, method, options)
    signs = np.repeat([1 / len(first), -1 / len(second)], [len(first), len(second)])
    signs = np.vstack([signs, rng.permuted(np.tile(signs, (check_integer("n_sim", n_sim), 1)), axis=1)])
    energy = -np.sum(signs @ distances * signs, axis=1)
    p_value = float(np.mean(energy >= energy[0] - 1e-12 * distances.max()))
    return DistanceTest("Two samples", p_value, float(energy[0]), energy[1:], "energy distance", "The two sets differ.")


@in_float64
def distance_check(
    fit: Fit, method: str = "van_rossum", *, n_sim: int = 199, seed: int = 0, **options: Any
) -> DistanceTest:
    """Test whether the data lie as far from posterior simulations as those do from each other, on both sides.

    ``method`` and the ``options`` are as for ``pp.distances.distance``, and ``tau`` defaults to a channel's mean
    interval. Only the marks that the model simulates are used. Replicates' and channels' distances add up.
    """
    rng, records = np.random.default_rng(seed), check_fit(fit, Timed, "Distances are between events in time.")._records
    runs = [records, *(as_records(fit.model.observed(each)) for each in at_one_draw(fit, seed).simulate(n_sim, rng))]
    marks = [name for name in getattr(runs[1][0], "marks", ()) if method not in ("van_rossum", "victor_purpura")]
    options = {"tau": 1 / mean_rate(records).mean(), "marks": marks} | options

    def as_events(record: Any) -> Events:
        if not isinstance(record, Counts):
            return record
        return Events([], record.window, channel_names=record._names)._like(*record._scattered(rng))

    distances = np.sum(
        [_over_channels(list(map(as_events, each)), method, options) for each in zip(*runs, strict=True)], axis=0
    )
    means = distances.sum(axis=1) / (len(runs) - 1)
    p_value = min(1.0, 2 * float(min(np.mean(means >= means[0]), np.mean(means <= means[0]))))
    hint = (
        "The data are unlike the simulations."
        if means[0] > np.median(means)
        else "The data are smoother or sparser than the simulations."
    )
    return DistanceTest("Distance to simulations", p_value, float(means[0]), means[1:], "mean distance", hint)
