"""What events can do if they have places."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import OutsideWindow
from ppmodels._core.plotting import label_time, spatial_axes
from ppmodels.data._pattern import Pattern
from ppmodels.data._record import EXACT_PLACES
from ppmodels.data.core._crs import converted, differ
from ppmodels.domains._region import overlap

if TYPE_CHECKING:
    from ppmodels.data._events import Events

# A region that was projected twice may differ by this share of its area, as it grows to hold a point on its edge.
_SAME_REGION = 1e-3
_MOST_DRAWN = 100_000
_OUTLINED = 25


class Located:
    """These are members of ``Events``.

    Attributes:
        locations: Shape ``(n, 2)``, if the events have places.
    """

    locations: np.ndarray | None = None
    # A pattern with no points, which knows the region and its coordinate system.
    _plane: Any = None
    # Whether a model that says nothing about place is looking at the times alone.
    _is_flat = False

    @property
    def region(self) -> Any:
        """The box or the polygon in which events were looked for, if they have places."""
        return None if self._plane is None else self._plane.window

    @property
    def area(self) -> float | None:
        """Of the region."""
        return None if self._plane is None else self._plane.area

    @property
    def crs(self) -> str | None:
        """The coordinate system of the locations, if it is known."""
        return None if self._plane is None else self._plane.crs

    def pattern(self: Any) -> Pattern:
        """The places without the times. Channels become types.

        Example:
            >>> pp.Events([1, 2], (0, 5), locations=[[0, 1], [2, 1]], region=((0, 3), (0, 2))).pattern()
            Pattern(2 points on [0, 3] x [0, 2])
        """
        plane = self._need_locations("A pattern")
        shared = "_codes", "_names", "_marks", "_accuracy", "_recorded"
        return plane._replace(points=self.locations, **{name: getattr(self, name) for name in shared})

    def unlocated(self: Any) -> "Events":
        """The times without the places. Events outside the region are left out."""
        if self._plane is None:
            return self
        unscored = self._unscored
        if unscored is not None:
            unscored = unscored.select(self._plane._holds(unscored.locations))
        history = self._history
        if history is not None:
            history = history.select(self._plane._holds(history.locations))
        inside = self._replace(_history=history, _unscored=unscored if unscored is not None and len(unscored) else None)
        bare = {"locations": None, "_plane": None, "_is_flat": False, "_log_area": 0.0} | EXACT_PLACES
        return inside._replace(**bare, **inside._others(lambda other: other._replace(**bare)))

    def within(self: Any, region: Any, *, history: bool = False) -> "Events":
        """The events in the part of the region that another region covers.

        With ``history``, those outside it are kept too: they excite others, but are not themselves modelled.
        """
        plane = self._need_locations("within")
        other = plane._own_region(region)
        shared = overlap(other, plane._region)
        if shared is None:
            raise ValueError(f"{other!r} does not overlap the region, {plane._region!r}.")
        smaller = self._on_plane(plane._replace(_region=shared))
        if history:
            return smaller._unscoring(shared.nearly_contains(self.locations))

        def inside(events: Any) -> Any:
            return events.select(shared.nearly_contains(events.locations))

        return inside(smaller)._replace(**smaller._others(inside))

    def projected(self: Any) -> "Events":
        """In kilometres, as ``Pattern.projected`` gives them."""
        return self._moved_like(self.pattern().projected())

    def to_crs(self: Any, crs: Any) -> "Events":
        """The same events and region in another coordinate system."""
        return self._moved_like(self.pattern().to_crs(crs))

    def to_plane(self, degrees: Any) -> np.ndarray:
        """Other places, as rows of longitude and latitude, in these events' coordinates."""
        return self._need_locations("to_plane").to_plane(degrees)

    def plot_map(self: Any, ax: Any = None, *, size: str | None = None) -> Any:
        """The region and the events, coloured by their times. Returns the axes.

        Args:
            ax: To draw on.
            size: A mark, such as the magnitude, by which the dots grow.
        """
        ax = spatial_axes(ax, self._need_locations("A map")._region)
        sizes = self._dot_sizes(size)
        # The largest are drawn last, on top.
        rows = np.argsort(sizes, kind="stable")[:: -(1 + len(self) // _MOST_DRAWN)][::-1]
        outlines = np.where(sizes[rows] > _OUTLINED, 0.6, 0.0)
        dots = ax.scatter(
            *self.locations[rows].T, s=sizes[rows], c=self.times[rows], edgecolors="white", linewidths=outlines
        )
        label_time(ax.figure.colorbar(dots, ax=ax, pad=0.03, fraction=0.046).ax.yaxis, self._clock)
        return ax

    def _dot_sizes(self: Any, mark: str | None) -> np.ndarray:
        usual = float(np.clip(3000 / max(len(self), 1), 0.6, 14))
        if mark is None or not len(self):
            return np.full(len(self), usual)
        if mark not in self._marks:
            raise ValueError(f"size must name one of the marks {list(self._marks)}; got {mark!r}.")
        values = np.asarray(self._marks[mark], dtype=float)
        return usual + 100 * ((values - values.min()) / (np.ptp(values) or 1)) ** 3

    def _need_locations(self, what: str) -> Any:
        if self._plane is None:
            raise ValueError(f"{what} needs events with places, and {self!r} has none. Give locations= and region=.")
        return self._plane

    @property
    def _in_space(self) -> bool:
        return self._plane is not None and not self._is_flat

    def _with_accuracy(self: Any, accuracy: Any) -> Any:
        changed = {"_accuracy": accuracy, "_recorded": None}
        return self._replace(**changed, **self._others(lambda other: other._replace(**changed)))

    def _on_plane(self: Any, plane: Pattern) -> "Events":
        return self._replace(_plane=plane, **self._others(lambda other: other._replace(_plane=plane)))

    def _moved_like(self: Any, pattern: Pattern) -> "Events":
        """``pattern`` is its own, on another plane."""
        source = self.crs or "EPSG:4326"

        accuracy = {"_accuracy": pattern._accuracy, "_recorded": None}

        def moved(other: Any) -> Any:
            return other._replace(locations=converted(other.locations, source, str(pattern.crs)), **accuracy)

        changed = self._replace(locations=pattern.points, **accuracy, **self._others(moved))
        return changed._on_plane(pattern._like(np.zeros((0, 2)))._replace(_names=None))

    def _on_plane_of(self: Any, like: Any) -> "Events":
        """New events, where fitted ones lie."""
        if (self._plane is None) != (like._plane is None):
            raise ValueError(
                f"The fit is of {like!r}, but the new data are {self!r}. Both need locations, or neither: use "
                ".unlocated()."
            )
        if self._plane is None:
            return self
        moved = self.to_crs(like.crs) if differ(self.crs, like.crs) else self
        own, other = moved._plane._region, like._plane._region
        if own != other and (own.geometry ^ other.geometry).area < _SAME_REGION * other.volume:
            moved = moved._on_plane(like._plane)
        return moved._flattened(like._is_flat)

    def _flattened(self: Any, is_flat: bool = True) -> "Events":
        """As a model sees it that spreads events evenly, or else as one that describes their places."""
        if self._plane is None:
            return self
        log_area = float(np.log(self._plane.area)) if is_flat else 0.0
        if (is_flat, log_area) == (self._is_flat, self._log_area):
            return self
        return self._replace(_is_flat=is_flat, _log_area=log_area)

    def _scattered(self: Any, rng: np.random.Generator) -> "Events":
        """With places spread evenly, if they were simulated without any."""
        if self._plane is None or self.locations is not None:
            return self
        return self._replace(locations=self._plane._region.uniform(len(self), rng))


def check_in_region(plane: Pattern, locations: np.ndarray, is_inside: np.ndarray) -> None:
    if is_inside.all():
        return
    first = int(np.argmin(is_inside))
    raise OutsideWindow(
        f"The event at {tuple(locations[first].tolist())} lies outside the region, {plane._region!r} "
        f"({np.sum(~is_inside)} of {len(locations)} do). Widen the region; or leave those events out with "
        f'outside="drop", '
        'or let them excite the others with outside="history".',
        first,
    )
