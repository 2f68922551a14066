"""An offspring's displacement from its parent: isotropic distributions at unit scale, and their stretching."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.precision import in_float64

TABLE = 4096
_KEPT_MASS = 0.999


class Stretch(NamedTuple):
    """An offspring's displacement is ``scale`` times a symmetric matrix of determinant 1, times an isotropic one.

    ``longest`` is the scale along the longer axis.
    """

    scale: Any
    longest: Any
    xx: Any
    xy: Any
    yy: Any

    @classmethod
    def of(cls, params: Any, xp: Any = np) -> "Stretch":
        scale = params["scale"]
        half = xp.log(params.get("aspect", 1.0)) / 2
        turn = 2 * params.get("angle", 0.0)
        along, across = xp.sinh(half) * xp.cos(turn), xp.sinh(half) * xp.sin(turn)
        found = scale, scale * xp.exp(xp.abs(half)), xp.cosh(half) + along, across, xp.cosh(half) - along
        return cls(*(map(float, found) if xp is np else found))

    def applied(self, rows: Any) -> Any:
        """To isotropic displacements at unit scale."""
        return self.scale * rows @ np.array([[self.xx, self.xy], [self.xy, self.yy]])

    def squares(self, rows: Any) -> Any:
        """The squared lengths of the displacements at unit scale that these came from."""
        x, y = rows[..., 0] / self.scale, rows[..., 1] / self.scale
        return (self.yy * x - self.xy * y) ** 2 + (self.xx * y - self.xy * x) ** 2


class Offspring:
    """Functions of distance. Nothing lands beyond ``reach``."""

    reach: float

    def density(self, distance: np.ndarray) -> np.ndarray:
        """Per unit area."""
        raise NotImplementedError

    def quantile(self, share: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def beyond(self, distance: np.ndarray) -> np.ndarray:
        """The chance of landing further away."""
        raise NotImplementedError

    def sibling_density(self, distance: np.ndarray) -> np.ndarray:
        """Of the displacement between two offspring of one parent, per unit area."""
        raise NotImplementedError

    def sibling_share(self, distance: np.ndarray) -> np.ndarray:
        """The chance that two offspring of one parent are within a distance."""
        raise NotImplementedError

    def displacements(self, shares: np.ndarray, turns: np.ndarray) -> np.ndarray:
        return self.quantile(shares)[:, None] * np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])

    @cached_property
    def tables(self) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """For compiled code: the reach, the density and the tail up to it, and evenly spread displacements."""
        distances, k = np.linspace(0, self.reach, TABLE + 1), np.arange(144)
        stencil = self.displacements((k + 0.5) / len(k), k * (np.sqrt(5) - 1) / 2)
        return self.reach, self.density(distances), self.beyond(distances), stencil


class GaussianOffspring(Offspring):
    reach = 4.5  # all but 4e-5 of the mass

    def density(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(-(distance**2) / 2) / (2 * np.pi)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return np.sqrt(-2 * np.log1p(-share))

    def beyond(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(-(distance**2) / 2)

    def sibling_density(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(-(distance**2) / 4) / (4 * np.pi)

    def sibling_share(self, distance: np.ndarray) -> np.ndarray:
        return -np.expm1(-(distance**2) / 4)


class DiscOffspring(Offspring):
    reach = 1.0

    def density(self, distance: np.ndarray) -> np.ndarray:
        return (distance <= 1) / np.pi

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return np.sqrt(share)

    def beyond(self, distance: np.ndarray) -> np.ndarray:
        return np.maximum(1 - distance**2, 0)

    def sibling_density(self, distance: np.ndarray) -> np.ndarray:
        z = np.minimum(distance / 2, 1)
        return 2 * (np.arccos(z) - z * np.sqrt(1 - z**2)) / np.pi**2

    def sibling_share(self, distance: np.ndarray) -> np.ndarray:
        z = np.minimum(distance / 2, 1)
        return 2 / np.pi * (4 * z**2 * np.arccos(z) + np.arcsin(z) - z * (1 + 2 * z**2) * np.sqrt(1 - z**2))


class TabulatedOffspring(Offspring):
    """A user's distribution, cut off where it holds all but a thousandth of its mass."""

    @in_float64
    def __init__(self, kernel: Any) -> None:
        kernel = kernel if isinstance(kernel, dist.Distribution) or not callable(kernel) else kernel(1.0)
        if not isinstance(kernel, dist.Distribution) or kernel.shape() not in ((), (2,)):
            raise ValueError(
                "kernel must be a NumPyro distribution at unit scale: of the distance from the parent, or of the "
                f"displacement in the plane; got {kernel!r}."
            )
        edges = np.append(0, np.geomspace(1e-8, 1e6, 40_000))
        shares = np.append(0, np.cumsum(_radial_density(kernel, (edges[1:] + edges[:-1]) / 2) * np.diff(edges)))
        median, self.reach = map(float, np.interp([0.5, _KEPT_MASS], shares, edges))
        if abs(shares[-1] - 1) > 1e-3 or self.reach > 100 * median:
            raise ValueError(
                "kernel must be isotropic about zero, or a distribution of positive distances, and hold 99.9% of its "
                "mass within 100 times its median distance. Truncate a heavy tail."
            )
        self._distances = np.linspace(0, self.reach, TABLE + 1)
        self._shares = np.interp(self._distances, edges, shares) / _KEPT_MASS
        inner = np.maximum(self._distances, self._distances[1] / 2)
        self._density = _radial_density(kernel, inner) / (2 * np.pi * inner) / _KEPT_MASS

    def density(self, distance: np.ndarray) -> np.ndarray:
        return np.interp(distance, self._distances, self._density, right=0)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return np.interp(share, self._shares, self._distances)

    def beyond(self, distance: np.ndarray) -> np.ndarray:
        return np.maximum(1 - np.interp(distance, self._distances, self._shares), 0)

    def sibling_density(self, distance: np.ndarray) -> np.ndarray:
        return (
            np.maximum(self._siblings(np.minimum(distance / 2, self.reach) ** 2, 1), 0)
            / (4 * np.pi)
            * (distance < 2 * self.reach)
        )

    def sibling_share(self, distance: np.ndarray) -> np.ndarray:
        return self._siblings(np.minimum(distance / 2, self.reach) ** 2)

    @cached_property
    def _siblings(self) -> Any:
        """``sibling_share`` by the square of half the distance, averaged over two radii and solved for the angle."""
        from scipy.interpolate import PchipInterpolator

        one, other = (self.quantile((np.arange(n) + 0.5) / n) for n in (400, 399))
        squares, products = np.add.outer(one**2, other**2), 2 * np.outer(one, other)
        halves = np.geomspace(float(self.quantile(np.array(0.02))) / 2, self.reach, 100)
        shares = [np.arccos(np.clip((squares - 4 * half**2) / products, -1, 1)).mean() / np.pi for half in halves]
        return PchipInterpolator(np.append(0, halves**2), np.append(0, shares))


def _radial_density(kernel: Any, distances: np.ndarray) -> np.ndarray:
    def at(points: np.ndarray) -> np.ndarray:
        valid = np.asarray(kernel.support(points)).reshape(len(points), -1).all(axis=1)
        logs = np.full(len(points), -np.inf)
        logs[valid] = (
            np.asarray(kernel.log_prob(points[valid])).reshape(valid.sum(), -1).sum(axis=1) if valid.any() else 0
        )
        return np.exp(logs)

    if not kernel.shape():
        return at(distances)
    along, *others = (at(np.outer(distances, [np.cos(angle), np.sin(angle)])) for angle in (0, 0.7, np.pi / 2, 3.5))
    if any(np.mean(np.abs(other - along) > 1e-4 * along.max()) > 1e-3 for other in others):
        raise ValueError("kernel must be isotropic: its density may depend on the distance from zero alone.")
    return 2 * np.pi * distances * along
