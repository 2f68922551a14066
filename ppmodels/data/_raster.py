"""A covariate on a grid of pixels."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Immutable
from ppmodels.data._clock import to_floats
from ppmodels.data._single_precision import single_precision_error
from ppmodels.data.io._geo import LATITUDES, LONGITUDES, transformed
from ppmodels.domains._region import mesh


class Raster(Immutable):
    """A function on the plane given by pixels: ``values[i, j]`` at the centre ``(x[i], y[j])``.

    Args:
        values: Shape ``(len(x), len(y))``. NaN marks a missing pixel, which may lie only outside the window.
        x, y: The pixels' centres, rising or falling. The outer pixels reach half a step further.
        interpolation: ``"nearest"`` for a constant value on each pixel, or ``"linear"``. A place midway between
            two centres takes the pixel with the even index.

    Example:
        >>> pp.Raster([[1, 2], [3, 4]], x=[0, 10], y=[0, 10])([8.0], [1.0])
        array([3.])
    """

    values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    interpolation: str

    def __init__(self, values: Any, x: Any, y: Any, *, interpolation: str = "nearest") -> None:
        check_choice("interpolation", interpolation, ("nearest", "linear"))
        values, axes = to_floats(values, "values"), [to_floats(x, "x"), to_floats(y, "y")]
        for name, axis in zip("xy", axes, strict=True):
            if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all() or len(np.unique(axis)) < len(axis):
                raise ValueError(f"{name} must be two or more distinct pixel centres, of shape (n,); got {axis.shape}.")
        shape = tuple(map(len, axes))
        if values.shape != shape:
            hint = " It looks transposed." * (values.shape == shape[::-1])
            raise ValueError(f"values must have shape (len(x), len(y)) = {shape}; got {values.shape}.{hint}")
        values = values[np.ix_(np.argsort(axes[0]), np.argsort(axes[1]))]
        self._set(values=values, x=np.sort(axes[0]), y=np.sort(axes[1]), interpolation=interpolation)

    @classmethod
    def from_xarray(
        cls,
        array: Any,
        *,
        x: str | None = None,
        y: str | None = None,
        project: Any = None,
        interpolation: str = "nearest",
    ) -> "Raster":
        """From a ``DataArray`` with two dimensions, in either order.

        Args:
            array: The values. Any other dimension must have length one.
            x, y: The dimensions. By default they have those names, or those of longitude and latitude.
            project: For an array in degrees: the projected pattern whose plane it is to be resampled on, or False to
                treat degrees as planar.
            interpolation: As for ``Raster``.
        """
        if not hasattr(array, "dims") or hasattr(array, "data_vars"):
            raise ValueError(f"from_xarray needs an xarray DataArray; got {type(array).__name__}.")
        array, names = array.squeeze(), []
        for axis, given, usual in (("x", x, LONGITUDES), ("y", y, LATITUDES)):
            found = [name for name in array.dims if (name == given if given else str(name).lower() in (axis, *usual))]
            if len(found) != 1 or array.ndim != 2 or found[0] not in array.coords:
                raise ValueError(f"The array must have two dimensions with coordinates; of {array.dims}, name {axis}=.")
            names += found
        raster = cls(
            array.transpose(*names).values, array[names[0]].values, array[names[1]].values, interpolation=interpolation
        )
        in_degrees = str(names[0]).lower() in LONGITUDES or "degree" in str(array[names[0]].attrs.get("units"))
        if project is False or (project is None and not in_degrees):
            return raster
        if getattr(project, "crs", None) is None:
            raise ValueError(
                "The array is in degrees. Give a projected pattern as project=, or project=False for none."
            )
        return raster._resampled(project)

    def _resampled(self, pattern: Any) -> "Raster":
        """Over a projected pattern's window, with pixels about half as wide as these are at its centre."""
        bounds, step = pattern._region.bounds, np.diag([np.diff(self.x).min(), np.diff(self.y).min()])
        centre = transformed(np.zeros((1, 2)), pattern.crs, inverse=True)
        sizes = np.clip(2 * pattern._region.sides / np.abs(np.diag(pattern.to_plane(centre + step))), 32, 2000).astype(
            int
        )
        axes = [np.linspace(low, high, n) for (low, high), n in zip(bounds, sizes, strict=True)]
        degrees = transformed(mesh(axes), pattern.crs, inverse=True)
        degrees[:, 0] = (degrees[:, 0] - self.x.mean() + 180) % 360 + self.x.mean() - 180
        # A pixel that the window only grazes has its centre outside, and takes the nearest value.
        ends = np.array([_edges(axis)[[0, -1]] for axis in (self.x, self.y)])
        nearest = np.clip(degrees, ends[:, 0], ends[:, 1])
        reach = 2 * np.abs(degrees[sizes[1] + 1] - degrees[0])
        values = np.where((np.abs(degrees - nearest) <= reach).all(axis=1), self(*nearest.T), np.nan)
        return Raster(values.reshape(sizes), axes[0], axes[1], interpolation=self.interpolation)

    def __repr__(self) -> str:
        (x0, x1), (y0, y1) = (_edges(axis)[[0, -1]] for axis in (self.x, self.y))
        return f"Raster({len(self.x)} by {len(self.y)} pixels on [{x0:g}, {x1:g}] x [{y0:g}, {y1:g}])"

    def __call__(self, x: Any, y: Any) -> np.ndarray:
        """The values at some places."""
        x, y = np.broadcast_arrays(to_floats(x, "x"), to_floats(y, "y"))
        index = []
        for centres, at in ((self.x, x), (self.y, y)):
            low, high = _edges(centres)[[0, -1]]
            slack = 1e-9 * (high - low) + 2 * single_precision_error(centres)
            outside = ~((at >= low - slack) & (at <= high + slack))
            if outside.any():
                raise ValueError(
                    f"{self!r} has no value at ({x[outside].flat[0]:g}, {y[outside].flat[0]:g}). Values are needed "
                    "over the whole window: extend the raster or shrink the window."
                )
            # Rounded, so that a tie between two pixels stays one in another unit.
            index.append(np.interp(at, centres, np.arange(len(centres))).round(9))
        if self.interpolation == "nearest":
            return self.values[np.rint(index[0]).astype(int), np.rint(index[1]).astype(int)]
        from scipy.ndimage import map_coordinates

        return map_coordinates(self.values, np.reshape(index, (2, -1)), order=1, mode="nearest").reshape(x.shape)

    def _breaks(self, axis: int) -> np.ndarray:
        centres = (self.x, self.y)[axis]
        return _edges(centres) if self.interpolation == "nearest" else centres


def _edges(centres: np.ndarray) -> np.ndarray:
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])
