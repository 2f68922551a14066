"""Decoding a tracked variable, such as position, from spikes and their fitted fields."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_probability
from ppmodels._core.precision import in_float64
from ppmodels._core.threads import one_blas_thread
from ppmodels.data import Counts, Events
from ppmodels.data._replicates import time_span
from ppmodels.data.core._clock import to_floats
from ppmodels.domains._region import mesh
from ppmodels.inference.posterior._fit import Fit
from ppmodels.inference.posterior._states import States
from ppmodels.terms.effects._holding import tracked_field

_NODES = {1: 200, 2: 48, 3: 14}
_FIELD_DRAWS = 200


@dataclass(frozen=True)
class _Map:
    """Log rates on a grid, the places visited while they were fitted, and the covariance of a step."""

    axes: list[np.ndarray]
    periods: np.ndarray
    logs: np.ndarray
    visited: np.ndarray
    step: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        return np.array([axis[1] - axis[0] for axis in self.axes])

    def wrapped(self, moves: np.ndarray) -> np.ndarray:
        """The short way round any periodic axis."""
        return moves - self.periods * np.round(moves / np.where(self.periods, self.periods, np.inf))

    def inside(self, place: np.ndarray) -> np.ndarray:
        low, high = (np.array([axis[k] for axis in self.axes]) for k in (0, -1))
        return np.where(self.periods, low + (place - low) % (high - low), np.clip(place, low, high))

    def near_path(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes next to a visited place, and their log rates."""
        from scipy.ndimage import maximum_filter

        nodes, seen = mesh(self.axes), np.zeros(tuple(map(len, self.axes)), dtype=bool)
        seen[tuple(np.rint((self.inside(self.visited) - nodes[0]) / self.spacing).astype(int).T)] = True
        kept = maximum_filter(seen, 3).ravel() & ~((nodes == nodes[-1]) & (self.periods > 0)).any(axis=1)
        return nodes[kept], self.logs[kept]


@in_float64
def decode(
    fields: Mapping[Any, Fit],
    data: Events | Counts,
    bin_width: Any = None,
    *,
    method: str = "grid",
    smooth: bool = False,
    diffusion: Any = None,
    level: float = 0.9,
) -> States:
    """Follow a tracked variable from spikes alone, as a random walk seen through each channel's field.

    Args:
        fields: For each channel to use, by its name, a fit of ``pp.LGCP(over=...)``, or of another ``Field``, to the
            same tracked variable.
        data: The spikes to decode.
        bin_width: For ``Events``.
        method: ``"grid"`` is the Bayes filter on a grid of the places that were visited, and can hold several
            hypotheses at once. ``"adaptive"`` is the point-process adaptive filter: one Gaussian, moved to the
            mode of each update. It is too sure of itself where fields have several peaks.
        smooth: Whether later spikes count too.
        diffusion: The walk's variance, or covariance, per unit of time. The default is from the fitted path, at the
            lag where it spreads fastest.
        level: Of the bands.
    """
    check_choice("method", method, ("grid", "adaptive"))
    check_probability("level", level)
    if not isinstance(fields, Mapping) or not fields or not all(_is_place_field(fit) for fit in fields.values()):
        raise ValueError("fields must map each channel's name to a fit of pp.LGCP(over=position).")
    if not isinstance(data, Events | Counts) or isinstance(data, Events) == (bin_width is None):
        raise ValueError("decode needs Counts, or Events and a bin_width.")
    binned, names = data.bin(bin_width) if isinstance(data, Events) else data, data._names or tuple(fields)[:1]
    for name in fields:
        check_choice("channel", name, names)
    columns = [names.index(name) for name in fields]
    counts, exposure = binned.counts[:, columns], binned.exposure[:, columns]
    chart = _tabulated(list(fields.values()), binned._equal_width("decode"), diffusion)
    with one_blas_thread():
        if method == "adaptive":
            return States.gaussian(binned, *_adaptive(chart, counts, exposure, smooth), level, word="position")
        mean, cov, lower, upper = _on_grid(chart, counts, exposure, smooth, level)
    return States(binned.centres, mean, cov, lower, upper, level, None, binned._clock, "position")


def _is_place_field(fit: Any) -> bool:
    return isinstance(fit, Fit) and fit._map_view is not fit


def _tabulated(fits: list[Fit], width: float, diffusion: Any) -> _Map:
    field = tracked_field(fits[0].model.terms)
    assert field is not None
    sides, dim = np.array(field.basis.domain), field.basis.dim
    axes = [np.linspace(low, high, _NODES[dim]) for low, high in sides]
    logs = np.log([fit._thinned(_FIELD_DRAWS).rate_map(mesh(axes)).mean for fit in fits]).T
    periods = np.diff(sides)[:, 0] * [factor.periodic for factor in field.basis.factors]
    paths = [field.for_record(each).values(np.arange(*time_span((each,)), width))[:, :dim] for each in fits[0]._records]
    if diffusion is None:
        longest = max(map(len, paths))
        if longest < 8:
            raise ValueError("The fitted path is too short to learn a diffusion from. Give diffusion=.")
        moves = {
            k: np.concatenate([path[k:] - path[:-k] for path in paths])
            for k in 2 ** np.arange(np.log2(longest) - 2, dtype=int)
        }
        step = max((each.T @ each / len(each) / lag for lag, each in moves.items()), key=np.trace)
    else:
        step = to_floats(diffusion, "diffusion") * width
        step = step * np.eye(dim) if step.ndim < 2 else step
        if step.shape != (dim, dim) or not np.linalg.eigvalsh(step)[0] > 0:
            raise ValueError(f"diffusion must be positive, or a {dim} by {dim} covariance; got {diffusion}.")
    return _Map(axes, periods, logs, np.concatenate(paths), step)


