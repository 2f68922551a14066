"""The measures by name: their options, their constants, and matrices of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_positive
from ppmodels._core.parallel import run_each
from ppmodels.data.core._clock import Clock, to_floats
from ppmodels.distances._quadrature import common_length, intensity_products, self_overlap
from ppmodels.distances._sequences import Train, listed, pooled_precision, precision_root, trains_of, unit_among

_MARKED = {"precision", "marks"}
_OPTIONS = {
    "filter": _MARKED | {"tau", "smoother", "burst", "refractory", "tolerance"},
    "intensity": _MARKED | {"tau", "tolerance"},
    "cooccurrence": _MARKED,
    "smooth_cooccurrence": _MARKED | {"tau"},
    "interval": _MARKED,
    "van_rossum": {"tau", "burst", "refractory"},
    "victor_purpura": {"tau"},
}
_INNER_PRODUCTS = ("filter", "intensity", "van_rossum")
_TILE = 256
# Relative, for a matrix that may have been computed in single precision.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Measure:
    method: str
    tau: Any = None
    precision: Any = None
    marks: Any = None
    smoother: Callable[[np.ndarray], Any] | None = None
    burst: float | None = None
    refractory: float | None = None
    tolerance: float | None = None

    @classmethod
    def of(cls, method: str, kind: str, options: dict[str, Any]) -> "Measure":
        check_choice("method", method, _OPTIONS)
        check_choice("kind", kind, ("distance", "similarity", "correlation"))
        # One tau serves a loop over the methods, and asking for no marks is never wrong.
        idle = {"tau"} | ({"marks"} if np.size(options.get("marks", 0)) == 0 else set())
        for name in {name for name, value in options.items() if value is not None} - idle:
            check_choice(
                f"option of {method!r}", name, [each.name for each in fields(cls) if each.name in _OPTIONS[method]]
            )
        if (kind == "correlation" and method not in _INNER_PRODUCTS) or (
            kind != "distance" and method == "victor_purpura"
        ):
            raise ValueError(f"{method!r} has no {kind}. Only {', '.join(_INNER_PRODUCTS)} are inner products.")
        if not 0 <= (options.get("burst") or 0) <= 1:
            raise ValueError(f"burst must be from 0 to 1; got {options['burst']}.")
        return cls(method, **{name: value for name, value in options.items() if value is not None})

    def scale(self, clock: Clock) -> float:
        if "tau" not in _OPTIONS[self.method] or (self.smoother is not None and not self.burst):
            return 1.0
        if self.tau is None:
            raise ValueError(f"{self.method!r} needs tau, its time scale, in the unit of the times.")
        return (
            np.inf
            if self.method == "victor_purpura" and self.tau == np.inf
            else check_positive("tau", clock.duration(self.tau))
        )


class _Sums:
    """A measure between any two of some trains."""

    def __init__(self, measure: Measure, trains: list[Train], clock: Clock) -> None:
        from ppmodels.distances import _loops as loops

        method, self.tau, width = measure.method, measure.scale(clock), trains[0].marks.shape[1]
        root = precision_root(pooled_precision(trains) if measure.precision is None else measure.precision, width)
        times, marks = [each.times for each in trains], [each.marks @ root for each in trains]
        sizes = np.array([len(each) for each in times])
        if method in ("filter", "intensity") and not sizes.all():
            raise ValueError(
                f"Sequence {np.argmin(sizes)} is empty, and {method!r} compares shapes, which it has none of. "
                "'van_rossum', 'victor_purpura' and the other measures are defined for it."
            )
        if method == "interval":
            length = common_length([each.length for each in trains])
            times = [np.concatenate([[0], each, [length]]) for each in times]
            marks = [np.pad(each, ((1, 1), (0, 0))) if width else np.zeros((len(each) + 2, 0)) for each in marks]
        weights = [
            loops.depressed(each, self.tau, measure.burst) if measure.burst else np.ones(len(each)) for each in times
        ]
        if measure.refractory is not None:
            recovery = check_positive("refractory", clock.duration(measure.refractory))
            weights = [
                own * -np.expm1(-np.diff(each, prepend=-np.inf) / recovery)
                for own, each in zip(weights, times, strict=True)
            ]
        self.arrays = (*map(np.concatenate, (times, marks, weights)), np.cumsum([0, *map(len, times)]))
        self.tolerance = 1e-12 if measure.tolerance is None else check_positive("tolerance", measure.tolerance)
        self.loops, self.table = loops, np.zeros(0)
        self.kind, self.constant = {
            "filter": (loops.EXPONENTIAL, 1 / (8 * self.tau)),
            "van_rossum": (loops.EXPONENTIAL, 0.5),
            "intensity": (loops.GAUSSIAN, 1 / (2 * np.sqrt(np.pi) * self.tau)),
            "cooccurrence": (loops.COUNTED, 1.0),
            "smooth_cooccurrence": (loops.SMOOTHED, 1.0),
            "interval": (loops.INTERVAL, 1.0),
            "victor_purpura": (loops.EDIT, 1.0),
        }[method]
        if measure.smoother is not None:
            self.kind, self.constant, (self.tau, self.table) = loops.TABULATED, 1.0, self_overlap(measure.smoother)
        self.divisors = np.ones(len(trains))
        if method in ("filter", "intensity"):
            self.constant, self.divisors = self.constant * np.prod(np.diag(root)) / (4 * np.pi) ** (width / 2), sizes
        self.sweeps = self.kind == loops.EXPONENTIAL and not width

    def tile(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """``rows`` and ``columns`` are runs of sequences. If they are the same run, the result is exactly symmetric."""
        (times, _, weights, first), same = self.arrays, rows[0] == columns[0]
        if self.sweeps:
            events = np.concatenate([np.arange(first[run[0]], first[run[-1] + 1]) for run in (rows, columns)])
            owners = np.repeat(np.arange(len(rows) + len(columns)), np.diff(first)[np.append(rows, columns)])
            order = np.argsort(times[events], kind="stable" if len(rows) == 1 else None)
            sums = self.loops.sweep(
                times[events[order]], weights[events[order]], owners[order], len(rows), len(columns), self.tau
            )
        else:
            sums = np.zeros((len(rows), len(columns)))
            i, j = np.triu_indices(len(rows)) if same else np.indices(sums.shape).reshape(2, -1)
            settings = self.tau, self.tolerance, self.table
            sums[i, j] = self.loops.pair_values(self.kind, self.arrays, self.arrays, rows[i], columns[j], *settings)
        sums = np.triu(sums) + np.triu(sums, 1).T if same else sums
        return self.constant * sums / np.outer(self.divisors[rows], self.divisors[columns])

    def matrix(self, n: int, m: int | None) -> np.ndarray:
        """Among the first ``n``, or between those and the ``m`` after them."""
        size = _TILE if self.sweeps else _TILE // 8
        rows, columns = (
            np.split(run, range(size, len(run), size)) for run in (np.arange(n), np.arange(m or n) + n * bool(m))
        )
        tiles = [(one, other) for one in rows for other in columns if one[0] <= other[0]]
        out = np.empty((n, m or n))

        def fill(tile: tuple[np.ndarray, np.ndarray]) -> None:
            out[np.ix_(tile[0], tile[1] - n * bool(m))] = values = self.tile(*tile)
            if m is None:
                out[np.ix_(tile[1], tile[0])] = values.T

        if len(tiles) == 1:
            fill(tiles[0])
        else:
            run_each(fill, tiles, None, "measuring", threads=True)
        return out


def _matrix(measure: Measure, kind: str, sequences: list[Any], others: list[Any] | None) -> np.ndarray:
    everything, n = sequences + (others or []), len(sequences)
    are_fits = [hasattr(each, "intensity") for each in everything]
    if any(are_fits):
        if not all(are_fits) or measure.method != "intensity" or measure.precision is not None:
            raise ValueError("Fits can be compared only with other fits, by method='intensity' and with no marks.")
        products = intensity_products(everything)
        values, own = products if others is None else products[:n, n:], np.diag(products)
    else:
        clock = Clock(unit=unit_among(everything))
        trains = trains_of(everything, measure.marks if "marks" in _OPTIONS[measure.method] else ())
        sums = _Sums(measure, trains, clock)
        values = sums.matrix(n, None if others is None else len(others))
        if kind != "similarity" and measure.method in _INNER_PRODUCTS:
            alone = np.arange(len(trains))[:, None]
            own = np.diag(values) if others is None else np.array([sums.tile(k, k)[0, 0] for k in alone])
    if kind == "similarity":
        return values
    if measure.method not in _INNER_PRODUCTS:
        values = values if measure.method == "victor_purpura" else 1 - values
        return np.where(np.abs(values) < 1e-13, 0.0, values)
    rows, columns = own[:n, None], own[-values.shape[1] :]
    if kind == "distance":
        return norm_distance(values, rows, columns)
    if not own.all():
        raise ValueError(f"Sequence {np.argmin(own)} is empty, so it has no correlation. Use a distance.")
    return np.clip(values / np.sqrt(rows * columns), -1, 1)


def pairwise(
    sequences: Sequence[Any],
    method: str,
    *,
    others: Sequence[Any] | None = None,
    kind: str = "distance",
    tau: Any = None,
    precision: Any = None,
    **options: Any,
) -> np.ndarray:
    """A measure between each two sequences, or from each to each of ``others``, on threads.

    The result suits scikit-learn's ``metric="precomputed"`` or, for a similarity, ``kernel="precomputed"``. By default
    one precision comes from the marks of all the sequences, ``others`` included. See ``similarity`` for the options.

    Args:
        kind: ``"distance"``, ``"similarity"`` or ``"correlation"``.

    Example:
        >>> pp.distances.pairwise([[1.0, 2.0], [1.5], []], "victor_purpura", tau=1.0)
        array([[0. , 1.5, 2. ],
               [1.5, 0. , 1. ],
               [2. , 1. , 0. ]])
    """
    measure = Measure.of(method, kind, options | {"tau": tau, "precision": precision})
    return _matrix(measure, kind, listed(sequences, "sequences"), None if others is None else listed(others, "others"))


def similarity(x: Any, y: Any, method: str, *, tau: Any = None, precision: Any = None, **options: Any) -> float:
    """How alike two sequences are. Times count from the start of each one's window.

    With ``d`` the lag between two events and ``q`` the squared distance of their marks under the precision:

    =========================  ==================================================================================
    ``"filter"``               The inner product of the sequences smoothed by ``exp(-t / tau) / (2 tau)``, each
                               divided by its count: the mean of ``exp(-|d| / tau) / (8 tau)`` over all pairs.
    ``"intensity"``            The same with a normal density of standard deviation ``tau``; or, for two fits,
                               with their intensities.
    ``"cooccurrence"``         The pairs that are closer than half of every gap beside them, over ``sqrt(n m)``.
    ``"smooth_cooccurrence"``  The mean of ``exp(-|d| / tau)`` from each event to the nearest of the other.
    ``"interval"``             The mean over the window of the shorter current gap over the longer.
    ``"van_rossum"``           Half the sum of ``exp(-|d| / tau)`` over all pairs. Marks play no part.
    ``"victor_purpura"``       A distance only: deleting or inserting costs 1, and moving ``|d| / tau``.
    =========================  ==================================================================================

    Marks multiply a term by the overlap of two normal densities in the first two, and by ``exp(-q)`` in the next three.
    In ``"cooccurrence"``, events at the same time pair off, each at most once.

    Args:
        x, y: ``Events``, or arrays of times.
        method: As above.
        tau: The time scale, for the methods that have one.
        precision: Of the marks: a matrix, its diagonal or a number. The default is ``default_precision([x, y])``.
        **options: ``marks`` names those to use; the default is all, and ``()`` is none. For the filter, ``smoother``
            is your own function of the lag. For it and van Rossum, ``burst`` from 0 to 1 makes an event add only
            ``1 - burst * level``, and ``refractory`` is the time in which its weight recovers after the event before.
            ``tolerance`` (1e-12) bounds the relative error from skipping distant pairs.

    Example:
        >>> print(round(pp.distances.similarity([0.1, 0.4, 0.75], [0.15, 0.5, 0.7, 0.95], "filter", tau=1), 6))
        0.090591
    """
    return float(pairwise([x], method, others=[y], kind="similarity", tau=tau, precision=precision, **options)[0, 0])


def distance(x: Any, y: Any, method: str, *, tau: Any = None, precision: Any = None, **options: Any) -> float:
    """For an inner product ``k``, ``sqrt(k(x, x) + k(y, y) - 2 k(x, y))``; else one minus the ``similarity``."""
    return float(pairwise([x], method, others=[y], kind="distance", tau=tau, precision=precision, **options)[0, 0])


def correlation(x: Any, y: Any, method: str, *, tau: Any = None, precision: Any = None, **options: Any) -> float:
    """For an inner product ``k``, ``k(x, y) / sqrt(k(x, x) k(y, y))``. See ``similarity``."""
    return float(pairwise([x], method, others=[y], kind="correlation", tau=tau, precision=precision, **options)[0, 0])


def norm_distance(products: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A square that is only rounding error is zero. Its root would be far larger."""
    squares = rows + columns - 2 * products
    return np.sqrt(np.where(squares > 1e-13 * (rows + columns), squares, 0.0))


