"""How often, and how closely, a survey passed each place.

A pass is a run of one line within reach of the place, and its distance is the least along that run. So a bend is one
pass, and a line that is walked again, or that comes back later, is two.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ppmodels.data._distance import Distance

_PLACES_AT_ONCE = 20_000


class Legs(NamedTuple):
    """The straight pieces of the lines, in order. A point or a polygon is one leg, with no length."""

    start: np.ndarray
    move: np.ndarray
    is_first: np.ndarray
    is_last: np.ndarray
    shapes: np.ndarray
    tree: Any


@functools.lru_cache(maxsize=8)
def legs_of(distance: Distance) -> Legs:
    import shapely

    starts, moves, shapes = [], [], []
    for part in shapely.get_parts(distance.geometry):
        if part.geom_type in ("LineString", "LinearRing") and part.length:
            corners = shapely.get_coordinates(shapely.remove_repeated_points(part))
            starts.append(corners[:-1])
            moves.append(np.diff(corners, axis=0))
            shapes.extend(shapely.linestrings(np.stack([corners[:-1], corners[1:]], axis=1)))
        else:
            starts.append(np.zeros((1, 2)))
            moves.append(np.zeros((1, 2)))
            shapes.append(part)
    is_first = np.concatenate([np.arange(len(own)) == 0 for own in starts])
    return Legs(
        np.vstack(starts), np.vstack(moves), is_first, np.roll(is_first, -1), np.array(shapes), shapely.STRtree(shapes)
    )


def pass_distances(distance: Distance, reach: float, at: np.ndarray) -> np.ndarray:
    """A row for each place, rising and padded with infinity. A place that no pass reaches has its nearest distance."""
    parts = [np.zeros((0, 1))]
    parts += [_in_rows(distance, reach, at[k : k + _PLACES_AT_ONCE]) for k in range(0, len(at), _PLACES_AT_ONCE)]
    most = max(part.shape[1] for part in parts)
    return np.vstack([np.pad(part, ((0, 0), (0, most - part.shape[1])), constant_values=np.inf) for part in parts])


def _in_rows(distance: Distance, reach: float, at: np.ndarray) -> np.ndarray:
    place, apart = _passes(legs_of(distance), reach, at)
    order = np.lexsort((apart, place))
    rank = np.arange(len(order)) - np.searchsorted(place[order], place[order])
    rows = np.full((len(at), rank.max(initial=0) + 1), np.inf)
    rows[place[order], rank] = apart[order]
    is_missed = np.isinf(rows[:, 0])
    if is_missed.any():
        rows[is_missed, 0] = distance(*at[is_missed].T)
    return rows


def _passes(legs: Legs, reach: float, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place and the distance of each."""
    import shapely

    place, leg = legs.tree.query(shapely.box(*(at - reach).T, *(at + reach).T))
    order = np.lexsort((leg, place))
    place, leg = place[order], leg[order]
    offset, move = at[place] - legs.start[leg], legs.move[leg]
    squares = np.sum(move**2, axis=1)
    is_line = squares > 0
    along = np.sum(offset * move, axis=1) / np.where(is_line, squares, 1)
    apart = np.hypot(*(offset - np.clip(along, 0, 1)[:, None] * move).T)
    apart[~is_line] = shapely.distance(legs.shapes[leg[~is_line]], shapely.points(at[place[~is_line]]))

    goes_on = ~legs.is_first[leg] & (np.hypot(*offset.T) < reach)
    goes_on &= (np.diff(place, prepend=-1) == 0) & (np.diff(leg, prepend=-1) == 1)
    run = np.cumsum(~goes_on)
    order = np.lexsort((apart, run))
    nearest = order[np.diff(run[order], prepend=0) > 0]
    nearest = nearest[apart[nearest] <= reach]
    place, leg, along, apart = place[nearest], leg[nearest], along[nearest], apart[nearest]

    # Beyond its ends a line searched nothing, or segments that follow one another would count twice where they meet.
    side = (legs.is_last[leg] & (along >= 1)).astype(int) - (legs.is_first[leg] & (along < 0))
    is_abeam = side == 0
    # A window may have round ends all the same. There the lines count that end the same way as the nearest.
    outward = side[:, None] * legs.move[leg]
    facing = np.zeros_like(at)
    order = np.argsort(-apart)
    facing[place[order]] = outward[order]
    is_kept = is_abeam | (~np.isin(place, place[is_abeam]) & (np.sum(outward * facing[place], axis=1) > 0))
    return place[is_kept], apart[is_kept]