def _on_grid(chart: _Map, counts: np.ndarray, exposure: np.ndarray, smooth: bool, level: float) -> list[np.ndarray]:
    nodes, logs = chart.near_path()
    # A step much shorter than the grid's spacing would never leave its node.
    root = np.linalg.inv(np.linalg.cholesky(chart.step + np.diag(chart.spacing**2) / 12))
    moves = np.exp(-np.sum((chart.wrapped(nodes[:, None] - nodes) @ root.T) ** 2, axis=2) / 2) + 1e-30
    moves /= moves.sum(axis=1, keepdims=True)
    beliefs = counts @ logs.T - exposure @ np.exp(logs).T
    beliefs = np.exp(np.maximum(beliefs - beliefs.max(axis=1, keepdims=True), -300))
    for t, belief in enumerate(beliefs):
        belief *= beliefs[t - 1] @ moves if t else 1
        belief /= belief.sum()
    for t in range(len(beliefs) - 2 if smooth else -1, -1, -1):
        beliefs[t] *= moves @ (beliefs[t + 1] / (beliefs[t] @ moves))
    rows, tails = [], [(1 - level) / 2, (1 + level) / 2]
    for belief in beliefs:
        peak = nodes[np.argmax(belief)]
        offsets = chart.wrapped(nodes - peak)
        shift = belief @ offsets
        mean, offsets = chart.inside(peak + shift), offsets - shift
        ends = np.quantile(offsets, tails, axis=0, weights=belief, method="inverted_cdf") + np.outer(
            [-0.5, 0.5], chart.spacing
        )
        rows.append((mean, (offsets.T * belief) @ offsets, *(mean + ends)))
    return [np.array(column) for column in zip(*rows, strict=True)]


def _adaptive(chart: _Map, counts: np.ndarray, exposure: np.ndarray, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    dim, spacing, low = len(chart.axes), chart.spacing, np.array([axis[0] for axis in chart.axes])
    logs = chart.logs.reshape(*map(len, chart.axes), -1)
    table = np.stack([logs, *(np.gradient(logs, step, axis=k) for k, step in enumerate(spacing))], axis=-1)
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))

    def field(place: np.ndarray) -> np.ndarray:
        """Each channel's log rate and its gradient, interpolated."""
        position = (chart.inside(place) - low) / spacing
        cell = np.minimum(position.astype(int), len(table) - 2)
        return np.tensordot(np.prod(1 - np.abs(position - cell - corners), axis=1), table[tuple((cell + corners).T)], 1)

    nodes, logs = chart.near_path()
    rates = np.exp(logs)
    step, means, covs, priors = chart.step + 1e-6 * np.diag(spacing**2), [], [], []
    visited = chart.inside(chart.visited)
    prior = centre, spread = visited.mean(axis=0), np.atleast_2d(np.cov(visited.T)) + step
    # A pull toward the centre, just strong enough to keep the walk within the spread of the fitted path.
    shrink = np.eye(dim) - (0 if chart.periods.any() else step @ np.linalg.inv(spread) / 2)
    for own, widths in zip(counts, exposure, strict=True):
        precision, move, best, offsets = (
            np.linalg.inv(prior[1]),
            np.zeros(dim),
            -np.inf,
            chart.wrapped(nodes - prior[0]),
        )
        # Fields have several peaks, so the search starts from the best node.
        place = (
            prior[0]
            + offsets[np.argmax(logs @ own - rates @ widths - np.sum(offsets @ precision * offsets, axis=1) / 2)]
        )
        for _ in range(50):
            trial = np.where(chart.periods, place + move, chart.inside(place + move))
            values, offset = field(trial), trial - prior[0]
            masses = widths * np.exp(values[:, 0])
            value = own @ values[:, 0] - masses.sum() - offset @ precision @ offset / 2
            if value > best:
                place, best, cov = trial, value, np.linalg.inv(precision + (values[:, 1:].T * masses) @ values[:, 1:])
                move = cov @ ((own - masses) @ values[:, 1:] - precision @ offset)
            else:
                move = move / 2
            if np.abs(move / spacing).max() < 0.02:
                break
        means.append(place)
        covs.append(cov)
        prior = centre + shrink @ (place - centre), shrink @ cov @ shrink.T + step
        priors.append(prior)
    for t in range(len(means) - 2 if smooth else -1, -1, -1):
        gain = covs[t] @ shrink.T @ np.linalg.inv(priors[t][1])
        means[t], covs[t] = (
            means[t] + gain @ (means[t + 1] - priors[t][0]),
            covs[t] + gain @ (covs[t + 1] - priors[t][1]) @ gain.T,
        )
    return chart.inside(np.array(means)), np.array(covs)
