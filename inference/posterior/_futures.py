"""Simulated data sets, and what they say together: a table, a map, and a file for pyCSEP."""

import os
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ppmodels._core.disk import write_whole
from ppmodels._core.errors import ExplosionError, check_choice, check_positive, check_probability
from ppmodels.data import Events
from ppmodels.data.core._clock import to_floats
from ppmodels.data.core._crs import DEGREES, converted
from ppmodels.distributions.excitation._magnitudes import Magnitudes, rounding_slack
from ppmodels.domains._grid import check_cells
from ppmodels.domains._region import Region, mesh, overlap
from ppmodels.inference.posterior._band import Band

_CELLS = 2500
_MOST_SHOWN = 5
# Of a region's area. Two projections of one outline differ by less.
_SLIVER = 1e-3
_CSEP_COLUMNS = ["lon", "lat", "mag", "time_string", "depth", "catalog_id", "event_id"]


class _NoData(ExplosionError, AttributeError):
    """It is an ``AttributeError`` too, so that ``hasattr`` answers no."""


@dataclass(frozen=True, repr=False)
class Exploded:
    """In place of a simulated record that passed the cap. Its length is the cap, and it has no events to read."""

    cap: int
    _cause: str
    _is_binned: bool

    def __repr__(self) -> str:
        return f"Exploded(over {self.cap:,} events)"

    def __len__(self) -> int:
        return self._refuse() if self._is_binned else self.cap

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise _NoData(
            "This draw exploded, so it has no events to read. Count it as more extreme than any other, as the "
            f"simulations' table does. {self._cause}"
        )


