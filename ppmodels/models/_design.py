"""A basis and covariates as one design matrix, evaluated in NumPy."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.padding import pad
from ppmodels.bases import Basis
from ppmodels.bases._basis import check_covers
from ppmodels.data import Counts, Pattern, Raster, Signal
from ppmodels.data._clock import to_floats
from ppmodels.data._grid import AxisPlan, Grid, make_grid
from ppmodels.data._narrow import Guide, Probe, find_guides
from ppmodels.data._region import as_region
from ppmodels.data._replicates import Records, extent, regions_of, time_span
from ppmodels.data._sweep import Nodes, swept_breaks, swept_nodes
from ppmodels.distributions._quadrature import coverage, gauss, nodes_in, panel_breaks
from ppmodels.distributions._rates import smooth_plan

Covariate = Callable[..., Any]


def check_covariate(covariate: Any, name: str) -> Covariate:
    if not callable(covariate):
        raise ValueError(
            f"{name} must be a function, a pp.Signal or a pp.Raster; got {type(covariate).__name__}. Its "
            "values are needed over the whole window, not only at the events."
        )
    return covariate


def named_covariates(covariates: Any) -> dict[str, Covariate]:
    """From a dict, a list or a single covariate."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        listed = covariates if isinstance(covariates, Sequence) else [covariates]
        covariates = {f"x{k}": each for k, each in enumerate(listed)}
    return {str(name): check_covariate(each, f"The covariate {name!r}") for name, each in covariates.items()}


def bind(covariate: Covariate, name: str, records: Records) -> Covariate:
    """A covariate in the data's own coordinates."""
    dim = getattr(records[0], "dim", None)
    if (isinstance(covariate, Raster) and dim != 2) or (isinstance(covariate, Signal) and dim not in (None, 1)):
        raise ValueError(f"{name} is a {type(covariate).__name__}, which cannot be evaluated on {records[0]!r}.")
    if not isinstance(covariate, Signal):
        return covariate
    clocks = {record._clock for record in records}
    if covariate._clock.origin is not None and len(clocks) > 1:
        raise ValueError(f"{name} has datetimes, but each replicate counts from its own start. Use numbers.")
    signal = covariate._on_clock(records[0]._clock)
    if any(np.array_equal(signal.times, np.unique(getattr(record, "times", []))) for record in records):
        raise ValueError(f"{name} is given only at the events. Its values are needed over the whole window.")
    return signal


