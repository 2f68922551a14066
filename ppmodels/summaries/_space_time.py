"""The K function in space and time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.plotting import axes, plain
from ppmodels.data import Events
from ppmodels.data._replicates import Records, as_records, flattened
from ppmodels.data.core._clock import to_floats
from ppmodels.domains._axes import on_axes
from ppmodels.domains._stretches import observed_until
from ppmodels.summaries._curve import lags, ratio
from ppmodels.summaries._pairs import in_parts

_LAGS = 12
# The default lags reach no further than holds about so many neighbours.
_NEIGHBOURS = 100
_OVERLAPS = 1025


@dataclass(frozen=True, repr=False)
class SpaceTimeK:
    """``values[i, j]`` is at the distance ``r[i]`` and the lag ``h[j]``. ``null`` is ``2 pi r^2 h``, as for Poisson."""

    r: np.ndarray
    h: np.ndarray
    values: np.ndarray
    null: np.ndarray
    _unit: str = ""

    def __repr__(self) -> str:
        return f"SpaceTimeK({len(self.r)} distances up to {self.r.max():g}, {len(self.h)} lags up to {self.h.max():g})"

    def plot(self, ax: Any = None) -> Any:
        """How many times as many close pairs there are as for Poisson events. Returns the axes."""
        return draw_ratios(axes(ax, (5.4, 4.0)), self, ratio(self.values, self.null), "K over that of Poisson events")


def draw_ratios(ax: Any, k: SpaceTimeK, ratios: np.ndarray, label: str) -> Any:
    from matplotlib.colors import LogNorm

    rows, columns = np.argsort(k.r), np.argsort(k.h)
    known = ratios[np.isfinite(ratios) & (ratios > 0)]
    top = max(2.0, np.exp(np.abs(np.log(known)).max(initial=0)))
    shown = np.maximum(ratios, 1 / top)[np.ix_(rows, columns)].T
    drawn = ax.pcolormesh(k.r[rows], k.h[columns], shown, cmap="RdBu_r", norm=LogNorm(1 / top, top), shading="nearest")
    ax.set(xlabel="distance r", ylabel=plain(f"lag h ({k._unit})" if k._unit else "lag h"))
    ax.figure.colorbar(drawn, ax=ax, pad=0.02, label=label)
    return ax


def space_time_k(
    events: Any, r: Any = None, h: Any = None, *, intensity: Any = None, correction: str = "isotropic"
) -> SpaceTimeK:
    """The mean number of other events within a distance ``r`` and a lag ``h``, earlier or later, over the intensity.

    ``K(r, h) = |W| T / (n (n - 1)) * sum of e_ij`` over ordered pairs (Diggle and others, 1995). With an intensity it
    is ``sum of e_ij / (intensity_i intensity_j) / (|W| T)``. The time is linear in the pairs within the longest lag.

    Args:
        events: Located events, or replicates, whose sums and normalisers are added. Channels are pooled.
        r, h: Distances and lags. The defaults are 12 of each, up to a quarter of the region and of the window, or less
            if events are dense.
        intensity: Per unit of time and area: a number, a function, a fit, or its value at each event.
        correction: With ``"isotropic"``, ``e_ij`` is Ripley's weight, doubled if only one of the two times at that lag
            from event i is in the window. With gaps, time has the translation weight instead. ``"none"`` has neither.

    Example:
        >>> events = pp.Poisson().simulate({"rate": 50.0}, (0, 10), region=((0, 1), (0, 1)))
        >>> k = pp.summaries.space_time_k(events, [0.1, 0.2], [1.0])
        >>> (k.values / k.null).round()
        array([[1.],
               [1.]])
    """
    check_choice("correction", correction, ("isotropic", "none"))
    records = as_records(events)
    if not isinstance(records[0], Events) or records[0].region is None:
        raise ValueError(f"space_time_k needs Events with locations= and region=; got {records[0]!r}.")
    for record in records:
        record._plane._need_lengths()
    records = flattened(records, False)
    r, h = _lags(records, r, h)
    distances, by_r = np.unique(r, return_inverse=True)
    delays, by_h = np.unique(h, return_inverse=True)
    sums = np.zeros((len(distances), len(delays)))
    norm = 0.0
    for k, record in enumerate(records):
        inverse = np.ones(len(record)) if intensity is None else 1 / _intensity_at(intensity, record, k, len(records))
        sums += _sums(record, inverse, distances, delays, correction == "isotropic")
        volume = record.domain.measure
        norm += len(record) * (len(record) - 1) / (volume or 1) if intensity is None else volume
    values = ratio(sums.cumsum(axis=0).cumsum(axis=1), norm)
    if correction == "isotropic":
        import shapely

        values[distances > min(shapely.minimum_bounding_radius(each._plane._region.geometry) for each in records)] = (
            np.nan
        )
        values[:, delays > min(each.duration for each in records) / 2] = np.nan
    return SpaceTimeK(r, h, values[np.ix_(by_r, by_h)], 2 * np.pi * np.outer(r**2, h), records[0].unit or "")


def _lags(records: Records, r: Any, h: Any) -> tuple[np.ndarray, np.ndarray]:
    side = min(each._plane._region.sides.min() for each in records) / 4
    span = min(each.duration for each in records) / 4
    rate = sum(map(len, records)) / sum(each.domain.measure for each in records)
    shares = (
        min(1.0, (_NEIGHBOURS / max(2 * np.pi * side**2 * span * rate, 1)) ** (1 / 3)) * np.arange(1, _LAGS + 1) / _LAGS
    )
    if h is not None:
        h = np.atleast_1d(
            records[0]._clock.duration(h) if np.ndim(h) == 0 else [records[0]._clock.duration(each) for each in h]
        )
        if not len(h) or not 0 <= to_floats(h, "h").min() <= h.max() < np.inf:
            raise ValueError(f"h must be a list of finite lags, 0 or more; got {h}.")
    return side * shares if r is None else lags(r, records), span * shares if h is None else h.astype(float)


def _intensity_at(intensity: Any, record: Events, k: int, n_records: int) -> np.ndarray:
    places = record._event_places()
    if not len(places):
        return np.zeros(0)
    if hasattr(intensity, "intensity"):
        values = intensity.intensity(places, data=record).mean.reshape(len(places), -1).sum(axis=1)
    elif callable(intensity):
        values = on_axes(intensity)(*places.T)
    else:
        values = (
            intensity[k] if n_records > 1 and np.ndim(intensity[0] if isinstance(intensity, list) else 0) else intensity
        )
    values = to_floats(values, "intensity")
    if values.shape not in ((), (len(places),)) or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"intensity must be above 0 at each of the {len(places)} events; got shape {values.shape}.")
    return np.broadcast_to(values, len(places))


def _sums(record: Events, inverse: np.ndarray, r: np.ndarray, h: np.ndarray, is_corrected: bool) -> np.ndarray:
    from ppmodels.summaries._edge_weights import nearby_edges
    from ppmodels.summaries._space_time_loops import add_pairs

    places = np.ascontiguousarray(record._event_places())
    edges = record._plane._region.edges if is_corrected else np.zeros((0, 4))
    near = nearby_edges(np.ascontiguousarray(places[:, 1:].T), edges, max(float(r[-1]), 1e-300))
    window = np.array(record.window if is_corrected else (-1e300, 1e300))
    overlaps = np.zeros(0)
    if is_corrected and record._has_gaps:
        stretches = record._stretches
        later = observed_until(stretches, np.add.outer(np.linspace(0, h[-1], _OVERLAPS), stretches).ravel())
        overlaps = np.diff(later.reshape(_OVERLAPS, -1, 2)).sum(axis=(1, 2)) / np.diff(stretches).sum()
    weights = np.array(inverse, dtype=float)
    n_pairs = len(places) ** 2 * min(1, 2 * h[-1] / record.duration)
    parts = in_parts(
        lambda *rows: add_pairs(*rows, places, weights, r, h, near, window, overlaps), len(places), n_pairs
    )
    return np.sum(parts, axis=0)