def _symmetric(matrix: Any, name: str) -> np.ndarray:
    array = to_floats(matrix, name)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a square matrix of finite numbers; got shape {array.shape}.")
    if np.abs(array - array.T).max() > _ROUNDING * np.abs(array).max():
        raise ValueError(f"{name} must be symmetric: among the sequences of one collection.")
    return (array + array.T) / 2


def kernel_to_distance(kernel: Any, method: str = "norm", *, scale: float = 1.0) -> np.ndarray:
    """Distances, with a zero diagonal, from a matrix ``K`` of similarities.

    ``"norm"`` is ``sqrt(Kxx + Kyy - 2 Kxy)`` and ``"angle"`` is the arc cosine of the correlation. Both are metrics if
    ``K`` is positive semi-definite. ``"correlation"`` is one minus that, and ``"exponential"`` is ``exp(-K / scale)``.
    """
    check_choice("method", method, ("norm", "angle", "correlation", "exponential"))
    kernel = _symmetric(kernel, "kernel")
    own = np.diag(kernel)
    if method == "norm":
        if np.any(2 * kernel - own - own[:, None] > _ROUNDING * np.abs(kernel).max()):
            raise ValueError("Some squared distances are negative, so kernel is not an inner product.")
        return norm_distance(kernel, own[:, None], own)
    if method == "exponential":
        return np.exp(-kernel / check_positive("scale", scale)) * (1 - np.eye(len(own)))
    if not np.all(own > 0):
        raise ValueError(f"The kernel's diagonal is {own.min():g} at {np.argmin(own)}, so there is no correlation.")
    cosines = np.clip(kernel / np.sqrt(np.outer(own, own)), -1, 1)
    return np.arccos(cosines) if method == "angle" else 1 - cosines


def distance_to_kernel(
    distances: Any, method: str = "centring", *, scale: float = 1.0, clip: bool = True
) -> np.ndarray:
    """Similarities from a matrix ``D`` of distances.

    ``"centring"`` is the classical ``-J D^2 J / 2``, ``"gaussian"`` is ``exp(-D^2 / (2 scale^2))`` and
    ``"exponential"`` is ``exp(-D / scale)``. With ``clip``, negative eigenvalues become zero.
    """
    check_choice("method", method, ("centring", "gaussian", "exponential"))
    distances, scale = _symmetric(distances, "distances"), check_positive("scale", scale)
    if distances.min() < 0:
        raise ValueError(f"distances must be 0 or more; got {distances.min():g}.")
    if method == "centring":
        halves = -(distances**2) / 2
        kernel = halves - halves.mean(axis=0) - halves.mean(axis=1)[:, None] + halves.mean()
    else:
        kernel = np.exp(-distances / scale if method == "exponential" else -((distances / scale) ** 2) / 2)
    if clip:
        values, axes = np.linalg.eigh(kernel)
        kernel = kernel - (axes * np.minimum(values, 0)) @ axes.T
    return (kernel + kernel.T) / 2