def check_arguments(function: Callable[..., Any], name: str, dim: int, *keywords: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled functions need not have one
        return
    try:
        signature.bind(*range(dim), **dict.fromkeys(keywords))
    except TypeError:
        wanted = ", ".join([("t", "x, y", "x, y, z")[dim - 1], *keywords])
        raise ValueError(f"{name} takes {signature}, but for these data it must take ({wanted}).") from None


def evaluate(covariate: Covariate, name: str, at: np.ndarray) -> np.ndarray:
    """Finite values, shape ``(len(at),)``."""
    if not len(at):
        return np.zeros(0)
    check_arguments(covariate, name, 1 if at.ndim == 1 else at.shape[1])
    values = to_floats(covariate(at) if at.ndim == 1 else covariate(*at.T), name)
    if values.shape not in ((), (len(at),), (len(at), 1)):
        raise ValueError(f"{name} gave shape {values.shape} for {len(at)} places; it must give one value each.")
    values = np.broadcast_to(values.ravel(), len(at))
    missing = ~np.isfinite(values)
    if missing.any():
        raise ValueError(
            f"{name} is missing (NaN or infinite) between {at[missing].min(axis=0)} and "
            f"{at[missing].max(axis=0)}. Values are needed over the whole window: fill them, or cut the window."
        )
    return values


def _is_plain(covariate: Covariate | None) -> bool:
    """Whether it is a function of unknown shape. Samples and pixels say where they change."""
    return covariate is not None and not isinstance(covariate, Signal | Raster)


def _guides(probes: list[Probe], records: Records) -> tuple[Guide, ...]:
    """Counts need none, as their rate is taken at the centres of bins."""
    if not probes or isinstance(records[0], Counts):
        return ()
    places = np.concatenate([record._places for record in records])
    if isinstance(records[0], Pattern):
        return find_guides(probes, regions_of(records), places)
    return find_guides(probes, tuple(as_region(record.window) for record in records), places[:, None])


class _Columns:
    """A matrix with a row for each place. ``guides`` are to the narrow features of its functions."""

    guides: tuple[Guide, ...]

    def __call__(self, at: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def functions(self) -> list[Covariate]:
        raise NotImplementedError

    def on_cells(self, grid: Grid | Nodes) -> np.ndarray:
        return _on_cells(self, grid)

    def breaks(self, span: tuple[float, float], basis: Basis | None = None) -> np.ndarray:
        signals = [each.times for each in self.functions() if isinstance(each, Signal)]
        narrow = [swept_breaks((as_region(span),), self.guides)] if self.guides else []
        return np.concatenate([np.zeros(0) if basis is None else basis._breaks(), *signals, *narrow])

    def plans(self, bounds: np.ndarray, basis: Basis | None = None) -> list[AxisPlan]:
        """Cut at every knot and pixel edge. If all is constant between those, one node a cell is exact."""
        rasters = [each for each in self.functions() if isinstance(each, Raster)]
        stepped = sum(raster.interpolation == "nearest" for raster in rasters) == len(self.functions())
        plans = []
        for axis in range(len(bounds)):
            sources = rasters + ([] if basis is None else [basis])
            breaks = np.unique(np.concatenate([np.zeros(0), *(source._breaks(axis) for source in sources)]))
            scale = np.inf if stepped else smooth_plan(bounds, axis).scale
            plans.append(AxisPlan(tuple(breaks.tolist()), scale if basis is None else min(scale, basis._scale(axis))))
        return plans


@functools.lru_cache(maxsize=4)
def _on_cells(columns: _Columns, grid: Grid | Nodes) -> np.ndarray:
    return pad(columns(grid.points), 128, repeat=True)


@dataclass(frozen=True, eq=False)
class Design(_Columns):
    """The basis (or a column of ones), then the covariates, then the offset."""

    basis: Basis | None
    covariates: dict[str, Covariate]
    offset: Covariate | None = None
    guides: tuple[Guide, ...] = ()

    def __call__(self, at: np.ndarray) -> np.ndarray:
        first = np.ones((len(at), 1)) if self.basis is None else self.basis.design(at)
        offset = np.zeros(len(at)) if self.offset is None else evaluate(self.offset, "The offset", at)
        return np.column_stack([first, self.covariate_values(at), offset])

    def on(self, records: Records) -> "Design":
        """With the basis over the data's window, and covariates in the data's coordinates."""
        design = Design(
            None if self.basis is None else check_covers(self.basis.over(extent(records)), extent(records)),
            {name: bind(each, f"The covariate {name!r}", records) for name, each in self.covariates.items()},
            None if self.offset is None else bind(self.offset, "The offset", records),
        )
        return replace(design, guides=_guides(design._probes(), records))

    def _probes(self) -> list[Probe]:
        named = [(f"The covariate {name!r}", each, False) for name, each in self.covariates.items()]
        return [
            Probe(functools.partial(evaluate, each, name), name, is_log)
            for name, each, is_log in [*named, ("The offset", self.offset, True)]
            if each is not None and _is_plain(each)
        ]

    def probe(self, coefficients: np.ndarray, is_log: bool) -> Probe | None:
        """The terms of the predictor that are plain functions. A smooth covariate can still give a narrow rate."""
        probes = self._probes()
        if not probes:
            return None
        plain = [_is_plain(each) for each in (*self.covariates.values(), self.offset)]
        slopes = coefficients[:, -len(plain) :][:, plain]
        return Probe(functools.partial(_steepest, probes, slopes), "The intensity", is_log)

    def arguments(self) -> list[str]:
        basis = [] if self.basis is None else [repr(self.basis)]
        covariates = [f"covariates={list(self.covariates)}"] if self.covariates else []
        return basis + covariates + ([] if self.offset is None else ["offset"])

    def covariate_values(self, at: np.ndarray) -> np.ndarray:
        columns = [evaluate(each, f"The covariate {name!r}", at) for name, each in self.covariates.items()]
        return np.reshape(columns, (len(columns), len(at))).T

    def functions(self) -> list[Covariate]:
        return [*self.covariates.values(), *([] if self.offset is None else [self.offset])]

    def breaks(self, span: tuple[float, float], basis: Basis | None = None) -> np.ndarray:
        return super().breaks(span, basis or self.basis)

    def plans(self, bounds: np.ndarray, basis: Basis | None = None) -> list[AxisPlan]:
        return super().plans(bounds, basis or self.basis)

    def moments(self, records: Records) -> tuple[np.ndarray, np.ndarray, float]:
        """Over the windows: each covariate's mean and standard deviation, and the log mean of exp(offset)."""
        at, weights = self._grid(records)
        values = self.covariate_values(at)
        mean = np.average(values, axis=0, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
        offset = np.zeros(len(at)) if self.offset is None else evaluate(self.offset, "The offset", at)
        level = offset.max() + np.log(np.average(np.exp(offset - offset.max()), weights=weights))
        return mean, np.where(sd > 1e-12 * np.abs(mean), sd, np.where(mean == 0, 1, np.abs(mean))), level

    def _grid(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(records[0], Pattern):
            regions = regions_of(records)
            plans = tuple(self.plans(extent(records)))
            grid = swept_nodes(regions, plans, self.guides) if self.guides else make_grid(regions, plans)
            return grid.points, grid.volumes
        if isinstance(records[0], Counts):
            widths = [np.full(len(record), record.bin_width) for record in records]
            return np.concatenate([record.centres for record in records]), np.concatenate(widths)
        windows = np.array([record.window for record in records])
        cuts = panel_breaks(time_span(records), windows.ravel(), self.breaks(time_span(records)))
        weights = np.outer(coverage(cuts[:-1], windows) * np.diff(cuts), gauss()[1])
        return nodes_in(cuts[:-1], cuts[1:], gauss())[weights > 0], weights[weights > 0]


def _steepest(probes: list[Probe], slopes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The predictor of the channel whose slopes are largest."""
    own = slopes[np.argmax(np.abs(slopes).sum(axis=1))]
    return np.sum([slope * probe.function(at) for slope, probe in zip(own, probes, strict=True)], axis=0)


@dataclass(frozen=True, eq=False)
class KnownIntensity(_Columns):
    """A design whose only column is an intensity with no parameters."""

    function: Covariate
    guides: tuple[Guide, ...] = ()

    def __call__(self, at: np.ndarray) -> np.ndarray:
        values = evaluate(self.function, "The intensity", at)
        if (values < 0).any():
            raise ValueError(f"The intensity is negative at {at[np.argmax(values < 0)]}. It must be 0 or more.")
        return values[:, None]

    def functions(self) -> list[Covariate]:
        return [self.function]

    def probe(self, coefficients: np.ndarray, is_log: bool) -> Probe | None:
        if not _is_plain(self.function):
            return None
        return Probe(functools.partial(evaluate, self.function, "The intensity"), "The intensity")
