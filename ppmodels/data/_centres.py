"""Points that were each moved to the nearest of some centres, of which only those that got a point are known.

A cell that is bounded by the known centres alone reaches too far into empty ground, and pulls clusters apart. So the
centres are taken to be a Poisson process, and the unknown ones are drawn along with the true places. Given those, they
lie anywhere but in the *voids*: the disc about each true place that reaches to its own centre.
"""

from typing import Any

import numpy as np

_PROBES = 4
_MOST_UNKNOWN_FOR_EACH = 100


class Centres:
    """The known ones, with a box around the part of each one's cell that can matter.

    Attributes:
        places: Shape ``(centres, 2)``.
        own: The centre of each point.
        boxes: The two corners of each box.
    """

    def __init__(self, recorded: np.ndarray, reach: float) -> None:
        from scipy.spatial import KDTree, Voronoi

        self.places, own = np.unique(recorded, axis=0, return_inverse=True)
        self.own = own.ravel()
        self.tree = KDTree(self.places)
        middle = self.places.mean(axis=0)
        # Four far centres close the outer cells.
        far = 8 * (np.ptp(self.places, axis=0).max() + reach) * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        diagram = Voronoi(np.vstack([self.places - middle, far]))
        corners = [diagram.vertices[diagram.regions[index]] for index in diagram.point_region[: len(self.places)]]
        boxes = middle + np.array([[own.min(axis=0), own.max(axis=0)] for own in corners])
        self.boxes = np.clip(boxes, self.places[:, None] - 2 * reach, self.places[:, None] + 2 * reach)

    def with_unknown(self, places: np.ndarray, region: Any, rng: np.random.Generator) -> Any:
        """A tree of the known centres and then a draw of the others, given true places. Their density is drawn too."""
        from scipy.spatial import KDTree

        radii = np.linalg.norm(places - self.places[self.own], axis=1)
        angles, shares = rng.random((2, len(radii), _PROBES))
        offsets = radii[:, None] * np.sqrt(shares) * np.exp(2j * np.pi * angles)
        probes = (places[:, None] + np.stack([offsets.real, offsets.imag], axis=2)).reshape(-1, 2)
        weights = region.contains(probes) / np.maximum(_voids_at(probes, places, radii), 1)
        void = np.pi * radii**2 @ weights.reshape(-1, _PROBES).mean(axis=1)
        density = rng.gamma(len(self.places)) / (void + 1e-300)

        boxes = np.clip(self.boxes, *region.bounds.T)
        sides = boxes[:, 1] - boxes[:, 0]
        counts = rng.poisson(np.minimum(density * sides.prod(axis=1), _MOST_UNKNOWN_FOR_EACH))
        box = np.repeat(np.arange(len(boxes)), counts)
        unknown = boxes[box, 0] + sides[box] * rng.random((len(box), 2))
        unknown = unknown[(self.tree.query(unknown)[1] == box) & region.contains(unknown)]
        return KDTree(np.vstack([self.places, unknown[_voids_at(unknown, places, radii) == 0]]))


def _voids_at(points: np.ndarray, middles: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """In how many of some discs each point lies."""
    from scipy.spatial import KDTree

    within = KDTree(points).query_ball_point(middles, radii, return_sorted=False)
    return np.bincount(np.concatenate(list(within)).astype(int), minlength=len(points))