class Simulations(list[Any]):
    """A list of simulated data sets, one for each draw.

    A draw that passed the cap on events keeps its place, with the cap for its length. To read its events is an
    ``ExplosionError``. ``is_exploded`` says which those are, and tables and maps count them as infinitely many.
    """

    # The law that their magnitudes were drawn from, if there is one.
    _law: Magnitudes | None = None

    def __repr__(self) -> str:
        if len(self) <= _MOST_SHOWN:
            return super().__repr__()
        note = f"; {self.exploded} exploded" if self.exploded else ""
        return f"[{self[0]!r}, and {len(self) - 1} more{note}]"

    @property
    def is_exploded(self) -> np.ndarray:
        """For each draw, whether it passed the cap."""
        return np.array([isinstance(each[0] if isinstance(each, list) else each, Exploded) for each in self], bool)

    @property
    def exploded(self) -> int:
        """How many draws passed the cap."""
        return int(self.is_exploded.sum())

    def table(self, magnitudes: Any = None, *, region: Any = None, level: float = 0.9, mark: str | None = None) -> Any:
        """The number of events at or above each of some magnitudes, and the chance of one or more.

        A draw that exploded counts as infinitely many, so with any such draw the mean is infinite.

        Args:
            magnitudes: By default there is one row, for all events.
            region: For located events, a part of their region to count in.
            level: Of the interval.
            mark: The name of the magnitudes; by default ``"magnitude"``, or the only mark.

        Example:
            >>> quakes = pp.datasets.ridgecrest()
            >>> params = {"baseline": 5.0, "productivity": 0.01, "alpha": 1.0, "c": 0.01, "p": 1.2}
            >>> week = pp.Fit.from_params(pp.ETAS(), quakes, params).forecast("2019-07-20", n=20)
            >>> list(week.table([3, 5]).columns)
            ['chance', 'mean', 'median', '5%', '95%']
        """
        tails = np.array([1 - check_probability("level", level), 1 + level]) / 2
        records = self._events("A table")
        if region is not None:
            inside = _part_of(records[0]._need_locations("region="), region)
            records = [each.select(inside.contains(each.locations)) for each in records]
        rows = {}
        for least in [None] if magnitudes is None else np.atleast_1d(to_floats(magnitudes, "magnitudes")):
            self._check_range(least, mark)
            counts = np.array([_at_least(each, least, mark).sum() for each in records])
            whole = np.append(counts, np.full(self.exploded, np.inf))
            quantiles = np.quantile(whole, [0.5, *tails], method="inverted_cdf")
            rows["all" if least is None else least] = [np.mean(whole > 0), whole.mean(), *quantiles]
        columns = ["chance", "mean", "median", *(f"{100 * tail:g}%" for tail in tails)]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("at least")

    def rate_map(
        self, cell: float | None = None, *, magnitude: float | None = None, level: float = 0.9, mark: str | None = None
    ) -> Band:
        """For located events, their number in each square cell: the mean over the simulations, and its interval.

        A draw that exploded counts as infinitely many in every cell, so with any such draw the mean is infinite. The
        plot then shows the mean given that the process does not explode, and says so.

        Args:
            cell: The side of a cell. By default there are about 2,500.
            magnitude: The least that is counted.
            level, mark: As for ``table``.
        """
        from scipy.sparse import coo_array

        records = self._events("A rate map")
        plane = records[0]._need_locations("A rate map")
        region = plane._region
        side = np.sqrt(region.sides.prod() / _CELLS) if cell is None else check_positive("cell", cell)
        shape = np.ceil(region.sides / side - 1e-9).astype(int)
        check_cells(shape.tolist())
        edges = [low + side * np.arange(n + 1) for low, n in zip(region.bounds[:, 0], shape, strict=True)]
        self._check_range(magnitude, mark)
        points = [each.locations[_at_least(each, magnitude, mark)] for each in records]
        index = np.clip((np.concatenate(points) - region.bounds[:, 0]) // side, 0, shape - 1).astype(int)
        cells = np.ravel_multi_index(tuple(index.T), shape)
        draws = np.repeat(np.arange(len(points)), list(map(len, points)))
        counts = coo_array((np.ones(len(cells)), (cells, draws)), shape=(shape.prod(), len(points))).tocsr()
        kept = np.union1d(np.flatnonzero(region.clip(edges)[0]), cells)
        tails = [(1 - check_probability("level", level)) / 2, (1 + level) / 2]
        parts = np.array_split(kept, 1 + len(kept) * len(points) // 10_000_000)
        wholes = (
            np.pad(counts[part].toarray(), ((0, 0), (0, self.exploded)), constant_values=np.inf) for part in parts
        )
        lower, upper = np.hstack([np.quantile(whole, tails, axis=1, method="inverted_cdf") for whole in wholes])
        centres = mesh([(cuts[1:] + cuts[:-1]) / 2 for cuts in edges])[kept]
        unit = f"events in a cell of side {side:.3g}"
        mean = counts.sum(axis=1)[kept] / len(points)
        if not self.exploded:
            return Band(centres, mean, lower, upper, level, plane, unit, _is_count=True)
        note = f"{self.exploded} of {len(self)} draws exploded"
        return Band(centres, mean + np.inf, lower, upper, level, plane, unit, _held=note, _is_count=True, _tame=mean)

    def to_csep(self, path: str | os.PathLike[str], *, mark: str | None = None, depth: float = 0.0) -> None:
        """Write the catalogues as the text that pyCSEP's ``load_catalog_forecast`` reads.

        They need dates, magnitudes and a coordinate system. Every event gets one ``depth``, as the models have none.
        """
        records = self._events("pyCSEP")
        first = records[0]
        if first.origin is None or first.crs is None:
            raise ValueError(
                f"pyCSEP needs dates, and places with a coordinate system; got {first!r}. Read the catalogue with its "
                "dates, region= and project=True."
            )
        if self.exploded:
            raise ExplosionError(
                f"{self.exploded} of {len(self)} draws exploded. They have no catalogue to write, and a file without "
                "them would understate the forecast. Forecast a shorter time, or raise max_events."
            )
        degrees = converted(np.concatenate([each.locations for each in records]), first.crs, DEGREES)
        sizes = np.array(list(map(len, records)))
        events = pd.DataFrame(
            {
                "lon": degrees[:, 0].round(6),
                "lat": degrees[:, 1].round(6),
                "mag": np.concatenate([_magnitudes(each, mark) for each in records]),
                "time_string": np.datetime_as_string(
                    np.concatenate([each._clock.stamps(each.times) for each in records]), "us"
                ),
                "depth": float(depth),
                "catalog_id": np.repeat(np.arange(len(records)), sizes),
            }
        )
        # A catalogue with no events is a row with its number alone.
        empty = pd.DataFrame({"catalog_id": np.flatnonzero(sizes == 0)})
        rows = pd.concat([part for part in (events, empty) if len(part)]).sort_values("catalog_id", kind="stable")
        write_whole(path, rows.reindex(columns=_CSEP_COLUMNS).to_csv(index=False).encode())

    def _check_range(self, least: float | None, mark: str | None) -> None:
        law = self._law
        if law is None or least is None or mark not in (None, law.name):
            return
        slack = rounding_slack(least)
        if least > law.largest + slack:
            raise ValueError(
                f"No magnitude over {law.largest:.3g} was simulated, so the count at {least:g} is not known. "
                "Raise the model's max_magnitude."
            )
        step = law.steps.step
        if least < (law.lowest - step + slack if step else law.lowest - slack):
            raise ValueError(
                f"No magnitude under {law.lowest:g} was simulated, so the count at {least:g} is not known. Ask for "
                f"{law.lowest:g} or more, or fit a catalogue that is complete from {least:g}."
            )

    def _events(self, what: str) -> list[Any]:
        """Those that did not explode."""
        records = [each for each in self if not isinstance(each, Exploded)]
        if not records or not all(isinstance(each, Events) for each in records):
            raise ValueError(f"{what} needs simulations that are each one record of Events.")
        return records


def _part_of(plane: Any, window: Any) -> Region:
    """Nothing was simulated outside the data's region."""
    region = plane._own_region(window)
    inside = overlap(region, plane._region)
    if inside is None:
        raise ValueError(f"{region!r} does not overlap the region of the simulations, {plane._region!r}.")
    outside = 1 - inside.volume / region.volume
    if outside > _SLIVER:
        raise ValueError(
            f"{100 * outside:.3g}% of this region lies outside that of the simulations, {plane._region!r}, so its "
            "count is not known. Ask for the part that lies inside, or fit a larger region."
        )
    return region


def _magnitudes(record: Events, mark: str | None) -> np.ndarray:
    if mark is None:
        mark = next(iter(record.marks)) if len(record.marks) == 1 else "magnitude"
    if not record.marks:
        raise ValueError("This model simulates no magnitudes. Use pp.ETAS.")
    check_choice("mark", mark, record.marks)
    return to_floats(record.marks[mark], f"The mark {mark!r}")


def _at_least(record: Events, least: float | None, mark: str | None) -> np.ndarray:
    if least is None:
        return np.ones(len(record), dtype=bool)
    return _magnitudes(record, mark) >= least - rounding_slack(least)
